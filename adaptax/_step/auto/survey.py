"""Probes along one axis at a time, which build J as an inverse Cholesky factor of the Hessian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import reduce, trees
from adaptax._step.auto import pace
from adaptax._step.auto.face import Face
from adaptax._step.auto.search import Trial
from adaptax._step.estimator import EstimatorState

TRIES = 4  # Probes of one axis. Each retry covers three decades of an unknown unit.
RETRY = 1e3
DEPENDENT = 1e-2  # A pivot below this share of its diagonal entry is too frail to build on.
WORTHWHILE = 10  # With fewer variables than this, secants learn the metric about as fast.


class Survey(NamedTuple):
    """Which variables are still to be probed, and the probe under way."""

    sizes: Array  # Of the variables at the start, with 1 for zeros.
    unknown: Array
    axis: Array  # The variable being probed, or -1.
    stretch: Array  # The probe's length, as a multiple of the usual one.
    tries: Array
    spare: Array  # Whether a survey of all the variables may still be made.


class Correction(NamedTuple):
    """J <- growth * (J - J u coupling^T) + scale * J u u^T, for a unit vector u `along`.

    It makes the other directions conjugate to J u, and rescales that one.
    """

    along: Array
    coupling: Array
    growth: Array
    scale: Array


def init(sizes: Array, wanted: bool) -> Survey:
    """Plan to probe the variables that start at zero, since nothing else gives their units."""
    unknown = (sizes == 0) & wanted
    return Survey(
        sizes=jnp.where(sizes > 0, sizes, 1),
        unknown=unknown,
        axis=jnp.full((), -1, jnp.int32),
        stretch=jnp.ones((), sizes.dtype),
        tries=jnp.zeros((), jnp.int32),
        spare=~unknown.all() & wanted,
    )


def plan(
    old: Survey, anchor: Array, face: Face, speed: EstimatorState, kept: Array, anchored: Array
) -> tuple[Survey, Array]:
    """Choose the next axis, if any, and say whether a survey of all the variables starts here.

    It does once the estimator predicts more steps than twice the survey's cost. A sparse start is
    taken for an earlier answer, near which the Hessian is the best metric, and is surveyed at once.
    """
    n = len(anchor)
    slow = (speed.seen > 3 + n // 2) & pace.needs_more_than(speed, 2 * n) & (n >= WORTHWHILE)
    sparse = face.kinked is not None and jnp.any(face.kinked > 0) & (speed.seen > 1)
    afresh = old.spare & kept & (slow | sparse)
    unknown = old.unknown | afresh
    due = (face.only_free(unknown.astype(anchor.dtype)) > 0) & jnp.any(face.slope != 0) & anchored
    axis = jnp.where(due.any(), jnp.argmax(due), -1).astype(jnp.int32)
    return old._replace(unknown=unknown, axis=axis, spare=old.spare & ~afresh), afresh


def probe(survey: Survey, anchor: Array, face: Face, eps: float) -> Array:
    """The point to probe: downhill along the axis, unless a wall is in the way."""
    length = eps ** (1 / 3) * survey.stretch * jnp.where(anchor == 0, survey.sizes, abs(anchor))
    length = jnp.where(trees.one_hot(len(anchor), survey.axis), length, 0)
    downhill = jnp.where(face.slope > 0, -length, length)
    ahead, behind = face.clip(anchor + downhill), face.clip(anchor - downhill)
    return jnp.where(2 * abs(ahead - anchor) >= abs(behind - anchor), ahead, behind)


def absorb(
    old: Survey, factor: Array, trial: Trial, y: Array, change: Array, finite: Array, eps: float
) -> tuple[Survey, Correction]:
    """Take in a probe, over which the gradient changed by y, or J^T y = `change`."""
    axis = trees.one_hot(len(y), old.axis)
    slope = jnp.asarray(trial.anchor_face.slope)
    moved, felt, pressure, weight, pivot = reduce.sums(
        lambda at, *rows: [at * row for row in rows],
        *(axis.astype(y.dtype), trial.x - trial.anchor, y, slope, jnp.diag(factor), change),
    )
    # A probe must stand out from the gradient's rounding, and not swamp the gradient.
    accuracy = eps**0.5
    too_long = ~finite | (reduce.norm(y) > reduce.norm(slope)) & jnp.any(axis & (trial.anchor == 0))
    too_short = abs(felt) < accuracy * abs(pressure)
    again = (too_long | too_short) & (old.tries + 1 < TRIES) & (old.axis >= 0)
    retry = jnp.where(too_long, 1 / RETRY, trees.divide(30 * accuracy * abs(pressure), abs(felt)))
    retry = jnp.where(retry > 0, jnp.minimum(retry, RETRY), RETRY)
    unknown = old.unknown & ~(axis & ~again)

    # The curvature of the axis's column of J, and what it would be with no other column taken out.
    per_length = trees.divide(weight, abs(moved)) * jnp.sign(moved)
    curvature, alone = pivot * per_length, abs(weight * felt * per_length)
    # A variable that is nearly dependent on others, or concave, is scaled alone.
    sound = curvature > DEPENDENT * alone
    coupling = jnp.where(sound & unknown, change / jnp.where(sound, pivot, 1), axis.astype(y.dtype))
    scale = trees.divide(1.0, trees.sqrt(jnp.where(sound, curvature, alone)))
    correction = Correction(
        axis.astype(y.dtype), coupling, jnp.ones_like(scale), jnp.where(again, 0, scale)
    )
    stretch, tries = jnp.where(again, old.stretch * retry, 1), jnp.where(again, old.tries + 1, 0)
    return old._replace(unknown=unknown, stretch=stretch, tries=tries), correction
