"""What an optimiser carries from step to step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import mesh, trees
from adaptax._arrays.trees import Scalar, Tree
from adaptax._momentum import lipschitz, noise, safeguard
from adaptax._momentum.noise import Baseline

FORMAT = 5  # Checkpoints hold this layout. A change needs a new number and a migration.


class TuningState(NamedTuple):
    """The scalars from which a step's coefficients come."""

    estimator: Any  # An `EstimatorState`, or a user's that is `Wrapped`.
    lipschitz: lipschitz.LipschitzState
    safeguard: safeguard.SafeguardState
    memory: Array  # The method's own scalar.
    rate: Array
    convexity: Array  # mu.
    baseline: Baseline
    noise: Array  # The fields of a `Noise`.

    def distance(self, norm: Array) -> Array:
        """A bound on the distance to the minimum from a gradient of this norm, if mu is right."""
        return trees.where(
            (self.convexity > 0) & ~self.lipschitz.probing,
            trees.divide(norm, self.convexity),
            jnp.inf,
        )


class AdaptiveState(NamedTuple):
    """An optimiser's state: two parameter-sized trees and a few scalars."""

    version: Array
    last_step: Tree  # From the last accepted gradient point to the next one.
    last_grad: Tree
    tuning: TuningState
    reach: Array  # The length of the first step, when L is not given.
    lookahead: Array  # Whether the method's iterate differs from the gradient point.


def initial(
    zeros: Tree, reach: Array, given: Scalar | None, estimate: Any, lookahead: bool
) -> AdaptiveState:
    """The state before any gradient. `given` is the user's L, if any."""
    dtype = reach.dtype
    # Adding zero gives the state a buffer of its own, which it may donate.
    first = jnp.ones((), dtype) if given is None else trees.as_scalar(given, reach) + 0
    tuning = TuningState(
        estimate,
        lipschitz.init(first, probing=given is None),
        safeguard.init(dtype),
        memory=jnp.ones((), dtype),
        rate=jnp.zeros((), dtype),
        convexity=jnp.zeros((), dtype),
        baseline=noise.baseline(dtype),
        noise=noise.init(dtype),
    )
    return AdaptiveState(
        version=jnp.asarray(FORMAT, jnp.int32),
        last_step=zeros,
        last_grad=trees.zeros_like(zeros),
        tuning=mesh.alike(tuning, reach),
        reach=reach,
        lookahead=jnp.asarray(lookahead),
    )
