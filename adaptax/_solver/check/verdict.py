"""The tests that success rests on. docs/stopping.md lists the same ones.

x is a minimum if it `curves_upwards` and `slopes_change_sign`, and either `step_is_short` or it is
`at_rounding_floor`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.vectors import Vector
from adaptax._solver import tolerances
from adaptax._solver.check import newton
from adaptax._solver.check.noise import ULPS
from adaptax._solver.check.state import Check
from adaptax._solver.tolerances import Tolerances
from adaptax._step.auto.difference import CLEAR, CURVED, RISING
from adaptax._step.auto.iterate import Iterate, Trial
from adaptax._step.auto.state import QuasiNewtonState, Report

SLIGHT = 0.03  # A variable below this share of the typical one is judged as if it were that big.
UNCERTAIN = 0.01  # The most that rounding may leave unknown of a variable, as a share of its size.


class NewtonStep(NamedTuple):
    """The step d from x, and what taking it did. |g| is the greatest entry of C^T g."""

    length: Array  # max |d_i| / size_i.
    uncertainty: Array  # The same, with sqrt(|f| / H_ii) added to each size.
    decrease: Array  # -g.d / 2, which it predicts.
    value: Array  # f(x).
    before: Array  # |g(x)|.
    after: Array  # |g(x + d)|, or infinity if the value there is higher.
    noise: Array  # In those.

    @property
    def helps(self) -> Array:
        return self.after < self.before / 2


def curves_upwards(shape: Array, free: Array) -> Array:
    """p.H.p > 0 on every line that is not level, and unless no variable is free, on some line."""
    return (shape == CURVED) | (shape == RISING) | (free == 0)


def unbracketed(check: Check, at: Iterate, start: Vector) -> Vector:
    """The free variables that fail `slopes_change_sign`."""
    unused = ~check.positive & ~check.negative & (at.x == start)
    return at.face.free & ~(check.positive & check.negative) & ~unused


def slopes_change_sign(failing: Array) -> Array:
    """min g_i < 0 < max g_i over the probes, for each free variable but those that never moved and
    have no effect. One that runs away to infinity has a slope that only fades."""
    return failing == 0


def step_is_short(d: NewtonStep, tolerance: Tolerances) -> tuple[Array, Array]:
    """c |d_i| <= tolerance size_i. Also returns the ratio of the two sides.

    The step, once taken, leaves about as much of the distance as it does of the gradient, so
    c = |g(x + d)| / |g(x)|, between 1/10 and 1.
    """
    settled = d.decrease <= tolerance.value * abs(d.value)
    c = trees.clip(trees.divide(d.after, d.before), 1 / CLEAR, 1)
    ratio = c * trees.select(settled, d.length / tolerance.loose, d.length / tolerance.tight)
    return ratio <= 1, ratio


def at_rounding_floor(d: NewtonStep, check: Check, tolerance: Tolerances) -> Array:
    """-g.d / 2 <= the noise in f, and |g(x + d)| >= |g(x)| / 2. Besides, either |g| <= 10 times its
    noise and `uncertainty` <= 1%, or the method has stalled and `uncertainty` <= 10 tolerances."""
    drowned = (d.before <= CLEAR * d.noise) & (d.uncertainty <= UNCERTAIN)
    minute = check.stalled & (d.uncertainty <= CLEAR * tolerance.loose)
    return (d.decrease <= check.noise.value) & ~d.helps & (drowned | minute)


def _measure(state: QuasiNewtonState, at: Iterate, trial: Trial) -> NewtonStep:
    space, noise, value, d = at.space, state.check.noise, state.search.value, trial.step
    s = newton.scales(state)
    n, plain, scaled, slope = space.sums(
        s >= 0, abs(at.x), vec.divide(abs(at.x), s), d * at.face.slope
    )
    # The typical size is the mean of |x|, or that of the scaled variables if it is less.
    size = abs(at.x) + SLIGHT * vec.minimum(plain, scaled * s) / n
    # A variable is also as big as the others force it to be: about |H x|_i / H_ii.
    size += vec.minimum(abs(noise.rounding) * s * s / (ULPS * space.eps), scaled * s)
    length, uncertainty = space.maxima(
        vec.where(d == 0, 0, abs(d) / size),
        vec.where(d == 0, 0, abs(d) / (size + trees.sqrt(abs(value)) * s)),
    )
    gradients = at.face.slope, trial.face.slope, noise.evaluation, noise.rounding
    before, after, short, long = space.peaks(*(newton.whitened(state, g) for g in gradients))
    after = trees.where(trial.finite & (trial.value <= value + noise.value), after, jnp.inf)
    return NewtonStep(length, uncertainty, -slope / 2, value, before, after, short + long)


def observe_newton(
    start: Vector, state: QuasiNewtonState, at: Iterate, trial: Trial
) -> tuple[QuasiNewtonState, Report]:
    """Apply the tests, and accept x + d if it is the better point."""
    check, tolerance, d = state.check, tolerances.of(at.space.like), _measure(state, at, trial)
    free, failing = at.space.sums(at.face.free, unbracketed(check, at, start))
    short, shortfall = step_is_short(d, tolerance)
    shaped = curves_upwards(check.findings.shape, free) & slopes_change_sign(failing)
    minimum = shaped & (short | at_rounding_floor(d, check, tolerance))

    lower = trial.value < d.value - check.noise.value
    accepted = (d.after < jnp.inf) & (short | d.helps | lower)
    findings = check.findings._replace(plateau=~shaped, minimum=minimum, shortfall=shortfall)
    state = state._replace(phase=state.method, check=check._replace(findings=findings))
    return state, Report.of(shortfall, accepted)
