"""The augmented Lagrangian of lower <= c(x) <= upper (Nocedal and Wright, chapter 17).

    L(x) = f(x) - lambda.r + rho.r^2 / 2,    r = clip(lambda / rho, c - upper, c - lower)

The residual r is zero exactly where x is feasible and complementary to the multipliers lambda.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.trees import Tree
from adaptax._arrays.vectors import Vector
from adaptax._constrained.ranges import Ranges
from adaptax._problem.problem import Problem
from adaptax._tracing.capture import capture


def estimate(ranges: Ranges, c: Vector, multipliers: Vector, penalty: Vector) -> tuple:
    """r, and the next multipliers lambda - rho r, which are exactly zero where c is slack."""
    slack = multipliers / penalty
    r = vec.clip(slack, c - ranges.upper, c - ranges.lower)
    return r, vec.where(r == slack, 0, multipliers - penalty * r)


def pulled_back(pull_back: Callable, weights: Vector) -> Tree:
    """J^T weights. At a kink such as that of a norm at zero JAX gives NaN, and this no slope."""
    return jax.tree.map(lambda v: jnp.where(jnp.isnan(v), 0, v), trees.conj(*pull_back(weights)))


def linearised(problem: Problem, ranges: Ranges, x: Tree) -> tuple[Array, Vector, Callable]:
    """f and c at x, and the function from lambda to the Lagrangian's gradient g - J^T lambda."""
    (value, grad), (c, pull_back) = problem.value_and_grad(x), jax.vjp(ranges.values, x)
    return value, c, lambda weights: trees.combine((1, grad), (-1, pulled_back(pull_back, weights)))


def augmented(
    problem: Problem, ranges: Ranges, x0: Tree, multipliers: Vector, penalty: Vector
) -> Problem:
    """The problem of minimising L, whose gradient is g - J^T (lambda - rho r)."""

    def value_and_grad(x: Tree) -> tuple[Array, Tree]:
        value, c, gradient = linearised(problem, ranges, x)
        r, following = estimate(ranges, c, multipliers, penalty)
        (terms,) = ranges.space.sums(r * (penalty * r / 2 - multipliers))
        return value + terms, gradient(following)

    return problem._replace(value_and_grad=capture(value_and_grad, x0))
