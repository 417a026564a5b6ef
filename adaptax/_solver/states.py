"""A solve's state: its parts, and how it restarts, is saved and is resumed."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.checks import same_shapes
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Flag, Tree
from adaptax._metric.probes import AnyWorkspace
from adaptax._metric.state import AutoState, Phase
from adaptax._momentum import noise
from adaptax._momentum.secant import Lifted
from adaptax._problem import Problem, evaluate_near_bounds, gradient_mapping
from adaptax._solver import record as records
from adaptax._solver.check import state as checks
from adaptax._solver.check.state import Running, Stored
from adaptax._solver.estimates import OptimizerState
from adaptax._solver.record import Interim, Limits, Point, Record, Status

Optimizer = TypeVar("Optimizer", bound=OptimizerState)


_MOMENTUM: Any = np.int32(Phase.MOMENTUM)


class Parts(NamedTuple):
    """A `MomentumState` or an `AutoState`, and the check unless the solve stops on `rtol`."""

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
    same_shapes("state", whole, "this solve's state (same x0, method and window)", saved(like))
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


ROUNDINGS = 64.0  # Two compilations of one objective may disagree by about this many.


def resume(problem: Problem, state: SolveState, x0: Tree, limits: Limits, eps: float) -> SolveState:
    """Make a finished state run again. Success always rests on a fresh gradient.

    If the best point's value has changed so has the problem, and only what was learned is kept.
    """
    x = problem.feasible(state.best.x)
    value, norm = _evaluate(problem, state, x)
    same = abs(value - state.best.value) <= ROUNDINGS * eps * abs(value)
    # A penalty's weight leaves the value at zero as it was, and changes only the slope.
    same &= norm <= 2 * state.best.norm + eps**0.5 * state.record.first_norm
    same &= jnp.isfinite(value) & (state.best.norm < jnp.inf)
    best = Point(trees.where(jnp.isfinite(value), x, x0), value, state.best.norm)
    record = trees.where(same, state.record, records.init(value))
    state = state._replace(x=problem.feasible(state.x), best=best, record=record)
    state = control.when(~same, lambda state: _refer(problem, state, x0), state)

    unconfirmed = (state.status == Status.CONVERGED) | (state.status == Interim.UNCHECKED)
    recheck = same & unconfirmed & (limits.rtol is None)
    interrupted = (state.status == Status.MAX_STEPS) | (state.status == Status.STOPPED)
    goes_on = same & interrupted & ~(best.norm <= records.goal(limits, state.record))
    again = ~goes_on & ~recheck
    state = _again(state, again, ~same, ~goes_on)
    return state._replace(
        status=jnp.where(recheck, Interim.STUCK, jnp.full_like(state.status, Interim.RUNNING))
    )


def renewed(state: SolveState) -> SolveState:
    """The start of a solve of a problem much like the last, from its best point."""
    yes = jnp.asarray(True)
    state = _again(state, yes, ~yes, yes)
    first = dict(first_value=state.record.first_value, first_norm=state.record.first_norm)
    record = records.init(state.best.norm)._replace(**first)
    return state._replace(record=record, status=jnp.full_like(state.status, Interim.RUNNING))


def _again(state: SolveState, again: Array, doubt: Array, forget: Array) -> SolveState:
    """Evaluate the best point `again`, and `forget` any check and any noise."""
    state = restarted(state, again, doubt)
    optimizer, best = state.optimizer, state.best
    noise = jnp.where(forget, 0, optimizer.tuning.noise)
    optimizer = optimizer._replace(tuning=optimizer.tuning._replace(noise=noise))
    return state._replace(
        optimizer=optimizer,
        check=state.check and checks.forgotten(state.check, forget),
        best=best._replace(norm=jnp.where(again, jnp.inf, best.norm)),
        steps=jnp.where(again, jnp.maximum(state.steps - 1, -1), state.steps),
    )


def _evaluate(problem: Problem, state: SolveState, x: Tree) -> tuple[Array, Array]:
    """The value, and the norm of the slope."""
    value, grad, _ = evaluate_near_bounds(problem, x, InnerProduct.giving(state.optimizer.reach))
    slope = problem.face_at(x, grad).slope
    if problem.prox is not None and problem.opaque:
        slope = gradient_mapping(problem.prox, x, grad, state.optimizer.tuning.lipschitz.constant)
    return value, InnerProduct.giving(value).norm(slope)


def _refer(problem: Problem, state: SolveState, x0: Tree) -> SolveState:
    """Let `rtol` and the check refer to x0, as they would in a solve from there."""
    value, norm = _evaluate(problem, state, x0)
    record = state.record._replace(first_value=value, first_norm=norm)
    return state._replace(record=record, grad_evals=state.grad_evals + 1)
