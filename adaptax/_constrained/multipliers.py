"""Least-squares multipliers (18.21), without a Jacobian in memory.

The augmented Lagrangian's own, lambda - rho r, magnify the rounding of a constraint by its penalty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, jaxprs, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Tree
from adaptax._arrays.vectors import Vector
from adaptax._constrained.lagrangian import linearised
from adaptax._constrained.ranges import Ranges
from adaptax._solver.problem import Problem

STEPS = 20  # Of conjugate gradients,
ACCURACY = 1e-6  # unless they have cut the squared residual of the normal equations by this.


class _Fit(NamedTuple):
    y: Vector
    residual: Vector  # g - J^T y, in the free variables.
    direction: Vector
    square: Array
    goal: Array
    steps: Array


def fitted(
    problem: Problem, ranges: Ranges, space: Space, x: Tree, y: Vector, weights: Vector, due: Array
) -> Vector:
    """The y near the given one that best solves J^T y = g.

    `weights` precondition the fit, and are zero for the constraints that are not active.
    """
    along = jaxprs.if_supported(
        lambda v: jax.vmap(lambda v: jax.jvp(ranges.values, (x,), (v,))[1])(v),
        jax.tree.map(lambda leaf: leaf[None], x),
    )
    if along is None or problem.opaque:
        return y
    _, _, gradient = linearised(problem, ranges, x)
    face, pull_back = problem.face_at(x, gradient(y)), jax.vjp(ranges.values, x)[1]

    def step(old: _Fit) -> _Fit:
        rows = along(jax.tree.map(lambda leaf: leaf[None], space.tree(old.residual)))
        normal = vec.where(weights > 0, jax.tree.map(lambda leaf: leaf[0], rows), 0)
        (square,) = ranges.space.sums(weights * normal * normal)
        direction = weights * normal + trees.divide(square, old.square) * old.direction
        change = space.vector(face.only_free(trees.conj(*pull_back(direction))))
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
            (square > goal) & jnp.isfinite(alpha), new, old._replace(steps=new.steps + STEPS)
        )

    zero = jnp.zeros((), space.dtype)
    steps = jnp.where(due, 0, STEPS).astype(jnp.int32)
    start = _Fit(y, space.vector(face.slope), trees.zeros_like(y), zero, zero, steps)
    return control.while_loop(lambda fit: fit.steps < STEPS, step, start).y
