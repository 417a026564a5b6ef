"""What follows a round: new multipliers and penalties, and whether the next is to be checked."""

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space
from adaptax._arrays.vectors import Vector
from adaptax._constrained import verdict
from adaptax._constrained.lagrangian.augmented import estimate
from adaptax._constrained.lagrangian.survey import Survey
from adaptax._constrained.ranges import Ranges
from adaptax._constrained.state import Outer
from adaptax._constrained.verdict import Findings
from adaptax._solver.stopping.status import ENOUGH, RUNNING, Status
from adaptax._solver.stopping.tolerances import Tolerances

STIFFNESS = 100.0  # The first penalties are this many times F / s_i^2.
TOO_STIFF = 30.0  # One that is this many times higher still is lowered.
CONTRACTION = 0.1  # A round should leave at most this share of the residual,
GROWTH = 10.0  # or the penalty grows by this; by its square if the residual has barely fallen.
ACCURACY = 1e-4  # The share of the last round's rho.r^2 to which the next is solved.
SHORT = 0.01  # A share of a size or a scale that counts as small.
ROUNDS = 40


def _ratio(r: Vector, scale: Vector) -> Vector:
    return vec.where(r == 0, 0, r / scale)


def first(old: Outer, at: Survey, ranges: Ranges) -> Outer:
    """The first round's penalties."""
    c, scales, _ = at.constraints
    size = trees.where(at.size > 0, at.size, trees.where(at.value != 0, abs(at.value), 1))
    # A constraint may have no slope at the start, but then its distance from an end tells.
    gap = vec.minimum(abs(c - ranges.lower), abs(ranges.upper - c))
    scale = vec.hypot(scales, vec.where(gap < jnp.inf, gap, 0))
    scale = vec.where(scale > 0, scale, 1)
    return old._replace(
        penalty=vec.each(trees.clamp, STIFFNESS * size / scale / scale),
        residual=ranges.violation(c),
        enough=ACCURACY * size / STIFFNESS,
        last=jnp.asarray(False),
    )


def relaxed(old: Outer, at: Survey, ranges: Ranges, allowed: Vector) -> tuple[Vector, Array]:
    """The penalties, with any that is far too high for x lowered if `allowed`; and whether any was.

    Such a penalty makes a curved constraint slow to follow, and buries its multiplier in rounding.
    If f is vanishing, F is too, and tells nothing.
    """
    (c, scales, _), size = at.constraints, jnp.maximum(at.size, abs(at.value))
    fitting = STIFFNESS * vec.divide(vec.divide(size, scales), scales)
    near = vec.minimum(c - ranges.lower, ranges.upper - c) <= SHORT * scales
    stiff = allowed & near & (fitting > 0) & (old.penalty > TOO_STIFF * fitting)
    stiff &= at.size <= GROWTH * abs(at.value)
    return vec.where(stiff, fitting, old.penalty), ranges.space.sums(stiff)[0] > 0


def following(
    old: Outer,
    at: Survey,
    ranges: Ranges,
    space: Space,
    ending: Array,
    tolerance: Tolerances,
    violation_is_least: Array,
) -> Outer:
    """The next round, or the status, after a round with this `ending`."""
    c, scales, _ = at.constraints
    r, multipliers = estimate(ranges, c, old.multipliers, old.penalty)
    # The penalty gives a scale for progress where x = 0 does not, and so cannot run away there.
    r, held = abs(r), vec.each(jnp.sqrt, at.size / old.penalty)
    worst, previous = ranges.space.maxima(*(_ratio(v, scales + held) for v in (r, old.residual)))
    (squares,) = ranges.space.sums(old.penalty * r * r)
    (moved,) = space.maxima(_ratio(abs(at.x - old.x), vec.maximum(old.span, abs(at.x))))

    stagnant, checked = worst >= previous / 2, ending != ENOUGH
    within = trees.where(stagnant & checked, tolerance.loose, tolerance.tight + 0 * worst)
    feasible, complementary = verdict.first_order(ranges, at.constraints, multipliers, within)
    settled = feasible & complementary

    target = CONTRACTION * trees.where(old.rounds == 1, jnp.maximum(previous, 1), previous)
    # If x did not move, the fault may be the round's own. A check will tell.
    frozen = stagnant & (moved <= tolerance.loose**0.5)
    # After a slow round, all penalties grow but those that did cut their own residuals.
    cut = (r < CONTRACTION * old.residual) & (r > 0)
    slow = ~cut & (worst > target) & ~settled & (checked | ~frozen)
    growth = trees.where(worst >= 0.9 * previous, GROWTH**2 * old.penalty, GROWTH * old.penalty)
    # A penalty that has had to rise is lowered only once, at the end.
    penalty, lowers = relaxed(old, at, ranges, ~slow & (~old.raised | (settled & ~old.relaxed)))
    raises = ranges.space.sums(slow)[0] > 0

    # L has the Lagrangian's gradient, and its curvature along the active constraints.
    minimum = (ending == Status.CONVERGED) & ~lowers
    hopeless = violation_is_least & stagnant & checked
    status = verdict.status(Findings(feasible, complementary, minimum, minimum, hopeless))
    # A check that fails may only have had poor multipliers, so it gets a second chance.
    failed = checked & (ending != Status.CONVERGED)
    outcomes: list[tuple[Array, Array | int]] = [
        (status != RUNNING, status),
        (settled & ~lowers & failed & old.failed, ending),
        (old.rounds >= ROUNDS, Status.STALLED),
    ]
    last = settled | frozen | violation_is_least | (worst * worst <= tolerance.tight * previous)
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
        status=trees.first_of(outcomes, RUNNING),
    )
