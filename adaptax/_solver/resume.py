"""Going on from an earlier state, whose problem may not have been this one."""

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, reduce, trees
from adaptax._arrays.trees import Tree
from adaptax._solver import stopping
from adaptax._solver.problem import Problem
from adaptax._solver.result import Status
from adaptax._solver.state import SolverState, restarted
from adaptax._solver.steps import gradient_mapping
from adaptax._solver.stopping import RUNNING, STUCK, Limits, Point
from adaptax._step import estimates

ROUNDINGS = 64.0  # Two compilations of one objective may disagree by about this many.


def resume(problem: Problem, state: SolverState, x0: Tree, limits: Limits) -> SolverState:
    """Make a finished state run again. Success always rests on a fresh gradient.

    If the best point's value has changed so has the problem, and only what was learned is kept.
    """
    x = problem.feasible(state.best.x)
    value = problem.evaluate(x)[0]
    same = abs(value - state.best.value) <= ROUNDINGS * trees.epsilon(x) * abs(value)
    same &= jnp.isfinite(value) & (state.best.norm < jnp.inf)
    best = Point(trees.where(jnp.isfinite(value), x, x0), value, state.best.norm)
    record = trees.where(same, state.record, stopping.init(value))
    state = state._replace(x=problem.feasible(state.x), best=best, record=record)
    if limits.rtol is not None:
        state = control.when(~same, lambda state, due: _refer(problem, state, x0, due), state)

    recheck = same & (state.status == Status.CONVERGED) & (limits.rtol is None)
    interrupted = (state.status == Status.MAX_STEPS) | (state.status == Status.STOPPED)
    goes_on = same & interrupted & ~(best.norm <= stopping.goal(limits, state.record))
    again = ~goes_on & ~recheck
    state = restarted(state, again, doubt=~same)
    return state._replace(
        best=best._replace(norm=jnp.where(again, jnp.inf, best.norm)),
        steps=jnp.where(again, state.steps - 1, state.steps),
        status=jnp.where(recheck, STUCK, jnp.full_like(state.status, RUNNING)),
    )


def _refer(problem: Problem, state: SolverState, x0: Tree, due: Array) -> SolverState:
    """Let `rtol` refer to the norm at x0, as it would in a solve from there."""
    value, grad = problem.evaluate(x0)
    slope = problem.setting.face_at(x0, grad).slope
    if problem.prox is not None and problem.opaque:
        slope = gradient_mapping(problem.prox, x0, grad, estimates.read(state.optimizer).lipschitz)
    norm = reduce.norm(slope, trees.varying(value))
    record = trees.where(
        due, state.record._replace(first_value=value, first_norm=norm), state.record
    )
    return state._replace(record=record, grad_evals=trees.plus(state.grad_evals, due))
