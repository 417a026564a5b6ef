"""Derivatives of a solution, from its optimality condition rather than from the steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from adaptax._arrays import reduce, trees
from adaptax._arrays.trees import Tree
from adaptax._methods import HB
from adaptax._solver import loop, stopping
from adaptax._solver.problem import Problem
from adaptax._solver.result import Status
from adaptax._solver.state import SolverState, start
from adaptax._solver.stopping import Limits
from adaptax._step.rule import Rule

_RULE = Rule(HB, window=5, safeguard=True, given=False)
_MIN_STEPS = 100_000  # The linear solve starts cold, even when the outer solve did not.


def _solve_symmetric(
    matvec: Callable, b: Tree, precondition: Callable | None, limits: Limits, sound: Array
) -> Tree:
    """Solve a positive semidefinite system; NaN if that fails or the solution was not `sound`."""
    default = stopping.default_rtol(b)
    rtol = jnp.minimum(jnp.maximum(limits.rtol, trees.epsilon(b)), default)
    budget = jnp.where(sound, jnp.maximum(limits.max_steps, _MIN_STEPS), 0)

    def solve(matvec: Callable, b: Tree) -> Tree:
        size = trees.clamp(reduce.norm(b, trees.varying(sound)))
        problem = linear_problem(
            matvec, trees.combine((1 / size, b)), precondition, trees.varying(size)
        )
        state = start(problem, _RULE, trees.zeros_like(b), None)
        state, _ = loop.run(problem, _RULE, state, Limits(rtol, 0.0, budget))
        close = (state.status == Status.STALLED) & (state.best.norm <= default**0.5)
        solved = sound & ((state.status == Status.CONVERGED) | close)
        return trees.combine((jnp.where(solved, size, jnp.nan), state.best.x))

    return lax.custom_linear_solve(matvec, b, solve, transpose_solve=solve)


def linear_problem(
    matvec: Callable, b: Tree, precondition: Callable | None, batch: frozenset | None = None
) -> Problem:
    """The quadratic whose minimiser solves `matvec(x) = b`, at one product a step."""

    def value_and_grad(x: Tree) -> tuple[Array, Tree]:
        grad = trees.cast_like(trees.combine((1, matvec(x)), (-1, b)), x)
        (twice,) = reduce.sums(lambda x, g, b: [reduce.product(x, g - b)], x, grad, b, batch=batch)
        return twice / 2, grad

    return Problem(value_and_grad, precondition=precondition)


def _tangent(problem: Problem, push: Callable, state: SolverState, limits: Limits) -> Tree:
    """The change in the solution. `push(f)` is the change in `f(problem)`."""
    x, t = state.best.x, 1 / state.optimizer.tuning.lipschitz.value
    sound = (state.status == Status.CONVERGED) | (state.status == Status.STALLED)
    grad, hessian = jax.linearize(lambda x: problem.value_and_grad(x)[1], x)
    if problem.prox is None:
        b = trees.combine((-1, push(lambda p: p.value_and_grad(x)[1])))
        return _solve_symmetric(hessian, b, problem.precondition, limits, sound)

    # x = prox(x - t g) gives (I - D (I - t H)) dx = b, with D the prox's symmetric Jacobian.
    # Putting dx = b + D u turns that into (D - D (I - t H) D) u = D (I - t H) b, which is
    # symmetric and positive semidefinite.
    prox = problem.prox
    _, jacobian = jax.linearize(lambda u: prox(u, t), trees.combine((1, x), (-t, grad)))
    b = push(lambda p: p.prox(trees.combine((1, x), (-t, p.value_and_grad(x)[1])), t))

    def matvec(u: Tree) -> Tree:
        du = jacobian(u)
        return jacobian(trees.combine((1, trees.combine((1, u), (-1, du))), (t, hessian(du))))

    rhs = jacobian(trees.combine((1, b), (-t, hessian(b))))
    dx = trees.combine((1, b), (1, jacobian(_solve_symmetric(matvec, rhs, None, limits, sound))))
    return trees.combine((jnp.where(sound, 1.0, jnp.nan), dx))


def _zero_tangent(leaf: Array) -> Any:
    inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return jnp.zeros_like(leaf) if inexact else np.zeros(leaf.shape, jax.dtypes.float0)


def differentiable(run: Callable) -> Callable:
    """Give `run(problem, state, limits) -> (state, history)` derivatives of its x and value."""
    wrapped = jax.custom_jvp(run)

    def rule(primals: tuple, tangents: tuple) -> tuple:
        problem, _, limits = primals
        state, history = wrapped(*primals)
        leaves, structure = jax.tree.flatten(problem)
        moving = {
            i: dot
            for i, dot in enumerate(jax.tree.leaves(tangents[0]))
            if not isinstance(dot, SymbolicZero) and dot.dtype != jax.dtypes.float0
        }

        def rebuild(changed: dict[int, Array]) -> Problem:
            return jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(leaves)])

        def push(fun: Callable, *more: tuple[Tree, Tree]) -> Tree:
            points, dots = zip(({i: leaves[i] for i in moving}, moving), *more, strict=True)
            return jax.jvp(lambda changed, *rest: fun(rebuild(changed), *rest), points, dots)[1]

        dots = jax.tree.map(_zero_tangent, (state, history))
        if not moving:
            return (state, history), dots
        dx = _tangent(problem, push, state, limits)
        dvalue = push(lambda p, x: p.evaluate(x)[0], (state.best.x, dx))
        best = dots[0].best._replace(x=dx, value=dvalue)
        return (state, history), (dots[0]._replace(best=best), dots[1])

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
