"""The check's first phases: a fresh gradient at the point, and the rounding around it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import scatter
from adaptax._arrays.vectors import Vector
from adaptax._metric import dense
from adaptax._metric.iterate import Iterate, Noise, Trial
from adaptax._metric.probing import columns, probes
from adaptax._metric.state import Phase, Report, State
from adaptax._solver.stopping.check.state import STALLS

ULPS = 4.0  # The short move changes each variable by about this many roundings.
VANISHED = 0.01  # The share of its start below which a stalled variable is tried at zero.
MARGIN = 8.0  # Values count as different when this many times their noise apart.


def propose_centre(state: State, at: Iterate) -> tuple[State, Vector]:
    """The point itself. A variable that has shrunk to nothing has no size to be judged by, and at
    a singular minimum never arrives, so zero is tried for it first."""
    (largest,) = at.space.maxima(abs(at.start))
    shares = np.array([VANISHED, probes.closeness(at.space.eps)], at.space.dtype)
    share = trees.select(state.check.stalled, *shares)
    nothing = share * vec.where(at.start == 0, largest, abs(at.start))
    vanished = (abs(at.x) <= nothing) & (state.check.findings.trials == 0)
    return state, at.face.clip(vec.where(vanished, 0, at.x))


def observe_centre(state: State, at: Iterate, trial: Trial) -> tuple[State, Report]:
    """Keep the zeros only if their slopes are exactly zero, and the way there is not uphill."""
    check, zeroed = state.check, trial.step != 0
    sloped = zeroed & (trial.face.slope != 0)
    moved, sloped, uphill = at.space.sums(zeroed, sloped, trial.step * at.face.slope)
    rounding = MARGIN * at.space.eps * abs(state.search.objective)
    exact = trial.finite & (sloped == 0) & (uphill <= 0)
    exact &= trial.value <= state.search.objective + rounding
    accepted = (moved == 0) | exact | (check.findings.trials > 0)
    check = check._replace(
        findings=check.findings._replace(trials=(~accepted).astype(jnp.int32)),
        noise=check.noise._replace(value=jnp.zeros_like(rounding)),
    )
    state = state._replace(phase=trees.where(accepted, Phase.NOISE, state.phase), check=check)
    return state, Report.of(rounding, accepted)


def lengthening(eps: float) -> float:
    """The length of the second move, in short ones."""
    return probes.closeness(eps) / (ULPS * eps)


def _times(state: State, at: Iterate) -> Array:
    """The length of this move, in short ones."""
    many = np.asarray(lengthening(at.space.eps), at.space.dtype)
    return trees.where(state.check.findings.trials == 0, 1, many)


def propose_noise(state: State, at: Iterate) -> tuple[State, Vector]:
    """Change x at random by a few roundings, and then by the same change many times over."""
    z = scatter(at.x, state.pace.steps.astype(jnp.int32) + 7 * state.check.failures.stalls)
    short = at.space.rounded(at.x + ULPS * at.space.eps * z * at.x) - at.x
    return state, at.x + at.face.only_free(_times(state, at) * short)


def observe_noise(state: State, at: Iterate, trial: Trial) -> tuple[State, Report]:
    """Note the noise and, after the second move, go on to probe the Hessian."""
    check, times, y, g = state.check, _times(state, at), trial.change, at.face.slope
    idle = at.face.free & (g == 0) & (y == 0)
    slope, curvature, free, silent = at.space.sums(
        trial.step * g, trial.step * y, at.face.free, idle
    )
    rise, done = trial.value - state.search.objective, check.findings.trials > 0
    # What the trapezoid rule does not explain is noise, and so is what rounding x does.
    blur = (
        trees.where(done | ~trial.finite, 0, abs(rise - slope - curvature / 2))
        + abs(curvature) / times**2
    )
    resolution = jnp.maximum(
        check.noise.value, MARGIN * (at.space.eps * abs(state.search.objective) + blur)
    )
    check = check._replace(
        findings=check.findings._replace(trials=(~done).astype(jnp.int32)),
        noise=Noise(vec.where(done, check.noise.evaluation - y / times, y), y / times, resolution),
    )
    probing = [(~done, Phase.NOISE), (free == 0, Phase.NEWTON)]
    state = state._replace(
        phase=trees.first_of(probing, Phase.DIAGONAL if state.diagonal else Phase.COLUMNS),
        difference=state.difference._replace(length=jnp.zeros_like(rise)),
        check=check,
    )
    if state.dense:
        # A last check starts from a diagonal J, in case J is to blame. And a variable with no slope
        # at x or around it needs a line of its own.
        afresh = (check.failures.stalls == STALLS - 1) | ((silent > 0) & (not state.diagonal))
        metric = at.branch.given(done & afresh).apply(
            dense.uncorrelated, state.dense, state.dense.factor.size
        )
        state = state._replace(dense=metric)
    if not state.diagonal:
        state = state._replace(columns=columns.init(jnp.ones_like(y, bool), y.dtype))
    return state, Report.of(rise)
