"""The test that tells noise from curvature, and from an objective that changes.

Here y is the change in the gradient. The test goes back to a small share of a suspect step, over
which curvature would give a small y. If y is still large, it takes a second step as short, and then
one of no length. See docs/maintainers/noise.md.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Scalar
from adaptax._momentum import noise, update
from adaptax._momentum.backtrack import LEAP, SHARE
from adaptax._momentum.noise import Baseline, Noise, Stage
from adaptax._momentum.secant import Sizes
from adaptax._momentum.update import Weights

FINE = 2.0**-7  # A jump in the gradient is rounding if it is below this share of L |x|,
SMALL = 2.0**-4  # and below this share of the greatest gradient so far.
STEADY = 0.4  # Two changes that agree within this share of their size are a drift.


class Scales(NamedTuple):
    """What rounding is measured against."""

    size: Array  # Stands for |x|.
    steepest: Array  # The greatest norm of the gradient so far.


class Observation(NamedTuple):
    """What is known of the last step."""

    change: Array  # The size of y, in any norm.
    sizes: Sizes
    finite: Array
    base: Baseline
    scales: Scales


class Finding(NamedTuple):
    """The test's next move, and its state."""

    weights: Weights
    noise: Noise
    changed: Array  # Whether it has ended, and found an exact gradient of a changed objective,
    drifts: Array  # which goes on changing.


def is_random(test: Noise, short: Observation) -> Array:
    """y has not shrunk with the step."""
    return short.change > test.level / 4


def is_rounded(test: Noise, short: Observation) -> Array:
    """y has shrunk far more than the step, so the gradient moves in jumps, and they have raised L.

    A sharp bend looks the same, but its jump is not small.
    """
    jumps = short.change < test.level * trees.divide(short.sizes.length, test.length) / 8
    small = test.level / short.scales.size < FINE * short.base.curvature
    small &= test.level < SMALL * short.scales.steepest
    return jumps & small & noise.has_risen(short.base, test.lipschitz, stuck=True)


def has_jumped(test: Noise, onward: Observation) -> Array:
    """y is small over the second short step, so the objective changed only once."""
    return onward.sizes.change < test.level / 30


def is_drift(test: Noise, repeat: Observation) -> Array:
    """y is as it was one step before. With noise, half of it would be undone.

    The step of no length is a tiny multiple of minus that earlier y, so y.v compares the two.
    """
    return abs(repeat.sizes.along + test.recent) < STEADY * test.recent


def _move(like: Array, momentum: Scalar = 0.0, step: Scalar = 0.0, mark: Scalar = 0.0) -> Weights:
    """Accept the point, and go on by momentum v - step g - mark y. A prox needs a step above 0."""
    eps = float(jnp.finfo(like.dtype).eps)
    momentum, step, mark, one = (jnp.asarray(x, like.dtype) for x in (momentum, step, mark, 1))
    return Weights(momentum, trees.clamp(step + eps * mark), mark, one, np.True_, one)


def advance(test: Noise, seen: Observation, lipschitz: Array) -> Finding:
    """Begin a test of a step that would make L `lipschitz`, or take in the test's next gradient."""
    (y, _, length, _), believed = seen.sizes, trees.clamp(seen.base.curvature)
    level, blank = jnp.maximum(test.level, y) / 2**0.5, noise.at_stage(Stage.EXACT, y)
    exact = blank._replace(lipschitz=believed)
    begins, short, onward, repeat = (
        test.is_at(stage) for stage in (Stage.EXACT, Stage.TEST, Stage.ONWARD, Stage.REPEAT)
    )
    # A loop that clips updates may not have let the step be shortened.
    valid = short & seen.finite & (length < test.length / 10)
    random, rounded = valid & is_random(test, seen), valid & is_rounded(test, seen)
    onward, repeat = onward & seen.finite, repeat & seen.finite
    drifts = repeat & is_drift(test, seen)
    changed = drifts | (onward & has_jumped(test, seen))
    noisy = noise.begun(trees.where(short, level, test.level), believed)

    # Going back is a long move, since a short step onwards could look like convergence.
    back = trees.where(short & (length > 0), trees.divide(test.length, length), 1 / LEAP)
    held = update.held(_move(y), trees.where(begins, SHARE, back))
    mark = float(jnp.finfo(y.dtype).eps) / believed
    suspect = blank._replace(level=seen.change, length=length, lipschitz=lipschitz)
    cases = [
        (begins, held, suspect.at(Stage.TEST)),
        (changed, _move(y, step=1 / believed), exact),
        (repeat, _move(y, step=noisy.step_size(0)), noisy),
        (onward, _move(y, mark=mark), test._replace(recent=y).at(Stage.REPEAT)),
        (random, _move(y, momentum=1.0), exact._replace(level=level).at(Stage.ONWARD)),
        (rounded, held, noisy),
    ]
    weights, state = held, exact
    for condition, *outcome in reversed(cases):
        weights, state = trees.where(condition, tuple(outcome), (weights, state))
    return Finding(weights, state, changed, drifts)
