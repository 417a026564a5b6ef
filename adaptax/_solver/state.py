"""A solve's state: how it starts, restarts and is saved."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import checks, trees
from adaptax._arrays.trees import Scalar, Tree
from adaptax._solver import stopping
from adaptax._solver.problem import Problem
from adaptax._solver.stopping import RUNNING, Point
from adaptax._step.auto import state as auto
from adaptax._step.auto.rule import Auto
from adaptax._step.auto.state import AutoState
from adaptax._step.estimates import OptimizerState
from adaptax._step.metric import Lifted
from adaptax._step.rule import Rule
from adaptax._step.state import AdaptiveState

Optimizer = TypeVar("Optimizer", bound=OptimizerState)


class SolverState(NamedTuple, Generic[Optimizer]):
    """All that a solve needs to go on."""

    x: Tree  # The next point to evaluate.
    optimizer: Optimizer
    best: Point
    record: stopping.Record
    steps: Array  # Steps to the last point evaluated; -1 before the first.
    grad_evals: Array
    status: Array


def start(problem: Problem, rule: Rule | Auto, x0: Tree, lipschitz: Scalar | None) -> SolverState:
    """The state before the first gradient."""
    # Inside shard_map, an axis along which the value varies holds separate problems.
    batch = trees.varying(jax.eval_shape(problem.value_and_grad, x0)[0])
    optimizer: AdaptiveState | AutoState
    if isinstance(rule, Auto):
        optimizer = rule.init(x0, problem.setting, batch)
    else:
        optimizer = rule.init(x0, lipschitz, metric=problem.metric, batch=batch)
    record = stopping.init(optimizer.reach)
    counters = (jnp.asarray(n, jnp.int32) for n in (-1, 0, RUNNING))
    best = Point(x0, record.lowest_value, record.lowest_norm)
    return SolverState(x0, optimizer, best, record, *counters)


def restarted(state: SolverState, condition: Array, doubt: Array) -> SolverState:
    """Where `condition` holds, go back to the best point with no momentum and a clean record.

    What was learned is kept, but with `doubt` L may fall as fast as it does at the start.
    """
    optimizer = state.optimizer
    if isinstance(optimizer, AutoState):
        optimizer = auto.restarted(optimizer, condition)
    else:
        bound = optimizer.tuning.lipschitz
        bound = bound._replace(probing=bound.probing | (condition & doubt))
        still = trees.where(condition, trees.zeros_like(optimizer.last_step), optimizer.last_step)
        optimizer = optimizer._replace(
            last_step=still, tuning=optimizer.tuning._replace(lipschitz=bound)
        )
    old = state.record
    record = stopping.init(old.first_norm)._replace(
        first_value=old.first_value, first_norm=old.first_norm
    )
    x, record = trees.where(condition, (state.best.x, record), (state.x, old))
    return state._replace(x=x, optimizer=optimizer, record=record)


def map_vectors(fun: Callable, state: SolverState) -> SolverState:
    """Apply `fun` to each tree that is shaped like x."""

    def vector(v: Tree) -> Tree:
        return Lifted(*map(fun, v)) if isinstance(v, Lifted) else fun(v)

    state = _map_memory(vector, state)
    return state._replace(x=fun(state.x), best=state.best._replace(x=fun(state.best.x)))


def saved(state: SolverState) -> SolverState:
    """The state in format 1, which holds a preconditioner's vectors as plain pairs."""
    return _map_memory(lambda v: tuple(v) if isinstance(v, Lifted) else v, state)


def loaded(state: SolverState, like: SolverState) -> SolverState:
    """The inverse of `saved`."""
    checks.same_shapes(
        "state", state, "this solve's state (same x0, method and window)", saved(like)
    )
    return jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(state))


def _map_memory(fun: Callable, state: SolverState) -> SolverState:
    old = state.optimizer
    new = old._replace(last_step=fun(old.last_step), last_grad=fun(old.last_grad))
    return state._replace(optimizer=new)
