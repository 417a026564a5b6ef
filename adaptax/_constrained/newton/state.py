"""The state of a solve by Newton steps."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._momentum.state import FORMAT
from adaptax._solver.stopping.status import Interim

ENTRIES = 5  # In the filter.


class Stage(enum.IntEnum):
    """What the next step is for. Checkpoints hold these codes."""

    START = 0  # To move inside the bounds.
    BARRIER = 1  # To follow the central path.
    ACTIVE = 2  # To solve for the active set.
    HANDED_OVER = 3  # The rest is left to the augmented Lagrangian.


class Point(NamedTuple):
    """A primal-dual point, or a step in one."""

    w: Array
    y: Array  # The multipliers of the constraints,
    z: Array  # and of the ends.


class Units(NamedTuple):
    """The sizes in which the problem is well scaled."""

    w: Array
    f: Array  # The objective's, for each variable. It is 0 until there are units.
    span: Array  # The greatest size that each variable has had.


class Filter(NamedTuple):
    """The last few points of the line search, newest first."""

    value: Array
    gaps: Array
    residual: Array  # |c - s|.


def empty_filter(w: Array, y: Array) -> Filter:
    """One that bars nothing."""
    value = jnp.full(ENTRIES, jnp.inf, w.dtype)
    return Filter(
        value, jnp.ones((ENTRIES, 2, len(w)), w.dtype), jnp.zeros((ENTRIES, len(y)), w.dtype)
    )


class Memory(NamedTuple):
    """What one step leaves for the next."""

    last: Array  # The last x at which all was finite.
    filter: Filter
    shift: Array  # The last multiple of the identity that the Hessian needed.
    full: Array  # Whether the line search took its first trial.
    short: Array  # The steps in a row that were very short.
    lowest: Array  # The extreme curvatures of the Lagrangian along the steps.
    highest: Array


class Readings(NamedTuple):
    """What a result reports."""

    norm: Array  # Of the Lagrangian's gradient, in the variables that no bound holds.
    steepest: Array  # The greatest norm of the objective's gradient, to which `rtol` refers.
    rate: Array


class NewtonState(NamedTuple):
    """All that the method needs to go on."""

    version: Array
    point: Point
    units: Units
    memory: Memory
    readings: Readings
    phase: Array
    age: Array  # The steps taken in this phase,
    starts: Array  # and the times that the barrier has been started.
    steps: Array
    grad_evals: Array
    status: Array


def init(x: Array, c: Array) -> NewtonState:
    """Before any step, for constraints like c."""
    zero, none, y = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32), jnp.zeros_like(c)
    w = jnp.concatenate([x, y])
    return NewtonState(
        version=none + FORMAT,
        point=Point(w, y, jnp.zeros((2, len(w)), x.dtype)),
        units=Units(jnp.ones_like(w), zero, jnp.ones_like(x)),
        memory=Memory(x, empty_filter(w, y), zero, jnp.asarray(True), none, zero + jnp.inf, zero),
        readings=Readings(zero + jnp.inf, zero, zero),
        phase=none + Stage.START,
        age=none,
        starts=none,
        steps=none,
        grad_evals=none,
        status=none + Interim.RUNNING,
    )
