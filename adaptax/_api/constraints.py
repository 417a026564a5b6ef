"""SciPy's forms of constraints, as one function and its ranges."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from adaptax._api import box
from adaptax._api.objective import Variables, traced
from adaptax._api.solve import Matrix, array_or_sparse
from adaptax._arrays import checks, trees
from adaptax._arrays.space import count
from adaptax._arrays.trees import Tree, fresh
from adaptax._constrained.verdict import Constraints

_FORMS = (
    '{"type": "eq" or "ineq", "fun": ..., "args": ...}, a LinearConstraint or a NonlinearConstraint'
)
_RANGES = dict(eq=(0.0, 0.0), ineq=(0.0, np.inf))
_NUMPY = "give a NumPy function its Jacobian, as docs/guide/constraints.md shows"


def _takes(fun: Callable, arguments: int) -> bool:
    """Whether it can be called with x and so many arguments more."""
    try:
        inspect.signature(fun).bind(None, *[None] * arguments)
    except TypeError:
        return False
    except ValueError:  # It has no signature.
        pass
    return True


def _from_dict(name: str, given: Mapping) -> tuple[Callable, Any, Any]:
    if unknown := set(given) - {"type", "fun", "args", "jac"}:
        raise ValueError(f"{name} has the unknown key {unknown.pop()!r}. It must be {_FORMS}.")
    kind, fun, args = given.get("type"), given.get("fun"), given.get("args", ())
    if not isinstance(kind, str) or kind.lower() not in _RANGES:
        raise ValueError(f'The "type" of {name} must be "eq" or "ineq", got {kind!r}.')
    if not callable(fun):
        raise TypeError(f'The "fun" of {name} must be a function, got {fun!r}.')
    several = isinstance(args, tuple | list)
    if getattr(args, "ndim", 0) > 0:  # SciPy unpacks an array too, so we do if that can work.
        several = not _takes(fun, 1) or (len(args) != 1 and _takes(fun, len(args)))
    args = args if several else (args,)
    return lambda x: fun(x, *args), *_RANGES[kind.lower()]


def _linear(name: str, matrix: Any, variables: Variables) -> Callable:
    """The product with x, whose leaves are taken in order."""
    if any(map(jnp.iscomplexobj, jax.tree.leaves(variables.start))):
        raise TypeError(
            f"{name} is a LinearConstraint, but x0 is complex. Constrain the real and imaginary "
            "parts of A @ x with a function."
        )
    matrix, n = array_or_sparse(matrix), count(variables.start)
    if len(matrix.shape) != 2 or matrix.shape[1] != n:
        raise ValueError(
            f"The matrix of {name} has shape {matrix.shape}, but x0 has {n} variables."
        )
    return lambda x: Matrix(matrix)(ravel_pytree(variables.only(x))[0])


def _parts(name: str, given: Any, variables: Variables) -> tuple[Callable, Any, Any]:
    """A function, and the two ends of its range."""
    if isinstance(given, Mapping):
        return _from_dict(name, given)
    if not all(hasattr(given, end) for end in ("lb", "ub")) or not (
        hasattr(given, "A") or hasattr(given, "fun")
    ):
        raise TypeError(f"{name} must be {_FORMS}, got {type(given).__name__}.")
    keep = getattr(given, "keep_feasible", False)
    # SciPy ignores it for an equality.
    if np.any(keep) and (
        checks.is_traced((given.lb, given.ub)) or np.any(keep & np.not_equal(given.lb, given.ub))
    ):
        raise ValueError(f"{name} has keep_feasible set, but only bounds are kept at every step.")
    return (
        _linear(name, given.A, variables) if hasattr(given, "A") else given.fun,
        given.lb,
        given.ub,
    )


def _is_scalar(value: Any) -> bool:
    return getattr(value, "shape", None) == () or isinstance(value, int | float)


def _real(name: str, values: Any, x: Tree) -> Tree:
    """What a function returned, with an array for each list of scalars."""

    def scalars(node: Any) -> bool:
        return isinstance(node, list) and bool(node) and all(map(_is_scalar, node))

    def leaf(value: Any) -> Array:
        array = jnp.asarray(value) if value is not None else None
        if array is None or array.dtype == bool or jnp.iscomplexobj(array):
            found = "None" if array is None else array.dtype
            raise TypeError(
                f"{name} must return real numbers, got {found}. For a >= b, return a - b."
            )
        return array.astype(trees.scalar_dtype(x))

    return jax.tree.map(leaf, values, is_leaf=lambda node: node is None or scalars(node))


def listed(given: Any) -> Any:
    """Any other collection of constraints, or a generator of them, as a list."""
    plain = isinstance(given, Mapping | tuple | str) or not isinstance(given, Iterable)
    return given if plain else list(given)


def prepare(given: Any, variables: Variables) -> Constraints | None:
    """Check a user's constraints. The values of a list of them are a list."""
    several = isinstance(given, list | tuple)
    if given is None or (several and not given):
        return None
    named = (
        {f"constraints[{i}]": c for i, c in enumerate(given)} if several else {"constraints": given}
    )
    parts = {name: _parts(name, constraint, variables) for name, constraint in named.items()}

    def values(x: Tree) -> Tree:
        found = [_real(name, c(variables.whole(x)), x) for name, (c, _, _) in parts.items()]
        return found if several else found[0]

    fun = traced("a constraint", values, variables.start, advice=_NUMPY)
    shapes = jax.tree.unflatten(fun.program.structure, fun.shapes)
    pairs = zip(parts.items(), shapes if several else [shapes], strict=True)
    ends = [_range(name, (lower, upper), c) for (name, (_, lower, upper)), c in pairs]
    lower, upper = (list(side) if several else side[0] for side in zip(*ends, strict=True))
    return Constraints(fun, lower, upper) if any(kind.size for kind in fun.shapes) else None


def _like(end: Any, values: Tree) -> Any:
    """An end in the containers of the values. To SciPy a list, a tuple and an array are all one."""
    if type(end) not in (list, tuple) and not getattr(end, "shape", ()):
        return end
    if type(values) in (list, tuple) and len(end) == len(values):
        return type(values)(map(_like, end, values))
    return end[0] if len(end) == 1 and _is_scalar(end[0]) else end


def _range(name: str, ends: tuple, values: Tree) -> tuple[Tree, Tree]:
    lower, upper = (
        jax.tree.map(
            fresh,
            box.spread(f"The {word} end of {name}", _like(end, values), values, "what it returns"),
        )
        for word, end in zip(("lower", "upper"), ends, strict=True)
    )
    for low, high in zip(jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True):
        if not checks.is_traced((low, high)):
            low, high = np.asarray(low), np.asarray(high)
            if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
                raise ValueError(f"The range of {name} is empty or NaN: need lb <= ub.")
    return lower, upper
