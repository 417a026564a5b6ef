"""A constrained solve, from the problem to its result."""

import jax
import jax.numpy as jnp
from jax import lax

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._constrained import kkt, outer
from adaptax._constrained.lagrangian import Constraints, Ranges
from adaptax._constrained.state import ConstrainedState
from adaptax._solver import tolerances
from adaptax._solver.call import Settings, Start
from adaptax._solver.derivatives import Solution
from adaptax._solver.problem import Problem
from adaptax._solver.status import Status
from adaptax._solver.stopping import Limits
from adaptax._step import estimates


def solve(
    settings: Settings, problem: Problem, constraints: Constraints, start: Start, limits: Limits
) -> dict:
    """The fields of a result."""
    batch = problem.batch(start.x0)
    still, fixed, start, limits = lax.stop_gradient((problem, constraints, start, limits))
    ranges = Ranges.of(fixed, start.x0, batch)
    end = outer.solve(settings, still, ranges, start, limits)
    inner, status, violation = end.inner, end.outer.status, ranges.violation(end.at.c)

    # No derivative is known through a prox whose kinks are not.
    sound = (status == Status.CONVERGED) & (not problem.opaque)
    found = Solution((inner.best.x, end.outer.multipliers), end.at.value, sound)
    moving = Ranges.of(constraints, start.x0, batch)
    smooth = problem._replace(prox=None) if problem.opaque else problem
    (x, multipliers), value = kkt.differentiable(smooth, moving, found, end.outer.penalty)

    unmet = vec.where(
        violation <= tolerances.of(x).loose * end.at.scales, 0, trees.ones_like(violation)
    )
    return dict(
        x=x,
        value=value,
        grad_norm=inner.best.norm,
        steps=inner.steps,
        grad_evals=inner.grad_evals,
        status=status,
        history=end.history,
        state=ConstrainedState(inner, end.outer),
        multipliers=ranges.space.tree(multipliers),
        violation=ranges.space.maxima(violation)[0],
        _diagnosis=end.diagnosis._replace(unmet=jax.tree.map(jnp.bool_, ranges.space.tree(unmet))),
        **estimates.read(inner.optimizer)._asdict(),
    )
