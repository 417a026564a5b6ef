"""The one solver loop: evaluate, step, take stock."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import compiler, control, trees
from adaptax._solver import progress as bars
from adaptax._solver import steps, stopping
from adaptax._solver.problem import Problem
from adaptax._solver.result import History
from adaptax._solver.state import SolverState, map_vectors
from adaptax._solver.stopping import RUNNING, Limits, Point, Tally
from adaptax._step import lipschitz
from adaptax._step.rule import Rule

_SMALL = 2**16  # Many leaves of up to this size are joined, at the cost of one copy a step.


class _Carry(NamedTuple):
    state: SolverState
    log: Array | None  # The history, with a row for each gradient.
    row: Array


@functools.partial(jax.jit, static_argnames=("guarded", "eps"))
def _take_stock(old: Tally, value: Array, reading: steps.Reading, **terms: Any) -> tuple:
    """`stopping.take_stock` as one kernel, of which one trace serves every problem."""
    return compiler.fence(stopping.take_stock(old, value, reading, **terms))


def _step(
    problem: Problem, rule: Rule, limits: Limits, last_step: Array, state: SolverState
) -> tuple[SolverState, Point]:
    """Evaluate the next point and step from it. A member of a batch that has ended stands still."""
    at = steps.Evaluation(state.x, *problem.evaluate(state.x))
    running = state.status == RUNNING
    if problem.prox is None:
        x, optimizer, reading = steps.plain(rule, problem.metric, at, state.optimizer, running)
    else:
        x, optimizer, reading = steps.proximal(rule, problem.prox, at, state.optimizer, running)
    tally, better = _take_stock(
        Tally(
            state.best._replace(x=None), state.record, state.steps, state.grad_evals, state.status
        ),
        at.value,
        reading,
        least_size=optimizer.reach * lipschitz.FIRST_STEP,
        limits=limits._replace(max_steps=last_step),
        guarded=rule.safeguard,
        eps=trees.epsilon(x),
    )
    best = tally.best._replace(x=trees.where(better, at.x, state.best.x))
    x = jax.tree.map(compiler.after, x, best.x)
    return SolverState(x, optimizer, *tally._replace(best=best)), Point(
        None, at.value, reading.norm
    )


def run(
    problem: Problem,
    rule: Rule,
    state: SolverState,
    limits: Limits,
    *,
    history: int = 0,
    progress: bool = False,
) -> tuple[SolverState, History | None]:
    """Step until every member of the batch has ended, keeping `history` entries."""
    budget = jnp.asarray(limits.max_steps, jnp.int32)
    begun = jnp.maximum(state.steps, 0)
    last_step = begun + jnp.minimum(budget, jnp.iinfo(jnp.int32).max - begun)
    pack, unpack = compiler.packer(state.x, _SMALL), compiler.unpacker(state.x, _SMALL)
    step: Callable = functools.partial(
        _step, problem.bundled(pack, unpack), rule, limits, last_step
    )
    bar = bars.Bar() if progress else None

    def any_running(carry: _Carry) -> Array:
        return control.for_any(carry.state.status == RUNNING)

    def body(carry: _Carry) -> _Carry:
        old, log, row = carry
        new, point = step(old)
        rate = new.optimizer.tuning.rate
        if log is not None:
            entry = jnp.stack(History(point.norm, rate, point.value))
            log = log.at[row].set(jnp.where(old.status == RUNNING, entry, jnp.nan), mode="drop")
        carry = _Carry(new, log, row + 1)
        if bar is not None:
            shown = new.steps - begun, budget, new.best.norm, rate
            bar.report(*map(control.batch_max, shown), ~any_running(carry))  # type: ignore[call-arg]
        return carry

    log = jnp.full((history, 3), jnp.nan, state.best.norm.dtype) if history else None
    carry = _Carry(map_vectors(pack, state), log, jnp.zeros((), jnp.int32))
    state, log, _ = control.while_loop(any_running, body, carry)
    return map_vectors(unpack, state), None if log is None else History(*log.T)
