"""The request that XLA compile many operations as one kernel. See docs/maintainers/compiler.md.

On a CPU, XLA compiles and launches each fused operation apart, unless a call has the attribute
`xla_cpu_small_call`. That never changes a value. But on JAX 0.10 such a call fails to compile if
XLA turns any part of it into a library call, so only operations known to be safe are admitted.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.experimental.scheduling_groups import xla_metadata_call
from jax.extend import core
from jax.interpreters import mlir

from adaptax._arrays import fusion, staging
from adaptax._arrays.staging import STAGED, Form, Program, variables

T = TypeVar("T")

# XLA's `InstructionIsUnavailable` rules out scatter, sort, FFT, collectives and custom calls.
_SIMPLE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp complex concatenate conj
    convert_element_type copy cos cosh digamma div dynamic_slice eq erf erf_inv erfc exp exp2 expm1
    floor gather ge gt imag integer_pow iota is_finite le lgamma log log1p logistic lt max min mul
    name ne neg not one_minus_square optimization_barrier or pad pow real reduce_precision rem
    reshape rev round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin
    sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack xor
"""
_REDUCTIONS = """
    argmax argmin cummax cummin cumprod cumsum reduce reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum
"""
_CALLS = """
    adaptax checkpoint closed_call cond custom_jvp_call custom_vjp_call custom_vmap_call
    dynamic_update_slice jit remat2 scan while
"""
_KINDS = {name: kind for kind in (_SIMPLE, _REDUCTIONS, _CALLS) for name in kind.split()}
# From these sizes, by XLA's `ynn_support.cc`, reductions and products of matrices go to a library.
SMALL, _MULTIPLIED = 4096, 8
_SHARED = 2**15  # From about this size, XLA gains by sharing an operation among threads.
_CACHED = 2**14  # A batch gains by multiplying by a matrix of more bytes for all members at once.
_MANY = 48  # Of more leaves, XLA does better to compile one kernel for each shape.
_MOST, _LONG = 250, 128  # A kernel with more operations on such vectors is slow to compile.
_FEWEST = 8  # The operations from which a kernel repays its call.


def is_safe(name: str, params: dict, inputs: Sequence, outputs: Sequence) -> bool:
    """Whether an operation, on arrays of these types, may be inside a kernel."""
    kind = _KINDS.get(name)
    if not all(map(staging.is_local, (*inputs, *outputs))):
        return False
    if kind is _CALLS:
        return all(all(map(_admits, jaxpr.eqns)) for jaxpr in core.jaxprs_in_params(params))
    if name == "dot_general":
        (summed, _), (shared, _) = params["dimension_numbers"]
        k, batch = (math.prod(inputs[0].shape[i] for i in axes) for axes in (summed, shared))
        m, n = (x.size // max(k * batch, 1) for x in inputs)
        if any(x.dtype != outputs[0].dtype or x.dtype.itemsize < 4 for x in inputs):
            return False
        most = SMALL if m == n == 1 or batch > 1 else _SHARED  # Those may become reductions.
        return batch * m * n * k < most and (min(m, n) == 1 or max(m, n, k) < _MULTIPLIED)
    if kind is _REDUCTIONS:
        joint = len(outputs) > 1 or inputs[0].dtype == bool
        return inputs[0].size < (_SHARED if joint else SMALL)
    return kind is _SIMPLE and all(x.size < _SHARED for x in outputs)


def _admits(e: Any) -> bool:
    kinds = [v.aval for v in e.invars], [v.aval for v in e.outvars]
    return not e.effects and is_safe(e.primitive.name, e.params, *kinds)


def _belongs(limit: int, e: Any) -> bool:
    """A larger array is left to XLA, which fuses and overwrites it, unless a whole loop is safe."""
    form = e.params["form"] if e.primitive is STAGED else None
    loops = form and limit == SMALL and form.is_loop
    if form and (form.members or _vector_operations(e.params["jaxpr"]) > _MOST):
        return False
    return (loops or all(v.aval.size < limit for v in (*e.invars, *e.outvars))) and _admits(e)


def _vector_operations(jaxpr: Any) -> int:
    inner = (each for e in jaxpr.eqns for each in core.jaxprs_in_params(e.params))
    long = (any(getattr(v.aval, "size", 0) >= _LONG for v in e.outvars) for e in jaxpr.eqns)
    return sum(long) + sum(map(_vector_operations, inner))


def _count(equations: Sequence) -> int:
    return sum(1 + _FEWEST * (e.primitive is STAGED) for e in equations)


def _inlined(program: Any, members: Any, arguments: list, run: Callable) -> list:
    """Evaluate a program, giving each of our calls its form for a CPU, and its body to `run`.

    `members` is as in `fusion.with_fences`.
    """

    def apply(e: Any, values: list) -> list:
        if isinstance(e, Program):
            return fusion.fence(values)
        if e.primitive is not STAGED:
            return staging.bind(e, values)
        form = e.params["form"]
        inner = form.members if form.members or form.is_loop or members is not None else None
        return form.on_cpu(functools.partial(run, e.params["jaxpr"], inner), values)

    return staging.evaluate(fusion.with_fences(program, members), arguments, apply)


def _inside(program: Any, members: Any, arguments: list) -> list:
    return _inlined(program, members, arguments, _inside)


def _requested(program: Program, members: Any, arguments: list) -> list:
    """XLA aborts if an argument is unused, and fails if it splits a lone result among threads.

    So the arguments are returned too, and hidden from the pass that would put constants for them.
    """

    def body(*arguments: Array) -> tuple:
        return _inside(program, members, list(arguments)), arguments

    call = xla_metadata_call(body, xla_cpu_small_call="true", inlineable="false")
    return call(*lax.optimization_barrier(arguments))[0]


def _in_kernels(limit: int, program: Any, members: Any, arguments: list) -> list:
    """Evaluate a program, with each run of operations that belong in a kernel as one."""
    belongs = functools.partial(_belongs, limit)
    runs = [(safe, list(run)) for safe, run in itertools.groupby(program.eqns, belongs)]
    parts, needed = [], variables(program.outvars)
    for safe, run in reversed(runs):
        made = variables([v for e in run for v in e.outvars])
        read = [v for v in variables([v for e in run for v in e.invars]) if v not in made]
        part = Program(read, run, [v for v in made if v in needed])
        whole = safe and not members and _count(run) >= _FEWEST
        parts.append(_Run(read, part.outvars, part, whole))
        needed |= dict.fromkeys(read)

    def apply(run: _Run, values: list) -> list:
        if run.whole:
            return _requested(run.program, members, values)
        return _inlined(run.program, members, values, functools.partial(_in_kernels, limit))

    return staging.evaluate(Program(program.invars, parts[::-1], program.outvars), arguments, apply)


@dataclasses.dataclass
class _Run:
    """Part of a program, as one operation."""

    invars: list
    outvars: list
    program: Program
    whole: bool


def _lowered(ctx: Any, *arguments: Any, form: Form, jaxpr: Any) -> Any:
    """With several devices, XLA might put a collective inside a kernel."""
    if getattr(ctx.module_context.axis_context, "num_devices", None) != 1:
        return staging.lower_plainly(ctx, *arguments, form=form, jaxpr=jaxpr)

    def run(*values: Array) -> list:
        alone = jax.make_jaxpr(functools.partial(STAGED.bind, form=form, jaxpr=jaxpr))(*values)
        many = not form.carried and sum(x.size > 1 for x in values) > _MANY
        return _in_kernels(2 if many else SMALL, alone.jaxpr, None, list(values))

    return mlir.lower_fun(run)(ctx, *arguments)


mlir.register_lowering(STAGED, _lowered, platform="cpu")


@dataclasses.dataclass(frozen=True)
class _Call(Form):
    """An argument's mark is its axis in each of the batches whose members run in order."""

    in_order: bool = False
    sizes: tuple[int, ...] = ()

    @property
    def axes(self) -> tuple[int, ...]:
        return self.sizes[::-1]

    @property
    def is_loop(self) -> bool:
        return self.in_order

    def _mapped(self, over: Callable, fun: Callable, arguments: list) -> list:
        for axes in zip(*self.marks, strict=True):
            fun = over(fun, (list(axes),))
        return fun(arguments)

    def plain(self, fun: Callable, arguments: list) -> list:
        return self._mapped(jax.vmap, fun, arguments)

    def on_cpu(self, fun: Callable, arguments: list) -> list:
        return self._mapped(_one_by_one, fun, arguments)

    def batched(self, jaxpr: Any, arguments: list, axes: list) -> list:
        shared = (v.aval for v, axis in zip(jaxpr.invars, axes, strict=True) if axis is None)
        matrices = sum(x.size * x.dtype.itemsize for x in shared if x.ndim > 1)
        size = len(arguments[axes.index(0)])
        if self.in_order and matrices <= _CACHED and jax.default_backend() == "cpu":
            marks = tuple((*mark, axis) for mark, axis in zip(self.marks, axes, strict=True))
            form = dataclasses.replace(self, marks=marks, sizes=(*self.sizes, size))
            return staging.apply(form, jaxpr, arguments)
        member = functools.partial(self.plain, functools.partial(staging.evaluate, jaxpr))
        form = _Call(members=(size, *self.axes, *self.members))
        return _staged(form, jax.vmap(member, (axes,)), arguments)


def _one_by_one(fun: Callable, axes: tuple[list]) -> Callable:
    """`vmap` as a loop."""

    def mapped(arguments: list) -> list:
        own = {i: x for i, x in enumerate(arguments) if axes[0][i] is not None}
        return lax.map(lambda own: fun([own.get(i, x) for i, x in enumerate(arguments)]), own)

    return mapped


def kernel(fun: Callable[..., T], in_order: bool = False) -> Callable[..., T]:
    """`fun`, which a CPU runs in as few kernels as is safe. A derivative does without.

    With `in_order`, the members of a batch run one after another, unless they share a large matrix.
    """
    return functools.wraps(fun)(lambda *given: _staged(_Call(in_order=in_order), fun, *given))


def _staged(form: _Call, fun: Callable[..., T], *arguments: Any) -> T:
    """What only passes through the function is not handed to the kernel."""
    if not staging.is_wanted():
        return fun(*arguments)
    traced, shape = jax.make_jaxpr(lambda: fun(*arguments), return_shape=True)()
    inner, known = traced.jaxpr, dict(zip(traced.constvars, traced.consts, strict=True))
    made = [v for v in variables(inner.outvars) if v not in known]
    form = dataclasses.replace(form, marks=((),) * len(known))
    known |= dict(zip(made, staging.call(form, inner, known, made), strict=True))
    leaves = staging.evaluate(Program(list(known), [], inner.outvars), list(known.values()))
    return jax.tree.unflatten(jax.tree.structure(shape), leaves)
