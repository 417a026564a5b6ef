"""The outer loop of the augmented Lagrangian, to which Newton steps may hand a solve."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import checks, control, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Tree
from adaptax._arrays.vectors import Vector
from adaptax._constrained import restoration, rounds, verdict
from adaptax._constrained import state as states
from adaptax._constrained.attempt import Attempt, last_point
from adaptax._constrained.restoration import Restored, fitted_multipliers
from adaptax._constrained.rounds import (
    has_diverged,
    has_run_away,
    is_cut_short,
    is_empty,
    is_lost,
    is_taken_back,
    refitted,
    retreated,
)
from adaptax._constrained.state import ConstrainedState, InteriorState, Outer
from adaptax._constrained.survey import Survey, Surveyor, augmented, estimate
from adaptax._constrained.verdict import Ranges, Values
from adaptax._problem import Problem
from adaptax._solver import estimates
from adaptax._solver.call import Call, Settings, Start, run_call
from adaptax._solver.diagnosis import Diagnosis
from adaptax._solver.estimates import Estimates
from adaptax._solver.journal import first_rows
from adaptax._solver.record import Interim, Limits, Status, reported, tolerances_of
from adaptax._solver.results import History
from adaptax._solver.states import SolveState, renewed

LONG_ROUND = 100  # The steps after which a round is looked at, or as many as all before it.


class Solved(NamedTuple):
    """What the loop carries, and returns."""

    inner: SolveState
    outer: Outer
    history: History | None
    diagnosis: Diagnosis
    at: Survey
    restored: Vector  # A feasible point near the one surveyed, if there is one.
    begun: Array  # Whether this call has run a round.


class Ending(NamedTuple):
    """How a constrained solve ended, whatever took the steps."""

    x: Tree
    multipliers: Vector
    value: Array
    violation: Vector
    unmet: Vector
    grad_norm: Array
    steps: Array
    grad_evals: Array
    status: Array
    history: History | None
    state: Tree
    diagnosis: Diagnosis
    estimates: Estimates


def appended(old: History, new: History) -> History:
    """One history after another."""
    used = jnp.sum(~jnp.isnan(old.rate))
    return first_rows(used, old, jax.tree.map(lambda rows: jnp.roll(rows, used, 0), new))


def _goes_back(old: Solved) -> Array:
    """The first round to diverge has the start surveyed, where rounding hides no contradiction."""
    return has_diverged(old.inner.status) & (old.outer.retreats == 0)


class _Loop:
    """One call."""

    def __init__(
        self, settings: Settings, problem: Problem, ranges: Ranges, start: Start, limits: Limits
    ) -> None:
        self.settings, self.problem, self.ranges, self.start = settings, problem, ranges, start
        self.space = Space.of(start.x0, ranges.space.inner)
        self.surveyor = Surveyor(problem, ranges, self.space)
        self.limits, self.tolerance = limits, tolerances_of(start.x0)
        if limits.rtol is not None:
            least = trees.as_scalar(limits.rtol, jnp.zeros((), self.space.dtype))
            self.tolerance = jax.tree.map(lambda t: jnp.maximum(t, least), self.tolerance)

    def _round(self, outer: Outer, state: SolveState | None, steps: Array) -> tuple:
        """The arguments of a minimisation of L."""
        problem = augmented(
            self.problem, self.ranges, self.start.x0, outer.multipliers, outer.penalty
        )
        limits = self.limits._replace(
            max_steps=steps, enough=trees.where(outer.last, -1, outer.enough)
        )
        if limits.rtol is not None:
            limits = limits._replace(rtol=0.0, atol=limits.atol + limits.rtol * outer.steepest)
        return problem, self.start._replace(state=state), limits

    def begin(self, given: ConstrainedState | SolveState | None, y: Vector) -> Solved:
        """The first carry. A state that was cut short goes on, and any other is a warm start."""
        x, zero = self.space.vector(self.start.x0), jnp.zeros((), self.space.dtype)
        outer = self.space.inner.own(states.init(x, self.ranges.lower, zero))
        if y is not None:
            outer = outer._replace(multipliers=y)
        if isinstance(given, ConstrainedState):
            checks.same_shapes("state", given.outer, "this solve's state (same constraints)", outer)
            old, given = trees.cast_like(given.outer, outer), given.inner
            warm = outer._replace(
                rounds=outer.rounds + 1,
                residual=outer.residual + jnp.inf,
                x=old.x,
                steepest=old.steepest,
            )
            warm = warm._replace(multipliers=old.multipliers, penalty=old.penalty)
            usable = (old.status == Status.CONVERGED) | (old.status == Status.STOPPED)
            cut = (old.status == Status.MAX_STEPS) & (old.rounds > 0)
            outer = trees.where(cut, old, trees.where(usable, warm, outer))._replace(
                status=outer.status
            )
        problem, start, limits = self._round(outer, given, self.limits.max_steps)
        call = Call(self.settings, problem, start, limits)
        self.last_step = call.journal.last_step
        inner, history, diagnosis = call.finish(call.first)
        at = Survey(x, zero, zero, zero, Values(*[outer.residual] * 3), outer.residual)
        return Solved(inner, outer, history, diagnosis, at, x, jnp.asarray(False))

    def _span(self, old: Solved) -> Vector:
        """The variables' greatest sizes, or those at the start if that is what is surveyed."""
        start = abs(self.space.vector(self.start.x0))
        return vec.where(_goes_back(old), vec.where(start > 0, start, 1), old.outer.span)

    def _next(self, old: Solved, at: Survey, ending: Array, restored: Restored) -> Outer:
        """The outer state for another round, after one with this `ending`."""
        outer, ranges, long = old.outer, self.ranges, ending == Status.MAX_STEPS
        _, y = estimate(ranges, at.constraints.c, outer.multipliers, outer.penalty)
        # L also diverges along constraints that contradict each other, which restoration shows.
        back, c = _goes_back(old), self.surveyor.values(restored.x)
        pull = vec.divide(
            vec.divide(vec.clip(c, ranges.lower, ranges.upper) - c, at.allowed), at.allowed
        )
        x, pull = trees.where(back, (restored.x, pull * self.space.eps**2), (at.x, y))
        least = self.surveyor.violation_is_least(at._replace(x=x), pull, self._span(old), old.begun)
        new = rounds.following(
            outer, at, ranges, self.space, ending, self.tolerance, least, restored
        )
        new = trees.where(long, refitted(outer, at, ranges), new)
        status = trees.where(back & least & ~restored.feasible, Status.INFEASIBLE, outer.status)
        new = trees.where(has_diverged(ending), retreated(outer)._replace(status=status), new)
        return trees.where(outer.rounds == 0, rounds.first(outer, at, ranges), new)._replace(
            x=at.x,
            span=vec.maximum(outer.span, abs(at.x)),
            rounds=trees.plus(outer.rounds, ~long | (outer.rounds == 0)),
            steepest=jnp.maximum(outer.steepest, at.norm),
        )

    def _decide(self, old: Solved, at: Survey, restored: Restored) -> tuple[Outer, Array]:
        """The outer state and its status, and whether the next round is a new one."""
        outer, ending = old.outer, reported(old.inner.status)
        away, lost = has_run_away(at, self.space), is_lost(at, self.ranges)
        diverged = has_diverged(ending)
        final = is_cut_short(ending, outer, old.inner.steps >= self.last_step)
        final |= diverged & (away | ~is_taken_back(ending, outer))
        # A call that resumes goes on with the round that was cut short.
        fresh = trees.where(old.begun, ~final, (outer.rounds == 0) & ~lost)
        new = trees.where(fresh, self._next(old, at, ending, restored), outer)
        failed = trees.is_among(new.status, Status.STALLED, Status.PLATEAU)
        endings: list[tuple[Array, Array | int]] = [
            (~old.begun, new.status),
            (is_empty(self.ranges), Status.INFEASIBLE),
            (away & (diverged | lost | failed), Status.DIVERGED),
            (final, ending),
            (lost, Status.NON_FINITE),
        ]
        return new._replace(status=trees.first_of(endings, new.status)), fresh

    def _restore(self, old: Solved, at: Survey) -> Restored:
        """Restore the constraints if they are within the tolerance, or a verdict may follow."""
        loose = self.tolerance.loose
        (far,) = self.ranges.space.sums(~verdict.is_met(self.ranges, at.constraints, loose))
        asked = old.begun & ((far == 0) | old.outer.last | _goes_back(old))
        return restoration.restored(self.surveyor, at, self._span(old), loose, asked)

    def iterate(self, old: Solved) -> Solved:
        """A survey and, unless that ends the solve, a round."""
        at, evals = self.surveyor.survey(
            trees.where(_goes_back(old), self.start.x0, old.inner.best.x), old.outer
        )
        restored = self._restore(old, at)
        outer, fresh = self._decide(old, at, restored)
        running = outer.status == Interim.RUNNING
        before = trees.where(fresh & running, renewed(old.inner), old.inner)
        before = before._replace(grad_evals=before.grad_evals + evals)
        steps = self.last_step - jnp.maximum(before.steps, 0)
        steps = trees.where(
            outer.last, steps, jnp.minimum(steps, jnp.maximum(before.steps, LONG_ROUND))
        )
        settings = dataclasses.replace(self.settings, inner=True)
        idle = before._replace(status=trees.where(running, before.status, int(Status.STOPPED)))
        inner, history, diagnosis = run_call(
            settings, Call.finish, *self._round(outer, idle, steps)
        )

        counts = dict(steps=inner.steps, grad_evals=inner.grad_evals, status=inner.status)
        inner = trees.where(is_taken_back(inner.status, outer), before._replace(**counts), inner)
        history = history and old.history and appended(old.history, history)
        ran = Solved(inner, outer, history, diagnosis, at, restored.x, jnp.asarray(True))
        ended = old._replace(
            inner=old.inner._replace(grad_evals=before.grad_evals),
            outer=outer,
            at=at,
            restored=restored.x,
        )
        return trees.where(running, ran, ended)

    def end(self, last: Solved) -> Ending:
        """The ending, with the multipliers of a solution fitted to its KKT conditions."""
        inner, outer, ranges, at = last.inner, last.outer, self.ranges, last.at.constraints
        loose = self.tolerance.loose
        low, high = (verdict.is_at(end, at, loose) for end in (ranges.lower, ranges.upper))
        y = fitted_multipliers(self.surveyor, inner.best.x, outer, low | high)
        allowed = vec.where(y > 0, low, high) | (outer.status != Status.CONVERGED)
        y, status, evals = vec.where(allowed, y, 0), outer.status, inner.grad_evals + 1
        if self.limits.rtol is None and not self.problem.opaque:
            status = verdict.confirmed(status, self.surveyor.is_stationary(inner.best.x, y))
            evals += 2
        inner, outer = inner._replace(grad_evals=evals), outer._replace(status=status)
        restored = (status == Status.CONVERGED) | (
            has_diverged(inner.status) & (status == Status.INFEASIBLE)
        )
        x = trees.where(restored, self.space.tree(last.restored), inner.best.x)
        violation = ranges.violation(ranges.values(x))
        exceeds = (violation > last.at.allowed) & (status == Status.INFEASIBLE)
        return Ending(
            x=x,
            multipliers=y,
            value=self.problem.evaluate(x)[0],
            violation=violation,
            unmet=~verdict.is_met(ranges, at, loose) | exceeds,
            grad_norm=inner.best.norm,
            steps=inner.steps,
            grad_evals=inner.grad_evals,
            status=outer.status,
            history=last.history,
            state=ConstrainedState(inner, outer),
            diagnosis=last.diagnosis,
            estimates=estimates.read(inner.optimizer),
        )


def unstarted(
    settings: Settings, problem: Problem, ranges: Ranges, start: Start, limits: Limits, y: Vector
) -> tuple[ConstrainedState, Diagnosis]:
    """The state before any round, with y for its multipliers, and a diagnosis of nothing."""
    first = _Loop(settings, problem, ranges, start, limits).begin(None, y)
    return ConstrainedState(first.inner, first.outer), trees.zeros_like(first.diagnosis)


def solve_in_rounds(
    settings: Settings,
    problem: Problem,
    ranges: Ranges,
    start: Start,
    limits: Limits,
    y: Vector = None,
    enabled: Array | bool = True,
) -> Ending:
    """If `enabled`, run rounds until a verdict. Multipliers begin as a state's, or as y."""
    loop = _Loop(settings, problem, ranges, start, limits)
    first = loop.begin(start.state, y)
    status = trees.where(enabled, first.outer.status, int(Status.STOPPED))
    first = first._replace(outer=first.outer._replace(status=status))
    return loop.end(control.loop(lambda c: c.outer.status == Interim.RUNNING, loop.iterate, first))


def _after_newton(
    settings: Settings,
    problem: Problem,
    ranges: Ranges,
    start: Start,
    limits: Limits,
    attempt: Attempt,
) -> Ending:
    """Newton's ending or, where the solve was handed over, the augmented Lagrangian's."""
    newton, space = attempt.state, Space(start.x0, True, ranges.space.inner)
    x, y = last_point(attempt, space)
    point, handed, readings = space.tree(x), newton.status == Interim.RUNNING, newton.readings
    fresh, met = Start(point, None, None, start.estimator), newton.memory
    state, diagnosis = unstarted(settings, problem, ranges, fresh, limits, y)
    own = Ending(
        x=point,
        multipliers=y,
        value=problem.value_and_grad(point)[0],
        violation=ranges.violation(ranges.values(point)),
        unmet=attempt.unmet,
        grad_norm=readings.norm,
        steps=newton.steps,
        grad_evals=newton.grad_evals,
        status=newton.status,
        history=attempt.history,
        state=state,
        diagnosis=diagnosis,
        estimates=Estimates(readings.rate, jnp.minimum(met.lowest, met.highest), met.highest),
    )
    if not settings.rounds:
        return own._replace(state=InteriorState(newton, state))

    # The rounds begin as a warm start, so that their check still refers to x0.
    if start.state is not None:
        state = trees.where(attempt.tried, state, start.state.lagrangian)
    limits = limits._replace(max_steps=limits.max_steps - attempt.steps)
    end = solve_in_rounds(settings, problem, ranges, start._replace(state=state), limits, y, handed)
    end = end._replace(
        steps=newton.steps + end.steps - jnp.maximum(state.inner.steps, 0),
        grad_evals=newton.grad_evals + end.grad_evals - state.inner.grad_evals,
        history=end.history and attempt.history and appended(attempt.history, end.history),
    )
    end = trees.where(handed, end, own)
    w = newton.point.w.at[: len(x)].set(space.vector(end.x))
    newton = newton._replace(
        point=newton.point._replace(w=w, y=end.multipliers),
        steps=end.steps,
        grad_evals=end.grad_evals,
        status=end.status,
    )
    return end._replace(state=InteriorState(newton, end.state))


def solve_after(
    settings: Settings,
    problem: Problem,
    ranges: Ranges,
    start: Start,
    limits: Limits,
    attempt: Attempt | None,
) -> Ending:
    """The ending of a solve that began with this `attempt` at Newton steps, or with none."""
    if attempt is not None:
        return _after_newton(settings, problem, ranges, start, limits, attempt)
    if isinstance(start.state, InteriorState):
        start = start._replace(state=start.state.lagrangian)
    return solve_in_rounds(settings, problem, ranges, start, limits)
