"""Probes that would cross a bound, whose outer part is measured from the inside."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.vectors import Vector
from adaptax._metric.iterate import Iterate, Trial


class Mirror(NamedTuple):
    """The part of a probe that is beyond a bound, which is measured backwards."""

    step: Vector
    change: Vector  # In the gradient, over that step.
    pending: Array  # Whether the point named is that part's, and not the probe's own.
    measured: Array
    finite: Array


def init(x: Vector) -> Mirror:
    """That of no probe."""
    return Mirror(trees.zeros_like(x), trees.zeros_like(x), *(jnp.asarray(False) for _ in range(3)))


def propose(old: Mirror, at: Iterate, named: Vector) -> tuple[Mirror, Vector]:
    """The point to evaluate: the outer part reflected, and once that is known, the inner part."""
    inner = at.face.clip(named)
    reflected = at.face.clip(at.x + (inner - named))
    pending = ~old.measured & (at.space.sums(reflected != at.x)[0] > 0)
    return old._replace(pending=pending), vec.where(pending, reflected, inner)


def observe(old: Mirror, trial: Trial) -> tuple[Mirror, Trial]:
    """The mirror after a trial, and unless it was `pending`, the whole probe."""
    whole = trial._replace(
        step=trial.step - vec.where(old.measured, old.step, 0),
        change=trial.change - vec.where(old.measured, old.change, 0),
        finite=trial.finite & (old.finite | ~old.measured),
    )
    return Mirror(trial.step, trial.change, jnp.asarray(False), old.pending, trial.finite), whole
