"""Reading traced programs, and telling whether two compute the same."""

import dataclasses
import types
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core, linear_util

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

    traces = set()
    for x in jax.tree.leaves(tree):
        while isinstance(x, jax.core.Tracer):
            if hasattr(x, "primal"):
                traces.add(x._trace)  # Two arrays may each have a derivative of their own.
            elif not hasattr(x, "batch_dim"):
                return None
            x = x.primal if hasattr(x, "primal") else x.val
    return len(traces)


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


# All that a traced program computes from, as a value that can be compared.
# Python code that JAX may run later, such as a custom derivative rule, cannot be described. A
# program that holds any equals no other. The exception is code inside `jit`, which JAX itself takes
# to be fixed, and which is therefore the same if it is the same object.

_LIBRARIES = "builtins", "numpy", "ml_dtypes", "jax", "jaxlib"  # Their plain objects are values.
_KNOWN: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()  # JAX reuses most inner jaxprs.


class _Same:
    """Equal only to the same object. Holding the object keeps its id from being reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


class Description:
    """That of a part of a program. Rules matter only if it may be `differentiated`."""

    def __init__(self, part: Any, differentiated: bool, jitted: bool = False) -> None:
        self.is_complete = True
        self._differentiated, self._arrays = differentiated, list[tuple[np.ndarray, bytes]]()
        self._text = self._jaxpr(part, jitted) if is_jaxpr(part) else self._of(part, jitted)
        self._hash = hash(self._text)

    @property
    def is_current(self) -> bool:
        """Whether the NumPy arrays inside the program still hold what they did."""
        return all(array.tobytes() == contents for array, contents in self._arrays)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Description)
            and self._text == other._text
            and all(each.is_complete and each.is_current for each in (self, other))
        )

    def _of(self, value: Any, jitted: bool) -> object:
        if value is None or type(value) in (int, bool, str):
            return type(value), value
        if hasattr(value, "primitive") and hasattr(value, "params"):
            return self._operation(value, jitted)
        if isinstance(value, tuple | list):
            return type(value), *(self._of(item, jitted) for item in value)
        if isinstance(value, dict):
            return dict, *((name, self._of(item, jitted)) for name, item in value.items())
        if isinstance(value, core.Literal):
            return value.aval, self._of(value.val, jitted)
        if isinstance(value, np.ndarray):
            self._arrays.append((value, contents := value.tobytes()))
            return value.dtype, value.shape, contents
        if isinstance(value, int | float | complex | np.generic):
            return type(value), np.asarray(value).tobytes()
        return self._inner(value, jitted) if is_jaxpr(value) else self._object(value, jitted)

    def _object(self, value: Any, jitted: bool) -> object:
        if hasattr(value, "callback_func"):  # It is called when the program runs.
            fun = value.callback_func
            parts = (fun.__func__, fun.__self__) if isinstance(fun, types.MethodType) else (fun,)
            return *map(_Same, parts), value.in_tree
        if _is_from_a_library(value) and hasattr(value, "in_avals"):  # As is 0.12's `custom_root`.
            return type(value), self._of([*jax.tree.leaves(value.in_avals), value.params], jitted)
        if _is_closure_of_jax(value):
            return value.__code__, self._of([c.cell_contents for c in value.__closure__], jitted)
        if _is_value(value):
            return type(value), value
        if _is_from_a_library(value) and dataclasses.is_dataclass(value):
            fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
            return type(value), self._of(fields, jitted)
        self.is_complete &= jitted or isinstance(value, jax.Array)
        return _Same(value)

    def _operation(self, operation: Any, jitted: bool) -> object:
        name, params = operation.primitive.name, operation.params
        if name in RULES and not self._differentiated:
            params = params.get("call_jaxpr", params)
        return operation.primitive, operation.ctx, self._of(params, jitted or name == "jit")

    def _inner(self, jaxpr: Any, jitted: bool) -> object:
        known, key = _KNOWN.setdefault(jaxpr, {}), (self._differentiated, jitted)
        if key not in known or not known[key].is_current:
            known[key] = Description(jaxpr, *key)
        self._arrays += known[key]._arrays
        self.is_complete &= known[key].is_complete
        return known[key]

    def _jaxpr(self, jaxpr: Any, jitted: bool) -> object:
        made = (variable for equation in jaxpr.eqns for variable in equation.outvars)
        places = {v: (i, v.aval) for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars, *made])}

        def refs(atoms: Sequence) -> tuple:
            return tuple(
                self._of(a, jitted) if isinstance(a, core.Literal) else places[a] for a in atoms
            )

        steps = ((self._operation(e, jitted), refs(e.invars), refs(e.outvars)) for e in jaxpr.eqns)
        constants = self._of(list(getattr(jaxpr, "consts", ())), jitted)
        return constants, refs(jaxpr.invars), *steps, refs(jaxpr.outvars)


def _is_from_a_library(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in _LIBRARIES


def _is_closure_of_jax(value: Any) -> bool:
    """Whether JAX made it from a traced function, so that it holds a program and no other code."""
    code = getattr(value, "__code__", None)
    return code is not None and code.co_qualname.startswith("_closure_converted_fun.")


def _is_value(value: Any) -> bool:
    """Whether an object never changes, and holds no code of a user's."""
    if isinstance(value, types.FunctionType):
        return value.__closure__ is None and value.__globals__.get("__name__", "")[:4] == "jax."
    if isinstance(value, type | jax.sharding.Mesh | jax.sharding.AbstractMesh):
        return True
    holds_code = callable(value) or isinstance(value, linear_util.WrappedFun | jax.Array)
    return _is_from_a_library(value) and isinstance(value, Hashable) and not holds_code
