"""The paper's estimate of the convergence rate: a geometric mean of recent norm ratios."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import DTypeLike

from adaptax._arrays import checks, trees
from adaptax._arrays.trees import Flag, Scalar
from adaptax._momentum.update import Method
from adaptax._tracing.jaxprs import Description

Window: TypeAlias = int | Array | None

CAPACITY = 64  # The longest window that can be traced, apart from the whole history.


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


def rate_estimator(window: Window = 5, *, stacked: bool = True) -> RateEstimator:
    """Estimate a linear convergence rate from a stream of gradient norms.

        rate = exp(mean of the last `window` values of log(R[k] / R[k-1]))

    Args:
        window: How many ratios to average. None or infinity averages them all, in constant memory.
            It may be traced, and is then infinity or at most 64. Any other gives a rate of -inf.
        stacked: Take R[k] = hypot(norm[k], norm[k-1]), as momentum methods do, rather than
            norm[k]. The first ratio is norm[1] / norm[0] either way.

    >>> estimator = rate_estimator(window=2, stacked=False)
    >>> state = estimator.init()
    >>> for norm in (64.0, 16.0, 16.0):
    ...     state = estimator.update(state, norm)
    >>> round(float(state.rate), 4)
    0.5
    """
    window = checked(window)
    slots = capacity(window) if isinstance(window, Array) else window
    return RateEstimator(
        lambda dtype=float: init(slots, dtype),
        lambda state, norm: update(state, norm, window, stacked),
    )


def init(window: int | None, dtype: DTypeLike) -> EstimatorState:
    """The state before any norm."""
    norms_and_rate = (jnp.zeros((), dtype) for _ in range(3))
    return EstimatorState(jnp.zeros(window or 1, dtype), jnp.zeros((), jnp.int32), *norms_and_rate)


def update(
    state: EstimatorState, norm: Scalar, window: Window, stacked: Flag, steps: Array | None = None
) -> EstimatorState:
    """Take in a norm. The arguments are those of `rate_estimator`.

    After several `steps` with no norms, the product of their ratios is still known, since it
    telescopes. Each step is given their geometric mean. Only adjacent norms are stacked.
    """
    if not isinstance(window, Array) and state.log_ratios.shape != (window or 1,):
        raise ValueError(
            f"This state was made with another window: its buffer has shape "
            f"{state.log_ratios.shape}, and window={window} needs {(window or 1,)}."
        )
    dtype, count = state.rate.dtype, state.seen
    norm = jnp.asarray(norm, dtype)
    # Ratios are formed in units of the last norm, so the objective's scale cancels exactly.
    unit = lax.stop_gradient(1 / trees.clamp(trees.where(count > 0, state.norm, 1)))
    limit = float(jnp.finfo(dtype).max) ** 0.25
    new, last, earlier = (
        trees.clip(n * unit, 1 / limit, limit) ** 2
        for n in (norm, *trees.where(count > 0, (state.norm, state.earlier_norm), (1, 1)))
    )
    stacked = stacked if steps is None else stacked & (steps == 1)
    square = trees.where(stacked & (count > 1), (new + last) / (last + earlier), new / last)
    entry = trees.where(count > 0, jnp.log(square) / 2, 0)
    log_ratios, mean = _added(state, entry, window, steps)
    rate = trees.where(count > 0, jnp.exp(mean), 0)
    if isinstance(window, Array):
        rate = trees.where(_fits(window, len(log_ratios)), rate, -jnp.inf)
    seen = jnp.asarray(optax.safe_increment(count)) if steps is None else count + steps
    return EstimatorState(log_ratios, seen, norm, state.norm, rate)


def _added(
    state: EstimatorState, entry: Array, window: Window, steps: Array | None
) -> tuple[Array, Array]:
    """The buffer with a new log-ratio, and the mean of those in the window."""
    old, dtype = state.log_ratios, entry.dtype
    ratios = state.seen if steps is None else state.seen + steps - 1

    def whole_history() -> tuple[Array, Array]:
        total = old[0] + entry
        return trees.select(trees.one_hot(len(old), jnp.int32(0)), total, old), total / _some(
            ratios, dtype
        )

    def ring(length: Array) -> tuple[Array, Array]:
        first, places = lax.rem(state.seen, length), jnp.arange(len(old), dtype=jnp.int32)
        if steps is None:
            new, each, total = places == first, entry, entry
        else:
            ahead = places - first + trees.select(places < first, length, 0)
            new, each = (ahead < steps) & (places < length), entry / steps.astype(dtype)
            total = each * jnp.minimum(steps, length).astype(dtype)
        unused = new | (places >= length) if isinstance(window, Array) else new
        total += trees.select(unused, 0, old).sum()
        return trees.select(new, each, old), total / _some(jnp.minimum(ratios, length), dtype)

    if not isinstance(window, Array):
        return whole_history() if window is None else ring(jnp.int32(window))
    length = trees.clip(window, 1, len(old)).astype(jnp.int32)
    return trees.where(window == jnp.inf, whole_history(), ring(length))


def _some(count: Array, dtype: DTypeLike) -> Array:
    return jnp.maximum(count, 1).astype(dtype)


def _fits(window: Array, capacity: int) -> Array:
    return (window == jnp.inf) | ((window >= 1) & (window <= capacity) & (window % 1 == 0))


def checked(window: Any) -> Window:
    """A checked window, with None for infinity. An array stays as it is, since it may be traced."""
    if not isinstance(window, Array | np.ndarray):
        window = None if isinstance(window, float | np.floating) and window == np.inf else window
        checks.window(window)
        return window
    if window.ndim:
        raise TypeError(f"window must be one number, got shape {window.shape}. Use jax.vmap.")
    window = jnp.real(jnp.asarray(window))  # `inject_hyperparams` may have made it complex.
    if not checks.is_traced(window) and not _fits(window, checks.LONGEST_WINDOW):
        raise ValueError(f"window must be a whole number from 1, or infinity; got {window}.")
    return window


def capacity(window: Array) -> int:
    """The buffer's length, which is the same whether or not such a window is traced."""
    return CAPACITY if checks.is_traced(window) or window == jnp.inf else max(int(window), CAPACITY)


@functools.cache
def _initialiser(capacity: int) -> Callable:
    """One object for each capacity, so that `jit` knows it again."""
    return functools.partial(init, capacity)


def _in_window(
    window: Array, stacked: Array, state: EstimatorState, norm: Array, steps: Array | None
) -> EstimatorState:
    return update(state, norm, window, stacked, steps)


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
    window = checked(window)
    if own is None and not isinstance(window, Array):
        return window, None
    if own is None:
        start = Partial(_initialiser(capacity(window)))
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
