"""Signs that the objective is not smooth, which explain a failed check.

Over a short step s, a smooth f rises by the mean of its slopes g.s at the two ends.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._metric.iterate import Iterate, Trial
from adaptax._metric.probing.difference import CLEAR
from adaptax._metric.probing.probes import closeness
from adaptax._solver.stopping.check.state import NoiseSample

SUDDEN = 0.05  # A slope has jumped if it changed within this share of a step.
SHORT = 2.0  # A step is short up to so many times what is too short to matter.


class Symptoms(NamedTuple):
    """The most of a rise in f that the checks in one place have put down to each cause."""

    kink: Array
    mismatch: Array
    dip: Array  # The slope fell by this over a short probe, as it cannot at a convex kink.

    @staticmethod
    def none(like: Array) -> "Symptoms":
        return Symptoms._make(jnp.zeros_like(like) for _ in Symptoms._fields)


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


def seen(at: Iterate, trial: Trial, noise: NoiseSample) -> Symptoms:
    """Those that one probe shows. One that meets a bound shows none."""
    s, size = trial.step, vec.where(at.start == 0, at.span, vec.maximum(abs(at.x), abs(at.start)))
    before, after, error, rounding, long, blocked = at.space.sums(
        *(s * at.face.slope, s * trial.face.slope),
        *(abs(s * noise.evaluation), abs(s * noise.rounding)),
        *(abs(s) > SHORT * closeness(at.space.eps) * size, (s != 0) & ~trial.face.free),
    )
    probe = Probe(before, after, trial.value - at.value, noise.value, error + rounding, rounding)
    sound, short = trial.finite & (blocked == 0), long == 0
    kink = sound & ((short & jumps(probe)) | rebounds(probe, at.space.eps**0.5 * abs(at.value)))
    return Symptoms(
        trees.select(kink, probe.excess, 0),
        trees.select(sound & short, mismatch(probe), 0),
        trees.select(sound & short & (probe.bend < -CLEAR * rounding), -probe.bend, 0),
    )
