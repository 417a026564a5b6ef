"""The state machine of "auto": its phases, and how one follows another.

A shell evaluates the objective once between `propose` and `observe`, and takes heavy ball's steps.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import compiler, control, reduce, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space
from adaptax._arrays.vectors import Vector
from adaptax._metric import dense, limited, schedule, search
from adaptax._metric.iterate import Iterate, Trial
from adaptax._metric.probing import columns, diagonal, difference, probes
from adaptax._metric.schedule import Plan
from adaptax._metric.search import Decision
from adaptax._metric.state import (
    COLUMNS,
    DENSE,
    DIAGONAL,
    FORMAT,
    LIMITED,
    MOMENTUM,
    Phase,
    QuasiNewtonState,
    Report,
)
from adaptax._momentum.state import AdaptiveState
from adaptax._problem.face import Face

State = QuasiNewtonState


def init(
    methods: tuple[int, ...],
    momentum: AdaptiveState,
    space: Space,
    precondition: Callable | None = None,
) -> State:
    """The state before any gradient, at the point that `space` is like."""
    sizes: Vector = None if methods == (MOMENTUM,) else space.magnitudes(space.like)
    dtype = space.dtype
    parts: dict = dict.fromkeys(("dense", "columns", "limited", "diagonal"))
    if DENSE in methods:
        factor = None
        if precondition is not None:
            factor = jnp.linalg.cholesky(
                jax.lax.map(precondition, jnp.eye(len(sizes), dtype=dtype))
            )
        # Nothing else gives the unit of a variable that starts at zero, so it is probed.
        unknown = (sizes == 0) & (precondition is None and LIMITED not in methods)
        parts |= dict(dense=dense.init(sizes, factor), columns=columns.init(unknown, dtype))
    if LIMITED in methods:
        parts |= dict(limited=limited.init(space, sizes), diagonal=diagonal.init(sizes))
    learned = dict(
        method=jnp.asarray(methods[0], jnp.int32),
        phase=jnp.asarray(methods[0], jnp.int32),
        pace=schedule.init(dtype),
        search=search.init(dtype),
        difference=difference.init(dtype),
    )
    return State(
        jnp.asarray(FORMAT, jnp.int32),
        momentum.last_step,
        momentum.last_grad,
        momentum.reach,
        tuning=momentum.tuning,
        **trees.vary(learned | parts, trees.varying(momentum.reach)),
    )


def _propose_dense(state: State, at: Iterate) -> tuple[State, Vector]:
    assert state.dense
    metric, line, x = dense.propose(state.dense, state.search, at)
    return state._replace(dense=metric, search=line), trees.select(line.backtracks < 0, at.x, x)


def _observe_dense(state: State, at: Iterate, trial: Trial) -> tuple[State, Report]:
    assert state.dense and state.columns
    seed = None
    if state.limited and state.diagonal and not at.precondition:
        seed = functools.partial(limited.root, state.limited, state.diagonal.scale)
    metric, decision, predicted = dense.observe(state.dense, state.search, at, trial, seed)
    unknown = decision.accepted & (trial.norm > 0) & (state.columns.todo & trial.face.free).any()
    state = state._replace(
        phase=trees.where(unknown, COLUMNS, state.phase),
        dense=metric,
        search=decision.search,
        columns=columns.init(state.columns.todo, predicted.dtype),
    )
    # The step, at its full length, is the metric's estimate of the distance.
    return state, _on_step(trial, decision, predicted, 1.0)


def _propose_limited(state: State, at: Iterate) -> tuple[State, Vector]:
    assert state.limited and state.diagonal
    tuning = state.tuning
    rolled = tuning.estimator.norm / tuning.lipschitz.value
    reach = trees.where(rolled > 0, rolled, state.reach)
    line, x = limited.propose(state.limited, state.search, at, state.diagonal.scale, reach)
    return state._replace(search=line), vec.where(line.backtracks < 0, at.x, x)


def _observe_limited(state: State, at: Iterate, trial: Trial) -> tuple[State, Report]:
    assert state.limited and state.diagonal
    scale = state.diagonal.scale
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
    left = trees.where(
        decision.sufficient, (times * trial.length, times * predicted), (jnp.inf,) * 2
    )
    return Report.of(predicted, decision.accepted)._replace(distance=left[0], decrease=left[1])


def phases(state: State) -> dict[int, Phase]:
    """The phases that a state has the parts for."""
    table = {}
    if state.limited:
        table[LIMITED] = Phase(_propose_limited, _observe_limited)
    if state.diagonal:
        table[DIAGONAL] = Phase(probes.propose_diagonal, probes.observe_diagonal)
    if state.dense:
        table[DENSE] = Phase(_propose_dense, _observe_dense)
        table[COLUMNS] = Phase(probes.propose_column, probes.observe_column)
    return table


@dataclasses.dataclass(frozen=True)
class Machine:
    """Runs whichever phase a state is in. Members of a batch that are not `due` stand still."""

    phases: dict[int, Phase]
    when: Callable = control.when  # How to take a branch.

    def _run(self, due: Array, state: State, at: Iterate, out: object, half: Callable) -> tuple:
        carry = state, out
        turns = compiler.fence({code: (state.phase == code) & due for code in self.phases})
        for code, both in sorted(self.phases.items()):

            def branch(old: tuple, due: Array, both: Phase = both) -> tuple:
                return trees.where(due, half(both, old[0], at._replace(due=due)), old)

            carry = self.when(turns[code], branch, carry)
        return carry

    @jax.default_matmul_precision("highest")
    def propose(self, state: State, at: Iterate, x: Vector, due: Array) -> tuple[State, Vector]:
        """The next point to evaluate, or `x` where no phase is due."""
        return self._run(due, state, at, x, lambda phase, *known: phase.propose(*known))

    @jax.default_matmul_precision("highest")
    def observe(self, state: State, at: Iterate, trial: Trial, due: Array) -> tuple[State, Report]:
        """Take in the objective at that point."""
        idle = Report.of(trial.norm)
        return self._run(due, state, at, idle, lambda phase, *known: phase.observe(*known, trial))


def trial_at(at: Iterate, x: Vector, face: Face, value: Array | None) -> Trial:
    """What a phase is told of a point."""
    g, s = face.slope, x - at.x
    *squares, size, length = reduce.sums(
        lambda g, x, s: [*reduce.norm_terms(g, g), x * x, s * s], g, x, s, batch=at.space.batch
    )
    norm, size, length = compiler.fence(
        (reduce.norm_from(*squares), *map(trees.sqrt, (size, length)))
    )
    finite = jnp.isfinite(norm) if value is None else jnp.isfinite(norm) & jnp.isfinite(value)
    return Trial(
        s, vec.where(finite, at.face.change(face), 0), face, value, norm, finite, size, length
    )


def review(plan: Plan, state: State, step: schedule.Stride) -> tuple[State, Array]:
    """Let the schedule see a step, and begin any probes. Returns whether to `escalate`."""
    # Heavy ball has no rate until it has found L.
    counts = step.counts & ~((state.method == MOMENTUM) & state.tuning.lipschitz.probing)
    pace, change, probe = schedule.review(
        plan, state.pace, state.method, step._replace(counts=counts)
    )
    state = state._replace(pace=pace)
    if state.limited:
        state = state._replace(phase=trees.where(probe, DIAGONAL, state.phase))
    return plan_columns(plan, state, change & (plan.after(state.method) == DENSE)), change


def plan_columns(plan: Plan, state: State, condition: Array) -> State:
    """Where `condition` holds, give the dense metric the columns that it begins by probing."""
    if not (state.columns and plan.probes_columns):
        return state
    return state._replace(columns=state.columns._replace(todo=state.columns.todo | condition))


def escalate(plan: Plan, state: State, condition: Array) -> State:
    """Where `condition` holds, go on to the next method."""
    method = trees.where(condition, plan.after(state.method), state.method)
    return state._replace(method=method).restarted(condition)
