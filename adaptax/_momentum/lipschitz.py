"""The running estimate of L, the gradient's Lipschitz constant, from gradients alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Scalar
from adaptax._momentum.secant import Secant

FIRST_STEP = 0.01  # As a share of |x0|, or in absolute terms from the origin.
GENTLEST = 1e8  # The most by which it is shortened, so as to spare a small variable.
MARGIN = 1.05  # A secant is a lower bound on L, and heavy ball runs at the edge of stability.
LEAP = 10.0  # The most by which a step's length is rescaled on one reading.
PATIENCE = 5.0  # Steps between attempts to halve L, and the factor by which that wait grows.


class LipschitzState(NamedTuple):
    """The estimate, and the evidence for lowering it."""

    constant: Array
    probing: Array  # No secant has come near the estimate yet.
    highest: Array  # The highest curvature of this stretch of steps.
    waited: Array  # Steps into the stretch.
    patience: Array  # The stretch's length.
    on_trial: Array  # The last stretch halved the estimate, and no secant has objected.


def init(value: Array, probing: Array | bool) -> LipschitzState:
    """Start from `value`, which is a guess from above if `probing`."""
    return LipschitzState(
        constant=value,
        probing=jnp.asarray(probing),
        highest=jnp.zeros((), value.dtype),
        waited=jnp.zeros((), value.dtype),
        patience=jnp.full((), PATIENCE, value.dtype),
        on_trial=jnp.asarray(False),
    )


def reach(size: Array) -> Array:
    """The length of the first step from a point of norm `size`."""
    return FIRST_STEP * trees.where((size > 0) & (size < jnp.inf), size, 1)


def start_size(reach: Array) -> Array:
    """The inverse of `reach`: |x0|, or 1 from the origin."""
    return reach / FIRST_STEP


def caution(reach: Array, smallest: Array, n: Array) -> Array:
    """The factor by which the first step is shortened, to spare the smallest of n variables.

    An even share of that step then moves the variable by at most half of itself.
    """
    return jnp.clip(trees.divide(2 * reach, smallest * jnp.sqrt(n)), 1, GENTLEST)


def first_guess(norm: Array, length: Array) -> Array:
    """The L for which a gradient of this norm gives a step of this length."""
    return trees.where(norm > 0, trees.clamp(norm / length), 1)


def fix(state: LipschitzState, value: Scalar) -> LipschitzState:
    """Take a user's word for L."""
    return state._replace(
        constant=trees.as_scalar(value, state.constant), probing=jnp.asarray(False)
    )


def track(
    state: LipschitzState,
    secant: Secant,
    reach: Array,
    first: Array,
    stale: Array | bool,
    steps: Array | None = None,
) -> LipschitzState:
    """The estimate after a gradient, which is the `first`, or ends a `stale` step, or neither."""
    # The first gradient has no secant. That of a zero or stale gradient is ignored.
    blind = first | stale | (secant.norm == 0)
    state = trees.where(blind, state, _update(state, secant.high, steps))
    guess = first_guess(secant.norm, reach / state.constant)  # Until now the value is `caution`.
    return state._replace(
        constant=trees.where(first & state.probing, guess, state.constant),
        probing=state.probing | stale,
    )


def _update(state: LipschitzState, secant: Array, steps: Array | None) -> LipschitzState:
    """Take in a curvature, given as a multiple of the estimate.

    The estimate rises at once. It falls fast while probing, and afterwards by halves, after a
    whole stretch of steps that saw nothing above half of it. A halving that has to be undone
    costs momentum, so it makes the next stretch longer.
    """
    seen = MARGIN * trees.where(secant < jnp.inf, secant, 0) * state.constant
    probing = state.probing & (seen < state.constant / LEAP)
    undone = state.on_trial & (seen > state.constant)
    patience = trees.where(undone, state.patience * PATIENCE, state.patience)
    waited = state.waited + (1 if steps is None else steps.astype(seen.dtype))
    highest = jnp.maximum(state.highest, seen)
    value = jnp.maximum(seen, trees.where(state.probing, state.constant / LEAP, state.constant))

    over, on_trial = waited >= patience, state.on_trial & ~undone
    halve = over & (highest < value / 2)
    fresh = over | state.probing
    return LipschitzState(
        constant=trees.clamp(trees.where(halve, value / 2, value)),
        probing=probing,
        highest=trees.where(fresh, 0, highest),
        waited=trees.where(fresh, 0, waited),
        patience=patience,
        on_trial=trees.where(over, halve, on_trial),
    )


def double(state: LipschitzState) -> LipschitzState:
    """Raise the estimate to break a cycle, and wait longer before halving it back into one.

    A norm can also stand still on a long, winding way down. If no curvature came near the estimate,
    that is the likelier cause, and the estimate stays.
    """
    raised = state._replace(
        constant=trees.clamp(2 * state.constant),
        patience=jnp.minimum(state.patience * PATIENCE, jnp.finfo(state.constant.dtype).max),
        on_trial=jnp.zeros_like(state.on_trial),
    )
    return trees.where(state.highest >= state.constant / 2, raised, state)
