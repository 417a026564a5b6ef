"""The tests that success rests on. docs/maintainers/check.md lists the same ones.

x is a minimum if it passes all but the last two, and either of those.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.vectors import Vector
from adaptax._metric.difference import CLEAR, Shape
from adaptax._metric.search import Iterate, Trial
from adaptax._metric.state import Report
from adaptax._solver.check import newton
from adaptax._solver.check.noise import ULPS, roughness
from adaptax._solver.check.state import CheckState, Failures, Run, Running, Stage
from adaptax._solver.record import Point, Record, Tolerances, is_spent, slight, tolerances_of

SLIGHT = 0.03  # A variable below this share of the typical one is judged as if it were that big.
UNCERTAIN = 0.01  # The most that rounding may leave unknown of a variable, as a share of its size.
RESOLVED = 1e-3  # The same of a value that is in doubt.
FLOWN = 1e3
NARROWEST = 1e13  # The most by which a valley's walls could change f, over what f did change by.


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

    @property
    def is_noise(self) -> Array:
        return self.before <= CLEAR * self.noise


def curves_upwards(shape: Array, free: Array) -> Array:
    """p.H.p > 0 on every line that is not level, and unless no variable is free, on some line."""
    return (shape == Shape.CURVED) | (shape == Shape.RISING) | (free == 0)


def signs_seen(stage: Array, check: CheckState, at: Iterate, trial: Trial) -> tuple[Vector, Vector]:
    """Where a probe shows a partial derivative above zero, and where below.

    One that ends higher, and on its way down, has crossed a maximum. Its signs bracket no minimum.
    """
    g, rise = at.face.slope, trial.value - at.value
    (slope,) = at.space.sums(trial.step * (g + trial.change))
    crossed = (rise > CLEAR * check.noise.value) & (slope < 0)
    searches = trees.is_among(stage, Stage.VALLEY, Stage.SYMMETRY, Stage.PRUNED)
    y = vec.where(crossed | searches, 0, trial.change)
    if check.cg:
        # Stiff variables can push a soft one's slope through zero at second order, but only one
        # way. So each sign counts only from a probe that moved the slope towards it.
        counts = (stage != Stage.NOISE) & ~searches
        return counts & (y >= 0) & (g + y > 0), counts & (y <= 0) & (g + y < 0)
    # A column is followed both ways, and for a variable with no slope one way shows both signs.
    both = (stage == Stage.COLUMNS) & (g == 0) & (y != 0)
    return (g > 0) | (g + y > 0) | both, (g < 0) | (g + y < 0) | both


def unbracketed(check: CheckState, at: Iterate) -> Vector:
    """The free variables that fail `slopes_change_sign`."""
    unused = ~check.positive & ~check.negative & (at.x == at.start)
    return at.face.free & ~(check.positive & check.negative) & ~unused


def slopes_change_sign(failing: Array) -> Array:
    """min g_i < 0 < max g_i over the probes, for each free variable but those that never moved and
    have no effect. One that runs away to infinity has a slope that only fades."""
    return failing == 0


def is_no_tail(value: Array, failures: Failures, record: Record, eps: float, still: Array) -> Array:
    """Where a line has no curvature: |g| was never below eps^3 |g0| without being zero, and f has
    fallen more than slightly since any stall at which a line went on falling.

    Far along a tail nothing can be measured, but on the way there the slope faded by degrees.
    """
    faded = (record.lowest_norm / eps < eps**2 * record.first_norm) & (record.first_norm > 0)
    return (still | ~faded) & (failures.tail - value > CLEAR * slight(record, value, eps))


def has_left_its_plateau(at: Iterate, record: Record) -> Array:
    """Where a line has no curvature: the start had a slope, or nothing has grown a thousandfold.

    From a plateau nothing sizes the steps, and so far out any model is flat to within rounding.
    """
    grown = (at.start != 0) & (abs(at.x) > FLOWN * abs(at.start))
    size, flown = at.space.sums(abs(at.start), grown)
    return (flown == 0) | (record.first_norm * size > at.space.eps**0.5 * abs(record.first_value))


def noise_was_sampled(check: Running, at: Iterate) -> Array:
    """Where a line has no curvature: sum |x_i y_i| >= eps sum(H_ii x_i^2) / 30, for the change y
    over a few roundings of x. A random move can lie along a valley, and then shows no rounding."""
    sloped, s = check.positive | check.negative, newton.scales(check.workspace)
    stiffness = vec.where(sloped & at.face.free, vec.divide(abs(at.x), s) ** 2, 0)
    seen, expected = at.space.sums(abs(at.x * check.noise.rounding), at.space.eps * stiffness)
    return 30 * seen >= expected


def is_smooth(kink: Array, noisy: Array, exact: Array) -> Array:
    """There is no kink. Noise beyond rounding needs an `exact` step: short, along curved lines."""
    return ~kink & (exact | ~noisy)


def is_replicable(value: Array, check: CheckState, short: Array) -> Array:
    """Where the step is not `short`, a line has no curvature, or one was unresolved at about this
    value in an earlier check: the noise in f <= |f| / 1000, or else |f| <= a tenth of that noise.
    And no slope was seen to be drowned.

    Where noise hides the way down a valley, checks that are made again and again pass by chance.
    """
    noise = check.noise.value
    doubted = check.findings.singular | (abs(check.failures.unresolved - value) <= abs(value))
    doubted |= ~short
    clear = (noise <= RESOLVED * abs(value)) | (CLEAR * abs(value) <= noise)
    return (~doubted | clear) & (check.symptoms.drowned == 0)


def value_is_resolved(noise: Array, travel: Array, size: Array, narrowest: Array) -> Array:
    """With size = |f| + |f0|: the noise in f <= size / 100, and sum(H_ii |x_i| |x_i - x0_i|) <=
    1e13 size or, where a line has no curvature, (tolerance / eps)^2 size. That sum and that factor
    are given as `travel` and `narrowest`, each times eps.

    In a valley narrower than the rounding of x, or where large terms cancel, noise hides a slope.
    """
    return (noise <= UNCERTAIN * size) & (travel / narrowest <= size)


def step_is_short(d: NewtonStep, tolerance: Tolerances) -> Array:
    """c |d_i| <= tolerance size_i.

    The step, once taken, leaves about as much of the distance as it does of the gradient, so
    c = |g(x + d)| / |g(x)|, between 1/10 and 1.
    """
    settled = d.decrease <= tolerance.value * abs(d.value)
    c = trees.clip(trees.divide(d.after, d.before), 1 / CLEAR, 1)
    return c * trees.select(settled, d.length / tolerance.loose, d.length / tolerance.tight) <= 1


def at_rounding_floor(d: NewtonStep, noise: Array) -> Array:
    """|g| <= 10 times its noise, -g.d / 2 <= the `noise` in f, |g(x + d)| >= |g(x)| / 2, and
    `uncertainty` <= 1%."""
    return d.is_noise & (d.decrease <= noise) & ~d.helps & (d.uncertainty <= UNCERTAIN)


def _measure(check: Running, at: Iterate, trial: Trial) -> NewtonStep:
    space, noise, value, d = at.space, check.noise, at.value, trial.step
    model, s = check.workspace, newton.scales(check.workspace)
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
    before, after, short, long = space.peaks(*(newton.whitened(model, at, g) for g in gradients))
    after = trees.where(trial.finite & (trial.value <= value + noise.value), after, jnp.inf)
    return NewtonStep(length, uncertainty, -slope / 2, value, before, after, short + long)


def observe_newton(run: Run, check: Running, at: Iterate, trial: Trial) -> tuple[Running, Report]:
    """Apply the tests, and accept x + d if it is the better point."""
    tolerance, d = tolerances_of(at.space.like), _measure(check, at, trial)
    record, eps, way = run.record, at.space.eps, at.x - at.start
    free, failing, nonzero, moved, travel = at.space.sums(
        *(at.face.free, unbracketed(check, at), at.x != 0, abs(way) > UNCERTAIN * at.span),
        abs(check.noise.rounding) * abs(way) / ULPS,
    )
    short, singular = step_is_short(d, tolerance), check.findings.singular
    singular |= (d.value != 0) & (check.noise.value == 0)  # The noise has underflowed.
    shaped = curves_upwards(check.findings.shape, free) & slopes_change_sign(failing)
    # Nothing has run away if x is zero, or still at the start.
    still = (nonzero == 0) | (moved == 0)
    settled = is_no_tail(d.value, check.failures, record, eps, still)
    shaped &= (settled & has_left_its_plateau(at, record)) | ~singular
    shaped &= d.value <= check.failures.tail + check.noise.value
    size = abs(d.value) + abs(record.first_value)
    narrowest = trees.where(singular, (tolerance.tight / eps) ** 2, jnp.full_like(size, NARROWEST))
    resolved = value_is_resolved(check.noise.value, travel, size, eps * narrowest) | still
    resolved &= is_replicable(d.value, check, short)
    kink, noisy = roughness(check, Point(at.x, at.value, d.before), record, at.space.inner)
    sampled = noise_was_sampled(check, at) | ~check.findings.singular
    smooth = (sampled & is_smooth(kink, noisy, short & ~singular)) | (not run.smooth)
    spent = is_spent(record, d.value, d.decrease, tolerance.value) | (
        d.decrease <= check.noise.value
    )
    minimum = (
        shaped & resolved & smooth & ((short & spent) | at_rounding_floor(d, check.noise.value))
    )

    lower = trial.value < d.value - check.noise.value
    accepted = (d.after < jnp.inf) & (short | d.helps | lower)
    check = check.with_findings(plateau=~shaped, noisy=d.is_noise | ~resolved, minimum=minimum)
    done = jnp.full_like(check.stage, Stage.DONE)
    return check._replace(stage=done), Report.of(d.value, accepted)
