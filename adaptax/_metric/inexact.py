"""What keeps the metric of an optax optimiser from learning rounding or noise.

A step s within the rounding of x teaches nothing. And when the norm stops falling, a step is tested
as in `noise`: if the gradient is noisy the metric is dropped, and heavy ball takes over.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Scalar
from adaptax._arrays.vectors import Vector
from adaptax._metric import search
from adaptax._metric.iterate import Trial
from adaptax._metric.state import Phase, State
from adaptax._momentum import lipschitz, noise
from adaptax._momentum.noise import Baseline, Noise, Observation

ROUNDINGS = 16.0  # A step of fewer roundings of x than this shows no curvature.
PATIENCE = 20.0  # The steps with no fall in the norm before a first test. Each test doubles them.
FADING = 0.9  # The share of the highest curvature so far that each step keeps.


class Stall(NamedTuple):
    """The evidence that progress has ended."""

    idle: Array  # The steps since the norm last fell by `noise.FALL`.
    patience: Array
    floor: Array  # A norm that rounding has been seen to explain, or 0.


def init(like: Array) -> Stall:
    """None."""
    return Stall(jnp.zeros_like(like), jnp.full_like(like, PATIENCE), jnp.zeros_like(like))


class StepReading(NamedTuple):
    """What a step s, over which the gradient changed by y, shows."""

    end_slope: Array  # As in `search.judge`.
    change: Array  # |y|.
    weighted: Array  # The sum of |s_i y_i| over |s|, in which no variable's unit matters.
    rounded: Array  # Whether s is within the rounding of x, or is so wherever y is large.


def read(before: State, trial: Trial, space: Space, x: Vector) -> StepReading:
    """That of a step which the state `before` proposed, and which led to a point like x."""
    unit = trees.where(trial.norm > 0, trial.norm, 1)
    direction, y = vec.divide(trial.step, trial.length), trial.change / unit
    blur = ROUNDINGS * space.eps * abs(x)
    fall, curvature, square, sharp, blurred, clear = space.sums(
        *(-direction * before.last_grad, direction * trial.change, y * y),
        *(abs(trial.step * y), blur * abs(y), abs(trial.step) > blur),
    )
    rounded = trial.finite & ((sharp < blurred) | (clear == 0))
    return StepReading(
        trees.divide(curvature, fall) - 1,
        unit * trees.sqrt(square),
        unit * trees.divide(sharp, trial.length),
        rounded,
    )


def past_rounding(
    old: Stall, before: State, trial: Trial, secant: StepReading
) -> tuple[Stall, Array]:
    """After a step that is `rounded`, the next one's multiple of the quasi-Newton step.

    M may just be too small, so steps grow until one changes the slope. If that too is within
    rounding, the gradient is as small as it can be made, and steps stay short.
    """
    flat = (secant.end_slope < -0.5) & (trial.norm > 0)
    floor = trees.where(flat, old.floor, jnp.maximum(old.floor, trial.norm))
    settled = trial.norm <= noise.FALL * floor
    longest = trees.where(settled, jnp.full_like(floor, 0.5), 1e12)
    return old._replace(floor=floor), jnp.minimum(search.EXPANSION * before.search.length, longest)


def watched(
    old: Stall, base: Baseline, trial: Trial, secant: StepReading
) -> tuple[Stall, Baseline]:
    """Take in a step that is not `rounded`. The baseline has the curvature before a stall."""
    unset = base.curvature >= trees.largest(base.curvature.dtype)
    falls = unset | (trial.norm < base.norm / noise.FALL)
    idle = trees.where(falls, 0, old.idle + 1)
    curvature = trees.clamp(trees.divide(secant.change, trial.length))
    highest = trees.where(unset, curvature, jnp.maximum(curvature, FADING * base.curvature))
    new = Baseline(
        trees.where(falls, trial.norm, base.norm),
        trees.where(idle < PATIENCE / 4, highest, base.curvature),
    )
    return old._replace(idle=idle, floor=old.floor / 2), new


class Turn(NamedTuple):
    """What is to be done about the last step."""

    rounded: Array  # Accept it but learn nothing,
    length: Array  # and make the next this multiple of the quasi-Newton step.
    tests: Array  # Leave the metric and the line search as they are,
    keep: Array  # and make the next step this multiple of it.
    found: Array  # Whether that test has found noise.
    busy: Array  # Whether heavy ball is testing for noise, or stepping under it.
    end_slope: Array


def assess(
    state: State, old: Stall, trial: Trial, secant: StepReading, small: Array
) -> tuple[State, Stall, Turn]:
    """Decide whether the last step is one to learn from. Rounding may explain a `small` norm."""
    line, tuning = state.search, state.tuning
    busy = Noise.of(tuning.noise).stage != noise.Stage.EXACT
    learning = (state.phase == state.method) & (state.method != Phase.MOMENTUM)
    searching = learning & ~busy & (line.backtracks >= 0) & trial.finite
    rounded, clear = searching & secant.rounded, searching & ~secant.rounded
    # Noise can shrink the steps to the size of rounding before it has been tested for.
    collapsed = rounded & (trial.norm > small)
    begins = (clear | collapsed) & (old.idle >= old.patience)
    begins &= (line.backtracks == 0) & (secant.change > noise.FLAT * trial.norm)
    rounded &= ~begins

    settled, length = past_rounding(old, state, trial, secant)
    new, base = trees.where(
        clear, watched(old, tuning.baseline, trial, secant), (old, tuning.baseline)
    )
    new = trees.where(rounded, settled._replace(idle=trees.plus(old.idle, collapsed)), new)
    new = new._replace(patience=trees.where(begins, 2 * old.idle, old.patience))
    state = state._replace(
        search=line._replace(backtracks=trees.where(rounded, -1, line.backtracks)),
        tuning=tuning._replace(baseline=base),
    )
    tests, one, no = begins | (learning & busy), jnp.ones_like(length), jnp.zeros_like(busy)
    return state, new, Turn(rounded, length, tests, one, no, busy & ~learning, secant.end_slope)


def test(state: State, trial: Trial, secant: StepReading) -> tuple[Scalar, Noise]:
    """Begin a test or end one. Returns the multiple of the last step to keep."""
    old, size = Noise.of(state.tuning.noise), lipschitz.start_size(state.reach)
    # Noise in one stiff variable can fill |y| and still leave a metric all that it needs.
    change = trees.where(trial.finite, secant.weighted, jnp.inf)
    seen = Observation(change, trial.length, state.tuning.baseline, size)
    ends = old.stage == noise.Stage.TEST
    # The rounding of x itself makes the gradient jump, and must not count as a rise in L.
    curvature = trees.where(secant.rounded, 0, trees.divide(secant.change, trial.length))
    begun = noise.begin_test(seen, curvature)
    return trees.where(ends, noise.end_test(old, seen, secant.change), begun)


def handed_over(state: State, condition: Array, norm: Array) -> State:
    """Where `condition` holds, make heavy ball ready for its first step under noise."""
    old, found = state.tuning, Noise.of(state.tuning.noise)
    estimate = old.estimator._replace(
        seen=jnp.maximum(old.estimator.seen, 1), norm=jnp.maximum(norm, found.level)
    )
    tuning = old._replace(estimator=estimate, lipschitz=lipschitz.init(found.lipschitz, False))
    method, tuning = trees.where(condition, (Phase.MOMENTUM, tuning), (state.method, old))
    return state._replace(method=method, tuning=tuning)
