"""The predicted time of a gradient and of each kind of step, and the plan that follows from them.

Times are in nanoseconds on one CPU core. They come from the trace and never from a clock, so that
results repeat. Only their ratios matter, and those only to within a factor of two.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from adaptax._arrays import trees
from adaptax._arrays.capture import Captured
from adaptax._arrays.jaxprs import inner_jaxprs
from adaptax._arrays.space import count
from adaptax._arrays.trees import Tree
from adaptax._solver.problem import Problem
from adaptax._solver.scheduler import Work
from adaptax._step.auto import schedule
from adaptax._step.auto.schedule import Plan
from adaptax._step.auto.state import DENSE, LIMITED, MOMENTUM

_FREE = {"reshape", "broadcast_in_dim", "squeeze", "convert_element_type", "transpose", "slice"}
_SLOW = {"exp", "exp2", "expm1", "log", "log1p", "logistic", "pow", "erf", "lgamma", "digamma"}
_SLOW |= {"sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "atan2", "gather", "scatter-add"}
_FACTORISATIONS = {"cholesky", "lu", "qr", "eigh", "svd", "triangular_solve"}
_TURNS = 20  # Those guessed for a `while_loop`.
_CALLBACK = 1e5
_BATCHED = 5  # Under `vmap`, masks and copies multiply the kernels that a step launches by this.


def _size(aval: Any) -> int:
    return math.prod(getattr(aval, "shape", ()))


def _time(operations: Iterable[tuple[Any, dict, list, list]]) -> np.ndarray:
    """That of launching operations, and that of their arithmetic.

    Each is given as its primitive, parameters, input types and output types.
    """
    total = np.zeros(2)
    for primitive, params, inputs, outputs in operations:
        name, size = primitive.name, max(map(_size, [*inputs, *outputs]), default=0)
        if inner := [_time(_operations(jaxpr)) for jaxpr in inner_jaxprs(params)]:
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


def _operations(jaxpr: Any) -> Iterable[tuple[Any, dict, list, list]]:
    for e in jaxpr.eqns:
        yield e.primitive, e.params, [v.aval for v in e.invars], [v.aval for v in e.outvars]


def of(fun: Captured) -> np.ndarray:
    """The same two times for a function."""
    return _time(fun.operations())


def widest(fun: Captured) -> int:
    """The entries in the largest array that a function makes, outside its loops and calls."""
    return max((_size(out) for *_, outputs in fun.operations() for out in outputs), default=1) or 1


def step(method: int, n: int) -> tuple[float, float]:
    """The same two times for a step, without its gradient."""
    return {
        MOMENTUM: (2000, 60 + 3 * n),
        LIMITED: (8000, 200 + 20 * n),
        DENSE: (8000, 200 + 10 * n + 0.6 * n * n),
    }[method]


def work(problem: Problem, method: int, x: Tree, progress: bool) -> Work | None:
    """What a step takes in a batch. None if its members share a bar or a collective."""
    fun, n = problem.value_and_grad, count(x)
    if progress or problem.communicates or not (isinstance(n, int) and fun.is_sized):
        return None
    launches, arithmetic = of(fun) + step(method, n)
    steps = n + 2 * schedule.WINDOW if method == DENSE else math.inf
    return Work(_BATCHED * float(launches), float(arithmetic), steps)


def methods(problem: Problem, x: Tree, whole: bool) -> tuple[int, ...]:
    """The methods worth compiling for variables that are `whole` if they are not sharded."""
    n = count(x)
    if whole and n < schedule.HANDFUL:
        return (DENSE,)
    metrics: tuple[int, ...] = (LIMITED,)
    if whole and n <= schedule.FEW:
        metrics = (DENSE,)
    elif whole and n <= schedule.MOST:
        limited, dense = plan(problem, (LIMITED, DENSE), x, 1).times
        metrics += (DENSE,) if dense < schedule.SAVING * limited else ()
    return metrics if problem.precondition else (MOMENTUM, *metrics)


def plan(problem: Problem, methods: tuple[int, ...], x: Tree, batch: int) -> Plan:
    """The plan for these methods. Where the size is symbolic, all steps are taken to cost alike."""
    n, precise = count(x), trees.scalar_dtype(x) == np.float64
    kind = problem.precondition is None, precise, problem.face is not None
    if not isinstance(n, int) or not problem.value_and_grad.is_sized:
        return Plan(methods, (1.0,) * len(methods), 0, *kind)
    gradient = float(of(problem.value_and_grad).sum())
    steps = (step(method, n) for method in methods)
    times = tuple(gradient + launch / batch + arithmetic for launch, arithmetic in steps)
    return Plan(methods, times, n, *kind)
