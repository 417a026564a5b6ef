"""What a check that failed leaves behind, and when to give up."""

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Flag
from adaptax._metric.probing.difference import Shape
from adaptax._solver.stopping.check.state import STALLS, CheckState, Failures, Stage
from adaptax._solver.stopping.record import Point, Record

WAIT = 3.0  # The factor by which the norm must fall between checks, unless the method stalls.


def has_escaped(check: CheckState) -> Array:
    """A probe found a better point, so x was on a saddle or a plateau."""
    return check.findings.shape == Shape.DESCENT


def has_progressed(check: CheckState, best: Point, record: Record) -> Array:
    """Since earlier checks, f has fallen beyond its noise, or |g| has halved or doubled.

    New highs of |g| lead off a plateau. New lows do not count on a tail, where it always falls.
    """
    old = check.failures
    halved = (best.norm < old.lowest / 2) & (check.findings.shape != Shape.TAIL)
    fallen = record.lowest_value < old.value - check.noise.value
    return halved | (best.norm > 2 * old.highest) | fallen


def went_on_falling(check: CheckState) -> Array:
    """The method had stalled, and yet some line fell, or its slope turned only far off."""
    return check.stalled & trees.is_among(check.findings.shape, Shape.TAIL, Shape.DESCENT)


def left_unresolved(check: CheckState) -> Array:
    """Some line had no curvature to match its slope."""
    return trees.is_among(check.findings.shape, Shape.UNRESOLVED, Shape.TAIL)


def is_last(check: CheckState) -> Array:
    """This is the third stall with no progress between. It takes the failures with this one."""
    return check.stalled & (check.failures.stalls >= STALLS)


def with_baseline(check: CheckState, best: Point, record: Record) -> CheckState:
    """If there has been no earlier check to compare progress with, compare with the present."""
    old, lowest = check.failures, jnp.minimum(record.lowest_norm, best.norm)
    now = old._replace(value=record.lowest_value, lowest=lowest, highest=best.norm)
    return check._replace(failures=trees.where(old.value == jnp.inf, now, old))


def ended(
    check: CheckState, best: Point, record: Record, progress: Array, metric: Flag
) -> CheckState:
    """End a check, and add it to the failures. A falling line is a tail only for a `metric`."""
    old = check.failures
    failures = Failures(
        threshold=best.norm / WAIT,
        value=record.lowest_value,
        lowest=jnp.minimum(old.lowest, best.norm),
        highest=jnp.maximum(old.highest, best.norm),
        tail=trees.where(went_on_falling(check) & metric, record.lowest_value, old.tail),
        unresolved=trees.where(left_unresolved(check), best.value, old.unresolved),
        stalls=trees.plus(trees.where(progress, 0, old.stalls), check.stalled),
    )
    return check._replace(stage=jnp.full_like(check.stage, Stage.IDLE), failures=failures)
