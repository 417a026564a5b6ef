"""An optax optimiser's shell over the phases of "auto". Points are measured from the iterate."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import branches, fences, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space, count
from adaptax._arrays.trees import Scalar, Tree
from adaptax._metric import escalation, layout, machine, region, schedule, search
from adaptax._metric.iterate import Iterate, Trial
from adaptax._metric.probing import probes
from adaptax._metric.region import Region
from adaptax._metric.schedule import Plan
from adaptax._metric.state import Phase, State
from adaptax._momentum.following import follow
from adaptax._momentum.following.motion import Motion
from adaptax._momentum.following.trail import Departure, Following
from adaptax._momentum.rule import Rule
from adaptax._problem.face import Face


class Arrival(NamedTuple):
    """What is known where the last update led."""

    grad: Tree
    value: Array | None = None
    params: Tree | None = None
    motion: Motion | None = None


@functools.partial(jax.jit, static_argnums=0)
def update(
    rule: Rule, old: Following, grad: Tree, params: Tree | None, value: Scalar | None
) -> tuple[Tree, Following]:
    """Follow the parameters, take in the gradient there, and name the next point."""
    state, trail, trust, motion = old.optimizer, old.trail, old.region, None
    grad = trees.cast_like(grad, state.last_grad)
    value = None if value is None else trees.as_scalar(value, state.reach)
    if params is not None:
        params = trees.cast_like(params, trail.point)
        taken, motion, trail = follow.arrive(trail, params, state.last_step, grad)
        state = state._replace(last_step=taken)
        state, trust = fences.kernel(region.recovered)(state, trust, motion)
    arrival = Arrival(grad, value, params, motion)
    change, state, trust, departure = _step(rule, state, trust, arrival)
    change, trail = follow.leave(trail, params, change, departure)
    return change, Following(old.version, state, trail, trust)


@functools.partial(jax.jit, static_argnums=0)
def unguarded(rule: Rule, state: State, grad: Tree) -> tuple[Tree, State]:
    """The step of a state that has no trail and no trust region, as earlier releases saved it."""
    change, state, _, _ = _step(rule, state, None, Arrival(trees.cast_like(grad, state.last_grad)))
    return change, state


def _step(
    rule: Rule, state: State, trust: Region | None, at: Arrival
) -> tuple[Tree, State, Region | None, Departure]:
    space, phases = layout.space_of(state), machine.phases(state)
    x, stepped = space.vector(state.last_step), state.phase == state.method
    before = state._replace(last_step=x, last_grad=space.vector(state.last_grad))
    trial = machine.trial_at(_iterate(before, space), x, Face(space.vector(at.grad)), at.value)
    trial = region.believed(trust, trial, space.eps) if trust else trial

    state, report = machine.observe(phases, before, _iterate(before, space), trial)
    state = state._replace(
        last_grad=vec.where(report.accepted, trial.face.slope, state.last_grad),
        search=search.wary(state.search, before.search, trial, report.accepted),
    )
    if trust:
        slope = region.end_slope(before, trial, space)
        resized, astray = fences.kernel(region.resized)(trust, trial.length, slope, before)
        moved = report.accepted & (before.search.backtracks >= 0)
        state, trust = region.corrected(state, moved & astray), trees.where(moved, resized, trust)
    departure = Departure(report.accepted, trial.length, jnp.zeros_like(trial.length))
    state, departure = _roll(rule, state, trial, at.motion, departure)

    plan, norm = _plan(state, space), jnp.where(trial.finite, trial.norm, jnp.nan)
    stride = schedule.Stride(norm, stepped, departure.accepted)
    state = escalation.escalate(plan, *escalation.review(plan, state, stride))
    if trust:
        state, trust = region.renewed(state, trust, trees.where(departure.accepted, trial.norm, 0))
    if at.params is not None:
        state = probes.lengthened(state, space, at.params)

    state, step = machine.propose(phases, state, _iterate(state, space), state.last_step)
    if trust:
        state, trust, step = region.confined(state, trust, step, space)
    step = space.rounded(step)
    state = state._replace(last_step=space.tree(step), last_grad=space.tree(state.last_grad))
    return space.tree(vec.where(departure.accepted, step, step - x)), state, trust, departure


def _iterate(state: State, space: Space) -> Iterate:
    origin = trees.zeros_like(state.last_step)
    return Iterate(space, origin, Face(state.last_grad), origin)


def _plan(state: State, space: Space) -> Plan:
    """A dense metric that heavy ball hands back to is known already, and is not probed again."""
    methods, n = (Phase.MOMENTUM, *state.metrics), count(space.like) if state.dense else 0
    return Plan(methods, (1.0,) * len(methods), n, probes=not state.dense)


def _roll(
    rule: Rule, state: State, trial: Trial, motion: Motion | None, departure: Departure
) -> tuple[State, Departure]:
    """Heavy ball's step, where that is the method."""
    value = 0.0 if trial.value is None else trial.value

    def roll(old: tuple, due: Array) -> tuple:
        momentum, unmoved = old
        step = rule.step(momentum, trial.face.slope, value=value, active=due, motion=motion)
        new = departure._replace(accepted=step.weights.accepted, step_size=step.weights.step)
        return step.state, trees.where(due, new, unmoved)

    momentum, departure = branches.when(
        state.phase == Phase.MOMENTUM, roll, (state.momentum(), departure)
    )
    return state.with_momentum(momentum), departure
