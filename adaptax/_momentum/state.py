"""What an optimiser carries from step to step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import mesh, trees
from adaptax._arrays.trees import Scalar, Tree
from adaptax._momentum import estimator, lipschitz, safeguard

FORMAT = 1  # Checkpoints hold this layout. A change needs a new number and a migration.


class Tuning(NamedTuple):
    """The scalars from which a step's coefficients come."""

    estimator: estimator.EstimatorState
    lipschitz: lipschitz.LipschitzState
    safeguard: safeguard.SafeguardState
    memory: Array  # The method's own scalar.
    rate: Array
    mu: Array

    def distance(self, norm: Array) -> Array:
        """A bound on the distance to the minimum from a gradient of this norm, if mu is right."""
        return trees.where(
            (self.mu > 0) & ~self.lipschitz.probing, trees.divide(norm, self.mu), jnp.inf
        )


class AdaptiveState(NamedTuple):
    """An optimiser's state: two parameter-sized trees and a few scalars."""

    version: Array
    last_step: Tree  # From the last accepted gradient point to the next one.
    last_grad: Tree
    tuning: Tuning
    reach: Array  # The length of the first step, when L is not given.
    lookahead: Array  # Whether the method's iterate differs from the gradient point.


def initial(
    zeros: Tree, reach: Array, given: Scalar | None, window: int | None, lookahead: bool
) -> AdaptiveState:
    """The state before any gradient. `given` is the user's L, if any."""
    dtype = reach.dtype
    # Adding zero gives the state a buffer of its own, which it may donate.
    first = jnp.ones((), dtype) if given is None else trees.as_scalar(given, reach) + 0
    tuning = Tuning(
        estimator.init(window, dtype),
        lipschitz.init(first, probing=given is None),
        safeguard.init(dtype),
        memory=jnp.ones((), dtype),
        rate=jnp.zeros((), dtype),
        mu=jnp.zeros((), dtype),
    )
    return AdaptiveState(
        version=jnp.asarray(FORMAT, jnp.int32),
        last_step=zeros,
        last_grad=trees.zeros_like(zeros),
        tuning=mesh.alike(tuning, reach),
        reach=reach,
        lookahead=jnp.asarray(lookahead),
    )
