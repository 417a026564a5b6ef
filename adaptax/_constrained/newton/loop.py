"""The loop of Newton steps: evaluate, step, and see if the solve has ended."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._constrained import verdict
from adaptax._constrained.newton import active, optimality, phases, scaling
from adaptax._constrained.newton.phases import Here, Outcome
from adaptax._constrained.newton.program import Program
from adaptax._constrained.newton.state import NewtonState, Readings, Stage
from adaptax._problem.problem import Progress
from adaptax._solver.report.journal import Journal, Notes
from adaptax._solver.report.result import History
from adaptax._solver.stopping import tolerances
from adaptax._solver.stopping.record import Limits
from adaptax._solver.stopping.status import Interim, Status
from adaptax._sweeps.scheduler import Scheduled, Work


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
        return Carry(state, self.journal.open(state.point.w.dtype), state.point.y != 0)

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
        step = functools.partial(phases.step, program, self.limits, here)
        outcome = control.when(old.phase != Stage.START, step, phases.start(program, here))
        unmet = ~verdict.is_met(program.ranges, here.values, tolerances.of(here.sizes).loose)
        state = self._following(old, here, outcome)
        entry = History(state.readings.norm, state.readings.rate, here.model.value)
        return Carry(state, self.journal.note(carry.notes, entry, old.steps), unmet)

    def _evaluate(self, state: NewtonState) -> Here:
        program, (w, y, z), old = self.program, state.point, state.readings
        model = program.model(w[: program.n], y, state.units.w[: program.n])
        units = trees.where(state.units.f > 0, state.units, scaling.first(model, program.ends))
        units = trees.where(
            model.finite | (state.phase != Stage.ACTIVE), scaling.updated(units, model), units
        )
        held, sizes = active.identify(program, model), scaling.sizes(model, units.span)

        slope = model.slope - jnp.where(state.phase == Stage.BARRIER, z[0] - z[1], 0)
        norm, steep = program.space.norms(jnp.where(held.held, 0, slope)[: program.n], model.grad)
        rate = jnp.minimum(trees.divide(norm, old.norm), 1)
        state = state._replace(
            units=units, readings=Readings(norm, jnp.fmax(old.steepest, steep), rate)
        )
        return Here(state, model, held, sizes, optimality.values(program, model, sizes))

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
