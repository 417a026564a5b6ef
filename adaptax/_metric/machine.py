"""The state machine of "auto": its phases, and how one follows another.

A shell evaluates the objective once between `propose` and `observe`, and takes heavy ball's steps.
"""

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
from adaptax._metric import dense, limited, measuring, quasi_newton, schedule, search
from adaptax._metric.iterate import Iterate, Trial
from adaptax._metric.probing import columns, diagonal, difference, probes
from adaptax._metric.probing.request import Caller
from adaptax._metric.state import AutoState, Halves, Phase, Report, State
from adaptax._momentum.state import FORMAT, MomentumState
from adaptax._problem.face import Face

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
        table[Phase.LIMITED] = Halves(quasi_newton.propose_limited, quasi_newton.observe_limited)
    if state.dense:
        table[Phase.DENSE] = Halves(quasi_newton.propose_dense, quasi_newton.observe_dense)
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
    return steps(state) | {k: probing(k, each) for k, each in measuring.callers(state).items()}


def _run(phases: dict[int, Halves], half: Callable, state: Any, out: Any, wanted: Flag) -> tuple:
    """`half(halves, state)` of the phase that the state is in, if that is `wanted`."""
    carry, now = (state, out), trees.where(wanted, state.phase, np.int32(-1))
    for phase, halves in sorted(phases.items()):
        carry = control.when(now == phase, lambda old, h=halves: half(h, old[0]), carry)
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
