"""Probing the Hessian's diagonal: scales s that give the rows of diag(s) H diag(s) unit norm.

This is Ruiz's equilibration, with the norms estimated from products with random vectors, as in
Bradley and Murray's matrix-free form of it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space, scatter
from adaptax._arrays.vectors import Vector

PROBES = 8  # In a round. The log of their root mean square then errs by about 0.25.
ROUNDS = 6  # A round at least halves the spread of the logs.
EVEN = 0.5  # Rows whose logs spread by less than this, twice that error, are taken as equal.
LEAP = 9.0  # The log of the most by which a round lengthens one scale beside the others.


class Diagonal(NamedTuple):
    """The scales, and the probes under way."""

    scales: Vector
    norms: Vector  # This round's estimate of the row norms.
    probes: Array  # Made so far; 0 between sets of rounds.


def init(like: Vector) -> Diagonal:
    """Scales of one."""
    return Diagonal(trees.ones_like(like), trees.zeros_like(like), jnp.zeros((), jnp.int32))


class Found(NamedTuple):
    """What a probe completes."""

    round: Array  # Whether it ends a round.
    over: Array  # Whether it ends the last.
    finite: Array  # Whether all the round's products were.
    sound: Array  # Whether, besides, any was nonzero. If not, the scales are left as they are.


def signs(state: Diagonal, seed: Array) -> Vector:
    """Random entries near 1 or -1. A round's last are minus its first, to see both sides of x."""
    last = lax.rem(state.probes, np.int32(PROBES)) == PROBES - 1
    z = scatter(state.scales, seed + state.probes - (PROBES - 1) * last.astype(jnp.int32))
    return vec.where(last, -z, z)


def observe(
    old: Diagonal, space: Space, v: Vector, product: Vector, slope: Vector
) -> tuple[Diagonal, Found]:
    """Take in H v, and after a round divide each scale by the root of its row's norm.

    v is the scales times `signs`, at any length. A variable with a `slope` that no probe changed
    gets a far longer scale.
    """
    s, probes, place = old.scales, old.probes + 1, lax.rem(old.probes, np.int32(PROBES))
    entry = vec.divide(product * s, abs(v)) * s / PROBES**0.5
    norms = vec.hypot(vec.where(place == 0, 0, old.norms), entry)

    seen = (norms > 0) & (norms < jnp.inf)
    log, unmeasured = vec.log(vec.where(seen, norms, 1)), ~seen & (slope != 0)
    total, squares, n, missing, broken = space.sums(
        log, log**2, seen, unmeasured, ~(norms < jnp.inf)
    )
    mean = trees.divide(total, n)
    variance = trees.divide(squares - n * mean**2 + missing * (2 * LEAP) ** 2, n + missing)
    ends, found = place == PROBES - 1, (n > 0) & (broken == 0)
    even = found & (variance < EVEN**2)

    # If the first round finds the rows even, what differences it saw are its own errors.
    own = vec.where(seen, vec.maximum(log - mean, -2 * LEAP), vec.where(unmeasured, -2 * LEAP, 0))
    own = vec.where(even & (probes == PROBES), 0, own)
    room = float(jnp.finfo(space.dtype).max) ** 0.45
    s = vec.where(ends & found, vec.clip(s * vec.exp(-(mean + own) / 2), 1 / room, room), s)
    over = ends & (even | (probes >= PROBES * ROUNDS))
    return Diagonal(s, norms, trees.where(over, 0, probes)), Found(ends, over, broken == 0, found)
