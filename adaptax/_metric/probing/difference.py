"""A Hessian-vector product by a finite difference, H p = (g(x + t p) - g(x)) / t.

The length t is found by trial, as in Gill, Murray, Saunders and Wright's procedure: long enough for
the slope along p to rise clear of its noise, and no longer. That rise is called the bend.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import compiler, trees

# The shape of the objective along p: still being probed; level as far as it was followed; rising
# in a way that no curvature describes; curved upwards; with a slope that no curvature explains;
# with one that turns only far off; or falling, so that the probe is a better point. Of several,
# the last stands for all.
OPEN, LEVEL, RISING, CURVED, UNRESOLVED, TAIL, DESCENT = range(7)

CLEAR = 10.0  # A signal counts when it is this many times its noise.
FAR = 0.01  # A move of more than this share of a variable is no longer a local one.


class Line(NamedTuple):
    """What is known of p before any probe. Lengths are multiples of p."""

    slope: Array  # g.p.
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
    other: Array  # The curvature on the other side: 0 if that is level, and -1 if not yet probed.
    bends: tuple[Array, Array]  # The first and the last that counted on this side.
    concave: Array  # Whether the slope steepened over the last probe.
    probes: Array  # 0 for a new line.


def init(dtype: np.dtype) -> Difference:
    """The state between lines."""
    zero, none = np.zeros((), dtype), np.zeros((), np.int32)
    line = Line._make([*[zero] * 8, np.False_])
    return jax.tree.map(
        jnp.array, Difference._make([line, *[zero] * 4, (zero, zero), np.False_, none])
    )


@compiler.kernel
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


@compiler.kernel
def observe(old: Difference, probe: Probe, demands: Demands) -> tuple[Difference, Array, Array]:
    """Take in a probe. Returns the next, the line's shape so far, and whether t was right."""
    line, t, (bend, curvature, rise) = old.line, abs(old.length), probe
    slope = abs(line.slope)
    at_limit, noise = t >= line.limit, CLEAR * line.noise
    # A probe that ends far higher than its slopes explain has crossed a hump, and is no evidence.
    hump = (t > line.close) & (rise > CLEAR**2 * (demands.resolution + t * (slope + abs(bend))))
    bend = trees.where(hump, jnp.nan, bend)
    finite = jnp.isfinite(bend)
    concave = (bend < -line.least) & (rise <= demands.resolution)
    passed = at_limit | ((t > line.close) & (abs(bend) > slope / 2))
    lower = finite & passed & (rise < -demands.resolution - noise * t)
    descends = lower | (concave & ((at_limit & old.concave) | (demands.resolution == jnp.inf)))
    first, edge = old.other < 0, old.other == 0
    least = trees.where(first, line.least, line.least / 3)
    least = trees.where(at_limit, jnp.minimum(least, slope + noise), least)
    clear, level = bend > least, at_limit & (bend <= least)

    # On the first side a probe may be too long. On the second, if the first was level, the edge of
    # the level ground is sought by bisection.
    excessive = (line.least > 0) & (bend > jnp.maximum(5 * line.aim, slope))
    too_long = clear & (edge | (first & excessive & (t > jnp.maximum(line.close, 2 * old.short))))
    short = trees.where(finite & ~clear, t, old.short)
    long, found = trees.where(too_long, t, old.long), clear & ~too_long
    bends = trees.where(clear, (jnp.maximum(old.bends[0], bend), bend), old.bends)
    narrow = edge & (long - short <= FAR * jnp.maximum(line.own, short))
    # A hinge leaves its floor as a power does. An exponential tail only fades below rounding.
    hinge = bends[1] > float(jnp.finfo(t.dtype).eps) ** (2 / 3) * bends[0]

    # A second reading is the metric's or the other side's. Within `close` none is needed if the
    # slope is seen to change sign, since then a minimum is bracketed whatever its shape.
    reference = trees.where(first, line.expected, old.other)
    misfit = abs(rise - old.length * line.slope - t * bend / 2)
    quadratic = misfit <= demands.resolution + t * bend / CLEAR
    quadratic &= (old.long > 4 * t) | (old.bends[1] * t < 2 * bend * old.long)
    agrees = (curvature < 2 * reference) & (reference < 2 * curvature) & quadratic
    close, far = t <= line.close, t > FAR * line.own
    confirmed = trees.where(
        first,
        agrees | (close & (slope > noise)),
        (t <= line.close / CLEAR) | (close & line.negligible) | (agrees & (old.short == 0)),
    )
    shape = trees.first_of(
        [
            (descends, DESCENT),
            (found & (confirmed | ~demands.confirm), CURVED),
            (((found & ~first) | (narrow & hinge)) & line.negligible, RISING),
            ((narrow & ~hinge) | ((level | (found & ~first & far)) & ~line.negligible), TAIL),
            ((found & ~first) | narrow, UNRESOLVED),
            (level & edge, LEVEL),
            (old.probes + 1 >= demands.tries, UNRESOLVED),
        ],
        OPEN,
    )

    aim = trees.where(bend > noise, trees.divide(line.aim, bend), demands.growth)
    bracketed = (long < jnp.inf) & (edge | (short > 0))
    geometric = trees.sqrt(short) * trees.sqrt(trees.where(bracketed, long, 0))
    between = trees.where(edge, (short + long) / 2, geometric)
    ahead = trees.where(bracketed, between, t * trees.clip(aim, 1 / demands.growth, demands.growth))
    limit = trees.where(finite, line.limit, jnp.maximum(t / CLEAR, short))
    side, line = jnp.sign(old.length), line._replace(limit=limit)
    ahead = side * jnp.minimum(ahead, limit)
    onward = Difference(line, ahead, short, long, old.other, bends, concave, old.probes)
    back = -side * jnp.minimum(trees.where(found, t / 2, line.own), limit)
    other = trees.where(found, trees.where(quadratic & (curvature > 0), curvature, jnp.inf), 0)
    new = trees.where(found | level, _side(onward, back, other), onward)
    return new._replace(probes=trees.where(shape == OPEN, old.probes + 1, 0)), shape, found
