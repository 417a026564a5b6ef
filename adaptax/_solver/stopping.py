"""When a solve ends, why, and which point it returns."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Scalar, Tree
from adaptax._solver.result import Status
from adaptax._solver.steps import Reading

RUNNING = -1
IDLE_STEPS = 20  # A stall is this many steps, plus a quarter of the run, with no new low.
FLOOR = 10.0  # Rounding x alone moves the gradient by up to about FLOOR * eps * L * |x|.
VALUE_NOISE = 1000.0  # Values this many roundings apart count as equal.


def default_rtol(x: Tree) -> float:
    """A relative tolerance that the least precise leaf can usually reach."""
    eps = trees.epsilon(x)
    return 1e-8 if eps < 1e-10 else 1e-5 if eps < 1e-5 else 1e-2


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
    """When to stop."""

    rtol: Scalar
    atol: Scalar
    max_steps: Scalar


class Tally(NamedTuple):
    """The scalars of a solve's state that the stop rule keeps."""

    best: Point
    record: Record
    steps: Array
    grad_evals: Array
    status: Array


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
    """The norm at which a solve has converged."""
    atol, rtol = (trees.as_scalar(t, record.first_norm) for t in (limits.atol, limits.rtol))
    return atol + rtol * record.first_norm


def take_stock(
    old: Tally,
    value: Array,
    reading: Reading,
    *,
    least_size: Array,
    limits: Limits,
    guarded: bool,
    eps: float,
) -> tuple[Tally, Array]:
    """The tally after a point, and whether that point is now the best."""
    point, steps = Point(None, value, reading.norm), old.steps + 1
    record = note(old.record, point, steps == 0)
    code = status(
        point,
        record,
        goal=goal(limits, record),
        steps=steps,
        last_step=limits.max_steps,
        sensitivity=reading.stiffness * jnp.maximum(reading.size, least_size),
        accepted=reading.accepted,
        guarded=guarded,
        eps=eps,
    )
    running = old.status == RUNNING
    forced = (steps == 0) | (code == Status.CONVERGED)
    better = running & (forced | is_better(point, old.best, record, eps))
    new = Tally(trees.where(better, point, old.best), record, steps, old.grad_evals + 1, code)
    return trees.where(running, new, old), better


def note(record: Record, point: Point, first: Array) -> Record:
    """Add a point, whose norm is NaN if its value is not finite."""
    finite = point.norm < jnp.inf
    lower_value = finite & (point.value < record.lowest_value)
    lower_norm = point.norm < record.lowest_norm
    progress = lower_value | lower_norm
    return Record(
        first_value=trees.where(first, point.value, record.first_value),
        first_norm=trees.where(first, point.norm, record.first_norm),
        lowest_value=trees.where(lower_value, point.value, record.lowest_value),
        lowest_norm=trees.where(lower_norm, point.norm, record.lowest_norm),
        idle=trees.where(progress, 0, record.idle + 1),
        troubled=~progress & (record.troubled | ~finite),
    )


def is_better(point: Point, best: Point, record: Record, eps: float) -> Array:
    """Whether the value is lower or, where rounding hides the difference, the norm is."""
    size = jnp.maximum(abs(record.first_value), abs(best.value))
    noise = min(VALUE_NOISE * eps, 0.01) * size
    tie = (point.value <= best.value + noise) & (point.norm < best.norm)
    return (point.norm < jnp.inf) & ((point.value < best.value - noise) | tie)


def status(
    point: Point,
    record: Record,
    *,
    goal: Array,
    steps: Array,
    last_step: Array,
    sensitivity: Array,
    accepted: Array,
    guarded: bool,
    eps: float,
) -> Array:
    """The status after a point. `sensitivity` is L * |x|, and `guarded` whether steps back off."""
    finite = point.norm < jnp.inf
    patience = IDLE_STEPS + steps // 4
    stalled = (record.idle > patience) & (record.lowest_norm <= FLOOR * eps * sensitivity)
    exploded = accepted & finite & (point.norm * eps**2 > record.first_norm)
    if guarded:
        lost = ~finite & (record.idle > 3 * patience)
    else:
        # Without the safeguard an overflow is the end of a divergence, and a NaN is final.
        exploded, lost = exploded | (abs(point.value) == jnp.inf), ~finite
    outcomes = [
        (finite & (point.norm <= goal), Status.CONVERGED),
        (~finite & (steps == 0), Status.NON_FINITE),
        (exploded | (point.value == -jnp.inf), Status.DIVERGED),
        (lost | (stalled & record.troubled), Status.NON_FINITE),
        (stalled, Status.STALLED),
        (steps >= last_step, Status.MAX_STEPS),
    ]
    code = jnp.asarray(RUNNING, jnp.int32)
    for condition, outcome in reversed(outcomes):
        code = trees.where(condition, int(outcome), code)
    return code
