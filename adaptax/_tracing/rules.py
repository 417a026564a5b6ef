"""Custom derivative rules, traced at the time of a call so that later calls can share its code.

JAX runs a rule only when it differentiates, and the rule may read other values by then. So each is
replaced by the programs that it gives now, up to the order to which it may be differentiated.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._tracing.capture import Captured, Operation, capture, from_jaxpr
from adaptax._tracing.description import Description
from adaptax._tracing.jaxprs import RULES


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


def _derivatives(operation: Operation, inputs: list, outputs: list) -> list[Captured]:
    """The programs that a rule gives for inputs and outputs of these types."""

    def call(fixed: list, moving: dict) -> tuple[dict, list]:
        results = operation.apply([moving.get(i, x) for i, x in enumerate(fixed)])
        return _moving(results), results

    def push(given: list, changes: dict) -> tuple[list, dict]:
        _, moved, results = jax.jvp(
            lambda moving: call(given, moving), (_moving(given),), (changes,), has_aux=True
        )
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


def _traced(fun: Captured, operation: Operation, order: int) -> Traced | None:
    """An operation's rule, or None if it cannot be traced for all its inputs at once."""
    if order > 0 and operation.params.get("symbolic_zeros"):
        return None
    types = map(fun.program.types_of, (operation.inputs, operation.outputs))
    try:
        derivatives = _derivatives(operation, *types) if order > 0 else []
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
    program.description = Description(program.parts(), differentiated=order != 0)
    return Captured(fun.data, fun.numbers, rules, program)
