"""Whether to begin with Newton steps: where they fit, and are predicted to be quicker.

Times are in nanoseconds, as in `cost`.
"""

from typing import NamedTuple

import jax.numpy as jnp

from adaptax._arrays import trees
from adaptax._arrays.space import count, is_whole
from adaptax._arrays.trees import Tree
from adaptax._constrained.ranges import Constraints
from adaptax._metric import cost, schedule
from adaptax._metric.auto import Auto
from adaptax._metric.state import Phase
from adaptax._problem.problem import Problem
from adaptax._solver.call import Settings
from adaptax._sweeps.scheduler import Work
from adaptax._tracing import timing

LARGEST = 2500  # The most variables and constraints together: a matrix of 50 MB in float64.
NEWTON_STEPS = 15  # Those that a solve usually takes.
PREFERENCE = 3.0  # Newton steps may be this much slower alone, where they halve the compile time.


class Prediction(NamedTuple):
    """What a step of each method takes, and the steps that it needs."""

    newton: Work
    lagrangian: Work

    def favours_newton(self, batch: int = 1) -> bool:
        newton, lagrangian = (w.steps * (w.launches / batch + w.arithmetic) for w in self)
        return newton <= (PREFERENCE if batch == 1 else 1) * lagrangian


def predict(
    settings: Settings, problem: Problem, constraints: Constraints, x: Tree, equalities: int
) -> Prediction | None:
    """The prediction, or None if Newton steps are not to be taken even outside a batch."""
    inner, functions = problem.inner(x), (problem.value_and_grad, constraints.fun)
    if not (
        isinstance(settings.rule, Auto)
        and settings.rule.metric is None
        and (problem.prox is None or (problem.penalty is None and not problem.opaque))
        and trees.epsilon(x) == jnp.finfo(trees.scalar_dtype(x)).eps
        and all(f.is_sized and not f.ties_a_batch for f in functions)
        and is_whole((x, constraints.fun(x)), inner)
    ):
        return None
    n, m = count(x), sum(kind.size for kind in constraints.fun.shapes)
    if not 0 < n <= LARGEST - m:
        return None
    launches, gradient = timing.of(problem.value_and_grad) + 2 * timing.of(constraints.fun)
    matrices = 0.03 * (n + m) ** 3 + 0.03 * n * n * (m + n / 3) + 12 * (n + m) ** 2 + 2000
    newton = Work(3 * launches + 30_000, (2 * n + 3) * gradient + matrices, NEWTON_STEPS)
    launch, step = cost.step(Phase.DENSE if n <= schedule.FEW else Phase.LIMITED, n)
    # Equalities that are coupled, as those of dynamics are, lose conditioning as their square.
    steps = 200 + 20 * m + equalities**2
    prediction = Prediction(newton, Work(launches + launch, gradient + step, steps))
    return prediction if prediction.favours_newton() else None
