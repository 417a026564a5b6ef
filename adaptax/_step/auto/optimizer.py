"""An optax optimiser's shell over the phases of "auto". Points are measured from the iterate."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import compiler, control, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space, count
from adaptax._arrays.trees import Scalar, Tree
from adaptax._step import follow
from adaptax._step.auto import layout, machine, probes, region, schedule, search
from adaptax._step.auto.face import Face
from adaptax._step.auto.iterate import Iterate, Trial
from adaptax._step.auto.region import Region
from adaptax._step.auto.schedule import Plan
from adaptax._step.auto.state import MOMENTUM, QuasiNewtonState
from adaptax._step.follow import Following, Motion
from adaptax._step.rule import Rule

State = QuasiNewtonState


@functools.partial(jax.jit, static_argnums=0)
def update(
    rule: Rule, old: Following, grad: Tree, params: Tree | None, value: Scalar | None
) -> tuple[Tree, Following]:
    """Follow the parameters, take in the gradient there, and name the next point."""
    state, trail, trust, motion = old.optimizer, old.trail, old.region, None
    space, grad = layout.space_of(state), trees.cast_like(grad, state.last_grad)
    if params is not None:
        params = trees.cast_like(params, trail.point)
        taken, motion, trail = follow.observe(trail, params, state.last_step, grad)
        state, trust = compiler.kernel(region.recovered)(
            state._replace(last_step=taken), trust, motion, trail.length
        )

    x, grad = space.vector(state.last_step), space.vector(grad)
    state = state._replace(last_step=x, last_grad=space.vector(state.last_grad))
    value = None if value is None else trees.as_scalar(value, state.reach)
    trial = machine.trial_at(_iterate(state, space), x, Face(grad), value)
    stepped, rolls = state.phase == state.method, state.phase == MOMENTUM
    state, trust, accepted = _learn(state, trust, space, trial)
    state, accepted, step_size = _roll(rule, state, rolls, trial, motion, accepted)

    methods = (MOMENTUM, *state.metrics)
    # A dense metric that heavy ball hands back to is known already, and is not probed again.
    n = count(space.like) if state.dense else 0
    plan = Plan(methods, (1.0,) * len(methods), n, probes=not state.dense)
    stride = schedule.Stride(jnp.where(trial.finite, trial.norm, jnp.nan), stepped, accepted)
    state = machine.escalate(plan, *machine.review(plan, state, stride))
    state, trust = region.renewed(state, trust, trees.where(accepted, trial.norm, 0))

    if params is not None:
        state = probes.lengthened(state, space, params)
    run = machine.Machine(machine.phases(state))
    state, step = run.propose(state, _iterate(state, space), state.last_step, jnp.asarray(True))
    state, trust, step = region.confined(state, trust, step, space)
    step = space.rounded(step)
    state = state._replace(last_step=space.tree(step), last_grad=space.tree(state.last_grad))
    trail = follow.extended(trail, params, accepted, step_size)
    change = follow.compensated(space.tree(vec.where(accepted, step, step - x)), trail)
    return change, Following(old.version, state, trail, lax.stop_gradient(trust))


def _iterate(state: State, space: Space) -> Iterate:
    origin = trees.zeros_like(state.last_step)
    return Iterate(space, origin, Face(state.last_grad), origin)


def _learn(state: State, trust: Region, space: Space, trial: Trial) -> tuple[State, Region, Array]:
    """A metric's half of a step. Also returns whether it accepted the trial."""
    old, run = state, machine.Machine(machine.phases(state))
    # The way back from a rejected step is rounded, so a far shorter one has no secant of its own.
    trial = trial._replace(change=vec.where(trial.length < space.eps * trust.asked, 0, trial.change))
    state, report = run.observe(old, _iterate(old, space), trial, jnp.asarray(True))
    direction = vec.divide(trial.step, trial.length)
    fall, bend = space.sums(-direction * old.last_grad, direction * trial.change)
    moved = report.accepted & (old.search.backtracks >= 0)
    resized, astray = region.resized(trust, trial.length, trees.divide(bend, fall) - 1, old)
    state = state._replace(
        last_grad=vec.where(report.accepted, trial.face.slope, old.last_grad),
        search=search.wary(state.search, old.search, trial, report.accepted),
    )
    return region.uncorrelated(state, moved & astray), trees.where(moved, resized, trust), report.accepted


def _roll(
    rule: Rule, state: State, due: Array, trial: Trial, motion: Motion | None, accepted: Array
) -> tuple[State, Array, Array]:
    """Heavy ball's step, where it is `due`. Also returns `accepted` and the step size."""
    value = 0.0 if trial.value is None else trial.value

    def roll(old: tuple, due: Array) -> tuple:
        step = rule.step(old[0].momentum(), trial.face.slope, value=value, active=due, motion=motion)
        return old[0].with_momentum(step.state), step.weights.accepted | old[1], step.weights.step

    return control.when(due, roll, (state, accepted, jnp.zeros_like(state.reach)))
