"""When a solve ends or asks to be checked, why, and which point it returns."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Scalar, Tree
from adaptax._solver.result import Status
from adaptax._solver.steps import Reading
from adaptax._solver.tolerances import Tolerances
from adaptax._step import lipschitz

# Statuses that no result has. The last two ask for the point to be checked.
RUNNING, NEAR, STUCK = -1, -2, -3

FLOOR = 10.0  # Rounding x alone moves the gradient by up to about FLOOR * eps * L * |x|.
VALUE_NOISE = 1000.0  # Values this many roundings apart count as equal.


class Point(NamedTuple):
    """A point that has been evaluated."""

    x: Tree
    value: Array
    norm: Array


class Record(NamedTuple):
    """What a solve has seen so far."""

    first_value: Array
    first_norm: Array
    lowest_value: Array
    lowest_norm: Array
    idle: Array  # Steps since either low.
    troubled: Array  # Whether any of those steps met a non-finite number.


class Limits(NamedTuple):
    """When to stop. With no `rtol`, success rests on a check of the point."""

    rtol: Scalar | None
    atol: Scalar
    max_steps: Scalar


class Tally(NamedTuple):
    """The scalars of a solve's state that the stop rule keeps."""

    best: Point
    record: Record
    steps: Array
    grad_evals: Array
    status: Array


@dataclasses.dataclass(frozen=True)
class Policy:
    """What the stop rule needs to know of the method and the dtype."""

    guarded: bool  # Whether steps back off from trouble.
    brisk: bool  # Whether nearly every step should make progress, and a check helps if not.
    eps: float
    tolerances: Tolerances

    def patience(self, steps: Array) -> Array:
        """The steps with no new low that make a stall."""
        return 8 + steps // 20 if self.brisk else 20 + steps // 4


def init(like: Array) -> Record:
    """An empty record, in the dtype of `like`."""
    unseen = functools.partial(jnp.full, (), jnp.inf, like.dtype)
    return Record(
        first_value=unseen(),
        first_norm=unseen(),
        lowest_value=unseen(),
        lowest_norm=unseen(),
        idle=jnp.zeros((), jnp.int32),
        troubled=jnp.asarray(False),
    )


def goal(limits: Limits, record: Record) -> Array:
    """The norm at which a solve has converged, which no norm reaches if there is no `rtol`."""
    if limits.rtol is None:
        return jnp.full_like(record.first_norm, -1)
    atol, rtol = (trees.as_scalar(t, record.first_norm) for t in (limits.atol, limits.rtol))
    return atol + rtol * record.first_norm


def take_stock(
    policy: Policy, old: Tally, reading: Reading, limits: Limits, reach: Array, bar: Array
) -> tuple[Tally, Array]:
    """The tally after a point, and whether that point is now the best.

    Args:
        limits: With `max_steps` counted from the very first step.
        reach: The length of the first step, which tells the size of the start.
        bar: The norm above which a solve may not claim to be near.
    """
    point, steps = Point(None, reading.value, reading.norm), old.steps + 1
    first = ~(old.best.norm < jnp.inf)
    record = _note(old.record, point, reading)
    stands = reading.accepted | ~reading.anchored
    converged = stands & (point.norm <= goal(limits, record))
    improves = jnp.where(
        reading.anchored, reading.accepted, _is_better(point, old.best, record, policy.eps)
    )
    running = old.status == RUNNING
    better = running & (first | converged | improves)
    best = trees.where(better, point, old.best)

    finite, patience = point.norm < jnp.inf, policy.patience(steps)
    origin = reach / lipschitz.FIRST_STEP
    grown = (point.norm * policy.eps**2 > record.first_norm) & (reading.size > 10 * origin)
    grown &= (record.first_norm > 0) & (abs(point.value) * policy.eps > abs(record.first_value))
    exploded = (reading.accepted & finite & grown) | (point.value == -jnp.inf)
    if policy.guarded:
        lost = ~finite & (record.idle > 3 * (20 + patience))
    else:
        # Without the safeguard an overflow is the end of a divergence, and a NaN is final.
        exploded, lost = exploded | (abs(point.value) == jnp.inf), ~finite
    outcomes: list[tuple[Array, int]] = [
        (converged, Status.CONVERGED),
        (~finite & first, Status.NON_FINITE),
        (exploded, Status.DIVERGED),
        (lost, Status.NON_FINITE),
    ]
    idle = record.idle > patience
    if limits.rtol is None:
        near = _is_near(reading, best, origin, policy.tolerances) & (best.norm <= bar)
        outcomes += [((idle & finite) | (best.norm == 0), STUCK), (near, NEAR)]
    else:
        size = jnp.maximum(reading.size, reach * lipschitz.FIRST_STEP)
        stalled = idle & (record.lowest_norm <= FLOOR * policy.eps * reading.stiffness * size)
        outcomes += [(stalled & record.troubled, Status.NON_FINITE), (stalled, Status.STALLED)]
    status = trees.first_of([*outcomes, (steps >= limits.max_steps, Status.MAX_STEPS)], RUNNING)
    new = Tally(best, record, steps, old.grad_evals + 1, status)
    return trees.where(running, new, old), better


def _note(record: Record, point: Point, reading: Reading) -> Record:
    """Add a point, whose norm is NaN if its value is not finite. A probe is no idle step."""
    finite, first = point.norm < jnp.inf, ~(record.first_norm < jnp.inf)
    counts = finite & (reading.accepted | ~reading.anchored)
    lower_value = counts & (point.value < record.lowest_value)
    lower_norm = counts & (point.norm < record.lowest_norm)
    progress = lower_value | lower_norm
    return Record(
        first_value=trees.where(first, point.value, record.first_value),
        first_norm=trees.where(first, point.norm, record.first_norm),
        lowest_value=trees.where(lower_value, point.value, record.lowest_value),
        lowest_norm=trees.where(lower_norm, point.norm, record.lowest_norm),
        idle=trees.where(progress, 0, trees.plus(record.idle, ~reading.probing)),
        troubled=~progress & (record.troubled | ~finite),
    )


def _is_better(point: Point, best: Point, record: Record, eps: float) -> Array:
    """Whether the value is lower or, where rounding hides the difference, the norm is."""
    size = jnp.maximum(abs(record.first_value), abs(best.value))
    noise = min(VALUE_NOISE * eps, 0.01) * size
    tie = (point.value <= best.value + noise) & (point.norm < best.norm)
    return (point.norm < jnp.inf) & ((point.value < best.value - noise) | tie)


def _is_near(reading: Reading, best: Point, origin: Array, tolerances: Tolerances) -> Array:
    """Whether the method's own estimates put it at the minimum, or x has shrunk to nothing."""
    settled = reading.promise <= tolerances.value * abs(best.value)
    allowed = jnp.where(settled, tolerances.loose, tolerances.tight / 3) * reading.size
    vanished = jnp.maximum(reading.size, reading.distance) <= tolerances.loose * origin
    return ~reading.probing & (reading.norm < jnp.inf) & ((reading.distance <= allowed) | vanished)
