"""Least-squares multipliers, without a Jacobian in memory.

The augmented Lagrangian's own, lambda - rho r, magnify the rounding of a constraint by its penalty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.trees import Tree
from adaptax._arrays.vectors import Vector
from adaptax._constrained.lagrangian.augmented import linearised
from adaptax._constrained.lagrangian.survey import Surveyor
from adaptax._constrained.state import Outer
from adaptax._solver.stopping.status import Status
from adaptax._tracing import jaxprs

STEPS = 20  # Of conjugate gradients,
ACCURACY = 1e-6  # unless they have cut the squared residual of the normal equations by this.


class _Fit(NamedTuple):
    y: Vector
    residual: Vector  # g - J^T y in the free variables, times their sizes.
    direction: Vector
    square: Array
    goal: Array
    steps: Array


def fitted(at: Surveyor, x: Tree, outer: Outer, active: Vector) -> Vector:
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
            (square > goal) & jnp.isfinite(alpha), new, old._replace(steps=new.steps + STEPS)
        )

    zero = jnp.zeros((), space.dtype)
    steps = jnp.where(outer.status == Status.CONVERGED, 0, STEPS).astype(jnp.int32)
    start = _Fit(y, size * space.vector(face.slope), trees.zeros_like(y), zero, zero, steps)
    return control.while_loop(lambda fit: fit.steps < STEPS, step, start).y
