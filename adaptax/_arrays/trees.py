"""Pytree arithmetic that neither overflows, flattens nor gathers."""

import enum
import functools
import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree: TypeAlias = chex.ArrayTree
Scalar: TypeAlias = chex.Numeric
Flag: TypeAlias = Any  # A boolean scalar, which is a NumPy one if it is known while tracing.


def flatten(tree: Tree) -> tuple[list, Any]:
    """`jax.tree.flatten`, whose structure JAX does not annotate in a way that mypy can use."""
    return jax.tree.flatten(tree)


def unboxed(tree: Tree) -> Tree:
    """Without the boxes that a library such as NNX puts around arrays."""

    def is_box(node: Any) -> bool:
        return hasattr(node, "get_metadata") and len(jax.tree.leaves(node)) == 1

    return jax.tree.map(lambda x: jax.tree.leaves(x)[0] if is_box(x) else x, tree, is_leaf=is_box)


def shapes(tree: Tree) -> list[tuple[int, ...]]:
    """Those of the leaves."""
    return [leaf.shape for leaf in jax.tree.leaves(tree)]


def scalar_dtype(tree: Tree) -> np.dtype:
    """The real dtype that holds a tree's scalars: its widest, and at least float32."""
    wide = any(jnp.finfo(jnp.result_type(leaf)).bits > 32 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if wide else np.float32)


def as_scalar(value: Scalar, like: Array) -> Array:
    """A user's number in the dtype of `like`. `inject_hyperparams` may have made it complex."""
    return jnp.real(jnp.asarray(value)).astype(like.dtype)


def epsilon(tree: Tree) -> float:
    """The machine epsilon of a tree's least precise leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree))


def largest(dtype: np.dtype) -> float:
    """The number that stands for infinity in an optax optimiser's state."""
    return float(jnp.finfo(dtype).max)


def widen(leaf: Array, dtype: np.dtype) -> Array:
    """Cast a leaf to the precision of the real `dtype`, keeping it complex if it is."""
    return jnp.asarray(
        leaf, np.result_type(dtype, np.complex64) if jnp.iscomplexobj(leaf) else dtype
    )


def cast_like(tree: Tree, like: Tree) -> Tree:
    """Give each leaf the dtype of its twin."""
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), tree, like)


def zeros_like(tree: Tree) -> Tree:
    """Zeros that are never weakly typed, and are sharded as the tree is."""

    def leaf(x: Array) -> Array:
        zeros = jnp.zeros_like(x, jnp.result_type(x))
        # Where no mesh is set, a constant would be replicated, and gathered at every step.
        return zeros if jax.typeof(x).sharding.mesh.empty else jnp.where(False, x, zeros)

    return jax.tree.map(leaf, tree)


def ones_like(tree: Tree) -> Tree:
    """Ones that are sharded as the tree is."""
    return jax.tree.map(lambda x: x + 1, zeros_like(tree))


def spread_like(value: Scalar, x: Array) -> Array:
    """A real number or array, broadcast to the shape, precision and sharding of x."""
    return jnp.asarray(value, x.real.dtype) + jnp.zeros_like(x.real)


def conj(tree: Tree) -> Tree:
    """Turn what `jax.grad` returns into the direction of steepest ascent."""
    return jax.tree.map(jnp.conj, tree)


def _is_literal(value: Any) -> bool:
    """Whether a value is a Python number or code, which takes the dtype of what it meets."""
    return type(value) in (bool, int, float) or isinstance(value, enum.IntEnum)


def select(condition: Flag, x: Any, y: Any) -> Array:
    """`jnp.where` in the fewest operations, since each costs compile time."""
    if x is y:
        return x
    kinds = {jnp.result_type(v) for v in (x, y) if not _is_literal(v)}
    shapes = {shape for v in (condition, x, y) if (shape := getattr(v, "shape", ()))}
    plain = all(_is_literal(v) or hasattr(v, "shape") for v in (x, y))
    if (
        not plain
        or len(kinds) != 1
        or len(shapes) > 1
        or jax.sharding.get_abstract_mesh().axis_names
    ):
        return jnp.where(condition, x, y)
    like = next((v for v in (x, y, condition) if getattr(v, "shape", ())), None)

    def typed(v: Any) -> Any:
        v = np.asarray(v, next(iter(kinds))) if _is_literal(v) else v
        return v if like is None or v.shape else lax.full_like(like, v, v.dtype)

    return lax.select(condition, typed(x), typed(y))


def where(condition: Flag, a: Tree, b: Tree) -> Tree:
    """Choose between two trees."""
    if condition is np.True_ and not (_is_literal(a) and isinstance(b, Array)):
        return a
    return jax.tree.map(functools.partial(select, condition), a, b)


def clip(x: Array, lower: Scalar, upper: Scalar) -> Array:
    """`jnp.clip` in the fewest operations."""
    return jnp.minimum(jnp.maximum(x, lower), upper)


def plus(count: Array, flag: Array) -> Array:
    """A count, with one added where a flag is set."""
    return count + flag.astype(count.dtype)


def one_hot(n: int, index: Array) -> Array:
    """A mask of one place among n, or of none if the index is out of range."""
    return jnp.arange(n, dtype=index.dtype) == index


def is_among(code: Array, *codes: int) -> Array:
    """Whether a code is one of these."""
    return functools.reduce(operator.or_, (code == each for each in codes))


def first_of(cases: Sequence[tuple[Array, Array | int]], default: Array | int) -> Array:
    """The code of the first case whose condition holds."""
    code: Any = default if isinstance(default, Array) else np.int32(default)
    for condition, outcome in reversed(cases):
        code = select(condition, outcome, code)
    return code


def combine(*terms: tuple[Scalar, Tree]) -> Tree:
    """The sum of `weight * tree` over the terms, in the dtypes of the first tree."""
    weights, trees = zip(*terms, strict=True)
    dtype = scalar_dtype(trees)

    def leaf(*xs: Array) -> Array:
        wide = [widen(x, dtype) for x in xs]
        parts = (jnp.asarray(w, x.dtype) * x for w, x in zip(weights, wide, strict=True))
        return functools.reduce(operator.add, parts).astype(jnp.result_type(xs[0]))

    return jax.tree.map(leaf, *trees)


def mix(weights: Array, stack: Tree) -> Tree:
    """The weighted sum of the trees that are stacked along a first axis."""
    return jax.tree.map(
        lambda rows: sum(w * row for w, row in zip(weights, rows, strict=True)), stack
    )


def clamp(size: Array) -> Array:
    """Keep a positive number where it and its reciprocal are both normal."""
    tiny = float(jnp.finfo(size.dtype).tiny)
    return clip(size, 8 * tiny, 1 / (8 * tiny))


def divide(a: Array | float, b: Array) -> Array:
    """`a / b` where `b` is positive, else 0, with a finite derivative."""
    positive = b > 0
    return select(positive, a / select(positive, b, 1), 0)


def sqrt(square: Array) -> Array:
    """A square root with derivative 0 at 0."""
    zero = square == 0
    return select(zero, 0, jnp.sqrt(select(zero, 1, square)))


def fresh(leaf: Any) -> Any:
    """A copy of a NumPy array, which JAX may otherwise read after its owner has changed it."""
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf
