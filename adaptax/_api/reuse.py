"""Calling a compiled function of a user's functions, so that its code is reused where it can be."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from adaptax._arrays.trees import Tree
from adaptax._tracing import jaxprs, rules
from adaptax._tracing.capture import Captured

OUTLINES = 256  # Code is kept for so many lists of operations,
VARIANTS = 4  # and for so many versions of each, which differ in a callback or inside a loop.


def _jit(fun: Callable) -> Callable:
    return jax.jit(fun, static_argnums=0)


def _anew(fun: Callable, jit: Callable) -> Callable:
    """`jit(fun)` with a cache of its own, which is freed with it."""

    def own(*arguments: Tree) -> Tree:
        return fun(*arguments)

    own.__name__ = fun.__name__
    return jit(own)


@functools.lru_cache(OUTLINES)
def _variants(fun: Callable, jit: Callable, outline: Hashable) -> Callable:
    return functools.lru_cache(VARIANTS)(lambda programs: _anew(fun, jit))


def _with_derivative_order(inputs: Any, order: int | None) -> Any:
    """Objectives and constraints know how often the solve itself differentiates them."""

    def convert(part: Any) -> Any:
        if isinstance(part, Captured):
            return rules.with_derivative_order(part, order)
        return part.with_derivative_order(order) if hasattr(part, "with_derivative_order") else part

    return jax.tree.map(
        convert,
        inputs,
        is_leaf=lambda part: isinstance(part, Captured) or hasattr(part, "with_derivative_order"),
    )


def caller(inputs: Any, *data: Tree, further: int = 0) -> Callable:
    """`call(fun, static, *rest)`, which compiles and runs `fun(static, inputs, *data, *rest)`.

    It may differentiate the functions among the inputs `further` times beyond their gradients.
    """
    order = jaxprs.differentiations((inputs, data))
    inputs, data = _with_derivative_order(
        (inputs, data), None if order is None else order + further
    )
    parts = jax.tree.leaves((inputs, data), is_leaf=lambda part: isinstance(part, Captured))
    programs = tuple(p for part in parts if isinstance(part, Captured) for p in part.programs())

    def call(fun: Callable, static: object, *rest: Tree, jit: Callable = _jit) -> Any:
        if not all(program.description.is_complete for program in programs):
            return _anew(fun, jit)(static, inputs, *data, *rest)
        outline = tuple(program.outline for program in programs)
        return _variants(fun, jit, outline)(programs)(static, inputs, *data, *rest)

    return call
