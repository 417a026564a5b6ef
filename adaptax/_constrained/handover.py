"""The rest of a constrained solve, which Newton steps may hand to the augmented Lagrangian."""

import jax.numpy as jnp

from adaptax._arrays import trees
from adaptax._arrays.space import Space
from adaptax._constrained.lagrangian import outer
from adaptax._constrained.lagrangian.outer import Ending
from adaptax._constrained.newton.attempt import Attempt, last_point
from adaptax._constrained.ranges import Ranges
from adaptax._constrained.state import InteriorState
from adaptax._problem.problem import Problem
from adaptax._solver.call import Settings, Start
from adaptax._solver.report.estimates import Estimates
from adaptax._solver.stopping.record import Limits
from adaptax._solver.stopping.status import Interim


def _after_newton(
    settings: Settings,
    problem: Problem,
    ranges: Ranges,
    start: Start,
    limits: Limits,
    attempt: Attempt,
) -> Ending:
    """Newton's ending or, where the solve was handed over, the augmented Lagrangian's."""
    newton, space = attempt.state, Space(start.x0, True, ranges.space.inner)
    x, y = last_point(attempt, space)
    point, handed, readings = space.tree(x), newton.status == Interim.RUNNING, newton.readings
    fresh, met = Start(point, None, None, start.estimator), newton.memory
    state, diagnosis = outer.unstarted(settings, problem, ranges, fresh, limits, y)
    own = Ending(
        x=point,
        multipliers=y,
        value=problem.value_and_grad(point)[0],
        violation=ranges.violation(ranges.values(point)),
        unmet=attempt.unmet,
        grad_norm=readings.norm,
        steps=newton.steps,
        grad_evals=newton.grad_evals,
        status=newton.status,
        history=attempt.history,
        state=state,
        diagnosis=diagnosis,
        estimates=Estimates(readings.rate, jnp.minimum(met.lowest, met.highest), met.highest),
    )
    if not settings.rounds:
        return own._replace(state=InteriorState(newton, state))

    # The rounds begin as a warm start, so that their check still refers to x0.
    if start.state is not None:
        state = trees.where(attempt.tried, state, start.state.lagrangian)
    limits = limits._replace(max_steps=limits.max_steps - attempt.steps)
    end = outer.solve(settings, problem, ranges, start._replace(state=state), limits, y, handed)
    end = end._replace(
        steps=newton.steps + end.steps - jnp.maximum(state.inner.steps, 0),
        grad_evals=newton.grad_evals + end.grad_evals - state.inner.grad_evals,
        history=end.history and attempt.history and outer.appended(attempt.history, end.history),
    )
    end = trees.where(handed, end, own)
    w = newton.point.w.at[: len(x)].set(space.vector(end.x))
    newton = newton._replace(
        point=newton.point._replace(w=w, y=end.multipliers),
        steps=end.steps,
        grad_evals=end.grad_evals,
        status=end.status,
    )
    return end._replace(state=InteriorState(newton, end.state))


def solve(
    settings: Settings,
    problem: Problem,
    ranges: Ranges,
    start: Start,
    limits: Limits,
    attempt: Attempt | None,
) -> Ending:
    """The ending of a solve that began with this `attempt` at Newton steps, or with none."""
    if attempt is not None:
        return _after_newton(settings, problem, ranges, start, limits, attempt)
    if isinstance(start.state, InteriorState):
        start = start._replace(state=start.state.lagrangian)
    return outer.solve(settings, problem, ranges, start, limits)
