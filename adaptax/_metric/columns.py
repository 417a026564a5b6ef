"""Probing the Hessian's columns: Gram-Schmidt conjugation of J, until J^T H J = I.

Each column p of J in turn is multiplied by H, scaled to unit curvature and taken out of those still
to come. From a diagonal J this builds the inverse of the Hessian's Cholesky factor.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.reduce import LOCAL
from adaptax._metric.difference import Shape

REPEATS = 2  # Of a column that proves far from conjugate to those before it.


class Conjugation(NamedTuple):
    """How far the conjugation has come."""

    todo: Array  # The columns still to be probed. An active variable's waits until it is free.
    conjugated: Array  # Those that are conjugate, and of unit curvature.
    diagonal: Array  # Of the Hessian, as far as they show it.
    repeats: Array  # Of the column being probed.
    concave: Array  # The number of columns that have proved concave.


def init(todo: Array, dtype: jnp.dtype) -> Conjugation:
    """Plan to probe some columns."""
    counts = (jnp.zeros((), jnp.int32) for _ in range(2))
    return Conjugation._make([todo, jnp.zeros_like(todo), jnp.zeros_like(todo, dtype), *counts])


def current(state: Conjugation, free: Array) -> Array:
    """The number of the column being probed."""
    return jnp.argmax(state.todo & free).astype(jnp.int32)


class Overlaps(NamedTuple):
    """What H p says of p and the columns of J."""

    all: Array  # J^T H p.
    curvature: Array  # p.H.p.
    shared: Array  # The part of that which the columns already done account for.
    uncoupled: Array  # What it would be with the Hessian's diagonal alone.

    @property
    def conjugate(self) -> Array:
        return self.curvature > 2 * self.shared


def overlaps(state: Conjugation, factor: Array, p: Array, product: Array) -> Overlaps:
    """Measure them."""
    every = product @ factor
    terms = p * product, trees.select(state.conjugated, every**2, 0), (p * state.diagonal) * p
    return Overlaps(every, *LOCAL.sums(lambda *terms: terms, *terms))


def absorb(
    old: Conjugation,
    factor: Array,
    column: tuple[Array, Array],
    product: Array,
    found: Overlaps,
    outcome: tuple[Array, Array, Array],
) -> tuple[Conjugation, Array]:
    """Take in H p for the `current` column, which is given as a mask and as p.

    `outcome` is the line's shape, whether to probe p again with the earlier columns taken out, and
    the least pivot to believe.
    """
    (here, p), (shape, again, floor) = column, outcome
    ends = (shape != Shape.OPEN) & ~again
    sound = ends & (shape == Shape.CURVED)
    cleaned = again | (sound & (found.curvature > found.shared))
    p = p - factor @ trees.select(old.conjugated & cleaned, found.all, 0)
    pivot = found.curvature - trees.where(cleaned, found.shared, 0)
    pivot = jnp.maximum(abs(pivot), floor)
    # A direction of negative curvature is scaled by its size, for the method to go on with.
    known = (sound | (shape == Shape.DESCENT)) & (pivot > 0) & (pivot < jnp.inf)
    scale = 1 / trees.sqrt(trees.where(known, pivot, 1))
    p, sound = p * scale, sound & known
    later = trees.select(old.todo & sound, found.all * scale, 0)
    factor = trees.select(here[None, :], p[:, None], factor - jnp.outer(p, later))
    new = Conjugation(
        todo=old.todo & ~(here & ends),
        conjugated=old.conjugated | (here & sound),
        diagonal=old.diagonal + trees.select(sound, product * scale, 0) ** 2,
        repeats=trees.where(ends, 0, trees.plus(old.repeats, again)),
        concave=trees.plus(old.concave, shape == Shape.DESCENT),
    )
    return new, factor
