"""A problem as a pytree, so that it can cross `jit` and be differentiated."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from adaptax._arrays.trees import Tree
from adaptax._step.metric import IDENTITY, Metric, Preconditioner


class Problem(NamedTuple):
    """The functions a solve needs. Every array they use is a leaf."""

    value_and_grad: Callable  # x -> (value, direction of ascent)
    prox: Callable | None = None  # (x, step) -> x
    penalty: Callable | None = None  # x -> value
    precondition: Callable | None = None  # gradient -> direction

    @property
    def metric(self) -> Metric:
        """The metric that a momentum method steps in."""
        return IDENTITY if self.precondition is None else Preconditioner(self.precondition)

    def evaluate(self, x: Tree) -> tuple[jax.Array, Tree]:
        """The value, with the penalty if it is known, and the smooth part's direction of ascent."""
        value, grad = self.value_and_grad(x)
        if self.penalty is not None:
            value = value + self.penalty(x).astype(value.dtype)
        return value, grad

    def bundled(self, pack: Callable, unpack: Callable) -> "Problem":
        """The same problem, in terms of packed trees."""

        def value_and_grad(x: Tree) -> tuple[jax.Array, Tree]:
            value, grad = self.evaluate(unpack(x))
            return value, pack(grad)

        def wrap(fun: Callable | None) -> Callable | None:
            return fun and (lambda x, *rest: pack(fun(unpack(x), *rest)))

        return Problem(value_and_grad, wrap(self.prox), None, wrap(self.precondition))


def hoist(fun: Callable, *examples: Tree) -> Partial:
    """Trace `fun` once and make leaves of all it captured.

    `jax.closure_convert` leaves traced integers behind, such as labels and sparse indices, and
    they would be out of scope by the time a derivative rule is traced.
    """
    closed, shape = jax.make_jaxpr(fun, return_shape=True)(*examples)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shape)

    def call(captured: list, *args: Tree) -> Tree:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, captured, *jax.tree.leaves(args))
        )

    return Partial(call, list(closed.consts))


class _Static:
    """A leaf that `jit` compares by value if it can, and otherwise by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self.key = type(value), value
        except TypeError:
            self.key = type(value), id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key


jax.tree_util.register_static(_Static)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """Any Python object as a `jit` argument: its numbers are traced and the rest is static."""

    leaves: list
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        """Pack an object."""

        def is_number(leaf: Any) -> bool:
            kinds = jax.Array | np.ndarray | np.number | int | float | complex
            return isinstance(leaf, kinds) and not isinstance(leaf, bool)

        leaves, structure = jax.tree.flatten(tree)
        # Passing views avoids JAX's per-object cache of NumPy arrays, which ignores enable_x64.
        leaves = [leaf.view() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
        return cls([leaf if is_number(leaf) else _Static(leaf) for leaf in leaves], structure)

    def unpack(self) -> Any:
        """The object again."""
        return self.structure.unflatten(
            x.value if isinstance(x, _Static) else x for x in self.leaves
        )
