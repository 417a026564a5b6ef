"""How a solve ends."""

import enum

import jax.numpy as jnp
from jax import Array

# Statuses that no result has: still running; asking for a check, of two kinds; saved by a named
# method whose check was cut short, whose result says MAX_STEPS; and near enough for an outer loop.
RUNNING, NEAR, STUCK, UNCHECKED, ENOUGH = -1, -2, -3, -4, -5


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


def reported(status: Array) -> Array:
    """A state's status, as a result gives it."""
    return jnp.where(status == UNCHECKED, int(Status.MAX_STEPS), status)
