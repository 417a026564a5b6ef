"""What follows a round: new multipliers and penalties, or the end.

Nothing here has a unit. A constraint is measured against its scale s_i, the change in it when each
variable changes by its own size, and the objective against the like scale F of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space, scatter
from adaptax._arrays.vectors import Vector
from adaptax._constrained.lagrangian import Ranges
from adaptax._constrained.state import Outer
from adaptax._solver.status import ENOUGH, RUNNING, Status
from adaptax._solver.tolerances import Tolerances

STIFFNESS = 100.0  # The first penalties are this many times F / s_i^2.
TOO_STIFF = 30.0  # One that is this many times higher still is lowered.
CONTRACTION = 0.1  # A round should leave at most this share of the residual,
GROWTH = 10.0  # or the penalty grows by this; by its square if the residual has barely fallen.
ACCURACY = 1e-4  # The share of the last round's rho.r^2 to which the next is solved.
FAR = 1e4  # Constraints cannot be met if their linearisation needs a move of so many sizes.
PROBES = 16  # The random moves that measure the scales.
SHORT = 0.01  # A share of a size or a scale that counts as small.
ROUNDS = 40


class Survey(NamedTuple):
    """The problem at the point where a round ended."""

    x: Vector
    value: Array
    norm: Array  # Of the objective's gradient.
    size: Array  # F.
    c: Vector
    scales: Vector


def sizes(space: Space, x: Vector, old: Outer, tolerance: Tolerances) -> Vector:
    """|x|, with a floor for the rounding of its earlier values.

    At first the mean is added, since a penalty that starts too low costs less than one too high.
    """
    total, nonzero = space.sums(abs(x), x != 0)
    mean = trees.where(nonzero > 0, trees.divide(total, nonzero), 1)
    return abs(x) + trees.where(old.rounds == 0, mean, 0) + space.eps / tolerance.tight * old.span


def scales(
    values: Callable, feasible: Callable, x: Vector, size: Vector, c: Vector, eps: float
) -> Vector:
    """The root mean square slope of each constraint along random moves, so with no Jacobian."""
    share = eps**0.5

    def probe(seed: Array, total: Vector) -> Vector:
        move = share * size * scatter(x, seed)
        ahead = feasible(x + move)
        change = values(vec.where(ahead == x, feasible(x - move), ahead)) - c
        return vec.hypot(total, vec.where(vec.isfinite(change), change, 0))

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(PROBES), probe, trees.zeros_like(c)) / (
        share * PROBES**0.5
    )


def _ratio(r: Vector, scale: Vector) -> Vector:
    return vec.where(r == 0, 0, r / scale)


def first(old: Outer, at: Survey, ranges: Ranges) -> Outer:
    """The first round's penalties."""
    size = trees.where(at.size > 0, at.size, trees.where(at.value != 0, abs(at.value), 1))
    # A constraint may have no slope at the start, but then its distance from an end tells.
    gap = vec.minimum(abs(at.c - ranges.lower), abs(ranges.upper - at.c))
    scale = vec.hypot(at.scales, vec.where(gap < jnp.inf, gap, 0))
    scale, violation = vec.where(scale > 0, scale, 1), ranges.violation(at.c)
    penalty = vec.each(trees.clamp, STIFFNESS * size / scale / scale)
    return old._replace(
        penalty=penalty,
        residual=violation,
        enough=ACCURACY * size / STIFFNESS,
        last=jnp.asarray(False),
    )


def relaxed(old: Outer, at: Survey, ranges: Ranges, allowed: Vector) -> tuple[Vector, Array]:
    """The penalties, with any that is far too high for x lowered if `allowed`; and whether any was.

    Such a penalty makes a curved constraint slow to follow, and buries its multiplier in rounding.
    If f is vanishing, F is too, and tells nothing.
    """
    size = jnp.maximum(at.size, abs(at.value))
    fitting = STIFFNESS * vec.divide(vec.divide(size, at.scales), at.scales)
    near = vec.minimum(at.c - ranges.lower, ranges.upper - at.c) <= SHORT * at.scales
    stiff = allowed & near & (fitting > 0) & (old.penalty > TOO_STIFF * fitting)
    stiff &= at.size <= GROWTH * abs(at.value)
    return vec.where(stiff, fitting, old.penalty), ranges.space.sums(stiff)[0] > 0


def following(
    old: Outer, at: Survey, ranges: Ranges, space: Space, ending: Array, tolerance: Tolerances
) -> Outer:
    """The next round, or the status, after a round with this `ending`."""
    r, multipliers = ranges.estimate(at.c, old.multipliers, old.penalty)
    r, energy = abs(r), at.size + abs(at.value)
    # Where the penalty has shown that it holds a constraint, it gives a scale that x = 0 does not.
    held = vec.where(r <= old.residual / 2, vec.each(jnp.sqrt, energy / old.penalty), 0)
    error, before = (_ratio(v, at.scales + held) for v in (r, old.residual))
    worst, previous = ranges.space.maxima(error, before)
    work, squares = ranges.space.sums(abs(multipliers) * r, old.penalty * r * r)
    (moved,) = space.maxima(_ratio(abs(at.x - old.x), vec.maximum(old.span, abs(at.x))))

    stagnant, checked = worst >= previous / 2, ending != ENOUGH
    feasible = (worst <= tolerance.tight) | ((worst <= tolerance.loose) & stagnant & checked)
    # At a minimum of L, J^T lambda = g. So a step that removed r would be lambda.r / F sizes long.
    hopeless = (
        (worst > tolerance.loose)
        & (worst >= 0.9 * previous)
        & (work > jnp.maximum(FAR * at.size, squares / 2))
    )
    hopeless &= (old.rounds > 2) & (moved <= SHORT) & (moved <= old.moved / 2 + tolerance.loose)

    target = CONTRACTION * trees.where(old.rounds == 1, jnp.maximum(previous, 1), previous)
    # If x did not move, the fault may be the round's own. A check will tell.
    frozen = stagnant & (moved <= tolerance.loose**0.5)
    # After a slow round, all penalties grow but those that did cut their own residuals.
    cut = (r < CONTRACTION * old.residual) & (r > 0)
    slow = ~cut & (worst > target) & ~feasible & (checked | ~frozen)
    growth = trees.where(worst >= 0.9 * previous, GROWTH**2 * old.penalty, GROWTH * old.penalty)
    # A penalty that has had to rise is lowered only once, at the end.
    penalty, lowers = relaxed(old, at, ranges, ~slow & (~old.raised | (feasible & ~old.relaxed)))
    raises = ranges.space.sums(slow)[0] > 0

    # A check that fails may only have had poor multipliers, so it gets a second chance.
    failed = checked & (ending != Status.CONVERGED)
    done = feasible & checked & ~lowers & (~failed | old.failed)
    outcomes: list[tuple[Array, Array | int]] = [
        (done, ending),
        (hopeless & checked, Status.INFEASIBLE),
        ((old.rounds >= ROUNDS) & (worst > tolerance.loose) & stagnant, Status.INFEASIBLE),
        (old.rounds >= ROUNDS, Status.STALLED),
    ]
    last = feasible | hopeless | (worst * worst <= tolerance.tight * previous)
    last |= frozen
    status = trees.first_of(outcomes, RUNNING)
    return old._replace(
        multipliers=multipliers,
        penalty=vec.each(trees.clamp, vec.where(slow, growth, penalty)),
        residual=r,
        moved=moved,
        failed=failed,
        enough=ACCURACY * squares,
        last=last & ~lowers,
        raised=old.raised | raises,
        relaxed=old.relaxed | (old.raised & lowers),
        status=status,
    )
