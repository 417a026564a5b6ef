"""What a step tells the stop rule."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays.trees import Tree


class Evaluation(NamedTuple):
    """The objective at a point."""

    x: Tree
    value: Array
    grad: Tree


class Reading(NamedTuple):
    """What a step found at the point that it stepped from."""

    value: Array
    norm: Array  # Of the gradient or the gradient mapping; NaN at a point that is not finite.
    size: Array  # The norm of x.
    stiffness: Array  # L, by which rounding in x becomes noise in the gradient.
    distance: Array  # The method's estimate of the way left to go.
    decrease: Array  # And of the fall in value.
    accepted: Array
    probing: Array  # Whether the point was only a probe,
    checking: Array  # and one of a check's.
    steps: Any = None  # Those since the last reading, if there can be more than one.

    @property
    def is_finite(self) -> Array:
        return self.norm < jnp.inf

    @property
    def is_broken(self) -> Array:
        """Whether it is not finite, at a point that was more than a probe."""
        return ~self.is_finite & ~self.probing
