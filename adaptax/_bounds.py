"""A box, and the face that it and a penalty leave free. Solvers and optimisers share these."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Tree
from adaptax._arrays.vectors import Vector

Box: TypeAlias = tuple[Tree, Tree]  # The lower and the upper bounds, whose leaves broadcast to x's.


class Face(NamedTuple):
    """Each field is shaped like x. Without bounds or a penalty, all but `slope` are None.

    A variable that its gradient presses against a bound or a kink is active, with both of its
    bounds at it. The others are free, and that includes one with no slope on its bound.
    """

    slope: Vector  # The subgradient of least norm, which is zero where a variable is active.
    smooth: Vector = None  # The gradient of all that has no kink.
    pull: Vector = None  # The rest of the subgradient.
    kinked: Vector = None  # 1 where a variable is at a kink, and otherwise 0.
    lower: Vector = None  # The nearest bound or kink on each side.
    upper: Vector = None

    @property
    def bounded(self) -> bool:
        return self.smooth is not None

    @property
    def free(self) -> Vector:
        """The mask of the free variables."""
        if self.bounded:
            return self.lower < self.upper
        return vec.each(lambda g: jnp.ones_like(g, bool), self.slope)

    def change(self, to: "Face") -> Vector:
        """The change in the free variables' gradient, on the way to a point of this face."""
        if not self.bounded:
            return to.slope - self.slope
        return self.only_free(to.smooth - self.smooth + (1 - to.kinked) * (to.pull - self.pull))

    def clip(self, x: Vector) -> Vector:
        """The nearest point of the face."""
        return vec.clip(x, self.lower, self.upper) if self.bounded else x

    def only_free(self, vector: Vector) -> Vector:
        """A vector, or a tree like x, with zeros for the active variables."""
        if not self.bounded:
            return vector
        return jax.tree.map(lambda v, a, b: jnp.where(a < b, v, 0), vector, self.lower, self.upper)


FaceAt: TypeAlias = Callable[[Vector, Vector], Face]  # (x, gradient of the smooth part) -> face


def whole_space(x: Vector, grad: Vector) -> Face:
    """The face of a problem with no bounds and no penalty."""
    return Face(grad)


def clip(x: Tree, lower: Tree, upper: Tree) -> Tree:
    """Project onto the box; NaN where traced bounds cross.

    `jnp.clip` would split the derivative in half at a bound, where it belongs to the bound.
    """

    def leaf(x: Array, low: Array, high: Array) -> Array:
        low, high = trees.spread_like(low, x), trees.spread_like(high, x)
        return jnp.where(
            low <= high, jnp.where(x <= low, low, jnp.where(x >= high, high, x)), jnp.nan
        )

    return jax.tree.map(leaf, x, lower, upper)


def active_mask(x: Tree, lower: Tree, upper: Tree) -> Tree:
    """-1 on a lower bound, 1 on an upper one, and otherwise 0."""

    def leaf(x: Array, low: Array, high: Array) -> Array:
        low, high = trees.spread_like(low, x), trees.spread_like(high, x)
        return jnp.where(x <= low, -1, (x >= high).astype(jnp.int8))

    return jax.tree.map(leaf, x, lower, upper)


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


def face_of(x: Tree, kinks: Kinks, bounds: Box | None) -> Face:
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


def nudge(x: Array) -> Array:
    """The least move that can be relied on to register, even when squared."""
    info = jnp.finfo(x.dtype)
    return jnp.maximum(2 * float(info.eps) * abs(x), float(info.tiny) ** (1 / 3))


def off_bounds(x: Tree, lower: Tree, upper: Tree) -> Tree:
    """x, nudged off any bound."""

    def leaf(x: Array, low: Array, high: Array) -> Array:
        low, high = trees.spread_like(low, x), trees.spread_like(high, x)
        move = jnp.minimum(nudge(x), (high - low) / 2)
        return jnp.where(x <= low, x + move, jnp.where(x >= high, x - move, x))

    return jax.tree.map(leaf, x, lower, upper)


def without_fixed(grad: Tree, lower: Tree, upper: Tree) -> Tree:
    """Zero for each variable whose bounds meet, since no gradient could move it."""

    def leaf(g: Array, low: Array, high: Array) -> Array:
        return jnp.where(trees.spread_like(low, g) == trees.spread_like(high, g), 0, g)

    return jax.tree.map(leaf, grad, lower, upper)


def is_lost_on_bound(grad: Tree, x: Tree, nudged: Tree, inner: InnerProduct) -> Array:
    """Whether a gradient is not finite, and x is on a bound."""

    def terms(g: Array, x: Array, nudged: Array) -> list[Array]:
        return [(~jnp.isfinite(g)).astype(g.dtype), (x != nudged).astype(g.dtype)]

    broken, moved = inner.sums(terms, grad, x, nudged)
    return (broken > 0) & (moved > 0)


def brought_in(
    x: Tree, grad: Tree, box: Box, begun: Array, inner: InnerProduct
) -> tuple[Tree, Array]:
    """Where an optimiser must go for a gradient that it can use, and whether that is not x.

    So it is outside the box, and before a run has `begun`, on a bound where the gradient is lost.
    """
    inside, nudged = clip(x, *box), off_bounds(x, *box)
    (outside,) = inner.sums(lambda x, y: [(x != y).astype(x.dtype)], x, inside)
    lost = ~begun & is_lost_on_bound(grad, x, nudged, inner)
    return trees.where(outside > 0, inside, nudged), (outside > 0) | lost


def landing(point: Tree, step: Tree, box: Box) -> Tree:
    """point + step, but exactly on each bound that the step reaches."""

    def leaf(x: Array, step: Array, low: Array, high: Array) -> Array:
        low, high = trees.spread_like(low, x), trees.spread_like(high, x)
        return jnp.where(step <= low - x, low, jnp.where(step >= high - x, high, x + step))

    return clip(jax.tree.map(leaf, point, step, *box), *box)


def update_to(target: Tree, x: Tree, lower: Tree, upper: Tree) -> Tree:
    """target - x, less a rounding wherever adding it to x would leave the box."""

    def leaf(target: Array, x: Array, low: Array, high: Array) -> Array:
        low, high = trees.spread_like(low, x), trees.spread_like(high, x)
        update = jnp.where(target == x, 0, target - x)
        end = x + lax.optimization_barrier(update)
        rounding = float(jnp.finfo(x.dtype).eps) * abs(update)
        return update + jnp.where(end < low, rounding, jnp.where(end > high, -rounding, 0))

    return jax.tree.map(leaf, target, x, lower, upper)
