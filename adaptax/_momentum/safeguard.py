"""What keeps a method safe away from the paper's assumptions. See docs/maintainers/safeguard.md."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Scalar
from adaptax._momentum import backtrack, lipschitz
from adaptax._momentum.secant import Secant
from adaptax._momentum.update import Coefficients, Method

MU_SLACK = 5.0  # mu is not believed to lie further than this below the curvature along the step.
WARM_UP = 2.0  # The rate at step k is at most 1 - WARM_UP / (k + WARM_UP).
RECOVERY = 0.1  # The share of lost trust that each calm step wins back.
PROMISE = 8.0  # The e-folds of expected progress within which the norm has to halve.
GROWING = 1.03  # A rate above this is steady growth.
OVERSHOOT = 10.0  # A step is taken back if it multiplies the norm by this and proves L far too low.


class SafeguardState(NamedTuple):
    """The safeguard's scalars."""

    trust: Array  # 1 takes the method's own step, 0 Nesterov's with the same momentum.
    mark: Array  # The norm that has to halve.
    promised: Array  # E-folds of progress expected since the mark was set.
    refused: Array  # The norm at the point just refused; the largest number if none was.


def init(dtype: np.dtype) -> SafeguardState:
    """Start with no trust and no history."""
    none = trees.largest(dtype)
    return SafeguardState(*(jnp.full((), x, dtype) for x in (0, none, 0, none)))


class Verdict(NamedTuple):
    """What to make of the point that the last step reached."""

    retreat: Array  # Go back along the step.
    keep: Array  # The share of the step to keep, if so.
    stale: Array  # Going back did not help, so the objective has changed: forget the step.


def judge(state: SafeguardState, secant: Secant, last_norm: Array, first: Array) -> Verdict:
    """Refuse a point whose gradient is not finite, or that a far too long step reached."""
    finite = secant.norm < jnp.inf
    overshot = ~first & (secant.norm > OVERSHOOT * last_norm) & (secant.high > 2)
    # A retreat at least halves the step, so after a true overshoot the norm falls well below 3/4.
    stale = finite & overshot & (secant.norm > 0.75 * state.refused)
    keep = 1 / trees.where(finite, trees.clip(secant.high, 2, backtrack.LEAP), backtrack.LEAP)
    return Verdict(~finite | (overshot & ~stale), keep, stale)


def limit(method: Method, rate: Array, secant: Secant, count: Array, grown: Array) -> Array:
    """Cap the estimated rate.

    With too much momentum a method converges at just the rate it assumed, so an overestimate
    confirms itself. The curvature along the step is independent evidence against it. And a
    norm that has `grown`, and goes on growing where nothing curves upwards, is not converging
    slowly. So it gets no momentum.
    """
    runs_away = grown & (rate > GROWING) & (secant.low == 0) & (secant.high > 0)
    rate = trees.where(runs_away, 0, rate)
    lowest_mu = jnp.maximum(secant.low / MU_SLACK, jnp.finfo(rate.dtype).eps ** 2)
    return jnp.minimum(jnp.minimum(rate, method.rate(lowest_mu)), count / (count + WARM_UP))


def temper(
    state: SafeguardState, proposal: Coefficients, secant: Secant, steps: Scalar
) -> tuple[Coefficients, SafeguardState, Array]:
    """Damp a step after trouble, and report whether the method is stuck in a cycle.

    Nesterov's step wipes out the top of the spectrum, where an underestimate of L does its harm.
    """
    step, momentum, correction = proposal
    friction = 1 - momentum
    expected = jnp.minimum(friction / 2, trees.divide(step * secant.low, friction))
    halved = secant.norm < state.mark / 2
    stuck = ~halved & (state.promised > PROMISE)
    trouble = stuck | (lipschitz.MARGIN * secant.high > 1)
    trust = trees.where(trouble, 0, state.trust)
    trust += RECOVERY * steps / (1 + RECOVERY * (steps - 1)) * (1 - trust)
    tempered = Coefficients(
        trust * step + (1 - trust), momentum, trust * correction + (1 - trust) * momentum
    )
    state = SafeguardState(
        trust=trust,
        mark=trees.where(halved | stuck, secant.norm, state.mark),
        promised=trees.where(halved | stuck, 0, state.promised + steps * expected),
        refused=jnp.full_like(state.refused, trees.largest(state.refused.dtype)),
    )
    return tempered, state, stuck
