"""What a solve has seen so far, what it is measured against, and how it can end."""

import enum
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Scalar, Tree


class Interim(enum.IntEnum):
    """The statuses that no result has. Checkpoints hold these codes."""

    RUNNING = -1
    NEAR = -2  # Asking for a check, since the method's own estimate is within tolerance,
    STUCK = -3  # or since it can get no further.
    UNCHECKED = -4  # Saved by a named method whose check was cut short. Its result says MAX_STEPS.
    ENOUGH = -5  # Near enough for an outer loop.


def is_interim(status: Array) -> Array:
    return status < 0


class Status(enum.IntEnum):
    """How a solve ended."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    DIVERGED = 3
    NON_FINITE = 4
    PLATEAU = 5
    STOPPED = 6
    INFEASIBLE = 7

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """Take a result's status, which is an array. Python 3.13 no longer finds it by equality."""
        return cls(value.item()) if getattr(value, "shape", None) == () else None


def reported(status: Array) -> Array:
    """A state's status, as a result gives it."""
    return jnp.where(status == Interim.UNCHECKED, int(Status.MAX_STEPS), status)


class Tolerances(NamedTuple):
    """Relative tolerances that the least precise leaf can reach."""

    gradient: float  # The `rtol` of a solve that stops on the gradient, if none is given.
    tight: float  # On the distance left, over the size of x.
    loose: float  # The same, once the value has less than `value` of itself left to lose.
    value: float


def tolerances_of(x: Tree) -> Tolerances:
    """The tolerances for parameters like x."""
    eps = trees.epsilon(x)
    if eps < 1e-10:
        return Tolerances(gradient=1e-8, tight=1e-9, loose=1e-7, value=1e-12)
    if eps < 1e-5:
        return Tolerances(gradient=1e-5, tight=5e-6, loose=1e-4, value=1e-6)
    return Tolerances(gradient=1e-2, tight=2 * eps, loose=4 * eps, value=eps)


class Evaluation(NamedTuple):
    """The objective at a point."""

    x: Tree
    value: Array
    grad: Tree


class Reading(NamedTuple):
    """What a step found at the point that it stepped from."""

    value: Array
    norm: Array  # Of the gradient or the gradient mapping; NaN at a point that is not finite.
    size: Array  # The norm of x.
    stiffness: Array  # L, by which rounding in x becomes noise in the gradient.
    distance: Array  # The method's estimate of the way left to go.
    decrease: Array  # And of the fall in value.
    accepted: Array
    probing: Array  # Whether the point was only a probe,
    checking: Array  # and one of a check's.
    steps: Any = None  # Those since the last reading, if there can be more than one.

    @property
    def is_finite(self) -> Array:
        return self.norm < jnp.inf

    @property
    def is_broken(self) -> Array:
        """Whether it is not finite, at a point that was more than a probe."""
        return ~self.is_finite & ~self.probing


FLOOR = 10.0  # Rounding x alone moves the gradient by up to about FLOOR * eps * L * |x|.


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


def without_idle_steps(record: Record, condition: Array) -> Record:
    """Where `condition` holds, forget the steps that made no progress."""
    return record._replace(
        idle=trees.where(condition, 0, record.idle), troubled=record.troubled & ~condition
    )


def near_floor(reading: Reading, record: Record, eps: float) -> Array:
    """Whether rounding x could account for the lowest norm: |g| <= FLOOR eps L |x|."""
    return record.lowest_norm <= FLOOR * eps * reading.stiffness * reading.size


def has_fallen_fully(record: Record, eps: float) -> Array:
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


def slight(record: Record, value: Array, eps: float) -> Array:
    """A fall in value that is nothing beside the value, or beside its fall so far."""
    return eps**0.5 * jnp.minimum(abs(value), abs(record.first_value - value))


def is_spent(record: Record, value: Array, decrease: Array, tolerance: float) -> Array:
    """The decrease left <= 100 tolerance (|f| + the fall so far), wherever the origin is."""
    return decrease <= 100 * tolerance * (abs(value) + abs(record.first_value - value))


def noted(
    record: Record, reading: Reading, stands: Array, lower_value: Array, lower_norm: Array
) -> Record:
    """Add a point, which can set new lows if it `stands`. A probe is no idle step."""
    finite, first = reading.is_finite, ~(record.first_norm < jnp.inf)
    lower_value, lower_norm = (finite & stands & low for low in (lower_value, lower_norm))
    progress = lower_value | lower_norm
    idle = trees.plus(record.idle, ~reading.probing)
    if reading.steps is not None:
        idle = trees.where(reading.probing, record.idle, record.idle + reading.steps)
    return Record(
        first_value=trees.where(first, reading.value, record.first_value),
        first_norm=trees.where(first, reading.norm, record.first_norm),
        lowest_value=trees.where(lower_value, reading.value, record.lowest_value),
        lowest_norm=trees.where(lower_norm, reading.norm, record.lowest_norm),
        idle=trees.where(progress, 0, idle),
        troubled=~progress & (record.troubled | (~finite & ~reading.probing)),
    )
