"""The method that also learns a metric, and its optax optimiser."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import checks, control, mesh, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.kernel import kernel
from adaptax._arrays.space import Space, count, is_whole
from adaptax._arrays.trees import Scalar, Tree
from adaptax._metric import diagonal, inexact, machine, region, schedule, search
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
from adaptax._problem import Face


class Arrival(NamedTuple):
    """What is known where the last update led."""

    grad: Tree
    value: Array | None = None
    x: Tree | None = None
    motion: Motion | None = None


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
    rule: Rule, given: PackedState, grad: Tree, params: Tree | None, value: Scalar | None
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
    at = Arrival(grad, value, x, motion)
    change, state, trust, watch, departure = _step(rule, state, trust, old.watch, at)
    if params is None:
        track = track._replace(point=trees.where(departure.accepted, x, track.point))
    new = Unpacked(state, track, old.refusals, trust, watch)
    change, new = leave(new, params, change, departure)
    return change, pack_auto(new)


def _step(
    rule: Rule, state: State, trust: TrustRegion, watch: Watch, at: Arrival
) -> tuple[Tree, State, TrustRegion, Watch, Departure]:
    space, phases = space_of(state), machine.phases(state)
    x, stepped = space.vector(state.last_step), state.phase == state.method
    state = state._replace(last_step=x, last_grad=space.vector(state.last_grad))
    iterate = _iterate(state, space, watch)
    trial = machine.trial_at(iterate, x, Face(space.vector(at.grad)), at.value)
    norm = jnp.where(trial.finite, trial.norm, jnp.nan)
    # A probe that finds no gradient at all has gone too far, or was skipped.
    trial = trial._replace(finite=trial.finite & (stepped | (trial.norm > 0)))
    secant = inexact.read(state, trial, space, space.magnitudes(at.x), watch.greatest)
    state, trust, watch, turn, test = _assess(state, trust, watch, trial, secant, space.eps)

    before, believed = state, region.believed(trust, trial, space.eps)
    state, report = machine.observe(phases, before, iterate, believed, turn.counts)
    line = search.for_optimizer(state.search, before.search, trial, report.accepted)
    state, trust = _resize(
        state._replace(search=line), trust, before, secant, report.accepted, turn
    )

    accepted = report.accepted | (trial.finite & (turn.repeats | test.weights.accepted))
    ahead = trial.face.slope + vec.where(turn.repeats | test.drifts, trial.change, 0)
    state = state._replace(last_grad=vec.where(accepted, ahead, state.last_grad))
    state = search_resumed(state, test.changed, test.drifts & (watch.drift == Drift.NONE))
    departure = Departure(accepted, norm, trial.length, jnp.zeros_like(trial.length))
    state, departure = _momentum_step(rule, state, trial, at.motion, departure)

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
    iterate, proposes = _iterate(state, space, watch), proposes & ~returns
    keep = trees.where(returns, 0, turn.keep * test.weights.momentum)
    other = keep * state.last_step - test.weights.correction * trial.change
    other -= test.weights.step * vec.where(trial.finite, trial.face.slope, 0)
    state, step = machine.propose(phases, state, iterate, other, proposes)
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


def _iterate(state: State, space: Space, watch: Watch) -> Iterate:
    origin, drifts = trees.zeros_like(state.last_step), watch.drift != Drift.NONE
    return Iterate(space, origin, Face(state.last_grad), origin, drifts=drifts)


def _plan(state: State, space: Space) -> Plan:
    """A dense metric that heavy ball hands back to is known already, and is not probed again."""
    methods, n = (Phase.MOMENTUM, *state.metrics), count(space.like) if state.dense else 0
    return Plan(methods, (1.0,) * len(methods), n, probes=not state.dense)


def _momentum_step(
    rule: Rule, state: State, trial: Trial, motion: Motion | None, departure: Departure
) -> tuple[State, Departure]:
    """Heavy ball's step, where that is the method."""
    value = 0.0 if trial.value is None else trial.value

    def momentum_step(old: tuple) -> tuple:
        step = rule.step(old[0], trial.face.slope, value=value, motion=motion)
        new = departure._replace(accepted=step.weights.accepted, step_size=step.step_size)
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


def adaptive_auto(*, window: Window = 5, metric: str | None = None) -> Optimizer:
    """An optimiser that learns the problem's scaling as well as its step, from gradients alone.

        v <- -M g

    Up to 128 variables M is dense, and the method is a quasi-Newton one. With more it starts as
    `adaptive_hb`, and learns a diagonal plus low-rank M if the estimated rate is slow. Some steps
    are short probes, and some take back the step before: `get_iterate` gives the last point kept.

    Its `update` follows `params` as `adaptive`'s does. Under a projection, with parameters
    frozen by a later link, or on noisy gradients, it is heavy ball. If `update` is given `value`,
    the objective at the parameters, that judges each step.

    Args:
        window: That of its heavy ball, as in `adaptive`.
        metric: "dense" or "limited" uses that one from the start, at any size. A dense one takes
            n^2 numbers, and pays where a gradient is costly.

    >>> import optax
    >>> optimizer = adaptive_auto()
    >>> params = jnp.zeros(2)
    >>> state = optimizer.init(params)
    >>> for _ in range(20):
    ...     updates, state = optimizer.update(jnp.array([1e-4, 1e4]) * (params - 3), state)
    ...     params = optax.apply_updates(params, updates)
    >>> bool(jnp.allclose(params, 3))
    True
    """
    rule = auto_rule(window, metric)

    def init(params: Tree) -> PackedState:
        checks.inexact("params", params)
        params = jax.tree.map(jnp.asarray, params)
        whole = is_whole(params)
        few = whole and count(params) <= schedule.FEW
        methods = rule.named(whole) or ((Phase.DENSE,) if few else (Phase.MOMENTUM, Phase.LIMITED))
        methods = methods if jax.tree.leaves(params) else (Phase.MOMENTUM,)
        return _first_state(rule.momentum, methods, whole, params)

    def update(
        updates: Tree, state: PackedState, params: Tree | None = None, **extra_args: Any
    ) -> tuple[Tree, PackedState]:
        checks.same_shapes("The gradient", updates, "the parameters", state.last_grad)
        if not jax.tree.leaves(updates):
            return updates, state
        value = extra_args.get("value")
        # Anything but one number is meant for another link.
        value = value if checks.is_scalar(value) else None
        return _update(rule.momentum, state, updates, checks.parameters(params, updates), value)

    return Optimizer(init, update)
