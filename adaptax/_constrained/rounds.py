"""The multipliers and penalties of the next round, after progress or after a setback."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space
from adaptax._arrays.vectors import Vector
from adaptax._constrained import verdict
from adaptax._constrained.restoration import Restored
from adaptax._constrained.state import Outer
from adaptax._constrained.survey import Survey, estimate
from adaptax._constrained.verdict import Findings, Ranges
from adaptax._solver.record import Interim, Status, Tolerances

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


class Gain(NamedTuple):
    """What a round did for the residuals r, each taken on its own scale."""

    residual: Vector  # |r|.
    worst: Array
    previous: Array  # The worst before this round.
    moved: Array  # How far x went, as a share of its span.
    checked: Array  # Whether the round ended with a check.

    @property
    def is_stagnant(self) -> Array:
        """The worst residual has not halved."""
        return self.worst >= self.previous / 2


def is_frozen(gain: Gain, tolerance: Tolerances) -> Array:
    """It is stagnant, and x moved by <= sqrt(tolerance). The fault may then be the round's own and
    not the penalties', which a check will tell."""
    return gain.is_stagnant & (gain.moved <= tolerance.loose**0.5)


def is_slow(gain: Gain, old: Outer, tolerance: Tolerances) -> Array:
    """The worst residual > a tenth of the last, and no frozen round is to blame.

    The first round's has only to be a tenth of its scale, since the start may have been feasible.
    """
    before = trees.where(old.rounds == 1, jnp.maximum(gain.previous, 1), gain.previous)
    return (gain.worst > CONTRACTION * before) & (gain.checked | ~is_frozen(gain, tolerance))


def has_contracted(gain: Gain, old: Outer) -> Vector:
    """0 < |r_i| < a tenth of the last, so that this penalty is high enough."""
    return (gain.residual < CONTRACTION * old.residual) & (gain.residual > 0)


def may_be_lowered(old: Outer, settled: Array) -> Array:
    """No penalty has had to rise. Or else only once, at the end, so that the two cannot cycle."""
    return ~old.raised | (settled & ~old.relaxed)


def is_next_to_last(gain: Gain, tolerance: Tolerances) -> Array:
    """worst^2 / previous <= tolerance: at this rate, one more round meets the constraints."""
    return gain.worst * gain.worst <= tolerance.tight * gain.previous


def _tolerance(gain: Gain, tolerance: Tolerances) -> Array:
    """The tight one, or the loose one once a checked round gains no more."""
    tight = tolerance.tight + 0 * gain.worst
    return trees.where(gain.is_stagnant & gain.checked, tolerance.loose, tight)


def _gain(old: Outer, at: Survey, ranges: Ranges, space: Space, r: Vector, ending: Array) -> Gain:
    # The penalty gives a scale for progress where x = 0 does not, and so cannot run away there.
    scales = at.constraints.scales + vec.each(jnp.sqrt, at.size / old.penalty)
    worst, previous = ranges.space.maxima(_ratio(r, scales), _ratio(old.residual, scales))
    (moved,) = space.maxima(_ratio(abs(at.x - old.x), vec.maximum(old.span, abs(at.x))))
    return Gain(r, worst, previous, moved, ending != Interim.ENOUGH)


def _penalties(
    old: Outer, at: Survey, ranges: Ranges, gain: Gain, grows: Vector, settled: Array
) -> tuple[Outer, Array]:
    """The state with the next penalties, and whether any was lowered."""
    barely = gain.worst >= 0.9 * gain.previous
    higher = trees.where(barely, GROWTH**2 * old.penalty, GROWTH * old.penalty)
    penalty, lowered = relaxed(old, at, ranges, ~grows & may_be_lowered(old, settled))
    new = old._replace(
        penalty=vec.each(trees.clamp, vec.where(grows, higher, penalty)),
        raised=old.raised | (ranges.space.sums(grows)[0] > 0),
        relaxed=old.relaxed | (old.raised & lowered),
    )
    return new, lowered


def following(
    old: Outer,
    at: Survey,
    ranges: Ranges,
    space: Space,
    ending: Array,
    tolerance: Tolerances,
    violation_is_least: Array,
    restored: Restored,
) -> Outer:
    """The next round, or the status, after a round with this `ending`.

    x is feasible only if the constraints could be `restored` to within rounding near it.
    """
    r, y = estimate(ranges, at.constraints.c, old.multipliers, old.penalty)
    gain = _gain(old, at, ranges, space, abs(r), ending)
    (squares,) = ranges.space.sums(old.penalty * gain.residual * gain.residual)
    within = _tolerance(gain, tolerance)
    feasible, complementary = verdict.first_order(ranges, at.constraints, y, within)
    feasible &= restored.feasible & restored.near
    settled = feasible & complementary
    grows = ~has_contracted(gain, old) & is_slow(gain, old, tolerance) & ~settled
    # No penalty can lower a residual that rounding explains.
    grows &= (gain.residual == 0) | (gain.residual > at.allowed)
    new, lowered = _penalties(old, at, ranges, gain, grows, settled)

    # L has the Lagrangian's gradient, and its curvature along the active constraints.
    minimum = (ending == Status.CONVERGED) & ~lowered
    infeasible = violation_is_least & gain.is_stagnant & gain.checked & ~restored.feasible
    status = verdict.status(Findings(feasible, complementary, minimum, minimum, infeasible))
    # A check that fails may only have had poor multipliers, so it gets a second chance.
    failed = gain.checked & (ending != Status.CONVERGED)
    outcomes: list[tuple[Array, Array | int]] = [
        (status != Interim.RUNNING, status),
        (settled & ~lowered & failed & old.failed, ending),
        (old.rounds >= ROUNDS, Status.STALLED),
    ]
    last = settled | is_next_to_last(gain, tolerance)
    return new._replace(
        multipliers=y,
        residual=gain.residual,
        moved=gain.moved,
        failed=failed,
        enough=ACCURACY * squares,
        last=(last | is_frozen(gain, tolerance) | violation_is_least) & ~lowered,
        status=trees.first_of(outcomes, Interim.RUNNING),
    )


RETREATS = 4  # The rounds that may diverge, each with a far higher penalty than the last.


def has_diverged(ending: Array) -> Array:
    """The round's penalties were too low to bound L."""
    return trees.is_among(ending, Status.DIVERGED, Status.NON_FINITE)


def is_taken_back(ending: Array, outer: Outer) -> Array:
    """It `has_diverged`, and there are retreats left."""
    return has_diverged(ending) & (outer.retreats < RETREATS)


def has_run_away(at: Survey, space: Space) -> Array:
    """|x| > max(|x0|, 1) / eps^2. There is no going back to such a point, whatever overflowed."""
    reached, origin = space.maxima(abs(at.x), abs(space.vector(space.like)))
    return reached * space.eps**2 > jnp.maximum(origin, 1)


def is_cut_short(ending: Array, outer: Outer, exhausted: Array) -> Array:
    """`stop_when` held, or the call's steps are `exhausted`. The last round gets them all."""
    return ((ending == Status.MAX_STEPS) & (exhausted | outer.last)) | (ending == Status.STOPPED)


def is_lost(at: Survey, ranges: Ranges) -> Array:
    """The objective, its scale or a constraint is not finite."""
    (broken,) = ranges.space.sums(~vec.isfinite(ranges.violation(at.constraints.c)))
    return (broken > 0) | ~jnp.isfinite(at.value + at.size)


def is_empty(ranges: Ranges) -> Array:
    """lower_i > upper_i for some constraint."""
    return ranges.space.sums(ranges.lower > ranges.upper)[0] > 0


def retreated(outer: Outer) -> Outer:
    """After a round that was taken back."""
    higher = vec.each(trees.clamp, GROWTH**2 * outer.penalty)
    return outer._replace(penalty=higher, raised=jnp.asarray(True), retreats=outer.retreats + 1)


def refitted(outer: Outer, at: Survey, ranges: Ranges) -> Outer:
    """After one that ran long, and was stopped only to see whether its penalties still fit."""
    penalty, _ = relaxed(outer, at, ranges, ~outer.raised)
    return outer._replace(penalty=penalty)
