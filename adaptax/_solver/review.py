"""When a solve that thinks it has arrived is checked, and what it does next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.space import Space, count, is_small
from adaptax._arrays.trees import Tree
from adaptax._solver import state as states
from adaptax._solver.check.verdict import CHEAP, Claim, examine
from adaptax._solver.problem import Problem
from adaptax._solver.result import Status
from adaptax._solver.state import SolverState
from adaptax._solver.stopping import NEAR, RUNNING, STUCK
from adaptax._step.auto import state as auto

STRIKES = 3  # A solve gives up after this many checks in a row that find it stuck in one place.


class Appeal(NamedTuple):
    """What this call's failed checks have left behind."""

    bar: Array  # The norm to get below before claiming to be near again.
    value: Array  # At the last check.
    norm: Array
    strikes: Array


def init(like: Array) -> Appeal:
    """Before any check."""
    never = jnp.full_like(like, jnp.inf)
    return Appeal(never, never, never, jnp.zeros((), jnp.int32))


def review(
    problem: Problem, state: SolverState, start: Tree, old: Appeal, last_step: Array
) -> tuple[SolverState, Appeal]:
    """Check a solve that is NEAR or STUCK, and end it or send it on."""
    stuck, optimizer = state.status == STUCK, state.optimizer
    due, batch = stuck | (state.status == NEAR), trees.varying(optimizer.reach)
    if isinstance(optimizer, auto.AutoState):
        few, metric, bound = auto.is_dense(optimizer), auto.metric_of(optimizer), optimizer.reach
    else:
        few, metric, bound = (
            is_small(state.x, batch) and count(state.x) <= CHEAP,
            None,
            optimizer.tuning.lipschitz.value,
        )
    claim = Claim(state.best.x, start, metric, bound, stuck, state.steps)
    verdict = examine(problem, Space(state.x, few, batch), claim, due)

    # A named method goes on by its own steps, unless they can do no more.
    moves = verdict.minimum | verdict.escape | (stuck & verdict.small_move)
    restarts = due & (moves | stuck)
    if isinstance(optimizer, auto.AutoState):
        moves |= verdict.moved
        restarts = due
        optimizer = auto.with_metric(optimizer, verdict.metric, due & verdict.measured)
    best = trees.where(due & moves, verdict.point, state.best)

    progress = (best.value < old.value - verdict.resolution) | (best.norm < old.norm / 2)
    strikes = trees.plus(jnp.where(progress, 0, old.strikes), stuck)
    bar = state.best.norm / jnp.clip(jnp.nan_to_num(3 * verdict.shortfall, nan=0), 30, 1e4)
    bar = jnp.where(verdict.escape, jnp.inf, bar)
    appeal = trees.where(due, Appeal(bar, best.value, best.norm, strikes), old)

    # The probes of a check that ends the solve are not steps.
    steps = jnp.minimum(state.steps + verdict.evals, last_step)
    hopeless = stuck & (strikes >= STRIKES)
    status = trees.first_of(
        [
            (~due, state.status),
            (verdict.minimum, Status.CONVERGED),
            (hopeless & state.record.troubled, Status.NON_FINITE),
            (hopeless & verdict.plateau, Status.PLATEAU),
            (hopeless, Status.STALLED),
            (steps >= last_step, Status.MAX_STEPS),
        ],
        RUNNING,
    )
    state = state._replace(
        optimizer=optimizer,
        best=best,
        steps=jnp.where(due & ~verdict.minimum, steps, state.steps),
        grad_evals=state.grad_evals + jnp.where(due, verdict.evals, 0),
        status=status,
    )
    return states.restarted(state, restarts, stuck), appeal
