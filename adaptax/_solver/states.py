"""A solve's state: how it restarts, and how it is saved."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.checks import same_shapes
from adaptax._arrays.trees import Flag, Tree
from adaptax._metric.state import AutoState
from adaptax._momentum import noise
from adaptax._momentum.preconditioning import Lifted
from adaptax._solver.parts import Parts
from adaptax._solver.report.estimates import OptimizerState
from adaptax._solver.stopping import record as records
from adaptax._solver.stopping.check.state import Stored
from adaptax._solver.stopping.record import Point, Record
from adaptax._solver.stopping.status import Interim

Optimizer = TypeVar("Optimizer", bound=OptimizerState)


class Block(NamedTuple):
    """The next block of momentum steps, with the weights of its bare ones."""

    momentum: Array
    step: Array
    correction: Array
    length: Array
    counted: Array  # Its steps that a call has taken before `max_steps` cut it short.

    @staticmethod
    def first(like: Array) -> "Block":
        """One of a single step."""
        zeros = (jnp.zeros_like(like) for _ in range(3))
        return Block._make([*zeros, *(jnp.full_like(like, n, jnp.int32) for n in (1, 0))])


class SolveState(NamedTuple, Generic[Optimizer]):
    """All that a solve needs to go on."""

    x: Tree  # The next point for a momentum method, and otherwise the last one evaluated.
    optimizer: Optimizer
    best: Point
    record: Record
    steps: Array  # Steps to the last point evaluated; -1 before the first.
    grad_evals: Array
    status: Array
    block: Any = None  # None for conjugate gradients.
    check: Stored | None = None  # None if the solve stops on `rtol`. Only "auto" saves it.

    @property
    def parts(self) -> Parts:
        return Parts(self.optimizer, self.check)

    def with_parts(self, new: Parts) -> "SolveState":
        return self._replace(**new._asdict())


def start(x0: Tree, optimizer: Optimizer, like: Array) -> SolveState:
    """The state before the first gradient, whose numbers are `like` this one."""
    record = records.init(like)
    counters = (jnp.asarray(n, jnp.int32) for n in (-1, 0, Interim.RUNNING))
    best = Point(x0, record.lowest_value, record.lowest_norm)
    return SolveState._make([x0, optimizer, best, record, *counters, Block.first(like), None])


def restarted(state: SolveState, condition: Flag, doubt: Array) -> SolveState:
    """Where `condition` holds, go back to the best point with no momentum.

    What was learned is kept, but with `doubt` L may fall as fast as it does at the start.
    """
    old = state.optimizer
    bound = old.tuning.lipschitz._replace(
        probing=old.tuning.lipschitz.probing | (condition & doubt)
    )
    still = trees.where(condition, trees.zeros_like(old.last_step), old.last_step)
    array = noise.restarted(old.tuning.noise, jnp.asarray(condition))
    tuning = old.tuning._replace(lipschitz=bound, noise=array)
    optimizer = old._replace(last_step=still, tuning=tuning)
    if isinstance(optimizer, AutoState):
        optimizer = optimizer.restarted(condition)
    check = state.check
    if check and check.workspace:
        check = check._replace(workspace=check.workspace.restarted(condition))
    return state._replace(
        x=trees.where(condition, state.best.x, state.x),
        optimizer=optimizer,
        check=check,
        record=records.without_idle_steps(state.record, condition),
        block=trees.where(condition, Block.first(old.reach), state.block),
    )


def map_vectors(fun: Callable, state: SolveState) -> SolveState:
    """Apply `fun` to each tree that is shaped like x."""

    def vector(v: Tree) -> Tree:
        return Lifted(*map(fun, v)) if isinstance(v, Lifted) else fun(v)

    state = _map_memory(vector, state)
    return state._replace(x=fun(state.x), best=state.best._replace(x=fun(state.best.x)))


def saved(state: SolveState) -> SolveState:
    """The state as it is checkpointed, with a preconditioner's vectors as plain pairs."""
    return _map_memory(lambda v: tuple(v) if isinstance(v, Lifted) else v, state)


def loaded(state: SolveState, like: SolveState) -> SolveState:
    """The inverse of `saved`, in the dtypes of `like`. A check that does not fit is dropped."""
    fits = trees.shapes(state.check) == trees.shapes(like.check)
    whole = state if fits else state._replace(check=like.check)
    same_shapes(
        "state", whole, "this solve's state (same x0, method and window)", saved(like)
    )
    new = trees.cast_like(
        jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(whole)), like
    )
    if fits or not state.check:
        return new
    return restarted(new, jnp.asarray(state.check.active), jnp.asarray(False))


def _map_memory(fun: Callable, state: SolveState) -> SolveState:
    old = state.optimizer
    new = old._replace(last_step=fun(old.last_step), last_grad=fun(old.last_grad))
    return state._replace(optimizer=new)
