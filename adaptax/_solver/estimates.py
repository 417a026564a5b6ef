"""The rate, mu and L that a state implies, in the problem's own units."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import control, trees
from adaptax._metric.state import AutoState, Phase
from adaptax._momentum.conjugate import ConjugateState
from adaptax._momentum.state import MomentumState

OptimizerState: TypeAlias = MomentumState | AutoState | ConjugateState


class Estimates(NamedTuple):
    """What `get_rate`, `get_mu` and `get_lipschitz` return."""

    rate: Array
    mu: Array
    lipschitz: Array


def rate(state: OptimizerState) -> Array:
    """The rate alone, which costs nothing to read."""
    if isinstance(state, MomentumState):
        return state.tuning.rate
    if isinstance(state, ConjugateState):
        return state.rate
    return jnp.where(state.method == Phase.MOMENTUM, state.tuning.rate, jnp.exp(-state.pace.speed))


def read(state: OptimizerState) -> Estimates:
    """The extreme curvatures that a limited metric met, or those that a dense one implies."""
    if isinstance(state, MomentumState):
        return Estimates(state.tuning.rate, state.tuning.convexity, state.tuning.lipschitz.constant)
    if isinstance(state, ConjugateState):
        return Estimates(state.rate, jnp.minimum(state.mu, state.lipschitz), state.lipschitz)
    extremes = state.tuning.convexity, state.tuning.lipschitz.constant
    if met := state.limited:
        extremes = trees.where(met.lowest < jnp.inf, (met.lowest, met.highest), extremes)
    elif state.dense:
        factor = lax.stop_gradient(state.dense.factor)
        extremes = control.when(
            state.method == Phase.DENSE, lambda _: _eigenvalues(factor), extremes
        )
    return Estimates(rate(state), *extremes)


def _eigenvalues(factor: Array) -> tuple[Array, Array]:
    """The least and the greatest of (J J^T)^-1. J's rows are evened out before it is inverted."""
    rows = abs(factor).max(axis=1)
    # With J = D L Q, the inverse has the norm of L^-1 D^-1. The lower triangle holds L.
    lower = jnp.linalg.qr((factor / rows[:, None]).T, mode="raw")[0]
    inverse = jax.scipy.linalg.solve_triangular(lower, jnp.diag(1 / rows), lower=True)
    return _spectral_norm(factor) ** -2, _spectral_norm(inverse) ** 2


def _spectral_norm(matrix: Array) -> Array:
    """NaN unless the matrix is finite. LAPACK would print a complaint."""
    finite = jnp.isfinite(matrix)
    return jnp.where(finite.all(), jnp.linalg.norm(jnp.where(finite, matrix, 0), 2), jnp.nan)
