"""The fields of a result: a solve that is not differentiated, and then its implicit derivatives."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays.kernel import kernel
from adaptax._constrained import handover
from adaptax._constrained.newton.attempt import Attempt
from adaptax._constrained.ranges import Constraints, Ranges
from adaptax._derivatives import implicit, kkt
from adaptax._derivatives.implicit import Solution
from adaptax._metric import cost
from adaptax._metric.auto import Auto
from adaptax._metric.state import Phase
from adaptax._problem.problem import Problem
from adaptax._solver import linear, metric_on_demand
from adaptax._solver.call import Call, Settings, Start
from adaptax._solver.report import estimates
from adaptax._solver.stopping.record import Limits
from adaptax._solver.stopping.status import Status, reported


def _solve(settings: Settings, problem: Problem, start: Start, limits: Limits) -> tuple:
    """The last state, the history and the diagnosis."""
    if (system := problem.system) is not None:
        inner = problem.inner(start.x0)
        limits = linear.relative_to(system.b, limits, inner)
        if isinstance(settings.rule, Auto):
            reports = settings.history, settings.progress
            work = cost.work(problem, Phase.MOMENTUM, start.x0, settings.progress)
            run = kernel(
                lambda: linear.run(system, start.x0, start.state, limits, inner, *reports, work),
                cost.runs_in_order(problem, start.x0),
            )
            return *run(), None
    return metric_on_demand.solve(settings, Call.finish, problem, start, limits)


def unconstrained(settings: Settings, problem: Problem, start: Start, limits: Limits) -> dict:
    """Those of a problem with at most bounds and a prox."""
    state, history, diagnosis = _solve(settings, *lax.stop_gradient((problem, start, limits)))
    # Stalling short of a given tolerance is a matter of rounding. Failing the check is not.
    rounded = (state.status == Status.STALLED) & (limits.rtol is not None)
    found = Solution(state.best.x, state.best.value, (state.status == Status.CONVERGED) | rounded)
    if problem.opaque:
        bound = state.optimizer.tuning.lipschitz
        found = found._replace(lipschitz=jnp.where(bound.probing, 0, bound.constant))
    x, value = implicit.differentiable(problem, found)
    return dict(
        x=x,
        value=value,
        grad_norm=state.best.norm,
        steps=state.steps,
        grad_evals=state.grad_evals,
        status=reported(state.status),
        history=history,
        state=state,
        _diagnosis=diagnosis,
        **estimates.read(state.optimizer)._asdict(),
    )


def constrained(
    settings: Settings,
    problem: Problem,
    constraints: Constraints,
    start: Start,
    limits: Limits,
    attempt: Attempt | None,
) -> dict:
    """Those of one with constraints, after any `attempt` at Newton steps."""
    inner = problem.inner(start.x0)
    still, fixed, start, limits = lax.stop_gradient((problem, constraints, start, limits))
    ranges = Ranges.of(fixed, start.x0, inner)
    end = handover.solve(settings, still, ranges, start, limits, attempt)
    if attempt is None:
        method = kkt.by_multipliers(end.state.outer.penalty)
    else:
        method = kkt.by_factoring(end.x, end.multipliers)

    # No derivative is known through a prox whose kinks are not.
    sound: Array = (end.status == Status.CONVERGED) & (not problem.opaque)
    found = Solution((end.x, end.multipliers), end.value, sound, method=method)
    smooth = problem._replace(prox=None) if problem.opaque else problem
    moving = Ranges.of(constraints, start.x0, inner)
    (x, multipliers), value = kkt.differentiable(smooth, moving, found)
    unmet = ranges.space.tree(jax.tree.map(lambda mask: mask.astype(value.dtype), end.unmet))
    return dict(
        x=x,
        value=value,
        grad_norm=end.grad_norm,
        steps=end.steps,
        grad_evals=end.grad_evals,
        status=end.status,
        history=end.history,
        state=end.state,
        multipliers=ranges.space.tree(multipliers),
        violation=ranges.space.maxima(end.violation)[0],
        _diagnosis=end.diagnosis._replace(unmet=jax.tree.map(jnp.bool_, unmet)),
        **end.estimates._asdict(),
    )
