"""The predicted time of a traced function.

Times are in nanoseconds on one CPU core. They come from the trace and never from a clock, so that
results repeat. Only their ratios matter, and those only to within a factor of two.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from adaptax._tracing.capture import Captured
from adaptax._tracing.jaxprs import inner_jaxprs, typed_operations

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


def of(fun: Captured) -> np.ndarray:
    """The time to launch a function, and that of its arithmetic."""
    return _time(fun.operations())


def widest(fun: Captured) -> int:
    """The entries in the largest array that a function makes, outside its loops and calls."""
    return max((_size(out) for *_, outputs in fun.operations() for out in outputs), default=1) or 1
