"""The Newton step for many variables, by conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.space import scatter
from adaptax._arrays.trees import Tree
from adaptax._solver.check.line import CURVED, FLAT, LOWER, SLOPED, Ground, follow
from adaptax._solver.check.newton import Newton, worst
from adaptax._solver.check.site import ULPS
from adaptax._step.auto import diagonal

RESIDUAL = 0.03  # Conjugate gradients stop when the scaled residual has fallen to this share.
STIR = 0.2  # The share of their first residual that is random, so as to meet a saddle's way down.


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


def descend(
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

    def advance(old: _Descent) -> _Descent:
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
        shape = worst(old.shape, jnp.where(unfinished & (evals >= budget), SLOPED, line.shape))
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
    end = control.while_loop(lambda descent: descent.going, advance, start)
    return Newton(
        end.shape, end.step, norm, compliance, scaling.scale, zero > 0, scaling.evals + end.evals
    )
