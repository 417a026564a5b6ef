"""The state of "auto", and the phases that it can be in."""

import enum
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Flag, Tree
from adaptax._metric import search
from adaptax._metric.dense import DenseMetric
from adaptax._metric.limited import LimitedMetric
from adaptax._metric.probing.columns import Columns
from adaptax._metric.probing.diagonal import Diagonal
from adaptax._metric.probing.difference import Difference, Shape
from adaptax._metric.search import Search
from adaptax._momentum.state import AdaptiveState, TuningState

_Dense = TypeVar("_Dense", bound=DenseMetric | None, covariant=True)
_Columns = TypeVar("_Columns", bound=Columns | None, covariant=True)
_Limited = TypeVar("_Limited", bound=LimitedMetric | None, covariant=True)
_Diagonal = TypeVar("_Diagonal", bound=Diagonal | None, covariant=True)


class Phase(enum.IntEnum):
    """What the next gradient is for. Checkpoints hold these codes.

    The first three are the methods, in order of cost. A check runs from CENTRE to NEWTON, by way of
    DIAGONAL and CG or of COLUMNS, and the methods use those probes too. On bounds it may add CONE.
    """

    MOMENTUM = 0
    LIMITED = 1
    DENSE = 2
    CENTRE = 3
    NOISE = 4
    DIAGONAL = 5
    COLUMNS = 6
    CG = 7
    NEWTON = 8
    CONE = 9


def is_method(phase: Array) -> Array:
    """Whether a phase takes steps, as opposed to probes."""
    return phase <= Phase.DENSE


class Pace(NamedTuple):
    """How fast the method in use converges."""

    first: Array  # The lowest norm when the current window of steps began.
    lowest: Array  # And now.
    window: Array  # The steps in it.
    speed: Array  # Minus the log of the rate, which is the geometric mean of their ratios.
    steps: Array  # Of all the methods, without probes.
    next_probes: Array  # The step before which there are none.


class QuasiNewtonState(NamedTuple, Generic[_Dense, _Columns, _Limited, _Diagonal]):
    """The state of "auto". The parts that a problem's plan has no use for are None."""

    version: Array
    last_step: Tree  # From the iterate to the next point.
    last_grad: Tree  # At the iterate.
    reach: Array  # The length of the first step.
    method: Array
    phase: Array
    pace: Pace
    tuning: TuningState  # Heavy ball's.
    search: Search
    difference: Difference
    dense: _Dense
    columns: _Columns
    limited: _Limited
    diagonal: _Diagonal
    mirror: Any = None  # These two are a solver's.
    check: Any = None

    @property
    def metrics(self) -> tuple[Phase, ...]:
        """The metrics that it has room for."""
        return (Phase.LIMITED,) * bool(self.limited) + (Phase.DENSE,) * bool(self.dense)

    def momentum(self) -> AdaptiveState:
        """The state of its heavy ball."""
        vectors = self.last_step, self.last_grad
        return AdaptiveState(self.version, *vectors, self.tuning, self.reach, jnp.asarray(False))

    def with_momentum(self, new: AdaptiveState) -> "QuasiNewtonState":
        return self._replace(last_step=new.last_step, last_grad=new.last_grad, tuning=new.tuning)

    def restarted(self, condition: Array) -> "QuasiNewtonState":
        """Where `condition` holds, drop the iterate and any probes but keep the metric."""
        diagonal: Any = self.diagonal
        if diagonal:
            diagonal = diagonal._replace(probes=trees.where(condition, 0, diagonal.probes))
        return self._replace(
            phase=trees.where(condition, self.method, self.phase),
            pace=self.pace._replace(
                first=trees.where(condition, jnp.inf, self.pace.first),
                lowest=trees.where(condition, jnp.inf, self.pace.lowest),
                window=trees.where(condition, 0, self.pace.window),
            ),
            search=trees.where(condition, search.init(self.reach.dtype), self.search),
            difference=self.difference._replace(
                probes=trees.where(condition, 0, self.difference.probes)
            ),
            diagonal=diagonal,
            mirror=self.mirror and self.mirror._replace(measured=self.mirror.measured & ~condition),
        )


# A state with any parts, and those that have the parts which a phase needs.
State: TypeAlias = QuasiNewtonState[
    DenseMetric | None, Columns | None, LimitedMetric | None, Diagonal | None
]
WithDense: TypeAlias = QuasiNewtonState[DenseMetric, Columns, LimitedMetric | None, Diagonal | None]
WithDiagonal: TypeAlias = QuasiNewtonState[
    DenseMetric | None, Columns | None, LimitedMetric | None, Diagonal
]
WithLimited: TypeAlias = QuasiNewtonState[
    DenseMetric | None, Columns | None, LimitedMetric, Diagonal
]


class Report(NamedTuple):
    """What a phase makes of a trial point."""

    accepted: Array  # Whether it is the new iterate.
    distance: Array  # An estimate of the way left to go; infinite if it gives none.
    decrease: Array  # And of the fall in value.
    shape: Any  # That of the line which it ends, if any.

    @staticmethod
    def of(like: Array, accepted: Flag = np.False_, shape: Any = None) -> "Report":
        """That on a probe."""
        unknown: Any = np.asarray(np.inf, like.dtype)
        return Report(accepted, unknown, unknown, np.int32(Shape.OPEN) if shape is None else shape)


class Halves(NamedTuple):
    """A phase, as a pure step in two halves between which the objective is evaluated."""

    propose: Callable  # (state, iterate) -> (state, point)
    observe: Callable  # (state, iterate, trial) -> (state, report)
