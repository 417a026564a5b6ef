"""What an optimiser carries from step to step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import mesh, trees
from adaptax._arrays.trees import Scalar, Tree
from adaptax._momentum import backtrack, lipschitz, noise, safeguard
from adaptax._momentum.backtrack import Backtrack
from adaptax._momentum.noise import Baseline

FORMAT = 6  # Checkpoints hold this layout. A change needs a new number and a migration.


class TunerState(NamedTuple):
    """The scalars from which a step's coefficients come."""

    estimator: Any  # An `EstimatorState`, or a user's that is `Wrapped`.
    lipschitz: lipschitz.LipschitzState
    safeguard: safeguard.SafeguardState
    memory: Array  # The method's own scalar.
    rate: Array
    convexity: Array  # mu.
    baseline: Baseline
    noise: Array  # The fields of a `Noise`.
    backtrack: Backtrack
    steepest: Array  # The greatest norm of the gradient so far.

    def distance(self, norm: Array) -> Array:
        """A bound on the distance to the minimum from a gradient of this norm, if mu is right."""
        return trees.where(
            (self.convexity > 0) & ~self.lipschitz.probing,
            trees.divide(norm, self.convexity),
            jnp.inf,
        )


class MomentumState(NamedTuple):
    """An optimiser's state: two parameter-sized trees and a few scalars."""

    version: Array
    last_step: Tree  # From the last accepted gradient point to the next one.
    last_grad: Tree
    tuning: TunerState
    reach: Array  # 1% of |x0|, or 0.01 from the origin.
    lookahead: Array  # Whether the method's iterate differs from the gradient point.


def initial(
    zeros: Tree, reach: Array, given: Scalar | None, estimate: Any, lookahead: bool
) -> MomentumState:
    """The state before any gradient. `given` is the user's L, if any."""
    dtype = reach.dtype
    # Adding zero gives the state a buffer of its own, which it may donate.
    first = jnp.ones((), dtype) if given is None else trees.as_scalar(given, reach) + 0
    tuning = TunerState(
        estimate,
        lipschitz.init(first, probing=given is None),
        safeguard.init(dtype),
        memory=jnp.ones((), dtype),
        rate=jnp.zeros((), dtype),
        convexity=jnp.zeros((), dtype),
        baseline=noise.baseline(dtype),
        noise=noise.init(dtype),
        steepest=jnp.zeros((), dtype),
        backtrack=backtrack.init(jnp.zeros((), dtype)),
    )
    return MomentumState(
        version=jnp.asarray(FORMAT, jnp.int32),
        last_step=zeros,
        last_grad=trees.zeros_like(zeros),
        tuning=mesh.alike(tuning, reach),
        reach=reach,
        lookahead=jnp.asarray(lookahead),
    )
