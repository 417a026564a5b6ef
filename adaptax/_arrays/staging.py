"""Plain code for one problem, whose way of running is chosen later.

A function is traced once. Its `Form` then says how a CPU runs it, and how a batch does. All else,
such as a derivative or an accelerator, gets the plain form. See docs/maintainers/compiler.md.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core, source_info_util
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe


@dataclasses.dataclass(frozen=True)
class Form:
    """A way to run a function from a list of arrays to another. Each argument has a mark."""

    marks: tuple = ()
    members: tuple[int, ...] = ()  # The shape of the batch that the function runs together.

    @property
    def carried(self) -> int:
        """The number of results that become its first arguments again."""
        return 0

    @property
    def axes(self) -> tuple[int, ...]:
        """The sizes of those that it adds to each result."""
        return ()

    @property
    def is_loop(self) -> bool:
        raise NotImplementedError

    def only(self, kept: Sequence[bool]) -> Self:
        return dataclasses.replace(self, marks=tuple(itertools.compress(self.marks, kept)))

    def plain(self, fun: Callable, arguments: list) -> list:
        raise NotImplementedError

    def differentiable(self, fun: Callable, arguments: list) -> list:
        return self.plain(fun, arguments)

    def on_cpu(self, fun: Callable, arguments: list) -> list:
        raise NotImplementedError

    def batched(self, jaxpr: Any, arguments: list, axes: list) -> list:
        """What `vmap` gives, where each of the `axes` is 0 or None."""
        raise NotImplementedError


class Program(NamedTuple):
    """What `evaluate` reads of a jaxpr."""

    invars: list
    eqns: list
    outvars: list


def variables(atoms: Sequence) -> dict:
    """Those among a program's atoms, as an ordered set."""
    return dict.fromkeys(v for v in atoms if not isinstance(v, core.Literal))


def is_too_wide(aval: Any) -> bool:
    """Whether a type has 64 bits only because a function enabled them for itself."""
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and jax.dtypes.canonicalize_dtype(dtype) != dtype


def bind(equation: Any, values: list) -> list:
    """The results of one operation."""
    primitive, source = equation.primitive, equation.source_info
    names = source_info_util.current_name_stack() + source.name_stack
    with source_info_util.user_context(source.traceback, name_stack=names), equation.ctx.manager:
        results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def evaluate(program: Any, arguments: list, apply: Callable = bind) -> list:
    """The results of a program, whose operations are each given to `apply`."""
    values = dict(zip(program.invars, arguments, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in program.eqns:
        results = apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outvars))


def named_axes(primitive: core.Primitive, params: dict) -> set:
    """Those that an operation names, as `pmean` does."""
    axes = params.get("axis_name", params.get("axes", ())) if primitive is not STAGED else ()
    return {axis for axis in jax.tree.leaves(axes) if not isinstance(axis, int | np.integer)}


def _inner_equations(params: dict) -> Iterator:
    """Those of the programs among the parameters, which `custom_root` holds in an object."""
    parts = jax.tree.leaves([getattr(value, "params", value) for value in params.values()])
    return (e for part in parts if hasattr(part, "eqns") for e in part.eqns)


def ties_a_batch(primitive: core.Primitive, params: dict, inputs: Sequence) -> bool:
    """It has `named_axes`; or draws from an `rbg` key, whose numbers depend on the rest of the
    batch; or makes a Ref, which JAX cannot compile inside a batching rule."""
    if primitive is STAGED:
        return False
    inner = _inner_equations(params)
    return (
        bool(named_axes(primitive, params))
        or (primitive.name.startswith("random_") and any("rbg>" in str(x) for x in inputs))
        or primitive.name in ("rng_bit_generator", "new_ref", "empty_ref")
        or any(ties_a_batch(e.primitive, e.params, [v.aval for v in e.invars]) for e in inner)
    )


def is_local(kind: Any) -> bool:
    """Whether an array of this type is of known size, and on one device."""
    return isinstance(getattr(kind, "size", None), int) and kind.sharding.mesh.empty


def is_wanted() -> bool:
    """Code that runs on a mesh, or without `jit`, is left as it is."""
    return not (jax.sharding.get_abstract_mesh().axis_names or jax.config.values["jax_disable_jit"])


def call(form: Form, traced: Any, inputs: dict, outputs: list) -> list:
    """The `outputs` of a traced function, given the values of its variables."""
    info = traced.debug_info.with_unknown_names()
    jaxpr = core.Jaxpr([], list(inputs), outputs, traced.eqns, traced.effects, info)
    needed = [i < form.carried for i in range(len(inputs))]
    jaxpr, kept = pe.dce_jaxpr(jaxpr, [True] * len(outputs), instantiate=needed)
    return apply(form.only(kept), jaxpr, list(itertools.compress(inputs.values(), kept)))


def apply(form: Form, jaxpr: Any, arguments: list) -> list:
    """Run a program in this form, or plainly if it has effects or needs the rest of a batch."""
    tied = (ties_a_batch(e.primitive, e.params, [v.aval for v in e.invars]) for e in jaxpr.eqns)
    kinds = [v.aval for e in jaxpr.eqns for v in e.outvars] + list(map(jax.typeof, arguments))
    if any(map(is_too_wide, kinds)):
        with jax.enable_x64(True):
            return _plain(*arguments, form=form, jaxpr=jaxpr)
    if jaxpr.effects or any(tied) or not all(map(is_local, kinds)):
        return _plain(*arguments, form=form, jaxpr=jaxpr)
    return STAGED.bind(*arguments, form=form, jaxpr=jaxpr)


def _plain(*arguments: Array, form: Form, jaxpr: Any) -> list:
    return form.plain(functools.partial(evaluate, jaxpr), list(arguments))


def _types(*_: Any, form: Form, jaxpr: Any) -> list:
    kinds = (v.aval for v in jaxpr.outvars)
    return [jax.core.ShapedArray(form.axes + kind.shape, kind.dtype) for kind in kinds]


def _batched(arguments: Sequence, dims: Sequence, *, form: Form, jaxpr: Any) -> tuple[list, list]:
    axes = [None if dim is None else 0 for dim in dims]
    rows = [jnp.moveaxis(x, dim, 0) if dim else x for x, dim in zip(arguments, dims, strict=True)]
    if is_wanted() and all(is_local(jax.typeof(x)) for x in rows) and len(rows[axes.index(0)]):
        results = form.batched(jaxpr, rows, axes)
    else:
        results = jax.vmap(functools.partial(_plain, form=form, jaxpr=jaxpr), tuple(axes))(*rows)
    return results, [0] * len(results)


def _jvp(primals: Sequence, tangents: Sequence, *, form: Form, jaxpr: Any) -> Any:
    moving = {i: dot for i, dot in enumerate(tangents) if not isinstance(dot, ad.Zero)}

    def fun(moved: dict) -> list:
        arguments = [moved.get(i, x) for i, x in enumerate(primals)]
        return form.differentiable(functools.partial(evaluate, jaxpr), arguments)

    return jax.jvp(fun, ({i: primals[i] for i in moving},), (moving,))


def _without_dead_code(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """A result is used too if another depends on it in a later turn, and so is a loop's flag."""
    equation, live = rest[-1], list(used)
    form, inputs = equation.params["form"], len(equation.invars)
    if not any(used):
        return [False] * inputs, None
    live[0] |= form.carried > 0
    while not all(live):
        needed = live[: form.carried] + [False] * (inputs - form.carried)
        jaxpr, kept = pe.dce_jaxpr(equation.params["jaxpr"], live, instantiate=needed)
        if kept[: form.carried] == live[: form.carried]:
            return kept, equation.replace(
                invars=list(itertools.compress(equation.invars, kept)),
                outvars=list(itertools.compress(equation.outvars, live)),
                params=dict(form=form.only(kept), jaxpr=jaxpr),
            )
        live = kept[: form.carried]
    return [True] * inputs, equation


def _open_to_checkify() -> None:
    """Let `checkify` see the plain form. It has no public way to add a rule."""
    try:
        from jax._src import checkify
    except ImportError:
        return

    def check(*arguments: Any, form: Form, jaxpr: Any) -> Any:
        cut = len(arguments) - len(jaxpr.invars)  # What comes first differs between JAX's versions.
        plain = jax.make_jaxpr(functools.partial(_plain, form=form, jaxpr=jaxpr))(*arguments[cut:])
        *context, error, enabled = arguments[:cut]
        return checkify.checkify_jaxpr(*context, plain, enabled, error, *arguments[cut:])

    checkify.error_checks[STAGED] = check


STAGED = core.Primitive("adaptax")
STAGED.multiple_results = True
STAGED.def_impl(_plain)
STAGED.def_abstract_eval(_types)
batching.primitive_batchers[STAGED] = _batched
ad.primitive_jvps[STAGED] = _jvp
pe.dce_rules[STAGED] = _without_dead_code
lower_plainly = mlir.lower_fun(_plain)
mlir.register_lowering(STAGED, lower_plainly)
_open_to_checkify()
