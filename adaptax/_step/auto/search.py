"""Whether to keep the point that a step reached, and how long to make the next. No extra calls."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Tree
from adaptax._step.auto.face import Face

SUFFICIENT = 1e-4  # The share of the predicted fall in value that a step must achieve.
SHORTEST = 0.01  # The least share of a refused step that the next try keeps.
STRETCH = 4.0  # The factor by which steps grow where the objective does not curve upwards.
ROUNDINGS = 100.0  # Values this many roundings apart are not told apart.
MISSES = 20  # After this many refusals in a row, the objective is taken to have changed.


class Trial(NamedTuple):
    """A point that a step reached, and the last one kept, as vectors."""

    x: Tree
    face: Face
    anchor: Tree
    anchor_face: Face
    value: Array | None  # An optax optimiser has none.


class Search(NamedTuple):
    """The search along a step."""

    value: Array  # At the anchor.
    noise: Array  # The rounding seen in values, beyond what their size explains.
    length: Array  # Of the step, as a multiple of the metric's own.
    trust: Array  # The most that a step may promise.
    misses: Array  # Refusals since the anchor was kept; -1 while there is no anchor.


class Ruling(NamedTuple):
    """What became of a trial."""

    search: Search
    kept: Array
    informative: Array  # Whether the secant to it may be learned from.
    lost: Array  # Whether it was kept only because all else failed.


def init(dtype: np.dtype) -> Search:
    """A search with no anchor, which keeps the first finite point."""
    zeros = jnp.zeros((), dtype), jnp.zeros((), dtype)
    return Search(
        *zeros, jnp.ones((), dtype), jnp.full((), jnp.inf, dtype), jnp.full((), -1, jnp.int32)
    )


def judge(
    old: Search, value: Array | None, finite: Array, *, promise: Array, end_slope: Array, eps: float
) -> Ruling:
    """Keep a trial if the value fell, and otherwise shorten the step by cubic interpolation.

    Args:
        promise: The fall in value that the slope at the anchor predicts for the whole step.
        end_slope: The slope along the step at the trial, in units where it is -1 at the anchor.
    """
    # The change in value over the promise: by the trapezoid rule, unless values can tell it.
    rise = (end_slope - 1) / 2
    noise = old.noise
    if value is not None:
        change = value - old.value
        # A step already shortened, along which the slope is steady, cannot really have risen.
        noisy = finite & (old.misses > 0) & (abs(end_slope + 1) < 0.1) & (change > 0)
        noise = trees.where(noisy, 2 * change, noise)
        told = (abs(change) > jnp.maximum(ROUNDINGS * eps * abs(old.value), noise)) & (promise > 0)
        rise = trees.where(told, trees.divide(change, promise), rise)
    informative = finite & (old.misses >= 0) & (rise <= -SUFFICIENT)
    lost = finite & (old.misses >= MISSES) & ~informative
    kept = informative | lost | (finite & (old.misses < 0))

    share = _lowest_point(rise, end_slope)
    share = jnp.clip(trees.where(finite & (share > 0), share, 0.1), SHORTEST, 0.5)
    refused = old._replace(length=old.length * share, misses=old.misses + 1)
    # Once a step has had to be shortened, later ones lengthen only by degrees.
    trust = trees.where((old.misses > 0) & (promise > 0), promise, old.trust)
    anchored = Search(
        old.value if value is None else value,
        noise / 2,
        jnp.ones_like(noise),
        trees.where(informative, STRETCH * trust, jnp.inf),
        jnp.zeros_like(old.misses),
    )
    search = trees.where(kept, anchored, trees.where(old.misses < 0, old, refused))
    return Ruling(search, kept, informative, lost)


def trusted(search: Search, promise: Array) -> Search:
    """Shorten a new step if its full length promises too much."""
    bold = (search.misses == 0) & (search.length * promise > search.trust) & (promise < jnp.inf)
    allowed = trees.where(bold, search.trust, 1) / trees.where(bold, promise, 1)
    return search._replace(length=trees.where(bold, allowed, search.length))


def _lowest_point(rise: Array, end_slope: Array) -> Array:
    """Where on [0, 1] the value is least, given its rise and its slopes, -1 and `end_slope`."""
    rise, end_slope = jnp.clip(rise, -0.5, 1e9), jnp.clip(end_slope, -1e9, 1e9)
    parabola = 1 / (2 * (rise + 1))
    middle = end_slope - 1 - 3 * rise
    root = trees.sqrt(jnp.maximum(middle**2 + end_slope, 0))
    cubic = 1 - trees.divide(end_slope + root - middle, end_slope + 1 + 2 * root)
    # The cubic is too timid where the value rises steeply, so it may not pass their mean.
    return trees.where(root > 0, jnp.minimum(cubic, (cubic + parabola) / 2), parabola)
