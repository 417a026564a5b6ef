"""When a solve ends or asks to be checked, why, and which point it returns."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import trees
from adaptax._arrays.trees import Flag, Scalar, Tree
from adaptax._momentum import lipschitz
from adaptax._solver.momentum_steps import Reading
from adaptax._solver.stopping.status import ENOUGH, NEAR, RUNNING, STUCK, Status
from adaptax._solver.stopping.tolerances import Tolerances

FLOOR = 10.0  # Rounding x alone moves the gradient by up to about FLOOR * eps * L * |x|.
MARGIN = 10.0  # By which a method's estimate of the distance is then inside the tolerance.
CRAWL = 0.01  # The share of the fall so far below which one in a funnel is no progress.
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
    enough: Array | None = None  # A predicted decrease at which to end unchecked, if not negative.


class Tally(NamedTuple):
    """The scalars of a solve's state that the stop rule keeps."""

    best: Point
    record: Record
    steps: Array
    grad_evals: Array
    status: Array


class Context(NamedTuple):
    """What else the stop rule reads."""

    due: Array  # Whether this member of a batch took the step.
    reach: Array  # The length of the first step, which tells the size of the start.
    threshold: Array | None  # The norm above which a solve may not claim to be near.
    dense: Flag  # Whether the step was a dense metric's.


@dataclasses.dataclass(frozen=True)
class Policy:
    """What the stop rule needs to know of the method and the dtype."""

    guarded: bool  # Whether steps back off from trouble.
    eps: float
    tolerances: Tolerances
    reviewed: bool  # Whether `review` has the last word, on `max_steps` too.
    learns: bool  # Whether there is a metric to go on to.
    iterative: bool  # Whether a check takes conjugate gradients.
    momentum: bool = True  # Whether this step is a momentum method's, which has no line search.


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


def patience(steps: Array, brisk: Array | bool) -> Array:
    """The steps with no new low that make a stall."""
    return trees.where(brisk, 8 + lax.div(steps, np.int32(20)), 20 + (steps >> 2))


def rested(record: Record, condition: Array) -> Record:
    """Where `condition` holds, forget the steps that made no progress."""
    return record._replace(
        idle=trees.where(condition, 0, record.idle), troubled=record.troubled & ~condition
    )


def near_floor(reading: Reading, record: Record, eps: float) -> Array:
    """Whether rounding x could account for the lowest norm: |g| <= FLOOR eps L |x|."""
    return record.lowest_norm <= FLOOR * eps * reading.stiffness * reading.size


def is_spent(record: Record, eps: float) -> Array:
    """Whether the norm has fallen about as far as any method could take it."""
    return record.lowest_norm <= FLOOR**2 * eps * record.first_norm


def has_steepened(norm: Array, record: Record, eps: float) -> Array:
    """Whether |g| > |g0| / sqrt(eps), as it comes to be in a funnel."""
    return norm * eps**0.5 > record.first_norm


def goal(limits: Limits, record: Record) -> Array:
    """The norm at which a solve has converged, which no norm reaches if there is no `rtol`."""
    if limits.rtol is None:
        return jnp.full_like(record.first_norm, -1)
    atol, rtol = (trees.as_scalar(t, record.first_norm) for t in (limits.atol, limits.rtol))
    return atol + rtol * record.first_norm


def take_stock(
    policy: Policy, old: Tally, reading: Reading, limits: Limits, context: Context
) -> tuple[Tally, Array]:
    """The tally after a point, and whether that point is now the best.

    `limits` has `max_steps` counted from the very first step. Probes of a check stop counting
    there.
    """
    point = Point(None, reading.value, reading.norm)
    steps = trees.plus(old.steps, ~reading.checking | (old.steps < limits.max_steps))
    first, stands = ~(old.best.norm < jnp.inf), reading.accepted | policy.momentum
    origin = context.reach / lipschitz.FIRST_STEP
    # A dense metric of few variables should gain at nearly every step, and its check is cheap.
    brisk = context.dense & (limits.rtol is None and not policy.iterative)
    lows = point.value < old.record.lowest_value, point.norm < old.record.lowest_norm
    if not policy.momentum and limits.rtol is None:
        lows = _real_lows(old.record, reading, origin, policy, brisk)
    if limits.rtol is None:  # The check reads the least norm before any that vanished.
        lows = lows[0], lows[1] & (point.norm > 0)
    record = _note(old.record, point, stands, lows, reading.probing)
    converged = stands & (point.norm < jnp.inf) & (point.norm <= goal(limits, record))
    improves = _is_better(point, old.best, record, policy.eps) if policy.momentum else stands
    better = context.due & (first | converged | improves)
    best = trees.where(better, point, old.best)

    finite = point.norm < jnp.inf
    wait = patience(steps, brisk)
    grown = (point.norm * policy.eps**2 > record.first_norm) & (reading.size > 10 * origin)
    grown &= (record.first_norm > 0) & (abs(point.value) * policy.eps > abs(record.first_value))
    exploded = (reading.accepted & finite & grown) | (point.value == -jnp.inf)
    if policy.guarded:
        lost = ~finite & (record.idle > 3 * (20 + wait))
    else:
        # Without the safeguard an overflow is the end of a divergence, and a NaN is final.
        exploded, lost = exploded | (abs(point.value) == jnp.inf), ~finite
    outcomes: list[tuple[Array, Array | int]] = [
        (converged, Status.CONVERGED),
        (~finite & first, Status.NON_FINITE),
        (reading.checking, RUNNING),
        (exploded, Status.DIVERGED),
        (lost, Status.NON_FINITE),
    ]
    idle = (record.idle > wait) & ~reading.probing
    if limits.rtol is None:
        near = _is_near(reading, best, origin, policy.tolerances)
        if policy.iterative:
            # This check is dear. So a method that still gains is asked to do better, and one that
            # does not is spared most of its wait.
            closer = reading._replace(distance=MARGIN * reading.distance)
            resting = near & (record.idle > wait >> 2)
            idle |= resting & (best.norm > context.threshold)
            near = resting | _is_near(closer, best, origin, policy.tolerances)
        near &= best.norm <= context.threshold
        outcomes += [((idle & finite) | (best.norm == 0), STUCK), (near, NEAR)]
    else:
        size = jnp.maximum(reading.size, context.reach * lipschitz.FIRST_STEP)
        stalled = idle & near_floor(reading._replace(size=size), record, policy.eps)
        last = Status.STALLED if not (policy.learns and policy.momentum) else STUCK
        outcomes += [(stalled & record.troubled, Status.NON_FINITE), (stalled, last)]
    if not policy.reviewed:
        outcomes += [(steps >= limits.max_steps, Status.MAX_STEPS)]
    status = trees.first_of(outcomes, RUNNING)
    if limits.enough is not None:
        close = (status == RUNNING) & ~reading.probing & (reading.decrease <= limits.enough)
        close |= (status == NEAR) | ((status == STUCK) & (not policy.momentum))
        status = trees.where((limits.enough >= 0) & close, ENOUGH, status)
    new = Tally(best, record, steps, old.grad_evals + 1, status)
    return trees.where(context.due, new, old), better


def slight(record: Record, value: Array, eps: float) -> Array:
    """A fall in value that is nothing beside the value, or beside its fall so far."""
    return eps**0.5 * jnp.minimum(abs(value), abs(record.first_value - value))


def _real_lows(
    record: Record, reading: Reading, origin: Array, policy: Policy, brisk: Flag
) -> tuple[Array, Array]:
    """Whether the value has fallen, and whether the norm has halved.

    It does not count to crawl towards a singular minimum, by tiny steps at a vanishing value, or
    into a funnel, by tiny steps on ever steeper walls. Nor, for a `brisk` method, does it count to
    stride along a tail, whose slope the check must see before it fades.
    """
    value, tiny = abs(reading.value), policy.tolerances.loose * jnp.maximum(origin, reading.size)
    strides = (reading.distance > tiny) & ~reading.probing
    fall = record.lowest_value - reading.value
    funnel = has_steepened(reading.norm, record, policy.eps)
    funnel &= fall <= CRAWL * (record.first_value - reading.value)
    crawls = ((value <= policy.eps * abs(record.first_value)) | funnel) & ~strides
    tail = strides & brisk & (fall <= slight(record, reading.value, policy.eps))
    return (fall > 0) & ~crawls & ~tail, (reading.norm < record.lowest_norm / 2) & ~tail


def _note(
    record: Record, point: Point, stands: Array, lows: tuple[Array, Array], probing: Array
) -> Record:
    """Add a point, whose norm is NaN if its value is not finite. A probe is no idle step."""
    finite, first = point.norm < jnp.inf, ~(record.first_norm < jnp.inf)
    lower_value, lower_norm = (finite & stands & low for low in lows)
    progress = lower_value | lower_norm
    return Record(
        first_value=trees.where(first, point.value, record.first_value),
        first_norm=trees.where(first, point.norm, record.first_norm),
        lowest_value=trees.where(lower_value, point.value, record.lowest_value),
        lowest_norm=trees.where(lower_norm, point.norm, record.lowest_norm),
        idle=trees.where(progress, 0, trees.plus(record.idle, ~probing)),
        troubled=~progress & (record.troubled | (~finite & ~probing)),
    )


def _is_better(point: Point, best: Point, record: Record, eps: float) -> Array:
    """Whether the value is lower or, where rounding hides the difference, the norm is."""
    size = jnp.maximum(abs(record.first_value), abs(best.value))
    noise = min(VALUE_NOISE * eps, 0.01) * size
    tie = (point.value <= best.value + noise) & (point.norm < best.norm)
    return (point.norm < jnp.inf) & ((point.value < best.value - noise) | tie)


def _is_near(reading: Reading, best: Point, origin: Array, tolerances: Tolerances) -> Array:
    """Whether the method's own estimates put it at the minimum, or x has shrunk to nothing."""
    settled = reading.decrease <= tolerances.value * abs(best.value)
    allowed = jnp.where(settled, tolerances.loose, tolerances.tight / 3) * reading.size
    vanished = jnp.maximum(reading.size, reading.distance) <= tolerances.loose * origin
    return ~reading.probing & (reading.norm < jnp.inf) & ((reading.distance <= allowed) | vanished)
