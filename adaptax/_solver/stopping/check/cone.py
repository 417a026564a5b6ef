"""The search for negative curvature among the directions that bounds allow.

A variable with no slope on its bound can move only one way, so a concave line through x may not be
feasible while another is. From the axis of each such variable in turn, a few projected gradient
steps lower the Rayleigh quotient s.H.s / s.s. No quick test can be sure of every direction.
"""

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import scatter
from adaptax._arrays.vectors import Vector
from adaptax._metric.iterate import Iterate, Trial
from adaptax._metric.probing.difference import CLEAR, FAR, Shape
from adaptax._metric.state import Phase, Report, State

AXES = 64  # The most that are tried,
PROBES = 6  # and the probes from each.


def _ranks(at: Iterate) -> Vector:
    """A positive number for each free variable on a bound, by which they are ordered; else 0."""
    face = at.face
    on_bound = face.free & ((at.x <= face.lower) | (at.x >= face.upper))
    return vec.where(on_bound, 2 + scatter(at.x, jnp.asarray(0)), 0)


def _next_rank(state: State, at: Iterate) -> Array:
    """The greatest below that of the last axis, which the state keeps as a probe's length."""
    ranks = _ranks(at)
    return at.space.maxima(vec.where(ranks < state.difference.length, ranks, 0))[0]


def begun(state: State, at: Iterate, ready: Array) -> State:
    """Where a check is `ready` for its Newton step, search first if some line did not curve up.

    Conjugate gradients probe too few lines to tell, so then a slope of exactly zero is reason too.
    """
    findings, on_bound = state.check.findings, _ranks(at) > 0
    some, level = at.space.sums(on_bound, on_bound & (at.face.slope == 0))
    enabled = ready & ((findings.singular & (some > 0)) | ((level > 0) & bool(state.diagonal)))
    findings = findings._replace(trials=trees.where(enabled, 0, findings.trials))
    length = trees.where(enabled, jnp.inf, state.difference.length)
    return state._replace(
        phase=trees.where(enabled, Phase.CONE, state.phase),
        difference=state.difference._replace(length=length),
        check=state.check._replace(findings=findings),
    )


def propose(state: State, at: Iterate) -> tuple[State, Vector]:
    """The next axis, or a turn of the last probe, which the mirror has kept."""
    space, face, turn = at.space, at.face, state.check.findings.trials % PROBES
    rank = trees.where(turn == 0, _next_rank(state, at), state.difference.length)
    axis = vec.where(_ranks(at) == rank, vec.where(at.x <= face.lower, rank, -rank), 0)

    u, product = state.mirror.step / at.span, state.mirror.change * at.span
    square, curvature = space.sums(u * u, u * product)
    down = face.only_free(trees.divide(curvature, square) * u - product)
    down = vec.where((u == 0) & (vec.where(down > 0, face.upper, face.lower) == at.x), 0, down)
    length = trees.sqrt(square) / (1 + turn // 2).astype(square.dtype)
    u = vec.where(turn == 0, axis, u + trees.divide(length, space.norms(down)[0]) * down)

    step = trees.divide(FAR, space.peaks(u)[0]) * u * at.span
    state = state._replace(difference=state.difference._replace(length=rank))
    return state, face.clip(at.x + step)


def observe(state: State, at: Iterate, trial: Trial) -> tuple[State, Report]:
    """A probe descends if the slope steepens clear of its noise, and the value does not rise."""
    check, s = state.check, trial.step
    curvature, terms, slope, noise = at.space.sums(
        *(s * trial.change, abs(s * trial.change), s * at.face.slope),
        abs(s * check.noise.evaluation) + abs(s * check.noise.rounding),
    )
    concave = curvature < -CLEAR * (abs(slope) + noise) - at.space.eps**0.5 * terms
    descends = concave & (trial.value - state.search.objective <= check.noise.value)
    trials = check.findings.trials + 1
    over = (trials >= AXES * PROBES) | ((trials % PROBES == 0) & (_next_rank(state, at) == 0))
    state = state._replace(
        phase=trees.where(over, Phase.NEWTON, state.phase),
        check=check._replace(findings=check.findings._replace(trials=trials)),
    )
    return state, Report.of(
        curvature, shape=trees.first_of([(descends, Shape.DESCENT)], Shape.OPEN)
    )
