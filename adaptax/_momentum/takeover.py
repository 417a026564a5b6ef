"""When a test for noise, or the step under noise, takes the place of the method's own step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._momentum import lipschitz, noise, retest, safeguard, update
from adaptax._momentum.guarded import Evidence
from adaptax._momentum.noise import Baseline, Noise, Stage
from adaptax._momentum.secant import Sizes
from adaptax._momentum.state import TunerState
from adaptax._momentum.update import Weights


class Shared(NamedTuple):
    """The part of the tuning that is kept up meanwhile. The rest stands still."""

    noise: Noise
    baseline: Baseline
    norm: Array
    refused: Array
    lipschitz: Array
    patience: Array


def shared(state: TunerState) -> tuple:
    """The fields of `Shared`, with the noise as one array."""
    bound, norms = state.lipschitz, (state.estimator.norm, state.safeguard.refused)
    return state.noise, state.baseline, *norms, bound.constant, bound.patience


def merged(state: TunerState, parts: tuple) -> TunerState:
    """The inverse of `shared`."""
    array, baseline, norm, refused, constant, patience = parts
    return state._replace(
        noise=array,
        baseline=baseline,
        estimator=state.estimator._replace(norm=norm),
        safeguard=state.safeguard._replace(refused=refused),
        lipschitz=state.lipschitz._replace(constant=constant, patience=patience),
    )


def is_due(old: TunerState, evidence: Evidence) -> Array:
    """There is noise, a test for it, or a rise in L that calls for one."""
    secant, verdict, bound, _, fresh = evidence
    blind = fresh | old.lipschitz.probing | verdict.retreat | (secant.high < noise.FLAT)
    stuck = old.safeguard.promised > safeguard.PROMISE
    suspect = noise.has_risen(old.baseline, bound.constant, stuck) & ~blind
    return suspect | (Noise.of(old.noise).stage != Stage.EXACT)


def step(
    own: Weights, old: Shared, evidence: Evidence, sizes: Sizes, scales: retest.Scales
) -> tuple[Weights, Shared]:
    """The step to take in place of the method's `own`."""
    (norm, _, _), verdict, before = evidence.secant, evidence.verdict, old.noise
    finite = norm < jnp.inf
    seen = retest.Observation(sizes.change, sizes, finite, old.baseline, scales)
    test = retest.advance(before, seen, evidence.bound.constant)
    # A jump in the parameters is left out of the running mean.
    alpha = trees.where(evidence.fresh, 0, before.alpha)
    weights, now = noise.step(before._replace(alpha=alpha), sizes, norm)
    keep, paused = noise.retreat(before, finite)
    averaged = (
        update.hold(weights, verdict.retreat, keep),
        trees.where(verdict.retreat, paused, now),
    )
    weights, now = trees.where(before.is_noisy, averaged, (test.weights, test.noise))

    # A jump voids a test, and a change of objective voids what is known of the noise.
    void = finite & trees.where(before.is_noisy, verdict.stale, evidence.fresh)
    exact = before._replace(stage=jnp.zeros_like(alpha))
    weights, now = trees.where(void, (own, exact), (weights, now))

    # Whatever raised L was not curvature, so L is put back.
    undone = before.is_noisy | now.is_noisy | test.changed
    constant = trees.where(undone, now.lipschitz, old.lipschitz)
    # A projection leaves a test's moves unchanged, so their norms include the active entries.
    pressed = (before.stage == Stage.TEST) & finite & (norm > noise.FALL * old.norm)
    last = jnp.maximum(
        trees.where((weights.accepted & (before.is_noisy | void)) | pressed, norm, old.norm),
        now.detected,
    )
    # After a test that found nothing, L must rise by the same factor again before the next.
    base = Baseline(
        last,
        trees.where(
            undone,
            constant,
            jnp.sqrt(before.lipschitz) * jnp.sqrt(trees.clamp(old.baseline.curvature)),
        ),
    )
    refused = trees.where(finite & before.is_noisy & verdict.retreat, norm, old.refused)
    return weights, Shared(
        noise=now,
        baseline=trees.where(now.stage == Stage.EXACT, base, old.baseline),
        norm=last,
        refused=trees.where(weights.accepted, trees.largest(norm.dtype), refused),
        lipschitz=constant,
        patience=trees.where(undone, lipschitz.PATIENCE, old.patience),
    )
