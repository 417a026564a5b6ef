"""The phases of "auto", which step with a metric or measure it, and how one follows another."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import control, mesh, reduce, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Flag
from adaptax._arrays.vectors import Vector
from adaptax._bounds import Face
from adaptax._metric import columns, dense, diagonal, difference, limited, probes, schedule, search
from adaptax._metric.difference import CLEAR, Shape
from adaptax._metric.probes import Accuracy, Caller, Outcome, Request
from adaptax._metric.schedule import HANDFUL, WINDOW
from adaptax._metric.search import Decision, Iterate, Trial
from adaptax._metric.state import AutoState, Halves, Phase, Report, State, WithDense, WithLimited
from adaptax._momentum.lipschitz import FIRST_STEP
from adaptax._momentum.state import FORMAT, MomentumState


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


def callers(state: State) -> dict[int, Caller]:
    """Those of the phases that a state has the parts for."""
    table: dict[int, Caller] = {}
    if state.diagonal:
        table[Phase.DIAGONAL] = Caller(rough_request, after_diagonal)
    if state.dense:
        table[Phase.COLUMNS] = Caller(rough_request, after_column)
    return table


def rough_request(state: State, at: Iterate) -> Request:
    """A few rough probes, whose differences need only be clear of rounding error."""
    eps, dtype = at.space.eps, at.space.dtype
    sizes = state.dense.sizes if state.dense else np.ones((), dtype)
    if state.dense and at.absolute:  # A few steps from zero do not show a variable's unit.
        known = (sizes > 0) | (abs(at.x) > 1) | (state.pace.steps > WINDOW)
        sizes = trees.select(known, abs(at.x), 0)
    accuracy = Accuracy(
        # The caller of an optax optimiser sees a probe as a step, and may stop after a tiny one.
        first=probes.closeness(eps) if at.absolute else FIRST_STEP,
        turn=3 * CLEAR * eps**0.5,
        margin=100,
        growth=probes.GROWTH,
        tries=4,
        confirm=False,
    )
    unlimited = np.asarray(np.inf, dtype)
    return Request(
        accuracy.typed(dtype),
        sizes=trees.select(sizes > 0, sizes, 1),
        span=unlimited,
        resolution=unlimited,
        harmless=unlimited,
        seed=state.pace.steps.astype(jnp.int32),
    )


def after_diagonal(state: State, at: Iterate, trial: Trial, outcome: Outcome) -> State:
    """Tell the metric of new scales, and after the last probe go back to the method."""
    assert state.diagonal
    measured, scales = outcome.done & (outcome.shape == Shape.OPEN), state.diagonal.scales
    state = state._replace(phase=trees.where(outcome.done, state.method, state.phase))
    if state.limited:
        measured &= state.method == Phase.LIMITED
        return state._replace(limited=limited.rescaled(state.limited, at.space, scales, measured))
    assert state.dense
    factor = trees.select(measured, jnp.diag(scales), state.dense.factor)
    return state._replace(dense=state.dense._replace(factor=factor))


def after_column(state: WithDense, at: Iterate, trial: Trial, outcome: Outcome) -> State:
    """Go back to the method after the last column, or once over a quarter have proved concave.

    The small pivots of such a Hessian would throw some variables far off, in steps that still
    lower the value because the other variables gain. So the metric starts again from their sizes.
    """
    sizes, probed, probing = state.dense.sizes, state.columns, state.phase == Phase.COLUMNS
    state = state._replace(phase=trees.where(outcome.done, state.method, state.phase))
    if len(sizes) < HANDFUL:
        return state

    def afresh(old: tuple) -> tuple:
        metric, _, probed, _ = old
        # If all the variables were being probed, those with no size get a try by themselves.
        unknown = (sizes == 0) & (probed.todo & (sizes > 0)).any() & (not state.limited)
        left = columns.init(unknown, sizes.dtype)
        return dense.forgotten(metric), search.init(sizes.dtype), left, state.method

    convex, sized = at.space.sums(probed.conjugated, sizes > 0)
    # With no sizes to go back to, a solver waits for a third of all, and an optimiser goes on.
    against = trees.where(sized > 0, convex, len(sizes) if at.absolute else jnp.inf)
    indefinite = probing & (3 * probed.concave.astype(against.dtype) > against)
    parts = state.dense, state.search, probed, state.phase
    metric, line, probed, phase = control.when(indefinite, afresh, parts)
    return state._replace(dense=metric, search=line, columns=probed, phase=phase)


# The state machine of "auto": its phases, and how one follows another.
# A shell evaluates the objective once between `propose` and `observe`, and takes heavy ball's
# steps.

S = TypeVar("S")  # A state that has a `phase`.


def init(
    methods: tuple[Phase, ...],
    momentum: MomentumState,
    space: Space,
    precondition: Callable | None = None,
) -> State:
    """The state before any gradient, at the point that `space` is like."""
    sizes: Vector = None if methods == (Phase.MOMENTUM,) else space.magnitudes(space.like)
    dtype = space.dtype
    parts: dict = dict.fromkeys(("dense", "columns", "limited", "diagonal"))
    if Phase.DENSE in methods:
        factor = None
        if precondition is not None:
            factor = jnp.linalg.cholesky(
                jax.lax.map(precondition, jnp.eye(len(sizes), dtype=dtype))
            )
        # Nothing else gives the unit of a variable that starts at zero, so it is probed.
        unknown = (sizes == 0) & (precondition is None and Phase.LIMITED not in methods)
        parts |= dict(dense=dense.init(sizes, factor), columns=columns.init(unknown, dtype))
    if Phase.LIMITED in methods:
        parts |= dict(limited=limited.init(space, sizes), diagonal=diagonal.init(sizes))
    learned = dict(
        method=jnp.asarray(methods[0], jnp.int32),
        phase=jnp.asarray(methods[0], jnp.int32),
        pace=schedule.init(dtype),
        search=search.init(dtype),
        difference=difference.init(dtype),
    )
    return AutoState(
        jnp.asarray(FORMAT, jnp.int32),
        momentum.last_step,
        momentum.last_grad,
        momentum.reach,
        tuning=momentum.tuning,
        **mesh.alike(learned | parts, momentum.reach),
    )


def steps(state: State) -> dict[int, Halves]:
    """The quasi-Newton phases that a state has the parts for."""
    table: dict[int, Halves] = {}
    if state.limited:
        table[Phase.LIMITED] = Halves(propose_limited, observe_limited)
    if state.dense:
        table[Phase.DENSE] = Halves(propose_dense, observe_dense)
    return table


def probing(phase: int, caller: Caller) -> Halves:
    """The phase DIAGONAL or COLUMNS, for any state that has a workspace."""
    tool = Halves(probes.propose_column, probes.observe_column)
    if phase == Phase.DIAGONAL:
        tool = Halves(probes.propose_diagonal, probes.observe_diagonal)

    def propose(state: Any, at: Iterate) -> tuple[Any, Vector]:
        new, x = tool.propose(state.workspace, at, caller.request(state, at))
        return state.with_workspace(new), x

    def observe(state: Any, at: Iterate, trial: Trial) -> tuple[Any, Report]:
        new, outcome = tool.observe(state.workspace, at, caller.request(state, at), trial)
        state = caller.take_in(state.with_workspace(new), at, trial, outcome)
        return state, Report.of(trial.norm, shape=outcome.shape)

    return Halves(propose, observe)


def phases(state: State) -> dict[int, Halves]:
    """All the phases that a state has the parts for, except heavy ball's."""
    return steps(state) | {k: probing(k, each) for k, each in callers(state).items()}


def _run(phases: dict[int, Halves], half: Callable, state: Any, out: Any, wanted: Flag) -> tuple:
    """`half(halves, state)` of the phase that the state is in, if that is `wanted`."""

    def run(halves: Halves, old: tuple) -> tuple:
        return half(halves, old[0])

    carry, now = (state, out), trees.where(wanted, state.phase, np.int32(-1))
    for halves in dict.fromkeys(phases[phase] for phase in sorted(phases)):
        sharing = (phase for phase in phases if phases[phase] is halves)
        carry = control.when(trees.is_among(now, *sharing), functools.partial(run, halves), carry)
    return carry


@jax.default_matmul_precision("highest")
def propose(
    phases: dict[int, Halves], state: S, at: Iterate, x: Vector, wanted: Flag = np.True_
) -> tuple[S, Vector]:
    """The next point to evaluate, or `x` if the state is in none of these phases."""
    return _run(phases, lambda halves, state: halves.propose(state, at), state, x, wanted)


@jax.default_matmul_precision("highest")
def observe(
    phases: dict[int, Halves], state: S, at: Iterate, trial: Trial, wanted: Flag = np.True_
) -> tuple[S, Report]:
    """Take in the objective at that point."""
    idle = Report.of(trial.norm)
    return _run(phases, lambda halves, state: halves.observe(state, at, trial), state, idle, wanted)


def trial_at(at: Iterate, x: Vector, face: Face, value: Array | None) -> Trial:
    """What a phase is told of a point."""
    g, s = face.slope, x - at.x
    square, *sums = at.space.inner.sums(
        lambda g, x, s: [x * x, *reduce.norm_terms(g, g), *reduce.norm_terms(s, s)], g, x, s
    )
    norm, size, length = (
        reduce.norm_from(*sums[:3]),
        trees.sqrt(square),
        reduce.norm_from(*sums[3:]),
    )
    finite = jnp.isfinite(norm) if value is None else jnp.isfinite(norm) & jnp.isfinite(value)
    return Trial(
        s, vec.where(finite, at.face.change(face), 0), face, value, norm, finite, size, length
    )
