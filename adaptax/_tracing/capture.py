"""A function as a pytree: the data that it reads are leaves, and what it computes is static."""

import copy
import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from adaptax._arrays import kernel, mesh, staging, trees
from adaptax._arrays.trees import Tree
from adaptax._tracing.jaxprs import RULES, Description, walk

# A function as a pytree: the data that it reads are leaves, and what it computes is static.
# `jit` then reuses compiled code for any function that computes the same, and keeps none of its
# data.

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
        return all(kernel.is_safe(o[0].name, *o[1:]) for o in self.operations())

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


# Custom derivative rules, traced at the time of a call so that later calls can share its code.
# JAX runs a rule only when it differentiates, and the rule may read other values by then. So each
# is replaced by the programs that it gives now, up to the order to which it may be differentiated.


class Traced(NamedTuple):
    """A function of flat lists with a custom rule, of which only programs are left."""

    primal: Captured
    forward: Captured | None = None  # The outputs, with their tangents or with residuals.
    backward: Captured | None = None  # For a `custom_vjp`.

    def __call__(self, *inputs: Array) -> list:
        return (_with_vjp if self.backward else _with_jvp)(self, list(inputs))


def _moving(arrays: list) -> dict[int, Any]:
    """Those that have derivatives, by position."""
    return {i: x for i, x in enumerate(arrays) if jnp.issubdtype(x.dtype, jnp.inexact)}


def _primal(fun: Traced, inputs: list) -> list:
    return fun.primal(*inputs)


def _jvp(primals: tuple, tangents: tuple) -> tuple[list, list]:
    (fun, inputs), (_, changes) = primals, tangents
    if fun.forward is None:
        raise NotImplementedError(
            "A custom rule cannot be differentiated to this order. If it closes over a traced "
            "value, make that value an argument of the function that has the rule."
        )
    outputs, moved = fun.forward(inputs, _moving(changes))
    return outputs, [moved.get(i, np.zeros(y.shape, jax.float0)) for i, y in enumerate(outputs)]


def _forward(fun: Any, inputs: list) -> tuple[list, tuple]:
    outputs, residuals = fun.forward(inputs)
    return outputs, (fun.backward, residuals)


def _backward(saved: tuple, cotangents: list) -> tuple:
    backward, residuals = saved
    return None, backward(residuals, _moving(cotangents))


_with_jvp, _with_vjp = jax.custom_jvp(_primal), jax.custom_vjp(_primal)
_with_jvp.defjvp(_jvp)
_with_vjp.defvjp(_forward, _backward)


def _derivatives(
    operation: Operation, inputs: list, outputs: list, closed: list[int]
) -> list[Captured]:
    """The programs that a rule gives for inputs and outputs of these types.

    JAX drops the tangents of the inputs that a `custom_jvp` has `closed` over, so they are added.
    """

    def call(fixed: list, moving: dict) -> tuple[dict, list]:
        results = operation.apply([moving.get(i, x) for i, x in enumerate(fixed)])
        return _moving(results), results

    def push(given: list, changes: dict) -> tuple[list, dict]:
        _, moved, results = jax.jvp(
            lambda moving: call(given, moving), (_moving(given),), (changes,), has_aux=True
        )
        if closed:
            primal = core.jaxpr_as_fun(operation.params["call_jaxpr"])
            point, change = ({i: part[i] for i in closed} for part in (given, changes))
            _, more = jax.jvp(
                lambda own: _moving(primal(*(own.get(i, x) for i, x in enumerate(given)))),
                (point,),
                (change,),
            )
            moved = jax.tree.map(jnp.add, moved, more)
        return results, moved

    if operation.primitive.name == "custom_jvp_call":
        return [capture(push, inputs, _moving(inputs))]
    structures: list[Any] = []

    def forward(given: list) -> tuple[list, list]:
        _, pull_back, results = jax.vjp(lambda m: call(given, m), _moving(given), has_aux=True)
        residuals, structure = jax.tree.flatten(pull_back)
        structures.append(structure)
        return results, residuals

    def backward(residuals: list, cotangents: dict) -> list:
        (pulled,) = structures[0].unflatten(residuals)(cotangents)
        return [pulled.get(i) for i in range(len(inputs))]

    first = capture(forward, inputs)
    return [first, capture(backward, first.shapes[len(outputs) :], _moving(outputs))]


def _closed_over(fun: Captured, operation: Operation) -> list[int]:
    """The inputs that a `custom_jvp` closes over, and that are being differentiated."""
    count = operation.params["num_consts"] if operation.primitive.name == "custom_jvp_call" else 0
    values = (
        fun.data.get(ref) if isinstance(ref, int) else None for ref in operation.inputs[:count]
    )
    return [i for i, value in enumerate(values) if hasattr(value, "primal")]


def _traced(fun: Captured, operation: Operation, order: int) -> Traced | None:
    """An operation's rule, or None if it cannot be traced for all its inputs at once."""
    if order > 0 and operation.params.get("symbolic_zeros"):
        return None
    inputs, outputs = map(fun.program.types_of, (operation.inputs, operation.outputs))
    try:
        derivatives = (
            _derivatives(operation, inputs, outputs, _closed_over(fun, operation))
            if order > 0
            else []
        )
        for leaf in jax.tree.leaves(derivatives):
            if isinstance(leaf, jax.core.Tracer):
                jnp.zeros_like(leaf) + leaf  # This raises if its trace has ended.
    except jax.errors.UnexpectedTracerError:  # It read a value of the trace that has now ended.
        derivatives = []
    except Exception:  # It may refuse, or fail on, inputs that the solve never differentiates.
        return None
    primal = from_jaxpr(operation.params["call_jaxpr"])
    return Traced(
        with_derivative_order(primal, 0),
        *(with_derivative_order(part, order - 1) for part in derivatives),
    )


def with_derivative_order(fun: Captured, order: int | None) -> Captured:
    """The same function up to derivatives of this order, if that is known, and now described."""
    program, rules = copy.copy(fun.program), {}
    program.operations = operations = list(program.operations)
    for i, operation in enumerate(operations):
        has_rule = operation.primitive.name in RULES
        if has_rule and order is not None and (rule := _traced(fun, operation, order)):
            rules[i], operations[i] = rule, operation._replace(params={})
        elif has_rule and operation.params and _closed_over(fun, operation):
            raise NotImplementedError(
                "A custom_jvp closes over a value that is being differentiated. Make that value an "
                "argument of the function that has the rule."
            )
    program.description = Description(program.parts(), differentiated=order != 0)
    return Captured(fun.data, fun.numbers, rules, program)
