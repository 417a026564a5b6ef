"""A solver's shell over the phases of "auto" and of the check: what they are told of a problem."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Flag
from adaptax._arrays.vectors import Vector
from adaptax._metric import dense, machine
from adaptax._metric.probes import (
    Caller,
    Request,
    either_request,
    observe_mirrored,
    propose_mirrored,
)
from adaptax._metric.search import Iterate, Trial
from adaptax._metric.state import AutoState, Halves, Phase, Report
from adaptax._momentum.secant import Metric
from adaptax._problem import Problem, gradient_mapping
from adaptax._solver.check import stages
from adaptax._solver.check.state import Run, Stage
from adaptax._solver.record import Evaluation, Reading, Record
from adaptax._solver.states import Parts, SolveState

# The optimiser and the check both have the Hessian probed. So that the probes are compiled once,
# one phase serves both, with the request of whichever is running. Each takes in its own outcome.


def phases(parts: Parts, record: Record, metrics: bool, smooth: bool) -> dict[int, Halves]:
    """Those of the check, and with `metrics` those of the quasi-Newton methods."""
    table, of_method, of_check = {}, {}, {}
    if metrics:
        of_method = machine.callers(parts.optimizer)
        for phase, halves in machine.steps(parts.optimizer).items():
            table[phase] = _on_part(halves, lambda parts: parts.optimizer, Parts.with_optimizer)
    if parts.check:
        auto = isinstance(parts.optimizer, AutoState)
        steps = parts.optimizer.pace.steps if auto else jnp.zeros_like(record.first_norm)
        run = Run(record, steps, smooth)
        of_check = stages.callers(parts.running, run)
        for codes, halves in stages.own(parts.running, run).items():
            table |= dict.fromkeys(
                codes, _on_part(halves, lambda parts: parts.running, Parts.with_running)
            )
    for phase in of_method | of_check:
        table[phase] = machine.probing(phase, _both(of_method.get(phase), of_check.get(phase)))
    return table


def _on_part(halves: Halves, get: Callable, put: Callable) -> Halves:
    """A phase of one part, as one of the pair."""

    def lifted(half: Callable) -> Callable:
        def run(parts: Parts, *known: Any) -> tuple[Parts, Any]:
            new, result = half(get(parts), *known)
            return put(parts, new), result

        return run

    return Halves(*map(lifted, halves))


def _both(method: Caller | None, check: Caller | None) -> Caller:
    """The callers of one kind of probe, as one caller."""

    def request(parts: Parts, at: Iterate) -> Request:
        made = [check.request(parts.running, at)] if check else []
        made += [method.request(parts.optimizer, at)] if method else []
        return either_request(parts.running.active, *made) if check and method else made[0]

    def take_in(parts: Parts, *known: Any) -> Parts:
        if method:
            parts = parts.with_optimizer(method.take_in(parts.optimizer, *known))
        return parts.with_running(check.take_in(parts.running, *known)) if check else parts

    return Caller(request, take_in)


# Checking a point under a prox whose kinks are not known.
# The check sees a smooth system G(z) = 0 in its place. With x = prox(z + c) and the gradient
# mapping m,
#     G(z) = m(x) + L (z - x),
# where the shift c is the one that the prox undoes at the point itself. The Jacobian of G is
# symmetric, and the last term gives it curvature L in the directions that the prox projects away.


class Smoothed(NamedTuple):
    """G, for one L. Its first point is the `centre`, which sets the shift."""

    prox: Callable
    lipschitz: Array
    centre: Array

    def point(self, z: Vector, shift: Vector, grad: Vector) -> tuple[Vector, Vector]:
        """x, and the shift. `grad` is a gradient from near the centre."""
        u = z + vec.where(self.centre, -grad / self.lipschitz, shift)
        x = self.prox(u, 1 / self.lipschitz)
        return x, vec.where(self.centre, u - x, shift)

    def residual(self, z: Vector, x: Vector, grad: Vector, eps: float) -> Vector:
        """G. A slope below the mapping's rounding is unknown, so the centre's gets that much."""
        mapping = gradient_mapping(self.prox, x, grad, self.lipschitz)
        return mapping + self.lipschitz * vec.where(self.centre, eps * x, z - x)


class Shifted(NamedTuple):
    """Under a prox whose kinks are not known: the point z that a phase named, and the shift.

    A loop keeps these, but they are not saved.
    """

    named: Vector
    shift: Vector


@dataclasses.dataclass(frozen=True)
class Phased:
    """The phases that are not momentum steps."""

    problem: Problem
    space: Space
    start: Vector
    metric: Metric  # That in which the state holds its gradient.
    metrics: bool  # Whether this loop takes quasi-Newton steps, or only checks.
    valued: bool  # As for `Problem`.

    def _iterate(self, state: SolveState) -> Iterate:
        x = state.best.x
        return Iterate(
            self.space,
            x,
            self.problem.face_at(x, self.metric.dual(state.optimizer.last_grad)),
            self.start,
            state.best.value,
            absolute=True,
            precondition=self.problem.precondition if self.metrics else None,
        )

    def slope(self, state: SolveState) -> Vector:
        """The gradient at the best point, along the variables that are free to move."""
        return self._iterate(state).face.slope

    def _smoothed(self, parts: Parts) -> Smoothed:
        bound = parts.optimizer.tuning.lipschitz.constant
        return Smoothed(self.problem.proximal, bound, parts.phase == Stage.CENTRE)

    def propose(
        self, state: SolveState, shifted: Shifted | None
    ) -> tuple[SolveState, Shifted | None]:
        """Put the next point to evaluate in the state."""
        parts, at = state.parts, self._iterate(state)
        if (metric := parts.workspace.dense) and at.face.bounded:
            active = ~at.face.free & _reads_dense(parts)
            metric = dense.decouple(metric, active)
            parts = parts.with_workspace(parts.workspace._replace(dense=metric))
        table = phases(parts, state.record, self.metrics, not self.problem.opaque)
        parts, named = machine.propose(table, parts, at, state.x)
        if old := parts.workspace.mirror:
            new, x = propose_mirrored(old, at, named)
            parts = parts.with_workspace(parts.workspace._replace(mirror=new))
        elif shifted:
            x, shift = self._smoothed(parts).point(named, shifted.shift, parts.optimizer.last_grad)
            shifted = Shifted(named, shift)
        else:
            x = named
        x = self.space.rounded(x)
        return state.with_parts(parts)._replace(x=x), shifted

    def observe(
        self, state: SolveState, shifted: Shifted | None, found: Evaluation
    ) -> tuple[SolveState, Reading]:
        """Take in the objective there."""
        before, at, x, grad = state.parts, self._iterate(state), state.x, found.grad
        if shifted:
            grad = self._smoothed(before).residual(shifted.named, x, grad, self.space.eps)
        face = self.problem.face_at(x, grad)
        trial = probe = machine.trial_at(at, shifted.named if shifted else x, face, found.value)
        if not self.valued:  # The trapezoid rule gives the rise, with the prox's unknown part.
            (twice,) = self.space.sums(trial.step * (2 * at.face.slope + trial.change))
            trial = trial._replace(value=at.value + twice / 2)
        parts = before
        whole: Flag = np.True_
        if old := parts.workspace.mirror:
            new, trial = observe_mirrored(old, probe)
            parts = parts.with_workspace(parts.workspace._replace(mirror=new))
            whole = ~old.pending
        table = phases(parts, state.record, self.metrics, not self.problem.opaque)
        parts, report = machine.observe(table, parts, at, trial, whole)
        if check := before.check:

            def note(notes: tuple) -> tuple:
                running, report = notes
                if not shifted:
                    named = check._replace(noise=running.noise)  # The old would need copies.
                    running = running._replace(symptoms=stages.symptoms_after(named, at, probe))
                return stages.note(state.record, check.stage, running, at, trial, report)

            running, report = control.when(whole & check.active, note, (parts.running, report))
            parts = parts.with_running(running)
        kept = trees.where(report.accepted, self.metric.lift(grad), before.optimizer.last_grad)
        parts = parts._replace(optimizer=parts.optimizer._replace(last_grad=kept))
        return state.with_parts(parts), _reading(before, trial._replace(value=found.value), report)


def _reads_dense(parts: Parts) -> Array:
    """Whether the next point depends on J, in which the active variables must then be decoupled."""
    in_use = (parts.method == Phase.DENSE) | (not parts.workspace.diagonal)
    return (parts.phase != Stage.CENTRE) & in_use


def _reading(parts: Parts, trial: Trial, report: Report) -> Reading:
    return Reading(
        value=trial.value,
        norm=trees.select(trial.finite, trial.norm, jnp.nan),
        size=trial.size,
        stiffness=jnp.full_like(trial.norm, jnp.inf),
        distance=report.distance,
        decrease=report.decrease,
        accepted=report.accepted,
        probing=~trees.is_among(parts.phase, Phase.DENSE, Phase.LIMITED),
        checking=parts.check.active if parts.check else jnp.asarray(False),
    )


def leave(state: SolveState, shifted: Shifted | None) -> SolveState:
    """After a check with a shift, put the gradient that the prox balances back in the state."""
    if shifted is None:
        return state
    grad = -state.optimizer.tuning.lipschitz.constant * shifted.shift
    return state._replace(optimizer=state.optimizer._replace(last_grad=grad))
