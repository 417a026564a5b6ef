"""Choices that are not static: a user's own method or estimator, and a traced window."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike

from adaptax._arrays import checks, trees
from adaptax._momentum import estimator
from adaptax._momentum.estimator import EstimatorState, RateEstimator
from adaptax._momentum.method import Method
from adaptax._tracing.description import Description


@functools.cache
def _initialiser(capacity: int) -> Callable:
    """One object for each capacity, so that `jit` knows it again."""
    return functools.partial(estimator.init, capacity)


def _in_window(
    window: Array, stacked: Array, state: EstimatorState, norm: Array, steps: Array | None
) -> EstimatorState:
    return estimator.update(state, norm, window, stacked, steps)


class Wrapped(NamedTuple):
    """The state of a user's estimator, beside what a step reads of any."""

    own: Any
    seen: Array
    norm: Array
    rate: Array


def _wrapped_init(own: Callable, dtype: DTypeLike) -> Wrapped:
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), own(dtype))
    if not checks.is_scalar(getattr(state, "rate", None)):
        raise TypeError(
            "An estimator's state must be a pytree with a scalar attribute `rate`, such as a "
            f"NamedTuple; got {type(state).__name__}."
        )
    return Wrapped(state, jnp.zeros((), jnp.int32), jnp.zeros((), dtype), jnp.zeros((), dtype))


def _wrapped_update(
    own: Callable, least: Array, state: Wrapped, norm: Array, steps: None
) -> Wrapped:
    new = own(state.own, norm)
    checks.same_shapes("What the estimator's update returns", new, "its state", state.own)
    rate = trees.as_scalar(new.rate, state.rate)
    # The ratio of two zero norms is NaN, and is ignored.
    rate = trees.where(jnp.isnan(rate), state.rate, jnp.maximum(rate, least.astype(rate.dtype)))
    seen = jnp.asarray(optax.safe_increment(state.seen))
    return Wrapped(trees.cast_like(new, state.own), seen, norm, rate)


class Dynamic(NamedTuple):
    """An estimator as a pytree."""

    init: Callable  # dtype -> state
    update: Callable  # (state, norm, steps) -> state


def chosen(
    window: Any, own: Any, stacked: bool, safeguard: bool
) -> tuple[int | None, Dynamic | None]:
    """The static window and the dynamic estimator, if any, that a user's arguments stand for."""
    window = estimator.checked(window)
    if own is None and not isinstance(window, Array):
        return window, None
    if own is None:
        start = Partial(_initialiser(estimator.capacity(window)))
        return None, Dynamic(start, Partial(_in_window, window, np.asarray(stacked)))
    if not all(callable(getattr(own, name, None)) for name in RateEstimator._fields):
        raise TypeError(
            f"estimator must have init and update, as rate_estimator gives; got {own!r}."
        )
    if not isinstance(window, Array) and window != 5:
        raise ValueError("Pass window or estimator, not both.")
    least = np.float32(0 if safeguard else -np.inf)  # The safeguard holds a rate in [0, 1).
    functions = (
        Partial(_wrapped_init, Partial(own.init)),
        Partial(_wrapped_update, Partial(own.update), least),
    )
    return None, Dynamic(*functions)


def code_of(method: Method, dynamic: Dynamic | None = None) -> Hashable:
    """What a user's method and estimator compute now, or None if there is neither.

    `jit` knows a function only as an object, and would miss a change in a value that it reads.
    """
    functions = method.rate, method.mu, method.coefficients
    if not dynamic and all(getattr(f, "__module__", "").startswith("adaptax.") for f in functions):
        return None

    def everything(x: Array) -> tuple:
        estimate = dynamic and dynamic.update(dynamic.init(x.dtype), x, None)
        return method.rate(x), method.mu(x), method._at(x, x), estimate

    return Description(jax.make_jaxpr(everything)(np.zeros((), jnp.result_type(float))), True)
