"""The outer loop: survey the point, set the multipliers and penalties, and minimise L."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import checks, control, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space, is_whole
from adaptax._arrays.trees import Tree
from adaptax._arrays.vectors import Vector
from adaptax._constrained import state as states
from adaptax._constrained import verdict
from adaptax._constrained.lagrangian import multipliers, rounds
from adaptax._constrained.lagrangian.augmented import augmented, estimate
from adaptax._constrained.lagrangian.rounds import GROWTH
from adaptax._constrained.lagrangian.survey import Survey, Surveyor
from adaptax._constrained.ranges import Ranges
from adaptax._constrained.state import ConstrainedState, Outer
from adaptax._constrained.verdict import Values
from adaptax._problem.problem import Problem
from adaptax._solver import metric_on_demand
from adaptax._solver.call import Call, Settings, Start
from adaptax._solver.report import estimates
from adaptax._solver.report.diagnosis import Diagnosis
from adaptax._solver.report.estimates import Estimates
from adaptax._solver.report.result import History
from adaptax._solver.resume import renewed
from adaptax._solver.state import SolverState
from adaptax._solver.stopping import tolerances
from adaptax._solver.stopping.status import RUNNING, Status, reported
from adaptax._solver.stopping.tally import Limits

LONG_ROUND = 100  # The steps after which a round is looked at, or as many as all before it.
RETREATS = 4  # The rounds that may diverge, each with a far higher penalty than the last.


class Solved(NamedTuple):
    """What the loop carries, and returns."""

    inner: SolverState
    outer: Outer
    history: History | None
    diagnosis: Diagnosis
    at: Survey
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


def _diverged(status: Array) -> Array:
    return (status == Status.DIVERGED) | (status == Status.NON_FINITE)


def appended(old: History, new: History) -> History:
    """One history after another."""
    used = jnp.sum(~jnp.isnan(old.rate))
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.arange(len(a)) < used, a, jnp.roll(b, used)), old, new
    )


class _Loop:
    """One call."""

    def __init__(
        self, settings: Settings, problem: Problem, ranges: Ranges, start: Start, limits: Limits
    ) -> None:
        self.settings, self.problem, self.ranges, self.start = settings, problem, ranges, start
        self.space = Space(start.x0, is_whole(start.x0, ranges.space.batch), ranges.space.batch)
        self.surveyor = Surveyor(problem, ranges, self.space)
        self.limits, self.tolerance = limits, tolerances.of(start.x0)
        if limits.rtol is not None:
            least = trees.as_scalar(limits.rtol, jnp.zeros((), self.space.dtype))
            self.tolerance = jax.tree.map(lambda t: jnp.maximum(t, least), self.tolerance)

    def _round(self, outer: Outer, state: SolverState | None, steps: Array) -> tuple:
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

    def begin(self, given: ConstrainedState | SolverState | None, y: Vector) -> Solved:
        """The first carry. A state that was cut short goes on, and any other is a warm start."""
        x, zero = self.space.vector(self.start.x0), jnp.zeros((), self.space.dtype)
        outer = trees.vary(states.init(x, self.ranges.lower, zero), self.space.batch or frozenset())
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
        call = Call(self.settings, problem, start, limits, 1)
        self.last_step = call.journal.last_step
        inner, history, diagnosis = call.finish(call.first)
        at = Survey(x, zero, zero, zero, Values(*[outer.residual] * 3))
        return Solved(inner, outer, history, diagnosis, at, jnp.asarray(False))

    def _decide(self, old: Solved, at: Survey) -> tuple[Outer, Array]:
        """The outer state for the next round, and whether that is a new one."""
        outer, ending = old.outer, reported(old.inner.status)
        y = estimate(self.ranges, at.constraints.c, outer.multipliers, outer.penalty)[1]
        least = self.surveyor.violation_is_least(at, y, old.begun & (outer.status == RUNNING))
        following = rounds.following(
            outer, at, self.ranges, self.space, ending, self.tolerance, least
        )
        # A round that diverged has been taken back. Its penalties were too low to bound L.
        diverged = _diverged(ending)
        higher = outer._replace(
            penalty=vec.each(trees.clamp, GROWTH**2 * outer.penalty),
            raised=jnp.asarray(True),
            retreats=outer.retreats + 1,
        )
        # One that ran long is stopped only to see whether its penalties still fit.
        long = ending == Status.MAX_STEPS
        cut = (
            (long & (old.inner.steps >= self.last_step))
            | (long & outer.last)
            | (ending == Status.STOPPED)
        )
        refitted = outer._replace(penalty=rounds.relaxed(outer, at, self.ranges, ~outer.raised)[0])
        following = trees.where(long, refitted, following)
        # There is no going back to a point that has itself run away, whatever overflowed there.
        reached, origin = self.space.maxima(abs(at.x), abs(self.space.vector(self.start.x0)))
        away = reached * self.space.eps**2 > jnp.maximum(origin, 1)
        final = old.begun & (cut | (diverged & (away | (outer.retreats >= RETREATS))))
        broken, empty = self.ranges.space.sums(
            ~vec.isfinite(self.ranges.violation(at.constraints.c)),
            self.ranges.lower > self.ranges.upper,
        )
        lost = (broken > 0) | ~jnp.isfinite(at.value + at.size)

        new = trees.where(
            outer.rounds == 0,
            rounds.first(outer, at, self.ranges),
            trees.where(diverged, higher, following),
        )
        new = new._replace(
            x=at.x,
            span=vec.maximum(outer.span, abs(at.x)),
            rounds=trees.plus(outer.rounds, ~long | (outer.rounds == 0)),
            steepest=jnp.maximum(outer.steepest, at.norm),
        )
        fresh = (old.begun | (outer.rounds == 0)) & ~final & ~(lost & ~old.begun)
        new = trees.where(fresh, new, outer)
        outcomes: list[tuple[Array, Array | int]] = [
            (old.begun & (empty > 0), Status.INFEASIBLE),
            (old.begun & away & (diverged | lost), Status.DIVERGED),
            (final, ending),
            (lost & old.begun, Status.NON_FINITE),
        ]
        return new._replace(status=trees.first_of(outcomes, new.status)), fresh

    def iterate(self, old: Solved) -> Solved:
        """A survey and, unless that ends the solve, a round."""
        at, evals = self.surveyor.survey(old.inner.best.x, old.outer)
        outer, fresh = self._decide(old, at)
        running = (old.outer.status == RUNNING) & (outer.status == RUNNING)
        before = trees.where(fresh & running, renewed(old.inner), old.inner)
        before = before._replace(grad_evals=before.grad_evals + evals)
        steps = self.last_step - jnp.maximum(before.steps, 0)
        steps = trees.where(
            outer.last, steps, jnp.minimum(steps, jnp.maximum(before.steps, LONG_ROUND))
        )
        settings = dataclasses.replace(self.settings, inner=True)
        idle = before._replace(status=trees.where(running, before.status, int(Status.STOPPED)))
        inner, history, diagnosis = metric_on_demand.solve(
            settings, Call.finish, *self._round(outer, idle, steps)
        )

        counts = dict(steps=inner.steps, grad_evals=inner.grad_evals, status=inner.status)
        inner = trees.where(
            _diverged(inner.status) & (outer.retreats < RETREATS), before._replace(**counts), inner
        )
        history = history and old.history and appended(old.history, history)
        ran = Solved(inner, outer, history, diagnosis, at, jnp.asarray(True))
        ended = old._replace(
            inner=old.inner._replace(grad_evals=before.grad_evals), outer=outer, at=at
        )
        return trees.where(running, ran, trees.where(old.outer.status == RUNNING, ended, old))

    def end(self, last: Solved) -> Ending:
        """The ending, with the multipliers of a solution fitted to its KKT conditions."""
        inner, outer, ranges, at = last.inner, last.outer, self.ranges, last.at.constraints
        loose = self.tolerance.loose
        low, high = (verdict.is_at(end, at, loose) for end in (ranges.lower, ranges.upper))
        y = multipliers.fitted(self.surveyor, inner.best.x, outer, low | high)
        allowed = vec.where(y > 0, low, high) | (outer.status != Status.CONVERGED)
        y, status, evals = vec.where(allowed, y, 0), outer.status, inner.grad_evals + 1
        if self.limits.rtol is None and not self.problem.opaque:
            sloping = (status == Status.CONVERGED) & ~self.surveyor.is_stationary(inner.best.x, y)
            status = trees.where(sloping, int(Status.STALLED), status)
            evals += 2
        inner, outer = inner._replace(grad_evals=evals), outer._replace(status=status)
        return Ending(
            x=inner.best.x,
            multipliers=y,
            value=last.at.value,
            violation=ranges.violation(at.c),
            unmet=~verdict.is_met(ranges, at, loose),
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


def solve(
    settings: Settings,
    problem: Problem,
    ranges: Ranges,
    start: Start,
    limits: Limits,
    y: Vector = None,
    due: Array | bool = True,
) -> Ending:
    """If `due`, run rounds until there is a verdict. Multipliers begin as a state's, or as y."""
    loop = _Loop(settings, problem, ranges, start, limits)
    first = loop.begin(start.state, y)
    status = trees.where(due, first.outer.status, int(Status.STOPPED))
    first = first._replace(outer=first.outer._replace(status=status))
    return loop.end(
        control.while_loop(
            lambda c: control.for_any(c.outer.status == RUNNING), loop.iterate, first
        )
    )
