"""Errors that name our equivalents of SciPy's keywords, and of a learning rate."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_TOLERANCE = "Leave it out and x is checked to be a minimum, or pass rtol or atol for the gradient."
_HESSIAN = "Leave it out, since curvature is learned. An approximate inverse is a preconditioner."
OPTIMIZER = dict.fromkeys(
    ("learning_rate", "lr", "step_size"),
    "Delete it, since the step is tuned for you. To limit steps, chain optax.clip_by_global_norm "
    "after the optimiser. See docs/guide/adam.md.",
)
_COMMON = {
    **dict.fromkeys(OPTIMIZER, "Delete it, since the step is tuned for you."),
    **dict.fromkeys(("maxiter", "maxfun", "maxfev", "max_nfev", "max_iter"), "Use max_steps."),
    **dict.fromkeys(("disp", "verbose"), "Use progress=True, and read result.message."),
    "return_all": "Use history=True.",
}
MINIMIZE = _COMMON | {
    **dict.fromkeys(("tol", "gtol", "ftol", "xtol"), _TOLERANCE),
    **dict.fromkeys(("hess", "hessp"), _HESSIAN),
    **dict.fromkeys(
        ("jac", "fprime"),
        "Leave it out and JAX differentiates. For jac=g use grad=g, and for jac=True use "
        "value_and_grad=True.",
    ),
    "callback": "Use stop_when, history=True or progress=True. To run Python between steps, solve "
    "in slices, as docs/guide/long-runs.md shows.",
    "options": "Options are keywords here: max_steps for maxiter, atol for gtol, and progress for "
    "disp.",
}
SOLVE = _COMMON | {
    "tol": "Use rtol.",
    "M": "Use preconditioner.",
    "callback": "Use history=True or progress=True.",
}


def redirected(
    advice: dict[str, str],
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """Give a function errors for these keywords, and for options that are passed by position."""

    def decorate(fun: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        parameters = inspect.signature(fun).parameters.values()
        leading = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
        following = [p.name for p in parameters][len(leading)]
        allowed = f"only {', '.join(leading)}" if leading else "nothing"

        @functools.wraps(fun)
        def checked(*args: Arguments.args, **options: Arguments.kwargs) -> Returned:
            if found := [f"has no {name}=. {advice[name]}" for name in options if name in advice]:
                raise TypeError(f"{fun.__name__} {' It '.join(found)}")
            if len(args) > len(leading):
                raise TypeError(
                    f"{fun.__name__} takes {allowed} by position, and needs no learning rate. "
                    f"Pass options by keyword, as in {following}=."
                )
            return fun(*args, **options)

        return checked

    return decorate
