"""Counting each point, and the ways in which it can end a solve or have it ask for a check."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Flag, Scalar, Tree
from adaptax._momentum import lipschitz
from adaptax._momentum.noise import Noise
from adaptax._momentum.state import TunerState
from adaptax._solver import record as records
from adaptax._solver.check import noise as check
from adaptax._solver.record import (
    Interim,
    Limits,
    Point,
    Reading,
    Record,
    Status,
    Tolerances,
    tolerances_of,
)
from adaptax._solver.states import SolveState

SETTLING = 150  # The steps that the step sizes under noise are given to find their level.
DYING = 0.1  # Nor have they while its recent variance is under this share of its mean.
BURIED = 4.0  # A gradient within this multiple of sigma is mostly noise.
EXCESS = 30.0  # Random changes of this many times what rounding explains have another source.


class Disturbance(NamedTuple):
    """The noise that a method steps under. A learned metric that takes over remembers it."""

    noise: Noise
    lipschitz: Array  # From before the noise, which can go on raising it.

    @staticmethod
    def of(tuning: TunerState) -> "Disturbance":
        return Disturbance(Noise.of(tuning.noise), tuning.baseline.curvature)

    @property
    def is_settling(self) -> Array:
        """No stall is declared yet. If a cycle was mistaken for noise, this lets it be undone."""
        return self.noise.is_noisy & ((self.noise.age < SETTLING) | (self.noise.recent < DYING))

    @property
    def has_settled(self) -> Array:
        """From then on, any lasting lack of progress is a stall."""
        return self.noise.is_noisy & ~self.is_settling

    def dominates(self, norm: Array) -> Array:
        """Whether a gradient of this norm is too noisy for a metric to learn from."""
        return norm < BURIED * self.noise.detected


def exceeds_tolerance(state: SolveState, inner: InnerProduct) -> Array:
    """Whether noise hides more than the tolerance on x, even in the stiffest direction."""
    found, x = Disturbance.of(state.optimizer.tuning), state.best.x
    size = jnp.maximum(inner.norm(x), lipschitz.start_size(state.optimizer.reach))
    hidden = trees.divide(found.noise.highest, found.lipschitz)
    return found.has_settled & (hidden > tolerances_of(x).tight * size)


def is_mostly_noise(state: SolveState, slope: Tree, inner: InnerProduct) -> Array:
    """Whether the last check found that the gradient is mostly random noise.

    It changed x by a few roundings, and then much further in the same direction. The gradient
    changed by y and by z. Past one kink these are alike, and past many the slope only rises.
    Each entry is weighted by |x|, so that no variable's unit matters.
    """
    found, x, eps = state.parts.running.noise, state.best.x, trees.epsilon(state.x)
    times = check.lengthening(eps)
    g, y, z, apart = inner.sums(
        lambda x, g, y, z: [abs(x * v) for v in (g, y, times * z, times * z - y)],
        *(x, slope, found.evaluation, found.rounding),
    )
    rounding = z / times + eps * (abs(state.best.value) + abs(state.record.first_value))
    random = (y > EXCESS * rounding) & (apart > y / 4) & (state.parts.running.symptoms.dip > 0)
    return random & (g < BURIED * y)


MARGIN = 10.0  # Before a costly check, a method that still gains must beat the tolerance by this.


@dataclasses.dataclass(frozen=True)
class Policy:
    """What the stop rule needs to know of the method and the dtype."""

    guarded: bool  # Whether steps back off from trouble.
    eps: float
    tolerances: Tolerances
    reviewed: bool  # Whether `review` has the last word, on `max_steps` too.
    learns: bool  # Whether there is a metric to go on to.
    iterative: bool  # Whether a check takes conjugate gradients.
    valued: bool  # As for `Problem`.
    momentum: bool = True  # Whether this step is a momentum method's, which has no line search.


class Context(NamedTuple):
    """What the stop rule reads from the method's state."""

    reach: Array  # As in the method's state.
    threshold: Scalar  # The norm above which a solve may not ask for a check as near.
    dense: Flag  # Whether the step was a dense metric's.
    disturbance: Disturbance

    @property
    def origin(self) -> Array:
        """|x0|, or 1 from zero."""
        return lipschitz.start_size(self.reach)


class TerminationInputs(NamedTuple):
    """A solve, with its last point counted."""

    policy: Policy
    limits: Limits
    context: Context
    reading: Reading
    record: Record
    best: Point
    steps: Array
    patience: Array


def patience_after(steps: Array, short_wait: Flag) -> Array:
    """The steps with no new low that make a stall: 20 + steps / 4, or 8 + steps / 20."""
    return trees.where(short_wait, 8 + lax.div(steps, np.int32(20)), 20 + (steps >> 2))


def has_diverged(now: TerminationInputs) -> Array:
    """f is near -inf; or |g| > |g0| / eps^2, |f| > |f0| / eps and |x| > 10 |x0|, all at once.

    Steps that back off would crawl along the edge of overflow. Without the safeguard nothing backs
    off, so any overflow is the end of a divergence, as is |g| > |g0| / sqrt(eps) when it `is_idle`.
    """
    at, record, eps = now.reading, now.record, now.policy.eps
    grown = (at.norm * eps**2 > record.first_norm) & (at.size > 10 * now.context.origin)
    grown &= (record.first_norm > 0) & (abs(at.value) * eps > abs(record.first_value))
    if not now.policy.guarded:
        grown |= is_idle(now) & (at.norm * eps**0.5 > record.first_norm) & (record.first_norm > 0)
    info = jnp.finfo(at.value.dtype)
    sunk = at.value < float(info.min) * float(info.eps) ** 0.5
    overflowed = sunk if now.policy.guarded else abs(at.value) == jnp.inf
    return (at.accepted & at.is_finite & grown) | overflowed


def is_lost(now: TerminationInputs) -> Array:
    """The point is not finite, and backing off has failed for three times 20 + `patience` steps."""
    if not now.policy.guarded:
        return ~now.reading.is_finite
    return ~now.reading.is_finite & (now.record.idle > 3 * (20 + now.patience))


def is_idle(now: TerminationInputs) -> Array:
    """No step has set a new low for longer than `patience_after`."""
    return (now.record.idle > now.patience) & ~now.reading.probing


def is_near(now: TerminationInputs, margin: float = 1.0) -> Array:
    """margin * distance <= tolerance |x| by the method's own estimate, or x has shrunk to nothing.

    The tolerance is the loose one once the value has little left to lose.
    """
    at, tolerance = now.reading, now.policy.tolerances
    distance, settled = margin * at.distance, at.decrease <= tolerance.value * abs(now.best.value)
    allowed = jnp.where(settled, tolerance.loose, tolerance.tight / 3) * at.size
    vanished = jnp.maximum(at.size, distance) <= tolerance.loose * now.context.origin
    spent = records.is_spent(now.record, now.best.value, at.decrease, tolerance.value)
    if now.limits.enough is not None:  # A penalty's walls make much of x's last digits.
        spent |= now.limits.enough >= 0
    return ~at.probing & at.is_finite & (((distance <= allowed) & spent) | vanished)


def has_come_to_rest(now: TerminationInputs) -> Array:
    """It `is_near`, and has set no new low for a quarter of `patience_after`."""
    return is_near(now) & (now.record.idle > now.patience >> 2)


def is_at_floor(now: TerminationInputs) -> Array:
    """It `is_idle` where rounding or noise accounts for the norm."""
    floor = records.near_floor(now.reading, now.record, now.policy.eps)
    if not now.policy.guarded:  # Its x may be large only because it is running away.
        floor &= now.reading.norm <= now.record.first_norm
    return is_idle(now) & (floor | now.context.disturbance.has_settled)


def suffices(now: TerminationInputs, status: Array, enough: Array) -> Array:
    """The predicted decrease <= `enough`, or a check is due, in a round that needs none."""
    slight = (status == Interim.RUNNING) & ~now.reading.probing & (now.reading.decrease <= enough)
    asks = (status == Interim.NEAR) | ((status == Interim.STUCK) & (not now.policy.momentum))
    return (enough >= 0) & (slight | asks)


def _before_a_check(now: TerminationInputs) -> list[tuple[Array, int]]:
    """A costly check waits until a method that still gains is well inside the tolerance. A
    method that has stopped gaining is spared most of its wait."""
    idle, allowed = is_idle(now), now.best.norm <= now.context.threshold
    if now.policy.iterative:
        resting = has_come_to_rest(now)
        idle, near = idle | (resting & ~allowed), resting | is_near(now, MARGIN)
    else:
        near = is_near(now)
    stuck = (idle & now.reading.is_finite) | (now.best.norm == 0)
    return [(stuck, Interim.STUCK), (near & allowed, Interim.NEAR)]


def _short_of_rtol(now: TerminationInputs) -> list[tuple[Array, int]]:
    """A heavy ball that has a metric to go on to is only stuck."""
    stalled, can_go_on = is_at_floor(now), now.policy.learns and now.policy.momentum
    return [
        (stalled & now.record.troubled, Status.NON_FINITE),
        (stalled, Interim.STUCK if can_go_on else Status.STALLED),
    ]


def ending(now: TerminationInputs, converged: Array, first: Array) -> Array:
    """The first of the endings that holds."""
    endings: list[tuple[Array, int]] = [
        (converged, Status.CONVERGED),
        (~now.reading.is_finite & first, Status.NON_FINITE),
        (now.reading.checking, Interim.RUNNING),
        (has_diverged(now), Status.DIVERGED),
        (is_lost(now), Status.NON_FINITE),
        *(_before_a_check(now) if now.limits.rtol is None else _short_of_rtol(now)),
    ]
    if not now.policy.reviewed:
        endings += [(now.steps >= now.limits.max_steps, Status.MAX_STEPS)]
    found = trees.first_of(endings, Interim.RUNNING)
    if now.limits.enough is None:
        return found
    return trees.where(suffices(now, found, now.limits.enough), Interim.ENOUGH, found)


CRAWL = 0.01  # The share of the fall so far below which one in a funnel is no progress.
VALUE_NOISE = 1000.0  # Values this many roundings apart count as equal.


class Tally(NamedTuple):
    """The scalars of a solve's state that the stop rule keeps."""

    best: Point
    record: Record
    steps: Array
    grad_evals: Array
    status: Array


def is_long_step(reading: Reading, context: Context, policy: Policy) -> Array:
    """The distance left > the loose tolerance of max(|x|, |x0|), so that steps are not tiny."""
    tiny = policy.tolerances.loose * jnp.maximum(context.origin, reading.size)
    return (reading.distance > tiny) & ~reading.probing


def nears_singularity(reading: Reading, record: Record, eps: float) -> Array:
    """|f| <= eps |f0|, or the walls have steepened and the fall is under 1% of that so far.

    Tiny steps towards a singular minimum, or down a funnel, would count as progress for ever.
    """
    slow = record.lowest_value - reading.value <= CRAWL * (record.first_value - reading.value)
    funnel = records.has_steepened(reading.norm, record, eps) & slow
    return (abs(reading.value) <= eps * abs(record.first_value)) | funnel


def falls_slightly(reading: Reading, record: Record, eps: float) -> Array:
    """The decrease is `slight`.

    Long steps that gain so little are on a tail, which must be checked before its slope underflows.
    """
    return record.lowest_value - reading.value <= records.slight(record, reading.value, eps)


def _value_noise(best: Point, record: Record, eps: float) -> Array:
    return min(VALUE_NOISE * eps, 0.01) * jnp.maximum(abs(record.first_value), abs(best.value))


def is_above_start(reading: Reading, best: Point, record: Record, eps: float) -> Array:
    """f > f0 beyond rounding. After a warm start, the best point can be higher than x0."""
    start = jnp.maximum(record.first_value, best.value)
    return reading.value > start + _value_noise(best, record, eps)


def is_better(reading: Reading, best: Point, record: Record, policy: Policy) -> Array:
    """The value is lower or, where rounding or a prox hides the difference, the norm is."""
    if not policy.valued:
        return reading.norm < best.norm
    noise = _value_noise(best, record, policy.eps)
    tie = (reading.value <= best.value + noise) & (reading.norm < best.norm)
    return reading.is_finite & ((reading.value < best.value - noise) | tie)


def _lows(
    policy: Policy,
    record: Record,
    reading: Reading,
    checked: bool,
    context: Context,
    short_wait: Flag,
) -> tuple[Array, Array]:
    """Whether the value is a new low, and whether the norm is. A metric's has to halve."""
    value, norm = reading.value < record.lowest_value, reading.norm < record.lowest_norm
    if checked and not policy.momentum:
        long = is_long_step(reading, context, policy)
        crawls = ~long & nears_singularity(reading, record, policy.eps)
        on_tail = long & short_wait & falls_slightly(reading, record, policy.eps)
        value = (record.lowest_value - reading.value > 0) & ~crawls & ~on_tail
        norm = (reading.norm < record.lowest_norm / 2) & ~on_tail
    # Under noise, a low norm is only a lucky draw.
    norm &= ~context.disturbance.has_settled
    # To recognise a tail, the check needs the least norm that was not exactly zero.
    return value, norm & (reading.norm > 0) if checked else norm


def assess(
    policy: Policy, old: Tally, reading: Reading, limits: Limits, context: Context
) -> tuple[Tally, Array]:
    """The tally after a point, and whether that point is now the best.

    `limits` has `max_steps` counted from the very first step. Probes of a check stop counting
    there.
    """
    steps = trees.plus(old.steps, ~reading.checking | (old.steps < limits.max_steps))
    first = ~(old.best.norm < jnp.inf)
    stands = reading.accepted | (~reading.probing & policy.momentum)
    checked = limits.rtol is None
    # A dense metric of few variables should gain at nearly every step, and its check is cheap.
    short_wait = context.dense & (checked and not policy.iterative)
    lows = _lows(policy, old.record, reading, checked, context, short_wait)
    # The end of a block that was taken back sets no low, since the steps do not go on from there.
    record = records.noted(
        old.record, reading, stands & ~(reading.probing & policy.momentum), *lows
    )
    if policy.momentum:
        record = records.without_idle_steps(record, context.disturbance.is_settling)

    converged = stands & reading.is_finite & (reading.norm <= records.goal(limits, record))
    if policy.valued:
        converged &= first | ~is_above_start(reading, old.best, record, policy.eps)
    improves = stands & is_better(reading, old.best, record, policy) if policy.momentum else stands
    better = first | converged | improves
    best = trees.where(better, Point(None, reading.value, reading.norm), old.best)

    patience = patience_after(steps, short_wait)
    now = TerminationInputs(policy, limits, context, reading, record, best, steps, patience)
    status = ending(now, converged, first)
    return Tally(best, record, steps, old.grad_evals + 1, status), better
