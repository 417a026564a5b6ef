"""The predicted time of a function and of each kind of step, and the plan that follows."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from adaptax._arrays import kernel, trees
from adaptax._arrays.scheduler import Work
from adaptax._arrays.space import count
from adaptax._arrays.trees import Tree
from adaptax._metric import schedule
from adaptax._metric.schedule import Plan
from adaptax._metric.state import Phase
from adaptax._problem import Problem
from adaptax._tracing.capture import Captured
from adaptax._tracing.jaxprs import inner_jaxprs, typed_operations

# The predicted time of a traced function.
# Times are in nanoseconds on one CPU core. They come from the trace and never from a clock, so that
# results repeat. Only their ratios matter, and those only to within a factor of two.

_FREE = {"reshape", "broadcast_in_dim", "squeeze", "convert_element_type", "transpose", "slice"}
_SLOW = {"exp", "exp2", "expm1", "log", "log1p", "logistic", "pow", "erf", "lgamma", "digamma"}
_SLOW |= {"sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "atan2", "gather", "scatter-add"}
_FACTORISATIONS = {"cholesky", "lu", "qr", "eigh", "svd", "triangular_solve"}
_TURNS = 20  # Those guessed for a `while_loop`.
_CALLBACK = 1e5


def _size(aval: Any) -> int:
    return math.prod(getattr(aval, "shape", ()))


def _time(operations: Iterable[tuple[Any, dict, list, list]]) -> np.ndarray:
    """That of launching operations, and that of their arithmetic.

    Each is given as its primitive, parameters, input types and output types.
    """
    total = np.zeros(2)
    for primitive, params, inputs, outputs in operations:
        name, size = primitive.name, max(map(_size, [*inputs, *outputs]), default=0)
        if inner := [_time(typed_operations(jaxpr)) for jaxpr in inner_jaxprs(params)]:
            turns = {"scan": params.get("length"), "while": _TURNS}.get(name, 1)
            total += max(inner, key=sum) * (turns if isinstance(turns, int) else _TURNS)
        elif name == "dot_general":
            summed = math.prod(inputs[0].shape[i] for i in params["dimension_numbers"][0][0])
            total += 100, 0.1 * summed * _size(outputs[0])
        elif name == "conv_general_dilated":
            channels = inputs[1].shape[params["dimension_numbers"].rhs_spec[0]]
            total += 100, 0.1 * _size(outputs[0]) * _size(inputs[1]) / max(channels, 1)
        elif name in _FACTORISATIONS:
            total += 0, 1000 + 0.1 * size * inputs[0].shape[-1]
        elif name.endswith("callback"):
            each = str(params.get("vmap_method")).startswith("sequential")
            total += (0, _CALLBACK) if each else (_CALLBACK, 0)
        elif name not in _FREE:
            total += 5, (3 if name in _SLOW or name == "fft" else 0.2) * size
    return total


def predicted_time(fun: Captured) -> np.ndarray:
    """The time to launch a function, and that of its arithmetic."""
    return _time(fun.operations())


def widest_array(fun: Captured) -> int:
    """The entries in the largest array that a function makes, outside its loops and calls."""
    return max((_size(out) for *_, outputs in fun.operations() for out in outputs), default=1) or 1


_SHORT = 2**14  # On longer vectors, memory makes a bare step as slow as a tuned one.
_BATCHED = 5  # Under `vmap`, masks and copies multiply the kernels that a step launches by this.


def step(method: Phase, n: int) -> tuple[float, float]:
    """The time to launch a step's kernels, and that of its arithmetic, without the gradient."""
    return {
        Phase.MOMENTUM: (2000, 60 + 3 * n),
        Phase.LIMITED: (8000, 200 + 20 * n),
        Phase.DENSE: (8000, 200 + 10 * n + 0.6 * n * n),
    }[method]


def _bare_step(n: int) -> tuple[float, float]:
    """The same for a momentum step that is not tuned."""
    return 50, 0.6 * n


def _in_order(method: Phase, n: int, blocks: bool, split: bool) -> float:
    """The mean time of a step that is one kernel, unless a large matrix has `split` it.

    With `blocks`, about one momentum step in eight is tuned.
    """
    tuned, launch = 250 + 2 * n, 3000 if split else 800
    return {
        Phase.MOMENTUM: 10 + 0.3 * n + tuned / 8 if blocks else tuned,
        Phase.LIMITED: launch + 5 * n,
        Phase.DENSE: launch + 5 * n + 0.45 * n * n,
    }[method]


def favours_blocks(problem: Problem, x: Tree) -> bool:
    """Whether vectors are short, and the user's functions take less time than the tuning."""
    parts = problem.value_and_grad, problem.prox, problem.precondition
    functions = [part for part in parts if isinstance(part, Captured)]
    if not (isinstance(n := count(x), int) and all(f.is_sized for f in functions)):
        return False
    time = sum(predicted_time(f).sum() for f in functions)
    return n <= _SHORT and time <= sum(step(Phase.MOMENTUM, n))


def runs_in_order(problem: Problem, x: Tree) -> bool:
    """Whether a batch is quicker one member after another, since launches cost next to nothing."""
    return _fits_a_kernel(problem, x) or (isinstance(n := count(x), int) and n >= _SHORT)


def _fits_a_kernel(problem: Problem, x: Tree) -> bool:
    parts = jax.tree.leaves(problem, is_leaf=lambda part: isinstance(part, Captured))
    safe = all(part.fits_a_kernel for part in parts if isinstance(part, Captured))
    return safe and isinstance(n := count(x), int) and n < kernel.SMALL


def work(problem: Problem, method: Phase, x: Tree, progress: bool, bare: int = 0) -> Work | None:
    """What a step takes in a batch, with so many `bare` ones before it.

    None if the members share a bar, or must stay together.
    """
    fun, n = problem.value_and_grad, count(x)
    if progress or problem.ties_a_batch or not (isinstance(n, int) and fun.is_sized):
        return None
    launches, arithmetic = (
        predicted_time(fun) + step(method, n) + bare * (predicted_time(fun) + _bare_step(n))
    )
    steps = schedule.dense_steps(n) if method == Phase.DENSE else math.inf
    return Work(_BATCHED * float(launches), float(arithmetic), steps)


def methods(problem: Problem, x: Tree, whole: bool) -> tuple[Phase, ...]:
    """The methods worth compiling for variables that are `whole` if they are not sharded."""
    n = count(x)
    if whole and n < schedule.HANDFUL:
        return (Phase.DENSE,)
    metrics: tuple[Phase, ...] = (Phase.LIMITED,)
    if whole and n <= schedule.FEW:
        metrics = (Phase.DENSE,)
    elif whole and n <= schedule.MOST:
        gradient = predicted_time(problem.value_and_grad).sum()
        limited, dense = (gradient + sum(step(m, n)) for m in (Phase.LIMITED, Phase.DENSE))
        metrics += (Phase.DENSE,) if dense < schedule.SAVING * limited else ()
    return metrics if problem.precondition else (Phase.MOMENTUM, *metrics)


def plan(problem: Problem, methods: tuple[Phase, ...], x: Tree) -> Plan:
    """The plan for these methods. Where the size is symbolic, all steps are taken to cost alike."""
    n, precise = count(x), trees.scalar_dtype(x) == np.float64
    kind = problem.precondition is None, precise, problem.face is not None
    if not isinstance(n, int) or not problem.value_and_grad.is_sized:
        return Plan(methods, (1.0,) * len(methods), 0, *kind)
    (launches, arithmetic), blocks = (
        predicted_time(problem.value_and_grad),
        favours_blocks(problem, x),
    )
    if _fits_a_kernel(problem, x):
        split = Phase.DENSE in methods and n * n >= kernel.SMALL
        times = (arithmetic + _in_order(method, n, blocks, split) for method in methods)
    else:
        times = (launches + arithmetic + sum(step(method, n)) for method in methods)
    return Plan(methods, tuple(map(float, times)), n, *kind)
