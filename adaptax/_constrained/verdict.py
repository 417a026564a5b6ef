"""The status of a constrained solve, from x and the multipliers. Either method ends here.

docs/maintainers/constraints.md lists the same tests. Those that need second derivatives are
measured with matrices in `newton/optimality.py`, and otherwise by the check of x as a minimum of L.
"""

from typing import NamedTuple

from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.vectors import Vector
from adaptax._constrained.ranges import Ranges
from adaptax._solver.stopping.status import Interim, Status


class Values(NamedTuple):
    """The constraints at x."""

    c: Vector
    scales: Vector  # The change in each when every variable changes by its own size.
    at_zero: Vector  # c, with zero for the variables that have vanished beside the rest.


class Findings(NamedTuple):
    """The outcome of each test."""

    feasible: Array
    complementary: Array
    stationary: Array
    curves_upwards: Array
    violation_is_least: Array | bool = False


def is_at(end: Vector, at: Values, tolerance: Array | float) -> Vector:
    """|c - end| <= tolerance * scale.

    A constraint such as x_1 = 0 has no scale once its variables vanish, so it is also read at zero.
    """
    return vec.minimum(abs(at.c - end), abs(at.at_zero - end)) <= tolerance * at.scales


def is_met(ranges: Ranges, at: Values, tolerance: Array | float) -> Vector:
    """Each constraint is in its range, or at the nearer end on its own scale."""
    nearest = vec.clip(at.c, ranges.lower, ranges.upper)
    return is_at(nearest, at, tolerance) & (ranges.lower <= ranges.upper)


def is_complementary(
    ranges: Ranges, at: Values, multipliers: Vector, tolerance: Array | float
) -> Vector:
    """A multiplier is positive only at a lower end, and negative only at an upper one."""
    return (multipliers == 0) | is_at(ranges.active_end(at.c, multipliers), at, tolerance)


def first_order(
    ranges: Ranges, at: Values, multipliers: Vector, tolerance: Array | float
) -> tuple[Array, Array]:
    """Whether x is feasible, and whether it is complementary to the multipliers."""
    unmet, loose = ranges.space.sums(
        ~is_met(ranges, at, tolerance), ~is_complementary(ranges, at, multipliers, tolerance)
    )
    return unmet == 0, loose == 0


def status(found: Findings) -> Array:
    """CONVERGED, INFEASIBLE, or RUNNING if the point is neither."""
    minimum = found.feasible & found.complementary & found.stationary & found.curves_upwards
    infeasible = ~found.feasible & found.violation_is_least
    return trees.first_of(
        [(minimum, Status.CONVERGED), (infeasible, Status.INFEASIBLE)], Interim.RUNNING
    )


def confirmed(status: Array, stationary: Array) -> Array:
    """A status, once stationarity has been tested again with the multipliers that are reported."""
    return trees.where((status == Status.CONVERGED) & ~stationary, Status.STALLED, status)
