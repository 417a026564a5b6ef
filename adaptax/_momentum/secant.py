"""Everything a step needs to know about a gradient, in a metric, from one pass over memory."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import reduce, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Scalar, Tree


class Metric(Protocol):
    """How a step's vectors are held, so that <a, b> = primal(a) . dual(b).

    A step only ever takes linear combinations of lifted gradients, so it never needs M's inverse.
    """

    def lift(self, grad: Tree) -> Tree:
        """The vector for M g."""

    def primal(self, vector: Tree) -> Tree:
        """A vector as a change in the parameters."""

    def dual(self, vector: Tree) -> Tree:
        """A vector as a change in the gradient."""


@dataclasses.dataclass(frozen=True)
class Identity:
    """No metric: a vector is a tree like the parameters."""

    def lift(self, grad: Tree) -> Tree:
        return grad

    def primal(self, vector: Tree) -> Tree:
        return vector

    def dual(self, vector: Tree) -> Tree:
        return vector


class Lifted(NamedTuple):
    """The vector M u, with the u that it came from."""

    primal: Tree
    dual: Tree


@dataclasses.dataclass(frozen=True)
class Preconditioner:
    """A user's M, as a function."""

    apply: Callable[[Tree], Tree]

    def lift(self, grad: Tree) -> Lifted:
        return Lifted(self.apply(grad), grad)

    def primal(self, vector: Lifted) -> Tree:
        return vector.primal

    def dual(self, vector: Lifted) -> Tree:
        return vector.dual


IDENTITY = Identity()


# y.y / y.v never exceeds L on a convex function, but has no bound on others, so it is held
# within this multiple of |y| / |v|.
ANGLE_LIMIT = 4.0


class Secant(NamedTuple):
    """Readings along the last step v, where the gradient changed by y. Curvatures are over L."""

    norm: Array  # Of the gradient, or of the gradient mapping.
    high: Array  # y.y / y.v, which leans to the top of the spectrum.
    low: Array  # y.v / v.v, which leans to the bottom and is never below mu.


class Sizes(NamedTuple):
    """The same step in the problem's own units, as `noise` reads it."""

    change: Array  # |y|.
    along: Array  # y.v / |v|.
    length: Array  # |v|.
    momentum: Array  # |v + alpha g'|, where g' is the last gradient.


class Vectors(NamedTuple):
    """What a secant is made of."""

    step: Tree
    grad: Tree
    last_grad: Tree
    residual: Tree | None  # The vector whose norm is wanted, if not the gradient.


class Scales(NamedTuple):
    """The scalars that the sums are taken with."""

    last_norm: Array
    lipschitz: Array
    alpha: Array

    @property
    def unit(self) -> Array:
        """Sizes are in units of the last norm, so that squares stay in range at any scale."""
        return reduce.inverse_scale(trees.where(self.last_norm > 0, self.last_norm, 1))


def measure(vectors: Vectors, metric: Metric, scales: Scales, watch: Sequence[Tree]) -> list[Array]:
    """The sums for `read`, with those for the Euclidean norms of the trees to `watch`."""
    unit, lipschitz = scales.unit, scales.lipschitz
    weight = scales.alpha * lipschitz * unit
    if vectors.residual is None:
        vectors = vectors._replace(residual=vectors.grad)

    sides = metric.primal, metric.dual

    def scaled(leaves: Vectors) -> tuple[Array, Array, Array]:
        v, g, last, _ = map(jnp.asarray, leaves)
        scale, curvature = unit.astype(v.dtype), lipschitz.astype(v.dtype)
        v = (v * curvature) * scale
        return (g - last) * scale, v, v + weight.astype(v.dtype) * last

    def terms(*leaves: Array) -> list[Array]:
        watched = iter(leaves)
        primal, dual = (Vectors(*(next(watched) for _ in Vectors._fields)) for _ in sides)
        (y, v, p), (y_dual, v_dual, p_dual) = scaled(primal), scaled(dual)
        products = map(reduce.product, (y, y, v, p), (y_dual, v_dual, v_dual, p_dual))
        pairs: list[tuple] = [(primal.residual, dual.residual), *((x, x) for x in watched)]
        return [*products, *(term for pair in pairs for term in reduce.norm_terms(*pair))]

    operands = [side(vector) for side in sides for vector in vectors]
    return InnerProduct.giving(lipschitz).sums(terms, *operands, *watch)


def read(sums: list[Array], value: Scalar) -> tuple[Secant, list[Array]]:
    """The secant and the watched norms. The secant's norm is NaN unless all is finite."""
    yy, yv, vv, _, *squares = sums
    norm, *watched = (reduce.norm_from(*squares[i : i + 3]) for i in range(0, len(squares), 3))
    finite = functools.reduce(operator.and_, map(jnp.isfinite, (value, *watched)))
    in_range = jnp.isfinite(yy + vv) & ((vv > 0) | (yy == 0))
    yy, yv, vv = jax.tree.map(lambda s: trees.where(in_range, s, 0), (yy, yv, vv))
    gain = trees.sqrt(trees.divide(yy, vv))
    high = trees.where(yv > 0, jnp.minimum(trees.divide(yy, yv), ANGLE_LIMIT * gain), gain)
    secant = Secant(
        norm=trees.select(finite, norm, jnp.nan),
        high=trees.where(in_range, high, jnp.inf),
        low=trees.clip(trees.divide(yv, vv), 0, 1),
    )
    return secant, watched


def sizes(sums: list[Array], scales: Scales) -> Sizes:
    """From the sums that `measure` took with these scalars."""
    most, unit = trees.largest(sums[0].dtype), scales.unit
    yy, yv = (trees.select(s == s, trees.clip(s, -most, most), 0) for s in sums[:2])
    vv, pp = (jnp.minimum(s, most) for s in sums[2:4])
    y, v, p = map(trees.sqrt, (yy, vv, pp))
    length, momentum = (size / unit / scales.lipschitz for size in (v, p))
    return Sizes(y / unit, trees.divide(yv, v) / unit, length, momentum)


def believed(secant: Secant, blind: Array) -> Secant:
    """Drop the top curvature of a `blind` step, and of one whose gradient vanished."""
    return secant._replace(high=trees.where(blind | (secant.norm == 0), 0, secant.high))
