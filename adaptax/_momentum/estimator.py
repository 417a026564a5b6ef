"""The paper's estimate of the convergence rate: a geometric mean of recent norm ratios."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import DTypeLike

from adaptax._arrays import checks, trees
from adaptax._arrays.trees import Scalar


class EstimatorState(NamedTuple):
    """What the estimator remembers. `rate` is the estimate, and 0 until two norms are in."""

    log_ratios: Array  # A ring buffer, or one running sum for the whole history.
    seen: Array  # How many norms.
    norm: Array  # The last norm.
    earlier_norm: Array  # The one before it.
    rate: Array


class RateEstimator(NamedTuple):
    """`init(dtype=float) -> state` and `update(state, norm) -> state`."""

    init: Callable[..., EstimatorState]
    update: Callable[[EstimatorState, Scalar], EstimatorState]


def rate_estimator(window: int | None = 5, *, stacked: bool = True) -> RateEstimator:
    """Estimate a linear convergence rate from a stream of gradient norms.

        rate = exp(mean of the last `window` values of log(R[k] / R[k-1]))

    Args:
        window: How many ratios to average. None averages them all, in constant memory.
        stacked: Take R[k] = hypot(norm[k], norm[k-1]), as momentum methods do, rather than
            norm[k]. The first ratio is norm[1] / norm[0] either way.

    >>> estimator = rate_estimator(window=2, stacked=False)
    >>> state = estimator.init()
    >>> for norm in (64.0, 16.0, 16.0):
    ...     state = estimator.update(state, norm)
    >>> round(float(state.rate), 4)
    0.5
    """
    checks.window(window)
    return RateEstimator(
        lambda dtype=float: init(window, dtype),
        lambda state, norm: update(state, norm, window, stacked),
    )


def init(window: int | None, dtype: DTypeLike) -> EstimatorState:
    """The state before any norm."""
    norms_and_rate = (jnp.zeros((), dtype) for _ in range(3))
    return EstimatorState(jnp.zeros(window or 1, dtype), jnp.zeros((), jnp.int32), *norms_and_rate)


def update(
    state: EstimatorState, norm: Scalar, window: int | None, stacked: bool
) -> EstimatorState:
    """Take in a norm. The arguments are those of `rate_estimator`."""
    slots = window or 1
    if state.log_ratios.shape != (slots,):
        raise ValueError(
            f"This state was made with another window: its buffer has shape "
            f"{state.log_ratios.shape}, and window={window} needs {(slots,)}."
        )
    dtype, count = state.rate.dtype, state.seen
    norm = jnp.asarray(norm, dtype)
    # Ratios are formed in units of the last norm, so the objective's scale cancels exactly.
    unit = lax.stop_gradient(1 / trees.clamp(trees.where(count > 0, state.norm, 1)))
    limit = float(jnp.finfo(dtype).max) ** 0.25
    new, last, earlier = (
        jnp.clip(n * unit, 1 / limit, limit) ** 2
        for n in (norm, *trees.where(count > 0, (state.norm, state.earlier_norm), (1, 1)))
    )
    square = trees.where(stacked & (count > 1), (new + last) / (last + earlier), new / last)
    entry = trees.where(count > 0, jnp.log(square) / 2, 0)
    slot = trees.one_hot(slots, lax.rem(count, jnp.int32(slots)))
    if window is None:
        entry += state.log_ratios[0]
        total, filled = entry, count
    else:
        total, filled = (
            jnp.where(slot, 0, state.log_ratios).sum() + entry,
            jnp.minimum(count, slots),
        )
    rate = trees.where(count > 0, jnp.exp(total / jnp.maximum(filled, 1).astype(dtype)), 0)
    seen = jnp.asarray(optax.safe_increment(count))
    return EstimatorState(jnp.where(slot, entry, state.log_ratios), seen, norm, state.norm, rate)
