"""A function as a pytree: the data that it reads are leaves, and what it computes is static.

`jit` then reuses compiled code for any function that computes the same, and keeps none of its data.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from adaptax._arrays import mesh, trees
from adaptax._arrays.trees import Tree
from adaptax._tracing import flow
from adaptax._tracing.jaxprs import RULES, key, operation_key, snapshot, walk

_Ref = int | core.Literal  # A place in the table of values, or a constant.


class _Operation(NamedTuple):
    primitive: core.Primitive
    params: dict[str, Any]
    context: Any
    inputs: tuple[_Ref, ...]
    outputs: tuple[int, ...]


class _Program:
    """A traced function's operations in one list. Programs are equal if they compute the same."""

    def __init__(self, traced: Any, structure: Any, order: int | None, deep: bool = False) -> None:
        self.order = order  # To which it may be differentiated, if that is known.
        self.operations: list[_Operation] = []
        self.data: dict[int, Any] = {}  # By place. `capture` takes them away.
        self.numbers: dict[str, dict[int, Any]] = {}  # Likewise, for each dtype.
        self.types: list[Hashable] = []
        self.arguments = [self._place(v.aval) for v in traced.invars]
        self.results, self.structure = self._add(traced, self.arguments, deep), structure

    @functools.cached_property
    def _key(self) -> Hashable:
        steps = [(operation_key(o, self.order), key(o.inputs)) for o in self.operations]
        places = tuple(self.arguments), tuple(map(tuple, self.numbers.values()))
        return *steps, *self.types, places, key(self.results), self.structure

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def _place(self, aval: Hashable) -> int:
        self.types.append(aval)
        return len(self.types) - 1

    def _add(self, traced: Any, arguments: Sequence[_Ref], deep: bool) -> list[_Ref]:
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
            if (body := _inlined(equation, self.order)) is not None:
                # `jit` has frozen its numbers, and to open a loop costs a trace at each call.
                outputs: Sequence[_Ref] = self._add(body, inputs, deep and primitive.name != "jit")
            elif deep and (body := _opened(equation)) is not None:
                outputs = self._add(body, inputs, False)
            else:
                outputs = new = tuple(self._place(v.aval) for v in equation.outvars)
                self.operations.append(
                    _Operation(primitive, snapshot(params), equation.ctx, inputs, new)
                )
            places.update(zip(equation.outvars, outputs, strict=True))
        return list(map(find, traced.outvars))

    def types_of(self, refs: Sequence[_Ref]) -> list:
        return [self.types[ref] if isinstance(ref, int) else ref.aval for ref in refs]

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
        return self is other or (isinstance(other, _Program) and self._key == other._key)


def _holds_data(jaxpr: Any) -> bool:
    nested = (e.params["jaxpr"] for e in jaxpr.eqns if e.primitive.name == "jit")
    return bool(jaxpr.consts) or any(map(_holds_data, nested))


def _has_rules(operations: Sequence[Any], skip: str = "") -> bool:
    return any(o.primitive.name in RULES for o in walk(operations, skip))


def _opened(equation: Any) -> Any:
    """A loop or a branch with what its bodies read as the constants of a program around it."""
    parts = [
        _take_data(_Program(body, jax.tree.structure([0] * len(body.outvars)), None, True))
        for body in flow.bodies(equation)
    ]
    if not any(part.numbers for part in parts):
        return None

    def around(*inputs: Any) -> list:
        # The numbers are unpacked once, and not at every turn.
        apart = [
            dataclasses.replace(p, numbers=[list(jax.device_put(a)) for a in p.numbers])
            for p in parts
        ]
        return flow.again(equation, [p.__call__ for p in apart], inputs)

    return jax.make_jaxpr(around)(*(atom.aval for atom in equation.invars))


def _inlined(equation: Any, order: int | None) -> Any:
    """The body to put in a call's place: to get at its data, or to drop rules that hold theirs."""
    name, params = equation.primitive.name, equation.params
    if name == "jit" and (_holds_data(params["jaxpr"]) or (order == 0 and _has_rules([equation]))):
        return params["jaxpr"]
    return params["call_jaxpr"] if name in RULES and order == 0 else None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Captured:
    """A function of arguments like those that it was captured with."""

    data: dict[int, Any]
    numbers: list[Any]  # An array of scalars for each dtype.
    program: _Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Tree) -> Any:
        program = self.program
        given = jax.tree.leaves(args)
        if jax.sharding.get_abstract_mesh().manual_axes:
            given = list(
                map(mesh.vary, given, map(mesh.axes_of, program.types_of(program.arguments)))
            )
        table = self.data | dict(zip(program.arguments, given, strict=True))
        for places, values in zip(program.numbers.values(), self.numbers, strict=True):
            table.update(zip(places, values, strict=True))
        return program.run(table)

    def operations(self) -> Iterator[tuple[core.Primitive, dict[str, Any], list, list]]:
        """Each operation's primitive and parameters, and the types of its inputs and outputs."""
        types = self.program.types_of
        for o in self.program.operations:
            yield o.primitive, o.params, types(o.inputs), types(o.outputs)

    @property
    def shapes(self) -> list:
        """The types of its results."""
        return self.program.types_of(self.program.results)

    @property
    def is_sized(self) -> bool:
        """Whether the sizes of all its arrays are known. Under `jax.export` they may not be."""
        shapes = (getattr(kind, "shape", ()) for kind in self.program.types)
        return all(isinstance(size, int) for shape in shapes for size in shape)

    @property
    def communicates(self) -> bool:
        """Whether it names an axis, as `pmean` does, so that a batch must stay together."""
        named = (
            o.params.get("axis_name", o.params.get("axes", ()))
            for o in walk(self.program.operations)
        )
        return any(not isinstance(axis, int) for axis in jax.tree.leaves(list(named)))

    @property
    def has_rules(self) -> bool:
        """Whether it has a custom derivative that `jit` has not frozen, which may read new data."""
        return _has_rules(self.program.operations, skip="jit")

    def settled(self, order: int) -> "Captured":
        """The same function, equal to any that agrees with it up to derivatives of this order."""
        if not _has_rules(self.program.operations):
            return self
        if order == 0:
            return capture(self, *self.program.types_of(self.program.arguments), order=0)
        program = copy.copy(self.program)
        program.order = order
        return dataclasses.replace(self, program=program)


def capture(
    fun: Callable, *examples: Tree, order: int | None = None, deep: bool = False
) -> Captured:
    """Trace `fun` as it is now. If `deep`, the numbers in its loops and branches are data too."""
    traced, shape = jax.make_jaxpr(lambda *args: fun(*args), return_shape=True)(*examples)
    return _take_data(_Program(traced, jax.tree.structure(shape), order, deep))


def _take_data(program: _Program) -> Captured:
    if any(isinstance(value, jax.Ref) for value in program.data.values()):
        raise TypeError(
            "A solver's function cannot use a jax.Ref from outside it. Read the Ref before "
            "the call, as in value = ref[...], and use that value."
        )
    data, program.data = jax.tree.map(trees.fresh, program.data), {}
    numbers = [np.array(list(group.values()), dtype) for dtype, group in program.numbers.items()]
    program.numbers = {dtype: dict.fromkeys(group) for dtype, group in program.numbers.items()}
    return Captured(data, numbers, program)
