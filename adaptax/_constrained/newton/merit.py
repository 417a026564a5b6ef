"""The backtracking line search, on the l1 merit function (19.26) with a weight for each constraint.

phi(w) = f(x) - mu sum(log(gaps)) + weights.|c(x) - s|
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._constrained.newton import barrier
from adaptax._constrained.newton.barrier import Direction
from adaptax._constrained.newton.program import INWARDS, Model, Program
from adaptax._constrained.newton.state import Point, Units

ARMIJO = 1e-4
MARGIN = 1.5  # By which a weight exceeds its multiplier.
TRIALS = 30


class Search(NamedTuple):
    """Where a line search ended."""

    alpha: Array
    trials: Array
    found: Array


def weights(old: Array, at: Point, along: Direction) -> Array:
    """Powell's rule: at least each new multiplier, and slow to fall."""
    y = abs(at.y + along.step.y)
    return jnp.maximum(y, (old + y) / 2)


def search(
    program: Program,
    model: Model,
    at: Point,
    along: Direction,
    units: Units,
    least: Array,
    due: Array,
) -> Search:
    """Halve the step until phi falls enough, with weights of at `least` those given."""
    n, dw, gaps = program.n, along.step.w, program.gaps(at.w)
    residual = abs(barrier.infeasibility(program, model, at))
    slope = model.grad @ dw[:n] - along.mu * jnp.where(program.barred, INWARDS * dw / gaps, 0).sum()
    # The weights rise together until the step is a direction of descent (18.36).
    bend = jnp.maximum(dw[:n] @ model.hessian @ dw[:n], 0)
    lacking = jnp.maximum(2 * slope + bend - MARGIN * least @ residual, 0)
    nu = MARGIN * least + trees.divide(lacking, (residual / units.w[n:]).sum()) / units.w[n:]
    descent = jnp.minimum(slope - nu @ residual, 0)
    terms = abs(model.value) + abs(model.grad) @ abs(model.x) + nu @ model.scales
    highest = model.value + nu @ abs(model.c - at.w[n:]) + 10 * program.eps * terms
    # So short a step is Newton's at its best, and its gain may be lost in the rounding of f.
    slight = program.eps ** (1 / 3) / abs(dw / units.w).max()

    def trial(old: Search) -> Search:
        alpha = old.alpha / 2
        w = program.clip(at.w + alpha * dw)
        value, c = program.values(w[:n])
        phi = value - along.mu * jnp.log(program.gaps(w) / gaps).sum() + nu @ abs(c - w[n:])
        falls = (phi <= highest + ARMIJO * alpha * descent) | (alpha < slight)
        return Search(alpha, old.trials + 1, jnp.isfinite(phi) & falls)

    start = Search(2 * along.primal, jnp.zeros((), jnp.int32), jnp.asarray(False))
    return control.while_loop(lambda s: due & ~s.found & (s.trials < TRIALS), trial, start)
