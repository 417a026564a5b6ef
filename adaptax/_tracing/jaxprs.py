"""Reading traced programs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

RULES = "custom_jvp_call", "custom_vjp_call"


def is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns") and hasattr(value, "outvars")


def inner_jaxprs(params: dict[str, Any]) -> list[Any]:
    """The programs among an operation's parameters."""
    values = (
        v for value in params.values() for v in (value if isinstance(value, tuple) else [value])
    )
    return list(filter(is_jaxpr, values))


def typed_operations(jaxpr: Any) -> Iterator[tuple[Any, dict, list, list]]:
    """Each operation's primitive and parameters, and the types of its inputs and outputs."""
    for e in jaxpr.eqns:
        yield e.primitive, e.params, [v.aval for v in e.invars], [v.aval for v in e.outvars]


def walk(operations: Sequence[Any], skip: str = "") -> Iterator[Any]:
    """Operations, with all those inside them but inside a primitive named `skip`."""
    for operation in operations:
        yield operation
        for inner in inner_jaxprs(operation.params) if operation.primitive.name != skip else ():
            yield from walk(inner.eqns, skip)


def differentiations(tree: Any) -> int | None:
    """How many times a call on these arrays is being differentiated. Under `jit` it is unknown."""

    def count(x: Any) -> float:
        if not isinstance(x, jax.core.Tracer):
            return 0
        if hasattr(x, "primal"):
            return 1 + count(x.primal)
        return count(x.val) if hasattr(x, "batch_dim") else np.inf

    most = max(map(count, jax.tree.leaves(tree)), default=0)
    return None if most == np.inf else int(most)


def if_supported(derivative: Callable, *examples: Any) -> Callable | None:
    """A function that differentiates a user's in forward mode, or None if JAX cannot do that.

    A callback or a custom rule may refuse in any way, and a `custom_vjp` only once it is compiled.
    """
    compiled = jax.jit(derivative)
    try:
        operations = compiled.trace(*examples).jaxpr.eqns
    except Exception:
        return None
    return None if any(o.primitive.name == "custom_lin" for o in walk(operations)) else compiled
