"""The rate, mu and L that a state implies, in the problem's own units."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import trees
from adaptax._step.auto.dense import Dense, scales
from adaptax._step.auto.schedule import BALL
from adaptax._step.auto.state import AutoState
from adaptax._step.conjugate import ConjugateState
from adaptax._step.state import AdaptiveState

OptimizerState: TypeAlias = AdaptiveState | AutoState | ConjugateState


class Estimates(NamedTuple):
    """What `get_rate`, `get_mu` and `get_lipschitz` return."""

    rate: Array
    mu: Array
    lipschitz: Array


def rate(state: OptimizerState) -> Array:
    """The rate alone, which costs nothing to read."""
    if isinstance(state, AdaptiveState):
        return state.tuning.rate
    if isinstance(state, ConjugateState):
        return state.rate
    learned = state.learned
    if isinstance(learned, Dense):
        return learned.pace.rate
    return jnp.where(
        learned.schedule.phase == BALL, learned.tuning.rate, learned.schedule.pace.rate
    )


def read(state: OptimizerState) -> Estimates:
    """A dense metric gives the extreme eigenvalues of its inverse, a limited one those it met."""
    if isinstance(state, AdaptiveState):
        return Estimates(state.tuning.rate, state.tuning.mu, state.tuning.lipschitz.value)
    if isinstance(state, ConjugateState):
        return Estimates(state.rate, jnp.minimum(state.mu, state.lipschitz), state.lipschitz)
    learned = state.learned
    if isinstance(learned, Dense):
        factor = lax.stop_gradient(learned.factor)
        rows = scales(factor)
        inverse = jnp.linalg.inv(factor / rows[:, None]) / rows[None, :]
        widest, narrowest = jnp.linalg.norm(factor, 2), 1 / jnp.linalg.norm(inverse, 2)
        return Estimates(rate(state), widest**-2, narrowest**-2)
    seen, tuning = learned.metric.reckoning, learned.tuning
    rolling = (learned.schedule.phase == BALL) | (seen.lowest == jnp.inf)
    ball = tuning.mu, tuning.lipschitz.value
    return Estimates(rate(state), *trees.where(rolling, ball, (seen.lowest, seen.highest)))
