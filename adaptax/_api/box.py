"""Box constraints."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import checks
from adaptax._arrays.trees import Tree


def spread(name: str, value: Tree, x: Tree) -> Tree:
    """Repeat a scalar, or a prefix of a tree, over the leaves of `x`, checking shapes."""
    value = jax.tree.map(
        lambda v: np.asarray(v) if isinstance(v, list) and not isinstance(x, list) else v,
        value,
        is_leaf=lambda v: checks.is_number_list(v) and not isinstance(x, list),
    )
    try:
        full = jax.tree.broadcast(value, x)
        for part, leaf in zip(jax.tree.leaves(full), jax.tree.leaves(x), strict=True):
            if np.broadcast_shapes(jnp.shape(part), leaf.shape) != leaf.shape:
                raise ValueError(f"shape {jnp.shape(part)} does not fit {leaf.shape}")
    except ValueError as error:
        raise ValueError(f"{name} must be a scalar or match the shape of x0: {error}") from error
    return full


def prepare(bounds: Any, x0: Tree, prox: Any) -> tuple[Tree, Tree]:
    """Check a user's bounds, and give both sides the structure of `x0`."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError("bounds must be one pair (lower, upper), not a pair for each variable.")
    if prox is not None and not getattr(prox, "separable", False):
        raise ValueError(
            "bounds combine only with a prox that acts on each element alone, such as l1 or "
            "elastic_net. Give yours the attribute separable = True if it does."
        )
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x0)):
        raise TypeError("bounds need real parameters, but x0 is complex.")
    lower, upper = (
        spread(f"The {name} bound", default if side is None else side, x0)
        for name, side, default in zip(("lower", "upper"), bounds, (-np.inf, np.inf), strict=True)
    )
    for (path, low), high in zip(
        jax.tree.leaves_with_path(lower), jax.tree.leaves(upper), strict=True
    ):
        if not checks.is_traced((low, high)) and not np.all(np.asarray(low) <= np.asarray(high)):
            place = "x0" + jax.tree_util.keystr(path)
            raise ValueError(f"The bounds on {place} are crossed or NaN: need lower <= upper.")
    return lower, upper


def clip(x: Tree, lower: Tree, upper: Tree) -> Tree:
    """Project onto the box; NaN where traced bounds cross.

    `jnp.clip` would split the derivative in half at a bound, where it belongs to the bound.
    """

    def leaf(x: Array, low: Array, high: Array) -> Array:
        low, high = jnp.asarray(low, x.dtype), jnp.asarray(high, x.dtype)
        low, high = jnp.broadcast_to(low, x.shape), jnp.broadcast_to(high, x.shape)
        return jnp.where(
            low <= high, jnp.where(x <= low, low, jnp.where(x >= high, high, x)), jnp.nan
        )

    return jax.tree.map(leaf, x, lower, upper)
