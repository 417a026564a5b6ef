"""A solver's shell over the phases of "auto" and of the check: what they are told of a problem."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.branches import ALWAYS, Branch
from adaptax._arrays.space import Space
from adaptax._arrays.vectors import Vector
from adaptax._metric import dense, machine
from adaptax._metric.iterate import Iterate, Trial
from adaptax._metric.state import Halves, Phase, QuasiNewtonState, Report
from adaptax._momentum.preconditioning import Metric
from adaptax._problem.problem import Problem
from adaptax._solver.state import SolverState
from adaptax._solver.steps import mirror
from adaptax._solver.steps.blocks import Origin
from adaptax._solver.stopping.check import phases as check
from adaptax._solver.stopping.check.prox import Smoothed
from adaptax._solver.stopping.check.symptoms import Symptoms
from adaptax._solver.stopping.reading import Evaluation, Reading

VANISHED = 1e-14  # The share of the first value below which no further fall matters.
BURIED = 30.0  # Nor does it matter if the noise in the value is this many times its size.


class Shifted(NamedTuple):
    """Under a prox whose kinks are not known: the point z that a phase named, and the shift."""

    named: Vector
    shift: Vector


class Scratch(NamedTuple):
    """What a loop keeps that is not saved. Under such a prox, a check can read no symptoms."""

    shifted: Shifted | None = None
    symptoms: Symptoms | None = None
    origin: Origin | None = None  # Of the block of momentum steps under way.

    @staticmethod
    def of(problem: Problem, x: Vector, scalar: Array) -> "Scratch":
        if problem.opaque:
            return Scratch(shifted=Shifted(x, trees.zeros_like(x)))
        return Scratch(symptoms=Symptoms.none(scalar))


@dataclasses.dataclass(frozen=True)
class Phased:
    """The phases that are not momentum steps."""

    problem: Problem
    space: Space
    start: Vector
    metric: Metric  # That in which the state holds its gradient.
    metrics: bool  # Whether this loop takes quasi-Newton steps, or only checks.

    def _phases(self, state: SolverState) -> dict[Phase, Halves]:
        table = machine.phases(state.optimizer) if self.metrics else {}
        return table | (
            check.phases(state.optimizer, state.record) if state.optimizer.check else {}
        )

    def _iterate(self, state: SolverState, branch: Branch) -> Iterate:
        x, known = state.best.x, state.optimizer.check
        return Iterate(
            self.space,
            x,
            self.problem.face_at(x, self.metric.dual(state.optimizer.last_grad)),
            self.start,
            absolute=True,
            precondition=self.problem.precondition if self.metrics else None,
            checking=known.active if known else np.False_,
            noise=known and known.noise,
            vanished=_has_vanished(state),
            branch=branch,
        )

    def slope(self, state: SolverState) -> Vector:
        """The gradient at the best point, along the variables that are free to move."""
        return self._iterate(state, ALWAYS).face.slope

    def _smoothed(self, optimizer: QuasiNewtonState) -> Smoothed:
        centre = optimizer.phase == Phase.CENTRE
        return Smoothed(self.problem.proximal, optimizer.tuning.lipschitz.constant, centre)

    def propose(
        self, state: SolverState, scratch: Scratch, branch: Branch
    ) -> tuple[SolverState, Scratch]:
        """Put the next point to evaluate in the state."""
        optimizer, at = state.optimizer, self._iterate(state, branch)
        if optimizer.dense and at.face.bounded:
            active = ~at.face.free & branch.given(_reads_dense(optimizer)).taken
            optimizer = optimizer._replace(dense=dense.decouple(optimizer.dense, active))
        optimizer, named = machine.propose(self._phases(state), optimizer, at, state.x)
        if optimizer.mirror:
            part, x = mirror.propose(optimizer.mirror, at, named)
            optimizer = optimizer._replace(mirror=branch.select(part, optimizer.mirror))
        elif shifted := scratch.shifted:
            x, shift = self._smoothed(optimizer).point(named, shifted.shift, optimizer.last_grad)
            scratch = scratch._replace(shifted=branch.select(Shifted(named, shift), shifted))
        else:
            x = named
        x = branch.select(self.space.rounded(x), state.x)
        return state._replace(x=x, optimizer=optimizer), scratch

    def observe(
        self, state: SolverState, scratch: Scratch, found: Evaluation, branch: Branch
    ) -> tuple[SolverState, Scratch, Reading]:
        """Take in the objective there."""
        old, at, x, grad = state.optimizer, self._iterate(state, branch), state.x, found.grad
        if shifted := scratch.shifted:
            grad = self._smoothed(old).residual(shifted.named, x, grad, self.space.eps)
        face = self.problem.face_at(x, grad)
        trial = probe = machine.trial_at(at, shifted.named if shifted else x, face, found.value)
        new = old
        if old.mirror:
            part, trial = mirror.observe(old.mirror, probe)
            new = old._replace(mirror=branch.select(part, old.mirror))
            at = at._replace(branch=branch.given(~old.mirror.pending))
        new, report = machine.observe(self._phases(state), new, at, trial)
        if old.check:

            def note(notes: tuple) -> tuple:
                new, report, symptoms = notes
                symptoms = symptoms and check.note_symptoms(symptoms, old, at, probe)
                return *check.note(old.phase, new, at, trial, report), symptoms

            checking = at.branch.given(at.checking)
            new, report, symptoms = checking.apply(note, (new, report, scratch.symptoms))
            scratch = scratch._replace(symptoms=symptoms)
        kept = trees.where(report.accepted, self.metric.lift(grad), old.last_grad)
        state = state._replace(optimizer=new._replace(last_grad=kept))
        return state, scratch, _reading(old.phase, at, trial, report)


def _has_vanished(state: SolverState) -> Array:
    """|f| <= 1e-14 |f0|, or a thirtieth of its own noise."""
    nothing, known = VANISHED * abs(state.record.first_value), state.optimizer.check
    nothing = jnp.maximum(nothing, known.noise.value / BURIED) if known else nothing
    return abs(state.best.value) <= nothing


def _reads_dense(state: QuasiNewtonState) -> Array:
    """Whether the next point depends on J, in which the active variables must then stand alone."""
    return (state.phase != Phase.CENTRE) & ((state.method == Phase.DENSE) | (not state.diagonal))


def _reading(phase: Array, at: Iterate, trial: Trial, report: Report) -> Reading:
    return Reading(
        value=trial.value,
        norm=trees.select(trial.finite, trial.norm, jnp.nan),
        size=trial.size,
        stiffness=jnp.full_like(trial.norm, jnp.inf),
        distance=report.distance,
        decrease=report.decrease,
        accepted=report.accepted,
        probing=~trees.is_among(phase, Phase.DENSE, Phase.LIMITED),
        checking=jnp.asarray(at.checking),
    )


def leave(state: SolverState, scratch: Scratch) -> SolverState:
    """After a check with a shift, put the gradient that the prox balances back in the state."""
    if scratch.shifted is None:
        return state
    grad = -state.optimizer.tuning.lipschitz.constant * scratch.shifted.shift
    return state._replace(optimizer=state.optimizer._replace(last_grad=grad))
