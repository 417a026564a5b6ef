"""Counting each point: whether it is progress, and whether it is the best so far."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Flag
from adaptax._solver.stopping import endings
from adaptax._solver.stopping import record as records
from adaptax._solver.stopping.endings import Context, Policy, TerminationInputs
from adaptax._solver.stopping.reading import Reading
from adaptax._solver.stopping.record import Limits, Point, Record

CRAWL = 0.01  # The share of the fall so far below which one in a funnel is no progress.
VALUE_NOISE = 1000.0  # Values this many roundings apart count as equal.


class Tally(NamedTuple):
    """The scalars of a solve's state that the stop rule keeps."""

    best: Point
    record: Record
    steps: Array
    grad_evals: Array
    status: Array


def is_long_step(reading: Reading, context: Context, policy: Policy) -> Array:
    """The distance left > the loose tolerance of max(|x|, |x0|), so that steps are not tiny."""
    tiny = policy.tolerances.loose * jnp.maximum(context.origin, reading.size)
    return (reading.distance > tiny) & ~reading.probing


def nears_singularity(reading: Reading, record: Record, eps: float) -> Array:
    """|f| <= eps |f0|, or the walls have steepened and the fall is under 1% of that so far.

    Tiny steps towards a singular minimum, or down a funnel, would count as progress for ever.
    """
    slow = record.lowest_value - reading.value <= CRAWL * (record.first_value - reading.value)
    funnel = records.has_steepened(reading.norm, record, eps) & slow
    return (abs(reading.value) <= eps * abs(record.first_value)) | funnel


def falls_slightly(reading: Reading, record: Record, eps: float) -> Array:
    """The decrease is `slight`.

    Long steps that gain so little are on a tail, which must be checked before its slope underflows.
    """
    return record.lowest_value - reading.value <= records.slight(record, reading.value, eps)


def _value_noise(best: Point, record: Record, eps: float) -> Array:
    return min(VALUE_NOISE * eps, 0.01) * jnp.maximum(abs(record.first_value), abs(best.value))


def is_above_start(reading: Reading, best: Point, record: Record, eps: float) -> Array:
    """f > f0 beyond rounding. After a warm start, the best point can be higher than x0."""
    start = jnp.maximum(record.first_value, best.value)
    return reading.value > start + _value_noise(best, record, eps)


def is_better(reading: Reading, best: Point, record: Record, eps: float) -> Array:
    """The value is lower or, where rounding hides the difference, the norm is."""
    noise = _value_noise(best, record, eps)
    tie = (reading.value <= best.value + noise) & (reading.norm < best.norm)
    return reading.is_finite & ((reading.value < best.value - noise) | tie)


def _lows(
    policy: Policy,
    record: Record,
    reading: Reading,
    checked: bool,
    context: Context,
    short_wait: Flag,
) -> tuple[Array, Array]:
    """Whether the value is a new low, and whether the norm is. A metric's has to halve."""
    value, norm = reading.value < record.lowest_value, reading.norm < record.lowest_norm
    if checked and not policy.momentum:
        long = is_long_step(reading, context, policy)
        crawls = ~long & nears_singularity(reading, record, policy.eps)
        on_tail = long & short_wait & falls_slightly(reading, record, policy.eps)
        value = (record.lowest_value - reading.value > 0) & ~crawls & ~on_tail
        norm = (reading.norm < record.lowest_norm / 2) & ~on_tail
    # Under noise, a low norm is only a lucky draw.
    norm &= ~context.disturbance.has_settled
    # To recognise a tail, the check needs the least norm that was not exactly zero.
    return value, norm & (reading.norm > 0) if checked else norm


def assess(
    policy: Policy, old: Tally, reading: Reading, limits: Limits, context: Context
) -> tuple[Tally, Array]:
    """The tally after a point, and whether that point is now the best.

    `limits` has `max_steps` counted from the very first step. Probes of a check stop counting
    there.
    """
    steps = trees.plus(old.steps, ~reading.checking | (old.steps < limits.max_steps))
    first = ~(old.best.norm < jnp.inf)
    stands = reading.accepted | (~reading.probing & policy.momentum)
    checked = limits.rtol is None
    # A dense metric of few variables should gain at nearly every step, and its check is cheap.
    short_wait = context.dense & (checked and not policy.iterative)
    lows = _lows(policy, old.record, reading, checked, context, short_wait)
    # The end of a block that was taken back sets no low, since the steps do not go on from there.
    record = records.noted(
        old.record, reading, stands & ~(reading.probing & policy.momentum), *lows
    )
    if policy.momentum:
        record = records.without_idle_steps(record, context.disturbance.is_settling)

    converged = stands & reading.is_finite & (reading.norm <= records.goal(limits, record))
    if policy.valued:
        converged &= first | ~is_above_start(reading, old.best, record, policy.eps)
    improves = (
        stands & is_better(reading, old.best, record, policy.eps) if policy.momentum else stands
    )
    better = first | converged | improves
    best = trees.where(better, Point(None, reading.value, reading.norm), old.best)

    patience = endings.patience(steps, short_wait)
    now = TerminationInputs(policy, limits, context, reading, record, best, steps, patience)
    status = endings.status(now, converged, first)
    return Tally(best, record, steps, old.grad_evals + 1, status), better
