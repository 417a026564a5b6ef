"""Looking back along a step whose secant cannot be believed, from gradients alone.

A secant is a mean over its step, and hides whatever lies between the ends. Two steps are suspect:
the first, since its length is only a guess, and one that ends where the gradient has faded, since
that may be a flat region beyond the minimum. See docs/maintainers/backtracking.md.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Scalar

SHARE = 1 / 300  # A step is shortened to this share, to see whether y shrinks with it.
SLIGHT = 1e-3  # A first step is believed if it changes the gradient by less than this share.
SHRUNK = 16.0  # The factor by which y has to fall, for the fall to be no accident.
FADED = 1e-3  # A gradient has faded if it falls to this share in one step.
NARROWEST = 2.0**-12  # The least valley sought before a flat region, as a share of the way there.
LINEAR = 0.02  # The tolerance within which a gradient falls in proportion along a step.
SETTLED = 100.0  # Stands for the count of looks, once the step's end is to be believed.

CURVED = 0.25  # The change in the gradient, as a share of it, that a longer step may risk.
AGREED = 0.05  # The tolerance within which two secants show one curvature.
CREEP, LEAP = 1.3, 10.0  # The least and the most by which a step grows, unless secants agree.


class Backtrack(NamedTuple):
    """How far a look back has come."""

    share: Array  # Of the suspect step, at which the next gradient is taken.
    looks: Array  # The gradients taken along it so far.
    fallback: Array  # The share to go back to if they settle nothing,
    change: Array  # and the size of y there.
    landed: Array  # The greatest gradient from which a step has proved to land on a minimum.

    @property
    def is_settled(self) -> Array:
        """The parameters are back at the step's end, which is believed."""
        return self.looks >= SETTLED


def init(like: Array) -> Backtrack:
    """With no step in doubt."""
    return Backtrack(*(jnp.full_like(like, x) for x in (1, 0, 1, 0, 0)))


class Gradients(NamedTuple):
    """The sizes of g', of y = g - g' and of g over the last step, in any one norm."""

    before: Array
    change: Array
    after: Array


class Look(NamedTuple):
    """What is to be done about a gradient."""

    doubts: Array  # Whether it says nothing of convergence yet.
    holds: Array  # Whether to drop it,
    keep: Array  # and take the next at this multiple of the last step.
    state: Backtrack


def is_suspect(old: Backtrack, seen: Gradients, first: Array) -> Array:
    """Whether a `look` could find anything."""
    return first | (old.looks > 0) | (seen.after <= FADED * seen.change)


def look(old: Backtrack, seen: Gradients, first: Array, moved: Array) -> Look:
    """Judge the end of a step, which may be the `first`, unless the parameters have not `moved`.

    A gradient of exactly zero is never learned from. The parameters wait there for another.
    """
    goes_on, last, new = trees.where(first, _shortened(old, seen), _bisected(old, seen))
    doubts, waits = goes_on & moved & ~old.is_settled, seen.after == 0
    share, looks = trees.where(last, (new.fallback, SETTLED), (new.share, old.looks + 1))
    rest = init(share)._replace(looks=SETTLED * waits.astype(share.dtype), landed=old.landed)
    new = trees.where(doubts, new._replace(share=share, looks=looks), rest)
    return Look(doubts, doubts | waits, trees.where(doubts, share / old.share, 1), new)


def _shortened(old: Backtrack, seen: Gradients) -> tuple[Array, Array, Backtrack]:
    """Shorten the first step until the gradient hardly changes over it.

    Noise, drift or the rounding of x can keep it from that. Then the step to take is the longest
    over which the gradient changed by no more than they explain.
    """
    shortest = float(jnp.finfo(old.share.dtype).eps) ** 1.5 / SHARE
    shrunk = (old.looks == 0) | (seen.change < old.change / SHRUNK)
    share, change = trees.where(shrunk, (old.share, seen.change), (old.fallback, old.change))
    new = Backtrack(SHARE * old.share, old.looks, share, change, old.landed)
    return seen.change > SLIGHT * seen.before, old.share < shortest, new


def _bisected(old: Backtrack, seen: Gradients) -> tuple[Array, Array, Backtrack]:
    """Seek the edge of a flat region, and stop at any point where the gradient has turned round.

    If there is none, or the gradient falls in proportion, the step landed on a minimum.
    """
    before, change, after = seen
    faded, downhill = after <= FADED * change, (old.looks > 0) & (change <= before)
    misfit = abs(change - before / 2) + abs(after - before / 2)
    half, eps = jnp.exp2(-1 - old.looks), float(jnp.finfo(before.dtype).eps)
    last = ((old.looks == 1) & (misfit < LINEAR * before)) | (half < NARROWEST * old.share + eps)
    new = old._replace(
        share=old.share + trees.where(faded, -half, half),
        landed=trees.where(last, before, old.landed),
    )
    return (faded | downhill) & (before / SHRUNK > old.landed), last, new


def growth(change: Array, expected: Scalar, agreed: Scalar = LEAP) -> Array:
    """The factor by which the next step may be longer than one whose secant is believed.

    That changed the gradient by the share `change`, where the secant before it `expected` another.
    At an inflection the change grows as the square of the length, so that is assumed, unless the
    two have `agreed`.
    """
    size = abs(change)
    greater = trees.clip(jnp.maximum(size, abs(expected)), CURVED / LEAP**2, CURVED / CREEP**2)
    return trees.where(abs(change - expected) < AGREED * size, agreed, jnp.sqrt(CURVED / greater))
