"""The shape of the objective along one direction, from a probe whose length is found by trial."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.trees import Tree
from adaptax._solver.check.site import ULPS, Noise, Site

# How a line ends: still being probed; turning upwards; level as far as it was followed; sloping
# with no minimum in sight; or at a point of lower value, past a saddle or a plateau.
OPEN, CURVED, FLAT, SLOPED, LOWER = range(5)

CLEAR = 10.0  # A signal counts when it is this many times its noise.
TRIES = 40


class Ground(NamedTuple):
    """What all the lines through a site share."""

    site: Site
    noise: Noise
    span: Tree  # How far a variable is followed: its size here or at the start, and at least 1.
    close: float  # Within this share of x, no probe is too long.


class Line(NamedTuple):
    """A line, and its latest probe."""

    shape: Array
    step: Array  # The probe, as a multiple of the direction.
    product: Tree  # The Hessian times the direction.
    steep: Array  # Whether its slope, kept up over the size of x, would lower the value.
    close: Array  # Whether the probe was too short for any bending of the line to matter.
    evals: Array


class _Hunt(NamedTuple):
    line: Line
    length: Array
    side: Array  # 1 or -1.
    short: Array  # The longest length found too short, or 0.
    long: Array  # The shortest found too long, or infinity.
    limit: Array
    turned: Array  # Whether this is the second side.
    level: Array  # Whether a probe had no effect at all.
    concave: Array  # Whether one made the slope steeper.


def follow(ground: Ground, direction: Tree, stiffness: Array, guess: Array, active: Array) -> Line:
    """Find a probe over which the slope turns clearly upwards, and no longer than it need be.

    Args:
        stiffness: The curvature along the direction if the variables were not coupled.
        guess: The curvature expected, or 0 if that is not known.
    """
    site, noise, space = ground.site, ground.noise, ground.site.space
    eps, tiny = trees.epsilon(space.like), float(jnp.finfo(space.dtype).tiny)
    slope, blur = space.dot(direction, site.slope), noise.along(space, direction)
    least = noise.clearance * blur
    wanted = CLEAR * abs(slope) + least
    own = 1 / space.largest(
        lambda p, x, span: abs(p) / jnp.where(x == 0, span, abs(x)), direction, site.x, ground.span
    )
    limit = 1 / space.largest(lambda p, span: abs(p) / span, direction, ground.span)
    close = ground.close * own

    def aim(curvature: Array) -> Array:
        """The length that turns the slope as wanted, or if that is far, just clears the noise."""
        turning, clearing = trees.divide(wanted, curvature), trees.divide(least, curvature)
        return jnp.where(blur > 0, jnp.minimum(turning, jnp.maximum(clearing, close)), turning)

    shortest = jnp.where(guess > 0, ULPS * eps * noise.clearance * own, close / CLEAR)
    first = jnp.minimum(jnp.maximum(aim(guess), shortest), limit)

    def probe(old: _Hunt) -> _Hunt:
        step = old.side * old.length
        rise, change, evals = site.probe(trees.combine((step, direction)))
        bend = old.side * space.dot(direction, change)
        finite = jnp.isfinite(rise + bend)
        unsure = CLEAR * (blur + ULPS * eps * old.length * stiffness)
        at_limit = old.length >= old.limit
        needed = jnp.where((blur > 0) & (old.length >= close), least, wanted) / 3
        enough = bend > jnp.where(at_limit, jnp.minimum(needed, 3 * abs(slope)), needed) + unsure
        level = old.level | ((bend == 0) & (wanted == 0))
        # Past level ground the edge is sought closely, since it may dip before it rises.
        ample = (bend > CLEAR * least) & (blur > 0) & (old.length > 2 * close)
        too_long = enough & jnp.where(
            level, old.length > 1.01 * old.short, ample & (old.length > 2 * old.short)
        )
        concave = old.concave | (finite & (bend < -unsure - abs(slope)))
        lower = finite & (rise < -noise.resolution) & ~enough & (concave | at_limit)
        # Ground that is level only because the gradient underflowed is a plateau.
        faded = level & (space.largest(abs, change) < tiny**0.9)
        risen = at_limit & (bend > abs(slope)) & (rise > noise.resolution)
        curved = finite & (enough | risen) & ~too_long
        # A probe that had to be long, and ran up the side of a bending valley, overstates curvature.
        misfit = abs(rise - step * slope - old.length * bend / 2) - noise.resolution
        warped = steep & (old.length > close) & (blur > 0) & (misfit > old.length * bend / CLEAR)
        ends = finite & at_limit & ~curved & ~enough
        idle = ~concave & (abs(slope) <= unsure)
        turn = ends & idle & ~old.turned & ~lower
        outcomes = [
            (lower, LOWER),
            (level & site.opaque, FLAT),
            (curved, jnp.where(concave | faded | warped, SLOPED, CURVED)),
            (ends & ~turn, jnp.where(idle, FLAT, SLOPED)),
            (old.line.evals >= TRIES, SLOPED),
        ]
        shape = trees.first_of(outcomes, OPEN)
        product = jax.tree.map(lambda y: y / step, change)

        short = jnp.where(finite & ~enough, old.length, old.short)
        long = jnp.where(finite & too_long, old.length, old.long)
        reach = jnp.where(finite, old.limit, jnp.maximum(old.length / CLEAR, old.short))
        aimed = jnp.clip(
            aim(bend / old.length) / old.length, noise.clearance**-2, noise.clearance**2
        )
        aimed = jnp.where(enough, jnp.minimum(aimed, 0.5), jnp.maximum(aimed, 2))
        length = old.length * jnp.where((bend > unsure) & (wanted > 0), aimed, noise.clearance)
        length = jnp.where((short > 0) & (long < jnp.inf), jnp.sqrt(short) * jnp.sqrt(long), length)
        line = Line(shape, step, product, steep, old.length <= close, old.line.evals + evals)
        ahead = _Hunt(
            line,
            jnp.minimum(length, reach),
            old.side,
            short,
            long,
            reach,
            old.turned,
            level,
            concave,
        )
        other_side = start._replace(line=line, side=-old.side, turned=turn, level=level)
        return trees.where(turn, other_side, ahead)

    steep = (abs(slope) * own > noise.resolution) & (abs(site.centre.value) > noise.resolution)
    zero, no = jnp.zeros_like(slope), jnp.asarray(False)
    shape = jnp.where(active & (limit < jnp.inf), OPEN, FLAT).astype(jnp.int32)
    line = Line(shape, zero, trees.zeros_like(direction), steep, no, jnp.zeros((), jnp.int32))
    start = _Hunt(
        line, first, jnp.where(slope > 0, zero - 1, 1), zero, zero + jnp.inf, limit, no, no, no
    )
    return control.while_loop(lambda hunt: hunt.line.shape == OPEN, probe, start).line
