"""For many variables: when to leave heavy ball for a metric, when to probe, and when to go back."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._step.auto import pace
from adaptax._step.estimator import EstimatorState
from adaptax._step.lipschitz import LipschitzState

BALL, SECANTS, PROBES = range(3)

STRETCH = 15  # The fewest steps over which a rate is judged. Later it is a quarter of the run.
SLOW = 180.0  # A solve predicted to take more steps than this repays a metric's cost.
HOPELESS = 10 * SLOW  # And at this many, heavy ball is left even if the metric seemed slower.
DRIFT = 30.0  # L falling by this factor shows curvature changing faster than heavy ball follows.
BACK_OFF = 3  # The run grows by this factor between sets of probes.


class Schedule(NamedTuple):
    """The phase of a run, and the evidence for changing it."""

    phase: Array
    steps: Array
    pace: EstimatorState  # Over this stretch.
    rival: Array  # The last rate of heavy ball while a metric is in use, and the other way round.
    stiffest: Array  # The highest L of this spell of heavy ball.
    next_probes: Array  # The step before which there are none.
    on_trial: Array  # Whether this stretch is the first after probes.
    dropped: Array  # Whether heavy ball has had its second turn.


def init(dtype: np.dtype) -> Schedule:
    """The schedule before any step."""
    return Schedule(
        phase=jnp.full((), BALL, jnp.int32),
        steps=jnp.zeros((), jnp.int32),
        pace=pace.init(dtype),
        rival=jnp.zeros((), dtype),
        stiffest=jnp.zeros((), dtype),
        next_probes=jnp.zeros((), jnp.int32),
        on_trial=jnp.asarray(False),
        dropped=jnp.asarray(False),
    )


def review(
    old: Schedule, norm: Array, bound: LipschitzState, *, kept: Array, needed: Array, probes: bool
) -> Schedule:
    """The schedule after a step of heavy ball or of the metric, from a point with this norm.

    Args:
        kept: Whether the point was kept. A phase ends only at such a point.
        needed: Whether heavy ball cannot do, as when the diagonal scaling fits the secants.
        probes: Whether probes may be made.
    """
    ball, steps = old.phase == BALL, jnp.minimum(old.steps, 2**29) + 1
    speed = pace.note(old.pace, norm, ~(ball & bound.probing))
    stiffest = trees.where(ball & ~bound.probing, jnp.maximum(old.stiffest, bound.value), 0)
    over = kept & (speed.seen > jnp.maximum(STRETCH, steps // 4))
    slow = over & pace.needs_more_than(speed, SLOW) & (norm > 0)

    beaten = (speed.rate >= old.rival) | pace.needs_more_than(speed, HOPELESS)
    leave = ball & ((slow & beaten) | (kept & (stiffest > DRIFT * bound.value)))
    # A rate falls as a run goes on, so the metric is dropped only if it is twice as slow.
    drop = ~ball & slow & old.on_trial & ~needed & ~old.dropped & (speed.rate**2 > old.rival)
    probe = ~ball & slow & ~drop & (steps >= old.next_probes) & probes
    return Schedule(
        phase=trees.where(
            leave, SECANTS, trees.where(drop, BALL, trees.where(probe, PROBES, old.phase))
        ),
        steps=steps,
        pace=trees.where(over | leave, pace.anew(speed), speed),
        rival=trees.where(leave | drop, speed.rate, old.rival),
        stiffest=stiffest,
        next_probes=trees.where(probe, BACK_OFF * steps, old.next_probes),
        on_trial=trees.where(over, probe, old.on_trial),
        dropped=old.dropped | drop,
    )
