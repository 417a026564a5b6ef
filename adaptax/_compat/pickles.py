"""The names that pickles from earlier releases refer to."""

import sys
import types
from collections.abc import Callable
from functools import partial
from typing import Any

from adaptax._api.steppers import StepState
from adaptax._compat import format2, format4
from adaptax._metric import auto, dense, limited, search
from adaptax._metric.probing import columns, diagonal, difference
from adaptax._metric.probing.mirror import Mirror
from adaptax._metric.region import TrustRegion
from adaptax._metric.state import Pace
from adaptax._momentum import estimator, methods, optax_shell
from adaptax._momentum.conjugate import ConjugateState
from adaptax._momentum.following.trail import Scaling
from adaptax._momentum.lipschitz import LipschitzState
from adaptax._momentum.method import Coefficients, Method
from adaptax._momentum.safeguard import SafeguardState
from adaptax._momentum.state import AdaptiveState, TuningState
from adaptax._solver.report.diagnosis import Diagnosis
from adaptax._solver.report.result import History, Result
from adaptax._solver.stopping.check.state import Failures, Findings, NewtonCG, NoiseSample
from adaptax._solver.stopping.record import Point, Record
from adaptax._solver.stopping.status import Status


def _named(name: str, make: Callable) -> type:
    """A class that a pickle finds by this name, and calls with the fields that it holds."""
    return type(name, (), {"__new__": lambda _, *fields: make(*fields)})


def _now(name: str, kind: type) -> type:
    """The same for a class that has been renamed, and may have gained fields."""
    return _named(name, partial(format4.from_fields, kind))


_AUTO = _named("QuasiNewtonState", format4.auto_state)
_CHECK = _named("Check", format4.check_fields)
_COLUMNS = _now("Columns", columns.Conjugation)
_NOISE = _now("Noise", NoiseSample)
_SOLVER = _named("SolverState", format4.solver_state)
_TUNING = _now("Tuning", TuningState)

_FORMAT_1: dict[str, list[Any]] = {
    "_estimator": [estimator.EstimatorState],
    "_kernel": [AdaptiveState, _TUNING],
    "_lipschitz": [LipschitzState],
    "_loop": [_SOLVER],
    "_method": [Coefficients, Method],
    "_result": [History, Result, Status],
    "_safeguard": [SafeguardState],
    "_steppers": [StepState],
    "_stopping": [Point, Record],
}
# A saved configuration can name a public function, as a state names its classes.
_FORMATS_2_AND_3: dict[str, list[Any]] = {
    "_methods.aor_hb": [methods.aor_hb.adaptive_aor_hb],
    "_methods.auto": [auto.adaptive_auto],
    "_methods.c2m": [methods.c2m.adaptive_c2m],
    "_methods.gd": [methods.gd.adaptive_gd],
    "_methods.hb": [methods.hb.adaptive_hb],
    "_methods.item": [methods.item.adaptive_item],
    "_methods.nag": [methods.nag.adaptive_nag],
    "_methods.tmm": [methods.tmm.adaptive_hnag, methods.tmm.adaptive_tmm],
    "_solver.check.state": [_CHECK, Failures, Findings, NewtonCG],
    "_solver.diagnosis": [Diagnosis],
    "_solver.phased": [Mirror],
    "_solver.result": [History, Result],
    "_solver.status": [Status],
    "_solver.stopping": [Point, Record],
    "_step.auto.columns": [_COLUMNS],
    "_step.auto.dense": [dense.DenseMetric],
    "_step.auto.diagonal": [diagonal.Diagonal],
    "_step.auto.difference": [difference.Difference, difference.Line],
    "_step.auto.iterate": [_NOISE],
    "_step.auto.limited": [limited.LimitedMetric, limited.Pairs],
    "_step.auto.search": [search.Search],
    "_step.auto.state": [_named("AutoState", format2.auto_state), Pace, _AUTO],
    "_step.conjugate": [ConjugateState],
    "_step.estimator": [estimator.EstimatorState, estimator.rate_estimator],
    "_step.lipschitz": [LipschitzState],
    "_step.method": [Coefficients, Method],
    "_step.safeguard": [SafeguardState],
    "_step.state": [AdaptiveState, _TUNING],
    "_step.transform": [optax_shell.adaptive],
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


def register() -> None:
    """Let each old name be imported. A module that is gone is made again, with just those names."""
    retired = {
        f"_step.auto.{name}": [format2.CLASSES[kind] for kind in classes]
        for name, classes in format2.FIELDS.items()
    }
    for table in (_FORMAT_1, _FORMATS_2_AND_3, _FORMAT_4, retired):
        for name, held in table.items():
            path = f"adaptax.{name}"
            module = sys.modules.setdefault(path, types.ModuleType(path))
            vars(module).update({each.__name__: each for each in held})
