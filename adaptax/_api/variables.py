"""Which leaves of a user's start are optimised, and which are held fixed."""

import numbers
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


class Variables:
    """A start such as an Equinox or NNX module, split into its floats and the rest.

    Attributes:
        start: The start as strongly typed arrays, with None for each leaf that is held fixed.
    """

    def __init__(self, name: str, x: Any) -> None:
        x = checks.arrays_for_lists(x)
        if hasattr(x, "__array__") and not isinstance(x, jax.Array):
            x = np.asarray(x)
        leaves, self._structure = trees.flatten(x)
        self._fixed = {i: leaf for i, leaf in enumerate(leaves) if not _is_float(leaf)}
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
        """The user's kind of tree, with the fixed leaves put back."""
        if not self._fixed:
            return x
        free, places = iter(jax.tree.leaves(x)), range(self._structure.num_leaves)
        return self._structure.unflatten(
            self._fixed[i] if i in self._fixed else next(free) for i in places
        )
