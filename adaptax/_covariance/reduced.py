"""The inverse of the reduced Hessian: Z (Z^T H Z)^-1 Z^T, where H is the Lagrangian's and the
columns of Z span the moves that keep the active bounds and constraints."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import mesh, trees
from adaptax._covariance import hessian, inverse, tangent
from adaptax._covariance.hessian import Line
from adaptax._covariance.inverse import Inverse, Point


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
    lagrangian = hessian.at(gradient, x, eps)
    diagonal = inverse.diagonal(lagrangian, at)
    if binding is None:
        axes = mesh.alike(jnp.diag(free.astype(x.dtype)), x)
        return inverse.of(lagrangian, axes, diagonal, at, lambda line: 0 * value)

    def normal(i: Array) -> Array:
        return binding.pull(x, jnp.zeros_like(binding.multipliers).at[i].set(1))

    sizes = abs(still) + trees.sqrt(trees.divide(abs(value), diagonal))
    sizes = jnp.where(sizes > 0, sizes, 1)
    # The multipliers are wrong by about the share of their pull that the gradient does not balance.
    share = trees.divide(abs(at.slope * pulled) @ sizes**2, pulled**2 @ sizes**2)
    bending = hessian.at(pull, x, eps)

    def doubt(line: Line) -> Array:
        return jnp.minimum(share + eps, 1) * abs(line.v @ bending.product(line))

    basis = tangent.basis(free, binding.active, normal, sizes, eps)
    return inverse.of(lagrangian, basis, diagonal, at, doubt)
