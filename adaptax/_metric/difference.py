"""A Hessian-vector product by a finite difference, H p = (g(x + t p) - g(x)) / t.

The length t is found by trial, as in Gill, Murray, Saunders and Wright's procedure: long enough for
the slope along p to rise clear of its noise, and no longer. That rise is called the bend.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees

CLEAR = 10.0  # A signal counts when it is this many times its noise.
FAR = 0.01  # A move of more than this share of a variable is no longer a local one.
REMOTE = 0.05  # A line that bends only beyond this share of its limit is all but flat.


class Shape(enum.IntEnum):
    """That of the objective along p. Checkpoints hold these codes."""

    OPEN = 0  # Still being probed.
    LEVEL = 1  # As far as it was followed.
    RISING = 2  # In a way that no curvature describes.
    CURVED = 3  # Upwards.
    UNRESOLVED = 4  # With a slope that no curvature explains.
    TAIL = 5  # With one that turns only far off.
    DESCENT = 6  # Falling, so that the probe is a better point.


def overall(shape: Array, other: Array) -> Array:
    """The shape that stands for two lines, which is the later in `Shape`."""
    return jnp.maximum(shape, other)


class Line(NamedTuple):
    """What is known of p before any probe. Lengths are multiples of p."""

    derivative: Array  # The slope g.p.
    noise: Array  # In that.
    least: Array  # The least bend that counts.
    aim: Array  # The bend to try for.
    expected: Array  # The curvature p.H.p that the metric predicts, or 0.
    close: Array  # Up to this length, x + t p is as good as x.
    own: Array  # The length that changes some variable by its own size.
    limit: Array
    negligible: Array  # Whether the slope is noise, and hides no fall in value that matters.


class Probe(NamedTuple):
    """What one probe shows."""

    bend: Array  # The rise in the slope; NaN if the objective is not finite there.
    curvature: Array  # The reading of p.H.p.
    rise: Array  # In the value.
    trusted: Array  # Whether a bend would be the line's own. If not, this side counts as level.


class Demands(NamedTuple):
    """What the caller wants of a line."""

    resolution: Array  # The least change in value that means something; infinite to ignore values.
    confirm: Array  # Whether a curvature needs a second reading that agrees with it.
    growth: Array  # The most by which one probe is longer or shorter than the last.
    tries: Array  # The most probes.


class Difference(NamedTuple):
    """The search for t, on one side of x and then perhaps on the other."""

    line: Line
    length: Array  # t, with its sign.
    short: Array  # The longest found too short, or 0.
    long: Array  # The shortest found too long, or infinity.
    other: Array  # The curvature on the other side: 0 if level, and negative if yet to come.
    bends: tuple[Array, Array]  # The greatest that counted on this side, and the last on either.
    concave: Array  # Whether the slope steepened over the last probe.
    probes: Array  # 0 for a new line.

    @property
    def t(self) -> Array:
        return abs(self.length)

    @property
    def is_at_limit(self) -> Array:
        return self.t >= self.line.limit

    @property
    def is_remote(self) -> Array:
        return self.t > REMOTE * self.line.limit

    @property
    def is_first_side(self) -> Array:
        return self.other < 0

    @property
    def seeks_edge(self) -> Array:
        """Whether the first side was level, so that this one bisects for the level ground's end."""
        return self.other == 0


def init(dtype: np.dtype) -> Difference:
    """The state between lines."""
    zero, none = np.zeros((), dtype), np.zeros((), np.int32)
    line = Line._make([*[zero] * 8, np.False_])
    return jax.tree.map(
        jnp.array, Difference._make([line, *[zero] * 4, (zero, zero), np.False_, none])
    )


def begin(old: Difference, line: Line, shortest: Array) -> Difference:
    """Start on a line if it is new, on the side and with at least the length of `shortest`."""
    t = jnp.maximum(trees.divide(line.aim, line.expected), abs(shortest))
    new = _side(old._replace(line=line), jnp.sign(shortest) * jnp.minimum(t, line.limit), -1.0)
    return trees.where(old.probes == 0, new, old)


def _side(old: Difference, length: Array, other: Array | float) -> Difference:
    zero, no = jnp.zeros_like(length), jnp.zeros_like(old.concave)
    return Difference(
        old.line, length, zero, zero + jnp.inf, zero + other, (zero, zero), no, old.probes
    )


def crosses_hump(old: Difference, probe: Probe, resolution: Array) -> Array:
    """The rise > 100 t (|slope| + |bend|). No slope explains that, so the probe is no evidence."""
    explained = resolution + old.t * (abs(old.line.derivative) + abs(probe.bend))
    return (old.t > old.line.close) & (probe.rise > CLEAR**2 * explained)


def is_concave(line: Line, probe: Probe, resolution: Array) -> Array:
    """The bend < -least, and the value has not risen."""
    return (probe.bend < -line.least) & (probe.rise <= resolution)


def has_fallen(old: Difference, probe: Probe, resolution: Array) -> Array:
    """The value is lower beyond its noise, at the limit or after the slope changed by half.

    Any shorter probe down a slope is lower too, and says nothing against a minimum nearby. One
    that ends against a wall is no place to go on from.
    """
    bent = (old.t > old.line.close) & (abs(probe.bend) > abs(old.line.derivative) / 2)
    lower = probe.rise < -resolution - CLEAR * old.line.noise * old.t
    walled = old.t * probe.bend > -(CLEAR**3) * probe.rise
    return jnp.isfinite(probe.bend) & (old.is_at_limit | bent) & lower & ~walled


def descends(old: Difference, probe: Probe, concave: Array, resolution: Array) -> Array:
    """It `has_fallen`, or is concave twice running up to the limit; or once, with no values or
    beyond level ground."""
    believed = (
        (old.is_at_limit & old.concave)
        | (old.seeks_edge & (old.long < jnp.inf))
        | (resolution == jnp.inf)
    )
    return has_fallen(old, probe, resolution) | (concave & believed)


def least_bend(old: Difference) -> Array:
    """That which counts: less on the second side, and at the limit just enough to turn g.p."""
    line = old.line
    least = trees.where(old.is_first_side, line.least, line.least / 3)
    turning = abs(line.derivative) + CLEAR * line.noise
    return trees.where(old.is_at_limit, jnp.minimum(least, turning), least)


def is_too_long(old: Difference, bend: Array) -> Array:
    """For a bend that counts: it is over five times the aim, or marks ground beyond the edge."""
    line = old.line
    excessive = (line.least > 0) & (bend > jnp.maximum(5 * line.aim, abs(line.derivative)))
    has_room = old.t > jnp.maximum(line.close, 2 * old.short)
    return old.seeks_edge | (old.is_first_side & excessive & has_room)


def has_found_edge(new: Difference) -> Array:
    """long - short <= 1% of the variables' size, so bisection can tell no more."""
    return new.seeks_edge & (new.long - new.short <= FAR * jnp.maximum(new.line.own, new.short))


def is_hinge(new: Difference) -> Array:
    """The last bend > eps^(2/3) of the greatest. A hinge leaves its floor as a power does, but an
    exponential tail only fades below rounding."""
    greatest, last = new.bends
    return last > float(jnp.finfo(last.dtype).eps) ** (2 / 3) * greatest


def is_quadratic(old: Difference, probe: Probe, resolution: Array) -> Array:
    """The rise is t (slope + bend / 2), and a probe a little longer bent in proportion."""
    t, bend, (_, last) = old.t, probe.bend, old.bends
    misfit = abs(probe.rise - old.length * old.line.derivative - t * bend / 2)
    proportional = (old.long > 4 * t) | (last * t < 2 * bend * old.long)
    return (misfit <= resolution + t * bend / CLEAR) & proportional


def is_confirmed(old: Difference, curvature: Array, quadratic: Array) -> Array:
    """The curvature is within a factor of two of the metric's, or of the other side's.

    Within `close` it is enough to see the slope change sign, since then a minimum is bracketed
    whatever its shape.
    """
    line, close = old.line, old.t <= old.line.close
    reference = trees.where(old.is_first_side, line.expected, old.other)
    agrees = (curvature < 2 * reference) & (reference < 2 * curvature) & quadratic
    first = agrees | (close & (abs(line.derivative) > CLEAR * line.noise))
    second = (old.t <= line.close / CLEAR) | (close & line.negligible) | (agrees & (old.short == 0))
    return trees.where(old.is_first_side, first, second)


class _Findings(NamedTuple):
    found: Array  # Whether t was right.
    level: Array  # Whether no bend counts, even at the limit.
    fades: Array  # Whether t is right only far off, below a bend that no power would reach.
    confirmed: Array
    descends: Array


def _shape(new: Difference, seen: _Findings, demands: Demands) -> Array:
    negligible, edge, hinge = new.line.negligible, has_found_edge(new), is_hinge(new)
    unconfirmed = seen.found & ~new.is_first_side
    turns_far_off = seen.level | (unconfirmed & (new.t > FAR * new.line.own))
    shapes = [
        (seen.descends, Shape.DESCENT),
        (seen.fades, Shape.TAIL),
        (seen.found & (seen.confirmed | ~demands.confirm), Shape.CURVED),
        ((unconfirmed | (edge & hinge)) & negligible, Shape.RISING),
        ((edge & ~hinge) | (turns_far_off & ~negligible), Shape.TAIL),
        (unconfirmed | edge, Shape.UNRESOLVED),
        (seen.level & new.seeks_edge & (new.bends[1] > 0), Shape.RISING),
        (seen.level & new.seeks_edge, Shape.LEVEL),
        (new.probes + 1 >= demands.tries, Shape.UNRESOLVED),
    ]
    return trees.first_of(shapes, Shape.OPEN)


def _next_length(new: Difference, bend: Array, growth: Array) -> Array:
    """Inside a bracket, its middle. Otherwise the t that should give the bend aimed for."""
    short, long = new.short, new.long
    bracketed = (long < jnp.inf) & (new.seeks_edge | (short > 0))
    geometric = trees.sqrt(short) * trees.sqrt(trees.where(bracketed, long, 0))
    middle = trees.where(new.seeks_edge, (short + long) / 2, geometric)
    ratio = trees.where(bend > CLEAR * new.line.noise, trees.divide(new.line.aim, bend), growth)
    return trees.where(bracketed, middle, new.t * trees.clip(ratio, 1 / growth, growth))


def _following(
    new: Difference, probe: Probe, seen: _Findings, quadratic: Array, growth: Array
) -> Difference:
    """The next probe: on the other side once this one is done, and short of what was not finite."""
    t, side = new.t, jnp.sign(new.length)
    limit = trees.where(jnp.isfinite(probe.bend), new.line.limit, jnp.maximum(t / CLEAR, new.short))
    onward = new._replace(
        line=new.line._replace(limit=limit),
        length=side * jnp.minimum(_next_length(new, probe.bend, growth), limit),
    )
    back = -side * jnp.minimum(trees.where(seen.found, t / 2, new.line.own), limit)
    curvature = trees.where(quadratic & (probe.curvature > 0), probe.curvature, jnp.inf)
    turned = _side(onward, back, trees.where(seen.found, curvature, 0))
    turned = turned._replace(bends=(turned.bends[0], trees.where(seen.level, new.bends[1], 0)))
    return trees.where(seen.found | seen.level, turned, onward)


def observe(old: Difference, probe: Probe, demands: Demands) -> tuple[Difference, Array, Array]:
    """Take in a probe. Returns the next, the line's shape so far, and whether t was right."""
    resolution, least, (greatest, _) = demands.resolution, least_bend(old), old.bends
    bend = trees.where(crosses_hump(old, probe, resolution), jnp.nan, probe.bend)
    # Whatever its slope, a higher point is beyond the edge of level ground. The edge is sought on
    # the second side, so this one waits for the other.
    higher = probe.rise > resolution + CLEAR * (old.line.noise + abs(old.line.derivative)) * old.t
    waits = higher & old.is_remote & ~(bend > least) & (old.other == -1) & (greatest == 0)
    bend = trees.where(
        higher & old.seeks_edge, jnp.maximum(abs(probe.bend), probe.rise / old.t), bend
    )
    probe = probe._replace(bend=bend, trusted=probe.trusted | ~old.is_first_side)
    counts = bend > least
    too_long, quadratic = counts & is_too_long(old, bend), is_quadratic(old, probe, resolution)
    new = old._replace(
        short=trees.where(jnp.isfinite(bend) & ~counts, old.t, old.short),
        long=trees.where(too_long, old.t, old.long),
        bends=trees.where(counts, (jnp.maximum(greatest, bend), bend), old.bends),
        concave=is_concave(old.line, probe, resolution),
    )
    # Only the far end tells whether such a bend grows as a power does.
    extends = counts & ~too_long & ~probe.trusted & ~old.is_at_limit & (old.long == jnp.inf)
    right = counts & ~too_long & ~extends
    seen = _Findings(
        found=right & probe.trusted,
        level=(old.is_at_limit & (bend <= least)) | (right & ~probe.trusted),
        fades=right & old.is_remote & ~is_hinge(new) & (resolution < jnp.inf),
        confirmed=is_confirmed(old, probe.curvature, quadratic),
        descends=descends(old, probe, new.concave, resolution),
    )
    shape, probes = trees.where(waits, Shape.OPEN, _shape(new, seen, demands)), old.probes + 1
    new = _following(new, probe, seen, quadratic, demands.growth)
    new = new._replace(
        length=trees.where(extends, jnp.sign(old.length) * old.line.limit, new.length)
    )
    new = trees.where(waits, _side(old, -old.length, -2.0), new)
    return new._replace(probes=trees.where(shape == Shape.OPEN, probes, 0)), shape, seen.found
