"""A function as a pytree: the data that it reads are leaves, and what it computes is static.

`jit` then reuses compiled code for any function that computes the same, and keeps none of its data.
"""

import dataclasses
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from adaptax._arrays.trees import Tree

_Ref = int | core.Literal  # A place in the table of values, or a constant.
_RULES = "custom_jvp_call", "custom_vjp_call"


class _Operation(NamedTuple):
    primitive: core.Primitive
    params: dict[str, Any]
    context: Any
    inputs: tuple[_Ref, ...]
    outputs: tuple[int, ...]


class _Program:
    """A traced function's operations in one list. Programs are equal if they compute the same."""

    def __init__(self, traced: Any, structure: Any) -> None:
        self.operations: list[_Operation] = []
        self.data: dict[int, Any] = {}  # By place. `capture` takes them away.
        self.numbers: dict[str, dict[int, Any]] = {}  # Likewise, for each dtype.
        self.types: list[Hashable] = []
        self.arguments = [self._place(v.aval) for v in traced.invars]
        self.results, self.structure = self._add(traced, self.arguments), structure
        steps = [
            (o.primitive, _key(o.params, o.primitive), _key(o.inputs)) for o in self.operations
        ]
        places = tuple(self.data), tuple(map(tuple, self.numbers.values()))
        self._key = (*steps, *self.types, places, _key(self.results), structure)
        self._hash = hash(self._key)

    def _place(self, aval: Hashable) -> int:
        self.types.append(aval)
        return len(self.types) - 1

    def _add(self, traced: Any, arguments: Sequence[_Ref]) -> list[_Ref]:
        places: dict[Any, _Ref] = dict(zip(traced.invars, arguments, strict=True))
        for variable, value in zip(traced.constvars, traced.consts, strict=True):
            places[variable] = place = self._place(variable.aval)
            self.data[place] = value

        def find(atom: Any, exponent: bool = False) -> _Ref:
            if not isinstance(atom, core.Literal):
                return places[atom]
            # A number that the function reads is data too, unless the compiler can exploit it.
            aval: Any = atom.aval
            if exponent or aval.shape or aval.dtype.kind != "f" or atom.val == 0:
                return atom
            place = self._place(aval)
            self.numbers.setdefault(aval.dtype.name, {})[place] = atom.val
            return place

        for equation in traced.eqns:
            primitive, params = equation.primitive, equation.params
            inputs = tuple(find(atom, primitive.name == "pow") for atom in equation.invars)
            if primitive.name == "jit" and _holds_data(params["jaxpr"]):
                outputs: Sequence[_Ref] = self._add(params["jaxpr"], inputs)
            else:
                outputs = new = tuple(self._place(v.aval) for v in equation.outvars)
                self.operations.append(_Operation(primitive, params, equation.ctx, inputs, new))
            places.update(zip(equation.outvars, outputs, strict=True))
        return list(map(find, traced.outvars))

    def run(self, table: dict[int, Any]) -> Tree:
        """The results, given the values of the arguments and the data."""

        def read(ref: _Ref) -> Any:
            return table[ref] if isinstance(ref, int) else ref.val

        for primitive, params, context, inputs, outputs in self.operations:
            with context.manager:
                values = primitive.bind(*map(read, inputs), **primitive.get_bind_params(params))
            table.update(
                zip(outputs, values if primitive.multiple_results else [values], strict=True)
            )
        return jax.tree.unflatten(self.structure, map(read, self.results))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


def _is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns") and hasattr(value, "outvars")


def inner_jaxprs(params: dict[str, Any]) -> list[Any]:
    """The programs among an operation's parameters."""
    values = (
        v for value in params.values() for v in (value if isinstance(value, tuple) else [value])
    )
    return list(filter(_is_jaxpr, values))


def _holds_data(jaxpr: Any) -> bool:
    nested = (e.params["jaxpr"] for e in jaxpr.eqns if e.primitive.name == "jit")
    return bool(jaxpr.consts) or any(map(_holds_data, nested))


def _has_rules(primitive: core.Primitive, params: dict[str, Any]) -> bool:
    """Whether there is a custom derivative that `jit` has not already frozen."""
    if primitive.name in (*_RULES, "jit"):
        return primitive.name != "jit"
    return any(
        _has_rules(e.primitive, e.params) for inner in inner_jaxprs(params) for e in inner.eqns
    )


def _names_axis(params: dict[str, Any]) -> bool:
    axes = params.get("axis_name", params.get("axes", ()))
    if any(not isinstance(axis, int) for axis in (axes if isinstance(axes, tuple) else [axes])):
        return True
    return any(_names_axis(e.params) for inner in inner_jaxprs(params) for e in inner.eqns)


class _Identity:
    """An object that cannot be compared by value. Holding it keeps its id from being reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


_KEYS: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()  # JAX reuses most inner jaxprs.


def _key(value: Any, primitive: core.Primitive | None = None) -> Hashable:
    """What two parts of programs must share, if they are to compute the same."""
    if isinstance(value, core.Literal):
        return value.aval, _key(np.asarray(value.val))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if isinstance(value, dict):
        if primitive is not None and primitive.name in _RULES:
            # The rules are new objects at each trace. The name of the function stands for them.
            inner = value["call_jaxpr"]
            return _key(inner), inner.debug_info.func_src_info, value["num_consts"]
        return tuple((name, _key(item)) for name, item in value.items())
    if _is_jaxpr(value):
        if value not in _KEYS:
            _KEYS[value] = _jaxpr_key(value)
        return _KEYS[value]
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


def _jaxpr_key(jaxpr: Any) -> Hashable:
    made = (variable for equation in jaxpr.eqns for variable in equation.outvars)
    places = {v: (i, v.aval) for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars, *made])}

    def refs(atoms: Sequence) -> tuple:
        return tuple(_key(a) if isinstance(a, core.Literal) else places[a] for a in atoms)

    steps = (
        (e.primitive, _key(e.params, e.primitive), refs(e.invars), refs(e.outvars))
        for e in jaxpr.eqns
    )
    data = map(_Identity, getattr(jaxpr, "consts", ()))
    return refs(jaxpr.invars), *steps, refs(jaxpr.outvars), *data


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Captured:
    """A function of arguments like those that it was captured with."""

    data: dict[int, Any]
    numbers: list[Any]  # An array of scalars for each dtype.
    program: _Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Tree) -> Any:
        program = self.program
        table = self.data | dict(zip(program.arguments, jax.tree.leaves(args), strict=True))
        for places, values in zip(program.numbers.values(), self.numbers, strict=True):
            table.update(zip(places, values, strict=True))
        return program.run(table)

    def operations(self) -> Iterator[tuple[core.Primitive, dict[str, Any], list, list]]:
        """Each operation's primitive and parameters, and the types of its inputs and outputs."""
        types = self.program.types
        for o in self.program.operations:
            inputs = [types[ref] if isinstance(ref, int) else ref.aval for ref in o.inputs]
            yield o.primitive, o.params, inputs, [types[place] for place in o.outputs]

    @property
    def communicates(self) -> bool:
        """Whether it names an axis, as `pmean` does, so that a batch must stay together."""
        return any(_names_axis(o.params) for o in self.program.operations)

    @property
    def has_rules(self) -> bool:
        """Whether its derivative may read data that its value does not."""
        return any(_has_rules(o.primitive, o.params) for o in self.program.operations)


def fresh(leaf: Any) -> Any:
    """A new view of a NumPy array, since JAX remembers by identity what it made of an old one."""
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


def capture(fun: Callable, *examples: Tree) -> Captured:
    """Trace `fun` as it is now."""
    traced, shape = jax.make_jaxpr(lambda *args: fun(*args), return_shape=True)(*examples)
    program = _Program(traced, jax.tree.structure(shape))
    data, program.data = jax.tree.map(fresh, program.data), {}
    numbers = [np.array(list(group.values()), dtype) for dtype, group in program.numbers.items()]
    program.numbers = {dtype: dict.fromkeys(group) for dtype, group in program.numbers.items()}
    return Captured(data, numbers, program)
