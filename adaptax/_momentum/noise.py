"""Telling noise from curvature, and the step to take under noise. See docs/maintainers/noise.md.

Here g is the gradient, v the last step and y the change in the gradient over it. Noise keeps y from
shrinking with v, so it reads as a curvature that grows without limit.
"""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Scalar
from adaptax._momentum.lipschitz import LEAP
from adaptax._momentum.secant import Sizes
from adaptax._momentum.update import Weights

RISE = 16.0  # Noise is suspected when L has risen by this factor,
CREEP = 3.0  # or by this one when the watchdog fires, since rounding raises L slowly,
FALL = 4.0  # unless the norm has fallen by this one meanwhile.
FLAT = 0.02  # A y below this share of L |v|, or of |g|, is too small to matter, whatever it is.
SHARE = 1 / 300  # The share of the suspect step over which y is measured again.
FINE = 2.0**-7  # A jump in the gradient is rounding if it is below this share of L |x|.

SPAN = 8.0  # At age t, a mean gives its newest term the weight SPAN / (OFFSET + t).
OFFSET = 68.0
RECENT = 0.1  # That weight in the means that follow only the last few steps.
LEAD = 6.0  # The least ratio of the mean gradient's step size to the newest gradient's.
BALANCE = 0.8  # The |m|^2 to aim for, as a share of what noise alone would give.
EDGE = 1.5  # Step size times curvature reads at most 1 under noise, and 2 at the edge of stability.
OUTLIER = 4.0  # A sample of the noise counts as at most this many times its level.
SILENCE = 1 / 300  # The noise has stopped when its recent variance is this share of sigma^2.
SURGE = 16.0  # A rise in sigma by this factor may be an instability, so it needs a new test.


class Baseline(NamedTuple):
    """What a rise in L is measured from."""

    norm: Array  # The gradient's, when it last fell by FALL.
    curvature: Array  # The least L since then.


def baseline(dtype: np.dtype) -> Baseline:
    """That before any gradient."""
    return Baseline(*(jnp.full((), trees.largest(dtype), dtype) for _ in Baseline._fields))


def rebased(old: Baseline, norm: Array, lipschitz: Array, afresh: Array) -> Baseline:
    """Take in a gradient's norm, and the L that goes with it."""
    lowest = Baseline(old.norm, jnp.minimum(lipschitz, old.curvature))
    return trees.where(afresh | (norm < old.norm / FALL), Baseline(norm, lipschitz), lowest)


def has_risen(base: Baseline, curvature: Array, stuck: Array | bool) -> Array:
    """Whether the rise is a reason to test."""
    return curvature / trees.where(stuck, CREEP, jnp.full_like(curvature, RISE)) > base.curvature


class Stage(enum.IntEnum):
    """What the next gradient is for. Checkpoints hold these codes."""

    EXACT = 0  # The method's own step.
    TEST = 1  # It ends a small share of a suspect step.
    NOISY = 2


class Noise(NamedTuple):
    """A test for noise, or the scalars of the step under it. States hold them as one array."""

    stage: Array
    level: Array  # sigma, the noise's root mean square norm. In a test, the suspect step's |y|.
    length: Array  # That step's |v|.
    lowest: Array  # The least and the greatest sigma since the noise was found.
    highest: Array
    age: Array
    retreats: Array  # In a row.
    recent: Array  # The variance over the last few steps, over sigma^2.
    strain: Array  # A recent mean of step size times curvature, less EDGE.
    lipschitz: Array  # L. In a test, what the suspect step would make it.
    alpha: Array  # The step size of the newest gradient; 0 while there is no mean.
    eta: Array  # The step size of the mean gradient.

    @staticmethod
    def of(array: Array) -> "Noise":
        return Noise._make(array[..., i] for i in range(len(Noise._fields)))

    @property
    def is_noisy(self) -> Array:
        return self.stage == Stage.NOISY

    @property
    def detected(self) -> Array:
        """sigma, or 0 while gradients are taken to be exact."""
        return trees.where(self.is_noisy, self.level, 0)

    @property
    def weight(self) -> Array:
        """w, the weight of the newest term in a mean."""
        return SPAN / (OFFSET + self.age)

    def step_size(self, otherwise: Scalar) -> Array:
        """The whole weight of the newest gradient in a step under noise."""
        return trees.where(self.is_noisy, self.alpha + self.eta * self.weight, otherwise)

    @property
    def absorbed(self) -> Array:
        """The share of a change to the step, by a projection say, that enters the mean.

        It is the share that a change in the newest gradient would pass on.
        """
        share = trees.divide(self.eta * self.weight, self.step_size(1))
        return trees.where(self.is_noisy & (self.alpha > 0), share, 1)


def init(dtype: np.dtype) -> Array:
    """That of exact gradients, which is all zeros."""
    return jnp.zeros(len(Noise._fields), dtype)


def restarted(noise: Array, condition: Array) -> Array:
    """Where `condition` holds the last step is dropped, and with it any test and the mean."""
    lasting = np.array([name != "alpha" for name in Noise._fields])
    return jnp.where(~condition | (Noise.of(noise).is_noisy & lasting), noise, 0)


def absorbing(share: Array, proposed: Array, taken: Array) -> Array:
    """The last step as the momentum is to see it, given the share that is `Noise.absorbed`."""
    return jnp.where(share < 1, trees.combine((1 - share, proposed), (share, taken)), taken)


class Observation(NamedTuple):
    """What is known of the last step."""

    change: Array  # The size of y, in any norm.
    length: Array  # |v|.
    base: Baseline
    size: Array  # Stands for |x|.


def _blank(like: Array, stage: Stage) -> Noise:
    zero = jnp.zeros_like(like)
    return Noise._make(zero for _ in Noise._fields)._replace(stage=zero + stage.value)


def begin_test(suspect: Observation, lipschitz: Array) -> tuple[Scalar, Noise]:
    """Go most of the way back along a step. Returns the multiple of it to keep.

    That is a long move. A short step onwards could look like convergence to the caller.
    """
    return SHARE, _blank(lipschitz, Stage.TEST)._replace(
        level=suspect.change,
        length=suspect.length,
        lipschitz=lipschitz,
    )


def is_random(test: Noise, short: Observation) -> Array:
    """y has not shrunk with the step."""
    return short.change > test.level / 4


def is_rounded(test: Noise, short: Observation) -> Array:
    """y has shrunk far more than the step, so the gradient moves in jumps, and they have raised L.

    A sharp bend looks the same, but its jump is no small share of L |x|.
    """
    jumps = short.change < test.level * trees.divide(short.length, test.length) / 8
    small = test.level / short.size < FINE * short.base.curvature
    return jumps & small & has_risen(short.base, test.lipschitz, stuck=True)


def end_test(test: Noise, short: Observation, change: Array) -> tuple[Scalar, Noise]:
    """Return to the step's end. If there is noise, L is put back to what it was before the rise.

    `change` is |y| over the short step.
    """
    # A loop that clips updates may not have let the step be shortened.
    valid = (short.length < test.length / 10) & (short.change < jnp.inf)
    found = valid & (is_random(test, short) | is_rounded(test, short))
    lipschitz = trees.clamp(short.base.curvature)
    level = jnp.maximum(test.level, change) / 2**0.5
    noisy = _blank(lipschitz, Stage.NOISY)._replace(
        level=level,
        lowest=level,
        highest=level,
        recent=jnp.ones_like(lipschitz),
        lipschitz=lipschitz,
        eta=LEAD / 4 / lipschitz,
    )
    keep = trees.where(short.length > 0, trees.divide(test.length, short.length), 1)
    return keep, trees.where(found, noisy, _blank(lipschitz, Stage.EXACT))


def _retuned(old: Noise, sizes: Sizes, norm: Array) -> Noise:
    """sigma, eta and L, after a step under noise."""
    w, sigma = old.weight, trees.clamp(old.level)
    variance = jnp.minimum((sizes.change / sigma) ** 2 / 2, OUTLIER**2)
    growth = 1 + w * (variance - 1)

    # Noise holds the loss about eta sigma^2 / 4 above its least. That is lowered while the mean
    # gradient m is smaller than noise alone would make it, |m|^2 = sigma^2 w / 2, and else raised.
    signal = jnp.minimum(sizes.momentum / old.eta / sigma, 1e6) ** 2
    excess = trees.clip(2 * signal / (w * BALANCE), math.exp(-1.5), math.exp(3))
    eta = old.eta / growth * excess ** (w / 2)
    # The best step size for a single gradient with so much signal is always safe.
    eta = jnp.maximum(eta, signal / (1 + signal) / old.lipschitz)

    # With a the weight of g in v, a y.v / v.v > EDGE is a sign of instability. Then L is raised,
    # and otherwise it is lowered slowly for as long as it is what limits alpha.
    v = jnp.minimum(sizes.length / old.step_size(1) / sigma, 1e6)
    sample = trees.clip(v * (trees.clip(sizes.along / sigma, -1e6, 1e6) - EDGE * v), -2, 2)
    strain = old.strain + RECENT * (sample - old.strain)
    unstable, limits = strain > 0, (old.alpha * old.lipschitz > 0.99) & (norm > 0)
    # A gradient far above the noise, as where it presses on a bound, hides that sign. Then L is
    # lowered only if it limits eta too.
    legible = (sizes.length - sizes.momentum) / old.alpha < 2 * sigma
    limits &= legible | (eta * w * old.lipschitz > 1)
    speed = trees.where(unstable, 0.3, trees.where(limits, 2 * w, 0))
    factor = jnp.exp(speed * trees.clip(strain, -1, 1))

    return old._replace(
        level=sigma * jnp.sqrt(growth),
        lowest=jnp.minimum(old.lowest, sigma),
        highest=jnp.maximum(old.highest, sigma),
        age=old.age + 1,
        recent=(old.recent + RECENT * (variance - old.recent)) / growth,
        strain=strain,
        lipschitz=factor * trees.where(unstable, 1 / old.alpha, old.lipschitz),
        eta=eta / jnp.maximum(factor, 1),
    )


def step(old: Noise, sizes: Sizes, norm: Array) -> tuple[Weights, Noise]:
    """Quasi-hyperbolic momentum, which at its boldest is Nesterov's method with momentum 1 - w:

        m <- (1 - w) m + w g,    v <- -alpha g - eta m

    The mean m is not stored, since the last step gives it: -eta m = v + alpha g'.
    """
    begun = old.alpha > 0
    new = trees.where(begun, _retuned(old, sizes, norm), old)
    w, lipschitz = new.weight, trees.clamp(new.lipschitz)
    eta = trees.clamp(jnp.minimum(new.eta, 1 / (w * lipschitz)))
    alpha = trees.clamp(jnp.minimum(eta / LEAD, 1 / lipschitz))
    momentum = trees.where(begun, 1 - w, 0)
    rescale = momentum * (old.alpha / eta) / w
    weights = Weights(momentum, alpha, eta * w, rescale, jnp.asarray(True), jnp.ones_like(w))
    lasts = (new.recent > SILENCE) & (new.level / SURGE < new.lowest)
    stage = trees.where(lasts, old.stage, Stage.EXACT)
    new = new._replace(retreats=jnp.zeros_like(stage))
    return weights, new._replace(stage=stage, lipschitz=lipschitz, alpha=alpha, eta=eta)


def retreat(old: Noise, finite: Array) -> tuple[Scalar, Noise]:
    """Go back along a step under noise.

    An outlier looks like an overshoot, so only a second retreat in a row shortens later steps.
    """
    keep = trees.where(finite, jnp.full_like(old.eta, 0.5), 1 / LEAP)
    share = trees.where(old.retreats > 0, keep, 1)
    alpha, eta, lipschitz = map(
        trees.clamp, (keep * old.alpha, share * old.eta, old.lipschitz / share)
    )
    alpha = trees.where(old.alpha > 0, alpha, 0)
    return keep, old._replace(retreats=old.retreats + 1, lipschitz=lipschitz, alpha=alpha, eta=eta)
