"""Acting on the schedule: probes of the diagonal, and the change to a costlier method."""

from jax import Array

from adaptax._arrays import trees
from adaptax._metric import schedule
from adaptax._metric.schedule import Plan
from adaptax._metric.state import Phase, State


def review(plan: Plan, state: State, step: schedule.Stride) -> tuple[State, Array]:
    """Let the schedule see a step, and begin any probes. Returns whether to `escalate`."""
    # Heavy ball has no rate until it has found L.
    counts = step.counts & ~((state.method == Phase.MOMENTUM) & state.tuning.lipschitz.probing)
    pace, change, probe = schedule.review(
        plan, state.pace, state.method, step._replace(counts=counts)
    )
    state = state._replace(pace=pace)
    if state.limited:
        state = state._replace(phase=trees.where(probe, Phase.DIAGONAL, state.phase))
    return plan_columns(plan, state, change & (plan.after(state.method) == Phase.DENSE)), change


def plan_columns(plan: Plan, state: State, condition: Array) -> State:
    """Where `condition` holds, give the dense metric the columns that it begins by probing."""
    if not (state.columns and plan.probes_columns):
        return state
    return state._replace(columns=state.columns._replace(todo=state.columns.todo | condition))


def escalate(plan: Plan, state: State, condition: Array) -> State:
    """Where `condition` holds, go on to the next method."""
    method = trees.where(condition, plan.after(state.method), state.method)
    return state._replace(method=method).restarted(condition)
