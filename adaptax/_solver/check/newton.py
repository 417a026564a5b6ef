"""What probing a site along conjugate directions yields."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays.trees import Tree
from adaptax._solver.check.line import FLAT


class Newton(NamedTuple):
    """What the probes found."""

    shape: Array  # The worst of the lines' shapes, and FLAT only if all were.
    step: Tree  # With a shape of LOWER, the move to the lower point.
    norm: Callable[[Tree], Array]  # Of a gradient, in the metric that was measured.
    compliance: Tree  # About the inverse of the Hessian's diagonal, and 0 where that is.
    metric: Tree  # J, or the scales s.
    partial: Array  # Whether some direction could not be measured, having no slope to speak of.
    evals: Array


def worst(so_far: Array, shape: Array) -> Array:
    """The shape that stands for a set of lines, after one more."""
    return jnp.where((so_far == FLAT) | (shape > FLAT), shape, so_far)
