"""The state of the check."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.vectors import Vector
from adaptax._metric.iterate import Noise
from adaptax._momentum import conjugate
from adaptax._momentum.conjugate import ConjugateState

STALLS = 3  # A solve gives up after this many checks find it stalled in one place.


class NewtonCG(NamedTuple):
    """Conjugate gradients on H d = -g, with the residual in units of its goal."""

    solver: ConjugateState
    iterate: Vector
    step: Vector  # d, the mean of the iterates that has the least residual.
    square: Array  # That residual's.
    size: Array  # The goal.
    noise: Array  # In g, in those units.


class Findings(NamedTuple):
    """What the check under way has found, or the last one."""

    shape: Array  # That which stands for all the lines so far.
    singular: Array  # Whether any was level, or rose with no curvature.
    trials: Array  # In this phase.
    steps: Array  # Those that the solve has counted for this check.
    plateau: Array  # Whether it failed for want of curvature.
    noisy: Array  # Whether the gradient was lost in its noise.
    minimum: Array


class Failures(NamedTuple):
    """What failed checks have left behind."""

    threshold: Array  # The norm to get below before claiming to be near again.
    value: Array  # At the last check.
    lowest: Array  # The least and the greatest norm at any.
    highest: Array
    tail: Array  # The value at the last stall where some line went on falling, or did not rise.
    unresolved: Array  # And at the last check where some line had no curvature to match its slope.
    stalls: Array  # In one place.


class Check(NamedTuple):
    """All that the check keeps."""

    active: Array
    stalled: Array  # Whether it was called because the method could get no further.
    findings: Findings
    failures: Failures
    noise: Noise
    positive: Vector  # Where a partial derivative has been seen above zero,
    negative: Vector  # and where below.
    cg: NewtonCG | None


def no_findings() -> Findings:
    """Those before any probe."""
    none, no = jnp.zeros((), jnp.int32), jnp.asarray(False)
    return Findings(none, no, none, none, no, no, no)


def no_failures(like: Array) -> Failures:
    """Those of a new problem."""
    unseen = jnp.full_like(like, jnp.inf)
    zero, none = jnp.zeros_like(like), jnp.zeros((), jnp.int32)
    return Failures(unseen, unseen, unseen, zero, unseen, unseen, none)


def init(x: Vector, scalar: Array, iterative: bool) -> Check:
    """Before any check, which if `iterative` may use conjugate gradients."""
    zero, zeros, no = jnp.zeros_like(scalar), trees.zeros_like(x), jnp.asarray(False)
    cg = NewtonCG(conjugate.init(x, zero), zeros, zeros, *[zero] * 3) if iterative else None
    noise, unseen = Noise(zeros, zeros, zero), zeros > 0
    return Check(no, no, no_findings(), no_failures(zero), noise, unseen, unseen, cg)
