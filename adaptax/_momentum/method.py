"""What a method is: a map from a convergence rate to mu and to three coefficients."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from adaptax._arrays.trees import Scalar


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
