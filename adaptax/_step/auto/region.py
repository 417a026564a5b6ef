"""What keeps the metric of an optax optimiser safe, with no values and in a loop it cannot see."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.space import Space
from adaptax._arrays.vectors import Vector
from adaptax._step import lipschitz
from adaptax._step.auto.state import MOMENTUM, QuasiNewtonState
from adaptax._step.follow import Motion

State = QuasiNewtonState

GROWTH = 2.0  # At twice this, steps that cross a valley can grow without end.
OVERSHOOT = 0.0
PATIENCE = 8.0  # The halvings of the radius after which no step is thought short enough to pass.


class Region(NamedTuple):
    """A trust region on the step's length."""

    radius: Array
    lost: Array  # The halvings that bent steps have cost it, less the steps that passed since.


def init(reach: Array) -> Region:
    """As wide as x0 is long."""
    return Region(reach / lipschitz.FIRST_STEP, jnp.zeros_like(reach))


def recovered(state: State, old: Region, motion: Motion, length: Array) -> tuple[State, Region]:
    """Start again from wherever the loop bent a step, which was of this `length`.

    A clip lets a shorter step pass. A projection does not, and its fixed points in a metric are not
    the constrained minimum, so heavy ball takes over until a whole window of its steps has passed.
    """
    bent = motion.bent & (state.method != MOMENTUM)
    lost = trees.clip(old.lost + trees.where(bent, 2.0, -jnp.ones_like(length)), 0, PATIENCE)
    shorter = trees.where(length > 0, jnp.minimum(old.radius, length) / 2, old.radius)
    radius = trees.where(motion.jumped, jnp.maximum(old.radius, length), shorter)
    state = state._replace(method=trees.where(bent & (lost >= PATIENCE), MOMENTUM, state.method))
    if state.columns:
        state = state._replace(columns=state.columns._replace(todo=state.columns.todo & ~bent))
    return state.restarted(motion.bent), Region(trees.where(bent, radius, old.radius), lost)


def resized(old: Region, length: Array, slopes: tuple[Array, Array], least: Array) -> Region:
    """The region after a step of this `length` was accepted, with these slopes at its two ends."""
    start, end = slopes
    grown = jnp.maximum(old.radius, GROWTH * length)
    radius = trees.where(end <= -OVERSHOOT * start, grown, length / GROWTH)
    return old._replace(radius=jnp.maximum(radius, least))


def confined(state: State, step: Vector, radius: Array, space: Space) -> tuple[State, Vector]:
    """Shorten a metric's step to the radius. Probes and heavy ball have lengths of their own."""
    (length,) = space.norms(step)
    bold = (state.phase == state.method) & (state.method != MOMENTUM) & (length > radius)
    share = trees.where(bold, radius, 1) / trees.where(bold, length, 1)
    state = state._replace(search=state.search._replace(length=share * state.search.length))
    if state.dense:
        state = state._replace(dense=state.dense._replace(length=share * state.dense.length))
    return state, share * step
