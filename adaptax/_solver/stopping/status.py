"""How a solve ends."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array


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
