"""The loop of Newton steps (Algorithm 19.2): evaluate, factor, judge the point, and step."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._constrained import verdict
from adaptax._constrained.newton import active, barrier, merit, optimality, scaling
from adaptax._constrained.newton import system as systems
from adaptax._constrained.newton.program import Model, Program
from adaptax._constrained.newton.state import (
    ACTIVE,
    BARRIER,
    HANDED_OVER,
    START,
    Memory,
    NewtonState,
    Readings,
)
from adaptax._constrained.newton.system import Factored, Inertia, System
from adaptax._solver import scheduler, tolerances
from adaptax._solver.journal import Journal, Notes
from adaptax._solver.problem import Progress
from adaptax._solver.result import History
from adaptax._solver.scheduler import ENDED, Job, Work
from adaptax._solver.status import RUNNING, Status
from adaptax._solver.stopping import Limits

BARRIER_STEPS = 300  # The most in one run of the barrier,
STARTS = 2  # and the most runs.
ACTIVE_STEPS = 10  # The most on the active set in a row,
PATIENCE = 3  # and those after which the loose tolerance will do.
SHORT, STALL = 1e-3, 6  # So many steps in a row of at most this share of their length are a stall.
FIRST_DELTA = 0.01  # The first step has no multipliers yet to give it the constraints' curvature.


class Carry(NamedTuple):
    """What the loop carries. Only the state is saved."""

    state: NewtonState
    notes: Notes
    unmet: Array


class Outcome(NamedTuple):
    """What a phase makes of a point."""

    state: NewtonState  # After its step.
    evals: Array  # The gradients that it took.
    converged: Array


def _entering(phase: Array | int, state: NewtonState) -> NewtonState:
    phase = jnp.zeros_like(state.phase) + phase
    return state._replace(phase=phase, age=jnp.where(phase == state.phase, state.age + 1, 0))


@dataclasses.dataclass(frozen=True)
class Loop:
    """One call."""

    program: Program
    limits: Limits
    journal: Journal

    def run(self, state: NewtonState, work: Work | None) -> Carry:
        """Go on until the solve has ended or been handed over."""

        def phase(carry: Carry) -> Array:
            running = (carry.state.status == RUNNING) & (carry.state.phase != HANDED_OVER)
            return trees.where(running, jnp.zeros_like(carry.state.phase), ENDED)

        def step(carry: Carry, due: Array) -> Carry:
            with jax.default_matmul_precision("highest"):
                new = self._iterate(carry, due)
            return trees.where(due, new._replace(notes=None), carry._replace(notes=None))._replace(
                notes=new.notes
            )

        return scheduler.run(Job(step, phase, work), self.begin(state))

    def begin(self, state: NewtonState) -> Carry:
        """The carry before any step."""
        return Carry(state, self.journal.open(state.point.w.dtype), state.point.y != 0)

    def _iterate(self, carry: Carry, due: Array) -> Carry:
        program, old, n = self.program, carry.state, self.program.n
        model = program.model(old.point.w[:n], old.point.y, old.units.w[:n])
        known = trees.where(old.units.f > 0, old.units, scaling.first(model, program.ends))
        state = old._replace(units=scaling.updated(known, model))
        held, sizes = active.identify(program, model), scaling.sizes(model, state.units.span)
        at = optimality.values(program, model, sizes)
        readings = self._readings(state, model, held)
        state = state._replace(readings=readings)

        def step(started: Outcome, stepping: Array) -> Outcome:
            on_active = state.phase == ACTIVE
            sigma = jnp.where(on_active, held.sigma, barrier.sigma(program, state.point))
            system = System.of(model, state.units, sigma)
            least = jnp.where(~on_active & (state.age == 0), FIRST_DELTA, 0).astype(sigma.dtype)
            inertia = systems.corrected(system, least, state.memory.shift, stepping & ~on_active)
            factored = Factored.of(system, model, inertia.delta)
            new = trees.where(
                on_active,
                self._on_active_set(
                    state, factored, inertia, held, at, sizes, stepping & on_active
                ),
                self._along_path(state, factored, inertia, stepping & ~on_active),
            )
            return trees.where(stepping, new, started)

        new, evals, converged = control.when(
            due & (state.phase != START), step, self._start(state, model)
        )
        lost = ~jnp.isfinite(model.value + model.c.sum() + new.point.w.sum())
        stops = self._stops(old, model, readings)
        status = trees.first_of(
            [
                (converged, Status.CONVERGED),
                (stops & ~lost, Status.STOPPED),
                ((old.steps >= self.journal.last_step) & ~lost, Status.MAX_STEPS),
            ],
            RUNNING,
        )
        # A solve that ends keeps the point that was judged, so that it can resume there.
        moves = (status == RUNNING) & ~lost
        stays = old._replace(readings=readings, phase=trees.where(lost, HANDED_OVER, old.phase))
        new = trees.where(moves, new._replace(steps=old.steps + 1), stays)
        new = new._replace(status=status, grad_evals=old.grad_evals + 1 + n + evals)
        entry = History(readings.norm, readings.rate, model.value)
        unmet = ~verdict.is_met(program.ranges, at, tolerances.of(model.x).loose)
        return Carry(new, self.journal.note(carry.notes, entry, due, old.steps), unmet)

    def _readings(self, state: NewtonState, model: Model, held: active.ActiveSet) -> Readings:
        n, old = self.program.n, state.readings
        pull = jnp.where(state.phase == BARRIER, state.point.z[0] - state.point.z[1], 0)
        slope = jnp.where(held.held, 0, model.slope - pull)[:n]
        norm, steep = self.program.space.norms(slope, model.grad)
        rate = jnp.minimum(trees.divide(norm, old.norm), 1)
        return old._replace(norm=norm, steepest=jnp.maximum(old.steepest, steep), rate=rate)

    def _stops(self, state: NewtonState, model: Model, readings: Readings) -> Array:
        if (stop_when := self.program.problem.stop_when) is None:
            return jnp.asarray(False)
        x = self.program.space.tree(model.x)
        return stop_when(Progress(x, model.value, readings.norm, state.steps))

    def _start(self, state: NewtonState, model: Model) -> Outcome:
        point = barrier.start(self.program, model, state.units)
        zero, none = jnp.zeros_like(model.value), jnp.zeros_like(state.age)
        memory = Memory(jnp.zeros_like(model.y), zero, jnp.asarray(True), none)
        state = state._replace(point=point, memory=memory, starts=state.starts + 1)
        return Outcome(_entering(BARRIER, state), none, jnp.asarray(False))

    def _along_path(
        self, state: NewtonState, system: Factored, inertia: Inertia, due: Array
    ) -> Outcome:
        """A barrier step. Near the end of the path it crosses over to the active set."""
        program, model, at, units = self.program, system.model, state.point, state.units
        along = barrier.direction(program, system, at, state.memory.full)
        weights = merit.weights(state.memory.weights, at, along)
        search = merit.search(program, model, at, along, units, weights, due)
        point = barrier.moved(program, at, along, search.alpha)
        memory = Memory(
            weights,
            shift=jnp.where(inertia.delta > 0, inertia.delta, state.memory.shift),
            full=search.trials == 1,
            short=jnp.where(search.alpha < SHORT, state.memory.short + 1, 0),
        )

        near, dx = program.eps**0.4, along.step.w[: program.n]
        error = barrier.error(program, model, at, units)
        # The error is that before the step, which squares it unless the Hessian was shifted.
        arrived = (error <= jnp.where(inertia.delta > 0, program.eps**0.8, near**0.5)) & (
            barrier.indecision(program, point, units) <= near
        )
        away = abs(point.w[: program.n]).max() * program.eps**2 > 1 + abs(model.x).min()
        failed = ~search.found | (memory.short >= STALL) | (state.age >= BARRIER_STEPS) | away
        point = trees.where(arrived, barrier.crossover(program, point, units), point)
        point = trees.where(failed, at._replace(y=jnp.zeros_like(at.y)), point)

        curvature = jnp.maximum(trees.divide(dx @ model.hessian @ dx, dx @ dx), 0)
        readings = state.readings._replace(
            lowest=jnp.minimum(state.readings.lowest, jnp.where(dx @ dx > 0, curvature, jnp.inf)),
            highest=jnp.maximum(state.readings.highest, curvature),
        )
        phase = trees.first_of([(failed, HANDED_OVER), (arrived, ACTIVE)], BARRIER)
        state = state._replace(point=point, memory=memory, readings=readings)
        return Outcome(_entering(phase, state), search.trials, jnp.asarray(False))

    def _on_active_set(
        self,
        state: NewtonState,
        system: Factored,
        inertia: Inertia,
        held: active.ActiveSet,
        at: verdict.Values,
        sizes: Array,
        due: Array,
    ) -> Outcome:
        """The verdict on the point, and a step. If that is not to be trusted, the barrier restarts."""
        program, model, limits = self.program, system.model, self.limits
        dx, dy = active.step(system, held)
        within = tolerances.of(model.x)
        tolerance = jnp.where(state.age < PATIENCE, within.tight, within.loose).astype(dx.dtype)
        feasible, complementary = verdict.first_order(program.ranges, at, model.y, tolerance)
        stationary = (
            model.finite
            & optimality.step_is_short(program, system.system, held, model.x, dx, sizes, tolerance)
            & optimality.slope_is_resolved(program, model, held, sizes)
        )
        definite, kkt = optimality.has_right_inertia(inertia), feasible & complementary & stationary
        probed = due & kkt & definite
        curved = control.when(
            probed,
            lambda _, due: due & optimality.rises_both_ways(program, model, system.system, inertia),
            probed,
        )
        if limits.rtol is not None:
            small = state.readings.norm <= limits.atol + limits.rtol * state.readings.steepest
            stationary, curved = stationary | small, curved | small
        status = verdict.status(verdict.Findings(feasible, complementary, stationary, curved))

        trusted = (abs(dx / state.units.w[: program.n]).max() <= 1) & (state.age < ACTIVE_STEPS)
        point = trees.where(
            trusted & ~kkt, active.moved(program, state.point, dx, dy, state.units), state.point
        )
        hopeless = kkt | (~trusted & (state.starts >= STARTS))
        phase = trees.first_of([(hopeless, HANDED_OVER), (~trusted, START)], ACTIVE)
        units = state.units._replace(f=jnp.where(trusted, state.units.f, 0))
        state = _entering(phase, state._replace(point=point, units=units))
        evals = optimality.PROBES * probed.astype(jnp.int32)
        return Outcome(state, evals, status == Status.CONVERGED)
