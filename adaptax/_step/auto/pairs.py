"""The low-rank part of the metric: the last few secants, applied as in limited-memory BFGS."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import control, reduce, trees
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Tree

KEPT = 4  # Secants. Each costs two vectors.
QUADRATIC = 1e-3  # The asymmetry of two secants below which one Hessian is taken to explain both.


class Pairs(NamedTuple):
    """A ring of steps V and of the changes Y in the gradient over them, stacked on a first axis."""

    steps: Tree
    changes: Tree
    curvatures: Array  # v_i . y_i, and 0 in an empty slot.
    inverse: Array  # Of R, where R_ij = v_i . y_j unless i is newer than j.
    newest: Array


def init(space: Space, like: Tree) -> Pairs:
    """An empty ring."""

    def stack() -> Tree:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (KEPT, *x.shape)), trees.zeros_like(like))

    curvatures, inverse = jnp.zeros(KEPT, space.dtype), jnp.zeros((KEPT, KEPT), space.dtype)
    return Pairs(stack(), stack(), curvatures, inverse, jnp.zeros((), jnp.int32))


def forget(pairs: Pairs, condition: Array) -> Pairs:
    """Empty the ring where `condition` holds."""
    curvatures, inverse = (jnp.where(condition, 0, a) for a in (pairs.curvatures, pairs.inverse))
    return pairs._replace(curvatures=curvatures, inverse=inverse)


def add(space: Space, pairs: Pairs, v: Tree, y: Tree, curvature: Array, wanted: Array) -> Pairs:
    """Put a secant in place of the oldest, if it is `wanted`.

    Where the objective is quadratic, the secant is first made conjugate to the last one. The steps
    are then those of conjugate gradients, with no line search.
    """
    last_v, last_y = (_row(stack, pairs.newest) for stack in (pairs.steps, pairs.changes))
    last = pairs.curvatures[pairs.newest]
    a, b = space.sums(lambda v, y, v0, y0: [v0 * y, y0 * v], v, y, last_v, last_y)
    left = curvature - a * trees.divide(b, last)
    symmetric = abs(a - b) < QUADRATIC * trees.sqrt(last) * trees.sqrt(abs(curvature))
    conjugate = symmetric & (left > QUADRATIC * curvature)
    v = trees.combine((1, v), (-jnp.where(conjugate, trees.divide(b, last), 0), last_v))
    y = trees.combine((1, y), (-jnp.where(conjugate, trees.divide(a, last), 0), last_y))
    curvature = jnp.where(conjugate, left, curvature)

    # An unwanted secant is replaced by the newest, which is written over itself.
    newest = jnp.where(wanted, (pairs.newest + 1) % KEPT, pairs.newest)
    v, y = trees.where(wanted, (v, y), (last_v, last_y))
    steps, changes = control.when(
        wanted, lambda rings, _: _put(rings, (v, y), newest), (pairs.steps, pairs.changes)
    )
    slot = trees.one_hot(KEPT, newest)
    rest = jnp.where(slot[:, None] | slot[None, :], 0, pairs.inverse)
    products = reduce.dots(steps, y, space.batch)
    column = trees.divide(jnp.where(slot, 1, -rest @ products), curvature)
    inverse = jnp.where(wanted, jnp.where(slot[None, :], column[:, None], rest), pairs.inverse)
    curvatures = jnp.where(wanted & slot, curvature, pairs.curvatures)
    return Pairs(steps, changes, curvatures, inverse, newest)


def apply(space: Space, pairs: Pairs, base: Callable[[Tree], Tree], slope: Tree) -> Tree:
    """M g, for the M nearest to `base` that maps each change in the ring to its step."""
    alpha = pairs.inverse @ reduce.dots(pairs.steps, slope, space.batch)
    rest = base(trees.combine((1, slope), (-1, trees.mix(alpha, pairs.changes))))
    beta = (
        pairs.curvatures * alpha - reduce.dots(pairs.changes, rest, space.batch)
    ) @ pairs.inverse
    return trees.combine((1, rest), (1, trees.mix(beta, pairs.steps)))


def _row(stack: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), stack)


def _put(stack: Tree, row: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda x, r: lax.dynamic_update_index_in_dim(x, r, index, 0), stack, row)
