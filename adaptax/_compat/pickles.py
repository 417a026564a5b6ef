"""The names that pickles from earlier releases refer to."""

import sys
import types
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from adaptax._api.steppers import StepState
from adaptax._compat import format2, format5
from adaptax._compat.format5 import auto_state, check_fields, from_fields, solver_state
from adaptax._metric import columns, dense, diagonal, difference, limited, search
from adaptax._metric.probes import Mirror
from adaptax._metric.region import TrustRegion
from adaptax._metric.state import Pace
from adaptax._momentum import estimator
from adaptax._momentum.conjugate import ConjugateState
from adaptax._momentum.following import Scaling
from adaptax._momentum.lipschitz import LipschitzState
from adaptax._momentum.safeguard import SafeguardState
from adaptax._momentum.state import MomentumState, TunerState
from adaptax._momentum.update import Coefficients, Method
from adaptax._solver.check.state import CheckState, Failures, Findings, NewtonCG, NoiseSample
from adaptax._solver.diagnosis import Diagnosis
from adaptax._solver.record import Point, Record, Status
from adaptax._solver.results import History, Result


def _named(name: str, make: Callable) -> type:
    """A class that a pickle finds by this name, and calls with the fields that it holds."""
    return type(name, (), {"__new__": lambda _, *fields: make(*fields)})


def _now(name: str, kind: type) -> type:
    """The same for a class that has been renamed, and may have gained fields."""
    return _named(name, partial(from_fields, kind))


def _method(name: str, make: Callable) -> type:
    """The same for a method's state, which may have been all of an optax optimiser's."""
    return _named(name, lambda *fields: format5.standalone(make(*fields)))


class _Unpickled(History):
    """A pickle of format 5 gives three columns, and then sets the others as attributes."""

    __slots__ = ()

    def __setstate__(self, columns: dict) -> None:
        for name, column in columns.items():
            getattr(self, name)[...] = column
        self.__class__ = History  # type: ignore[assignment]


def _history(kind: type, *readings: Any) -> History:
    """From three fields."""
    return kind(*readings, *(np.full_like(readings[0], np.nan) for _ in range(3)))


_HISTORY = _named("History", partial(_history, History))
_MOMENTUM = _method("AdaptiveState", MomentumState)
_AUTO = _named("QuasiNewtonState", auto_state)
_CHECK = _named("Check", check_fields)
_COLUMNS = _now("Columns", columns.Conjugation)
_NOISE = _now("Noise", NoiseSample)
_SOLVER = _named("SolverState", solver_state)
_TUNING = _now("Tuning", TunerState)

_FORMAT_1: dict[str, list[Any]] = {
    "_estimator": [estimator.EstimatorState],
    "_kernel": [_MOMENTUM, _TUNING],
    "_lipschitz": [LipschitzState],
    "_loop": [_SOLVER],
    "_method": [Coefficients, Method],
    "_result": [_HISTORY, Result, Status],
    "_safeguard": [SafeguardState],
    "_steppers": [StepState],
    "_stopping": [Point, Record],
}
_FORMATS_2_AND_3: dict[str, list[Any]] = {
    "_solver.check.state": [_CHECK, Failures, Findings, NewtonCG],
    "_solver.diagnosis": [Diagnosis],
    "_solver.phased": [Mirror],
    "_solver.result": [_HISTORY, Result],
    "_solver.status": [Status],
    "_solver.stopping": [Point, Record],
    "_step.auto.columns": [_COLUMNS],
    "_step.auto.dense": [dense.DenseMetric],
    "_step.auto.diagonal": [diagonal.Diagonal],
    "_step.auto.difference": [difference.Difference, difference.Line],
    "_step.auto.iterate": [_NOISE],
    "_step.auto.limited": [limited.LimitedMetric, limited.Pairs],
    "_step.auto.search": [search.Search],
    "_step.auto.state": [_method("AutoState", format2.auto_state), Pace, _AUTO],
    "_step.conjugate": [ConjugateState],
    "_step.estimator": [estimator.EstimatorState],
    "_step.lipschitz": [LipschitzState],
    "_step.method": [Coefficients, Method],
    "_step.safeguard": [SafeguardState],
    "_step.state": [_MOMENTUM, _TUNING],
}
_FORMAT_4: dict[str, list[Any]] = {
    "_metric.iterate": [_NOISE],
    "_metric.probing.columns": [_COLUMNS],
    "_metric.region": [_now("Region", TrustRegion)],
    "_metric.state": [_AUTO],
    "_momentum.following.trail": [_now("Response", Scaling)],
    "_momentum.state": [_TUNING],
    "_solver.state": [_SOLVER],
    "_solver.steps.mirror": [Mirror],
    "_solver.stopping.check.state": [_CHECK],
}
_FORMAT_5: dict[str, list[Any]] = {
    "_solver.stopping.check.state": [_now("CheckState", CheckState)],
    "_momentum.following.trail": [_named("Following", format5.following)],
    "_momentum.state": [_MOMENTUM, _now("TuningState", TunerState)],
    "_solver.report.result": [_named("History", partial(_history, _Unpickled)), Result],
    "_solver.states": [_SOLVER],
}
# Today's modules, and those of formats 4 and 5 whose classes they have taken in unchanged.
_MOVED = {
    "_constrained.state": "_constrained.newton.state",
    "_covariance": "_covariance.report",
    "_metric.columns": "_metric.probing.columns",
    "_metric.diagonal": "_metric.probing.diagonal",
    "_metric.difference": "_metric.probing.difference",
    "_metric.probes": "_metric.probing.mirror _metric.probing.workspace",
    "_momentum.estimator": "_momentum.dynamic",
    "_momentum.following": "_momentum.following.trail",
    "_momentum.update": "_momentum.method",
    "_solver.check.state": "_solver.stopping.check.state",
    "_solver.diagnosis": "_solver.report.diagnosis",
    "_solver.record": "_solver.stopping.record _solver.stopping.status",
}


def register() -> None:
    """Let each old name be imported. A module that is gone is made again, with just those names."""
    retired = {
        f"_step.auto.{name}": [format2.CLASSES[kind] for kind in classes]
        for name, classes in format2.FIELDS.items()
    }
    moved = {
        name: [c for c in vars(sys.modules[f"adaptax.{now}"]).values() if isinstance(c, type)]
        for now, names in _MOVED.items()
        for name in names.split()
    }
    for table in (moved, _FORMAT_1, _FORMATS_2_AND_3, _FORMAT_4, _FORMAT_5, retired):
        for name, held in table.items():
            path = f"adaptax.{name}"
            module = sys.modules.setdefault(path, types.ModuleType(path))
            vars(module).update({each.__name__: each for each in held})
