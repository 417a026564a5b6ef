"""A user's bounds, in any of their forms."""

from collections.abc import Iterator, ValuesView
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaptax._api.objective import Variables
from adaptax._arrays import checks, trees
from adaptax._arrays.trees import Tree

_FORMS = (
    "(lower, upper), each a scalar or like x0; a scipy.optimize.Bounds; or, for a vector x0, a "
    "list with a pair (low, high) for each variable, or one for all"
)


def spread(name: str, value: Tree, x: Tree, other: str = "x0") -> Tree:
    """Repeat a scalar, or a prefix of a tree, over the leaves of `x`, checking shapes.

    A list or a tuple in the place of one of x's arrays is read as an array.
    """

    def fit(value: Any, part: Tree) -> Tree:
        if jax.tree_util.all_leaves([part]) and isinstance(value, list | tuple):
            return jnp.asarray(value) if checks.is_traced(value) else np.asarray(value)
        if jax.tree_util.all_leaves([value]):
            return jax.tree.map(lambda _: value, part)
        return jax.tree.map(fit, value, part, is_leaf=lambda node: node is not value)

    try:
        full = fit(value, x)
        for part, leaf in zip(jax.tree.leaves(full), jax.tree.leaves(x), strict=True):
            if jnp.broadcast_shapes(jnp.shape(part), leaf.shape) != leaf.shape:
                raise ValueError(f"shape {jnp.shape(part)} does not fit {leaf.shape}")
    except ValueError as error:
        raise ValueError(
            f"{name} must be a scalar or match the shape of {other}: {error}"
        ) from error
    return full


def _filled(side: Any, default: float, x: Tree) -> Any:
    """One side of the box, with `default` for each None that does not stand for a fixed leaf."""
    holes = jax.tree.leaves(x, is_leaf=lambda node: node is None)
    same = trees.flatten(side)[1] == trees.flatten(x)[1] and any(h is None for h in holes)
    return (
        side
        if same
        else jax.tree.map(lambda b: default if b is None else b, side, is_leaf=lambda b: b is None)
    )


def _is_pair(item: Any) -> bool:
    sized = isinstance(item, list | tuple) or getattr(item, "ndim", 0) == 1
    return sized and len(item) == 2 and all(b is None or jnp.ndim(b) == 0 for b in item)


def _sides(bounds: Any, x0: Tree) -> tuple[Any, Any]:
    """`(lower, upper)`, from that or from one of SciPy's forms."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = (np.squeeze(b) if np.size(b) == 1 else b for b in (bounds.lb, bounds.ub))
        return lower, upper
    if isinstance(bounds, Iterator | ValuesView):
        bounds = list(bounds)
    listed = isinstance(bounds, tuple | list) or getattr(bounds, "ndim", 0) > 0
    vector = isinstance(x0, jax.Array) and x0.ndim <= 1
    if listed and vector and len(bounds) == 1 and _is_pair(bounds[0]):  # For every variable.
        return bounds[0][0], bounds[0][1]
    paired = listed and vector and len(bounds) == x0.size and all(map(_is_pair, bounds))
    if paired and (len(bounds) != 2 or _reads_as_pairs(bounds)):
        lower, upper = zip(*bounds, strict=True)
        return lower, upper
    if not listed or len(bounds) != 2:
        raise TypeError(f"bounds must be {_FORMS}.")
    return bounds[0], bounds[1]


def _reads_as_pairs(bounds: Any) -> bool:
    """For two variables, where both forms look alike: whether this is a pair for each.

    A list of tuples is, and a tuple of lists or arrays is not. Any other must fit only one reading.
    """
    (a, b), (c, d) = bounds
    tuples = [isinstance(item, tuple) for item in bounds]
    if isinstance(bounds, list) and all(tuples):
        return True
    if isinstance(bounds, tuple) and not any(tuples):
        return False
    if checks.is_traced(bounds):
        a, b, c, d = "abcd"
    else:
        ends = np.array([[a, b], [c, d]], float)  # None becomes NaN, which crosses nothing.
        as_sides, as_pairs = (not np.any(low > high) for low, high in (ends, ends.T))
        if not (as_sides and as_pairs) or b == c is not None:
            return not as_sides
    raise ValueError(
        f"These bounds can be read two ways. For lower and upper bounds write ([{a}, {b}], "
        f"[{c}, {d}]), and for a pair for each variable [({a}, {b}), ({c}, {d})]."
    )


def prepare(bounds: Any, variables: Variables, prox: Any) -> tuple[Tree, Tree]:
    """Check a user's bounds, and give both sides the structure of the start."""
    x0 = variables.start
    if prox is not None and not getattr(prox, "separable", False):
        raise ValueError(
            "bounds combine only with a prox that acts on each element alone, such as l1 or "
            "elastic_net. Give yours the attribute separable = True if it does."
        )
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x0)):
        raise TypeError("bounds need real parameters, but x0 is complex.")
    low, high = _sides(bounds, x0)
    lower = spread("The lower bound", _filled(variables.only(low), -np.inf, x0), x0)
    upper = spread("The upper bound", _filled(variables.only(high), np.inf, x0), x0)
    for (path, low), high in zip(
        jax.tree.leaves_with_path(lower), jax.tree.leaves(upper), strict=True
    ):
        if not checks.is_traced((low, high)) and not np.all(np.asarray(low) <= np.asarray(high)):
            place = "x0" + jax.tree_util.keystr(path)
            raise ValueError(f"The bounds on {place} are crossed or NaN: need lower <= upper.")
    return lower, upper
