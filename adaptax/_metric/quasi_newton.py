"""The phases that take a quasi-Newton step, with either metric."""

import functools

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.vectors import Vector
from adaptax._metric import dense, limited
from adaptax._metric.iterate import Iterate, Trial
from adaptax._metric.probing import columns
from adaptax._metric.search import Decision
from adaptax._metric.state import Phase, Report, State, WithDense, WithLimited


def propose_dense(state: WithDense, at: Iterate) -> tuple[State, Vector]:
    metric, line, x = dense.propose(state.dense, state.search, at)
    return state._replace(dense=metric, search=line), trees.select(line.backtracks < 0, at.x, x)


def observe_dense(state: WithDense, at: Iterate, trial: Trial) -> tuple[State, Report]:
    seed = None
    if state.limited and state.diagonal and not at.precondition:
        seed = functools.partial(limited.root, state.limited, state.diagonal.scales)
    metric, decision, predicted = dense.observe(state.dense, state.search, at, trial, seed)
    unknown = decision.accepted & (trial.norm > 0) & (state.columns.todo & trial.face.free).any()
    state = state._replace(
        phase=trees.where(unknown, Phase.COLUMNS, state.phase),
        dense=metric,
        search=decision.search,
        columns=columns.init(state.columns.todo, predicted.dtype),
    )
    # The step, at its full length, is the metric's estimate of the distance.
    return state, _on_step(trial, decision, predicted, 1.0)


def propose_limited(state: WithLimited, at: Iterate) -> tuple[State, Vector]:
    tuning = state.tuning
    gradient_step = tuning.estimator.norm / tuning.lipschitz.constant
    reach = trees.where(gradient_step > 0, gradient_step, state.reach)
    line, x = limited.propose(state.limited, state.search, at, state.diagonal.scales, reach)
    return state._replace(search=line), vec.where(line.backtracks < 0, at.x, x)


def observe_limited(state: WithLimited, at: Iterate, trial: Trial) -> tuple[State, Report]:
    scale = state.diagonal.scales
    metric, decision, predicted = limited.observe(state.limited, state.search, at, trial, scale)
    # If probes follow, their first round is as long as this step.
    square, n = at.space.sums((trial.step / scale) ** 2, scale > 0)
    length = state.difference._replace(length=trees.sqrt(square / n))
    state = state._replace(limited=metric, search=decision.search, difference=length)
    # Steps that shrink at the estimated rate add up to a geometric series.
    steps_left = 1 + 1 / jnp.maximum(state.pace.speed, 0.01)
    return state, _on_step(trial, decision, predicted, steps_left)


def _on_step(trial: Trial, decision: Decision, predicted: Array, times: Array | float) -> Report:
    """The report on a step, of which so many `times` are thought to be left."""
    times /= decision.share
    return Report.of(predicted, decision.accepted)._replace(
        distance=trees.where(decision.sufficient, times * trial.length, jnp.inf),
        decrease=trees.where(decision.sufficient, times * predicted, jnp.inf),
    )
