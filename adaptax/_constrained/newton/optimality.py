"""The verdict's tests of stationarity and curvature, where there are matrices to make them with."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import linalg

from adaptax._arrays import trees
from adaptax._arrays.factor import cholesky
from adaptax._arrays.space import scatter
from adaptax._constrained.newton import scaling
from adaptax._constrained.newton.active import ROUNDINGS, ActiveSet
from adaptax._constrained.newton.program import INWARDS, Model, Program
from adaptax._constrained.newton.system import System, condensed, regularisation
from adaptax._constrained.verdict import Values
from adaptax._solver import tolerances

UNCERTAIN = 0.01  # The most of the objective's gradient that the rounding of J^T y may hide.
INVERSE_ITERATIONS = 4
PROBES = 2  # The gradients that `rises_both_ways` takes.


def values(program: Program, model: Model, sizes: Array) -> Values:
    """A variable has vanished if it is below a rounding of its size."""
    vanished = jnp.where(abs(model.x) <= program.eps * sizes, model.x, 0)
    return Values(model.c, model.scales, model.c - model.jacobian @ vanished)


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
    floor = program.eps * sizes * (tolerance / tolerances.of(x).loose) ** 2
    short = abs(program.clip(x + dx) - x) <= tolerance * abs(x) + floor
    slope = abs(active.dual[:n]) * unit[:n] / f
    curved = (regularisation(program.eps) * abs(dx) / unit[:n] <= slope / 2) | (slope == 0)
    return (short & curved).all()


def multipliers_are_settled(
    program: Program, model: Model, active: ActiveSet, dy: Array, sizes: Array, tolerance: Array
) -> Array:
    """|J^T dy| <= tolerance * the gradient's terms. What redundant constraints trade is not seen."""
    rounding = program.eps * trees.divide(scaling.work(model), sizes)
    settled = abs(dy @ model.jacobian) <= tolerance * (model.forces + model.bending) + rounding
    return (settled | active.held[: program.n]).all()


def slope_is_resolved(program: Program, model: Model, active: ActiveSet, sizes: Array) -> Array:
    """eps |J|^T |y| << |g| + |H| |x|. Multipliers that have run away would hide any slope."""
    hidden = jnp.where(active.held[: program.n], 0, ROUNDINGS * program.eps * model.forces)
    return (sizes * (UNCERTAIN * (abs(model.grad) + model.bending) - hidden)).sum() >= 0


def curves_upwards(program: Program, model: Model, system: System) -> Array:
    """p.H.p >= 0, up to rounding, for each p along the active constraints; and `rises_both_ways`."""
    matrix, blur = condensed(system)
    factor = cholesky(matrix)
    return ~jnp.isnan(factor[-1, -1]) & rises_both_ways(program, model, system, factor, blur)


def rises_both_ways(
    program: Program, model: Model, system: System, factor: Array, blur: Array
) -> Array:
    """The slope turns upwards on both sides along the softest direction p, or on neither.

    H alone cannot tell a level floor from an inflection or a tail. If it has no curvature, p is as
    long as x. Otherwise p only reaches past the tolerance.
    """
    n, x, unit = program.n, model.x, system.units

    def soften(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        p = linalg.cho_solve((factor, True), blur * old[0])
        return p / abs(p).max(), old[1] * abs(p).max()

    free = system.balance[:n] > 0.5
    start = jnp.where(free, scatter(x, jnp.zeros((), jnp.int32)), 0), jnp.ones_like(model.value)
    p, length = lax.fori_loop(0, INVERSE_ITERATIONS, soften, start)
    p = jnp.where(free & jnp.isfinite(p), p * trees.clip(length, 10 * tolerances.of(x).loose, 1), 0)
    # What takes p off the constraints is charged for, as it was in the factorisation.
    charge = unit.f * system.stiffness @ (system.jacobian @ p) ** 2
    p = p * unit.w[:n]
    noise = 16 * program.eps * abs(p) @ (model.forces + abs(model.hessian) @ (abs(x) + abs(p)))

    def rise(move: Array) -> tuple[Array, Array]:
        room = jnp.where(INWARDS * move < 0, (program.ends[:, :n] - x) / move, 1).min()
        share = jnp.minimum(room, 1)
        change = program.slope(program.clip(x + share * move), model.y) - model.slope[:n]
        return change @ move + share * charge, share

    rises, shares = lax.map(rise, INWARDS * p)
    tail = (rises.min() <= noise) & (rises.max() > 100 * noise) & (shares.min() > 0.1)
    return ~(rises < -noise).any() & ~tail
