"""The inverse Hessian as a sum of v v^T / v.H v over conjugate directions v.

Gram-Schmidt makes each direction conjugate to those before it, and its curvature is then measured
afresh. That loses half the digits that factoring a computed Hessian would, and needs no units.
A direction whose curvature is within its error is null, and is left out of the sum.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import trees
from adaptax._covariance.hessian import Hessian, Line

CLEAR = 10.0  # A curvature has to be this many times its noise,
STEADY = 4.0  # and this many times what it would change by, on the way from x to the minimum.
ROUNDINGS = 100.0  # A direction is known to no better than this many.
NEGLIGIBLE = 0.01  # The share of a variable's variance that the null directions may hide.
REACH = 0.5  # The share of a line's size to which it is followed.


class Point(NamedTuple):
    """What is known at the solution."""

    x: Array
    value: Array
    slope: Array  # The gradient that the solve has left.
    free: Array
    room: Array  # To each variable's nearer bound.
    eps: float


class Inverse(NamedTuple):
    """A generalised inverse, which is the inverse for the variables that are determined."""

    matrix: Array
    undetermined: Array
    finite: Array  # Whether the Hessian was.


def diagonal(hessian: Hessian, at: Point) -> Array:
    """|H_ii| for the free variables. One at zero has no size, so its line is a long one."""

    def entry(i: Array) -> Array:
        axis, size = trees.one_hot(len(at.x), i) & at.free, abs(at.x[i])
        limit = jnp.minimum(REACH * jnp.maximum(size, 1), at.room[i])
        line = Line(axis.astype(size.dtype), jnp.where(size > 0, size, at.eps), limit)
        return abs(hessian.product(line)[i])

    return lax.stop_gradient(lax.map(entry, jnp.arange(len(at.x))))


def line_along(v: Array, diagonal: Array, at: Point) -> Line:
    """A variable's size is |x_i|, plus the move that would change the value by its own size."""
    stiffness = diagonal @ v**2
    size = trees.divide(diagonal @ abs(v * at.x), stiffness)
    size += jnp.sqrt(trees.divide(abs(at.value), stiffness))
    size = jnp.where(size > 0, size, 1)
    limit = jnp.minimum(REACH * size, jnp.where(v == 0, jnp.inf, at.room / abs(v)).min())
    return Line(v, *lax.stop_gradient((size, limit)))


def is_determined(curvature: Array, noise: Array, third: Array, step: Array) -> Array:
    """v.H v > its noise + STEADY |the change in it over the Newton step|.

    Beside a curved valley of minima the curvature along it is not zero, but is all in that change.
    """
    return curvature > noise + STEADY * abs(third @ step)


class _Conjugated(NamedTuple):
    directions: Array  # The rows v.
    products: Array  # H v.
    weights: Array  # 1 / v.H v, and 0 for a null direction or one yet to come.
    step: Array  # Newton's, along those so far.


def of(
    hessian: Hessian, basis: Array, diagonal: Array, at: Point, doubt: Callable[[Line], Array]
) -> Inverse:
    """The inverse over the span of the rows of `basis`. `doubt` is any further error in v.H v."""
    resolution = min((ROUNDINGS * at.eps) ** 2, at.eps)

    def add(known: _Conjugated, k: Array) -> tuple[_Conjugated, tuple]:
        def conjugate(v: Array, overlaps: Array) -> Array:
            return v - (overlaps * known.weights) @ known.directions

        rough = conjugate(basis[k], known.products @ basis[k])
        product = hessian.product(line_along(rough, diagonal, at))
        line = line_along(conjugate(rough, known.directions @ product), diagonal, at)
        product, error, third = hessian.read(line)
        finite, third = jnp.isfinite(product).all(), jnp.where(jnp.isfinite(third), third, 0)
        product = jnp.where(finite, product, 0)
        v = conjugate(line.v, known.directions @ product)
        v = jnp.where(finite, v, basis[k])
        curvature = v @ product
        error += abs(line.v @ product - curvature) + at.eps * abs(third) @ abs(at.x) + doubt(line)
        noise = CLEAR * jnp.where(finite, error, 0) + resolution * (diagonal @ v**2)
        step = known.step - trees.divide(v @ at.slope, curvature) * v
        kept = is_determined(curvature, noise, third, step)
        new = _Conjugated(
            known.directions.at[k].set(v),
            known.products.at[k].set(product),
            known.weights.at[k].set(trees.divide(1.0, jnp.where(kept, curvature, 0))),
            jnp.where(kept, step, known.step),
        )
        return new, (curvature, noise, third, finite, abs(v - line.v))

    none = _Conjugated(0 * basis, 0 * basis, jnp.zeros_like(at.x), jnp.zeros_like(at.x))
    found, readings = lax.scan(add, none, jnp.arange(len(basis)))
    curvatures, noises, thirds, finite, corrections = readings
    kept = (found.weights > 0) & is_determined(curvatures, noises, thirds, found.step)
    root = found.directions * trees.sqrt(jnp.where(kept, found.weights, 0))[:, None]
    matrix = root.T @ root

    # A null direction adds at least v_i^2 / (the most curvature that it could have) to a variance.
    most = abs(curvatures) + noises + STEADY * abs(thirds @ found.step)
    allowed = jnp.sqrt(NEGLIGIBLE * most)[:, None] * jnp.sqrt(jnp.diag(matrix))
    allowed += CLEAR * corrections  # The last correction to a direction shows its own error.
    undetermined = (~kept[:, None] & ~(abs(found.directions) <= allowed)).any(axis=0)
    return Inverse(matrix, undetermined & at.free, finite.all())


def marked(inverse: Inverse, scale: Array) -> Array:
    """The matrix times `scale`, with infinity for an undetermined variance and NaN beside it."""
    lost = inverse.undetermined[:, None] | inverse.undetermined[None, :]
    unknown = jnp.where(jnp.eye(len(lost), dtype=bool), jnp.inf, jnp.nan)
    return jnp.where(lost, unknown, scale * inverse.matrix)
