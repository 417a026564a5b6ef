"""Newton steps on the active set, and the tests of the point that they reach."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import linalg

from adaptax._arrays import trees
from adaptax._arrays.matrices import cholesky
from adaptax._arrays.space import scatter
from adaptax._constrained.program import INWARDS, Model, Program, mean_work
from adaptax._constrained.state import Point, Units
from adaptax._constrained.system import System, condensed, regularisation
from adaptax._constrained.verdict import ALLOWANCE, Values, allowed_violation
from adaptax._solver.record import tolerances_of

# Newton steps on the KKT conditions of the active set, which is read from x and y alone.
# They end what the barrier began: variables land exactly on their bounds, and the multipliers of
# slack constraints at exactly zero.

ROUNDINGS = 4.0  # A residual within so many roundings of its terms is taken as zero.


class ActiveSet(NamedTuple):
    """What is held at an end, and the residuals of the KKT conditions with it held."""

    held: Array
    dual: Array
    primal: Array

    @property
    def sigma(self) -> Array:
        return jnp.where(self.held, jnp.inf, jnp.zeros_like(self.dual))

    def on_it(self, dw: Array, dy: Array) -> tuple[Array, Array]:
        """dx and dy, with exact zeros for the active bounds and the slack constraints."""
        n = len(dw) - len(dy)
        return jnp.where(self.held, 0, dw)[:n], jnp.where(self.held[n:], dy, 0)


def identify(program: Program, model: Model) -> ActiveSet:
    """A bound is active if x presses on it; a constraint if it has a multiplier or is violated."""
    n, error = program.n, ROUNDINGS * program.eps
    slope = model.slope[:n]
    slope = jnp.where(abs(slope) > error * (model.forces + model.bending), slope, 0)
    lower, upper = program.ends[:, :n]
    # The slope was taken just inside the bounds. What comes only of that move presses on nothing.
    nudge = program.inside(model.x) - model.x
    force = slope - model.hessian @ nudge
    force = jnp.where(abs(force) > error * abs(model.hessian) @ abs(nudge), force, 0)
    pressed = ((model.x <= lower) & (jnp.minimum(slope, force) > 0)) | (
        (model.x >= upper) & (jnp.maximum(slope, force) < 0)
    )
    gap = model.c - program.ranges.active_end(model.c, model.y)
    gap = jnp.where(abs(gap) > ALLOWANCE * program.eps * model.scales, gap, 0)
    held = jnp.concatenate([pressed, (model.y != 0) | (gap != 0)]) | program.fixed
    return ActiveSet(held, jnp.where(held, 0, jnp.concatenate([slope, model.y])), gap)


def moved(program: Program, at: Point, dx: Array, dy: Array, units: Units) -> Point:
    """The point after a step. Whatever is within the step's own error of zero or a bound, is at it.

    A multiplier that no end allows is dropped, which frees its constraint.
    """
    n, share = program.n, program.eps**0.5 / 10
    unit_x, unit_y = units.w[:n], units.f / units.w[n:]
    error = share * abs(dx / unit_x).max()
    x, y = at.w[:n] + dx, at.y + dy
    x = jnp.where(abs(x) <= error * unit_x, 0, x)
    lower, upper = program.ends[:, :n]
    near = error * unit_x + ROUNDINGS * program.eps * abs(x)
    x = jnp.where(x <= lower + near, lower, jnp.where(x >= upper - near, upper, x))

    clear = abs(y) > jnp.maximum(error, share * abs(dy / unit_y).max()) * unit_y
    side = jnp.where(at.y != 0, at.y, y)
    end = jnp.where(y > 0, program.ends[0, n:], program.ends[1, n:])
    allowed = program.fixed[n:] | (((y > 0) == (side > 0)) & jnp.isfinite(end))
    return at._replace(w=at.w.at[:n].set(x), y=jnp.where(clear & allowed, y, 0))


UNCERTAIN = 0.01  # The most of the objective's gradient that the rounding of J^T y may hide.
INVERSE_ITERATIONS = 4
FARTHEST = 0.8  # The longest probe, in sizes. A whole one would land on zero, which may be level.
PROBES = 2  # The gradients that `curves_upwards` takes.


def constraint_values(program: Program, model: Model, sizes: Array) -> Values:
    """A variable has vanished if it is below a rounding of its size."""
    vanished = jnp.where(abs(model.x) <= program.eps * sizes, model.x, 0)
    return Values(model.c, model.scales, model.c - model.jacobian @ vanished)


def is_within_rounding(program: Program, model: Model, at: Values, wanted: Array) -> Array:
    """Each violation is within the rounding of x, or else within the rounding that is measured."""
    violation = jnp.minimum(*map(program.ranges.violation, (at.c, at.at_zero)))
    met = violation <= ALLOWANCE * program.eps * at.scales
    spaces, asked = (program.space, program.ranges.space), wanted & ~met.all()
    allowed = allowed_violation(
        lambda x: program.constraints(program.clip(x)), model.x, at, spaces, asked
    )
    return (met | (violation <= allowed)).all()


def step_is_short(
    program: Program,
    system: System,
    active: ActiveSet,
    x: Array,
    dx: Array,
    sizes: Array,
    tolerance: Array,
) -> Array:
    """|dx_i| <= tolerance * |x_i|, and not because regularisation bore the slope in place of H."""
    n, (unit, f, _) = program.n, system.units
    # A variable at zero has no size of its own. It gets a rounding of theirs only at the loosest.
    floor = program.eps * sizes * (tolerance / tolerances_of(x).loose) ** 2
    short = abs(program.clip(x + dx) - x) <= tolerance * abs(x) + floor
    slope = abs(active.dual[:n]) * unit[:n] / f
    curved = (regularisation(program.eps) * abs(dx) / unit[:n] <= slope / 2) | (slope == 0)
    return (short & curved).all()


def multipliers_are_settled(
    program: Program, model: Model, active: ActiveSet, dy: Array, sizes: Array, tolerance: Array
) -> Array:
    """|J^T dy| <= tolerance * the gradient's terms. Redundant constraints may trade freely."""
    blur = program.eps * trees.divide(mean_work(model), sizes)
    settled = abs(dy @ model.jacobian) <= tolerance * (model.forces + model.bending) + blur
    return (settled | active.held[: program.n]).all()


def slope_is_resolved(program: Program, model: Model, active: ActiveSet, sizes: Array) -> Array:
    """eps |J|^T |y| << |g| + |H| |x|. Multipliers that have run away would hide any slope."""
    hidden = jnp.where(active.held[: program.n], 0, ROUNDINGS * program.eps * model.forces)
    return (sizes * (UNCERTAIN * (abs(model.grad) + model.bending) - hidden)).sum() >= 0


def curves_upwards(program: Program, model: Model, system: System) -> Array:
    """p.H.p >= 0, up to rounding, for p along the active constraints. The softest is probed."""
    # A penalty on the normals hides the curvature across them. They are first made orthonormal,
    # since those of discretised dynamics are all but dependent.
    gram = system.jacobian @ system.jacobian.T
    ridge = 16 * program.eps * jnp.maximum(gram.diagonal(), 1)
    normals = linalg.solve_triangular(cholesky(gram + jnp.diag(ridge)), system.jacobian, lower=True)
    normals /= program.eps**0.25
    factor = cholesky(condensed(system, normals))

    def soften(_: Array, p: Array) -> Array:
        p = linalg.cho_solve((factor, True), p)
        return p / abs(p).max()

    free = system.balance[: program.n] > 0.5
    p = jnp.where(free, scatter(model.x, jnp.zeros((), jnp.int32)), 0)
    p = lax.fori_loop(0, INVERSE_ITERATIONS, soften, p)
    p = jnp.where(free & jnp.isfinite(p), p, 0)
    penalty = system.units.f * ((normals @ p) ** 2).sum()
    rises = _rises_both_ways(program, model, p * system.units.w[: program.n], penalty)
    return ~jnp.isnan(factor[-1, -1]) & rises


def _rises_both_ways(program: Program, model: Model, p: Array, penalty: Array) -> Array:
    """The slope along p turns upwards on both sides, or on neither. `penalty` adds to p.H.p.

    H alone cannot tell a level floor from an inflection or a tail. So the probe goes as far as
    rounding leaves x in doubt: at least past the tolerance, and with no curvature most of p.
    """
    x, ends = model.x, program.ends[:, : program.n]
    noise = 16 * program.eps * abs(p) @ (model.forces + abs(model.hessian) @ (abs(x) + abs(p)))
    curvature = p @ model.hessian @ p + penalty
    length = jnp.where(curvature > noise, noise / curvature, 1)
    length = trees.clip(length, 10 * tolerances_of(x).loose, FARTHEST)

    def rise(way: Array) -> tuple[Array, Array, Array]:
        room = jnp.where(INWARDS * way < 0, (ends - x) / way, 1).min()
        t = jnp.minimum(room, length)
        change = program.slope(program.clip(x + t * way), model.y) - model.slope[: program.n]
        return change @ way + t * penalty, t, (silent & (change != 0)).any()

    # A variable that has no curvature, and yet gains a slope, may be on a saddle of higher order.
    silent = (p != 0) & (model.hessian == 0).all(axis=1) & (model.jacobian == 0).all(axis=0)
    rises, reached, woken = lax.map(rise, INWARDS * p)
    tail = (rises.min() <= noise) & (rises.max() > 100 * noise) & (reached.min() > length / 10)
    return ~(rises < -noise).any() & ~tail & ~woken.any()
