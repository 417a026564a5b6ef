"""The barrier's steps, and their line search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._constrained.program import INWARDS, Model, Program
from adaptax._constrained.state import Filter, Point, Units
from adaptax._constrained.system import Factored

PUSH = 0.1  # How far inside the ends a run starts, as a share of each unit or range.
FIRST_MU = 0.1  # In the objective's unit.
CENTRING = 1e-4  # The least centring parameter sigma.
LAG = 0.01  # mu stays above this share of the infeasibility, or the iterates would jam at an end.
BOUNDARY = 0.99  # The least tau of the fraction to the boundary rule.


class Direction(NamedTuple):
    """A step, and the greatest shares of it that keep the gaps and z positive."""

    step: Point
    mu: Array
    primal: Array
    dual: Array


def start(program: Program, model: Model, units: Units) -> Point:
    """A point inside the ends and on the central path."""
    lower, upper = program.ends
    push = PUSH * jnp.minimum(units.w, upper - lower)
    w = trees.clip(jnp.concatenate([model.x, model.c]), lower + push, upper - push)
    z = jnp.where(program.barred, FIRST_MU * units.f / program.gaps(w), 0)
    return Point(w, (z[0] - z[1])[program.n :], z)


def sigma(program: Program, at: Point) -> Array:
    """Sigma = z / gap."""
    return jnp.where(program.fixed, jnp.inf, (at.z / program.gaps(at.w)).sum(axis=0))


def infeasibility(program: Program, model: Model, at: Point) -> Array:
    """c - s, without what is only rounding. Redundant constraints would magnify that."""
    residual = model.c - at.w[program.n :]
    return jnp.where(abs(residual) > 4 * program.eps * model.scales, residual, 0)


def _with_z(program: Program, at: Point, pull: Array | float, dw: Array, dy: Array) -> Point:
    """A whole step, towards z = `pull`, which is mu / gap."""
    dw = jnp.where(program.fixed, 0, dw)
    return Point(dw, dy, pull - at.z - at.z / program.gaps(at.w) * INWARDS * dw)


def _to_boundary(program: Program, at: Point, step: Point, tau: Array | float) -> Array:
    """The fraction to the boundary rule, for w and for z."""
    falls = jnp.stack([-INWARDS * step.w / program.gaps(at.w), trees.divide(-step.z, at.z)])
    return tau / jnp.maximum(jnp.where(program.barred, falls, 0).max(axis=(1, 2)), tau)


def direction(
    program: Program, system: Factored, at: Point, predictor: tuple[Array, Array], correct: Array
) -> Direction:
    """The `predictor`, Newton's dw and dy for mu = 0, chooses mu.

    If asked to `correct`, it also bends the step, as in Mehrotra's method.
    """
    units, gaps, pairs = system.system.units, program.gaps(at.w), program.barred.sum()
    affine, residual = (
        _with_z(program, at, 0.0, *predictor),
        infeasibility(program, system.model, at),
    )
    primal, dual = _to_boundary(program, at, affine, 1.0)
    moved, dz = primal * INWARDS * affine.w, dual * affine.z
    now, then = (gaps * at.z).sum(), ((gaps + moved) * (at.z + dz)).sum()

    mean = now / jnp.maximum(pairs, 1).astype(now.dtype)
    infeasible = abs(residual / units.w[program.n :]).max()
    mu = trees.clip(trees.divide(then, now) ** 3, CENTRING, 1) * mean
    mu = jnp.maximum(mu, jnp.minimum(mean, LAG * infeasible * units.f))
    mu = jnp.maximum(mu, program.eps / 10 * units.f)

    pull = jnp.where(program.barred, (mu - jnp.where(correct, moved * dz, 0)) / gaps, 0)
    step = _with_z(
        program, at, pull, *system.solve(system.model.slope - pull[0] + pull[1], residual)
    )
    tau = trees.clip(1 - mu / units.f, BOUNDARY, 1 - program.eps ** (1 / 3))
    return Direction(step, mu, *_to_boundary(program, at, step, tau))


def moved(program: Program, at: Point, along: Direction, alpha: Array) -> Point:
    """The next point. y and z go as far as they can, unless the line search cut the step."""
    w, step = program.clip(at.w + alpha * along.step.w), along.step
    central = along.mu / program.gaps(w)
    z = trees.clip(at.z + along.dual * step.z, central / 1e10, central * 1e10)
    y = at.y + along.dual * alpha / along.primal * step.y
    return Point(w, y, jnp.where(program.barred, z, 0))


def error(program: Program, model: Model, at: Point, units: Units) -> Array:
    """The greatest residual of stationarity and feasibility."""
    dual = jnp.where(program.fixed, 0, model.slope - at.z[0] + at.z[1]) * units.w / units.f
    primal = infeasibility(program, model, at) / units.w[program.n :]
    return abs(jnp.concatenate([dual, primal])).max()


def indecision(program: Program, at: Point, units: Units) -> Array:
    """The greatest min(gap, z). Once it is small, each end is clearly active or clearly not."""
    return jnp.minimum(program.gaps(at.w) / units.w, at.z * units.w / units.f).max()


def crossover(program: Program, at: Point, units: Units) -> Point:
    """Put x on the bounds that are active, and zero the multipliers of the other constraints."""
    active = at.z * units.w / units.f > program.gaps(at.w) / units.w
    w = jnp.where(active[0], program.ends[0], jnp.where(active[1], program.ends[1], at.w))
    return Point(w, jnp.where((active.any(axis=0) | program.fixed)[program.n :], at.y, 0), at.z)


# The backtracking line search, with a filter. A step has to lower one of
#     phi(w) = f(x) - mu sum(log(gaps))        theta(w) = |c(x) - s|_1
# against the point that it leaves and each of the last few. mu and the units change at every step,
# so the filter holds what phi and theta are made from.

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
