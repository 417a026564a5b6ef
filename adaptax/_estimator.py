"""The paper's estimate of the convergence rate: a geometric mean of recent norm ratios."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from adaptax import _checks, _tree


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
    update: Callable[[EstimatorState, Any], EstimatorState]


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
    _checks.window(window)
    slots = window or 1

    def init(dtype: Any = float) -> EstimatorState:
        norms_and_rate = (jnp.zeros((), dtype) for _ in range(3))
        return EstimatorState(jnp.zeros(slots, dtype), jnp.zeros((), jnp.int32), *norms_and_rate)

    def update(state: EstimatorState, norm: Any) -> EstimatorState:
        if state.log_ratios.shape != (slots,):
            raise ValueError(
                f"This state was made with another window: its buffer has shape "
                f"{state.log_ratios.shape}, and window={window} needs {(slots,)}."
            )
        dtype, count = state.rate.dtype, state.seen
        norm = jnp.asarray(norm, dtype)
        # Ratios are formed in units of the last norm, so the objective's scale cancels exactly.
        unit = lax.stop_gradient(1 / _tree.clamp(state.norm))
        limit = float(jnp.finfo(dtype).max) ** 0.25
        new, last, earlier = (
            jnp.clip(n * unit, 1 / limit, limit) ** 2
            for n in (norm, state.norm, state.earlier_norm)
        )
        square = jnp.where(stacked & (count > 1), (new + last) / (last + earlier), new / last)
        log_ratio = jnp.where(count > 0, jnp.log(square) / 2, 0)
        if window is None:
            log_ratios, filled = state.log_ratios + log_ratio, count
        else:
            slot = jnp.arange(slots, dtype=count.dtype) == count % slots
            log_ratios, filled = jnp.where(slot, log_ratio, state.log_ratios), count.clip(max=slots)
        rate = jnp.exp(log_ratios.sum() / filled.clip(min=1).astype(dtype))
        rate = jnp.where(count > 0, rate, 0)
        return EstimatorState(
            log_ratios, jnp.asarray(optax.safe_increment(count)), norm, state.norm, rate
        )

    return RateEstimator(init, update)
