"""The solver for a function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._api import box, driver
from adaptax._arrays import checks, trees
from adaptax._arrays.trees import Scalar, Tree
from adaptax._solver import stopping
from adaptax._solver.problem import Problem, hoist
from adaptax._solver.result import Result
from adaptax._solver.state import SolverState
from adaptax._step.method import Method


def _build(inputs: Any, x0: Tree) -> tuple[Problem, Tree, Callable | None, None]:
    fun, args, grad, has_aux, prox, bounds = inputs
    dtype = trees.scalar_dtype(x0)

    def objective(x: Tree) -> Array:
        value = fun(x, *args)
        if has_aux:
            if not isinstance(value, tuple | list) or len(value) != 2:
                raise TypeError("With has_aux=True, fun must return a pair (value, aux).")
            value = value[0]
        if isinstance(value, tuple | list | dict) or value is None:
            raise TypeError(
                f"fun must return a scalar, got {type(value).__name__}. "
                "For a pair (value, aux), pass has_aux=True."
            )
        if jnp.ndim(value) != 0:
            raise ValueError(f"fun must return a scalar, got shape {jnp.shape(value)}.")
        if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
            raise TypeError(f"fun must return a real float, got {jnp.result_type(value)}.")
        return jnp.asarray(value, dtype)

    def value_and_grad(x: Tree) -> tuple[Array, Tree]:
        if grad is None:
            value, gradient = jax.value_and_grad(objective)(x)
        else:
            value, gradient = objective(x), grad(x, *args)
            checks.same_shapes("What grad returns", gradient, "x0", x)
        return value, trees.conj(trees.cast_like(gradient, x))

    def proximal(x: Tree, step: Array) -> Tree:
        landed = x if prox is None else prox(x, step)
        checks.same_shapes("What prox returns", landed, "x0", x)
        landed = trees.cast_like(landed, x)
        return landed if bounds is None else box.clip(landed, *bounds)

    # Inside shard_map, a start shared by a sweep has to vary along with the sweep's values.
    if jax.sharding.get_abstract_mesh().manual_axes:
        x0 = trees.vary(x0, trees.varying(jax.eval_shape(objective, x0)))
    problem = Problem(hoist(value_and_grad, x0))
    if prox is not None or bounds is not None:
        slight = jnp.asarray(float(jnp.finfo(dtype).tiny) ** 0.5, dtype)
        x0 = proximal(x0, slight)
        problem = problem._replace(prox=hoist(proximal, x0, slight))
    if hasattr(prox, "penalty"):
        problem = problem._replace(penalty=hoist(lambda x: jnp.asarray(prox.penalty(x), dtype), x0))
    return problem, x0, (lambda x: fun(x, *args)[1]) if has_aux else None, None


def minimize(
    fun: Callable,
    x0: Tree,
    *,
    args: Any = (),
    method: str | Method = "hb",
    lipschitz: Scalar | None = None,
    window: int | None = 5,
    safeguard: bool = True,
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    max_steps: int = driver.MAX_STEPS,
    has_aux: bool = False,
    grad: Callable | None = None,
    prox: Callable | None = None,
    bounds: tuple[Tree, Tree] | None = None,
    history: bool = False,
    progress: bool = False,
    state: SolverState | None = None,
) -> Result:
    """Minimise a smooth function, with no learning rate and one gradient a step.

    It stops when |g| <= atol + rtol * |g0| at the point it returns. It works under `jit` and
    `vmap`, and `x`, `value` and `aux` have implicit derivatives, which are NaN after a failure.

    Args:
        fun: `fun(x, *args)`, a real scalar.
        x0: The start: any pytree of floating-point or complex arrays.
        args: More arguments for `fun`. New numbers or arrays here need no new compilation.
        method: "hb", "nag", "gd", "tmm", "hnag", "c2m", "item", "aor_hb" or a `Method`.
        lipschitz: As in `adaptive`.
        window: As in `adaptive`.
        safeguard: As in `adaptive`.
        rtol: By default 1e-8 in float64, 1e-5 in float32 and 1e-2 in half precision.
        atol: An absolute tolerance, which lets a warm start count as converged.
        max_steps: The most steps this call may take.
        has_aux: Whether `fun` returns `(value, aux)`.
        grad: `grad(x, *args)`, in place of `jax.grad(fun)`.
        prox: `prox(x, step) -> x` for a non-smooth term; g is then the gradient mapping. If it has
            a method `penalty(x)`, `value` includes that.
        bounds: `(lower, upper)`, each a scalar or a pytree like `x0`. `fun` is only evaluated
            inside them.
        history: Whether to record the norm, rate and value at each step.
        progress: Whether to show a tqdm bar.
        state: An earlier result's `state`, to go on with the same problem.

    >>> result = minimize(lambda x, a: jnp.sum((x - a) ** 2), [0.0, 0.0], args=(3.0,))
    >>> bool(result.success), [round(float(x), 3) for x in result.x]
    (True, [3.0, 3.0])
    """
    for name, function in (("fun", fun), ("grad", grad), ("prox", prox)):
        if not callable(function) and (function is not None or name == "fun"):
            raise TypeError(f"{name} must be a function, got {function!r}.")
    x0 = checks.point("x0", x0)
    if bounds is not None:
        bounds = box.prepare(bounds, x0, prox)
    args = args if isinstance(args, tuple) else (args,)
    return driver.drive(
        _build,
        (fun, args, grad, bool(has_aux), prox, bounds),
        x0,
        method=method,
        lipschitz=lipschitz,
        window=window,
        safeguard=safeguard,
        rtol=stopping.default_rtol(x0) if rtol is None else rtol,
        atol=atol,
        max_steps=max_steps,
        history=history,
        progress=progress,
        state=state,
    )
