"""Many small leaves as one array, since each leaf costs its own kernels. A compiler workaround."""

import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import trees
from adaptax._arrays.compiler import opaque
from adaptax._arrays.trees import Tree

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
