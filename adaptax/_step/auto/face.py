"""The region around a point in which bounds and a penalty leave the objective smooth."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from adaptax._arrays import trees
from adaptax._arrays.trees import Tree


class Face(NamedTuple):
    """Each field is a tree like x. Without bounds or a penalty, all but `slope` are None.

    A variable that its gradient presses against a bound or a kink is held: both walls are at it.
    """

    slope: Tree  # The subgradient of least norm, which is zero where a variable is held.
    smooth: Tree = None  # The gradient of all that has no kink.
    pull: Tree = None  # The rest of the subgradient.
    kinked: Tree = None  # 1 where a variable is at a kink, and otherwise 0.
    lower: Tree = None  # The nearest bound or kink on each side.
    upper: Tree = None

    def change(self, to: "Face") -> Tree:
        """The change in the gradient on the way to a point inside or on this face's walls."""
        if self.smooth is None:
            return trees.combine((1, to.slope), (-1, self.slope))
        pulled = jax.tree.map(lambda k, a, b: (1 - k) * (b - a), to.kinked, self.pull, to.pull)
        return trees.combine((1, to.smooth), (-1, self.smooth), (1, pulled))

    def clip(self, x: Tree) -> Tree:
        """The nearest point within the walls."""
        return x if self.smooth is None else jax.tree.map(jnp.clip, x, self.lower, self.upper)

    def only_free(self, vector: Tree) -> Tree:
        """A vector with zeros for the variables that are held."""
        if self.smooth is None:
            return vector
        return jax.tree.map(lambda v, a, b: jnp.where(a < b, v, 0), vector, self.lower, self.upper)


FaceAt: TypeAlias = Callable[[Tree, Tree], Face]  # (x, gradient of the smooth part) -> face


def whole_space(x: Tree, grad: Tree) -> Face:
    """The face of a problem with no bounds and no penalty."""
    return Face(grad)
