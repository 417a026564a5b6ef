"""Constraints as ranges, what rounding leaves of them, and the status that follows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import checks, control, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.space import Space, scatter
from adaptax._arrays.trees import Flag, Tree
from adaptax._arrays.vectors import Vector
from adaptax._solver.record import Interim, Status, tolerances_of
from adaptax._tracing.capture import Captured, with_derivative_order


class Constraints(NamedTuple):
    """A user's constraints. The ends of their ranges are trees like what `fun` returns."""

    fun: Captured
    lower: Tree
    upper: Tree

    def with_derivative_order(self, order: int | None) -> "Constraints":
        """As in `rules`. The solve itself differentiates them once."""
        return self._replace(
            fun=with_derivative_order(self.fun, None if order is None else order + 1)
        )

    @property
    def equalities(self) -> int:
        """How many there may be. Traced ends may meet, unless one is known to be infinite."""

        def meet(low: Any, high: Any) -> Any:
            known = [end for end in (low, high) if not checks.is_traced(end)]
            return np.equal(*known) if len(known) == 2 else np.isfinite(sum(known))

        masks = map(meet, *map(jax.tree.leaves, (self.lower, self.upper)))
        pairs = zip(masks, self.fun.shapes, strict=True)
        return sum(int(np.broadcast_to(mask, kind.shape).sum()) for mask, kind in pairs)


class Ranges(NamedTuple):
    """The same as one vector."""

    space: Space
    values: Callable[[Tree], Vector]
    lower: Vector
    upper: Vector

    @staticmethod
    def of(given: Constraints, x: Tree, inner: InnerProduct) -> "Ranges":
        zeros = (jnp.zeros_like(c, trees.scalar_dtype(x)) for c in jax.tree.leaves(given.fun(x)))
        like = jax.tree.unflatten(jax.tree.structure(given.lower), zeros)
        space = Space.of(like, inner)
        ends = (
            space.vector(jax.tree.map(trees.spread_like, end, like))
            for end in (given.lower, given.upper)
        )
        return Ranges(space, lambda x: space.vector(given.fun(x)), *ends)

    def violation(self, c: Vector) -> Vector:
        """The distance by which each value is beyond an end."""
        return vec.maximum(vec.maximum(self.lower - c, c - self.upper), 0)

    def is_active(self, multipliers: Vector) -> Vector:
        """At a solution, the constraints with a multiplier, and the equalities even without one."""
        return (multipliers != 0) | (self.lower == self.upper)

    def active_end(self, c: Vector, multipliers: Vector) -> Vector:
        """The end that each multiplier's sign names, or with none the nearest value in range."""
        nearest = vec.clip(c, self.lower, self.upper)
        return vec.where(
            multipliers > 0, self.lower, vec.where(multipliers < 0, self.upper, nearest)
        )


# The status of a constrained solve, from x and the multipliers. Either method ends here.
# docs/maintainers/constraints.md lists the same tests. Those that need second derivatives are
# measured with matrices in `active.py`, and otherwise by the check of x as a minimum of
# L.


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


ALLOWANCE = 2.0  # The multiple of a constraint's rounding error that counts as zero.
PROBES = 8  # The random moves of each length.
GROWTH = 4.0  # The factor between lengths.
RESPONSE = 1 / 32  # A constraint has responded if it changed by this share of what its slope gives.


def allowed_violation(
    values: Callable[[Vector], Vector],
    x: Vector,
    at: Values,
    spaces: tuple[Space, Space],
    wanted: Flag = True,
) -> Vector:
    """A multiple of the most that each constraint changes when x changes by one rounding.

    That takes in the rounding of x and that of the evaluation. A large constant inside a constraint
    can absorb so small a change, so moves are made longer until each constraint has responded.
    """
    (variables, constraints), loose = spaces, tolerances_of(spaces[0].like).loose

    def probe(old: tuple) -> tuple:
        k, greatest, done, _ = old
        share = variables.eps / 2 * GROWTH ** (k // PROBES).astype(variables.dtype)
        change = abs(values(x + share * x * scatter(x, k)) - at.c)
        greatest = vec.where(~done & (change > greatest) & (change < jnp.inf), change, greatest)
        done |= ((k + 1) % PROBES == 0) & ~(greatest < RESPONSE * share * at.scales)
        return k + 1, greatest, done, (constraints.sums(~done)[0] > 0) & (share <= loose)

    zeros = trees.zeros_like(at.c)
    start = jnp.zeros((), jnp.int32), zeros, zeros != 0, jnp.asarray(wanted)
    _, greatest, *_ = control.loop(control.is_unfinished, probe, start)
    return ALLOWANCE * vec.maximum(greatest, variables.eps * abs(at.c))
