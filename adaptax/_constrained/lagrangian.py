"""The augmented Lagrangian of lower <= c(x) <= upper (Nocedal and Wright, chapter 17).

    L(x) = f(x) - lambda.r + rho.r^2 / 2,    r = clip(lambda / rho, c - upper, c - lower)

The residual r is zero exactly where x is feasible and complementary to the multipliers lambda.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.capture import Captured, capture
from adaptax._arrays.space import Space, is_whole
from adaptax._arrays.trees import Tree
from adaptax._arrays.vectors import Vector
from adaptax._solver.problem import Problem


class Constraints(NamedTuple):
    """A user's constraints. The ends of their ranges are trees like what `fun` returns."""

    fun: Captured
    lower: Tree
    upper: Tree

    def settled(self, order: int) -> "Constraints":
        """As for `Captured`. The solve itself differentiates them once."""
        return self._replace(fun=self.fun.settled(order + 1))

    @property
    def has_rules(self) -> bool:
        return self.fun.has_rules


class Ranges(NamedTuple):
    """The same as one vector."""

    space: Space
    values: Callable[[Tree], Vector]
    lower: Vector
    upper: Vector

    @staticmethod
    def of(given: Constraints, x: Tree, batch: frozenset) -> "Ranges":
        zeros = (jnp.zeros_like(c, trees.scalar_dtype(x)) for c in jax.tree.leaves(given.fun(x)))
        like = jax.tree.unflatten(jax.tree.structure(given.lower), zeros)
        space = Space(like, is_whole(like, batch), batch)
        ends = (space.vector(jax.tree.map(trees.spread_like, end, like)) for end in given[1:])
        return Ranges(space, lambda x: space.vector(given.fun(x)), *ends)

    def violation(self, c: Vector) -> Vector:
        """The distance of each value from its range."""
        return abs(c - vec.clip(c, self.lower, self.upper))

    def estimate(self, c: Vector, multipliers: Vector, penalty: Vector) -> tuple[Vector, Vector]:
        """r, and the next multipliers lambda - rho r, which are exactly zero where c is slack."""
        slack = multipliers / penalty
        r = vec.clip(slack, c - self.upper, c - self.lower)
        return r, vec.where(r == slack, 0, multipliers - penalty * r)


def linearised(problem: Problem, ranges: Ranges, x: Tree) -> tuple[Array, Vector, Callable]:
    """f and c at x, and the function from lambda to the Lagrangian's gradient g - J^T lambda."""
    (value, grad), (c, pull_back) = problem.value_and_grad(x), jax.vjp(ranges.values, x)
    return value, c, lambda weights: trees.combine((1, grad), (-1, trees.conj(*pull_back(weights))))


def augmented(
    problem: Problem, ranges: Ranges, x0: Tree, multipliers: Vector, penalty: Vector
) -> Problem:
    """The problem of minimising L, whose gradient is g - J^T (lambda - rho r)."""

    def value_and_grad(x: Tree) -> tuple[Array, Tree]:
        value, c, gradient = linearised(problem, ranges, x)
        r, following = ranges.estimate(c, multipliers, penalty)
        (terms,) = ranges.space.sums(r * (penalty * r / 2 - multipliers))
        return value + terms, gradient(following)

    return problem._replace(value_and_grad=capture(value_and_grad, x0))
