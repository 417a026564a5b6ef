"""What a method is, and how its coefficients become a change in the parameters."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Scalar, Tree


class Coefficients(NamedTuple):
    """The weights of one step, with v the last step and g, g' the last two gradients.

    v <- momentum * v - (step * g + correction * (g - g')) / L
    """

    step: Scalar
    momentum: Scalar = 0.0
    correction: Scalar = 0.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """A first-order method, written for L = 1. Each function takes and returns JAX scalars.

    Attributes:
        rate: The rate at which the tuned method converges, given mu in [0, 1].
        mu: The inverse of `rate`.
        coefficients: The tuned method's `Coefficients`, given its rate.
        stacked: Whether the estimator reads stacked norms, as methods with momentum need.
        lookahead: Whether the method's iterate is a gradient step from the last gradient point,
            rather than the point where the next gradient is taken.
    """

    rate: Callable[[Array], Array]
    mu: Callable[[Array], Array]
    coefficients: Callable[[Array], Coefficients]
    stacked: bool = True
    lookahead: bool = False

    def _at(self, rate: Array, memory: Array) -> tuple[Coefficients, Array]:
        """This step's coefficients, and a scalar (1 at first) for methods with a schedule."""
        return self.coefficients(rate), memory


class Weights(NamedTuple):
    """A step's coefficients in the problem's own units.

    v <- momentum * v - step * g - correction * (g - rescale * g')
    """

    momentum: Array
    step: Array
    correction: Array
    rescale: Scalar
    accepted: trees.Flag  # If not, the gradient is dropped, and v is measured from the old point.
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
