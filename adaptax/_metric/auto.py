"""The method that also learns a metric, and its optax optimiser."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import checks, control, mesh, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.kernel import kernel
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.space import Space, count, is_whole
from adaptax._arrays.trees import Scalar, Tree
from adaptax._arrays.vectors import Vector
from adaptax._bounds import (
    Box,
    Face,
    brought_in,
    clip,
    face_of,
    landing,
    no_kinks,
    update_to,
    without_fixed,
)
from adaptax._metric import dense, diagonal, inexact, machine, region, schedule, search
from adaptax._metric.inexact import Drift, StepReading, Turn, Watch, next_drift, search_resumed
from adaptax._metric.region import TrustRegion
from adaptax._metric.schedule import Plan, escalate, paced
from adaptax._metric.search import Iterate, Trial
from adaptax._metric.state import Phase, State, space_of
from adaptax._momentum import optax_shell
from adaptax._momentum.estimator import Window
from adaptax._momentum.following import Departure, Motion
from adaptax._momentum.methods import HB
from adaptax._momentum.noise import Noise
from adaptax._momentum.optax_shell import Optimizer, arrive, leave
from adaptax._momentum.retest import Finding
from adaptax._momentum.rule import Rule
from adaptax._momentum.state import (
    MomentumState,
    PackedState,
    Unpacked,
    around,
    blank,
    pack,
    unpack,
)
from adaptax._momentum.update import Weights


class Arrival(NamedTuple):
    """What is known where the last update led."""

    grad: Tree
    value: Array | None = None
    x: Tree | None = None
    motion: Motion | None = None
    box: Box | None = None
    point: Tree | None = None  # The last one kept.


def auto_around(state: State) -> Unpacked:
    """A state of "auto", before its first update in a loop."""
    if state.dense and not state.diagonal:  # Under a drift it needs these probes too.
        state = state._replace(diagonal=mesh.alike(diagonal.init(state.dense.sizes), state.reach))
    vector = state.diagonal.scales if state.diagonal else None
    layers = region.init(state.reach), inexact.watch(state.reach, vector)
    trust, watch = mesh.alike(layers, state.reach)
    return around(state)._replace(region=trust, watch=watch)


@functools.cache
def auto_blank(metrics: tuple[Phase, ...]) -> Unpacked:
    """The `packed.blank` of a state that has room for these metrics."""

    def make(momentum: MomentumState) -> Unpacked:
        space = Space(momentum.last_step, True)
        return auto_around(machine.init(metrics or (Phase.MOMENTUM,), momentum, space))

    return jax.eval_shape(make, blank(False).optimizer)


def blank_of(state: PackedState) -> Unpacked:
    """What the state of any optax optimiser is unpacked by."""
    if state.metric is None:
        return optax_shell.blank_of(state)
    if not isinstance(state.metric, dict):
        return auto_blank(())
    return auto_blank((Phase.DENSE,) if "factor" in state.metric else (Phase.LIMITED,))


def pack_auto(state: Unpacked) -> PackedState:
    """With nothing to learn, one leaf stands in for the metric, and is a prefix of any layout."""
    new = pack(state, auto_blank(state.optimizer.metrics))
    return new._replace(metric=new.metric or state.optimizer.reach)


@functools.partial(jax.jit, static_argnums=(1, 2))
@kernel
def _first_state(rule: Rule, methods: tuple[Phase, ...], whole: bool, params: Tree) -> PackedState:
    """The state before any gradient."""
    state = auto_around(machine.init(methods, rule.init(params), Space(params, whole)))
    state = state._replace(trail=state.trail._replace(point=trees.combine((1, params))))
    return pack_auto(state)


@jax.jit
@kernel
def _update(
    rule: Rule,
    given: PackedState,
    grad: Tree,
    params: Tree | None,
    value: Scalar | None,
    box: Box | None,
) -> tuple[Tree, PackedState]:
    """Follow the parameters, take in the gradient there, and name the next point."""
    old = unpack(given, blank_of(given))
    state, track, trust, motion = old.optimizer, old.trail, old.region, None
    grad = trees.cast_like(grad, state.last_grad)
    value = None if value is None else trees.as_scalar(value, state.reach)
    if params is None:  # The metric needs the size of x, so the steps are added up.
        x = trees.combine((1, track.point), (1, state.last_step))
    else:
        x = params = trees.cast_like(params, track.point)
        taken, motion, track = arrive(track, params, state, grad)
        state = state._replace(last_step=taken)
        state, trust = region.recovered(state, trust, motion)
    at = Arrival(without_fixed(grad, *box) if box else grad, value, x, motion, box, track.point)
    change, state, trust, watch, departure = _step(rule, state, trust, old.watch, at)
    if params is None:
        track = track._replace(point=trees.where(departure.accepted, x, track.point))
    new = old._replace(optimizer=state, trail=track, region=trust, watch=watch)
    if box:
        point, inner = (
            trees.where(departure.accepted, x, track.point),
            InnerProduct.giving(state.reach),
        )
        target, refused = brought_in(x, at.grad, box, track.known, inner)
        target = trees.where(refused, target, landing(point, state.last_step, box))
        change = update_to(target, x, *box)
    change, new = leave(new, params, change, departure, motion)
    return change, trees.where(refused, given, pack_auto(new)) if box else pack_auto(new)


def _face(at: Arrival, space: Space, x: Tree, grad: Vector) -> Face:
    """The face at x, with its bounds measured from there."""
    if at.box is None:
        return Face(grad)
    face = Face(*map(space.vector, face_of(x, no_kinks(x, space.tree(grad)), at.box)))
    origin = space.vector(x)
    return face._replace(
        lower=vec.where(face.lower == origin, 0, face.lower - origin),
        upper=vec.where(face.upper == origin, 0, face.upper - origin),
    )


def _proposed(state: State, iterate: Iterate, other: Vector, wanted: Array) -> tuple[State, Vector]:
    """The next step. In a box, any part of a probe that would leave it goes the other way."""
    face = iterate.face
    if face.bounded and state.dense:
        state = state._replace(dense=dense.decouple(state.dense, ~face.free & wanted))
    state, step = machine.propose(machine.phases(state), state, iterate, other, wanted)
    if not face.bounded:
        return state, step
    turns = wanted & (state.phase != state.method) & (face.clip(step) != step)
    inside = face.clip(vec.where(turns & (face.clip(-step) == -step), -step, step))
    if state.dense:  # Conjugation holds for whichever line was really probed.
        probed = wanted & (state.phase == Phase.COLUMNS) & (state.difference.length != 0)
        column = trees.select(
            probed, inside / trees.where(probed, state.difference.length, 1), state.dense.column
        )
        state = state._replace(dense=state.dense._replace(column=column))
    return state, vec.where(state.method == Phase.MOMENTUM, step, inside)


def _step(
    rule: Rule, state: State, trust: TrustRegion, watch: Watch, at: Arrival
) -> tuple[Tree, State, TrustRegion, Watch, Departure]:
    space, phases = space_of(state), machine.phases(state)
    x, stepped = space.vector(state.last_step), state.phase == state.method
    state = state._replace(last_step=x, last_grad=space.vector(state.last_grad))
    iterate, grad = _iterate(state, space, watch, at, at.point), space.vector(at.grad)
    trial = machine.trial_at(iterate, x, _face(at, space, at.x, grad), at.value)
    norm = jnp.where(trial.finite, trial.norm, jnp.nan)
    # A probe that finds no gradient at all has gone too far, or was skipped.
    trial = trial._replace(finite=trial.finite & (stepped | (trial.norm > 0)))
    # On a steady slope, a change within the gradient's own rounding would pass for a curvature.
    steady = abs(trial.change) <= 2 * space.eps * abs(grad)
    trial = trial._replace(change=vec.where(steady, 0, trial.change))
    secant = inexact.read(
        state, trial, iterate.face.only_free(grad), space, space.magnitudes(at.x), watch.greatest
    )
    state, trust, watch, turn, test = _assess(state, trust, watch, trial, secant, space.eps)

    before, believed = state, region.believed(trust, trial, space.eps)
    state, report = machine.observe(phases, before, iterate, believed, turn.counts)
    line = search.for_optimizer(state.search, before.search, trial, report.accepted)
    state, trust = _resize(
        state._replace(search=line), trust, before, secant, report.accepted, turn
    )

    accepted = report.accepted | (trial.finite & (turn.repeats | test.weights.accepted))
    ahead = grad + vec.where(turn.repeats | test.drifts, trial.change, 0)
    state = state._replace(last_grad=vec.where(accepted, ahead, state.last_grad))
    state = search_resumed(state, test.changed, test.drifts & (watch.drift == Drift.NONE))
    departure = Departure(accepted, norm, trial.length, *[jnp.zeros_like(norm)] * 2)
    state, departure = _momentum_step(rule, state, grad, at, departure)

    plan = _plan(state, space)
    stepped &= turn.counts & ~turn.rounded & ~turn.busy
    stride = schedule.Stride(norm, stepped, departure.accepted)
    state = escalate(plan, *paced(plan, state, stride))
    noisy = turn.tests & test.noise.is_noisy
    state = inexact.handed_over(state, noisy, trial.norm)
    norm = trees.where(departure.accepted, trial.norm, 0)
    state, trust = region.renewed(state, trust, norm, noisy)
    turns = next_drift(watch.drift, test.drifts, turn.counts, secant.sizes.change == 0)
    watch = watch._replace(drift=trees.where(state.method == Phase.MOMENTUM, Drift.NONE, turns))

    # A metric starts after heavy ball's last step, since a zero update would look like convergence.
    returns = watch.drift == Drift.REPEAT
    proposes = (turn.counts | turn.repeats | test.changed) & (before.method != Phase.MOMENTUM)
    point = trees.where(departure.accepted, at.x, at.point) if at.box else None
    iterate, proposes = _iterate(state, space, watch, at, point), proposes & ~returns
    keep = trees.where(returns, 0, turn.keep * test.weights.momentum)
    other = keep * state.last_step - test.weights.correction * trial.change
    other -= test.weights.step * vec.where(trial.finite, trial.face.slope, 0)
    state, step = _proposed(state, iterate, other, proposes)
    state, trust, step = region.confined(state, trust, step, keep, proposes, space)
    step = space.rounded(step)
    watch = watch._replace(
        greatest=vec.maximum(watch.greatest, abs(lax.stop_gradient(state.last_grad)))
    )
    state = state._replace(last_step=space.tree(step), last_grad=space.tree(state.last_grad))
    return space.tree(vec.where(departure.accepted, step, step - x)), state, trust, watch, departure


def _assess(
    state: State, trust: TrustRegion, watch: Watch, trial: Trial, secant: StepReading, eps: float
) -> tuple[State, TrustRegion, Watch, Turn, Finding]:
    """`inexact.assess`, and any test for noise."""
    trial, secant = lax.stop_gradient((trial, secant))
    known = trust.stall, watch, trial, secant, trust.steepest, eps
    state, stall, watch, turn = inexact.assess(state, *known)

    def test(_: tuple) -> tuple:
        return lax.stop_gradient(inexact.test(state, stall, trial, secant, trust.steepest))

    tuning, no = state.tuning, jnp.zeros_like(turn.tests)
    zero, one = jnp.zeros_like(turn.keep), jnp.ones_like(turn.keep)
    idle = Finding(Weights(one, zero, zero, one, no, one), Noise.of(tuning.noise), no, no)
    found, base = control.when(turn.tests, test, (idle, tuning.baseline), constant=True)
    state = state._replace(tuning=tuning._replace(noise=jnp.stack(found.noise), baseline=base))
    return state, trust._replace(stall=stall), watch, turn, found


def _resize(
    state: State, old: TrustRegion, before: State, secant: StepReading, accepted: Array, turn: Turn
) -> tuple[State, TrustRegion]:
    """The trust region and the line search, after a step."""
    step = secant.sizes.length
    resized, suspect = region.resized(old, step, secant.end_slope, before)
    moved = accepted & (before.search.backtracks >= 0)
    new = trees.where(moved, resized, old)
    # A step lost to rounding must not shrink the region.
    room = search.EXPANSION * lax.stop_gradient(step)
    radius = trees.where(turn.rounded, jnp.maximum(old.radius, room), new.radius)
    length = trees.where(turn.rounded, turn.length, state.search.length)
    state = state._replace(search=state.search._replace(length=length))
    return region.corrected(state, (moved & suspect) | turn.singular), new._replace(radius=radius)


def _iterate(state: State, space: Space, watch: Watch, at: Arrival, x: Tree) -> Iterate:
    origin, drifts = trees.zeros_like(state.last_step), watch.drift != Drift.NONE
    return Iterate(space, origin, _face(at, space, x, state.last_grad), origin, drifts=drifts)


def _plan(state: State, space: Space) -> Plan:
    """A dense metric that heavy ball hands back to is known already, and is not probed again."""
    methods, n = (Phase.MOMENTUM, *state.metrics), count(space.like) if state.dense else 0
    return Plan(methods, (1.0,) * len(methods), n, probes=not state.dense)


def _momentum_step(
    rule: Rule, state: State, grad: Vector, at: Arrival, departure: Departure
) -> tuple[State, Departure]:
    """Heavy ball's step, where that is the method."""
    value = 0.0 if at.value is None else at.value

    def momentum_step(old: tuple) -> tuple:
        step = rule.step(old[0], grad, value=value, motion=at.motion)
        new = departure._replace(
            accepted=step.weights.accepted, step_size=step.step_size, momentum=step.weights.momentum
        )
        return step.state, new

    momentum, departure = control.when(
        state.phase == Phase.MOMENTUM, momentum_step, (state.momentum(), departure)
    )
    return state.with_momentum(momentum), departure


METRICS = dict(dense=Phase.DENSE, limited=Phase.LIMITED)


@dataclasses.dataclass(frozen=True)
class Auto:
    """The static choices of "auto"."""

    momentum: Rule
    metric: Phase | None  # The one that the user named.

    def named(self, whole: bool) -> tuple[Phase, ...] | None:
        """The methods to use, if the user named a metric."""
        if self.metric == Phase.DENSE and not whole:
            raise ValueError('metric="dense" needs parameters of known size that are not sharded.')
        return None if self.metric is None else (self.metric,)


def refuse_tuning(lipschitz: object, safeguard: bool, estimator: object) -> None:
    """Require that the options of the momentum methods are left alone."""
    if estimator is not None:
        raise ValueError('method="auto" takes no estimator. Name a method such as "hb".')
    if lipschitz is not None or safeguard is not True:
        raise ValueError(
            'method="auto" takes neither lipschitz nor safeguard=False, since a learned metric has '
            'no one L. Leave them out, or name a method such as "hb".'
        )


def refuse_metric(metric: str | None) -> None:
    """Require that no metric is named for a method that learns none."""
    if metric is not None:
        raise ValueError(f'metric={metric!r} is for method="auto", since no other learns a metric.')


def auto_rule(window: Window, metric: str | None) -> Auto:
    """The choices, around heavy ball with this window."""
    if metric is not None and not (isinstance(metric, str) and metric in METRICS):
        raise ValueError(f'metric must be "dense", "limited" or None, got {metric!r}.')
    return Auto(
        Rule.of(HB, window, None, safeguard=True, given=False), METRICS[metric] if metric else None
    )


def optimizer(rule: Auto, box_for: Callable[[Tree], Box] | None) -> Optimizer:
    """The optimiser, in any box that is given for its parameters."""

    def init(params: Tree) -> PackedState:
        checks.inexact("params", params)
        params = jax.tree.map(jnp.asarray, params)
        whole, box = is_whole(params), box_for and jax.tree.leaves(params) and box_for(params)
        few = whole and count(params) <= schedule.FEW
        # A bound would bend heavy ball's steps, and so keep it from ever handing over.
        many = (Phase.LIMITED,) if box else (Phase.MOMENTUM, Phase.LIMITED)
        methods = rule.named(whole) or ((Phase.DENSE,) if few else many)
        methods = methods if jax.tree.leaves(params) else (Phase.MOMENTUM,)
        return _first_state(rule.momentum, methods, whole, clip(params, *box) if box else params)

    def update(
        updates: Tree, state: PackedState, params: Tree | None = None, **extra_args: Any
    ) -> tuple[Tree, PackedState]:
        checks.same_shapes("The gradient", updates, "the parameters", state.last_grad)
        if not jax.tree.leaves(updates):
            return updates, state
        value = extra_args.get("value")
        # Anything but one number is meant for another link.
        value = value if checks.is_scalar(value) else None
        params = checks.parameters(params, updates)
        if box_for and params is None:
            raise ValueError(
                "With bounds, update needs the parameters: update(grads, state, params)."
            )
        return _update(rule.momentum, state, updates, params, value, box_for and box_for(params))

    return Optimizer(init, update)
