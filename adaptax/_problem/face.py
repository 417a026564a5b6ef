"""The face on which a point lies: the box in which bounds and a penalty leave it smooth."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from adaptax._arrays import vectors as vec
from adaptax._arrays.vectors import Vector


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
