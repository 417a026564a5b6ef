"""The state of a constrained solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.vectors import Vector
from adaptax._constrained.newton.state import NewtonState
from adaptax._solver.states import SolveState
from adaptax._solver.stopping.status import Interim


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
