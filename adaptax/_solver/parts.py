"""The optimiser and the check side by side, and the phases that run on the pair.

Both have the Hessian probed. So that the probes are compiled once, one phase serves both, with the
request of whichever is running. Each then takes in the outcome according to its own state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._metric import machine
from adaptax._metric.machine import callers
from adaptax._metric.probes import AnyWorkspace, Caller, Request, either_request
from adaptax._metric.search import Iterate
from adaptax._metric.state import AutoState, Halves, Phase
from adaptax._solver.check import stages
from adaptax._solver.check.state import Run, Running, Stored
from adaptax._solver.record import Record

_MOMENTUM: Any = np.int32(Phase.MOMENTUM)


class Parts(NamedTuple):
    """An `MomentumState` or an `AutoState`, and the check unless the solve stops on `rtol`."""

    optimizer: Any
    check: Stored | None

    @property
    def method(self) -> Array:
        return self.optimizer.method if isinstance(self.optimizer, AutoState) else _MOMENTUM

    @property
    def phase(self) -> Array:
        """The check's stage while it runs, and otherwise the optimiser's phase."""
        own = self.optimizer.phase if isinstance(self.optimizer, AutoState) else _MOMENTUM
        return trees.where(self.check.active, self.check.stage, own) if self.check else own

    @property
    def workspace(self) -> AnyWorkspace:
        """The check's own if it has one, and otherwise the metric's."""
        return (self.check and self.check.workspace) or self.optimizer.workspace

    def with_workspace(self, new: AnyWorkspace) -> "Parts":
        if self.check and self.check.workspace:
            return self._replace(check=self.check._replace(workspace=new))
        return self._replace(optimizer=self.optimizer.with_workspace(new))

    def with_optimizer(self, new: AutoState) -> "Parts":
        return self._replace(optimizer=new)

    @property
    def running(self) -> Running:
        """The check, with the workspace that it uses."""
        check: Any = self.check
        return check._replace(workspace=self.workspace)

    def with_running(self, new: Running) -> "Parts":
        stored: Stored = new
        stored = stored._replace(workspace=self.check.workspace if self.check else None)
        return self._replace(check=stored).with_workspace(new.workspace)


def phases(parts: Parts, record: Record, metrics: bool, smooth: bool) -> dict[int, Halves]:
    """Those of the check, and with `metrics` those of the quasi-Newton methods."""
    table, of_method, of_check = {}, {}, {}
    if metrics:
        of_method = callers(parts.optimizer)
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
