"""The published step's pieces with the safeguard between them, and their rival under noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import control, trees
from adaptax._momentum import lipschitz, noise, retest, safeguard, update
from adaptax._momentum.backtrack import Look
from adaptax._momentum.estimator import EstimatorState
from adaptax._momentum.following import Motion
from adaptax._momentum.lipschitz import LipschitzState
from adaptax._momentum.noise import Baseline, Noise, Stage
from adaptax._momentum.secant import Secant, Sizes
from adaptax._momentum.state import TunerState
from adaptax._momentum.update import Method, Weights


class Evidence(NamedTuple):
    """What a new gradient says."""

    secant: Secant
    verdict: safeguard.Verdict  # On the point where it was taken.
    bound: LipschitzState
    estimate: EstimatorState  # The paper's rho.
    fresh: Array  # Whether there is no momentum to go on with.


def is_first(old: TunerState) -> Array:
    """Whether the last step was the first, whose length was only a guess."""
    return (old.estimator.seen == 1) & old.lipschitz.probing


def tracked(
    old: TunerState, secant: Secant, reach: Array, stale: Array, steps: Array | None
) -> LipschitzState:
    """L after a secant. If that is `stale`, steps grow again from the length of the last."""
    bound, last_norm = old.lipschitz, old.estimator.norm
    factor = lipschitz.lowering(bound, secant, last_norm, old.backtrack.share < 1)
    new = lipschitz.track(
        bound, secant, reach, old.estimator.seen == 0, factor * bound.constant, steps
    )
    # L sinks while steps are lost to rounding. That must not meet a gradient which then leaps.
    leaps = (secant.high == 0) & (secant.norm > safeguard.OVERSHOOT * last_norm)
    leaps &= ~old.baseline.is_unset
    constant = jnp.maximum(new.constant, trees.where(leaps, old.baseline.curvature, 0))
    return new._replace(constant=constant, probing=new.probing | stale)


def step(
    method: Method, old: TunerState, evidence: Evidence, fixed: bool, steps: Array | None
) -> tuple[Weights, TunerState]:
    """Choose the step from a point that is accepted. `fixed` says that the user set its L.

    `steps` have been taken since the last choice, if that is more than one.
    """
    span = 1.0 if steps is None else steps.astype(old.rate.dtype)
    secant, _, bound, estimate, fresh = evidence
    count = old.estimator.seen.astype(estimate.rate.dtype)
    grown = secant.norm / noise.FALL > old.baseline.norm
    rho = safeguard.limit(method, estimate.rate, secant, count, grown)
    mu = _smoothed(old.convexity / bound.constant, method.mu(rho), count / span)
    coefficients, memory = method._at(rho, old.memory)

    coefficients, guard, stuck = safeguard.temper(old.safeguard, coefficients, secant, span)
    if not fixed:
        bound = trees.where(stuck, lipschitz.double(bound, old.lipschitz.highest), bound)
    plain = fresh | bound.probing | stuck
    coefficients, memory = update.plain_if(plain, coefficients), trees.where(plain, 1, memory)
    seen, constant = lax.stop_gradient((secant, bound.constant))
    return update.weigh(coefficients, bound.constant, None), old._replace(
        estimator=estimate,
        lipschitz=bound,
        safeguard=guard,
        memory=memory,
        rate=method.rate(mu),
        convexity=mu * bound.constant,
        baseline=noise.rebased(old.baseline, seen, constant, old.lipschitz.probing),
        steepest=jnp.maximum(old.steepest, seen.norm),
    )


def followed(old: TunerState, secant: Secant, motion: Motion) -> tuple[TunerState, Secant]:
    """Measure progress by the whole loop's residual, and read nothing from a faint step.

    The watchdog starts again where the last step's progress was not the method's doing.
    """
    norm = trees.where(motion.changed & (secant.norm < jnp.inf), motion.residual, secant.norm)
    mark = trees.where(motion.jumped | motion.faint, trees.largest(norm.dtype), old.safeguard.mark)
    secant = Secant(norm, trees.where(motion.faint, 0, secant.high), motion.drag * secant.low)
    return old._replace(safeguard=old.safeguard._replace(mark=mark)), secant


def held(old: LipschitzState, new: LipschitzState, motion: Motion) -> LipschitzState:
    """Keep L from falling where longer steps would go nowhere, as at a projected solution.

    A jump never lowers it either, but the wait for the next halving is a short one again.
    """
    idle = motion.blocked | motion.jumped | (motion.faint & ~old.probing)
    new = trees.where(idle & (new.constant <= old.constant), old, new)
    return trees.where(motion.jumped, lipschitz.init(new.constant, new.probing), new)


def boosted(weights: Weights, motion: Motion) -> Weights:
    """Make up for the momentum that a clip is about to take. A retreat has none."""
    drag = trees.where(weights.accepted, motion.drag, 1)
    return weights._replace(momentum=weights.momentum / drag)


def _smoothed(before: Array, now: Array, count: Array) -> Array:
    """The mu / L to report: one step's is noisy, so a mean over about the run's last quarter."""
    before, now = trees.sqrt(before), trees.sqrt(now)
    return jnp.minimum(before + (now - before) * 4 / (count + 4), 1) ** 2


def retreated(old: TunerState, norm: Array, keep: Array) -> TunerState:
    """The scalars after refusing a point with this norm, and keeping a share of the step to it."""
    finite = norm < jnp.inf
    # At the edge of the domain L is never found again, and its rise is no sign of noise.
    at_edge = ~finite & old.lipschitz.probing
    raised = old.lipschitz._replace(
        constant=trees.clamp(old.lipschitz.constant / keep), probing=~finite
    )
    return old._replace(
        lipschitz=trees.where(old.estimator.seen == 0, old.lipschitz, raised),
        baseline=trees.where(at_edge, noise.baseline(norm.dtype), old.baseline),
        safeguard=old.safeguard._replace(
            trust=jnp.zeros_like(norm), refused=trees.where(finite, norm, trees.largest(norm.dtype))
        ),
    )


def looked(old: TunerState, secant: Secant, look: Look) -> TunerState:
    """The scalars after a gradient that a `look` back along the step does not let in."""
    short = lipschitz.shortened(old.lipschitz, secant, look.keep)
    return old._replace(lipschitz=trees.where(is_first(old) & look.doubts, short, old.lipschitz))


def noise_is_due(old: TunerState, evidence: Evidence) -> Array:
    """There is noise, a test for it, or a rise in L that calls for one."""
    secant, verdict, bound, _, fresh = evidence
    blind = fresh | old.lipschitz.probing | verdict.retreat | (secant.high < noise.FLAT)
    stuck = old.safeguard.promised > safeguard.PROMISE
    suspect = noise.has_risen(old.baseline, bound.constant, stuck) & ~blind
    return suspect | ~Noise.of(old.noise).is_at(Stage.EXACT)


def despite_noise(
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
    patience = trees.where(undone, lipschitz.PATIENCE, bound.patience)
    return weights, old._replace(
        noise=jnp.stack(now),
        baseline=base,
        estimator=old.estimator._replace(norm=last),
        safeguard=old.safeguard._replace(refused=refused),
        lipschitz=bound._replace(constant=constant, patience=patience),
    )
