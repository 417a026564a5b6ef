"""The shape of the objective along one direction, from a probe whose length is found by trial."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.trees import Tree
from adaptax._solver.check.site import ULPS, Noise, Site

# How a line ends: still being probed; turning upwards; level as far as it was followed; with no
# minimum that can be measured; or at a better point, past a saddle or a plateau.
OPEN, CURVED, FLAT, SLOPED, LOWER = range(5)

CLEAR = 10.0  # A signal counts when it is this many times its noise.
CLOSE = 30.0  # Within this many loose tolerances of x, no probe is too long.
UNSIZED = 1e-4  # A variable at exactly zero is first probed as if it were this share of its span.
TRIES = 40


class Ground(NamedTuple):
    """What all the lines through a site share."""

    site: Site
    noise: Noise
    span: Tree  # How far a variable is followed: its size here or at the start, and at least 1.
    loose: float  # The tolerance on the distance left.


class Line(NamedTuple):
    """A line, and its latest probe."""

    shape: Array
    step: Array  # The probe, as a multiple of the direction.
    product: Tree  # The Hessian times the direction.
    steep: Array  # Whether its slope is plain, or over the size of x would lower the value.
    close: Array  # Whether the probe was too short for any bending of the line to matter.
    evals: Array


class _Hunt(NamedTuple):
    """The search for a probe's length, on one side of the site and then perhaps the other."""

    line: Line
    length: Array
    side: Array  # 1 or -1.
    short: Array  # The longest length found too short, or 0.
    long: Array  # The shortest found too long, or infinity.
    limit: Array
    curvature: Array  # That of the last probe.
    turned: Array  # Whether this is the second side.
    risen: Array  # Whether the first side turned upwards.
    level: Array  # Whether a probe of some length had no effect at all.


class _Reading(NamedTuple):
    """What one probe shows."""

    rise: Array  # Of the value.
    bend: Array  # The rise of the slope.
    unsure: Array  # The noise in that.
    felt: Array  # The largest change in the gradient.


@dataclasses.dataclass(frozen=True)
class _Course:
    """What is known of a line before any probe. Lengths are multiples of its direction."""

    ground: Ground
    slope: Array
    blur: Array  # The noise in the slope.
    own: Array  # The length that changes some variable by its own size.

    @property
    def least(self) -> Array:
        """The bend that clears the noise."""
        return self.ground.noise.clearance * self.blur

    @property
    def wanted(self) -> Array:
        """The bend that also shows the minimum to lie well within the probe."""
        return CLEAR * abs(self.slope) + self.least

    @property
    def close(self) -> Array:
        return CLOSE * self.ground.loose * self.own

    @property
    def steep(self) -> Array:
        resolution = self.ground.noise.resolution
        matters = abs(self.ground.site.centre.value) > resolution
        return (abs(self.slope) > self.least) | (
            matters & (abs(self.slope) * self.own > resolution)
        )

    def aim(self, curvature: Array) -> Array:
        """The length that gives the wanted bend or, if that is far, just clears the noise."""
        turning, clearing = (
            trees.divide(self.wanted, curvature),
            trees.divide(self.least, curvature),
        )
        nearer = jnp.minimum(turning, jnp.maximum(clearing, self.close))
        return jnp.where(self.blur > 0, nearer, turning)

    def judge(self, hunt: _Hunt, found: _Reading) -> tuple[Array, _Hunt]:
        """The line's shape after a probe, and the hunt with what that probe has taught it."""
        site, resolution = self.ground.site, self.ground.noise.resolution
        (rise, bend, unsure, felt), slope, length = found, abs(self.slope), hunt.length
        finite, at_limit, far = (
            jnp.isfinite(rise + bend),
            length >= hunt.limit,
            length >= self.close,
        )
        still = self.wanted == 0
        level = hunt.level | (still & far & (bend == 0))

        needed = jnp.where((self.blur > 0) & far, self.least, self.wanted) / 3
        enough = bend > jnp.where(at_limit, jnp.minimum(needed, 3 * slope), needed) + unsure
        misfit = abs(rise - length * (hunt.side * self.slope + bend / 2))
        steady = abs(bend - hunt.curvature * length) < bend / CLEAR
        parabolic = steady | (misfit + resolution < length * bend / CLEAR**2)
        enough &= ~still | parabolic | at_limit | (length >= self.close / CLOSE)
        ample = (
            (self.blur > 0)
            & (bend > CLEAR * self.least)
            & (length > 2 * jnp.maximum(self.close, hunt.short))
        )
        # Past level ground the edge is sought closely, since it may dip before it rises.
        too_long = enough & jnp.where(level, (hunt.short > 0) & (length > 1.01 * hunt.short), ample)
        climbs = at_limit & (bend > slope) & (rise > resolution)
        curved = finite & (enough | climbs) & ~too_long

        concave = (bend < -unsure - slope) & (rise <= resolution)
        lower = finite & (concave | (at_limit & ~enough & (rise < -resolution - unsure * length)))
        # Ground that is level only because the gradient underflowed is a plateau.
        faded = felt < float(jnp.finfo(felt.dtype).tiny) ** jnp.where(level, 0.9, 0.97).astype(
            felt.dtype
        )
        # A probe that had to be long, and ran up a bending valley's side, overstates curvature.
        warped = (
            self.steep
            & (length > self.close)
            & (self.blur > 0)
            & (misfit - resolution > length * bend / CLEAR)
        )
        ends, idle = finite & at_limit & ~curved & ~enough, slope <= unsure
        # With no slope to tell the way down, an inflection looks like a minimum from one side.
        one_sided = curved & still & ~level & ~parabolic & site.space.flat
        turn = ((ends & idle) | one_sided) & ~hunt.turned & ~lower
        outcomes: list[tuple[Array, Array | int]] = [
            (lower, LOWER),
            (level & site.opaque, FLAT),
            (turn, OPEN),
            # Curvature that shows only at the limit, beside a slope that is noise, is noise too.
            (curved & at_limit & idle & ~still & ~self.steep, FLAT),
            (curved, jnp.where(faded | warped, SLOPED, CURVED)),
            (ends, jnp.where(idle, jnp.where(hunt.risen, CURVED, FLAT), SLOPED)),
            (hunt.line.evals >= TRIES, SLOPED),
        ]
        return trees.first_of(outcomes, OPEN), hunt._replace(
            short=jnp.where(finite & ~enough, length, hunt.short),
            long=jnp.where(finite & too_long, length, hunt.long),
            limit=jnp.where(finite, hunt.limit, jnp.maximum(length / CLEAR, hunt.short)),
            turned=hunt.turned | turn,
            risen=jnp.where(turn, curved, hunt.risen),
            level=level,
            curvature=bend / length,
        )

    def next_length(self, hunt: _Hunt, found: _Reading) -> Array:
        """Between the lengths known to be wrong or, with only one, where the probe points."""
        growth = self.ground.noise.clearance
        aimed = jnp.clip(self.aim(found.bend / hunt.length) / hunt.length, growth**-2, growth**2)
        aimed = jnp.where(hunt.long < jnp.inf, jnp.minimum(aimed, 0.5), jnp.maximum(aimed, 2))
        length = hunt.length * jnp.where(
            (found.bend > found.unsure) & (self.wanted > 0), aimed, growth
        )
        bracketed = (hunt.short > 0) & (hunt.long < jnp.inf)
        length = jnp.where(bracketed, jnp.sqrt(hunt.short) * jnp.sqrt(hunt.long), length)
        return jnp.minimum(length, hunt.limit)


def follow(ground: Ground, direction: Tree, stiffness: Array, guess: Array, active: Array) -> Line:
    """Find a probe over which the slope turns clearly upwards, and no longer than it need be.

    Args:
        stiffness: The curvature along the direction if the variables were not coupled.
        guess: The curvature expected, or 0 if that is not known.
    """
    site, noise, space = ground.site, ground.noise, ground.site.space
    rounding = ULPS * trees.epsilon(space.like)
    own = 1 / space.largest(
        lambda p, x, span: abs(p) / jnp.where(x == 0, span, abs(x)), direction, site.x, ground.span
    )
    limit = 1 / space.largest(lambda p, span: abs(p) / span, direction, ground.span)
    course = _Course(ground, space.dot(direction, site.slope), noise.along(space, direction), own)
    shortest = own * jnp.where(guess > 0, rounding * noise.clearance, ground.loose)
    shortest *= jnp.where((course.wanted == 0) & space.flat, UNSIZED, 1)
    first = jnp.minimum(jnp.maximum(course.aim(guess), shortest), limit)

    def probe(old: _Hunt) -> _Hunt:
        step = old.side * old.length
        rise, change, evals = site.probe(trees.combine((step, direction)))
        unsure = CLEAR * (course.blur + rounding * old.length * stiffness)
        found = _Reading(
            rise, old.side * space.dot(direction, change), unsure, space.largest(abs, change)
        )
        shape, hunt = course.judge(old, found)
        product = jax.tree.map(lambda y: y / step, change)
        if space.flat:
            product = jnp.where(old.risen & (shape != LOWER), old.line.product, product)
        line = Line(
            shape, step, product, course.steep, old.length <= course.close, old.line.evals + evals
        )
        other_side = hunt._replace(
            length=first, side=-old.side, short=zero, long=never, limit=limit
        )
        ahead = hunt._replace(length=course.next_length(hunt, found))
        return trees.where(hunt.turned & ~old.turned, other_side, ahead)._replace(line=line)

    zero, never, no = jnp.zeros_like(own), jnp.full_like(own, jnp.inf), jnp.asarray(False)
    shape = jnp.where(active & (limit < jnp.inf), OPEN, FLAT).astype(jnp.int32)
    line = Line(shape, zero, trees.zeros_like(direction), no, no, jnp.zeros((), jnp.int32))
    downhill = jnp.where(course.slope > 0, zero - 1, 1)
    start = _Hunt(line, first, downhill, zero, never, limit, zero, turned=no, risen=no, level=no)
    return control.while_loop(lambda hunt: hunt.line.shape == OPEN, probe, start).line
