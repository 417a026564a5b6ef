"""What each phase makes of a point: a step, and the phase that comes next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._constrained import verdict
from adaptax._constrained.newton import active, barrier, optimality
from adaptax._constrained.newton.active import ActiveSet
from adaptax._constrained.newton.program import Model, Program
from adaptax._constrained.newton.search import remembered, search
from adaptax._constrained.newton.state import Memory, NewtonState, Point, Stage, empty_filter
from adaptax._constrained.newton.system import Factored, System, correction
from adaptax._solver.stopping import tolerances
from adaptax._solver.stopping.record import Limits
from adaptax._solver.stopping.status import Status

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


def start(program: Program, here: Here) -> Outcome:
    """Move inside the ends."""
    zero, none = jnp.zeros_like(here.model.value), jnp.zeros_like(here.state.age)
    point = barrier.start(program, here.model, here.state.units)
    memory = here.state.memory._replace(
        filter=empty_filter(point.w, point.y), shift=zero, full=jnp.asarray(True), short=none
    )
    return Outcome(point, none + Stage.BARRIER, memory, none, jnp.asarray(False))


def step(program: Program, limits: Limits, here: Here, idle: Outcome) -> Outcome:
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
    within = tolerances.of(dx)
    tolerance = jnp.where(state.age < PATIENCE, within.tight, within.loose).astype(dx.dtype)
    feasible, complementary = verdict.first_order(program.ranges, values, model.y, tolerance)
    stationary = (
        model.finite
        & optimality.step_is_short(program, matrix, held, model.x, dx, sizes, tolerance)
        & optimality.multipliers_are_settled(program, model, held, dy, sizes, tolerance)
        & optimality.slope_is_resolved(program, model, held, sizes)
    )
    feasible &= optimality.is_within_rounding(program, model, values, feasible)
    kkt = feasible & complementary & stationary
    curved = control.when(
        kkt, lambda _: optimality.curves_upwards(program, model, matrix), jnp.zeros_like(kkt)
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
        optimality.PROBES * kkt.astype(jnp.int32),
        status == Status.CONVERGED,
    )
