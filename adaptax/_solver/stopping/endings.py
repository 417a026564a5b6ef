"""The ways in which a step can end a solve, or have it ask for a check."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import trees
from adaptax._arrays.trees import Flag, Scalar
from adaptax._momentum import lipschitz
from adaptax._solver.stopping import record as records
from adaptax._solver.stopping.disturbance import Disturbance
from adaptax._solver.stopping.reading import Reading
from adaptax._solver.stopping.record import Limits, Point, Record
from adaptax._solver.stopping.status import Interim, Status
from adaptax._solver.stopping.tolerances import Tolerances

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
    valued: bool  # Whether the value is the whole objective's, as it is not under a bare prox.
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


def patience(steps: Array, short_wait: Flag) -> Array:
    """The steps with no new low that make a stall: 20 + steps / 4, or 8 + steps / 20."""
    return trees.where(short_wait, 8 + lax.div(steps, np.int32(20)), 20 + (steps >> 2))


def has_diverged(now: TerminationInputs) -> Array:
    """f is near -inf; or |g| > |g0| / eps^2, |f| > |f0| / eps and |x| > 10 |x0|, all at once.

    Steps that back off would crawl along the edge of overflow. Without the safeguard nothing backs
    off, so any overflow is the end of a divergence.
    """
    at, record, eps = now.reading, now.record, now.policy.eps
    grown = (at.norm * eps**2 > record.first_norm) & (at.size > 10 * now.context.origin)
    grown &= (record.first_norm > 0) & (abs(at.value) * eps > abs(record.first_value))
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
    """No step has set a new low for longer than `patience`."""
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
    """It `is_near`, and has set no new low for a quarter of `patience`."""
    return is_near(now) & (now.record.idle > now.patience >> 2)


def is_at_floor(now: TerminationInputs) -> Array:
    """It `is_idle` where rounding or noise accounts for the norm."""
    floor = records.near_floor(now.reading, now.record, now.policy.eps)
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


def status(now: TerminationInputs, converged: Array, first: Array) -> Array:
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
