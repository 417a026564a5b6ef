"""The states of Newton steps and of the augmented Lagrangian."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.vectors import Vector
from adaptax._momentum.state import FORMAT
from adaptax._solver.record import Interim
from adaptax._solver.states import SolveState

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


def newton_state(x: Array, c: Array) -> NewtonState:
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


class Outer(NamedTuple):
    """What the outer loop carries from one round, a minimisation of L, to the next."""

    multipliers: Vector
    penalty: Vector
    residual: Vector  # |r| where this round began,
    x: Vector  # and x.
    span: Vector  # The greatest |x| at the start of any round.
    moved: Array  # How far the last round went, as a share of that. Only checkpoints need it.
    enough: Array  # The predicted decrease at which this round ends,
    last: Array  # unless it may be the last, and ends with a check.
    steepest: Array  # The greatest norm of the objective's gradient, to which `rtol` refers.
    raised: Array  # Whether any penalty has had to rise,
    relaxed: Array  # and whether any was lowered after that.
    failed: Array  # Whether the last round failed its check.
    rounds: Array
    retreats: Array  # The rounds that diverged, and were taken back.
    status: Array


class ConstrainedState(NamedTuple):
    """All that such a solve needs to go on. Its format is that of the inner optimiser."""

    inner: SolveState
    outer: Outer


class InteriorState(NamedTuple):
    """The state of a solve that begins with Newton steps. The first part counts all the steps."""

    newton: NewtonState
    lagrangian: ConstrainedState


def init(x: Vector, c: Vector, like: Array) -> Outer:
    """Before any round."""
    zero, none = jnp.zeros_like(like), jnp.zeros((), jnp.int32)
    zeros, no = trees.zeros_like(c), jnp.asarray(False)
    return Outer(
        multipliers=zeros,
        penalty=zeros + 1,
        residual=zeros,
        x=x,
        span=abs(x),
        moved=zero,
        enough=zero,
        last=~no,
        steepest=zero,
        raised=no,
        relaxed=no,
        failed=no,
        rounds=none,
        retreats=none,
        status=none + Interim.RUNNING,
    )
