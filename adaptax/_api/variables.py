"""Which leaves of a user's start are optimised, and which are held fixed."""

import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaptax._arrays import checks, trees
from adaptax._arrays.trees import Tree


def _is_float(leaf: object) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.inexact)
    return isinstance(leaf, float | complex)


def _is_model(node: object) -> bool:
    return not isinstance(node, dict | list | tuple)


def _is_nnx(node: object, kind: str) -> bool:
    """Whether a node is of one of NNX's classes. If NNX has not been imported, none is."""
    return isinstance(node, getattr(sys.modules.get("flax.nnx"), kind, ()))


def _is_box(node: object) -> bool:
    return _is_nnx(node, "Variable")


def _statistics(x: Any) -> list[bool]:
    """For each leaf, whether it is in an NNX module with parameters, and is not one of them."""
    flags = []
    for node in jax.tree.leaves(x, is_leaf=lambda n: _is_nnx(n, "Module") or _is_nnx(n, "State")):
        parts = jax.tree.leaves(node, is_leaf=_is_box)
        trained = [_is_nnx(part, "Param") for part in parts]
        for part, moves in zip(parts, trained, strict=True):
            flags += [any(trained) and not moves] * len(jax.tree.leaves(part))
    return flags


class Variables:
    """A start such as an Equinox or NNX module, split into its floats and the rest.

    Attributes:
        start: The start as strongly typed arrays, with None for each leaf that is held fixed or is
            tied to an earlier one.
        tied: Whether any is.
    """

    def __init__(self, name: str, x: Any) -> None:
        x = checks.arrays_for_lists(x, _is_box)
        if hasattr(x, "__array__") and not isinstance(x, jax.Array) and not _is_box(x):
            x = np.asarray(x)
        leaves, self._structure = trees.flatten(x)
        held = [still or not _is_float(a) for a, still in zip(leaves, _statistics(x), strict=True)]

        # NNX ties weights by holding one box in two places.
        nodes, firsts = jax.tree.leaves(x, is_leaf=_is_box), dict[int, int]()
        self._sources = [
            firsts.setdefault(id(n), i) if _is_box(n) else i for i, n in enumerate(nodes)
        ]
        copies = [j != i for i, j in enumerate(self._sources) for _ in jax.tree.leaves(nodes[i])]
        self.tied = any(copies)
        self._fixed = {i: leaf for i, leaf in enumerate(leaves) if held[i] or copies[i]}

        # A bare 0 beside floats is a slip for 0.0, and holding it fixed would hide that.
        bare = jax.tree.leaves(x, is_leaf=_is_model)
        slip = any(isinstance(n, numbers.Integral) and not isinstance(n, bool) for n in bare)
        self.start = checks.point(
            name, x if slip or len(self._fixed) == len(leaves) else self.only(x)
        )

    def only(self, tree: Any) -> Tree:
        """A tree like the start, with None for what is fixed. Any other is returned as it is."""
        if not self._fixed:
            return tree
        try:
            parts = self._structure.flatten_up_to(tree)
        except (TypeError, ValueError):
            return tree
        return self._structure.unflatten(
            None if i in self._fixed else p for i, p in enumerate(parts)
        )

    def whole(self, x: Tree) -> Any:
        """The user's kind of tree, with the fixed leaves and the ties put back."""
        if not self._fixed:
            return x
        free, places = iter(jax.tree.leaves(x)), range(self._structure.num_leaves)
        whole = self._structure.unflatten(
            self._fixed[i] if i in self._fixed else next(free) for i in places
        )
        if not self.tied:
            return whole
        nodes, structure = jax.tree.flatten(whole, is_leaf=_is_box)
        return jax.tree.unflatten(structure, [nodes[i] for i in self._sources])
