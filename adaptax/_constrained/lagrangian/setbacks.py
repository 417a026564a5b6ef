"""Rounds that did not reach a minimum of L, and problems that have none to reach."""

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space
from adaptax._constrained.lagrangian import rounds
from adaptax._constrained.lagrangian.survey import Survey
from adaptax._constrained.ranges import Ranges
from adaptax._constrained.state import Outer
from adaptax._solver.stopping.status import Status

RETREATS = 4  # The rounds that may diverge, each with a far higher penalty than the last.


def has_diverged(ending: Array) -> Array:
    """The round's penalties were too low to bound L."""
    return trees.is_among(ending, Status.DIVERGED, Status.NON_FINITE)


def is_taken_back(ending: Array, outer: Outer) -> Array:
    """It `has_diverged`, and there are retreats left."""
    return has_diverged(ending) & (outer.retreats < RETREATS)


def has_run_away(at: Survey, space: Space) -> Array:
    """|x| > max(|x0|, 1) / eps^2. There is no going back to such a point, whatever overflowed."""
    reached, origin = space.maxima(abs(at.x), abs(space.vector(space.like)))
    return reached * space.eps**2 > jnp.maximum(origin, 1)


def is_cut_short(ending: Array, outer: Outer, exhausted: Array) -> Array:
    """`stop_when` held, or the call's steps are `exhausted`. The last round gets them all."""
    return ((ending == Status.MAX_STEPS) & (exhausted | outer.last)) | (ending == Status.STOPPED)


def is_lost(at: Survey, ranges: Ranges) -> Array:
    """The objective, its scale or a constraint is not finite."""
    (broken,) = ranges.space.sums(~vec.isfinite(ranges.violation(at.constraints.c)))
    return (broken > 0) | ~jnp.isfinite(at.value + at.size)


def is_empty(ranges: Ranges) -> Array:
    """lower_i > upper_i for some constraint."""
    return ranges.space.sums(ranges.lower > ranges.upper)[0] > 0


def retreated(outer: Outer) -> Outer:
    """After a round that was taken back."""
    higher = vec.each(trees.clamp, rounds.GROWTH**2 * outer.penalty)
    return outer._replace(penalty=higher, raised=jnp.asarray(True), retreats=outer.retreats + 1)


def refitted(outer: Outer, at: Survey, ranges: Ranges) -> Outer:
    """After one that ran long, and was stopped only to see whether its penalties still fit."""
    penalty, _ = rounds.relaxed(outer, at, ranges, ~outer.raised)
    return outer._replace(penalty=penalty)
