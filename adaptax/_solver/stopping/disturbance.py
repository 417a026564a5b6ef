"""What the stop rule makes of the noise that a momentum method or a check has found."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._metric.probing.difference import CLEAR
from adaptax._momentum import lipschitz
from adaptax._momentum.noise import Noise
from adaptax._momentum.state import TuningState
from adaptax._solver.state import SolverState
from adaptax._solver.stopping import tolerances
from adaptax._solver.stopping.check.noise import ULPS
from adaptax._solver.stopping.check.symptoms import Symptoms

SETTLING = 150  # The steps that the step sizes under noise are given to find their level.
GAIN = 0.03  # After those, a fall in value is progress only if it is this share of sigma^2 / L.
BURIED = 4.0  # A gradient within this multiple of sigma is mostly noise.

LOUD = 1e3  # Noise of this many times what rounding explains has another source.


class Disturbance(NamedTuple):
    """The noise that a method steps under. A learned metric that takes over remembers it."""

    noise: Noise
    lipschitz: Array  # From before the noise, which can go on raising it.

    @staticmethod
    def of(tuning: TuningState) -> "Disturbance":
        return Disturbance(Noise.of(tuning.noise), tuning.baseline.curvature)

    @property
    def is_settling(self) -> Array:
        return self.noise.is_noisy & (self.noise.age < SETTLING)

    @property
    def has_settled(self) -> Array:
        """From then on, any lasting lack of progress is a stall."""
        return self.noise.is_noisy & (self.noise.age >= SETTLING)

    @property
    def least_gain(self) -> Array:
        sigma = trees.where(self.has_settled, self.noise.level, 0)
        return GAIN * sigma * trees.divide(sigma, self.lipschitz)

    def buries(self, norm: Array) -> Array:
        """Whether a gradient of this norm is too noisy for a metric to learn from."""
        return norm < BURIED * self.noise.detected


def is_loud(state: SolverState, inner: InnerProduct) -> Array:
    """Whether noise hides more than the tolerance on x, even in the stiffest direction."""
    found, x = Disturbance.of(state.optimizer.tuning), state.best.x
    size = jnp.maximum(inner.norm(x), state.optimizer.reach / lipschitz.FIRST_STEP)
    hidden = trees.divide(found.noise.highest, found.lipschitz)
    return found.has_settled & (hidden > tolerances.of(x).tight * size)


def roughness(state: SolverState, seen: Symptoms, inner: InnerProduct) -> tuple[Array, Array]:
    """Whether checks found a kink, and whether they found more noise than rounding explains.

    With s a few roundings of x and b = s.H s, rounding changes a sum of squared residuals by about
    b + sqrt(f b), and its g.s by b + eps sqrt(f b). Terms that cancel may be as large as f0.
    """
    noise, value, eps = state.optimizer.check.noise, abs(state.best.value), trees.epsilon(state.x)
    b, error = inner.sums(
        lambda x, *changes: [ULPS * eps * abs(x * y) for y in changes],
        *(state.best.x, noise.rounding, noise.evaluation),
    )
    root, terms = jnp.sqrt(value) * jnp.sqrt(b), eps * (value + abs(state.record.first_value))
    loud = (noise.value > LOUD * (b + root + terms)) | (error > LOUD * (b + eps * (root + terms)))
    kink, mismatch = (size > CLEAR * (b + root + eps * terms) for size in seen)
    return kink & ~mismatch, mismatch | (loud & ~kink)


def defeats_check(state: SolverState, inner: InnerProduct) -> Array:
    """The noise `is_loud`; or a check failed with the gradient lost in more noise than rounding."""
    found = state.optimizer.check.findings
    _, noisy = roughness(state, Symptoms.none(state.best.value), inner)
    return is_loud(state, inner) | (noisy & found.noisy & ~found.minimum)
