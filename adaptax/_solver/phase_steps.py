"""A solver's shell over the phases of "auto" and of the check: what they are told of a problem."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space
from adaptax._arrays.vectors import Vector
from adaptax._metric import dense, machine
from adaptax._metric.iterate import Iterate
from adaptax._metric.state import CENTRE, DENSE, LIMITED, QuasiNewtonState
from adaptax._momentum.preconditioning import Metric
from adaptax._problem.problem import Problem
from adaptax._solver.momentum_steps import Evaluation, Reading
from adaptax._solver.state import SolverState
from adaptax._solver.stopping.check import phases as check
from adaptax._solver.stopping.check.prox import Smoothed
from adaptax._solver.stopping.check.symptoms import Symptoms
from adaptax._solver.stopping.tally import Record

VANISHED = 1e-14  # The share of the first value below which no further fall matters.
BURIED = 30.0  # Nor does it matter if the noise in the value is this many times its size.


class Mirror(NamedTuple):
    """The part of a probe that would cross a bound, which is measured backwards from inside."""

    step: Vector
    change: Vector  # In the gradient, over that step.
    pending: Array  # Whether the point named is that part's, and not the probe's own.
    measured: Array
    finite: Array


class Shifted(NamedTuple):
    """Under a prox whose kinks are not known: the point z that a phase named, and the shift."""

    named: Vector
    shift: Vector


class Scratch(NamedTuple):
    """What a check keeps that is not saved. Under such a prox, it can read no symptoms."""

    shifted: Shifted | None = None
    symptoms: Symptoms | None = None

    @staticmethod
    def of(problem: Problem, x: Vector, scalar: Array) -> "Scratch":
        if problem.opaque:
            return Scratch(shifted=Shifted(x, trees.zeros_like(x)))
        return Scratch(symptoms=Symptoms.none(scalar))


def mirror(x: Vector) -> Mirror:
    """That of no probe."""
    return Mirror(trees.zeros_like(x), trees.zeros_like(x), *(jnp.asarray(False) for _ in range(3)))


@dataclasses.dataclass(frozen=True)
class Phased:
    """The phases that are not momentum steps."""

    problem: Problem
    space: Space
    start: Vector
    metric: Metric  # That in which the state holds its gradient.
    when: Callable  # How to take a branch.
    metrics: bool  # Whether this loop takes quasi-Newton steps, or only checks.

    def _machine(self, state: QuasiNewtonState, record: Record) -> machine.Machine:
        table = machine.phases(state) if self.metrics else {}
        table |= check.phases(state, record) if state.check else {}
        return machine.Machine(table, self.when)

    def _iterate(self, state: SolverState) -> Iterate:
        x, known = state.best.x, state.optimizer.check
        face = self.problem.face_at(x, self.metric.dual(state.optimizer.last_grad))
        precondition = self.problem.precondition if self.metrics else None
        checking, noise = (known.active, known.noise) if known else (np.False_, None)
        nothing = VANISHED * abs(state.record.first_value)
        nothing = jnp.maximum(nothing, noise.value / BURIED) if noise else nothing
        vanished = abs(state.best.value) <= nothing
        return Iterate(
            self.space, x, face, self.start, True, precondition, checking, noise, vanished
        )

    def _smoothed(self, optimizer: QuasiNewtonState) -> Smoothed:
        assert self.problem.prox
        return Smoothed(
            self.problem.prox, optimizer.tuning.lipschitz.value, optimizer.phase == CENTRE
        )

    def propose(
        self, state: SolverState, scratch: Scratch, due: Array
    ) -> tuple[SolverState, Scratch]:
        """Put the next point to evaluate in the state."""
        optimizer, at = state.optimizer, self._iterate(state)
        if optimizer.dense and at.face.bounded:
            used = (
                due
                & (optimizer.phase != CENTRE)
                & ((optimizer.method == DENSE) | (not optimizer.diagonal))
            )
            optimizer = optimizer._replace(
                dense=dense.decouple(optimizer.dense, ~at.face.free & used)
            )
        optimizer, named = self._machine(optimizer, state.record).propose(
            optimizer, at, state.x, due
        )
        x = at.face.clip(named)
        if old := optimizer.mirror:
            reflected = at.face.clip(at.x + (x - named))
            pending = due & ~old.measured & (self.space.sums(reflected != at.x)[0] > 0)
            x = vec.where(pending, reflected, x)
            optimizer = optimizer._replace(mirror=old._replace(pending=pending))
        if shifted := scratch.shifted:
            x, shift = self._smoothed(optimizer).point(named, shifted.shift, optimizer.last_grad)
            scratch = Scratch(trees.where(due, Shifted(named, shift), shifted))
        x = trees.where(due, self.space.rounded(x), state.x)
        return state._replace(x=x, optimizer=optimizer), scratch

    def observe(
        self, state: SolverState, scratch: Scratch, found: Evaluation, due: Array
    ) -> tuple[SolverState, Scratch, Reading]:
        """Take in the objective there."""
        old, at, x, grad = state.optimizer, self._iterate(state), state.x, found.grad
        if shifted := scratch.shifted:
            grad = self._smoothed(old).residual(shifted.named, x, grad, self.space.eps)
        face = self.problem.face_at(x, grad)
        trial = probe = machine.trial_at(at, shifted.named if shifted else x, face, found.value)
        optimizer, complete = old, due
        if part := old.mirror:
            complete = ~part.pending & due
            new = Mirror(trial.step, trial.change, jnp.asarray(False), part.pending, trial.finite)
            optimizer = old._replace(mirror=trees.where(due, new, part))
            trial = trial._replace(
                step=trial.step - vec.where(part.measured, part.step, 0),
                change=trial.change - vec.where(part.measured, part.change, 0),
                finite=trial.finite & (part.finite | ~part.measured),
            )
        optimizer, report = self._machine(old, state.record).observe(optimizer, at, trial, complete)
        if old.check:

            def note(notes: tuple, due: Array) -> tuple:
                optimizer, report, symptoms = notes
                symptoms = symptoms and check.note_symptoms(symptoms, old, at, probe)
                new = *check.note(old.phase, optimizer, at, trial, report), symptoms
                return trees.where(due, new, notes)

            notes = optimizer, report, scratch.symptoms
            optimizer, report, symptoms = self.when(at.checking & complete, note, notes)
            scratch = scratch._replace(symptoms=symptoms)
        kept = trees.where(report.accepted, self.metric.lift(grad), old.last_grad)
        reading = Reading(
            found.value,
            trees.select(trial.finite, trial.norm, jnp.nan),
            trial.size,
            jnp.full_like(trial.norm, jnp.inf),
            report.distance,
            report.decrease,
            report.accepted,
            probing=(old.phase != DENSE) & (old.phase != LIMITED),
            checking=jnp.asarray(at.checking),
        )
        return state._replace(optimizer=optimizer._replace(last_grad=kept)), scratch, reading


def leave(state: SolverState, scratch: Scratch, due: Array) -> SolverState:
    """After a check with a shift, put the gradient that the prox balances back in the state."""
    if scratch.shifted is None:
        return state
    old = state.optimizer
    grad = trees.where(due, -old.tuning.lipschitz.value * scratch.shifted.shift, old.last_grad)
    return state._replace(optimizer=old._replace(last_grad=grad))
