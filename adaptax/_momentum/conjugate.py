"""Heavy ball with the best step and momentum for a quadratic, which is conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import reduce, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Tree

FORMAT = 2  # Checkpoints hold this layout. A change needs a new number and a migration.


class ConjugateState(NamedTuple):
    """Vectors are multiplied by `unit`, a power of two that keeps their squares in range."""

    version: Array
    residual: Tree  # r = b - A x.
    direction: Tree  # p, which the next product is taken with.
    square: Array  # r . M r.
    unit: Array
    rate: Array
    mu: Array  # The least and the greatest curvature met.
    lipschitz: Array


class Gain(NamedTuple):
    """What a step did, in the problem's own units."""

    length: Array  # x changes by this multiple of the old direction.
    fall: Array  # In the value.
    norm: Array  # Of the new residual.
    curved: Array  # Whether the curvature was positive. If not, no step was taken.


def init(like: Tree, scalar: Array) -> ConjugateState:
    """A state with no residual yet, whose numbers are like `scalar`."""
    square, unit, rate, mu, lipschitz = (jnp.full_like(scalar, x) for x in (0, 1, 0, jnp.inf, 0))
    vectors = trees.zeros_like(like), trees.zeros_like(like)
    return ConjugateState(
        jnp.asarray(FORMAT, jnp.int32), *vectors, square, unit, rate, mu, lipschitz
    )


def begin(
    old: ConjugateState, residual: Tree, precondition: Callable, inner: InnerProduct
) -> ConjugateState:
    """Start from a residual, which is taken to be multiplied by `unit` already."""
    z = precondition(residual)
    (square,) = inner.sums(lambda r, z: [reduce.product(r, z)], residual, z)
    return old._replace(residual=residual, direction=z, square=square)


def refresh(
    old: ConjugateState, residual: Tree, norm: Array, precondition: Callable, inner: InnerProduct
) -> ConjugateState:
    """Take in a true residual. The direction survives only if the running residual was right."""
    drift = inner.norm(trees.combine((1, residual), (-1 / old.unit, old.residual)))
    unit = reduce.inverse_scale(norm)
    new = begin(old._replace(unit=unit), trees.combine((unit, residual)), precondition, inner)
    sound = (drift < 0.01 * norm) & (old.square > 0)
    kept = trees.combine((unit / old.unit, old.direction))
    return new._replace(direction=trees.where(sound, kept, new.direction))


def step(
    old: ConjugateState,
    product: Tree,
    precondition: Callable,
    active: trees.Flag,
    inner: InnerProduct,
) -> tuple[ConjugateState, Gain]:
    """Take in A p. Where `active` is false the state stands still."""
    p, dot = old.direction, reduce.product
    pq, pp, qq = inner.sums(lambda p, q: [dot(p, q), dot(p, p), dot(q, q)], p, product)
    curved = (pq > 0) & (pq < jnp.inf) & (old.square > 0)
    moves = active & curved
    alpha = trees.where(moves, trees.divide(old.square, pq), 0)
    r = trees.combine((1, old.residual), (-alpha, product))
    z = precondition(r)
    square, rr = inner.sums(lambda r, z: [dot(r, z), dot(r, r)], r, z)
    beta = trees.where(moves, trees.divide(square, old.square), 1)
    new = old._replace(
        residual=r,
        direction=trees.combine((beta, p), (moves.astype(beta.dtype), z)),
        square=square,
        mu=trees.where(moves & (pp > 0), jnp.minimum(old.mu, trees.divide(pq, pp)), old.mu),
        lipschitz=trees.where(
            moves, jnp.maximum(old.lipschitz, trees.divide(qq, pq)), old.lipschitz
        ),
    )
    length = alpha / old.unit
    return new, Gain(length, length * old.square / old.unit / 2, jnp.sqrt(rr) / old.unit, curved)
