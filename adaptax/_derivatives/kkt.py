"""Derivatives of a constrained solution, from the KKT conditions of its active constraints.

They say that the gradient of f(x) - lambda.(c(x) - end) vanishes in z = (x, lambda). That is a
problem like any other, but for its Hessian [[H, -J^T], [-J, 0]], which is indefinite.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from adaptax._arrays import control, matrices, reduce, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.matrices import as_numpy
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Tree
from adaptax._arrays.vectors import Vector
from adaptax._bounds import Face
from adaptax._constrained.program import Model, first_units, updated_units
from adaptax._constrained.rounds import CONTRACTION, GROWTH, ROUNDS
from adaptax._constrained.survey import linearised
from adaptax._constrained.system import Factored, System
from adaptax._constrained.verdict import Ranges
from adaptax._derivatives import implicit
from adaptax._derivatives.implicit import Solution, semidefinite
from adaptax._problem import Problem, slight_step
from adaptax._solver.record import tolerances_of
from adaptax._tracing.capture import capture

REFINEMENTS = 8  # The corrections that take the regularisation out of a dense solve.


def _pressed(problem: Problem, x: Tree, grad: Tree) -> Tree:
    """A gradient that holds every variable which is on a bound.

    At a degenerate vertex some choices of the multipliers leave such a variable with no slope, but
    the constraints still keep it there.
    """

    def leaf(g: Array, x: Array, inside: Array) -> Array:
        push = jnp.sign(inside - x) * (2 * abs(g) + float(jnp.finfo(g.dtype).tiny) ** 0.5)
        return g + jax.lax.stop_gradient(push)

    return grad if problem.inside is None else jax.tree.map(leaf, grad, x, problem.inside(x))


def _saddle_point(problem: Problem, ranges: Ranges, z: tuple[Tree, Vector]) -> Problem:
    """The problem in z."""
    active = ranges.is_active(z[1])
    end = vec.where(active, vec.where(z[1] < 0, ranges.upper, ranges.lower), 0)

    def value_and_grad(z: tuple) -> tuple[Array, Tree]:
        value, c, gradient = linearised(problem, ranges, z[0])
        gap, multipliers = vec.where(active, c - end, 0), vec.where(active, z[1], 0)
        return value - ranges.space.sums(multipliers * gap)[0], (gradient(multipliers), -gap)

    def face(z: tuple, grad: tuple) -> Face:
        zeros = trees.zeros_like(z[1])
        free = grad[1], grad[1], zeros, zeros, zeros - jnp.inf, zeros + jnp.inf
        return Face(
            *zip(problem.face_at(z[0], _pressed(problem, z[0], grad[0])), free, strict=True)
        )

    def on_x(fun: Any, *rest: Array) -> Any:
        return fun and capture(lambda z, *rest: (fun(z[0], *rest), z[1]), z, *rest)

    penalty: Any = problem.penalty
    return Problem(
        capture(value_and_grad, z),
        prox=on_x(problem.prox, problem.inner(z[0]).own(slight_step(z))),
        penalty=penalty and capture(lambda z: penalty(z[0]), z),
        face=problem.face and capture(face, z, z),
        inside=on_x(problem.inside),
    )


class _Refinement(NamedTuple):
    z: tuple
    penalty: Vector
    change: Array  # The size of the last correction,
    largest: Array  # and of the greatest.
    rounds: Array
    going: Array


def _by_multipliers(penalty: Vector, matvec: Any, b: tuple, sound: Array) -> tuple:
    """Solve the KKT system by the method of multipliers, whose matrix H + J^T rho J is definite."""
    (no_x, no_multipliers), inner = trees.zeros_like(b), InnerProduct.giving(sound)
    loose, tight = (tolerances_of(b[0]).gradient ** power for power in (0.5, 1.3))

    def refine(old: _Refinement) -> _Refinement:
        top, bottom = trees.combine((1, b), (-1, matvec(old.z)))

        def jacobian(v: Tree) -> Vector:
            return -matvec((v, no_multipliers))[1]

        def definite(v: Tree) -> Tree:
            return matvec((v, -old.penalty * jacobian(v)))[0]

        right = trees.combine((1, top), (1, matvec((no_x, old.penalty * bottom))[0]))
        v = semidefinite(None, definite, right, sound & old.going)
        w = -old.penalty * (jacobian(v) + bottom)
        (curved,) = inner.sums(lambda v, r: [reduce.product(v, r)], v, right)
        (dual,) = inner.sums(lambda w, rho: [w * w / rho], w, old.penalty)
        change = jnp.sqrt(abs(curved) + dual)
        largest, slow = jnp.maximum(old.largest, change), change > CONTRACTION * old.change
        going = (
            (change > tight * largest)
            & ~(slow & (change <= loose * largest))
            & (old.rounds < ROUNDS)
        )
        higher = vec.where(slow & (old.rounds > 1), GROWTH * old.penalty, old.penalty)
        new = _Refinement(
            trees.combine((1, old.z), (1, (v, w))), higher, change, largest, old.rounds + 1, going
        )
        # A last correction that is all rounding may have no solution, and is not needed.
        spare = jnp.isnan(change) & (old.change <= loose * old.largest)
        return trees.where(old.going & ~spare, new, old._replace(going=jnp.zeros_like(going)))

    zero = jnp.zeros((), trees.scalar_dtype(b))
    start = _Refinement(
        (no_x, no_multipliers), penalty, zero + jnp.inf, zero, jnp.zeros((), jnp.int32), sound
    )
    end = control.while_loop(lambda carry: control.for_any(carry.going), refine, start)
    return trees.combine((jnp.where(end.change <= loose * end.largest, 1.0, jnp.nan), end.z))


@as_numpy()
def _by_factoring(point: Tree, y: Array, matvec: Any, b: tuple, sound: Array) -> tuple:
    """Solve it with the dense matrix, and iterative refinement. NaN if it has no solution."""
    space = Space(point, True)
    x, right = space.vector(point), jnp.concatenate([space.vector(b[0]), b[1]])
    n = len(x)

    def product(v: Array) -> Array:
        top, bottom = matvec((space.tree(v[:n]), v[n:]))
        return jnp.concatenate([space.vector(top), bottom])

    matrix = jax.vmap(product)(matrices.identity(right))
    jacobian, zero = -matrix[n:, :n], jnp.zeros((), x.dtype)
    model = Model(x, y, zero, y @ jacobian, jnp.zeros_like(y), jacobian, matrix[:n, :n], sound)
    units = updated_units(first_units(model, jnp.zeros((2, len(right)), x.dtype)), model)
    sigma = jnp.where(jnp.arange(len(right)) < n, zero, jnp.inf)
    system = Factored.of(System.of(model, units, sigma), model, zero)

    def refine(_: Array, v: Array) -> Array:
        residual = matrix @ v - right
        dw, dy = system.solve(residual.at[n:].set(0), -residual[n:])
        return v + jnp.concatenate([dw[:n], dy])

    v = jax.lax.fori_loop(0, REFINEMENTS, refine, 0 * right)
    weights = jnp.concatenate([units.w[:n] / units.f, 1 / units.w[n:]])
    left, whole = (abs(weights * r).max() for r in (matrix @ v - right, right))
    v = jnp.where(left <= tolerances_of(point).gradient ** 0.4 * whole, v, jnp.nan)
    return space.tree(v[:n]), v[n:]


def by_factoring(x: Tree, multipliers: Array) -> Callable:
    """The linear solver for a solution whose KKT matrix fits."""
    return Partial(_by_factoring, x, multipliers)


def by_multipliers(penalty: Vector) -> Callable:
    """That for any other."""
    return Partial(_by_multipliers, penalty)


def differentiable(problem: Problem, ranges: Ranges, found: Solution) -> tuple:
    """The (x, lambda) and the value that were `found`, as functions of the data."""
    return implicit.differentiable(_saddle_point(problem, ranges, found.x), found)
