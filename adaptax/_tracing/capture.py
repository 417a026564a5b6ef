"""A function as a pytree: the data that it reads are leaves, and what it computes is static.

`jit` then reuses compiled code for any function that computes the same, and keeps none of its data.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from adaptax._arrays import kernel, mesh, staging, trees
from adaptax._arrays.trees import Tree
from adaptax._tracing.jaxprs import RULES, walk

_Ref = int | core.Literal  # A place in the table of values, or a constant.


class Operation(NamedTuple):
    """One of a program's."""

    primitive: core.Primitive
    params: dict[str, Any]
    ctx: Any
    inputs: tuple[_Ref, ...]
    outputs: tuple[int, ...]

    def apply(self, values: list) -> list:
        with self.ctx.manager:
            results = self.primitive.bind(*values, **self.primitive.get_bind_params(self.params))
        return list(results) if self.primitive.multiple_results else [results]


class _Program:
    """A traced function's operations in one list. It equals another only if both are described."""

    def __init__(self, traced: Any, structure: Any, numbers: bool) -> None:
        self.lifts_numbers = numbers
        self.operations: list[Operation] = []
        self.data: dict[int, Any] = {}  # By place. `capture` takes them away.
        self.numbers: dict[str, dict[int, Any]] = {}  # Likewise, for each dtype.
        self.constants: dict[int, Any] = {}  # Data in a dtype that `jit` would narrow.
        self.types: list[Any] = []
        self.arguments = [self._place(v.aval) for v in traced.invars]
        self.results, self.structure = self._add(traced, self.arguments), structure
        self.description: Any = None

    def _place(self, aval: Hashable) -> int:
        self.types.append(aval)
        return len(self.types) - 1

    def _add(self, traced: Any, arguments: Sequence[_Ref]) -> list[_Ref]:
        places: dict[Any, _Ref] = dict(zip(traced.invars, arguments, strict=True))
        for variable, value in zip(traced.constvars, traced.consts, strict=True):
            places[variable] = place = self._place(variable.aval)
            (self.constants if staging.is_too_wide(variable.aval) else self.data)[place] = value

        def find(atom: Any, exponent: bool = False) -> _Ref:
            if not isinstance(atom, core.Literal):
                return places[atom]
            # A number that the function reads is data too, unless the compiler can exploit it.
            aval: Any = atom.aval
            fixed = exponent or aval.shape or aval.dtype.kind != "f" or atom.val == 0
            if fixed or not self.lifts_numbers or staging.is_too_wide(aval):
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
                self.operations.append(Operation(primitive, params, equation.ctx, inputs, new))
            places.update(zip(equation.outvars, outputs, strict=True))
        return list(map(find, traced.outvars))

    def parts(self) -> list:
        """All that a description has to cover, beside the `outline`."""
        steps = [(o, o.inputs) for o in self.operations]
        numbers = [list(places) for places in self.numbers.values()]
        return [steps, self.constants, self.arguments, numbers, self.results, self.structure]

    @property
    def outline(self) -> Hashable:
        """Its primitives and its types."""
        return *(o.primitive for o in self.operations), *self.types

    def types_of(self, refs: Sequence[_Ref]) -> list:
        return [self.types[ref] if isinstance(ref, int) else ref.aval for ref in refs]

    def run(self, table: dict[int, Any], rules: dict[int, Any]) -> Tree:
        """The results, given the values of the arguments and the data."""

        def read(ref: _Ref) -> Any:
            return table[ref] if isinstance(ref, int) else ref.val

        with jax.enable_x64(jax.enable_x64.value or any(map(staging.is_too_wide, self.types))):
            for i, operation in enumerate(self.operations):
                inputs = list(map(read, operation.inputs))
                values = rules[i](*inputs) if i in rules else operation.apply(inputs)
                table.update(zip(operation.outputs, values, strict=True))
        return jax.tree.unflatten(self.structure, map(read, self.results))

    def __hash__(self) -> int:
        return hash(self.description)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Program) or self.description is None:
            return self is other
        return self is other or (self.description, self.types) == (other.description, other.types)


def _holds_data(jaxpr: Any) -> bool:
    nested = (e.params["jaxpr"] for e in jaxpr.eqns if e.primitive.name == "jit")
    return bool(jaxpr.consts) or any(map(_holds_data, nested))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Captured:
    """A function of arguments like those that it was captured with."""

    data: dict[int, Any]
    numbers: list[Any]  # An array of scalars for each dtype.
    rules: dict[int, Any]  # By position, what stands for an operation with a custom rule.
    program: _Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Tree) -> Any:
        program = self.program
        given = jax.tree.leaves(args)
        if jax.sharding.get_abstract_mesh().manual_axes:
            given = list(
                map(mesh.vary, given, map(mesh.axes_of, program.types_of(program.arguments)))
            )
        table = self.data | program.constants | dict(zip(program.arguments, given, strict=True))
        for places, values in zip(program.numbers.values(), self.numbers, strict=True):
            table.update(zip(places, values, strict=True))
        return program.run(table, self.rules)

    def programs(self) -> Iterator[_Program]:
        """Its own, and those of its rules."""
        yield self.program
        for rule in self.rules.values():
            for part in filter(None, rule):
                yield from part.programs()

    def operations(self) -> Iterator[tuple[core.Primitive, dict[str, Any], list, list]]:
        """Each operation's primitive and parameters, and the types of its inputs and outputs."""
        types = self.program.types_of
        for i, o in enumerate(self.program.operations):
            if i in self.rules:
                yield from self.rules[i].primal.operations()
            else:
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
    def ties_a_batch(self) -> bool:
        """Whether the members of a batch must stay together."""
        return any(staging.ties_a_batch(*operation[:3]) for operation in self.operations())

    @property
    def fits_a_kernel(self) -> bool:
        return all(kernel.is_safe(p.name, *rest) for p, *rest in self.operations())

    @property
    def has_rules(self) -> bool:
        """Whether it has a custom derivative, other than a `custom_jvp` that `jit` has fixed."""
        operations = self.program.operations
        return any(o.primitive.name in RULES for o in walk(operations, skip="jit")) or any(
            o.primitive.name == "custom_vjp_call" for o in walk(operations)
        )


def capture(fun: Callable, *examples: Tree, numbers: bool = True) -> Captured:
    """Trace `fun` as it is now. Its arrays become data, and with `numbers` so do its floats."""
    traced, shape = jax.make_jaxpr(lambda *args: fun(*args), return_shape=True)(*examples)
    return from_jaxpr(traced, jax.tree.structure(shape), numbers)


def from_jaxpr(traced: Any, structure: Any = None, numbers: bool = True) -> Captured:
    """The function of a closed jaxpr, whose results have this structure or else are a list."""
    flat = jax.tree.structure([0] * len(traced.outvars))
    program = _Program(traced, flat if structure is None else structure, numbers)
    if any(isinstance(value, jax.Ref) for value in program.data.values()):
        raise TypeError(
            "A solver's function cannot use a jax.Ref from outside it. Read the Ref before "
            "the call, as in value = ref[...], and use that value."
        )
    data, program.data = jax.tree.map(trees.fresh, program.data), {}
    floats = [np.array(list(group.values()), dtype) for dtype, group in program.numbers.items()]
    program.numbers = {dtype: dict.fromkeys(group) for dtype, group in program.numbers.items()}
    return Captured(data, floats, {}, program)
