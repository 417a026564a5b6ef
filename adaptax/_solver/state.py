"""A solve's state: how it starts, resumes and is saved."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Scalar, Tree
from adaptax._solver import stopping
from adaptax._solver.problem import Problem
from adaptax._solver.stopping import RUNNING, Limits, Point
from adaptax._step.metric import Lifted
from adaptax._step.rule import Rule
from adaptax._step.state import AdaptiveState


class SolverState(NamedTuple):
    """All that a solve needs to go on."""

    x: Tree  # The next point to evaluate.
    optimizer: AdaptiveState
    best: Point
    record: stopping.Record
    steps: Array  # Steps to the last point evaluated; -1 before the first.
    grad_evals: Array
    status: Array


def start(problem: Problem, rule: Rule, x0: Tree, lipschitz: Scalar | None) -> SolverState:
    """The state before the first gradient."""
    # Inside shard_map, an axis along which the value varies holds separate problems.
    batch = trees.varying(jax.eval_shape(problem.value_and_grad, x0)[0])
    optimizer = rule.init(x0, lipschitz, metric=problem.metric, batch=batch)
    record = stopping.init(optimizer.reach)
    counters = (jnp.asarray(n, jnp.int32) for n in (-1, 0, RUNNING))
    best = Point(x0, record.lowest_value, record.lowest_norm)
    return SolverState(x0, optimizer, best, record, *counters)


def resume(state: SolverState, limits: Limits) -> SolverState:
    """Make a finished state run again. Success always rests on a fresh gradient."""
    recheck = state.best.norm <= stopping.goal(limits, state.record)
    last_step = state.optimizer.last_step
    no_step = trees.zeros_like(last_step)
    return state._replace(
        x=trees.where(recheck, state.best.x, state.x),
        optimizer=state.optimizer._replace(last_step=trees.where(recheck, no_step, last_step)),
        best=state.best._replace(norm=jnp.where(recheck, jnp.inf, state.best.norm)),
        steps=jnp.where(
            state.best.norm < jnp.inf, jnp.where(recheck, state.steps - 1, state.steps), -1
        ),
        status=jnp.full_like(state.status, RUNNING),
    )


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
    return jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(state))


def _map_memory(fun: Callable, state: SolverState) -> SolverState:
    old = state.optimizer
    new = old._replace(last_step=fun(old.last_step), last_grad=fun(old.last_grad))
    return state._replace(optimizer=new)
