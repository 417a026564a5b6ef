"""The inverse Hessian at a solution, and what the solution leaves undetermined."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import checks, control, mesh, trees
from adaptax._arrays.trees import Tree
from adaptax._solver.messages import Traits, names
from adaptax._solver.record import Status
from adaptax._tracing import jaxprs


class Assumptions(NamedTuple):
    """What the errors take for granted."""

    on_bound: Tree  # Masks like x.
    held: Tree
    active: Tree  # A mask like the constraints' values, or None.
    finite: Array  # Whether the Hessian was.
    status: Array  # The result's.
    traits: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Covariance:
    """What `covariance` returns.

    Attributes:
        matrix: A row and a column for each number in the floating-point leaves of x, in the order
            of `jax.tree.leaves`, and two in a row for a complex one. Leaves that `minimize` holds
            fixed, such as integers, have none. A variable that is not free has a row of NaN, and
            one that is not determined has NaN beside its infinity.
        standard_errors: The roots of its diagonal, shaped like x, with None for a fixed leaf. The
            two parts of a complex error are those of the variable's two parts.
        singular: Whether some free variable is not determined.
    """

    matrix: Array
    standard_errors: Tree
    singular: Array
    _assumptions: Assumptions | None = dataclasses.field(default=None, repr=False)

    @property
    def message(self) -> str:
        """Which variables are undetermined or are not free, and what else the errors assume.

        For a batch it names all that any member would.
        """
        if checks.is_traced(self.singular):
            return "This is not known until the traced computation has run."
        if (given := self._assumptions) is None:
            return self._verdict(True, "")
        batch, traits = np.ndim(self.singular), Traits(int(np.max(given.traits, initial=0)))
        on_bound, held = (names("x0", mask, batch) for mask in (given.on_bound, given.held))
        active = names("constraints", given.active, batch)
        failed = [Status(code).name for code in np.unique(given.status) if code != Status.CONVERGED]
        where = " over the free variables" * bool(on_bound or held)
        where += " along the active constraints" * bool(active)
        if failed and not batch:
            return f"The result was not a success ({failed[0]}), so the errors are NaN."
        said = {
            f"The errors are NaN where there was no success ({', '.join(failed)}).": failed,
            self._verdict(bool(np.all(given.finite)), where): True,
            f"These are on a bound: {on_bound}. Their errors are NaN, and the others' are those "
            "with them fixed there.": on_bound,
            f"The penalty holds these at zero: {held}. Their errors are NaN.": held,
            f"These are taken to hold exactly, at the ends that they reach: {active}.": active,
            "The Hessian is that of fun, without the penalty.": Traits.PENALTY in traits,
            "The errors are NaN, as they are not known under this prox.": Traits.OPAQUE in traits,
        }
        return " ".join(sentence for sentence, holds in said.items() if holds)

    def _verdict(self, finite: bool, where: str) -> str:
        batch = np.ndim(self.singular)
        if not np.any(self.singular):
            moves = np.any(np.nan_to_num(self.matrix)) or not where
            return f"The Hessian is positive definite{where}." if moves else "No error is left."
        unknown = jax.tree.map(
            lambda error: ~np.isfinite(error) & ~np.isnan(abs(error)), self.standard_errors
        )
        fault = "singular or indefinite" if finite else "not finite"
        said = (
            f"The Hessian is {fault}{where}, and does not determine {names('x0', unknown, batch)}."
        )
        narrow = finite and self.matrix.dtype != np.float64
        return said + " If only rounding makes it so, use float64." * narrow


MULTIPLES = 0.7, 1.3, 1.9  # Of a direction. They round differently, and should give one curvature.
RUNG = 6.0  # Each difference is this many times as long as the last.
RUNGS = 48
AGREEMENT = 0.1  # Three in a row that agree to this share have found the curvature.


class Line(NamedTuple):
    """A direction v from x. Lengths are multiples of it."""

    v: Array
    size: Array  # The length that changes x by about its own size.
    limit: Array  # The longest that may be evaluated, either way.


class Reading(NamedTuple):
    """The second derivatives along a line."""

    product: Array  # H v.
    error: Array  # In v.H v.
    third: Array  # The gradient of v.H v with respect to x.


class Hessian(Protocol):
    """The derivative at x of a gradient."""

    def product(self, line: Line) -> Array: ...

    def read(self, line: Line) -> Reading: ...


def hessian_at(gradient: Callable[[Array], Array], x: Array, eps: float) -> Hessian:
    """The exact Hessian, if JAX can differentiate the gradient."""
    exact = jaxprs.if_supported(lambda x: jax.linearize(gradient, x)[1](x), x) is not None
    return _Exact(gradient, x, eps) if exact else _Differences(gradient, x, eps)


class _Exact:
    def __init__(self, gradient: Callable, x: Array, eps: float) -> None:
        self.gradient, self.x, self.eps = gradient, x, eps
        self.times = jax.linearize(gradient, x)[1]

    def product(self, line: Line) -> Array:
        return self.times(line.v)

    def read(self, line: Line) -> Reading:
        v, h = line.v, jnp.minimum(self.eps**0.5 * line.size, line.limit)
        multiples = jnp.array([1, *MULTIPLES], v.dtype)
        products = lax.map(lambda c: self.times(c * v) / c, multiples)
        nearby = jax.jvp(self.gradient, (self.x + h * v,), (v,))[1]
        error = abs((products - products[0]) @ v).max()
        return Reading(products[0], error, (nearby - products[0]) / h)


class _Rung(NamedTuple):
    length: Array
    product: Array
    error: Array


class _Ladder(NamedTuple):
    best: _Rung
    last: _Rung  # Its error is how far it is from the one before.
    going: Array


class _Differences:
    """Central differences. Noise spoils a short one and the third derivative a long one, so they
    are lengthened until they agree, and then for as long as they agree no worse."""

    def __init__(self, gradient: Callable, x: Array, eps: float) -> None:
        self.gradient, self.x, self.eps, self.centre = gradient, x, eps, gradient(x)

    def product(self, line: Line) -> Array:
        return self._best(line).product

    def read(self, line: Line) -> Reading:
        best = self._best(line)
        # A second difference has to be longer, to rise above rounding.
        h = jnp.maximum(best.length, jnp.minimum(self.eps ** (1 / 3) * line.size, line.limit))
        third = (self._ends(h * line.v) - self.centre).sum(axis=0) / h / h
        # A gradient that never changes has no curvature, and no error in that.
        return Reading(best.product, jnp.where(best.error < jnp.inf, best.error, 0), third)

    def _ends(self, step: Array) -> Array:
        return lax.map(self.gradient, jnp.stack([self.x - step, self.x + step]))

    def _best(self, line: Line) -> _Rung:
        v = line.v
        shortest = self.eps**0.75 * jnp.minimum(line.size, line.limit)

        def agrees(rung: _Rung) -> Array:
            return rung.error < AGREEMENT * abs(v @ rung.product)

        def climb(old: _Ladder, h: Array) -> _Ladder:
            behind, ahead = self._ends(h * v)
            product = (ahead - behind) / (2 * h)
            measurable = (ahead != behind).any() & (old.last.product != 0).any()
            gap = jnp.where(measurable, abs(v @ (product - old.last.product)), jnp.inf)
            middle = old.last._replace(error=jnp.maximum(old.last.error, gap))
            found, held = agrees(middle), agrees(old.best)
            better = (found & ~held) | ((found == held) & (middle.error < old.best.error))
            past = held & ~(middle.error <= RUNG * old.best.error)
            going = ~past & jnp.isfinite(product).all() & (RUNG * h <= line.limit)
            return _Ladder(trees.where(better, middle, old.best), _Rung(h, product, gap), going)

        def rung(old: _Ladder, k: Array) -> tuple[_Ladder, None]:
            h = lax.stop_gradient(jnp.minimum(shortest * RUNG**k, line.limit))
            return control.when(old.going, lambda ladder: climb(ladder, h), old), None

        nothing = _Rung(0 * shortest, 0 * v, 0 * shortest + jnp.inf)
        start = _Ladder(nothing, nothing, (v != 0).any())
        return lax.scan(rung, start, jnp.arange(RUNGS, dtype=v.dtype))[0].best


# The null space of the active constraints' Jacobian, by variable reduction (Nocedal and Wright,
# chapter 15). It takes redundant constraints, and owes nothing to the units of any.

ROUNDINGS = 100.0  # Terms that cancel to within this many have cancelled altogether.


def tangent_basis(
    free: Array, active: Array, normal: Callable[[Array], Array], sizes: Array, eps: float
) -> Array:
    """Rows that span the moves of the `free` variables which keep the `active` constraints.

    `normal(i)` is the gradient of constraint i. Each uses up one row, which becomes zero.
    """

    def without_residue(total: Array, terms: Array) -> Array:
        return jnp.where(abs(total) <= ROUNDINGS * eps * terms, 0, total)

    def eliminate(rows: Array, i: Array) -> tuple[Array, None]:
        a = jnp.where(active[i] & free, normal(i), 0)
        slopes = without_residue(rows @ a, abs(rows) @ abs(a))
        pivot = jnp.argmax(abs(slopes) * sizes)
        shares = slopes / jnp.where(slopes[pivot] == 0, 1, slopes[pivot])
        return without_residue(rows - jnp.outer(shares, rows[pivot]), abs(rows)), None

    axes = mesh.alike(jnp.diag(free.astype(sizes.dtype)), sizes)
    return lax.scan(eliminate, axes, jnp.arange(len(active)))[0]


# The inverse Hessian as a sum of v v^T / v.H v over conjugate directions v.
# Gram-Schmidt makes each direction conjugate to those before it, and its curvature is then measured
# afresh. That loses half the digits that factoring a computed Hessian would, and needs no units.
# A direction whose curvature is within its error is null, and is left out of the sum.

CLEAR = 10.0  # A curvature has to be this many times its noise,
STEADY = 4.0  # and this many times what it would change by, on the way from x to the minimum.
PIVOT_ROUNDINGS = 100.0  # A direction is known to no better than this many.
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


def inverse_diagonal(hessian: Hessian, at: Point) -> Array:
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


def inverse_of(
    hessian: Hessian, basis: Array, diagonal: Array, at: Point, doubt: Callable[[Line], Array]
) -> Inverse:
    """The inverse over the span of the rows of `basis`. `doubt` is any further error in v.H v."""
    resolution = min((PIVOT_ROUNDINGS * at.eps) ** 2, at.eps)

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


def marked(inverse: Inverse, scale: Array, known: Array) -> Array:
    """The matrix times `scale`. It has inf for an undetermined variance, and NaN for unknowns."""
    sound = known & ~inverse.undetermined
    unknown = jnp.where(jnp.diag(known), jnp.inf, jnp.nan)
    return jnp.where(sound[:, None] & sound[None, :], scale * inverse.matrix, unknown)


# The inverse of the reduced Hessian: Z (Z^T H Z)^-1 Z^T, where H is the Lagrangian's and the
# columns of Z span the moves that keep the active bounds and constraints.


class Binding(NamedTuple):
    """The constraints c at a solution."""

    values: Callable[[Array], Array]
    multipliers: Array
    active: Array

    def pull(self, x: Array, weights: Array) -> Array:
        """The gradient of weights.c."""
        return jax.vjp(self.values, x)[1](weights)[0]


def inverse_at(
    evaluate: Callable[[Array], tuple[Array, Array]],
    x: Array,
    free: Array,
    room: Array,
    eps: float,
    most: Array,
    binding: Binding | None,
) -> Inverse:
    """`evaluate` gives f and its gradient, and the solve has left a slope of at `most` so much."""

    def pull(x: Array) -> Array:
        return jnp.where(free, binding.pull(x, binding.multipliers), 0) if binding else 0 * x

    def gradient(x: Array) -> Array:
        return jnp.where(free, evaluate(x)[1], 0) - pull(x)

    still = lax.stop_gradient(x)
    value, grad = lax.stop_gradient(evaluate(still))
    pulled = lax.stop_gradient(pull(still))
    slope = jnp.where(free, grad, 0) - pulled
    norm = jnp.linalg.norm(slope)
    at = Point(
        still, value, jnp.where(norm > most, trees.divide(most, norm), 1) * slope, free, room, eps
    )
    lagrangian = hessian_at(gradient, x, eps)
    diagonal = inverse_diagonal(lagrangian, at)
    if binding is None:
        axes = mesh.alike(jnp.diag(free.astype(x.dtype)), x)
        return inverse_of(lagrangian, axes, diagonal, at, lambda line: 0 * value)

    def normal(i: Array) -> Array:
        return binding.pull(x, jnp.zeros_like(binding.multipliers).at[i].set(1))

    sizes = abs(still) + trees.sqrt(trees.divide(abs(value), diagonal))
    sizes = jnp.where(sizes > 0, sizes, 1)
    # The multipliers are wrong by about the share of their pull that the gradient does not balance.
    share = trees.divide(abs(at.slope * pulled) @ sizes**2, pulled**2 @ sizes**2)
    bending = hessian_at(pull, x, eps)

    def doubt(line: Line) -> Array:
        return jnp.minimum(share + eps, 1) * abs(line.v @ bending.product(line))

    basis = tangent_basis(free, binding.active, normal, sizes, eps)
    return inverse_of(lagrangian, basis, diagonal, at, doubt)
