"""The augmented Lagrangian, and what is measured where a round of it has ended."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.space import Space, scatter
from adaptax._arrays.trees import Tree
from adaptax._arrays.vectors import Vector
from adaptax._constrained.state import Outer
from adaptax._constrained.verdict import ALLOWANCE, Ranges, Values, allowed_violation
from adaptax._problem import Problem, evaluate_near_bounds
from adaptax._solver.record import tolerances_of
from adaptax._tracing.capture import capture

# The augmented Lagrangian of lower <= c(x) <= upper (Nocedal and Wright, chapter 17).
#     L(x) = f(x) - lambda.r + rho.r^2 / 2,    r = clip(lambda / rho, c - upper, c - lower)
# The residual r is zero exactly where x is feasible and complementary to the multipliers lambda.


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


# What the augmented Lagrangian measures at a point, for the verdict and for its penalties.
# Nothing here has a unit. A constraint is measured against its scale s_i, the change in it when
# each variable changes by its own size, and the objective against the like scale F of its own.

PROBES = 16  # The random moves that measure the scales.
RUNGS = 24  # The lengths, each a quarter of the last, at which a move is tried on the violation.
UNCERTAIN = 0.01  # The most of the gradient that the multipliers may leave unexplained.
CLEAR = 2.0  # A violation of so many times what is allowed can be called infeasible.
GAIN = 0.01  # The share of the violation that a move has to remove, to count as lowering it.


class Survey(NamedTuple):
    """The problem at the point where a round ended."""

    x: Vector
    value: Array
    norm: Array  # Of the objective's gradient.
    size: Array  # F.
    constraints: Values
    allowed: Vector  # The violation that rounding explains.


class Surveyor(NamedTuple):
    """The problem, in vectors."""

    problem: Problem
    ranges: Ranges
    space: Space

    def values(self, x: Vector) -> Vector:
        return self.ranges.values(self.space.tree(x))

    def feasible(self, x: Vector) -> Vector:
        return self.space.vector(self.problem.feasible(self.space.tree(x)))

    def nearby(self, x: Vector) -> Vector:
        """The constraints at the nearest point that the bounds allow."""
        return self.values(self.feasible(x))

    def survey(self, point: Tree, outer: Outer) -> tuple[Survey, Array]:
        """The problem at a point, and the gradients that this took."""
        space, problem, x = self.space, self.problem, self.space.vector(point)
        value, grad, twice = evaluate_near_bounds(problem, point, space.inner)
        # At first the mean is added: a penalty that starts too low costs less than one too high.
        total, nonzero = space.sums(abs(x), x != 0)
        mean = trees.where(nonzero > 0, trees.divide(total, nonzero), 1)
        size = abs(x) + trees.where(outer.rounds == 0, mean, 0)
        norm, change = space.norms(space.vector(grad), space.vector(grad) * size)
        if problem.penalty is not None:
            penalty = InnerProduct.giving(value).total(jnp.asarray(problem.penalty(point)))
            change += penalty.astype(change.dtype)
        c = self.values(x)
        # The span of a variable that is held at zero comes only of the first, weak penalties.
        loose = tolerances_of(point).loose
        idle = (abs(space.vector(grad) * x) < loose * change) & (space.vector(grad) != 0)
        vanished = (abs(x) <= loose * outer.span) | (idle & (abs(x) <= loose**0.5 * outer.span))
        at_zero = self.nearby(vec.where(vanished, 0, x))
        values = Values(c, self._scales(x, size, c), vec.where(vec.isfinite(at_zero), at_zero, c))
        allowed = allowed_violation(self.nearby, x, values, (space, self.ranges.space))
        allowed = vec.where(allowed > 0, allowed, space.eps * self.ranges.violation(c))
        # No tolerance is finer than a constraint's own rounding.
        values = values._replace(scales=vec.maximum(values.scales, allowed / loose))
        return Survey(x, value, norm, change, values, allowed), 1 + jnp.asarray(twice, jnp.int32)

    def _scales(self, x: Vector, size: Vector, c: Vector) -> Vector:
        """The root mean square slope of each constraint along random moves, so with no Jacobian."""
        share = self.space.eps**0.5

        def probe(seed: Array, total: Vector) -> Vector:
            move = share * size * scatter(x, jnp.asarray(seed))
            ahead = self.feasible(x + move)
            change = self.values(vec.where(ahead == x, self.feasible(x - move), ahead)) - c
            return vec.hypot(total, vec.where(vec.isfinite(change), change, 0))

        total = jax.lax.fori_loop(jnp.int32(0), jnp.int32(PROBES), probe, trees.zeros_like(c))
        return total / (share * PROBES**0.5)

    def is_stationary(self, point: Tree, multipliers: Vector) -> Array:
        """|g - J^T y|.|x| <= UNCERTAIN * (|g| + |H x|).|x|.

        The check of L is far sharper, but it reads values, whose digits a constant can take.
        """
        problem, space, x = self.problem, self.space, self.space.vector(point)
        share = space.eps**0.5
        near = self.feasible(x + share * x * scatter(x, jnp.asarray(0)))
        grad, other = (problem.value_and_grad(p)[1] for p in (point, space.tree(near)))
        pull_back = jax.vjp(self.ranges.values, point)[1]
        slope = trees.combine((1, grad), (-1, pulled_back(pull_back, multipliers)))
        slope, grad = space.vector(problem.face_at(point, slope).slope), space.vector(grad)
        terms = abs(grad) + abs(space.vector(other) - grad) / share
        left, allowed = space.sums(abs(slope * x), terms * abs(x))
        return ~(left > UNCERTAIN * allowed)

    def violation_is_least(
        self, at: Survey, multipliers: Vector, span: Vector, asked: Array
    ) -> Array:
        """Whether no move lowers phi, the sum of squared violations v_i weighted by |y_i| / v_i.

        To first order, no point within x's size / sqrt(tolerance) meets the constraints. A variable
        that has vanished may only be held there by the objective, so its size is its `span`. And
        phi does not fall along its steepest descent or a random line, for where x never had a size.
        """
        ranges, space, x = self.ranges, self.space, at.x
        c, pull_back = jax.vjp(ranges.values, space.tree(x))
        v, loose = ranges.violation(c), tolerances_of(space.like).loose
        y, weights = vec.where(v > 0, multipliers, 0), vec.divide(abs(multipliers), v)
        (phi,) = ranges.space.sums(abs(y) * v)
        down = space.vector(pulled_back(pull_back, multipliers))
        down = vec.where(self._can_move(x, down), down, 0)
        size = vec.where(abs(x) <= loose * span, span, x)
        reach, square, peak = *space.sums(abs(down * size), down * down), *space.peaks(x)
        descent = trees.divide(phi, square) * down
        random = trees.where(peak > 0, peak, 1) * 4.0 ** (RUNGS // 2) * scatter(x, jnp.asarray(0))

        def rung(old: tuple) -> tuple:
            k, _ = old
            move = trees.where(k % 2 == 0, descent, random) * 0.25 ** (k // 2).astype(phi.dtype)
            left = ranges.violation(self.nearby(x + move))
            # A constraint that is met has no weight, so breaking one ends the comparison.
            lower, broken = ranges.space.sums(weights * left * left, (v == 0) & (left > 0))
            return k + 1, ~((lower < (1 - GAIN) * phi) & (broken == 0))

        def has_more(old: tuple) -> Array:
            k, least = old
            return least & (k < 2 * RUNGS)

        # Rounding alone gives phi a slope, which is ignored where v is well above rounding.
        slopes, large = at.allowed / (ALLOWANCE * space.eps), v > CLEAR * at.allowed
        blur, clear = ranges.space.sums(vec.where(large, weights * at.allowed * slopes, 0), large)
        flat = asked & (clear > 0) & (phi > 0) & (reach <= loose**0.5 * phi + blur)
        _, least = control.loop(has_more, rung, (jnp.zeros((), jnp.int32), flat))
        return least

    def _can_move(self, x: Vector, direction: Vector) -> Vector:
        """Where no bound stops a variable from moving that way."""
        if self.problem.inside is None:
            return direction != 0
        inwards = self.space.vector(self.problem.inside(self.space.tree(x))) - x
        fixed = self.feasible(x + jnp.inf) == self.feasible(x - jnp.inf)
        return ~(vec.each(jnp.sign, inwards) * direction < 0) & ~fixed
