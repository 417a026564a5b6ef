"""A user's variables and functions, checked and captured as they are at the time of the call."""

import numbers
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import checks, mesh, trees
from adaptax._arrays.matrices import precise
from adaptax._arrays.staging import named_axes
from adaptax._arrays.trees import Tree, fresh
from adaptax._tracing.capture import Captured, capture, with_derivative_order
from adaptax._tracing.jaxprs import walk


def _is_float(leaf: object) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.inexact)
    return isinstance(leaf, float | complex)


def _is_model(node: object) -> bool:
    return not isinstance(node, dict | list | tuple)


def _is_nnx(node: object, kind: str) -> bool:
    """Whether a node is of one of NNX's classes. If NNX has not been imported, none is."""
    return isinstance(node, getattr(sys.modules.get("flax.nnx"), kind, ()))


def _is_box(node: object) -> bool:
    return _is_nnx(node, "Variable")


def _statistics(x: Any) -> list[bool]:
    """For each leaf, whether it is in an NNX module with parameters, and is not one of them."""
    flags = []
    for node in jax.tree.leaves(x, is_leaf=lambda n: _is_nnx(n, "Module") or _is_nnx(n, "State")):
        parts = jax.tree.leaves(node, is_leaf=_is_box)
        trained = [_is_nnx(part, "Param") for part in parts]
        for part, moves in zip(parts, trained, strict=True):
            flags += [any(trained) and not moves] * len(jax.tree.leaves(part))
    return flags


def _refuse_bare_integers(name: str, x: Any) -> None:
    """A bare 0 or [0, 0] may be a slip for floats, and holding it fixed would hide that."""
    nodes = jax.tree.leaves_with_path(x, is_leaf=lambda n: _is_model(n) or checks.is_number_list(n))
    for path, node in nodes:
        bare = isinstance(node, numbers.Number) or checks.is_number_list(node)
        if bare and np.asarray(node).dtype.kind in "iu":
            shown = np.ravel(node)[:2] if np.size(node) > 2 else np.asarray(node)
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is of integers, which have no gradient. Use "
                f"floats to optimise it, as in {shown.astype(float).tolist()}. To hold it fixed "
                f"beside floats, make it an array, as in np.array({shown.tolist()})."
            )


class Variables:
    """A start such as an Equinox or NNX module, split into its floats and the rest.

    Attributes:
        start: The start as strongly typed arrays, with None for each leaf that is held fixed or is
            tied to an earlier one.
        tied: Whether any is.
    """

    def __init__(self, name: str, x: Any) -> None:
        _refuse_bare_integers(name, x)
        x = checks.arrays_for_lists(x, _is_box)
        if hasattr(x, "__array__") and not isinstance(x, jax.Array) and not _is_box(x):
            x = np.asarray(x)
        leaves, self._structure = trees.flatten(x)
        held = [still or not _is_float(a) for a, still in zip(leaves, _statistics(x), strict=True)]

        # NNX ties weights by holding one box in two places.
        nodes, firsts = jax.tree.leaves(x, is_leaf=_is_box), dict[int, int]()
        self._sources = [
            firsts.setdefault(id(n), i) if _is_box(n) else i for i, n in enumerate(nodes)
        ]
        copies = [j != i for i, j in enumerate(self._sources) for _ in jax.tree.leaves(nodes[i])]
        self.tied = any(copies)
        self._fixed = {i: leaf for i, leaf in enumerate(leaves) if held[i] or copies[i]}

        self.start = checks.point(name, x if len(self._fixed) == len(leaves) else self.only(x))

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
        """The user's kind of tree, with the fixed leaves and the ties put back."""
        if not self._fixed:
            return x
        free, places = iter(jax.tree.leaves(x)), range(self._structure.num_leaves)
        whole = self._structure.unflatten(
            self._fixed[i] if i in self._fixed else next(free) for i in places
        )
        if not self.tied:
            return whole
        nodes, structure = jax.tree.flatten(whole, is_leaf=_is_box)
        return jax.tree.unflatten(structure, [nodes[i] for i in self._sources])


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
        return self._replace(function=with_derivative_order(self.function, own))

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


def _refuse_lone_collectives(function: Captured) -> None:
    """Require that devices which talk to each other are known to hold one problem."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    local = "pvary", "pcast", "axis_index"
    talking = (o for o in walk(function.program.operations) if o.primitive.name not in local)
    for axis in {a for o in talking for a in named_axes(o.primitive, o.params) if a in manual}:
        tracked = axis in mesh.varying(jax.lax.axis_index(axis))
        if not tracked or axis in mesh.axes_of(function.shapes[0]):
            raise ValueError(
                f"fun has a collective over the axis {axis!r}, but each device along it would "
                "solve a problem of its own. To share one, psum its value inside jax.shard_map "
                "with check_vma=True, and not under pmap; or shard its data under jax.jit."
            )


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
    if grad is None and not both:
        _refuse_lone_collectives(function)
    if function.has_rules and grad is None and not both:
        function = traced(
            "fun", lambda a, x: _differentiated(partial(evaluate, a), x), arrays, variables.start
        )
    return Objective(function, arrays)
