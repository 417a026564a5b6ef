"""Derivatives of a solution, from its optimality condition rather than from the steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from adaptax._arrays import control, trees
from adaptax._arrays.space import Space, scatter
from adaptax._arrays.trees import Tree
from adaptax._arrays.vectors import Vector
from adaptax._solver import linear, tolerances
from adaptax._solver.problem import Problem, System
from adaptax._solver.state import SolverState
from adaptax._solver.status import Status
from adaptax._solver.stopping import Limits
from adaptax._step import estimates
from adaptax._step.auto import diagonal

_MAX_STEPS = 100_000  # Of the linear solve, which starts cold even when the outer one did not.


def _scales(matvec: Callable, space: Space, like: Vector) -> Vector:
    """Scales that even out the rows of a matrix on vectors `like` this one."""

    def probe(old: tuple[diagonal.Diagonal, Array]) -> tuple[diagonal.Diagonal, Array]:
        v = old[0].scale * diagonal.signs(old[0], jnp.zeros((), jnp.int32))
        new, found = diagonal.observe(old[0], space, v, matvec(v), trees.zeros_like(like))
        return new, found.over | (found.round & ~found.sound)

    start = diagonal.init(like), jnp.asarray(False)
    return control.while_loop(lambda carry: ~carry[1], probe, start)[0].scale


def _solve_symmetric(
    matvec: Callable, b: Tree, precondition: Callable | None, sound: Array
) -> Tree:
    """Solve a positive semidefinite system, scaled so that the units of x do not matter.

    The result is NaN if that fails, and zero if the solution it is for was not `sound`.
    """
    batch, rtol = trees.varying(sound), trees.epsilon(b) ** 0.75
    limits = Limits(rtol, 0.0, jnp.where(sound, _MAX_STEPS, 0))

    def solve(matvec: Callable, b: Tree) -> Tree:
        space = Space(b, False, batch)

        def product(v: Tree) -> Tree:
            return space.vector(matvec(space.tree(v)))

        def times_scale(v: Tree) -> Tree:
            return v if scale is None else scale * v

        scale = None if precondition else _scales(product, space, space.vector(b))
        system = System(
            lambda v: times_scale(product(times_scale(v))),
            times_scale(space.vector(b)),
            precondition and (lambda v: space.vector(precondition(space.tree(v)))),
        )
        end = linear.run(system, trees.zeros_like(system.b), None, limits, batch=batch)[0]
        solved = end.best.norm <= tolerances.of(b).gradient ** 0.5 * end.record.first_norm
        x = trees.combine((jnp.where(solved, 1.0, jnp.nan), space.tree(times_scale(end.best.x))))
        return trees.where(sound, x, trees.zeros_like(x))

    return lax.custom_linear_solve(matvec, b, solve, transpose_solve=solve)


def _smooth(problem: Problem, push: Callable, x: Tree, sound: Array) -> Tree:
    """The change in a solution of g(x) = 0. `push(f)` is the change in `f(problem)`."""
    hessian = jax.linearize(lambda x: problem.value_and_grad(x)[1], x)[1]
    b = trees.combine((-1, push(lambda p: p.value_and_grad(x)[1])))
    return _solve_symmetric(hessian, b, (problem.system or problem).precondition, sound)


def _on_face(problem: Problem, push: Callable, x: Tree, sound: Array) -> Tree:
    """The same where some variables are held: they follow their bounds, and the rest adjust."""

    def slope(problem: Problem, x: Tree) -> Tree:
        return problem.face_at(x, problem.value_and_grad(x)[1]).slope

    free = problem.face_at(x, problem.value_and_grad(x)[1]).only_free
    hessian = jax.linearize(lambda x: slope(problem, x), x)[1]
    carried = push(lambda p: p.feasible(x))
    carried = trees.combine((1, carried), (-1, free(carried)))
    b = trees.combine((-1, push(lambda p: slope(p, x))), (-1, hessian(carried)))
    adjusted = _solve_symmetric(lambda v: free(hessian(free(v))), free(b), None, sound)
    return trees.combine((1, carried), (1, free(adjusted)))


def _through_prox(problem: Problem, push: Callable, x: Tree, sound: Array, t: Array) -> Tree:
    """The same for x = prox(x - t g), whose Jacobian D is symmetric.

    Differentiating gives (I - D (I - t H)) dx = b. Putting dx = b + D u turns that into
    (D - D (I - t H) D) u = D (I - t H) b, which is symmetric and positive semidefinite.
    """
    prox = problem.prox
    assert prox is not None
    grad, hessian = jax.linearize(lambda x: problem.value_and_grad(x)[1], x)
    _, jacobian = jax.linearize(lambda u: prox(u, t), trees.combine((1, x), (-t, grad)))
    b = push(lambda p: p.prox(trees.combine((1, x), (-t, p.value_and_grad(x)[1])), t))

    def matvec(u: Tree) -> Tree:
        du = jacobian(u)
        return jacobian(trees.combine((1, trees.combine((1, u), (-1, du))), (t, hessian(du))))

    # D is singular, so scaling would amplify the rounding in its null space.
    rhs = jacobian(trees.combine((1, b), (-t, hessian(b))))
    return trees.combine((1, b), (1, jacobian(_solve_symmetric(matvec, rhs, lambda r: r, sound))))


def _spoilt(dx: Tree, dots: list[Array], sound: Array) -> Tree:
    """The tangent of a solve. If that failed it is NaN, unless nothing moves or depends on it."""

    def spoil(_: Callable, b: Tree) -> Tree:
        return jax.tree.map(lambda b: jnp.where(sound | (b == 0), b, jnp.nan), b)

    def weighed(dot: Array) -> Array:
        """A linear function that is all but never zero by accident."""
        return jnp.sum(
            dot.real * abs(scatter(jnp.zeros(dot.shape, dot.real.dtype), jnp.int32(0)))
        ).astype(jnp.float32)

    moved = jnp.where(sound, 0, sum(map(weighed, dots)))
    dx = jax.tree.map(lambda d: jnp.where(sound, d, 0) + moved.astype(d.dtype), dx)
    return lax.custom_linear_solve(lambda v: v, dx, spoil, transpose_solve=spoil)


def _zero_tangent(leaf: Array) -> Array | np.ndarray:
    inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return jnp.zeros_like(leaf) if inexact else np.zeros(leaf.shape, jax.dtypes.float0)


def differentiable(run: Callable) -> Callable:
    """Give `run(problem, start, limits) -> (state, extras)` derivatives of its x and value."""
    wrapped = jax.custom_jvp(run)

    def rule(primals: tuple, tangents: tuple) -> tuple:
        problem, _, limits = primals
        state: SolverState
        state, extras = wrapped(*primals)
        leaves, structure = jax.tree.flatten(problem)
        given = {
            i: dot
            for i, dot in enumerate(jax.tree.leaves(tangents[0]))
            if not isinstance(dot, SymbolicZero) and dot.dtype != jax.dtypes.float0
        }
        dots = jax.tree.map(_zero_tangent, (state, extras))
        if not given:
            return (state, extras), dots
        x = state.best.x
        # Stalling short of a given tolerance is a matter of rounding. Failing the check is not.
        rounded = (state.status == Status.STALLED) & (limits.rtol is not None)
        sound = (state.status == Status.CONVERGED) | rounded
        # Selecting keeps a failed solve's NaNs out of a reverse-mode derivative that ignores it.
        moving = {i: jnp.where(sound, dot, 0) for i, dot in given.items()}

        def rebuild(changed: dict[int, Array]) -> Problem:
            return jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(leaves)])

        def push(fun: Callable, *more: tuple[Tree, Tree]) -> Tree:
            points, dots = zip(({i: leaves[i] for i in moving}, moving), *more, strict=True)
            return jax.jvp(lambda changed, *rest: fun(rebuild(changed), *rest), points, dots)[1]

        if problem.opaque:
            dx = _through_prox(
                problem, push, x, sound, 1 / estimates.read(state.optimizer).lipschitz
            )
        else:
            dx = (_smooth if problem.face is None else _on_face)(problem, push, x, sound)
        dvalue = push(lambda p, x: p.evaluate(x)[0], (x, dx))
        dx, dvalue = _spoilt((dx, dvalue), list(given.values()), sound)
        best = dots[0].best._replace(x=dx, value=dvalue)
        return (state, extras), (dots[0]._replace(best=best), dots[1])

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
