"""An optax optimiser's shell over the phases of "auto". Points are measured from the iterate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import branches, fences, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.branches import ALWAYS, Branch
from adaptax._arrays.space import Space, count
from adaptax._arrays.trees import Scalar, Tree
from adaptax._metric import escalation, inexact, layout, machine, region, schedule, search
from adaptax._metric.inexact import Stall, Turn
from adaptax._metric.iterate import Iterate, Trial
from adaptax._metric.region import TrustRegion
from adaptax._metric.schedule import Plan
from adaptax._metric.state import Phase, State
from adaptax._momentum import stored
from adaptax._momentum.following import follow, trail
from adaptax._momentum.following.motion import Motion
from adaptax._momentum.following.trail import Departure, Following
from adaptax._momentum.noise import Noise
from adaptax._momentum.rule import Rule
from adaptax._problem.face import Face


class Arrival(NamedTuple):
    """What is known where the last update led."""

    grad: Tree
    value: Array | None = None
    x: Tree | None = None
    motion: Motion | None = None


def following(state: State) -> Following:
    """An optimiser's state around that of "auto", with no point known."""
    return stored.closed(
        _with_bounds(stored.finite, trail.following(state, region.init(state.reach)))
    )


def _with_bounds(convert: Callable, state: Following) -> Following:
    """Convert the scalars that can be infinite."""

    def converted(part: Any, *fields: str) -> Any:
        return part and part._replace(**{name: convert(getattr(part, name)) for name in fields})

    old, probe = state.optimizer, converted(state.optimizer.difference, "long", "other")
    new = old._replace(
        pace=converted(old.pace, "first", "lowest", "speed"),
        search=converted(old.search, "objective", "noise", "radius"),
        limited=converted(old.limited, "lowest"),
        difference=probe._replace(line=converted(probe.line, "limit")),
    )
    return state._replace(optimizer=new)


def opened(state: Following) -> Following:
    """The state as the maths needs it."""
    return _with_bounds(stored.unbounded, stored.opened(state))


@jax.jit
def update(
    rule: Rule, given: Following, grad: Tree, params: Tree | None, value: Scalar | None
) -> tuple[Tree, Following]:
    """Follow the parameters, take in the gradient there, and name the next point."""
    old = fences.fence(opened(given), given)
    state, track, trust, motion = old.optimizer, old.trail, old.region, None
    grad = trees.cast_like(grad, state.last_grad)
    value = None if value is None else trees.as_scalar(value, state.reach)
    if params is None:  # The metric needs the size of x, so the steps are added up.
        x = trees.combine((1, track.point), (1, state.last_step))
    else:
        x = params = trees.cast_like(params, track.point)
        taken, motion, track = follow.arrive(track, params, state, grad)
        state = state._replace(last_step=taken)
        state, trust = fences.kernel(region.recovered)(state, trust, motion)
    change, state, trust, departure = _step(rule, state, trust, Arrival(grad, value, x, motion))
    if params is None:
        track = track._replace(point=trees.where(departure.accepted, x, track.point))
    change, track = follow.leave(track, params, change, departure)
    new = _with_bounds(stored.finite, Following(old.version, state, track, trust))
    return change, stored.closed_like(given, old, new)


@jax.jit
def unguarded(rule: Rule, state: State, grad: Tree) -> tuple[Tree, State]:
    """The step of a state that has no trail and no trust region, as earlier releases saved it."""
    change, state, _, _ = _step(rule, state, None, Arrival(trees.cast_like(grad, state.last_grad)))
    return change, state


def _step(
    rule: Rule, state: State, trust: TrustRegion | None, at: Arrival
) -> tuple[Tree, State, TrustRegion | None, Departure]:
    space, phases = layout.space_of(state), machine.phases(state)
    x, stepped = space.vector(state.last_step), state.phase == state.method
    state = state._replace(last_step=x, last_grad=space.vector(state.last_grad))
    trial = machine.trial_at(_iterate(state, space), x, Face(space.vector(at.grad)), at.value)
    going, old = ALWAYS, trust
    if trust:
        secant = inexact.read(state, trial, space, space.magnitudes(at.x))
        trial = region.believed(trust, trial, space.eps)
        state, stall, turn = _assess(state, trust, trial, secant, space.eps)
        trust, going = trust._replace(stall=stall), Branch(~turn.tests)
        stepped &= ~turn.tests & ~turn.rounded & ~turn.busy

    before = state
    state, report = machine.observe(phases, before, _iterate(before, space, going), trial)
    state = state._replace(
        last_grad=vec.where(report.accepted, trial.face.slope, state.last_grad),
        search=search.for_optimizer(state.search, before.search, trial, report.accepted),
    )
    if trust:
        state, trust = _resize(state, trust, before, trial, report.accepted, turn)
    departure = Departure(report.accepted, trial.length, jnp.zeros_like(trial.length))
    state, departure = _momentum_step(rule, state, trial, at.motion, departure)

    plan, norm = _plan(state, space), jnp.where(trial.finite, trial.norm, jnp.nan)
    stride = schedule.Stride(norm, stepped, departure.accepted)
    state = escalation.escalate(plan, *escalation.review(plan, state, stride))
    if trust:
        state = inexact.handed_over(state, turn.found, trial.norm)
        norm = trees.where(departure.accepted, trial.norm, 0)
        state, trust = fences.fence(region.renewed(state, trust, norm, turn.found), (before, old))

    # A metric starts after heavy ball's last step, since a zero update would look like convergence.
    going = going.given(before.method != Phase.MOMENTUM) if trust else going
    state, step = machine.propose(phases, state, _iterate(state, space, going), state.last_step)
    if trust:
        state, trust, step = region.confined(state, trust, turn.keep * step, space)
    step = space.rounded(step)
    state = state._replace(last_step=space.tree(step), last_grad=space.tree(state.last_grad))
    return space.tree(vec.where(departure.accepted, step, step - x)), state, trust, departure


def _assess(
    state: State, trust: TrustRegion, trial: Trial, secant: inexact.StepReading, eps: float
) -> tuple[State, Stall, Turn]:
    """`inexact.assess` as one kernel, and any test on a branch of its own."""
    slope, small = secant.end_slope, eps**0.5 * trust.steepest
    trial, secant = lax.stop_gradient((trial, secant))
    state, stall, turn = fences.kernel(inexact.assess)(state, trust.stall, trial, secant, small)

    def test(old: tuple) -> tuple:
        keep, now = fences.fence(inexact.test(state, trial, secant))
        return keep, jnp.stack(now)

    keep, array = Branch(turn.tests).apply(test, (turn.keep, state.tuning.noise))
    turn = turn._replace(keep=keep, found=turn.tests & Noise.of(array).is_noisy, end_slope=slope)
    return state._replace(tuning=state.tuning._replace(noise=array)), stall, turn


def _resize(
    state: State, old: TrustRegion, before: State, trial: Trial, accepted: Array, turn: Turn
) -> tuple[State, TrustRegion]:
    """The trust region and the line search, after a step."""
    resized, suspect = fences.kernel(region.resized)(old, trial.length, turn.end_slope, before)
    moved = accepted & (before.search.backtracks >= 0)
    new = trees.where(moved, resized, old)
    # A step lost to rounding must not shrink the region. After noise, the region starts small.
    room = search.EXPANSION * lax.stop_gradient(trial.length)
    radius = trees.where(turn.rounded, jnp.maximum(old.radius, room), new.radius)
    radius = trees.where(Noise.of(state.tuning.noise).is_noisy & (room < jnp.inf), room, radius)
    length = trees.where(turn.rounded, turn.length, state.search.length)
    state = state._replace(search=state.search._replace(length=length))
    return region.corrected(state, moved & suspect), new._replace(radius=radius)


def _iterate(state: State, space: Space, branch: Branch = ALWAYS) -> Iterate:
    origin = trees.zeros_like(state.last_step)
    return Iterate(space, origin, Face(state.last_grad), origin, branch=branch)


def _plan(state: State, space: Space) -> Plan:
    """A dense metric that heavy ball hands back to is known already, and is not probed again."""
    methods, n = (Phase.MOMENTUM, *state.metrics), count(space.like) if state.dense else 0
    return Plan(methods, (1.0,) * len(methods), n, probes=not state.dense)


def _momentum_step(
    rule: Rule, state: State, trial: Trial, motion: Motion | None, departure: Departure
) -> tuple[State, Departure]:
    """Heavy ball's step, where that is the method."""
    value = 0.0 if trial.value is None else trial.value

    def momentum_step(old: tuple, enabled: Array) -> tuple:
        momentum, unmoved = old
        step = rule.step(momentum, trial.face.slope, value=value, active=enabled, motion=motion)
        new = departure._replace(accepted=step.weights.accepted, step_size=step.step_size)
        return step.state, trees.where(enabled, new, unmoved)

    momentum, departure = branches.when(
        state.phase == Phase.MOMENTUM, momentum_step, (state.momentum(), departure)
    )
    return state.with_momentum(momentum), departure
