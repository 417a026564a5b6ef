"""Derivatives of a solution, from its optimality condition rather than from the steps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from adaptax._arrays import compiler, control, mesh, trees
from adaptax._arrays.matrices import precise
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.space import Space, scatter
from adaptax._arrays.trees import Scalar, Tree
from adaptax._arrays.vectors import Vector
from adaptax._bounds import is_lost_on_bound
from adaptax._metric import diagonal
from adaptax._problem import Problem, System, gradient_mapping
from adaptax._solver import linear
from adaptax._solver.record import Limits, tolerances_of
from adaptax._tracing.capture import capture

_MAX_STEPS = 100_000  # Of the linear solve, which starts cold even when the outer one did not.


def _scales(matvec: Callable, space: Space, like: Vector) -> Vector:
    """Scales that even out the rows of a matrix on vectors `like` this one."""

    def probe(old: tuple[diagonal.Diagonal, Array]) -> tuple[diagonal.Diagonal, Array]:
        state, _ = old
        v = state.scales * diagonal.signs(state, jnp.zeros((), jnp.int32))
        new, found = diagonal.observe(state, space, v, matvec(v), trees.zeros_like(like))
        return new, ~found.over & ~(found.round & ~found.sound)

    end, _ = control.while_loop(
        control.is_unfinished, probe, (diagonal.init(like), jnp.asarray(True))
    )
    return end.scales


def semidefinite(precondition: Callable | None, matvec: Callable, b: Tree, sound: Array) -> Tree:
    """Solve a positive semidefinite system if `sound`. The result is NaN if that fails."""
    inner = InnerProduct.giving(sound)
    space = Space(b, False, inner)
    limits = Limits(trees.epsilon(b) ** 0.75, 0.0, jnp.where(sound, _MAX_STEPS, 0))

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
    end = linear.run(system, trees.zeros_like(system.b), None, limits, inner)[0]
    solved = end.best.norm <= tolerances_of(b).gradient ** 0.5 * end.record.first_norm
    return trees.combine((jnp.where(solved, 1.0, jnp.nan), space.tree(times_scale(end.best.x))))


def random_like(tree: Tree) -> Tree:
    """A tree of pseudo-random entries."""
    space = Space(tree, False)
    return space.tree(scatter(space.vector(tree), jnp.zeros((), jnp.int32)))


def _has_shards(matvec: Callable, b: Tree, sound: Array) -> bool:
    """Whether b, or any data of the matrix, is spread over the devices of a `shard_map`."""
    mapped = jax.sharding.get_abstract_mesh().manual_axes
    return bool(mapped) and not mesh.varying((b, capture(matvec, b))) <= mesh.varying(sound)


def solve_symmetric(method: Callable, matvec: Callable, b: Tree, sound: Array) -> Tree:
    """`method(matvec, b, sound)` for a symmetric matrix, as a linear function of b.

    The result is zero unless `sound`, and for a variable whose row is zero.
    """

    def forward(matvec: Callable, b: Tree) -> Tree:
        return trees.where(sound, method(matvec, b, sound), trees.zeros_like(b))

    def transposed(matvec: Callable, b: Tree) -> Tree:
        used = matvec(random_like(b))
        return forward(matvec, jax.tree.map(lambda u, b: jnp.where(u == 0, 0, b), used, b))

    b = compiler.entangled(mesh.alike(b, sound))
    if _has_shards(matvec, b, sound):
        # custom_linear_solve cannot mix shards with what they share. This has no second derivative.
        both = [capture(functools.partial(half, matvec), b) for half in (forward, transposed)]
        return jax.custom_derivatives.linear_call(
            lambda f, b: f[0](b), lambda f, b: f[1](b), both, b
        )
    return compiler.entangled(lax.custom_linear_solve(matvec, b, forward, transposed))


POWERS = 8  # The steps of power iteration that size a proximal step.


class Solution(NamedTuple):
    """What a solve found."""

    x: Tree
    value: Array
    sound: Array  # Whether x meets the optimality condition.
    lipschitz: Scalar = 0.0  # The L that a prox's steps used, if they had found one.
    method: Callable | None = None  # For the linear solve, if it is not semidefinite.
    stalled: Array | None = None  # Whether x may meet it all the same, up to rounding,
    start: Tree = None  # and x0, which gives a size to judge that by.


def _solve(found: Solution, matvec: Callable, b: Tree, precondition: Callable | None) -> Tree:
    method = found.method or functools.partial(semidefinite, precondition)
    return solve_symmetric(method, matvec, b, found.sound)


def _smooth(problem: Problem, push: Callable, found: Solution) -> Tree:
    """The change in a solution of g(x) = 0. `push(f)` is the change in `f(problem)`."""
    hessian = jax.linearize(lambda x: problem.value_and_grad(x)[1], found.x)[1]
    b = trees.combine((-1, push(lambda p: p.value_and_grad(found.x)[1])))
    return _solve(found, hessian, b, (problem.system or problem).precondition)


def _on_face(problem: Problem, push: Callable, found: Solution, offset: Tree) -> tuple[Tree, Tree]:
    """The same where some variables are held: they follow their bounds, and the rest adjust.

    Also returns the first part alone.
    """

    def face(problem: Problem, x: Tree) -> Tree:
        return problem.face_at(x, problem.value_and_grad(trees.combine((1, x), (1, offset)))[1])

    x = found.x
    free, hessian = (
        face(problem, x).only_free,
        jax.linearize(lambda x: face(problem, x).slope, x)[1],
    )
    carried = push(lambda p: p.feasible(x))
    carried = trees.combine((1, carried), (-1, free(carried)))
    b = trees.combine((-1, push(lambda p: face(p, x).slope)), (-1, hessian(carried)))
    adjusted = _solve(found, lambda v: free(hessian(free(v))), free(b), None)
    return trees.combine((1, carried), (1, free(adjusted))), carried


class _Power(NamedTuple):
    steps: Any
    v: Tree
    norm: Array


def _proximal_step(found: Solution, grad: Tree, hessian: Callable) -> Array:
    """1 / L. A solve that starts at its answer never measures L, so the Hessian's norm is taken."""
    norm = InnerProduct.giving(found.sound).norm

    def power(old: _Power) -> _Power:
        v = hessian(trees.combine((trees.divide(1.0, old.norm), old.v)))
        return lax.stop_gradient(_Power(old.steps + 1, v, norm(v)))

    v = random_like(found.x)
    start = lax.stop_gradient(_Power(0, v, norm(v)))
    top = control.while_loop(lambda carry: carry.steps < POWERS, power, start).norm
    bound = jnp.maximum(jnp.maximum(top, found.lipschitz), trees.divide(norm(grad), norm(found.x)))
    return lax.stop_gradient(1 / trees.where(bound > 0, bound, 1))


def _through_prox(problem: Problem, push: Callable, found: Solution) -> Tree:
    """The same for x = prox(x - t g), whose Jacobian D is symmetric.

    Differentiating gives (I - D (I - t H)) dx = b. Putting dx = b + D u turns that into
    (D - D (I - t H) D) u = D (I - t H) b, which is symmetric and positive semidefinite.
    """
    prox, x = problem.proximal, found.x
    grad, hessian = jax.linearize(lambda x: problem.value_and_grad(x)[1], x)
    t = _proximal_step(found, grad, hessian)
    _, jacobian = jax.linearize(lambda u: prox(u, t), trees.combine((1, x), (-t, grad)))
    b = push(lambda p: p.prox(trees.combine((1, x), (-t, p.value_and_grad(x)[1])), t))

    def matvec(u: Tree) -> Tree:
        du = jacobian(u)
        return jacobian(trees.combine((1, trees.combine((1, u), (-1, du))), (t, hessian(du))))

    # D is singular, so scaling would amplify the rounding in its null space.
    rhs = jacobian(trees.combine((1, b), (-t, hessian(b))))
    return trees.combine((1, b), (1, jacobian(_solve(found, matvec, rhs, lambda r: r))))


def _offset(problem: Problem, found: Solution) -> Tree:
    """From x to where its gradient was taken."""
    x = lax.stop_gradient(found.x)
    if problem.inside is None:
        return trees.zeros_like(x)
    nudged = problem.inside(x)
    lost = is_lost_on_bound(
        problem.value_and_grad(x)[1], x, nudged, InnerProduct.giving(found.sound)
    )
    return lax.stop_gradient(
        trees.combine((lost.astype(found.value.dtype), trees.combine((1, nudged), (-1, x))))
    )


def _is_rounding(problem: Problem, found: Solution, offset: Tree) -> Array:
    """|g|^2 / |H g|, a step down the slope g, is within tolerance. At a kink it is not."""

    def slope(x: Tree) -> Tree:
        grad = problem.value_and_grad(trees.combine((1, x), (1, offset)))[1]
        if problem.prox is not None and problem.opaque:
            return gradient_mapping(
                problem.prox, x, grad, trees.clamp(jnp.asarray(found.lipschitz))
            )
        return problem.face_at(x, grad).slope

    norm, (g, hessian) = InnerProduct.giving(found.sound).norm, jax.linearize(slope, found.x)
    curvature = norm(hessian(trees.combine((trees.divide(1.0, norm(g)), g))))
    return (
        norm(g)
        <= tolerances_of(g).loose * jnp.maximum(norm(found.x), norm(found.start)) * curvature
    )


def _nan_if_failed(dx: Tree, dots: list[Array], sound: Array) -> Tree:
    """The tangent of a solve. If that failed it is NaN, unless nothing moves or depends on it."""

    # A linear function of the tangents that is all but never zero by accident.
    terms = [dot.real * abs(random_like(jnp.zeros_like(dot.real))) for dot in dots]
    total = sum(jnp.sum(term).astype(jnp.float32) for term in terms)
    moved = jnp.where(sound, 0, InnerProduct.giving(sound).total(jnp.asarray(total)))

    def leaf(d: Array) -> Array:
        d = jnp.where(sound, d, 0) + moved.astype(d.dtype)
        here = mesh.alike(sound, d)

        def to_nan(_: Callable, b: Array) -> Array:
            return jnp.where(here | (b == 0), b, jnp.nan)

        return lax.custom_linear_solve(lambda v: v, d, to_nan, transpose_solve=to_nan)

    return jax.tree.map(leaf, dx)


@jax.custom_jvp
def differentiable(problem: Problem, found: Solution) -> tuple[Tree, Array]:
    """The x and the value that were `found`, as functions of the problem's data."""
    return found.x, found.value


def _moving(tangents: Tree) -> dict[int, Array]:
    """The tangents that may not be zero, by position."""
    return {
        i: dot
        for i, dot in enumerate(jax.tree.leaves(tangents))
        if not isinstance(dot, SymbolicZero) and dot.dtype != jax.dtypes.float0
    }


def _rule(primals: tuple, tangents: tuple) -> tuple:
    problem, found = primals
    x, value = differentiable(problem, found)
    found, (leaves, structure) = found._replace(x=x), jax.tree.flatten(problem)
    if not (given := _moving(tangents[0])):
        return (x, value), trees.zeros_like((x, value))
    offset = _offset(problem, found)
    if found.stalled is not None:
        rounded = _is_rounding(*lax.stop_gradient((problem, found, offset)))
        found = found._replace(sound=found.sound | (found.stalled & rounded))
    # Selecting keeps a failed solve's NaNs out of a reverse-mode derivative that ignores it.
    moving = {i: jnp.where(found.sound, dot, 0) for i, dot in given.items()}

    def rebuild(changed: dict[int, Array]) -> Problem:
        return jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(leaves)])

    def push(fun: Callable, *more: tuple[Tree, Tree]) -> Tree:
        points, dots = zip(({i: leaves[i] for i in moving}, moving), *more, strict=True)
        return jax.jvp(lambda changed, *rest: fun(rebuild(changed), *rest), points, dots)[1]

    # By the envelope theorem, the value does not feel what the free variables do.
    if problem.face is not None:
        dx, effective = _on_face(problem, push, found, offset)
    elif problem.opaque:
        dx = effective = _through_prox(problem, push, found)
    else:
        dx, effective = _smooth(problem, push, found), trees.zeros_like(x)
    dvalue = push(lambda p, x: p.evaluate(x)[0], (trees.combine((1, x), (1, offset)), effective))
    return (x, value), _nan_if_failed((dx, dvalue), list(given.values()), found.sound)


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
def _precise_rule(primals: tuple, tangents: tuple) -> tuple:
    with precise():
        return _rule(primals, tangents)


@jax.custom_jvp
def unknown(given: Tree, numbers: Tree, constant: Array) -> Tree:
    """The `numbers`, whose derivatives in what is `given` are NaN unless they are `constant`."""
    return numbers


@functools.partial(unknown.defjvp, symbolic_zeros=True)
def _unknown_rule(primals: tuple, tangents: tuple) -> tuple:
    (_, numbers, constant), dots = primals, list(_moving(tangents[0]).values())
    zeros = trees.zeros_like(numbers)
    return unknown(*primals), _nan_if_failed(zeros, dots, constant) if dots else zeros
