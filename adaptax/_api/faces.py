"""The faces of bounds and of the built-in penalties."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Tree
from adaptax._problem.face import Face


class Kinks(NamedTuple):
    """A penalty near a point, as trees like x: a smooth part, and weight * size of each group."""

    smooth: Tree  # The gradient, with that of the penalty's smooth part added.
    weight: Tree
    size: Tree  # The norm of x over each variable's group.
    force: Tree  # The same norm of `smooth`.


def no_kinks(x: Tree, grad: Tree) -> Kinks:
    """Those of no penalty."""
    zeros = trees.zeros_like(x)
    return Kinks(grad, zeros, zeros, zeros)


def face(x: Tree, kinks: Kinks, bounds: tuple[Tree, Tree] | None) -> Face:
    """The face at x. A penalised variable may reach zero, but not cross it in one step."""
    if bounds is None:
        bounds = jax.tree.map(lambda _: -jnp.inf, x), jax.tree.map(lambda _: jnp.inf, x)
    faces = jax.tree.map(
        lambda x, low, high, *k: _leaf(x, Kinks(*k), low, high), x, *bounds, *kinks
    )
    return Face(*(jax.tree.map(lambda _, f, i=i: f[i], x, faces) for i in range(len(Face._fields))))


def _leaf(x: Array, kinks: Kinks, low: Array, high: Array) -> Face:
    smooth, weight, size, force = (trees.spread_like(part, x) for part in kinks)
    kinked = (size == 0) & (weight > 0)
    # At a kink the penalty cancels as much of the gradient as it can.
    pull = weight * jnp.where(
        kinked, -trees.divide(smooth, jnp.maximum(force, weight)), trees.divide(x, size)
    )
    slope = jnp.where(kinked & (force <= weight), 0, smooth + pull)
    side = jnp.where(x == 0, -slope, x)
    low, high = (trees.spread_like(bound, x) for bound in (low, high))
    walled = (weight > 0) & ((x != 0) | kinked)  # A zero in a group that is not zero is no kink.
    lower = jnp.where(walled & (side >= 0), jnp.maximum(low, 0), low)
    upper = jnp.where(walled & (side <= 0), jnp.minimum(high, 0), high)
    held = ((slope > 0) & (x <= lower)) | ((slope < 0) & (x >= upper)) | (lower == upper)
    # Walls that meet would hide a gradient that is not finite.
    held &= jnp.isfinite(smooth)
    walls = jnp.where(held, x, lower), jnp.where(held, x, upper)
    return Face(jnp.where(held, 0, slope), smooth, pull, kinked.astype(x.dtype), *walls)
