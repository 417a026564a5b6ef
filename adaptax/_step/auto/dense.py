"""The metric for few variables: M = J J^T, with J an n by n matrix. Its step is a quasi-Newton one.

In the variables w, where a step is J w, the metric is the identity and the gradient is J^T g.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, reduce, trees
from adaptax._step import lipschitz
from adaptax._step.auto import pace, search, survey
from adaptax._step.auto.face import Face
from adaptax._step.auto.search import Search, Trial
from adaptax._step.auto.survey import Correction, Survey
from adaptax._step.estimator import EstimatorState

GROWTH = 100.0  # The most by which one secant scales all of M up.


class Dense(NamedTuple):
    """What is learned, and how the last step was made."""

    factor: Array  # J.
    heading: Array  # The last step's w.
    survey: Survey
    search: Search
    pace: EstimatorState


class Outcome(NamedTuple):
    """A step's results."""

    x: Array
    anchor: Array
    learned: Dense
    kept: Array
    norm: Array  # Of the slope at the trial; NaN if that is not finite.
    promise: Array  # The fall in value that the next step's slope predicts; infinite for a probe.


def init(sizes: Array, factor: Array | None) -> Dense:
    """Start from a user's `factor`, or from the variables' sizes, probing those that are zero."""
    plan = survey.init(sizes, wanted=factor is None)
    factor = jnp.diag(plan.sizes) if factor is None else factor
    return Dense(
        factor, jnp.zeros_like(sizes), plan, search.init(sizes.dtype), pace.init(sizes.dtype)
    )


def step(old: Dense, trial: Trial, eps: float, active: Array) -> Outcome:
    """Learn from a trial, keep it or not, and propose the next."""
    norm = reduce.norm(trial.face.slope)
    finite = jnp.isfinite(norm) & (True if trial.value is None else jnp.isfinite(trial.value))
    y = jnp.where(finite, trial.anchor_face.change(trial.face), 0)
    gradient, change = jnp.stack([trial.anchor_face.slope, y]) @ old.factor

    length = reduce.norm(old.heading)
    along = trees.divide(old.heading, length)
    fall, bend = -gradient @ along, change @ along
    end_slope = trees.divide(bend, fall) - 1
    ruling = search.judge(
        old.search, trial.value, finite, promise=fall * length, end_slope=end_slope, eps=eps
    )
    probed = old.survey.axis >= 0
    stepped = active & ~probed
    kept = stepped & ruling.kept
    plan, measured = survey.absorb(old.survey, old.factor, trial, y, change, finite, eps)
    correction = trees.where(probed, measured, _bfgs(along, length, change, bend, old.search))
    learns = active & jnp.where(probed, True, ruling.informative & (fall > 0))
    factor = _corrected(old.factor, correction, learns)

    anchor, face = trees.where(kept, (trial.x, trial.face), (trial.anchor, trial.anchor_face))
    now = trees.where(stepped, ruling.search, old.search)
    speed = pace.note(old.pace, norm, stepped)
    plan, afresh = survey.plan(plan, anchor, face, speed, kept, now.misses >= 0)
    rescale = jnp.where(kept & (old.pace.seen == 0), _first_scale(factor, face, plan), 1)
    factor = jnp.where(afresh | (kept & ruling.lost), _uncorrelated(factor), factor) * rescale

    gradient = face.slope @ factor
    now = search.trusted(now, gradient @ gradient)
    x, heading = _walk(factor, -now.length * gradient, anchor, face)
    x = jnp.where(plan.axis >= 0, survey.probe(plan, anchor, face, eps), x)
    x = jnp.where(active & (now.misses >= 0), x, trial.x)
    heading, plan = trees.where(active, (heading, plan), (old.heading, old.survey))
    promise = jnp.where((plan.axis >= 0) | (now.misses < 0), jnp.inf, -gradient @ heading)
    learned = Dense(factor, heading, plan, now, speed)
    return Outcome(x, anchor, learned, kept, jnp.where(finite, norm, jnp.nan), promise)


def _bfgs(along: Array, length: Array, change: Array, bend: Array, old: Search) -> Correction:
    """The BFGS update, after scaling M up if the secant shows it too small.

    With no upward curvature there is nothing to match, and M is stretched along the step.
    """
    size = reduce.norm(change)
    growth = jnp.clip(trees.divide(length, size) * trees.divide(bend, size), 1, GROWTH)
    curved = Correction(
        along,
        trees.divide(change, bend),
        trees.sqrt(growth),
        trees.sqrt(trees.divide(length, bend)),
    )
    flat = Correction(along, along, jnp.ones_like(bend), trees.sqrt(search.STRETCH * old.length))
    return trees.where(bend > 0, curved, flat)


def _corrected(factor: Array, correction: Correction, applies: Array) -> Array:
    """J after a correction, unless that would take it out of range."""
    along, coupling, growth, scale = correction
    column = factor @ along
    largest = abs(column).max() * jnp.maximum(scale, growth * abs(coupling).max())
    room = float(jnp.finfo(factor.dtype).max) ** 0.7
    applies &= (largest < room) & (scale > 0)
    growth = jnp.where(applies & (abs(factor).max() < room), growth, 1)
    column, coupling, scale = (jnp.where(applies, v, 0) for v in (column, coupling, scale))
    return growth * (factor - jnp.outer(column, coupling)) + scale * jnp.outer(column, along)


def _first_scale(factor: Array, face: Face, plan: Survey) -> Array:
    """The multiple of J whose step moves the variables by a small share of their sizes."""
    relative = factor @ (trees.divide(face.slope, abs(face.slope).max()) @ factor) / plan.sizes
    known = reduce.norm(jnp.where(plan.unknown, 0, relative))
    size = jnp.where(known > 0, known, reduce.norm(relative)) * abs(face.slope).max()
    return lipschitz.FIRST_STEP**0.5 / jnp.sqrt(trees.clamp(jnp.where(size > 0, size, 1)))


def _uncorrelated(factor: Array) -> Array:
    """The diagonal J that gives M the same diagonal."""
    return jnp.diag(scales(factor))


def scales(factor: Array) -> Array:
    """The square root of M's diagonal."""
    largest = abs(factor).max(axis=1)
    return largest * trees.sqrt(jnp.sum(trees.divide(factor, largest[:, None]) ** 2, axis=1))


class _Walk(NamedTuple):
    x: Array
    taken: Array  # In the variables w, as is `ahead`.
    ahead: Array
    factor: Array  # J, less the directions that would move a stopped variable.
    stopped: Array
    blocked: Array


def _walk(factor: Array, heading: Array, anchor: Array, face: Face) -> tuple[Array, Array]:
    """The point that a heading leads to, and the heading really taken.

    A variable that meets a wall stops exactly there, and the rest go on to the lowest point that
    the metric predicts for them.
    """
    if face.smooth is None:
        return anchor + factor @ heading, heading
    lower, upper = jnp.asarray(face.lower), jnp.asarray(face.upper)

    def to_next_wall(walk: _Walk) -> _Walk:
        move = jnp.where(walk.stopped, 0, walk.factor @ walk.ahead)
        wall = jnp.where(move > 0, upper, lower)
        shares = jnp.where(move == 0, jnp.inf, (wall - walk.x) / jnp.where(move == 0, 1, move))
        shares = jnp.where((lower == upper) & ~walk.stopped, -1, shares)  # Held ones go first.
        first, share = jnp.argmin(shares), jnp.clip(shares.min(), 0, 1)
        blocked = shares.min() < 1
        hit = blocked & trees.one_hot(len(move), first)
        x = jnp.where(hit, wall, jnp.clip(walk.x + share * move, lower, upper))
        normal = trees.divide(walk.factor[first], reduce.norm(walk.factor[first]))
        ahead = (1 - share) * (walk.ahead - normal * (normal @ walk.ahead))
        rest = walk.factor - jnp.outer(walk.factor @ normal, normal)
        return _Walk(x, walk.taken + share * walk.ahead, ahead, rest, walk.stopped | hit, blocked)

    nowhere = jnp.zeros_like(anchor)
    start = _Walk(anchor, nowhere, heading, factor, nowhere > 0, jnp.asarray(True))
    end = control.while_loop(lambda walk: walk.blocked, to_next_wall, start)
    return end.x, end.taken
