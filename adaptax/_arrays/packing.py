"""Many small leaves as one array, since each leaf costs its own kernels. A compiler workaround."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays.compiler import opaque
from adaptax._arrays.trees import Tree

SMALL = 4096  # Up to this size, joining leaves is cheaper than a reduction for each.
_MANY = 8  # The number of small leaves from which joining them pays.
JOINED = 2**16  # Leaves of up to this size may be joined, at the cost of one copy a step.


def join(leaves: list[Array]) -> Array:
    """The leaves as one flat array."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])


def split(joined: Array, sizes: list[int]) -> list[Array]:
    """The flat pieces that `join` joined.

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


def _layout(like: Tree, small: int) -> tuple[list[int], list[list[int]]]:
    """The leaves that stay alone, and the groups to join. Sharded trees are left as they are."""
    kinds = [jax.typeof(leaf) for leaf in jax.tree.leaves(like)]
    meshes = jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in kinds)
    by_dtype: dict[object, list[int]] = {}
    if all(mesh.empty for mesh in meshes):
        for i, kind in enumerate(kinds):
            if isinstance(kind.size, int) and kind.size <= small:
                by_dtype.setdefault(kind.dtype, []).append(i)
    groups = [group for group in by_dtype.values() if len(group) >= _MANY]
    return sorted(set(range(len(kinds))).difference(*groups)), groups


def packer(like: Tree, small: int) -> Callable[[Tree], list[Array]]:
    """For trees like `like`, a function that joins the leaves of at most `small` elements."""
    alone, groups = _layout(like, small)

    def pack(tree: Tree) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [leaves[i] for i in alone] + [join([leaves[i] for i in group]) for group in groups]

    return pack


def unpacker(like: Tree, small: int) -> Callable[[list[Array]], Tree]:
    """The inverse of `packer`'s function."""
    alone, groups = _layout(like, small)
    models, structure = jax.tree.flatten(like)

    def unpack(arrays: list[Array]) -> Tree:
        leaves = dict(zip(alone, arrays[: len(alone)], strict=True))
        for group, joined in zip(groups, arrays[len(alone) :], strict=True):
            pieces = split(joined, [models[i].size for i in group])
            leaves |= {i: x.reshape(models[i].shape) for i, x in zip(group, pieces, strict=True)}
        return jax.tree.unflatten(structure, map(leaves.get, range(len(models))))

    return unpack
