"""Following an objective that changes at every step, as under a ramp of its weights.

Every second gradient is taken at the iterate again. The difference d from the one before is the
drift, and g + d is what the iterate's gradient will be when the next point is evaluated. Steps and
secants are taken from that, so the metric sees an objective that stands still.
"""

import enum

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._metric import search
from adaptax._metric.state import Phase, State


class Drift(enum.IntEnum):
    """What the next gradient is for. Checkpoints hold these codes."""

    NONE = 0
    TRIAL = 1  # A point that the metric has named.
    REPEAT = 2  # The iterate.


def advanced(old: Array, found: Array, observed: Array, still: Array) -> Array:
    """The next turn, once a drift is `found`, a trial is `observed` or the gradient is `still`."""
    repeated = old == Drift.REPEAT
    cases = [
        (found | (repeated & ~still), Drift.TRIAL),
        (repeated, Drift.NONE),
        (observed & (old == Drift.TRIAL), Drift.REPEAT),
    ]
    return trees.first_of(cases, old)


def resumed(state: State, changed: Array, begins: Array) -> State:
    """Search afresh where the objective has `changed`, and no longer compare its values.

    Where a drift `begins`, the last secants were wrong, and those to come will all lie along the
    minimum's path. So the diagonal is probed, which a drift in other variables cannot upset.
    """
    old = state.search
    line = old._replace(
        length=trees.where(search.is_first(old), old.length, 1),
        noise=jnp.full_like(old.noise, jnp.inf),
        backtracks=jnp.zeros_like(old.backtracks),
    )
    if state.dense and state.diagonal:
        scales = trees.select(begins, abs(state.dense.factor).max(axis=1), state.diagonal.scales)
        state = state._replace(diagonal=state.diagonal._replace(scales=scales))
    length = trees.where(begins, 0, state.difference.length)
    return state._replace(
        phase=trees.where(begins, Phase.DIAGONAL, state.phase),
        search=trees.where(changed, line, state.search),
        difference=state.difference._replace(length=length),
    )
