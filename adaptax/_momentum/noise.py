"""When to suspect noise, and the step to take under it. See docs/maintainers/noise.md.

Here g is the gradient, v the last step and y the change in the gradient over it. Noise keeps y from
shrinking with v, so it reads as a curvature that grows without limit.
"""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import trees
from adaptax._arrays.trees import Scalar
from adaptax._momentum.backtrack import LEAP
from adaptax._momentum.secant import Secant, Sizes
from adaptax._momentum.update import Weights

RISE = 16.0  # Noise is suspected when L has risen by this factor,
CREEP = 3.0  # or by this one when the watchdog fires, since rounding raises L slowly,
FALL = 4.0  # unless the norm has fallen by this one meanwhile.
FLAT = 0.02  # A y below this share of L |v|, or of |g|, is too small to matter, whatever it is.

SPAN = 8.0  # At age t, a mean gives its newest term the weight SPAN / (OFFSET + t).
OFFSET = 68.0
RECENT = 0.1  # That weight in the means that follow only the last few steps.
LEAD = 6.0  # The least ratio of the mean gradient's step size to the newest gradient's.
BALANCE = 0.8  # The |m|^2 to aim for, as a share of what noise alone would give.
EDGE = 1.5  # Step size times curvature reads at most 1 under noise, and 2 at the edge of stability.
OUTLIER = 4.0  # A sample of the noise counts as at most this many times its level.
CLEAR = 16.0  # A mean gradient with this many times the |m|^2 that noise would give is a signal.
YOUNG = 300.0  # Noise is doubted up to this age. From twice that, a signal means a new minimum.
SILENCE = 1 / 300  # The noise has stopped when its recent variance is this share of sigma^2.
SURGE = 16.0  # A rise in sigma by this factor may be an instability, so it needs a new test.


class Baseline(NamedTuple):
    """What a rise in L is measured from."""

    norm: Array  # The gradient's, when it last fell by FALL.
    curvature: Array  # L then.

    @property
    def is_unset(self) -> Array:
        return self.curvature >= trees.largest(self.curvature.dtype)


def baseline(dtype: np.dtype) -> Baseline:
    """That before any gradient."""
    return Baseline(*(jnp.full((), trees.largest(dtype), dtype) for _ in Baseline._fields))


def rebased(old: Baseline, secant: Secant, lipschitz: Array, probing: Array) -> Baseline:
    """Take in a secant, and the L that goes with it.

    Once L has been found, a change in it counts only if the norm falls too. Otherwise it may come
    of noise, or of steps that are lost to rounding. So may a lucky fall, so its rise is limited.
    """
    progress = (secant.norm < old.norm / FALL) | (probing & (lipschitz < old.curvature))
    new = Baseline(secant.norm, FALL * jnp.minimum(lipschitz / FALL, old.curvature))
    return trees.where(progress & (secant.high > 0), new, old)


def has_risen(base: Baseline, curvature: Array, stuck: Array | bool) -> Array:
    """Whether the rise is a reason to test."""
    return curvature / trees.where(stuck, CREEP, jnp.full_like(curvature, RISE)) > base.curvature


class Stage(enum.IntEnum):
    """What the next gradient is for. Checkpoints hold these codes."""

    EXACT = 0  # The method's own step.
    TEST = 1  # It ends a small share of a suspect step.
    NOISY = 2
    ONWARD = 3  # It ends a second step as short.
    REPEAT = 4  # It is taken at the same point again.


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
        return Noise._make(lax.unstack(array, array.ndim - 1))

    def at(self, stage: Stage) -> "Noise":
        return self._replace(stage=jnp.full_like(self.stage, stage.value))

    def is_at(self, stage: Stage) -> Array:
        return self.stage == stage.value

    @property
    def is_noisy(self) -> Array:
        return self.is_at(Stage.NOISY)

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


def begun(level: Array, lipschitz: Array) -> Noise:
    """The state in which steps under noise of this level begin."""
    return at_stage(Stage.NOISY, level)._replace(
        level=level,
        lowest=level,
        highest=level,
        recent=jnp.ones_like(level),
        lipschitz=lipschitz,
        eta=LEAD / 4 / lipschitz,
    )


def at_stage(stage: Stage, like: Array) -> Noise:
    """With nothing else known."""
    zero = jnp.zeros_like(like)
    return Noise._make(zero for _ in Noise._fields)._replace(stage=zero + stage.value)


def _retuned(old: Noise, sizes: Sizes, norm: Array) -> Noise:
    """sigma, eta and L, after a step under noise."""
    w, sigma = old.weight, trees.clamp(old.level)
    variance = jnp.minimum((sizes.change / sigma) ** 2 / 2, OUTLIER**2)
    growth = 1 + w * (variance - 1)

    # Noise holds the loss about eta sigma^2 / 4 above its least. That is lowered while the mean
    # gradient m is smaller than noise alone would make it, |m|^2 = sigma^2 w / 2, and else raised.
    signal = jnp.minimum(sizes.momentum / trees.clamp(old.eta * sigma), 1e6) ** 2
    excess = trees.clip(2 * signal / (w * BALANCE), math.exp(-1.5), math.exp(3))
    eta = old.eta / growth * excess ** (w / 2)
    moved = (2 * signal > CLEAR * w) & (old.age > 2 * YOUNG)
    # Old means would take as long to follow a minimum that has moved, so the age is wound back.
    youth = trees.where(moved, jnp.full_like(w, 1 - RECENT), 1)
    eta /= youth
    # The best step size for a single gradient with so much signal is always safe.
    eta = jnp.maximum(eta, signal / (1 + signal) / old.lipschitz)

    # With a the weight of g in v, a y.v / v.v > EDGE is a sign of instability. Then L is raised,
    # and otherwise it is lowered slowly for as long as it is what limits alpha.
    v = jnp.minimum(sizes.length / trees.clamp(old.step_size(1) * sigma), 1e6)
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
        age=youth * old.age + 1,
        recent=(old.recent + RECENT * (variance - old.recent)) / growth,
        strain=strain,
        lipschitz=youth * factor * trees.where(unstable, 1 / old.alpha, old.lipschitz),
        eta=eta / jnp.maximum(factor, 1),
    )


def is_smooth(old: Noise, new: Noise, sizes: Sizes, norm: Array) -> Array:
    """g is twice its recent changes, and its mean is no accident. So they are not noise."""
    mean = sizes.momentum / trees.clamp(old.eta * old.level)
    recent = new.level * trees.sqrt(new.recent)
    return (norm / 2 > jnp.maximum(sizes.change, recent)) & (mean > 1.5 * jnp.sqrt(old.weight))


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
    lasts &= ~(begun & (old.age < YOUNG) & is_smooth(old, new, sizes, norm))
    stage = trees.where(lasts, old.stage, Stage.EXACT)
    new = new._replace(retreats=jnp.zeros_like(stage))
    return weights, new._replace(stage=stage, lipschitz=lipschitz, alpha=alpha, eta=eta)


def retreat(old: Noise, finite: Array) -> tuple[Array, Noise]:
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
