"""Inner products and norms of pytrees, which neither overflow nor gather."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import compiler, trees
from adaptax._arrays.trees import Tree


def product(a: Array, b: Array) -> Array:
    """The terms of the real inner product of two leaves."""
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b


def sums(
    terms: Callable[..., Sequence[Array]], *operands: Tree, batch: frozenset | None = None
) -> list[Array]:
    """Sum each array of `terms(*leaves)` over all elements of all leaves.

    Inside `shard_map`, `batch` names the axes that hold separate problems; any other axis along
    which a leaf of the first tree varies holds a shard of one problem, and is summed over.
    """
    dtype = trees.scalar_dtype(operands[0])
    rows = []
    for leaves in zip(*map(compiler.packer(operands[0], compiler.SMALL), operands), strict=True):
        parts = tuple(terms(*(trees.widen(x, dtype) for x in leaves)))
        row = compiler.totals(trees.vary(parts, trees.varying(leaves)))
        shards = trees.shard_axes(leaves[0], batch)
        rows.append(lax.psum(row, shards) if shards else row)
    if not rows:
        return [jnp.zeros((), dtype) for _ in terms(*(jnp.zeros((), dtype) for _ in operands))]
    if len(rows) == 1:
        return list(rows[0])
    return list(compiler.totals(tuple(map(jnp.stack, zip(*rows, strict=True)))))


def inverse_scale(size: Array) -> Array:
    """A power of two near 1 / size, by which a number is scaled without rounding."""
    info = jnp.finfo(size.dtype)
    integer = np.dtype(f"int{info.bits}").type
    exponent = lax.bitcast_convert_type(trees.clamp(lax.stop_gradient(size)), integer) >> info.nmant
    return lax.bitcast_convert_type((2 * info.maxexp - 2 - exponent) << info.nmant, size.dtype)


def _shift(dtype: Any) -> float:
    return 2.0 ** (3 * int(jnp.finfo(dtype).maxexp) // 4)


def norm_terms(a: Array, b: Array) -> list[Array]:
    """The terms of <a, b> at three scales, of which at least one is in range (Blue's method)."""
    shift = _shift(a.dtype)
    # XLA would otherwise multiply the two constants of a scalar product together, and overflow.
    down, up = lax.optimization_barrier(tuple(jnp.asarray(c, a.dtype) for c in (1 / shift, shift)))
    return [product(a * down, b * down), product(a, b), product(a * up, b * up)]


def norm_from(shrunk: Array, plain: Array, grown: Array) -> Array:
    """The norm, from the sums of `norm_terms`."""
    shift = _shift(plain.dtype)
    large, small = ~(abs(plain) < jnp.inf), abs(plain) < 1 / shift
    root = trees.sqrt(trees.where(large, shrunk, trees.where(small, grown, plain)))
    return trees.where(large, root * shift, trees.where(small, root / shift, root))


def norm(tree: Tree, batch: frozenset | None = None) -> Array:
    """The Euclidean norm, right over the whole range of the dtype."""
    return norm_from(*sums(lambda x: norm_terms(x, x), tree, batch=batch))


def maxima(*operands: Tree, batch: frozenset | None = None) -> list[Array]:
    """The greatest entry of each tree, and at least 0. `batch` is as in `sums`."""
    rows = []
    for leaves in zip(*map(compiler.packer(operands[0], compiler.SMALL), operands), strict=True):
        row = compiler.peaks(trees.vary(leaves, trees.varying(leaves)))
        if shards := trees.shard_axes(row[0], batch):
            row = tuple(lax.all_gather(top, shards, to="invarying").max() for top in row)
        rows.append(row)
    return [functools.reduce(jnp.maximum, tops) for tops in zip(*rows, strict=True)]


def dots(stack: Tree, vector: Tree, batch: frozenset | None = None) -> Array:
    """The inner product of a real vector with each of a stack of them."""

    def leaf(rows: Array, x: Array) -> Array:
        if trees.is_sharded(x):
            products = jnp.sum(rows * x[None], axis=range(1, rows.ndim))
        else:
            products = jnp.tensordot(rows, x, x.ndim)
        shards = trees.shard_axes(x, batch)
        return lax.psum(products, shards) if shards else products

    return functools.reduce(jnp.add, jax.tree.leaves(jax.tree.map(leaf, stack, vector)))
