"""What keeps the metric of an optax optimiser safe, with no values and in a loop it cannot see."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space
from adaptax._arrays.vectors import Vector
from adaptax._metric import dense, inexact, limited, search
from adaptax._metric.inexact import Stall
from adaptax._metric.schedule import WINDOW
from adaptax._metric.search import Trial
from adaptax._metric.state import Phase, State
from adaptax._momentum import backtrack, lipschitz, noise
from adaptax._momentum.following import Motion
from adaptax._momentum.state import TunerState

GROWTH = 2.0  # At twice this, steps that cross a valley can grow without end.
SHRINKING = 0.4  # At 1 / GROWTH they can cross it back and forth for ever.
FADING = 0.5  # The share of an unused radius that a step keeps, where no value vouches for it.
STEEP = 0.01  # A gradient with this share of the greatest norm so far is far from vanishing.
OVERSHOOT = 0.1  # The upward slope, as a share of the first, with which a step may end and grow.
FLAT = 0.25  # A step is flat if it meets less than this share of the curvature that M predicted.
PATIENCE = 8.0  # The halvings after which no step is thought short enough to pass unbent.
RECOVERY = 0.8  # Those cancelled by each accepted step. It is below 1 so that they can add up.


class TrustRegion(NamedTuple):
    """A trust region on the step's length."""

    radius: Array
    asked: Array  # The length of the step that the line search began with, or of a probe.
    halvings: Array  # Those that bent steps have cost the radius, less those cancelled.
    steepest: Array  # The greatest norm of the gradient at an iterate.
    stall: Stall


def init(reach: Array) -> TrustRegion:
    """As wide as x0 is long, until the first step has shown what can be believed."""
    zeros = (jnp.zeros_like(reach) for _ in range(3))
    return TrustRegion._make([lipschitz.start_size(reach), *zeros, inexact.init(reach)])


def recovered(state: State, old: TrustRegion, motion: Motion) -> tuple[State, TrustRegion]:
    """Start again from wherever the loop bent a step.

    A clip lets a shorter step pass. A projection does not, and its fixed points in a metric are not
    the constrained minimum, so heavy ball takes over. Since each bent step also restarts the
    schedule's window, it hands back only after a whole window of its own steps has passed.
    """
    bent = motion.bent & (state.method != Phase.MOMENTUM)
    shorter = trees.where(old.asked > 0, jnp.minimum(old.radius, old.asked / GROWTH**2), old.radius)
    # After a probe, the radius must allow the step back to the iterate.
    probed = (state.phase != state.method) & (motion.length < jnp.inf)
    radius = trees.where(probed, jnp.maximum(old.radius, motion.length), shorter)
    # A jump hides any overshoot, so the next step is no longer than the last one or the first.
    capped = jnp.minimum(old.radius, jnp.maximum(old.asked, state.reach))
    radius = trees.where(motion.jumped, capped, radius)
    halvings = old.halvings + 2
    # A step as small as rounding error would look unchanged, whatever the loop did with it.
    lost = bent & ((halvings >= PATIENCE) | (motion.faint & ~motion.blocked))
    tuning = trees.where(lost, _cautious(state, old.asked), state.tuning)
    state = state._replace(
        method=trees.where(lost, Phase.MOMENTUM, state.method),
        tuning=tuning._replace(noise=noise.restarted(tuning.noise, bent)),
    )
    if state.columns:
        state = state._replace(columns=state.columns._replace(todo=state.columns.todo & ~bent))
    new = old._replace(radius=radius, halvings=trees.where(lost, 0, halvings))
    return state.restarted(motion.bent), trees.where(bent, new, old)


def _cautious(state: State, length: Array) -> TunerState:
    """Heavy ball's scalars. If it has yet to run, its first step is held to this `length`."""
    old = state.tuning.lipschitz
    caution = trees.clamp(jnp.maximum(old.constant, trees.divide(state.reach, length)))
    value = trees.where(state.tuning.estimator.seen == 0, caution, old.constant)
    return state.tuning._replace(lipschitz=old._replace(constant=value))


def believed(region: TrustRegion, trial: Trial, eps: float) -> Trial:
    """Discard the secant of a step that is shorter than the rounding of the last rejected one."""
    return trial._replace(change=vec.where(trial.length < eps * region.asked, 0, trial.change))


def corrected(state: State, suspect: Array) -> State:
    """If M is `suspect`, keep only its diagonal, which gives a descent direction after any clip."""
    return state._replace(
        dense=state.dense and control.when(suspect, dense.uncorrelated, state.dense),
        limited=state.limited and limited.uncorrelated(state.limited, suspect),
    )


def resized(
    old: TrustRegion, length: Array, end_slope: Array, before: State
) -> tuple[TrustRegion, Array]:
    """The region after an accepted step, and whether M is now suspect.

    A step that ends downhill cannot have crossed a convex valley, so the region may grow. It
    grows fast after the first step, and after one cut short that met the curvature predicted. But a
    clipped gradient shows too little curvature, and M learned from it can point uphill.
    """
    first, t = search.is_first(before.search), before.search.length
    fast = first | ((end_slope + 1 > t / 4) & (t < 1))
    growth = jnp.maximum(GROWTH, trees.where(fast, backtrack.growth(end_slope + 1, 0), 0))
    kept = trees.where(search.has_values(before.search), old.radius, FADING * old.radius)
    grown = jnp.maximum(trees.where(first, 0, kept), growth * length)
    radius = trees.where(end_slope <= OVERSHOOT, grown, SHRINKING * length)
    flat = end_slope + 1 < FLAT * jnp.minimum(before.search.length, 1)
    widens = radius > jnp.maximum(old.radius, init(before.reach).radius)
    new = old._replace(radius=radius, halvings=jnp.maximum(old.halvings - RECOVERY, 0))
    return new, flat & widens & ~search.has_values(before.search)


def renewed(state: State, old: TrustRegion, norm: Array, noisy: Array) -> tuple[State, TrustRegion]:
    """Forget a metric whose steps have collapsed at an iterate with this `norm`, which is steep.

    Secants of a field that is no gradient can make M singular.
    The metric is also forgotten when the gradient has just been found to be `noisy`.
    """
    first, steepest = init(state.reach), jnp.maximum(old.steepest, norm)
    short = old.asked < float(jnp.finfo(norm.dtype).eps) ** (5 / 6) * first.radius
    stalled = (
        (state.method != Phase.MOMENTUM) & (state.pace.speed == 0) & (state.pace.window >= WINDOW)
    )
    collapsed = (stalled & short & (norm > STEEP * steepest)) | noisy
    state = state._replace(
        dense=state.dense and control.when(collapsed, dense.forgotten, state.dense),
        limited=state.limited and limited.forgotten(state.limited, collapsed),
    )
    new = trees.where(collapsed, first, old)._replace(steepest=steepest)
    return state.restarted(collapsed), new


def confined(
    state: State, old: TrustRegion, step: Vector, keep: Array, proposed: Array, space: Space
) -> tuple[State, TrustRegion, Vector]:
    """Shorten a step that a metric has `proposed` to the radius. Others have lengths of their own.

    The line search is told of that, or else of the multiple of its last step to `keep`.
    """
    least = jnp.maximum(space.eps * state.reach, float(jnp.finfo(space.dtype).tiny) ** 0.4)
    (length,), radius = space.norms(step), jnp.maximum(old.radius, least)
    searching = (state.phase == state.method) & (state.method != Phase.MOMENTUM)
    too_long = searching & proposed & (length > radius)
    share = trees.where(too_long, radius, 1) / trees.where(too_long, length, 1)
    factor = trees.where(proposed | (keep == 0), share, keep)
    state = state._replace(search=state.search._replace(length=factor * state.search.length))
    if state.dense:
        state = state._replace(dense=state.dense._replace(length=factor * state.dense.length))
    anew = proposed & ~(searching & (state.search.backtracks > 0))
    asked = trees.where(anew | (state.method == Phase.MOMENTUM), share * length, old.asked)
    return state, old._replace(radius=radius, asked=asked), share * step
