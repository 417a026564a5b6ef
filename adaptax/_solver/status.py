"""How a solve ends, and what to tell the user."""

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


MESSAGES = {
    Status.CONVERGED: "Converged: x is a local minimum, or meets the rtol and atol given.",
    Status.MAX_STEPS: "Out of steps. Raise max_steps, or resume from result.state. A named method "
    'is slow if the variables differ in scale, which method="auto" learns.',
    Status.STALLED: "Stalled: steps no longer make progress, and x was not confirmed. The "
    "objective may have a kink, as abs and max do: smooth it, or make it a prox. A given rtol may "
    'be below rounding: leave it out. Or the scaling may need method="auto" or float64.',
    Status.DIVERGED: "Diverged. Check that the objective is bounded below, or the matrix positive "
    "definite, and leave safeguard=True.",
    Status.NON_FINITE: "The objective could not be evaluated at x0, or just beyond x. Check the "
    "data, or keep x in the objective's domain with bounds.",
    Status.STOPPED: "Stopped, because stop_when held at x.",
    Status.INFEASIBLE: "The constraints cannot be met: no point near x violates them less. Check "
    "them against one another and the bounds or, if they are not convex, try another start.",
    Status.PLATEAU: "In some direction no upward curvature can be measured at x, so it is not "
    "confirmed as a minimum. It may be on a plateau, at a kink or in a valley too flat for this "
    "dtype, or there may be no minimum. Try another start, float64, bounds or a penalty.",
}
