"""After the rounds: a point that meets the constraints, and the multipliers that fit it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.trees import Tree
from adaptax._arrays.vectors import Vector
from adaptax._constrained.state import Outer
from adaptax._constrained.survey import Survey, Surveyor, linearised, pulled_back
from adaptax._solver.record import Status
from adaptax._tracing import jaxprs

# Gauss-Newton steps from a point that is nearly feasible to one that is so up to rounding.
# Rounds find x only to a tolerance, and far from the origin that can hide a large violation, or a
# contradiction. Each variable moves in proportion to its size, and one on a bound stays.

STEPS = 4  # Of Gauss-Newton,
ITERATIONS = 1000  # and the most of conjugate gradients in each.
FARTHEST = 10.0  # The longest move, in tolerances on x.


class _Search(NamedTuple):
    """Conjugate gradients on the linearised violation. Moves are relative to the sizes."""

    move: Vector
    c: Vector  # What the linearisation predicts there.
    direction: Vector
    square: Array  # Of the last gradient.
    iteration: Array
    going: Array


def _step(problem: Surveyor, x: Vector, size: Vector, allowed: Vector) -> Vector:
    """The move that minimises the squared violations, each over what is `allowed`."""
    ranges, space = problem.ranges, problem.space
    c, pull_back = jax.vjp(ranges.values, space.tree(x))
    if inside := problem.problem.inside:
        size = vec.where(space.vector(inside(space.tree(x))) == x, size, 0)
    weights = vec.divide(1.0, allowed)

    def residual(c: Vector) -> Vector:
        return weights * (c - vec.clip(c, ranges.lower, ranges.upper))

    def iterate(old: _Search) -> _Search:
        r = residual(old.c)
        # The factor eps keeps the gradient near the size of r.
        gradient = space.eps * size * space.vector(pulled_back(pull_back, weights * r))
        (square,) = space.sums(gradient * gradient)
        direction = trees.divide(square, old.square) * old.direction - gradient
        share = trees.divide(space.eps**0.5, space.peaks(direction)[0])
        slope = (problem.nearby(x + share * size * direction) - c) * trees.divide(space.eps, share)
        change = vec.where((r != 0) | (ranges.lower == ranges.upper), weights * slope, 0)
        fall, bend = ranges.space.sums(-r * change, change * change)
        alpha = trees.where(fall > 0, trees.divide(fall, bend), 0)
        new = old.c + alpha * slope
        (worst,) = ranges.space.peaks(residual(new))
        move = old.move + alpha * space.eps * direction
        going = (worst > 0.25) & (alpha > 0) & (old.iteration < ITERATIONS)
        return _Search(move, new, direction, square, old.iteration + 1, going)

    zeros, none = trees.zeros_like(x), jnp.zeros((), jnp.int32)
    start = _Search(zeros, c, zeros, none.astype(space.dtype), none, jnp.asarray(True))
    return size * control.loop(lambda search: search.going, iterate, start).move


class Restored(NamedTuple):
    """Where the steps led."""

    x: Vector
    feasible: Array
    near: Array  # Whether it is still the point that the rounds found, up to their tolerance.


def restored(
    problem: Surveyor, at: Survey, span: Vector, tolerance: Array | float, asked: Array
) -> Restored:
    """Take steps until the constraints are met.

    A constraint such as x_1 = 0 has no rounding once its variables vanish, so it is also read with
    those at zero, provided that no constraint is then violated by more than the `tolerance`.
    """
    ranges, space, allowed = problem.ranges, problem.space, at.allowed
    before, at_zero = map(ranges.violation, (at.constraints.c, at.constraints.at_zero))

    def attempt(old: tuple) -> tuple:
        k, x, _ = old
        # A variable that has shrunk may be the one that has to move, so later steps let it.
        size = trees.where(k < STEPS // 2, abs(x), vec.maximum(abs(x), span))
        x = space.rounded(problem.feasible(x + _step(problem, x, size, allowed)))
        return k + 1, x, ranges.violation(problem.values(x))

    def unfinished(old: tuple) -> Array:
        k, _, violation = old
        return asked & (k < STEPS) & (ranges.space.sums(~(violation <= allowed))[0] > 0)

    _, x, after = control.loop(unfinished, attempt, (jnp.zeros((), jnp.int32), at.x, before))
    (harmed,) = ranges.space.sums(~(at_zero <= allowed + tolerance * at.constraints.scales))
    vanishes = (at_zero <= allowed) & (after <= before) & (harmed == 0)
    (unmet,) = ranges.space.sums(~(after <= allowed) & ~vanishes)
    size = abs(at.x)
    reach = vec.where(size <= tolerance * span, 2 * size, FARTHEST * tolerance * size)
    (far,) = space.sums(~(abs(x - at.x) <= reach))
    return Restored(x, asked & (unmet == 0), far == 0)


# Least-squares multipliers, without a Jacobian in memory.
# The augmented Lagrangian's own, lambda - rho r, magnify the rounding of a constraint by its
# penalty.

FIT_STEPS = 20  # Of conjugate gradients,
ACCURACY = 1e-12  # unless they have cut the squared residual of the normal equations by this.


class _Fit(NamedTuple):
    y: Vector
    residual: Vector  # g - J^T y in the free variables, times their sizes.
    direction: Vector
    square: Array
    goal: Array
    steps: Array


def fitted_multipliers(at: Surveyor, x: Tree, outer: Outer, active: Vector) -> Vector:
    """The y near a converged solve's that best solves J^T y = g. Only `active` entries change."""
    (problem, ranges, space), y = at, outer.multipliers
    along = jaxprs.if_supported(
        lambda v: jax.vmap(lambda v: jax.jvp(ranges.values, (x,), (v,))[1])(v),
        jax.tree.map(lambda leaf: leaf[None], x),
    )
    if along is None or problem.opaque:
        return y
    _, _, gradient = linearised(problem, ranges, x)
    face, pull_back = problem.face_at(x, gradient(y)), jax.vjp(ranges.values, x)[1]
    # Each equation counts by the size of its variable, and the penalties precondition the fit.
    force, weights = (
        abs(space.vector(gradient(trees.zeros_like(y)))),
        vec.where(active, outer.penalty, 0),
    )
    (work,) = space.sums(force * outer.span)
    span = outer.span / space.eps**0.5  # One that is held at zero has hardly any.
    size = vec.divide(work * span, work + force * span)

    def step(old: _Fit) -> _Fit:
        rows = along(jax.tree.map(lambda leaf: leaf[None], space.tree(size * old.residual)))
        normal = vec.where(active, jax.tree.map(lambda leaf: leaf[0], rows), 0)
        (square,) = ranges.space.sums(weights * normal * normal)
        direction = weights * normal + trees.divide(square, old.square) * old.direction
        change = size * space.vector(face.only_free(trees.conj(*pull_back(direction))))
        alpha = trees.divide(square, space.sums(change * change)[0])
        goal = jnp.where(old.steps == 0, ACCURACY * square, old.goal)
        new = _Fit(
            old.y + alpha * direction,
            old.residual - alpha * change,
            direction,
            square,
            goal,
            old.steps + 1,
        )
        return trees.where(
            (square > goal) & jnp.isfinite(alpha), new, old._replace(steps=new.steps + FIT_STEPS)
        )

    zero = jnp.zeros((), space.dtype)
    steps = jnp.where(outer.status == Status.CONVERGED, 0, FIT_STEPS).astype(jnp.int32)
    start = _Fit(y, size * space.vector(face.slope), trees.zeros_like(y), zero, zero, steps)
    return control.while_loop(lambda fit: fit.steps < FIT_STEPS, step, start).y
