"""Everything a step needs to know about a gradient, from one pass over memory."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import reduce, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Scalar, Tree
from adaptax._momentum.preconditioning import Metric

# y.y / y.v never exceeds L on a convex function, but has no bound on others, so it is held
# within this multiple of |y| / |v|.
ANGLE_LIMIT = 4.0


class Secant(NamedTuple):
    """Readings along the last step v, where the gradient changed by y. Curvatures are over L."""

    norm: Array  # Of the gradient, or of the gradient mapping.
    high: Array  # y.y / y.v, which leans to the top of the spectrum.
    low: Array  # y.v / v.v, which leans to the bottom and is never below mu.


class Vectors(NamedTuple):
    """What a secant is made of."""

    step: Tree
    grad: Tree
    last_grad: Tree
    residual: Tree | None  # The vector whose norm is wanted, if not the gradient.


def _unit(last_norm: Array) -> Array:
    """Sizes are taken in units of the last norm, so that squares stay in range at any scale."""
    return reduce.inverse_scale(trees.where(last_norm > 0, last_norm, 1))


def measure(
    vectors: Vectors, metric: Metric, last_norm: Array, lipschitz: Array, watch: Sequence[Tree]
) -> list[Array]:
    """The sums for `read`, with those for the Euclidean norms of the trees to `watch`."""
    unit = _unit(last_norm)
    if vectors.residual is None:
        vectors = vectors._replace(residual=vectors.grad)

    sides = metric.primal, metric.dual

    def scaled(leaves: Vectors) -> tuple[Array, Array]:
        v, g, last, _ = map(jnp.asarray, leaves)
        scale, curvature = unit.astype(v.dtype), lipschitz.astype(v.dtype)
        return (g - last) * scale, (v * curvature) * scale

    def terms(*leaves: Array) -> list[Array]:
        watched = iter(leaves)
        primal, dual = (Vectors(*(next(watched) for _ in Vectors._fields)) for _ in sides)
        (y, v), (y_dual, v_dual) = scaled(primal), scaled(dual)
        products = reduce.product(y, y_dual), reduce.product(y, v_dual), reduce.product(v, v_dual)
        pairs: list[tuple] = [(primal.residual, dual.residual), *((x, x) for x in watched)]
        return [*products, *(term for pair in pairs for term in reduce.norm_terms(*pair))]

    operands = [side(vector) for side in sides for vector in vectors]
    return InnerProduct.giving(lipschitz).sums(terms, *operands, *watch)


def read(sums: list[Array], value: Scalar) -> tuple[Secant, list[Array]]:
    """The secant and the watched norms. The secant's norm is NaN unless all is finite."""
    yy, yv, vv, *squares = sums
    norm, *watched = (reduce.norm_from(*squares[i : i + 3]) for i in range(0, len(squares), 3))
    finite = functools.reduce(operator.and_, map(jnp.isfinite, (value, *watched)))
    in_range = jnp.isfinite(yy + vv) & ((vv > 0) | (yy == 0))
    yy, yv, vv = jax.tree.map(lambda s: trees.where(in_range, s, 0), (yy, yv, vv))
    gain = trees.sqrt(trees.divide(yy, vv))
    high = trees.where(yv > 0, jnp.minimum(trees.divide(yy, yv), ANGLE_LIMIT * gain), gain)
    secant = Secant(
        norm=jnp.where(finite, norm, jnp.nan),
        high=trees.where(in_range, high, jnp.inf),
        low=jnp.clip(trees.divide(yv, vv), 0, 1),
    )
    return secant, watched


def length(sums: list[Array], last_norm: Array, lipschitz: Array) -> Array:
    """|v|, from the sums that `measure` took with these scalars."""
    _, _, vv, *_ = sums
    return trees.sqrt(vv) / _unit(last_norm) / lipschitz


def believed(secant: Secant, blind: Array) -> Secant:
    """Drop the top curvature of a `blind` step, and of one whose gradient vanished."""
    return secant._replace(high=trees.where(blind | (secant.norm == 0), 0, secant.high))
