"""The running estimate of L, the gradient's Lipschitz constant, from gradients alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Scalar
from adaptax._momentum import backtrack
from adaptax._momentum.secant import Secant

FIRST_STEP = 0.01  # As a share of a variable's size, or in absolute terms from zero.
SMALLEST = 1e-8  # A variable counts as at least this share of |x0|, or of 1 if that is less.
MARGIN = 1.05  # A secant is a lower bound on L, and heavy ball runs at the edge of stability.
PATIENCE = 5.0  # Steps between attempts to halve L, and the factor by which that wait grows.


class LipschitzState(NamedTuple):
    """The estimate, and the evidence for lowering it."""

    constant: Array
    probing: Array  # No secant has come near the estimate yet.
    highest: Array  # The highest curvature of this stretch of steps, or while probing the last.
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
    """1% of a point's norm, which is the length of the published form's first step."""
    return FIRST_STEP * trees.where((size > 0) & (size < jnp.inf), size, 1)


def start_size(reach: Array) -> Array:
    """The inverse of `reach`: |x0|, or 1 from the origin."""
    return reach / FIRST_STEP


def first_length(n: Array, reciprocals: Array) -> Array:
    """That which moves n variables by 1% of the harmonic mean of their sizes.

    No huge variable can raise that mean much, and a small one is spared.
    """
    return FIRST_STEP * jnp.sqrt(n) * n / reciprocals


def first_guess(norm: Array, length: Array) -> Array:
    """The L for which a gradient of this norm gives a step of this length."""
    return trees.where(norm > 0, trees.clamp(norm / length), 1)


def fix(state: LipschitzState, value: Scalar) -> LipschitzState:
    """Take a user's word for L."""
    return state._replace(
        constant=trees.as_scalar(value, state.constant), probing=jnp.asarray(False)
    )


def signed(secant: Secant) -> Array:
    """The curvature met, with the margin, over L. It is negative unless the slope rose."""
    seen = MARGIN * trees.where(secant.high < jnp.inf, secant.high, 0)
    return trees.where(secant.low > 0, seen, -seen)


def shortened(state: LipschitzState, secant: Secant, keep: Array) -> LipschitzState:
    """The estimate for a first step that is cut to a share. Its secant is kept for comparison."""
    constant = trees.clamp(state.constant / keep)
    return state._replace(constant=constant, highest=signed(secant) * state.constant)


def lowering(state: LipschitzState, secant: Secant, last_norm: Array, short: Array) -> Array:
    """The factor on L, while probing, for the longest step that the secants so far vouch for.

    After a step that was cut `short` they also vouch for the long one, if it agreed. Where the
    objective curves downwards, a step changes the gradient by at most half, and probing goes on.
    """
    change, leap = signed(secant), jnp.full_like(last_norm, backtrack.LEAP)
    agreed = trees.where(short, leap / backtrack.SHARE, leap)
    growth = backtrack.growth(change, state.highest / state.constant, agreed)
    return jnp.maximum(trees.divide(secant.norm, last_norm) / growth, -2 * change)


def track(
    state: LipschitzState,
    secant: Secant,
    reach: Array,
    first: Array,
    lowest: Array,
    steps: Array | None = None,
) -> LipschitzState:
    """The estimate after a gradient, which may be the `first`. A probe lowers it to `lowest`."""
    # The first gradient has no secant, and that of a zero gradient is ignored.
    state = trees.where(first | (secant.norm == 0), state, _update(state, secant, lowest, steps))
    guess = first_guess(secant.norm, reach / state.constant)  # Until now it held that ratio.
    return state._replace(constant=trees.where(first & state.probing, guess, state.constant))


def _update(
    state: LipschitzState, secant: Secant, lowest: Array, steps: Array | None
) -> LipschitzState:
    """Take in a curvature.

    The estimate rises at once. It falls fast while probing, and afterwards by halves, after a
    whole stretch of steps that saw nothing above half of it. A halving that has to be undone
    costs momentum, so it makes the next stretch longer.
    """
    met = signed(secant) * state.constant
    seen = abs(met)
    probing = state.probing & (seen < lowest)
    undone = state.on_trial & (seen > state.constant)
    patience = trees.where(undone, state.patience * PATIENCE, state.patience)
    waited = state.waited + (1 if steps is None else steps.astype(seen.dtype))
    highest = jnp.maximum(state.highest, seen)
    value = jnp.maximum(seen, trees.where(state.probing, lowest, state.constant))

    over, on_trial = waited >= patience, state.on_trial & ~undone
    halve = over & (highest < value / 2)
    fresh = over | state.probing
    return LipschitzState(
        constant=trees.clamp(trees.where(halve, value / 2, value)),
        probing=probing,
        highest=trees.where(probing, met, trees.where(fresh, 0, highest)),
        waited=trees.where(fresh, 0, waited),
        patience=patience,
        on_trial=trees.where(over, halve, on_trial),
    )


def double(state: LipschitzState, highest: Array) -> LipschitzState:
    """Raise the estimate to break a cycle, and wait longer before halving it back into one.

    A norm can also stand still on a long, winding way down. If no curvature came near the estimate,
    that is the likelier cause, and the estimate stays. `highest` is from before the last secant,
    which may have ended a stretch.
    """
    raised = state._replace(
        constant=trees.clamp(2 * state.constant),
        patience=jnp.minimum(state.patience * PATIENCE, jnp.finfo(state.constant.dtype).max),
        on_trial=jnp.zeros_like(state.on_trial),
    )
    return trees.where(jnp.maximum(state.highest, highest) >= state.constant / 2, raised, state)
