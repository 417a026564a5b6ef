"""Going on from an earlier state, whose problem may not have been this one."""

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Tree
from adaptax._problem import boundary
from adaptax._problem.problem import Problem, gradient_mapping
from adaptax._solver.states import SolveState, restarted
from adaptax._solver.stopping import record as records
from adaptax._solver.stopping.check import state as checks
from adaptax._solver.stopping.record import Limits, Point
from adaptax._solver.stopping.status import Interim, Status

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
    value, grad, _ = boundary.evaluate(problem, x, InnerProduct.giving(state.optimizer.reach))
    slope = problem.face_at(x, grad).slope
    if problem.prox is not None and problem.opaque:
        slope = gradient_mapping(problem.prox, x, grad, state.optimizer.tuning.lipschitz.constant)
    return value, InnerProduct.giving(value).norm(slope)


def _refer(problem: Problem, state: SolveState, x0: Tree) -> SolveState:
    """Let `rtol` and the check refer to x0, as they would in a solve from there."""
    value, norm = _evaluate(problem, state, x0)
    record = state.record._replace(first_value=value, first_norm=norm)
    return state._replace(record=record, grad_evals=state.grad_evals + 1)
