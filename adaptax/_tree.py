"""Pytree arithmetic that neither overflows, flattens nor gathers."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = Any
Scalar = Any  # A Python, NumPy or JAX number.


def scalar_dtype(tree: Tree) -> np.dtype:
    """The real dtype that holds a tree's scalars: its widest, and at least float32."""
    wide = any(jnp.finfo(jnp.result_type(leaf)).bits > 32 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if wide else np.float32)


def epsilon(tree: Tree) -> float:
    """The machine epsilon of a tree's least precise leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree))


def widen(leaf: Array, dtype: np.dtype) -> Array:
    """Cast a leaf to the precision of the real `dtype`, keeping it complex if it is."""
    return jnp.asarray(
        leaf, np.result_type(dtype, np.complex64) if jnp.iscomplexobj(leaf) else dtype
    )


def cast_like(tree: Tree, like: Tree) -> Tree:
    """Give each leaf the dtype of its twin."""
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), tree, like)


def conj(tree: Tree) -> Tree:
    """Turn what `jax.grad` returns into the direction of steepest ascent."""
    return jax.tree.map(jnp.conj, tree)


def where(condition: Array, a: Tree, b: Tree) -> Tree:
    """Choose between two trees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def combine(*terms: tuple[Scalar, Tree]) -> Tree:
    """The sum of `weight * tree` over the terms, in the dtypes of the first tree."""
    weights, trees = zip(*terms, strict=True)
    dtype = scalar_dtype(trees)

    def leaf(*xs: Array) -> Array:
        wide = [widen(x, dtype) for x in xs]
        parts = (jnp.asarray(w, x.dtype) * x for w, x in zip(weights, wide, strict=True))
        return functools.reduce(operator.add, parts).astype(jnp.result_type(xs[0]))

    return jax.tree.map(leaf, *trees)


def fence(scalars: Tree, vectors: Tree) -> Tree:
    """The identity, as a boundary that XLA does not fuse across.

    XLA copies cheap scalar code into every kernel that uses its result, which makes compilation
    slow and the kernels long. On CPU it drops `optimization_barrier` before fusing. When the
    `vectors` that the scalars act on are one small array, the boundary costs more than it saves.
    """
    sizes = [jnp.size(leaf) for leaf in jax.tree.leaves(vectors)]
    if len(sizes) <= 1 and sum(sizes) < 10_000:
        return scalars
    scalars = jax.tree.map(jnp.asarray, scalars)
    always = lax.optimization_barrier(jnp.asarray(True))
    return lax.cond(always, lambda s: s, lambda s: jax.tree.map(jnp.zeros_like, s), scalars)


def clamp(size: Array) -> Array:
    """Keep a positive number where it and its reciprocal are both normal."""
    tiny = float(jnp.finfo(size.dtype).tiny)
    return jnp.clip(size, 8 * tiny, 1 / (8 * tiny))


def divide(a: Array, b: Array) -> Array:
    """`a / b` where `b` is positive, else 0, with a finite derivative."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), 0)


def sqrt(square: Array) -> Array:
    """A square root with derivative 0 at 0."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def product(a: Array, b: Array) -> Array:
    """The terms of the real inner product of two leaves."""
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b


def varying(tree: Tree) -> frozenset:
    """The `shard_map` axes along which any leaf differs from device to device."""
    kinds = (getattr(jax.typeof(leaf), "manual_axis_type", None) for leaf in jax.tree.leaves(tree))
    return frozenset().union(*(kind.varying for kind in kinds if kind is not None))


def vary(tree: Tree, axes: frozenset) -> Tree:
    """Mark every leaf as differing along the `shard_map` axes."""

    def leaf(x: Array) -> Array:
        missing = tuple(axes - varying(x))
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(leaf, tree)


@jax.custom_jvp
def _sums(terms: tuple[Array, ...]) -> tuple[Array, ...]:
    """Sum arrays of one shape in a single pass over the memory they are made from."""
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), range(terms[0].ndim))


@_sums.defjvp
def _sums_jvp(primals: Any, tangents: Any) -> Any:
    return _sums(*primals), tuple(jnp.sum(tangent) for tangent in tangents[0])


def sums(
    terms: Callable[..., Sequence[Array]], *trees: Tree, batch: frozenset | None = None
) -> list[Array]:
    """Sum each array of `terms(*leaves)` over all elements of all leaves.

    Inside `shard_map`, `batch` names the axes that hold separate problems; any other axis along
    which a leaf of the first tree varies holds a shard of one problem, and is summed over.
    """
    dtype = scalar_dtype(trees[0])
    rows = []
    for leaves in zip(*map(jax.tree.leaves, trees), strict=True):
        row = _sums(vary(tuple(terms(*(widen(x, dtype) for x in leaves))), varying(leaves)))
        shards = () if batch is None else tuple(varying(leaves[0]) - batch)
        rows.append(lax.psum(row, shards) if shards else row)
    if not rows:
        return [jnp.zeros((), dtype) for _ in terms(*(jnp.zeros((), dtype) for _ in trees))]
    if len(rows) == 1:
        return list(rows[0])
    # A chain of scalar additions would be copied into every kernel that uses its result.
    return [jnp.stack(column).sum() for column in zip(*rows, strict=True)]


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
    root = sqrt(jnp.where(large, shrunk, jnp.where(small, grown, plain)))
    return jnp.where(large, root * shift, jnp.where(small, root / shift, root))


def norm(tree: Tree, batch: frozenset | None = None) -> Array:
    """The Euclidean norm, right over the whole range of the dtype."""
    return norm_from(*sums(lambda x: norm_terms(x, x), tree, batch=batch))
