"""The state of "auto", and what goes into and comes out of its step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Tree
from adaptax._step.auto import pace, pairs, search
from adaptax._step.auto.dense import Dense
from adaptax._step.auto.face import Face, FaceAt, whole_space
from adaptax._step.auto.limited import Limited
from adaptax._step.auto.schedule import PROBES, SECANTS, Schedule
from adaptax._step.auto.search import Trial
from adaptax._step.state import Tuning

FORMAT = 2  # Checkpoints hold this layout. A change needs a new number and a migration.


class Many(NamedTuple):
    """What is learned about many variables."""

    tuning: Tuning  # Heavy ball's.
    schedule: Schedule
    metric: Limited


class AutoState(NamedTuple):
    """The state of "auto"."""

    version: Array
    last_step: Tree  # From the anchor, which is the last point kept, to the next point.
    last_grad: Tree  # At the anchor.
    reach: Array  # The length of heavy ball's first step.
    learned: Dense | Many


class Visit(NamedTuple):
    """A point with its gradient, and the anchor that the step to it was taken from."""

    x: Tree
    anchor: Tree
    grad: Tree
    value: Array | None


class Setting(NamedTuple):
    """What a solver knows about its problem, and an optax optimiser does not."""

    face_at: FaceAt = whole_space
    precondition: Callable[[Tree], Tree] | None = None

    when: Callable = control.when  # How to take a branch.

    @property
    def suits_ball(self) -> bool:
        """Whether plain heavy ball can take this problem."""
        return self.face_at is whole_space and self.precondition is None


class Advance(NamedTuple):
    """A step's results."""

    x: Tree
    state: AutoState
    kept: Array  # Whether the point visited is the new anchor.
    anchored: Array  # Whether the next step starts from the anchor, as heavy ball's does not.
    probing: Array  # Whether the point visited was a probe.
    norm: Array  # Of the slope at the point visited; NaN if that is not finite.
    size: Array  # Of that point.
    distance: Array  # An estimate of the way left to go; infinite while probing.
    promise: Array  # And of the fall in value.


def trial_of(space: Space, state: AutoState, visit: Visit, setting: Setting) -> Trial:
    """A visit in terms of vectors."""

    def face(x: Tree, grad: Tree) -> Face:
        return Face(*map(space.vector, setting.face_at(x, grad)))

    x, anchor = space.vector(visit.x), space.vector(visit.anchor)
    return Trial(
        x, face(visit.x, visit.grad), anchor, face(visit.anchor, state.last_grad), visit.value
    )


def restarted(state: AutoState, condition: Array) -> AutoState:
    """Where `condition` holds, drop the anchor but not the metric: the next point starts afresh."""
    learned, dtype = state.learned, state.reach.dtype
    if isinstance(learned, Dense):
        survey = learned.survey._replace(axis=jnp.where(condition, -1, learned.survey.axis))
        fresh = trees.where(condition, search.init(dtype), learned.search)
        learned = learned._replace(search=fresh, survey=survey)
    else:
        metric, plan = learned.metric, learned.schedule
        fresh = trees.where(condition, search.init(dtype), metric.reckoning.search)
        metric = metric._replace(
            pairs=pairs.forget(metric.pairs, condition),
            reckoning=metric.reckoning._replace(search=fresh),
            probing=metric.probing._replace(made=jnp.where(condition, 0, metric.probing.made)),
        )
        plan = plan._replace(
            phase=jnp.where(condition & (plan.phase == PROBES), SECANTS, plan.phase),
            pace=trees.where(condition, pace.init(dtype), plan.pace),
        )
        learned = learned._replace(metric=metric, schedule=plan)
    last_step = trees.where(condition, trees.zeros_like(state.last_step), state.last_step)
    return state._replace(last_step=last_step, learned=learned)


def scratch(state: AutoState) -> Tree:
    """The large buffers whose contents a restart makes void."""
    if isinstance(state.learned, Dense):
        return None
    metric = state.learned.metric
    return metric.pairs.steps, metric.pairs.changes, metric.probing.response


def with_scratch(state: AutoState, buffers: Tree) -> AutoState:
    """The state with other such buffers."""
    if isinstance(state.learned, Dense):
        return state
    (steps, changes, response), old = buffers, state.learned.metric
    ring, probing = (
        old.pairs._replace(steps=steps, changes=changes),
        old.probing._replace(response=response),
    )
    return state._replace(
        learned=state.learned._replace(metric=old._replace(pairs=ring, probing=probing))
    )


def is_dense(state: AutoState) -> bool:
    """Whether the metric is the one for few variables."""
    return isinstance(state.learned, Dense)


def metric_of(state: AutoState) -> Tree:
    """J, or the diagonal's scales."""
    learned = state.learned
    return learned.factor if isinstance(learned, Dense) else learned.metric.scale


def with_metric(state: AutoState, metric: Tree, condition: Array) -> AutoState:
    """Where `condition` holds, adopt a J that was measured. Scales are left to the schedule."""
    old = state.learned
    if not isinstance(old, Dense):
        return state
    survey = old.survey._replace(
        unknown=old.survey.unknown & ~condition, spare=old.survey.spare & ~condition
    )
    return state._replace(
        learned=old._replace(factor=jnp.where(condition, metric, old.factor), survey=survey)
    )
