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


class Response(NamedTuple):
    """Sums over a round, in the scaled variables, of the squares of probes and their effects."""

    moved: Tree
    felt: Tree


class Rescaled(NamedTuple):
    """What a round found."""

    scale: Tree
    even: Array  # Whether the old scales were in proportion already.
    found: Array  # Whether any probe was felt, and all were finite.


def no_response(like: Tree) -> Response:
    """The sums before a round."""
    return Response(trees.zeros_like(like), trees.zeros_like(like))


def note(response: Response, scale: Tree, move: Tree, change: Tree) -> Response:
    """Add a probe."""
    return Response(
        jax.tree.map(lambda total, s, v: total + (v / s) ** 2, response.moved, scale, move),
        jax.tree.map(lambda total, s, y: total + (y * s) ** 2, response.felt, scale, change),
    )


def rescale(
    space: Space, response: Response, scale: Tree, slope: Tree, trusting: Array
) -> Rescaled:
    """Divide each scale by the root of its row's norm. Even rows move as one, unless `trusting`."""

    def log_norm(moved: Array, felt: Array) -> Array:
        seen = (moved > 0) & (felt > 0) & (felt < jnp.inf)
        logs = jnp.log(jnp.where(seen, felt, 1)) - jnp.log(jnp.where(seen, moved, 1))
        return jnp.where(seen, logs / 2, -jnp.inf)

    def moments(log: Array, felt: Array, slope: Array) -> list[Array]:
        seen = log > -jnp.inf
        log, flags = jnp.where(seen, log, 0), (seen, ~seen & (slope != 0), ~(felt < jnp.inf))
        return [log, log**2, *(flag.astype(log.dtype) for flag in flags)]

    logs = jax.tree.map(log_norm, response.moved, response.felt)
    total, squares, seen, unfelt, broken = space.sums(moments, logs, response.felt, slope)
    mean = trees.divide(total, seen)
    variance = trees.divide(squares - seen * mean**2 + unfelt * (2 * LEAP) ** 2, seen + unfelt)
    even, found = variance < EVEN**2, (seen > 0) & (broken == 0)

    def divided(scale: Array, log: Array, slope: Array) -> Array:
        idle = (log == -jnp.inf) & (slope == 0)
        own = jnp.where(idle | (even & ~trusting), 0, jnp.maximum(log - mean, -2 * LEAP))
        room = float(jnp.finfo(scale.dtype).max) ** 0.45
        return jnp.where(found, jnp.clip(scale * jnp.exp(-(mean + own) / 2), 1 / room, room), scale)

    return Rescaled(jax.tree.map(divided, scale, logs, slope), even & found, found)
