"""JAX's loops and branches, made again from other functions in place of their bodies."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import lax

from adaptax._tracing.jaxprs import inner_jaxprs


def bodies(equation: Any) -> list[Any]:
    """The programs of a `scan`, a `while_loop` or a `cond`, and none for any other operation."""
    name, params = equation.primitive.name, equation.params
    if name == "while":
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    return inner_jaxprs(params) if name in _MAKERS and "branches_platforms" not in params else []


def again(equation: Any, functions: Sequence[Callable], inputs: Sequence) -> list:
    """The operation's results, with a function of flat lists for each of its `bodies`."""
    return list(_MAKERS[equation.primitive.name](equation, functions, list(inputs)))


def _scan(equation: Any, functions: Sequence[Callable], inputs: list) -> list:
    (body,), (function,) = bodies(equation), functions

    def unstacked(outer: Sequence, inner: Sequence) -> int:
        ranks = ([len(getattr(v.aval, "shape", ())) for v in side] for side in (outer, inner))
        return sum(a == b for a, b in zip(*ranks, strict=True))

    # The inputs are constants, the carry and stacks. The JAX lines count them in different ways.
    carried, end = (
        unstacked(equation.outvars, body.outvars),
        unstacked(equation.invars, body.invars),
    )
    constants, start = inputs[: end - carried], inputs[end - carried : end]

    def step(carry: list, rows: list) -> tuple[list, list]:
        results = function(*constants, *carry, *rows)
        return results[:carried], results[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, stacks = lax.scan(step, start, inputs[end:], **options)
    return carry + stacks


def _while(equation: Any, functions: Sequence[Callable], inputs: list) -> list:
    (go_on, body), i = functions, equation.params["cond_nconsts"]
    j = i + equation.params["body_nconsts"]
    return lax.while_loop(
        lambda carry: go_on(*inputs[:i], *carry)[0],
        lambda carry: body(*inputs[i:j], *carry),
        inputs[j:],
    )


def _cond(equation: Any, functions: Sequence[Callable], inputs: list) -> list:
    return lax.switch(inputs[0], functions, *inputs[1:])


_MAKERS = {"scan": _scan, "while": _while, "cond": _cond}
