"""The names that pickles from earlier releases refer to."""

import sys
import types

from adaptax._api import steppers
from adaptax._compat import format2
from adaptax._solver import result, stopping
from adaptax._solver import state as solver_state
from adaptax._solver.status import Status
from adaptax._step import estimator, lipschitz, method, safeguard, state

_MOVED: dict[str, list[type]] = {
    "_estimator": [estimator.EstimatorState],
    "_kernel": [state.AdaptiveState, state.Tuning],
    "_lipschitz": [lipschitz.LipschitzState],
    "_loop": [solver_state.SolverState],
    "_method": [method.Coefficients, method.Method],
    "_result": [result.History, result.Result, Status],
    "_safeguard": [safeguard.SafeguardState],
    "_steppers": [steppers.StepState],
    "_stopping": [stopping.Point, stopping.Record],
}


def register() -> None:
    """Let each old name be imported. A module that is gone is made again, with just its classes."""
    held = {name: list(classes) for name, classes in _MOVED.items()}
    for name, classes in format2.FIELDS.items():
        held[f"_step.auto.{name}"] = [format2.CLASSES[kind] for kind in classes]
    held["_step.auto.state"].append(format2.AutoState)
    for name, kinds in held.items():
        module = sys.modules.setdefault(f"adaptax.{name}", types.ModuleType(f"adaptax.{name}"))
        vars(module).update({kind.__name__: kind for kind in kinds})
