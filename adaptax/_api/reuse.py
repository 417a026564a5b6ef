"""Calling a compiled function of a user's functions, so that its code is reused where it can be."""

from collections.abc import Callable
from typing import Any

import jax

from adaptax._arrays.trees import Tree
from adaptax._tracing import jaxprs


def _is_function(node: object) -> bool:
    return hasattr(node, "settled")


def caller(inputs: Any, *data: Tree, further: int = 0) -> Callable:
    """`call(compiled, static, *rest)`, which gives `compiled(static, inputs, *data, *rest)`.

    It may differentiate the functions among the inputs `further` times beyond their gradients.
    """
    order = jaxprs.differentiations((inputs, data))
    parts, structure = jax.tree.flatten(inputs, is_leaf=_is_function)
    if order is not None:
        inputs = jax.tree.unflatten(
            structure, [f.settled(order + further) if _is_function(f) else f for f in parts]
        )

    def call(compiled: Any, static: object, *rest: Tree) -> Any:
        if order is None and any(_is_function(f) and f.has_rules for f in parts):
            # No later call could equal this one, so nothing of it is kept.
            fun = compiled.__wrapped__
            return jax.jit(lambda *given: fun(static, *given))(inputs, *data, *rest)
        return compiled(static, inputs, *data, *rest)

    return call
