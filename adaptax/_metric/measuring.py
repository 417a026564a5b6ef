"""The phases in which a method has its metric measured by probes."""

import jax.numpy as jnp
import numpy as np

from adaptax._arrays import control, trees
from adaptax._metric import dense, limited, search
from adaptax._metric.iterate import Iterate, Trial
from adaptax._metric.probing import columns, probes
from adaptax._metric.probing.difference import CLEAR, Shape
from adaptax._metric.probing.request import Accuracy, Caller, Outcome, Request
from adaptax._metric.schedule import HANDFUL, WINDOW
from adaptax._metric.state import Phase, State, WithDense
from adaptax._momentum.lipschitz import FIRST_STEP


def callers(state: State) -> dict[int, Caller]:
    """Those of the phases that a state has the parts for."""
    table: dict[int, Caller] = {}
    if state.diagonal:
        table[Phase.DIAGONAL] = Caller(request, after_diagonal)
    if state.dense:
        table[Phase.COLUMNS] = Caller(request, after_column)
    return table


def request(state: State, at: Iterate) -> Request:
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
