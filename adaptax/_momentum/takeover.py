"""When a test for noise, or the step under noise, takes the place of the method's own step."""

import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import control, trees
from adaptax._momentum import lipschitz, noise, retest, safeguard, update
from adaptax._momentum.guarded import Evidence
from adaptax._momentum.noise import Baseline, Noise, Stage
from adaptax._momentum.secant import Sizes
from adaptax._momentum.state import TunerState
from adaptax._momentum.update import Weights


def is_due(old: TunerState, evidence: Evidence) -> Array:
    """There is noise, a test for it, or a rise in L that calls for one."""
    secant, verdict, bound, _, fresh = evidence
    blind = fresh | old.lipschitz.probing | verdict.retreat | (secant.high < noise.FLAT)
    stuck = old.safeguard.promised > safeguard.PROMISE
    suspect = noise.has_risen(old.baseline, bound.constant, stuck) & ~blind
    return suspect | ~Noise.of(old.noise).is_at(Stage.EXACT)


def taken(
    own: Weights, old: TunerState, evidence: Evidence, sizes: Sizes, reach: Array
) -> tuple[Weights, TunerState]:
    """The step to take in place of the method's `own`. Most of the tuning stands still."""
    (norm, _, _), verdict, before = evidence.secant, evidence.verdict, Noise.of(old.noise)
    finite, last_norm, bound = norm < jnp.inf, old.estimator.norm, old.lipschitz
    scales = retest.Scales(lipschitz.start_size(reach), old.steepest)
    seen = retest.Observation(sizes.change, sizes, finite, old.baseline, scales)
    test = retest.advance(before, seen, evidence.bound.constant)
    # A jump in the parameters is left out of the running mean.
    mean = before._replace(alpha=trees.where(evidence.fresh, 0, before.alpha))

    def retreated(chosen: tuple) -> tuple:
        keep, paused = noise.retreat(before, finite)
        return update.held(chosen[0], keep), paused

    chosen = control.when(before.is_noisy, lambda _: noise.step(mean, sizes, norm), test[:2])
    chosen = control.when(before.is_noisy & verdict.retreat, retreated, chosen)
    # A jump voids a test, and a change of objective voids what is known of the noise.
    void = finite & trees.where(before.is_noisy, verdict.stale, evidence.fresh)
    weights, now = control.when(void, lambda _: (own, before.at(Stage.EXACT)), chosen)

    # Whatever raised L was not curvature, so L is put back.
    undone = before.is_noisy | now.is_noisy | test.changed
    constant = trees.where(undone, now.lipschitz, bound.constant)
    # A projection leaves a test's moves unchanged, so their norms include the active entries.
    pressed = before.is_at(Stage.TEST) & finite & (norm > noise.FALL * last_norm)
    last = jnp.maximum(
        trees.where((weights.accepted & (before.is_noisy | void)) | pressed, norm, last_norm),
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
    refused = trees.where(finite & before.is_noisy & verdict.retreat, norm, old.safeguard.refused)
    refused = trees.where(weights.accepted, trees.largest(norm.dtype), refused)
    base = trees.where(now.is_at(Stage.EXACT), base, old.baseline)
    weights, array, base, last, refused, constant = lax.stop_gradient(
        (weights, jnp.stack(now), base, last, refused, constant)
    )
    patience = trees.where(undone, lipschitz.PATIENCE, bound.patience)
    return weights, old._replace(
        noise=array,
        baseline=base,
        estimator=old.estimator._replace(norm=last),
        safeguard=old.safeguard._replace(refused=refused),
        lipschitz=bound._replace(constant=constant, patience=patience),
    )
