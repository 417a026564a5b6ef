"""The loop of Newton steps, and what each of its phases makes of a point."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.scheduler import Scheduled, Work
from adaptax._constrained import active, barrier, verdict
from adaptax._constrained.active import (
    PROBES,
    ActiveSet,
    constraint_values,
    curves_upwards,
    is_within_rounding,
    multipliers_are_settled,
    slope_is_resolved,
    step_is_short,
)
from adaptax._constrained.barrier import remembered, search
from adaptax._constrained.program import Model, Program, first_units, noticed_sizes, updated_units
from adaptax._constrained.state import Memory, NewtonState, Point, Readings, Stage, empty_filter
from adaptax._constrained.system import Factored, System, correction
from adaptax._problem import Progress
from adaptax._solver.journal import Journal, Notes
from adaptax._solver.record import Interim, Limits, Status, tolerances_of
from adaptax._solver.results import History

BARRIER_STEPS = 200  # The most in one run of the barrier,
STARTS = 2  # and the most runs.
ACTIVE_STEPS = 25  # The most on the active set in a row,
PATIENCE = 3  # and those after which the loose tolerance will do.
SHORT, STALL = 1e-3, 6  # So many steps in a row of at most this share of their length are a stall.
# The second run relaxes the constraints by this share of their violation, so that
# linearisations which contradict the bounds do not jam it against them.
GIVE = 0.01
RETREAT = 0.9  # The share of a step that is kept, if it led where something is not finite.
FIRST_DELTA = 0.01  # The first step has no multipliers yet to give it the constraints' curvature.


class Here(NamedTuple):
    """A state, with the units and the readings of its point, and what is known there."""

    state: NewtonState
    model: Model
    active: ActiveSet
    sizes: Array  # Of the variables, with no memory of the objective's.
    values: verdict.Values


class Outcome(NamedTuple):
    """What a phase changes."""

    point: Point
    phase: Array
    memory: Memory
    evals: Array  # The gradients that it took.
    converged: Array


class _Newton(NamedTuple):
    system: Factored
    delta: Array
    step: tuple[Array, Array]  # dw and dy, with no barrier.


def start_inside(program: Program, here: Here) -> Outcome:
    """Move inside the ends."""
    zero, none = jnp.zeros_like(here.model.value), jnp.zeros_like(here.state.age)
    point = barrier.start(program, here.model, here.state.units)
    memory = here.state.memory._replace(
        filter=empty_filter(point.w, point.y), shift=zero, full=jnp.asarray(True), short=none
    )
    return Outcome(point, none + Stage.BARRIER, memory, none, jnp.asarray(False))


def newton_step(program: Program, limits: Limits, here: Here, idle: Outcome) -> Outcome:
    """A Newton step. The other two phases differ in Sigma and the residuals, and share the rest."""
    state, model, on_path = here.state, here.model, here.state.phase == Stage.BARRIER
    sigma, dual, primal = trees.where(
        on_path,
        (
            barrier.sigma(program, state.point),
            model.slope,
            barrier.infeasibility(program, model, state.point),
        ),
        (here.active.sigma, here.active.dual, here.active.primal),
    )
    violation = abs(primal / state.units.w[program.n :]).max()
    give = jnp.where(on_path & (state.starts > 1), GIVE * violation, 0)
    matrix = System.of(model, state.units, sigma, give)
    least = jnp.where(on_path & (state.age == 0), FIRST_DELTA, 0).astype(sigma.dtype)
    delta = correction(matrix, least, state.memory.shift, on_path)
    system = Factored.of(matrix, model, delta)
    newton = _Newton(system, delta, system.solve(dual, primal))
    outcome = control.when(on_path, lambda _: _along_path(program, here, newton), idle)
    return control.when(~on_path, lambda _: _on_active_set(program, limits, here, newton), outcome)


def _along_path(program: Program, here: Here, newton: _Newton) -> Outcome:
    """A barrier step. Near the end of the path it crosses over to the active set."""
    state, model, delta = here.state, here.model, newton.delta
    at, units, old = state.point, state.units, state.memory
    along = barrier.direction(program, newton.system, at, newton.step, old.full)
    past = remembered(program, old.filter, model, at)
    alpha, trials, found = search(program, model, at, along, units, past)
    point = barrier.moved(program, at, along, alpha)

    dx = along.step.w[: program.n]
    bend, square = program.space.sums(dx * (model.hessian @ dx), dx * dx)
    curvature = jnp.maximum(trees.divide(bend, square), 0)
    # With relaxed constraints, full steps may fail to reduce the violation.
    near, (now, before) = program.eps**0.4, (past.residual[:2] / units.w[program.n :]).sum(axis=1)
    idle = (state.starts > 1) & (now > near**2) & (abs(now - before) < GIVE * now)
    memory = Memory(
        model.x,
        past,
        shift=jnp.where(delta > 0, delta, old.shift),
        full=trials == 1,
        short=jnp.where((alpha < SHORT) | idle, old.short + 1, 0),
        lowest=jnp.where(square > 0, jnp.minimum(old.lowest, curvature), old.lowest),
        highest=jnp.maximum(old.highest, curvature),
    )

    # The error is that before the step, which squares it unless the Hessian was shifted. It can
    # also be small only because the units are still too large, so the second run relies on neither.
    error = barrier.error(program, model, at, units)
    small = error <= jnp.where((delta > 0) | (state.starts > 1), near**2, near**0.5)
    arrived = small & memory.full & (barrier.indecision(program, point, units) <= near)
    failed = ~found | (memory.short >= STALL) | (state.age >= BARRIER_STEPS)
    point = trees.where(arrived, barrier.crossover(program, point, units), point)
    again = failed & (state.starts < STARTS)
    w = jnp.where(again, at.w.at[: program.n].set(program.x0), at.w)
    point = trees.where(failed, Point(w, jnp.zeros_like(at.y), at.z), point)
    phase = trees.first_of(
        [(again, Stage.START), (failed, Stage.HANDED_OVER), (arrived, Stage.ACTIVE)], Stage.BARRIER
    )
    return Outcome(point, phase, memory, trials, jnp.asarray(False))


def _on_active_set(program: Program, limits: Limits, here: Here, newton: _Newton) -> Outcome:
    """The verdict on the point, and a step. If that is not to be trusted, the barrier restarts."""
    (state, model, held, sizes, values), matrix = here, newton.system.system
    dx, dy = held.on_it(*newton.step)
    within = tolerances_of(dx)
    tolerance = jnp.where(state.age < PATIENCE, within.tight, within.loose).astype(dx.dtype)
    feasible, complementary = verdict.first_order(program.ranges, values, model.y, tolerance)
    stationary = (
        model.finite
        & step_is_short(program, matrix, held, model.x, dx, sizes, tolerance)
        & multipliers_are_settled(program, model, held, dy, sizes, tolerance)
        & slope_is_resolved(program, model, held, sizes)
    )
    feasible &= is_within_rounding(program, model, values, feasible)
    kkt = feasible & complementary & stationary
    curved = control.when(
        kkt, lambda _: curves_upwards(program, model, matrix), jnp.zeros_like(kkt)
    )
    if limits.rtol is not None:
        small = state.readings.norm <= limits.atol + limits.rtol * state.readings.steepest
        small &= model.finite
        stationary, curved = stationary | small, curved | small
    status = verdict.status(verdict.Findings(feasible, complementary, stationary, curved))

    # Where f or a derivative is not finite on the active set, x can only come near it.
    last = jnp.where(model.finite, model.x, state.memory.last)
    back = state.point.w.at[: program.n].set(last + RETREAT * (model.x - last))
    moved = active.moved(program, state.point, dx, dy, state.units)
    moved = trees.where(model.finite, moved, state.point._replace(w=back))
    trusted = ~model.finite | (abs(dx / state.units.w[: program.n]).max() <= 1)
    trusted &= state.age < ACTIVE_STEPS
    hands_over = kkt | (~trusted & (state.starts >= STARTS))
    # The multipliers of a point that is not stationary may have run away.
    kept = Point(state.point.w.at[: program.n].set(last), jnp.where(kkt, model.y, 0), state.point.z)
    return Outcome(
        trees.where(trusted & ~kkt, moved, kept),
        trees.first_of([(hands_over, Stage.HANDED_OVER), (~trusted, Stage.START)], Stage.ACTIVE),
        state.memory._replace(last=last),
        PROBES * kkt.astype(jnp.int32),
        status == Status.CONVERGED,
    )


class Carry(NamedTuple):
    """What the loop carries. Only the state is saved."""

    state: NewtonState
    notes: Notes
    unmet: Array


@dataclasses.dataclass(frozen=True)
class Loop:
    """One call."""

    program: Program
    limits: Limits
    journal: Journal

    def begin(self, state: NewtonState) -> Carry:
        """The carry before any step."""
        return Carry(state, self.journal.open(self.program.space.like), state.point.y != 0)

    def run(self, state: NewtonState, work: Work | None) -> Carry:
        """Go on until the solve has ended or been handed over."""

        def goes_on(carry: Carry) -> Array:
            state = carry.state
            return (state.status == Interim.RUNNING) & (state.phase != Stage.HANDED_OVER)

        return control.loop(goes_on, self._iterate, self.begin(state), Scheduled(work=work))

    def _iterate(self, carry: Carry) -> Carry:
        """One evaluation."""
        program, old = self.program, carry.state
        here = self._evaluate(old)
        step = functools.partial(newton_step, program, self.limits, here)
        outcome = control.when(old.phase != Stage.START, step, start_inside(program, here))
        unmet = ~verdict.is_met(program.ranges, here.values, tolerances_of(here.sizes).loose)
        state = self._following(old, here, outcome)
        entry = History(state.readings.norm, state.readings.rate, here.model.value)
        return Carry(
            state,
            self.journal.note(carry.notes, entry, old.steps, program.space.tree(here.model.x)),
            unmet,
        )

    def _evaluate(self, state: NewtonState) -> Here:
        program, (w, y, z), old = self.program, state.point, state.readings
        model = program.model(w[: program.n], y, state.units.w[: program.n])
        units = trees.where(state.units.f > 0, state.units, first_units(model, program.ends))
        units = trees.where(
            model.finite | (state.phase != Stage.ACTIVE), updated_units(units, model), units
        )
        held, sizes = active.identify(program, model), noticed_sizes(model, units.span)

        slope = model.slope - jnp.where(state.phase == Stage.BARRIER, z[0] - z[1], 0)
        norm, steep = program.space.norms(jnp.where(held.held, 0, slope)[: program.n], model.grad)
        rate = jnp.minimum(trees.divide(norm, old.norm), 1)
        state = state._replace(
            units=units, readings=Readings(norm, jnp.fmax(old.steepest, steep), rate)
        )
        return Here(state, model, held, sizes, constraint_values(program, model, sizes))

    def _following(self, old: NewtonState, here: Here, outcome: Outcome) -> NewtonState:
        """A solve that ends keeps the point that was judged, so that it can resume there."""
        state, model = here.state, here.model
        finite = jnp.isfinite(jnp.concatenate([model.value[None], model.c, outcome.point.w])).all()
        endings: list[tuple[Array, Array | int]] = [
            (outcome.converged, Status.CONVERGED),
            (finite & self._stops(here), Status.STOPPED),
            (finite & (old.steps >= self.journal.last_step), Status.MAX_STEPS),
        ]
        status = trees.first_of(endings, Interim.RUNNING)
        moved = state._replace(
            point=outcome.point,
            units=state.units._replace(f=jnp.where(outcome.phase == Stage.START, 0, state.units.f)),
            memory=outcome.memory,
            phase=outcome.phase,
            age=jnp.where(outcome.phase == old.phase, old.age + 1, 0),
            starts=trees.plus(old.starts, old.phase == Stage.START),
            steps=old.steps + 1,
        )
        goes_on = finite | (old.phase == Stage.ACTIVE)
        stayed = old._replace(
            readings=state.readings, phase=jnp.where(goes_on, old.phase, Stage.HANDED_OVER)
        )
        evals = old.grad_evals + 1 + self.program.n + outcome.evals
        new = trees.where(goes_on & (status == Interim.RUNNING), moved, stayed)
        return new._replace(status=status, grad_evals=evals)

    def _stops(self, here: Here) -> Array | bool:
        if (stop_when := self.program.problem.stop_when) is None:
            return False
        x, state = self.program.space.tree(here.model.x), here.state
        return stop_when(Progress(x, here.model.value, state.readings.norm, state.steps))
