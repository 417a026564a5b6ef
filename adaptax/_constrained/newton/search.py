"""The backtracking line search, with a filter. A step has to lower one of

    phi(w) = f(x) - mu sum(log(gaps))        theta(w) = |c(x) - s|_1

against the point that it leaves and each of the last few. mu and the units change at every step,
so the filter holds what phi and theta are made from.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control
from adaptax._constrained.newton.barrier import Direction
from adaptax._constrained.newton.program import INWARDS, Model, Program
from adaptax._constrained.newton.state import Filter, Point, Units

ARMIJO = 1e-4
WORST = 10.0  # A step may multiply theta by this, or bring it to the root of the constraint count.
TRIALS = 30


class Search(NamedTuple):
    """Where a line search ended."""

    alpha: Array
    trials: Array
    found: Array


def remembered(program: Program, old: Filter, model: Model, at: Point) -> Filter:
    """The filter with this point in place of its oldest."""
    entry = Filter(model.value, program.gaps(at.w), abs(model.c - at.w[program.n :]))
    return jax.tree.map(lambda new, rows: jnp.concatenate([new[None], rows[:-1]]), entry, old)


def search(
    program: Program,
    model: Model,
    at: Point,
    along: Direction,
    units: Units,
    past: Filter,
) -> Search:
    """Halve the step until the filter accepts it. Its first entry is the point itself."""
    n, dw, gaps = program.n, along.step.w, program.gaps(at.w)

    def measures(entry: Filter) -> tuple[Array, Array]:
        barrier = jnp.log(entry.gaps / gaps).sum(axis=(-2, -1))
        return entry.value - along.mu * barrier, (entry.residual / units.w[n:]).sum(axis=-1)

    phis, thetas = measures(past)
    slope = model.grad @ dw[:n] - along.mu * jnp.where(program.barred, INWARDS * dw / gaps, 0).sum()
    phi_noise = 10 * program.eps * (abs(model.value) + abs(model.grad) @ abs(model.x))
    theta_noise = 10 * program.eps * (model.scales / units.w[n:]).sum()
    # The switching condition: once theta is slight beside what phi can lose, phi has to fall.
    restores = (thetas[0] > theta_noise) & (thetas[0] > -ARMIJO * slope / units.f)
    # So short a step is Newton's at its best, and its gain may be lost in rounding.
    slight = program.eps ** (1 / 3) / abs(dw / units.w).max()

    def trial(old: Search) -> Search:
        alpha = old.alpha / 2
        w = program.clip(at.w + alpha * dw)
        value, c = program.values(w[:n])
        phi, theta = measures(Filter(value, program.gaps(w), abs(c - w[n:])))
        gains = phi <= model.value + ARMIJO * alpha * jnp.minimum(slope, 0) + phi_noise
        gains |= restores & (theta <= (1 - ARMIJO * alpha) * thetas[0])
        undominated = ((phi < phis + phi_noise) | (theta < thetas + theta_noise))[1:].all()
        bounded = theta <= jnp.maximum(WORST * thetas[0], len(c) ** 0.5)
        accepted = (gains & undominated & bounded) | (alpha < slight)
        return Search(alpha, old.trials + 1, jnp.isfinite(phi + theta) & accepted)

    start = Search(2 * along.primal, jnp.zeros((), jnp.int32), jnp.asarray(False))
    return control.loop(lambda s: ~s.found & (s.trials < TRIALS), trial, start)
