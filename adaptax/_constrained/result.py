"""A constrained solve, from where Newton steps left it to its result."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import trees
from adaptax._arrays.space import Space
from adaptax._constrained import kkt, outer
from adaptax._constrained.attempt import Attempt, last_point
from adaptax._constrained.outer import Ending
from adaptax._constrained.ranges import Constraints, Ranges
from adaptax._constrained.state import InteriorState
from adaptax._solver.call import Settings, Start
from adaptax._solver.derivatives import Solution
from adaptax._solver.problem import Problem
from adaptax._solver.status import RUNNING, Status
from adaptax._solver.stopping import Limits
from adaptax._step.estimates import Estimates


def _after_newton(
    settings: Settings,
    problem: Problem,
    ranges: Ranges,
    start: Start,
    limits: Limits,
    attempt: Attempt,
) -> Ending:
    """Newton's ending or, where the solve was handed over, the augmented Lagrangian's."""
    newton, space = attempt.state, Space(start.x0, True, ranges.space.batch)
    x, y = last_point(attempt, space)
    point, handed, readings = space.tree(x), newton.status == RUNNING, newton.readings
    fresh, met = Start(point, None, None), newton.memory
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
    constraints: Constraints,
    start: Start,
    limits: Limits,
    attempt: Attempt | None,
) -> dict:
    """The fields of a result."""
    batch = problem.batch(start.x0)
    still, fixed, start, limits = lax.stop_gradient((problem, constraints, start, limits))
    ranges = Ranges.of(fixed, start.x0, batch)
    if attempt is not None:
        end = _after_newton(settings, still, ranges, start, limits, attempt)
        method = kkt.by_factoring(end.x, end.multipliers)
    else:
        if isinstance(start.state, InteriorState):
            start = start._replace(state=start.state.lagrangian)
        end = outer.solve(settings, still, ranges, start, limits)
        method = kkt.by_multipliers(end.state.outer.penalty)

    # No derivative is known through a prox whose kinks are not.
    sound: Array = (end.status == Status.CONVERGED) & (not problem.opaque)
    found = Solution((end.x, end.multipliers), end.value, sound, method=method)
    smooth = problem._replace(prox=None) if problem.opaque else problem
    moving = Ranges.of(constraints, start.x0, batch)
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
