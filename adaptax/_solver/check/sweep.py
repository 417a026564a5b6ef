"""The Newton step for few variables, from all n conjugate directions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._solver.check.line import CURVED, FLAT, LOWER, SLOPED, Ground, follow
from adaptax._solver.check.newton import Newton, worst
from adaptax._step.auto import dense

REPEATS = 2  # Of a direction that proves far from conjugate to those before it.


class _Sweep(NamedTuple):
    factor: Array
    curved: Array  # Which columns are done, conjugate and of unit curvature.
    diagonal: Array  # Of the Hessian, as far as those columns show it.
    column: Array
    repeats: Array
    shape: Array
    partial: Array
    way_down: Array
    evals: Array


def sweep(ground: Ground, known: Array | None, active: Array) -> Newton:
    """Make the columns of J conjugate one by one, starting from a `known` J if there is one."""
    site = ground.site
    x, n = jnp.asarray(site.x), len(jnp.asarray(site.x))
    free = jnp.asarray(site.centre.face.only_free(jnp.ones_like(x))) > 0
    scales = jnp.where(x == 0, ground.span, abs(x)) if known is None else dense.scales(known)
    start = jnp.diag(jnp.where(free, scales, 0))
    if known is not None:
        # A variable that shaking did not stir needs a direction of its own, to be told from dead.
        silent = (x != 0) & (site.slope == 0) & (ground.noise.long == 0)
        start = jnp.where(jnp.all(free & ~silent), known, start)

    def conjugate(old: _Sweep) -> _Sweep:
        here, later = trees.one_hot(n, old.column), jnp.arange(n, dtype=jnp.int32) > old.column
        p = old.factor @ here.astype(x.dtype)
        guess = jnp.asarray(known is not None, x.dtype)
        line = follow(ground, p, (p * old.diagonal) @ p, guess, active)
        curved = line.shape == CURVED
        product = jnp.where(curved, line.product, 0)
        overlaps = product @ old.factor
        # What is left of the earlier columns is taken out. If that was most of p, try it again.
        earlier = jnp.where(old.curved, overlaps, 0)
        curvature = p @ product - earlier @ earlier
        sound = curved & (curvature > earlier @ earlier)
        # At a singular minimum no one Hessian fits all lines, but each turns up within a hair.
        alone = curved & ~sound & line.close & (old.repeats == REPEATS)
        earlier, curvature = trees.where(alone, (0 * earlier, p @ product), (earlier, curvature))
        sound |= alone
        again = curved & ~sound & (old.repeats < REPEATS)
        failed = curved & ~sound & ~again
        # A direction of negative curvature is scaled by its size, for the method to go on with.
        bent = jnp.where(line.shape == LOWER, abs(p @ line.product), 0)
        curvature = jnp.where(sound, curvature, jnp.where(bent > 0, bent, 1))
        rest = p - old.factor @ earlier
        # A column that is tried again takes its probe's length, lest its curvature underflow.
        length = jnp.where(again & (p @ product == 0), abs(line.step), 1 / jnp.sqrt(curvature))
        factor = old.factor - jnp.outer(rest, jnp.where(later & sound, overlaps / curvature, 0))
        return _Sweep(
            factor=jnp.where(here[None, :], (rest * length)[:, None], factor),
            curved=old.curved | (here & sound),
            diagonal=old.diagonal + jnp.where(sound, (product / jnp.sqrt(curvature)) ** 2, 0),
            column=jnp.where(again, old.column, old.column + 1),
            repeats=jnp.where(again, old.repeats + 1, 0),
            shape=worst(old.shape, jnp.where(failed & line.steep, SLOPED, line.shape)),
            partial=old.partial | failed,
            way_down=line.step * p,
            evals=old.evals + line.evals,
        )

    zero, zeros = jnp.zeros((), jnp.int32), jnp.zeros_like(x)
    end = control.while_loop(
        lambda now: active & (now.column < n) & (now.shape != LOWER),
        conjugate,
        _Sweep(start, zeros > 0, zeros, zero, zero, zero + FLAT, zero > 0, zeros, zero),
    )
    used = jnp.where(end.curved[None, :], end.factor, 0)
    step = jnp.where(end.shape == LOWER, end.way_down, -used @ (site.slope @ used))
    # The method gets every direction back, and those not measured as short as their parts allow.
    parts = jnp.sqrt(jnp.sum(end.factor * (end.diagonal[:, None] * end.factor), axis=0))
    factor = (
        end.factor / jnp.where(end.curved | (parts < 1) | (end.shape == LOWER), 1, parts)[None, :]
    )
    factor += jnp.diag(jnp.where(free, 0, scales))
    compliance = trees.divide(jnp.ones_like(x), end.diagonal)
    return Newton(
        end.shape,
        step,
        lambda g: site.space.norm(g @ used),
        compliance,
        factor,
        end.partial,
        end.evals,
    )
