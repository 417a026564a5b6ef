"""The Newton step at a site: from all n conjugate directions, or by conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.space import scatter
from adaptax._arrays.trees import Tree
from adaptax._solver.check.line import CURVED, FLAT, LOWER, SLOPED, Ground, follow
from adaptax._solver.check.site import ULPS
from adaptax._step.auto import dense, diagonal

REPEATS = 2  # Of a direction that proves far from conjugate to those before it.
RESIDUAL = 0.03  # Conjugate gradients stop when the scaled residual has fallen to this share.
STIR = 0.2  # The share of their first residual that is random, so as to meet a saddle's way down.


class Newton(NamedTuple):
    """What the probes found."""

    shape: Array  # The worst of the lines' shapes, and FLAT only if all were.
    step: Tree  # With a shape of LOWER, the move to the lower point.
    norm: Callable[[Tree], Array]  # Of a gradient, in the metric that was measured.
    compliance: Tree  # About the inverse of the Hessian's diagonal, and 0 where that is.
    metric: Tree  # J, or the scales s.
    partial: Array  # Whether some direction could not be measured, having no slope to speak of.
    evals: Array


def _worst(so_far: Array, shape: Array) -> Array:
    return jnp.where((so_far == FLAT) | (shape > FLAT), shape, so_far)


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


def complete(ground: Ground, known: Array | None, active: Array) -> Newton:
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
            shape=_worst(old.shape, jnp.where(failed & line.steep, SLOPED, line.shape)),
            partial=old.partial | failed,
            way_down=line.step * p,
            evals=old.evals + line.evals,
        )

    zero, zeros = jnp.zeros((), jnp.int32), jnp.zeros_like(x)
    end = control.while_loop(
        lambda sweep: active & (sweep.column < n) & (sweep.shape != LOWER),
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


class _Scaling(NamedTuple):
    scale: Tree
    felt: Tree  # 1 for a variable whose gradient a probe changed.
    length: Array
    rounds: Array
    even: Array
    found: Array  # Whether the last round could be used.
    evals: Array


class _Descent(NamedTuple):
    step: Tree
    residual: Tree
    direction: Tree
    square: Array  # Of the scaled residual.
    softness: Array  # The last direction's curvature over its stiffness.
    shape: Array
    stirring: Array
    going: Array
    evals: Array


def _scales(ground: Ground, known: Tree, seed: Array, active: Array) -> _Scaling:
    """Scales that even out the Hessian's rows."""
    site, space = ground.site, ground.site.space
    share = ULPS * trees.epsilon(space.like) * ground.noise.clearance

    def one_round(old: _Scaling) -> _Scaling:
        size, n = space.sums(lambda x, s: [abs(x / s), jnp.ones_like(x)], site.x, old.scale)
        unit = trees.divide(1.0, space.largest(lambda s, span: s / span, old.scale, ground.span))
        length = old.length * share * jnp.where(size > 0, size / n, unit)

        def entry(z: Array, s: Array, x: Array, span: Array) -> Array:
            return z * jnp.clip(length * s, share * abs(x), share**0.5 * span)

        def probe(carry: tuple[Tree, Array, Array]) -> tuple:
            response, count, evals = carry
            noise = scatter(site.x, seed + diagonal.PROBES * old.rounds + count)
            move = jax.tree.map(entry, noise, old.scale, site.x, ground.span)
            found = site.probe(site.centre.face.only_free(move))
            return (
                diagonal.note(response, old.scale, move, found.change),
                count + 1,
                evals + found.evals,
            )

        start = trees.zeros_like(site.x), jnp.zeros_like(old.evals), old.evals
        response, _, evals = control.while_loop(lambda c: c[1] < diagonal.PROBES, probe, start)
        new = diagonal.rescale(space, response, old.scale, site.slope, jnp.asarray(True))
        felt = jax.tree.map(lambda a, b: jnp.where(b > 0, 1, a), old.felt, response)
        unfelt = ~space.any(lambda felt: felt != 0, response)
        length = old.length * jnp.where(new.found, 1, jnp.where(unfelt, 1 / share**0.5, 0.01))
        return _Scaling(new.scale, felt, length, old.rounds + 1, new.even, new.found, evals)

    zero = jnp.zeros((), jnp.int32)
    start = _Scaling(
        known, trees.zeros_like(known), jnp.ones((), space.dtype), zero, ~active, active, zero
    )
    return control.while_loop(lambda s: ~s.even & (s.rounds < diagonal.ROUNDS), one_round, start)


def partial(
    ground: Ground, known: Tree, seed: Array, budget: Array, far: Callable, active: Array
) -> Newton:
    """Run conjugate gradients on scaled variables, starting from the `known` scales.

    They end early once their step is `far`, since it only grows.
    """
    site, space = ground.site, ground.site.space
    scaling = _scales(ground, known, seed, active)
    scale = site.centre.face.only_free(scaling.scale)
    compliance = jax.tree.map(lambda s, felt: s * s * felt, scale, scaling.felt)

    def norm(gradient: Tree) -> Array:
        return space.norm(jax.tree.map(jnp.multiply, scale, gradient))

    def scaled(residual: Tree) -> Tree:
        return jax.tree.map(lambda s, r: s * (s * r), scale, residual)

    # Residuals are in units of the first. The first direction is a random one, and stirs the rest.
    size = norm(site.slope)
    unit = jnp.where(size > 0, size, 1)
    stir = jax.tree.map(
        lambda z, c, s: jnp.where(c > 0, z * s, 0), scatter(site.x, -seed), compliance, scale
    )

    def descend(old: _Descent) -> _Descent:
        p, stirring = old.direction, old.stirring
        stiffness = space.sums(lambda p, s: [(p / s) ** 2], p, scaling.scale)[0]
        line = follow(ground, p, stiffness, stiffness * old.softness / 3, old.going)
        curved = line.shape == CURVED
        product = jax.tree.map(lambda y: jnp.where(curved, y, 0), line.product)
        curvature = space.dot(p, product)
        alpha = jnp.where(
            stirring, trees.divide(STIR, norm(product)), trees.divide(old.square, curvature)
        )
        residual = trees.combine((1, old.residual), (-alpha, product))
        square = norm(residual) ** 2
        beta = jnp.where(stirring, 0, trees.divide(square, old.square))
        step = trees.combine((1, old.step), (alpha * size, p))
        step = trees.where(line.shape == LOWER, trees.combine((line.step, p)), step)
        evals = old.evals + line.evals
        unfinished = (curved | (stirring & (line.shape == FLAT))) & (square > RESIDUAL**2)
        shape = _worst(old.shape, jnp.where(unfinished & (evals >= budget), SLOPED, line.shape))
        going = unfinished & (evals < budget) & (stirring | ~far(step, compliance))
        direction = trees.combine((1, scaled(residual)), (beta, p))
        softness = jnp.where(curved, curvature / stiffness, 1)
        return _Descent(
            step, residual, direction, square, softness, shape, jnp.asarray(False), going, evals
        )

    one, zero = jnp.ones((), space.dtype), jnp.zeros((), jnp.int32)
    residual = jax.tree.map(lambda g: -g / unit, site.slope)
    start = _Descent(
        trees.zeros_like(site.x),
        residual,
        stir,
        one,
        one,
        jnp.where(scaling.found, zero + FLAT, SLOPED),
        active & scaling.found,
        active & scaling.found,
        zero,
    )
    end = control.while_loop(lambda descent: descent.going, descend, start)
    return Newton(
        end.shape, end.step, norm, compliance, scaling.scale, zero > 0, scaling.evals + end.evals
    )
