"""Scales s that give the rows of diag(s) H diag(s) unit norm, from differences of gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Tree

PROBES = 8  # In a round. The log of their root mean square then errs by about 0.25.
ROUNDS = 6  # A round at least halves the spread of the logs.
EVEN = 0.5  # Rows whose logs spread by less than this, twice that error, are taken as equal.
LEAP = 9.0  # The log of the most by which a round lengthens one scale beside the others.


class Rescaled(NamedTuple):
    """What a round found."""

    scale: Tree
    even: Array  # Whether the old scales were in proportion already.
    found: Array  # Whether any probe was felt, and all were finite.


def note(norms: Tree, scale: Tree, move: Tree, change: Tree) -> Tree:
    """Add a probe to a round's estimate of the row norms, which starts from zeros."""

    def leaf(total: Array, s: Array, v: Array, y: Array) -> Array:
        return jnp.hypot(total, trees.divide(y * s, abs(v)) * s / PROBES**0.5)

    return jax.tree.map(leaf, norms, scale, move, change)


def rescale(space: Space, norms: Tree, scale: Tree, slope: Tree, trusting: Array) -> Rescaled:
    """Divide each scale by the root of its row's norm. Even rows move as one, unless `trusting`."""

    def log_norm(norm: Array) -> tuple[Array, Array]:
        seen = (norm > 0) & (norm < jnp.inf)
        return seen, jnp.log(jnp.where(seen, norm, 1))

    def moments(norm: Array, slope: Array) -> list[Array]:
        seen, log = log_norm(norm)
        flags = seen, ~seen & (slope != 0), ~(norm < jnp.inf)
        return [log, log**2, *(flag.astype(log.dtype) for flag in flags)]

    total, spread, seen, unfelt, broken = space.sums(moments, norms, slope)
    mean = trees.divide(total, seen)
    variance = trees.divide(spread - seen * mean**2 + unfelt * (2 * LEAP) ** 2, seen + unfelt)
    even, found = variance < EVEN**2, (seen > 0) & (broken == 0)

    def divided(scale: Array, norm: Array, slope: Array) -> Array:
        seen, log = log_norm(norm)
        own = jnp.where(seen, jnp.maximum(log - mean, -2 * LEAP), -2 * LEAP)
        own = jnp.where((~seen & (slope == 0)) | (even & ~trusting), 0, own)
        room = float(jnp.finfo(scale.dtype).max) ** 0.45
        return jnp.where(found, jnp.clip(scale * jnp.exp(-(mean + own) / 2), 1 / room, room), scale)

    return Rescaled(jax.tree.map(divided, scale, norms, slope), even & found, found)
