"""The check's first stages, which measure rounding, and the symptoms of anything rougher."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.space import scatter
from adaptax._arrays.vectors import Vector
from adaptax._metric import columns, dense, probes
from adaptax._metric.difference import CLEAR
from adaptax._metric.probes import closeness
from adaptax._metric.search import Iterate, Trial
from adaptax._metric.state import Report
from adaptax._solver.check.state import (
    STALLS,
    CheckState,
    NoiseSample,
    Run,
    Running,
    Stage,
    Symptoms,
)
from adaptax._solver.record import Point, Record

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


# Signs that the objective is not smooth, which explain a failed check.
# Over a short step s, a smooth f rises by the mean of its slopes g.s at the two ends.

SUDDEN = 0.05  # A slope has jumped if it changed within this share of a step.
EXCESS = 1e3  # Noise of this many times what rounding explains has another source.
SHORT = 2.0  # A step is short up to so many times what is too short to matter.


class Probe(NamedTuple):
    """A step s from x."""

    before: Array  # g(x).s.
    after: Array  # g(x + s).s.
    rise: Array  # f(x + s) - f(x).
    resolution: Array  # The least rise that means something.
    noise: Array  # In the slopes,
    rounding: Array  # and the part of that which comes of rounding x.

    @property
    def bend(self) -> Array:
        return self.after - self.before

    @property
    def excess(self) -> Array:
        """The rise beyond the trapezoid rule's."""
        return self.rise - (self.before + self.after) / 2


def jumps(probe: Probe) -> Array:
    """The slope went up, and f rose as if it had done so at once."""
    return abs(probe.rise - probe.after) + probe.resolution + probe.rounding < SUDDEN * probe.bend


def rebounds(probe: Probe, slight: Array) -> Array:
    """A steep slope down turned into a steep one up, and did so early.

    A step may be long for this, since where f is smooth a method stalls only on a `slight` slope.
    """
    least = jnp.maximum(probe.bend / CLEAR, CLEAR**2 * (probe.noise + probe.resolution))
    steep = jnp.minimum(-probe.before, probe.after) > jnp.maximum(least, slight)
    return steep & (probe.bend / 4 + probe.resolution < probe.excess) & (mismatch(probe) == 0)


def mismatch(probe: Probe) -> Array:
    """The part of the rise that no slope between those at the ends accounts for, if it is clear."""
    beyond = abs(probe.excess) - abs(probe.bend) / 2
    slack = CLEAR * (probe.resolution + probe.rounding)
    slack += SUDDEN * (abs(probe.before) + abs(probe.after))
    return trees.select(beyond > slack, beyond, 0)


def is_drowned(probe: Probe, slope: Array, change: Array, noise: Array) -> Array:
    """The gradient changed by far less than its noise, and yet the value rose or fell by more.

    Such a probe has left the rounding as it was, so the values show a slope that rounding hides.
    """
    share = trees.divide(change, noise)
    explained = CLEAR * probe.resolution * share * (share + trees.divide(slope, noise))
    return (change < noise / EXCESS) & (abs(probe.rise) > explained + abs(probe.bend))


def symptoms_seen(at: Iterate, trial: Trial, noise: NoiseSample) -> Symptoms:
    """Those that one probe shows. One that meets a bound shows none."""
    s, size = trial.step, vec.where(at.start == 0, at.span, vec.maximum(abs(at.x), abs(at.start)))
    g, root = at.face.slope, at.space.eps**0.5
    blur = abs(noise.evaluation) + abs(noise.rounding)
    before, after, error, rounding, long, blocked, *weighted = at.space.sums(
        *(s * g, s * trial.face.slope),
        *(abs(s * noise.evaluation), abs(s * noise.rounding)),
        *(abs(s) > SHORT * closeness(at.space.eps) * size, (s != 0) & ~trial.face.free),
        *(size * abs(v) for v in (g, trial.change, blur)),
    )
    probe = Probe(before, after, trial.value - at.value, noise.value, error + rounding, rounding)
    sound, short = trial.finite & (blocked == 0), long == 0
    kink = sound & ((short & jumps(probe)) | rebounds(probe, root * abs(at.value)))
    drowned = (
        sound & ~short & is_drowned(probe, *weighted) & (abs(probe.rise) > root * abs(at.value))
    )
    return Symptoms(
        trees.select(kink, probe.excess, 0),
        trees.select(sound & short, mismatch(probe), 0),
        trees.select(sound & short & (probe.bend < -CLEAR * rounding), -probe.bend, 0),
        trees.select(drowned, abs(probe.rise), 0),
    )


def roughness(
    check: CheckState, best: Point, record: Record, inner: InnerProduct
) -> tuple[Array, Array]:
    """Whether checks found a kink, and whether they found more noise than rounding explains.

    With s a few roundings of x and b = s.H s, rounding changes a sum of squared residuals by about
    b + sqrt(f b), and its g.s by b + eps sqrt(f b). Terms that cancel may be as large as f0.
    """
    noise, seen, value, eps = check.noise, check.symptoms, abs(best.value), trees.epsilon(best.x)
    b, error = inner.sums(
        lambda x, *changes: [ULPS * eps * abs(x * y) for y in changes],
        *(best.x, noise.rounding, noise.evaluation),
    )
    root, terms = jnp.sqrt(value) * jnp.sqrt(b), eps * (value + abs(record.first_value))
    too_noisy = (noise.value > EXCESS * (b + root + terms)) | (
        error > EXCESS / 5 * (b + eps * (root + terms))
    )
    kink, mismatch = (
        size > CLEAR * (b + root + eps * terms) for size in (seen.kink, seen.mismatch)
    )
    return kink & ~mismatch, mismatch | (too_noisy & ~kink)
