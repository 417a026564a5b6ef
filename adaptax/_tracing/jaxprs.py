"""What two traced programs must share, if compiled code for one is to serve the other.

Custom derivative rules are new objects at each trace, so they are compared by tracing them, up to
the `order` to which the program may be differentiated. With None they are compared by identity.
"""

import dis
import hashlib
import types
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

RULES = "custom_jvp_call", "custom_vjp_call"
_DEBUG = "_flat_callback"  # The function that `jax.debug.callback` wraps a user's in.


def _is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns") and hasattr(value, "outvars")


def inner_jaxprs(params: dict[str, Any]) -> list[Any]:
    """The programs among an operation's parameters."""
    values = (
        v for value in params.values() for v in (value if isinstance(value, tuple) else [value])
    )
    return list(filter(_is_jaxpr, values))


def walk(operations: Sequence[Any], skip: str = "") -> Iterator[Any]:
    """Operations, with all those inside them but inside a primitive named `skip`."""
    for operation in operations:
        yield operation
        for inner in inner_jaxprs(operation.params) if operation.primitive.name != skip else ():
            yield from walk(inner.eqns, skip)


def snapshot(value: Any) -> Any:
    """A part of a program, with copies of the NumPy arrays that it holds at any depth."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, dict):
        return {name: snapshot(item) for name, item in value.items()}
    if type(value) is tuple:
        return tuple(map(snapshot, value))
    if not _is_jaxpr(value):
        return value
    inner = (j for equation in walk(value.eqns) for j in inner_jaxprs(equation.params))
    if not any(
        isinstance(c, np.ndarray) for j in (value, *inner) for c in getattr(j, "consts", ())
    ):
        return value
    body = getattr(value, "jaxpr", value)
    copy = body.replace(eqns=[e.replace(params=snapshot(e.params)) for e in body.eqns])
    return (
        core.ClosedJaxpr(copy, list(map(snapshot, value.consts)))
        if hasattr(value, "consts")
        else copy
    )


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


class _Held:
    """An object with its own test of equality. Holding it keeps its id from being reused."""

    def __init__(self, value: Any, digest: Hashable, same: Callable[[Any, Any], bool]) -> None:
        self.value, self.digest, self.same = value, digest, same

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        alike = isinstance(other, _Held) and self.digest == other.digest
        return alike and self.same(self.value, other.value)  # type: ignore[attr-defined]


class _Static(dict):
    """A dict that nothing changes, so that its entries can stand for it."""


def _same_callback(a: Any, b: Any, depth: int = 4) -> bool:
    """Whether two functions have the same code and read the same variables or objects."""
    if a is b or (isinstance(a, types.MethodType) and a == b):
        return True
    if type(a) is type(b) and isinstance(a, str | int | jax.tree_util.PyTreeDef):
        return a == b
    if type(a) is type(b) is _Static:
        return a.keys() == b.keys() and all(_same_callback(a[k], b[k], depth) for k in a)
    if depth == 0 or not all(isinstance(f, types.FunctionType) for f in (a, b)):
        return False
    if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__:
        return False
    cells = [
        (p, q) for p, q in zip(a.__closure__ or (), b.__closure__ or (), strict=True) if p is not q
    ]
    if cells and any(i.opname == "STORE_DEREF" for i in dis.get_instructions(a)):
        return False

    def held(f: Any, side: int) -> list:
        defaults = *(f.__defaults__ or ()), *(f.__kwdefaults__ or {}).values()
        contents = [pair[side].cell_contents for pair in cells]
        if f.__name__ == _DEBUG:  # It keeps the arguments that are no arrays in a dict.
            contents = [_Static(c) if type(c) is dict else c for c in contents]
        return [*defaults, *contents]

    try:
        return all(
            _same_callback(p, q, depth - 1) for p, q in zip(held(a, 0), held(b, 1), strict=True)
        )
    except ValueError:  # A cell is empty.
        return False


_KEYS: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()  # JAX reuses most inner jaxprs.


def key(value: Any, order: int | None = None) -> Hashable:
    """That of any part of a program."""
    if isinstance(value, core.Literal):
        return value.aval, np.asarray(value.val).tobytes()
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, hashlib.blake2b(value.tobytes()).digest()
    if isinstance(value, tuple | list):
        return tuple(key(item, order) for item in value)
    if isinstance(value, dict):
        return tuple((name, key(item, order)) for name, item in value.items())
    if _is_jaxpr(value):
        known = _KEYS.setdefault(value, {})
        if order not in known:
            known[order] = _jaxpr_key(value, order)
        return known[order]
    if hasattr(value, "callback_func"):
        return _Held(value.callback_func, value.in_tree, _same_callback)
    if getattr(value, "__name__", None) == _DEBUG:
        return _Held(value, value.__code__, _same_callback)
    try:
        hash(value)
    except TypeError:
        return _Held(value, id(value), lambda a, b: a is b)
    return value


def operation_key(operation: Any, order: int | None) -> Hashable:
    """That of an operation, apart from where its inputs come from."""
    primitive, params = operation.primitive, operation.params
    if primitive.name not in RULES or order is None:
        return primitive, key(params, order)
    if order == 0:
        return primitive, key(params["call_jaxpr"], 0)
    try:
        derivative = _derivative(primitive, params)
    except Exception:  # A rule may refuse, or fail on, inputs that the solve never differentiates.
        return operation_key(operation, None)
    return primitive, key((params["call_jaxpr"], derivative), order - 1)


def _derivative(primitive: core.Primitive, params: dict[str, Any]) -> Any:
    """The program that a custom rule makes."""

    def differentiate(*inputs: Any) -> Any:
        inexact = (i for i, x in enumerate(inputs) if jnp.issubdtype(x.dtype, jnp.inexact))
        moving = {i: inputs[i] for i in inexact if i >= params["num_consts"]}

        def call(moving: dict) -> list:
            given = (moving.get(i, x) for i, x in enumerate(inputs))
            outputs = primitive.bind(*given, **primitive.get_bind_params(params))
            return [y for y in outputs if jnp.issubdtype(y.dtype, jnp.inexact)]

        if primitive.name == "custom_jvp_call":
            return jax.jvp(call, (moving,), (jax.lax.optimization_barrier(moving),))
        outputs, pull_back = jax.vjp(call, moving)
        return outputs, pull_back(jax.lax.optimization_barrier(outputs))

    return jax.make_jaxpr(differentiate)(*(v.aval for v in params["call_jaxpr"].invars))


def _jaxpr_key(jaxpr: Any, order: int | None) -> Hashable:
    made = (variable for equation in jaxpr.eqns for variable in equation.outvars)
    places = {v: (i, v.aval) for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars, *made])}

    def refs(atoms: Sequence) -> tuple:
        return tuple(key(a) if isinstance(a, core.Literal) else places[a] for a in atoms)

    steps = ((operation_key(e, order), refs(e.invars), refs(e.outvars)) for e in jaxpr.eqns)
    return refs(jaxpr.invars), *steps, refs(jaxpr.outvars), key(list(getattr(jaxpr, "consts", ())))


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
