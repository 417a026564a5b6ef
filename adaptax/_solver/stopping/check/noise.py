"""The check's first stages: a fresh gradient at the point, and the rounding around it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import scatter
from adaptax._arrays.vectors import Vector
from adaptax._metric import dense
from adaptax._metric.iterate import Iterate, Trial
from adaptax._metric.probing import columns, probes
from adaptax._metric.state import Report
from adaptax._solver.stopping.check.state import (
    STALLS,
    CheckState,
    NoiseSample,
    Run,
    Running,
    Stage,
)

ULPS = 4.0  # The short move changes each variable by about this many roundings.
VANISHED = 0.01  # The share of its start below which a stalled variable is tried at zero.
MARGIN = 8.0  # Values count as different when this many times their noise apart.


def propose_centre(check: Running, at: Iterate) -> tuple[Running, Vector]:
    """The point itself. A variable that has shrunk to nothing has no size to be judged by, and at
    a singular minimum never arrives, so zero is tried for it first."""
    (largest,) = at.space.maxima(abs(at.start))
    shares = np.array([VANISHED, probes.closeness(at.space.eps)], at.space.dtype)
    share = trees.select(check.stalled, *shares)
    nothing = share * vec.where(at.start == 0, largest, abs(at.start))
    vanished = (abs(at.x) <= nothing) & (check.findings.trials == 0)
    return check, at.face.clip(vec.where(vanished, 0, at.x))


def observe_centre(check: Running, at: Iterate, trial: Trial) -> tuple[Running, Report]:
    """Keep the zeros only if their slopes are exactly zero, and the way there is not uphill."""
    zeroed = trial.step != 0
    sloped = zeroed & (trial.face.slope != 0)
    moved, sloped, uphill = at.space.sums(zeroed, sloped, trial.step * at.face.slope)
    rounding = MARGIN * at.space.eps * abs(at.value)
    exact = trial.finite & (sloped == 0) & (uphill <= 0)
    exact &= trial.value <= at.value + rounding
    accepted = (moved == 0) | exact | (check.findings.trials > 0)
    check = check.with_findings(trials=(~accepted).astype(jnp.int32))._replace(
        stage=trees.where(accepted, Stage.NOISE, check.stage),
        noise=check.noise._replace(value=jnp.zeros_like(rounding)),
    )
    return check, Report.of(rounding, accepted)


def lengthening(eps: float) -> float:
    """The length of the second move, in short ones."""
    return probes.closeness(eps) / (ULPS * eps)


def _times(check: CheckState, at: Iterate) -> Array:
    """The length of this move, in short ones."""
    many = np.asarray(lengthening(at.space.eps), at.space.dtype)
    return trees.where(check.findings.trials == 0, 1, many)


def propose_noise(run: Run, check: Running, at: Iterate) -> tuple[Running, Vector]:
    """Change x at random by a few roundings, and then by the same change many times over."""
    z = scatter(at.x, run.steps.astype(jnp.int32) + 7 * check.failures.stalls)
    short = at.space.rounded(at.x + ULPS * at.space.eps * z * at.x) - at.x
    return check, at.x + at.face.only_free(_times(check, at) * short)


def observe_noise(check: Running, at: Iterate, trial: Trial) -> tuple[Running, Report]:
    """Note the noise and, after the second move, go on to probe the Hessian."""
    times, y, g = _times(check, at), trial.change, at.face.slope
    idle = at.face.free & (g == 0) & (y == 0)
    slope, curvature, free, silent = at.space.sums(
        trial.step * g, trial.step * y, at.face.free, idle
    )
    rise, done = trial.value - at.value, check.findings.trials > 0
    # What the trapezoid rule does not explain is noise, and so is what rounding x does.
    blur = (
        trees.where(done | ~trial.finite, 0, abs(rise - slope - curvature / 2))
        + abs(curvature) / times**2
    )
    resolution = jnp.maximum(check.noise.value, MARGIN * (at.space.eps * abs(at.value) + blur))
    noise = NoiseSample(
        vec.where(done, check.noise.evaluation - y / times, y), y / times, resolution
    )
    stages = [(~done, Stage.NOISE), (free == 0, Stage.NEWTON)]
    check = check.with_findings(trials=(~done).astype(jnp.int32))._replace(
        stage=trees.first_of(stages, Stage.DIAGONAL if check.cg else Stage.COLUMNS), noise=noise
    )
    return _ready_to_probe(check, at, done, silent > 0), Report.of(rise)


def _ready_to_probe(check: Running, at: Iterate, done: Array, silent: Array) -> Running:
    """Clear the workspace, once the noise stage is `done`.

    A last check starts from a diagonal J, in case J is to blame. So does one with a `silent`
    variable, which has no slope at x or around it, and needs a line of its own.
    """
    old, zero = check.workspace, jnp.zeros_like(check.noise.value)
    check = check.with_workspace(difference=old.difference._replace(length=zero))
    if old.dense:
        afresh = (check.failures.stalls == STALLS - 1) | (silent & (not check.cg))
        metric = control.when(done & afresh, dense.uncorrelated, old.dense)
        check = check.with_workspace(dense=metric)
    if check.cg:
        return check
    return check.with_workspace(columns=columns.init(jnp.ones_like(at.x, bool), zero.dtype))
