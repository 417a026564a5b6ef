"""Argument checks. Traced values pass, since their values are not known yet."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaptax._arrays.trees import Tree, fresh

_NUMERIC: Any = numbers.Number | np.ndarray | jax.Array
LONGEST_WINDOW = 10**6  # Each step passes over the whole ring buffer.


def is_traced(tree: Tree) -> bool:
    """Whether any leaf is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def functions(**given: Any) -> None:
    """Require None or a function for each."""
    for name, function in given.items():
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r}.")


def is_staged() -> bool:
    """Whether operations are being recorded, as under `jit`, and not run."""
    return is_traced(jax.device_put(np.False_))


def window(value: Any) -> None:
    """Require None or a whole number from 1."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"window must be an int or None, got {value!r}.")
    if int(value) < 1:
        raise ValueError(f"window must be at least 1, or None for the whole history; got {value}.")
    if int(value) > LONGEST_WINDOW:
        raise ValueError(f"window must be at most {LONGEST_WINDOW:,}, or None; got {value}.")


def is_scalar(value: Any) -> bool:
    """Whether a value is one number."""
    return isinstance(value, _NUMERIC) and jnp.ndim(value) == 0


def scalar(name: str, value: Any, *, zero: bool = False) -> None:
    """Require None or a finite number that is positive, or may be `zero`."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, _NUMERIC):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if jnp.ndim(value) != 0:
        raise ValueError(f"{name} must be a scalar, got shape {jnp.shape(value)}.")
    if is_traced(value):
        return
    number = complex(np.asarray(value))
    if number.imag or not 0 <= number.real < np.inf or (number.real == 0 and not zero):
        sign = "non-negative" if zero else "positive"
        raise ValueError(f"{name} must be {sign} and finite, got {value}.")


def inexact(name: str, tree: Tree) -> None:
    """Require floating-point or complex leaves."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        place = name + jax.tree_util.keystr(path)
        if not hasattr(leaf, "dtype") and not isinstance(leaf, numbers.Number):
            raise TypeError(f"{place} must be a float or an array, got {type(leaf).__name__}.")
        dtype = jnp.result_type(leaf)
        if not jnp.issubdtype(dtype, jnp.inexact):
            raise TypeError(
                f"{place} has dtype {dtype}, but integer and boolean leaves have no gradient. "
                "Use floats, such as 0.0 in place of 0."
            )


def same_shapes(name: str, tree: Tree, other: str, like: Tree) -> None:
    """Require the structure and shapes of `like`."""
    shapes = [jax.tree.map(jnp.shape, t) for t in (tree, like)]
    structures: set[Any] = {jax.tree.structure(tree), jax.tree.structure(like)}
    same = len(structures) == 1 and all(
        jnp.shape(a) == jnp.shape(b)
        for a, b in zip(jax.tree.leaves(tree), jax.tree.leaves(like), strict=True)
    )
    if not same:
        raise ValueError(
            f"{name} must have the structure and shape of {other}, {shapes[1]}; got {shapes[0]}."
        )


def like(name: str, tree: Tree, other: str, twin: Tree) -> Tree:
    """`twin` in the containers of `tree`, whose leaves it must match in shape."""
    leaves, structure = jax.tree.flatten(tree)
    if list(map(jnp.shape, leaves)) != list(map(jnp.shape, jax.tree.leaves(twin))):
        same_shapes(name, tree, other, twin)
    return jax.tree.unflatten(structure, jax.tree.leaves(twin))


def parameters(params: Tree | None, updates: Tree) -> Tree | None:
    """The part of an optax `params` that has a gradient, or None if there is none to follow."""
    if params is None or not jax.tree.leaves(updates):
        return None
    try:
        # Equinox's users pass a whole model, with None in the gradient for all that is not trained.
        params = jax.tree.map(
            lambda g, x: None if g is None else x, updates, params, is_leaf=lambda g: g is None
        )
    except ValueError as error:
        raise ValueError(f"params must have the structure of the gradient. {error}") from error
    same_shapes("params", params, "the gradient", updates)
    return params


def is_number_list(node: Any) -> bool:
    """Whether a node is a list of Python numbers, or of such lists, and so stands for an array."""
    return (
        isinstance(node, list)
        and bool(node)
        and all(isinstance(item, numbers.Number) or is_number_list(item) for item in node)
    )


def arrays_for_lists(tree: Tree, spared: Callable[[Any], bool] = lambda node: False) -> Tree:
    """A tree with an array for each list of numbers. A `spared` node stays the same object."""
    return jax.tree.map(
        lambda x: np.asarray(x) if isinstance(x, list) else x,
        tree,
        is_leaf=lambda node: is_number_list(node) or spared(node),
    )


def point(name: str, tree: Tree) -> Tree:
    """A user's point as a tree of strongly typed arrays."""
    tree = arrays_for_lists(tree)
    inexact(name, tree)
    if not jax.tree.leaves(tree):
        raise ValueError(f"{name} holds no arrays, so there is nothing to optimise.")
    return jax.tree.map(lambda x: jnp.asarray(fresh(x), jnp.result_type(x)), tree)


def as_arrays(tree: Tree) -> Tree:
    """A user's vector as a tree of JAX arrays."""
    return jax.tree.map(lambda x: jnp.asarray(fresh(x)), arrays_for_lists(tree))
