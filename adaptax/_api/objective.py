"""A user's functions, checked and captured as they are at the time of the call."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._api.variables import Variables
from adaptax._arrays import checks, mesh, trees
from adaptax._arrays.trees import Tree, fresh
from adaptax._tracing import rules
from adaptax._tracing.capture import Captured, capture

_UNTRACEABLE = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError
_NUMPY = (
    "wrap a NumPy function and its gradient in jax.pure_callback, as docs/guide/objectives.md shows"
)


class Evaluated(NamedTuple):
    """What an objective returns."""

    value: Array
    aux: Any
    grad: Tree | None  # As `jax.grad` gives it; None if that is left to JAX.


class Objective(NamedTuple):
    """`function(arrays, x) -> Evaluated`, and the arrays of the user's `args`."""

    function: Captured
    arrays: dict[int, Array]

    def __call__(self, x: Tree) -> Evaluated:
        return self.function(self.arrays, x)

    def value_and_grad(self, x: Tree) -> tuple[Array, Tree]:
        """The value, and the direction of steepest ascent."""
        value, _, grad = self(x) if self._returns("grad") else _differentiated(self.__call__, x)
        return value, trees.conj(grad)

    def with_derivative_order(self, order: int | None) -> "Objective":
        """As in `rules`. Unless it returns its gradient, the solve differentiates it too."""
        own = None if order is None else order + (not self._returns("grad"))
        return self._replace(function=rules.with_derivative_order(self.function, own))

    @property
    def has_aux(self) -> bool:
        return self._returns("aux")

    def _returns(self, field: str) -> bool:
        parts = dict(
            zip(Evaluated._fields, self.function.program.structure.children(), strict=True)
        )
        return parts[field] != jax.tree.structure(None)


def _differentiated(fun: Callable[[Tree], Evaluated], x: Tree) -> Evaluated:
    def pair(x: Tree) -> tuple[Array, Any]:
        out = fun(x)
        return out.value, out.aux

    (value, aux), grad = jax.value_and_grad(pair, has_aux=True)(x)
    return Evaluated(value, aux, grad)


def precise() -> AbstractContextManager:
    """Matrix products at the highest precision, unless the user has chosen one.

    By default an accelerator rounds their factors to 7 or 10 bits, and then no check can pass.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def traced(name: str, fun: Callable, *examples: Tree, advice: str = _NUMPY) -> Captured:
    """`capture`, with advice for a function that JAX cannot trace."""
    try:
        with precise():
            return capture(fun, *examples)
    except _UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace {name}, which uses an array's value in NumPy or in Python. Use "
            f"jax.numpy, and jnp.where in place of an if; or {advice}."
        ) from error


def like_x(name: str, fun: Callable, variables: Variables, *rest: Tree) -> Captured:
    """Capture `fun(x, *rest)`, which takes and returns a tree like the start."""

    def checked(x: Tree, *rest: Tree) -> Tree:
        return _checked_tree(name, fun(variables.whole(x), *rest), variables, x)

    return traced(name, checked, variables.start, *rest)


def _checked_tree(name: str, tree: Any, variables: Variables, x: Tree) -> Tree:
    tree = variables.only(tree)
    checks.same_shapes(f"What {name} returns", tree, "x0", x)
    return trees.cast_like(tree, x)


def _checked_value(out: Any, has_aux: bool, x: Tree) -> tuple[Array, Any]:
    if has_aux and (not isinstance(out, tuple | list) or len(out) != 2):
        raise TypeError("With has_aux=True, fun must return a pair (value, aux).")
    value, aux = out if has_aux else (out, None)
    if isinstance(value, tuple | list | dict) or value is None:
        raise TypeError(
            f"fun must return a scalar, got {type(value).__name__}. For a pair (value, aux), pass "
            "has_aux=True, and for (value, gradient), value_and_grad=True."
        )
    if jnp.ndim(value) != 0:
        advice = (
            "Take its one entry, as in value.sum()."
            if jnp.size(value) == 1
            else "For residuals r, as SciPy's least_squares takes, return jnp.sum(r**2)."
        )
        raise ValueError(f"fun must return a scalar, got shape {jnp.shape(value)}. {advice}")
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        raise TypeError(f"fun must return a real float, got {jnp.result_type(value)}.")
    return jnp.asarray(value, trees.scalar_dtype(x)), aux


def _is_data(leaf: object) -> bool:
    """Whether an argument is traced. Ints, enums, strings and objects keep Python's meaning."""
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array | np.inexact) or type(leaf) in (float, complex)


def chosen(fun: Callable, grad: Callable | None, value_and_grad: bool | Callable) -> Callable:
    """The function to call, once the ways of giving an objective have been checked."""
    if callable(value_and_grad):
        fun = value_and_grad
    elif not isinstance(value_and_grad, bool):
        raise TypeError(
            f"value_and_grad must be True, False or a function, got {value_and_grad!r}."
        )
    if value_and_grad and grad is not None:
        raise ValueError("Pass grad or value_and_grad, not both.")
    if not callable(fun):
        raise TypeError(f"fun must be a function, got {fun!r}.")
    checks.functions(grad=grad)
    return fun


def objective(
    fun: Callable,
    variables: Variables,
    args: Any,
    *,
    has_aux: bool = False,
    grad: Callable | None = None,
    both: bool = False,
) -> Objective:
    """Capture `fun(x, *args)`, which returns its gradient too if `both`.

    Inside `shard_map` this also makes the start vary along the axes that the value does.
    """
    if variables.tied and (both or grad is not None):
        raise ValueError("A module with tied weights takes no given gradient. Leave it to JAX.")
    leaves, structure = trees.flatten(args if isinstance(args, tuple) else (args,))

    def evaluate(arrays: dict[int, Array], x: Tree) -> Evaluated:
        given = (
            variables.whole(x),
            *structure.unflatten(arrays.get(i, a) for i, a in enumerate(leaves)),
        )
        out, gradient = fun(*given), None if grad is None else grad(*given)
        if both:
            if not isinstance(out, tuple | list) or len(out) != 2:
                raise TypeError("With value_and_grad, the function must return (value, gradient).")
            out, gradient = out
        if both or grad is not None:
            gradient = _checked_tree("value_and_grad" if both else "grad", gradient, variables, x)
        return Evaluated(*_checked_value(out, has_aux, x), gradient)

    arrays = {i: fresh(leaf) for i, leaf in enumerate(leaves) if _is_data(leaf)}
    if jax.sharding.get_abstract_mesh().manual_axes:
        value = jax.eval_shape(evaluate, arrays, variables.start).value
        variables.start = mesh.alike(variables.start, value)
    function = traced("fun", evaluate, arrays, variables.start)
    if function.has_rules and grad is None and not both:
        function = traced(
            "fun", lambda a, x: _differentiated(partial(evaluate, a), x), arrays, variables.start
        )
    return Objective(function, arrays)
