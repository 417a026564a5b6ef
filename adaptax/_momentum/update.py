"""From coefficients to the change in the parameters."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Scalar, Tree
from adaptax._momentum.method import Coefficients


class Weights(NamedTuple):
    """A step's coefficients in the problem's own units.

    v <- momentum * v - step * g - correction * (g - rescale * g')
    """

    momentum: Array
    step: Array
    correction: Array
    rescale: Scalar
    accepted: Array  # If not, the gradient is dropped, and v is measured from the old point.
    share: Array  # The update to the parameters, as a multiple of the new v.


class Move(NamedTuple):
    """The update to the parameters, and the two vectors that the next step needs."""

    update: Tree
    last_step: Tree
    last_grad: Tree


def plain_if(condition: Array, coefficients: Coefficients) -> Coefficients:
    """Gradient descent with step 1 / L where `condition` holds."""
    return trees.where(condition, Coefficients(step=1.0), Coefficients(*coefficients))


def weigh(coefficients: Coefficients, lipschitz: Array, last_lipschitz: Array | None) -> Weights:
    """Put L into coefficients. With `last_lipschitz`, each gradient is divided by its own L."""
    step, momentum, correction = (jnp.asarray(c, lipschitz.dtype) for c in coefficients)
    rescale = np.ones((), step.dtype) if last_lipschitz is None else lipschitz / last_lipschitz
    accepted, share = jnp.asarray(True), jnp.ones_like(step)
    return Weights(momentum, step / lipschitz, correction / lipschitz, rescale, accepted, share)


def held(weights: Weights, keep: Array) -> Weights:
    """Drop the gradient, and go from the old step's end to that of a share of it."""
    zero = jnp.zeros_like(keep)
    return Weights(keep, zero, zero, weights.rescale, jnp.asarray(False), 1 - 1 / keep)


def move(weights: Weights, last_step: Tree, last_grad: Tree, grad: Tree) -> Move:
    """Apply the equation of `Weights`."""
    grad = trees.where(weights.accepted, grad, last_grad)
    change = trees.combine((1, grad), (-weights.rescale, last_grad))
    step = trees.combine(
        (weights.momentum, last_step), (-weights.step, grad), (-weights.correction, change)
    )
    return Move(trees.combine((weights.share, step)), step, grad)
