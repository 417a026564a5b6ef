"""The module names that pickles from earlier releases refer to."""

import sys
import types

from adaptax._api import steppers
from adaptax._solver import result, stopping
from adaptax._solver import state as solver_state
from adaptax._step import estimator, lipschitz, method, safeguard, state

_MOVED: dict[str, list[type]] = {
    "_estimator": [estimator.EstimatorState],
    "_kernel": [state.AdaptiveState, state.Tuning],
    "_lipschitz": [lipschitz.LipschitzState],
    "_loop": [solver_state.SolverState],
    "_method": [method.Coefficients, method.Method],
    "_result": [result.History, result.Result, result.Status],
    "_safeguard": [safeguard.SafeguardState],
    "_steppers": [steppers.StepState],
    "_stopping": [stopping.Point, stopping.Record],
}


def register() -> None:
    """Let each old name be imported, with the classes that it held."""
    for name, classes in _MOVED.items():
        module = types.ModuleType(f"adaptax.{name}")
        vars(module).update({kind.__name__: kind for kind in classes})
        sys.modules[module.__name__] = module
