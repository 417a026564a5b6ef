"""What to ask of the compiler, and what to hide from it. None of this changes a value."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import checks, mesh, trees
from adaptax._arrays.kernel import SMALL
from adaptax._arrays.trees import Tree

T = TypeVar("T")


def on_one_cpu() -> bool:
    """Whether arrays can be sliced and reshaped freely, for a compiler that needs the help."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def jit_legacy_codegen(fun: Callable) -> Callable:
    """`jit`, with the first argument static, for a program whose time is in its linear algebra.

    JAX 0.10 has an older code generator for the CPU, which compiles in half the time. It can be
    asked for only outside a trace.
    """
    plain = jax.jit(fun, static_argnums=0)
    if jax.__version_info__ >= (0, 11):
        return plain
    quick = jax.jit(fun, static_argnums=0, compiler_options={"xla_cpu_use_fusion_emitters": False})

    @functools.wraps(fun)
    def call(static: object, *arguments: Tree) -> Tree:
        traced = checks.is_traced(arguments) or checks.is_staged()
        return (quick if on_one_cpu() and not traced else plain)(static, *arguments)

    return call


def after(value: Array, earlier: Array) -> Array:
    """`value`, but not known until `earlier` is, if that is too large to copy.

    XLA overwrites a buffer only if the writer depends on all of its readers. Otherwise it copies.
    """
    if not (on_one_cpu() and isinstance(earlier.size, int) and earlier.size >= SMALL):
        return value
    never = lax.optimization_barrier(jnp.asarray(False))
    return jnp.where(never & (earlier[(0,) * earlier.ndim] == 0), jnp.zeros_like(value), value)


def opaque(tree: T, other: T) -> T:
    """`tree`, from a branch that XLA cannot see into or remove. The `other` is never taken."""
    return lax.cond(lax.optimization_barrier(jnp.asarray(True)), lambda: tree, lambda: other)


def entangled(tree: T) -> T:
    """The identity, with every leaf seeming to depend on all of them.

    JAX cannot differentiate `custom_linear_solve` if only some leaves of b have a tangent.
    """
    leaves = jax.tree.leaves(tree)
    if len(leaves) < 2:
        return tree
    total = sum(leaf.real.sum().astype(jnp.float32) for leaf in leaves)
    return jax.tree.map(
        lambda leaf: (
            jnp.where(False, jnp.asarray(total, leaf.dtype), leaf)
            if mesh.varying(total) <= mesh.varying(leaf)
            else leaf
        ),
        tree,
    )


_SMALL = 4096  # Up to this size, joining leaves is cheaper than a reduction for each.
_MANY = 8  # The number of small leaves from which joining them pays.
_SHORT = 8  # In a batch, leaves of up to this size are joined.
JOINED = 2**16  # Leaves of up to this size may be joined, at the cost of one copy a step.


def _join(leaves: list[Array]) -> Array:
    """The leaves as one flat array."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])


def _split(joined: Array, sizes: list[int]) -> list[Array]:
    """The flat pieces that `_join` joined.

    XLA compiles one kernel for all pieces of a size, if it cannot see where each starts.
    """
    known = list(itertools.accumulate(sizes[:-1], initial=0))
    if len(sizes) < _MANY:
        return jnp.split(joined, known[1:])
    starts = opaque(known, [0] * len(known))
    return [
        lax.dynamic_slice(joined, [start], [size], allow_negative_indices=False)
        for start, size in zip(starts, sizes, strict=True)
    ]


class Layout(NamedTuple):
    """How a tree is held as a list of arrays."""

    structure: Any
    shapes: list[tuple[int, ...]]
    places: list[int | list[int]]  # For each array, its leaf or the leaves that it joins.
    split: Callable = _split

    def pack(self, tree: Tree) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [
            leaves[place] if isinstance(place, int) else _join([leaves[i] for i in place])
            for place in self.places
        ]

    def unpack(self, arrays: list[Array]) -> Tree:
        leaves = {}
        for place, array in zip(self.places, arrays, strict=True):
            if isinstance(place, int):
                leaves[place] = array
            else:
                pieces = self.split(array, [math.prod(self.shapes[i]) for i in place])
                leaves |= {i: x.reshape(self.shapes[i]) for i, x in zip(place, pieces, strict=True)}
        return jax.tree.unflatten(self.structure, map(leaves.get, range(len(self.shapes))))


def _by_dtype(kinds: list, small: int, fewest: int) -> list[int | list[int]]:
    """Join leaves of one dtype and at most `small` entries, if there are at least `fewest`."""
    alike: dict[Hashable, list[int]] = {}
    for i, kind in enumerate(kinds):
        if isinstance(kind.size, int) and kind.size <= small:
            alike.setdefault(kind.dtype, []).append(i)
    groups = [group for group in alike.values() if len(group) >= fewest]
    return [*sorted(set(range(len(kinds))).difference(*groups)), *groups]


def of_small_leaves(like: Tree, small: int = _SMALL) -> Layout:
    """Join the leaves of at most `small` entries if there are many, unless the tree is sharded."""
    leaves, structure = trees.flatten(like)
    kinds = list(map(jax.typeof, leaves))
    meshes = jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in kinds)
    local = all(mesh.empty for mesh in meshes)
    return Layout(structure, trees.shapes(kinds), _by_dtype(kinds, small if local else -1, _MANY))


def of_member(batch: Tree, joined: bool) -> Layout:
    """Join a member's scalars and short vectors, since gathering each array takes a kernel."""
    arrays, structure = trees.flatten(batch)
    kinds = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in arrays]
    places = _by_dtype(kinds, _SHORT if joined else -1, 2)
    return Layout(structure, trees.shapes(kinds), places, lax.split)
