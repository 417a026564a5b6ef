"""Hessian-vector products with their errors: by differentiation, or by differences of gradients."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import control, trees
from adaptax._tracing import jaxprs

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


def at(gradient: Callable[[Array], Array], x: Array, eps: float) -> Hessian:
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
