"""The state of "auto", the phases that it can be in, and fitting a saved one to a solve."""

import enum
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Flag, Tree
from adaptax._arrays.vectors import Vector
from adaptax._metric import search
from adaptax._metric.columns import Conjugation
from adaptax._metric.dense import DenseMetric
from adaptax._metric.diagonal import Diagonal
from adaptax._metric.difference import Difference, Shape
from adaptax._metric.limited import LimitedMetric
from adaptax._metric.probes import ColumnsT, DenseT, DiagonalT, Mirror, Workspace
from adaptax._metric.search import Search
from adaptax._momentum.state import MomentumState, TunerState

LimitedT = TypeVar("LimitedT", bound=LimitedMetric | None, covariant=True)


class Phase(enum.IntEnum):
    """What the next gradient is for. Checkpoints hold these codes.

    The first three are the methods, in order of cost. The others are probes that measure a metric.
    """

    MOMENTUM = 0
    LIMITED = 1
    DENSE = 2
    DIAGONAL = 5
    COLUMNS = 6


class Pace(NamedTuple):
    """How fast the method in use converges."""

    first: Array  # The lowest norm when the current window of steps began.
    lowest: Array  # And now.
    window: Array  # The steps in it.
    speed: Array  # Minus the log of the rate, which is the geometric mean of their ratios.
    steps: Array  # Of all the methods, without probes.
    next_probes: Array  # The step before which there are none.


class AutoState(NamedTuple, Generic[DenseT, ColumnsT, LimitedT, DiagonalT]):
    """The state of "auto". The parts that a problem's plan has no use for are None."""

    version: Array
    last_step: Tree  # From the iterate to the next point.
    last_grad: Tree  # At the iterate.
    reach: Array  # 1% of |x0|, or 0.01 from the origin.
    method: Array
    phase: Array
    pace: Pace
    tuning: TunerState  # Heavy ball's.
    search: Search
    difference: Difference
    dense: DenseT
    columns: ColumnsT
    limited: LimitedT
    diagonal: DiagonalT
    mirror: Mirror | None = None  # In a solve with bounds.

    @property
    def metrics(self) -> tuple[Phase, ...]:
        """The metrics that it has room for."""
        return (Phase.LIMITED,) * bool(self.limited) + (Phase.DENSE,) * bool(self.dense)

    def momentum(self) -> MomentumState:
        """The state of its heavy ball."""
        vectors = self.last_step, self.last_grad
        return MomentumState(self.version, *vectors, self.tuning, self.reach, jnp.asarray(False))

    def with_momentum(self, new: MomentumState) -> "AutoState":
        return self._replace(last_step=new.last_step, last_grad=new.last_grad, tuning=new.tuning)

    @property
    def workspace(self) -> Workspace[DenseT, ColumnsT, DiagonalT]:
        """The parts that probes work on."""
        return Workspace(self.difference, self.dense, self.columns, self.diagonal, self.mirror)

    def with_workspace(self, new: Workspace) -> "AutoState":
        return self._replace(**new._asdict())

    def restarted(self, condition: Array) -> "AutoState":
        """Where `condition` holds, drop the iterate and any probes but keep the metric."""
        return self.with_workspace(self.workspace.restarted(condition))._replace(
            phase=trees.where(condition, self.method, self.phase),
            pace=self.pace._replace(
                first=trees.where(condition, jnp.inf, self.pace.first),
                lowest=trees.where(condition, jnp.inf, self.pace.lowest),
                window=trees.where(condition, 0, self.pace.window),
            ),
            search=trees.where(condition, search.init(self.reach.dtype), self.search),
        )


# A state with any parts, and those that have the parts which a phase needs.
State: TypeAlias = AutoState[
    DenseMetric | None, Conjugation | None, LimitedMetric | None, Diagonal | None
]
WithDense: TypeAlias = AutoState[DenseMetric, Conjugation, LimitedMetric | None, Diagonal | None]
WithLimited: TypeAlias = AutoState[DenseMetric | None, Conjugation | None, LimitedMetric, Diagonal]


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


def space_of(state: AutoState) -> Space:
    """The space that a state's metric was made in, however its parameters are sharded now."""
    like, inner = state.last_step, InnerProduct.giving(state.reach)
    if state.limited is None:
        return Space(like, True, inner)
    apart = jax.eval_shape(Space(like, False).vector, like)
    return Space(like, trees.shapes(apart) != trees.shapes(state.diagonal.scales), inner)


def fitted_to(state: AutoState, like: AutoState, space: Space) -> AutoState:
    """`state` with the parts and the layout of `like`, whose vectors are those of `space`."""
    if state.metrics != like.metrics:
        return state
    if (
        state.diagonal
        and state.limited
        and trees.shapes(state.diagonal) != trees.shapes(like.diagonal)
    ):
        if trees.shapes(state.last_step) != trees.shapes(space.like):
            return state
        parts = jax.tree.leaves(jax.eval_shape(Space(space.like, False).vector, space.like))
        before, after = Space(parts, not space.joined), Space(parts, space.joined)

        def move(v: Vector) -> Vector:
            return after.vector(before.tree(v))

        old, pairs = state.diagonal, state.limited.pairs
        steps, changes = map(jax.vmap(move), (pairs.steps, pairs.changes))
        state = state._replace(
            diagonal=old._replace(scales=move(old.scales), norms=move(old.norms)),
            limited=state.limited._replace(pairs=pairs._replace(steps=steps, changes=changes)),
        )
    if trees.shapes(state.mirror) != trees.shapes(like.mirror):
        state = state._replace(mirror=like.mirror)
    # Heavy ball is left if this solve has no place for it.
    state = state._replace(method=jnp.maximum(state.method, like.method))
    return state.restarted(state.phase < state.method)
