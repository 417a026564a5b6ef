"""Arrays on a mesh of devices, and the axes that they vary along inside `shard_map`."""

from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax


def is_sharded(leaf: Array) -> bool:
    """Whether a leaf may be spread over devices."""
    mesh = jax.typeof(leaf).sharding.mesh
    return len(mesh.axis_names) > len(mesh.manual_axes)


def axes_of(kind: Any) -> frozenset:
    """The `shard_map` axes along which an array of this type differs from device to device."""
    manual = getattr(kind, "manual_axis_type", None)
    return frozenset() if manual is None else manual.varying


def varying(tree: ArrayTree) -> frozenset:
    """Those along which any leaf does."""
    return frozenset().union(*(axes_of(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)))


def ordered(axes: frozenset) -> tuple:
    """In an order that every process agrees on, as that of a set is not."""
    return tuple(sorted(axes, key=str))


def vary(tree: ArrayTree, axes: frozenset) -> ArrayTree:
    """Mark every leaf as differing along the `shard_map` axes."""

    def leaf(x: Array) -> Array:
        missing = ordered(axes - varying(x))
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(leaf, tree)


def placed(tree: ArrayTree) -> ArrayTree:
    """Put constants on an explicit mesh, without which `vmap` cannot batch them along it."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return jax.tree.map(
        lambda x: jax.reshard(jnp.asarray(x), jax.P()) if jax.typeof(x).sharding.mesh.empty else x,
        tree,
    )


def alike(constants: ArrayTree, other: ArrayTree) -> ArrayTree:
    """Constants that can take the place of values computed from `other`, as a loop needs."""
    return vary(constants, varying(other))
