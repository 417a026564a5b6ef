"""What the stop rule makes of the noise that a momentum method or a check finds in the gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Tree
from adaptax._momentum import lipschitz
from adaptax._momentum.noise import Noise
from adaptax._momentum.state import TunerState
from adaptax._solver.states import SolveState
from adaptax._solver.stopping import tolerances
from adaptax._solver.stopping.check import noise as check
from adaptax._solver.stopping.check.symptoms import Symptoms

SETTLING = 150  # The steps that the step sizes under noise are given to find their level.
DYING = 0.1  # Nor have they while its recent variance is under this share of its mean.
BURIED = 4.0  # A gradient within this multiple of sigma is mostly noise.
EXCESS = 30.0  # Random changes of this many times what rounding explains have another source.


class Disturbance(NamedTuple):
    """The noise that a method steps under. A learned metric that takes over remembers it."""

    noise: Noise
    lipschitz: Array  # From before the noise, which can go on raising it.

    @staticmethod
    def of(tuning: TunerState) -> "Disturbance":
        return Disturbance(Noise.of(tuning.noise), tuning.baseline.curvature)

    @property
    def is_settling(self) -> Array:
        """No stall is declared yet. If a cycle was mistaken for noise, this lets it be undone."""
        return self.noise.is_noisy & ((self.noise.age < SETTLING) | (self.noise.recent < DYING))

    @property
    def has_settled(self) -> Array:
        """From then on, any lasting lack of progress is a stall."""
        return self.noise.is_noisy & ~self.is_settling

    def dominates(self, norm: Array) -> Array:
        """Whether a gradient of this norm is too noisy for a metric to learn from."""
        return norm < BURIED * self.noise.detected


def exceeds_tolerance(state: SolveState, inner: InnerProduct) -> Array:
    """Whether noise hides more than the tolerance on x, even in the stiffest direction."""
    found, x = Disturbance.of(state.optimizer.tuning), state.best.x
    size = jnp.maximum(inner.norm(x), lipschitz.start_size(state.optimizer.reach))
    hidden = trees.divide(found.noise.highest, found.lipschitz)
    return found.has_settled & (hidden > tolerances.of(x).tight * size)


def is_mostly_noise(state: SolveState, slope: Tree, seen: Symptoms, inner: InnerProduct) -> Array:
    """Whether the last check found that the gradient is mostly random noise.

    It changed x by a few roundings, and then much further in the same direction. The gradient
    changed by y and by z. Past one kink these are alike, and past many the slope only rises.
    Each entry is weighted by |x|, so that no variable's unit matters.
    """
    found, x, eps = state.parts.running.noise, state.best.x, trees.epsilon(state.x)
    times = check.lengthening(eps)
    g, y, z, apart = inner.sums(
        lambda x, g, y, z: [abs(x * v) for v in (g, y, times * z, times * z - y)],
        *(x, slope, found.evaluation, found.rounding),
    )
    rounding = z / times + eps * (abs(state.best.value) + abs(state.record.first_value))
    random = (y > EXCESS * rounding) & (apart > y / 4) & (seen.dip > 0)
    return random & (g < BURIED * y)
