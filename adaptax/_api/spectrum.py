"""Matrix-free estimates of L and mu at a point, by power iteration on the Hessian."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import optax
from jax import Array

from adaptax._api.objective import Objective, Variables, objective
from adaptax._arrays import checks, trees
from adaptax._arrays.reduce import LOCAL
from adaptax._arrays.trees import Scalar, Tree


@functools.partial(jax.jit, static_argnames="squared")
def _dominant(
    fun: Objective, x: Tree, shift: Scalar, rtol: Scalar, steps: Scalar, squared: bool
) -> Array:
    """The Hessian's eigenvalue that lies furthest from `shift`; if `squared`, that distance."""
    _, hessian = jax.linearize(lambda x: fun.value_and_grad(x)[1], x)
    start = optax.tree.random_like(jax.random.key(0), x)

    def shifted(v: Tree) -> Tree:
        return trees.combine((1, hessian(v)), (-shift, v))

    # Power iteration squares its vectors, so it is given an operator of about unit size.
    size = LOCAL.norm(shifted(start)) / LOCAL.norm(start)

    def scaled(v: Tree) -> Tree:
        return trees.combine((1 / trees.clamp(size), shifted(v)))

    # Eigenvalues of equal size and opposite sign would cancel, but their squares do not.
    operator = (lambda v: scaled(scaled(v))) if squared else scaled
    value, _ = optax.power_iteration(operator, v0=start, num_iters=steps, error_tolerance=rtol)
    value = trees.where(size == 0, 0, size * (trees.sqrt(abs(value)) if squared else value))
    return value if squared else shift + value


def _prepared(
    fun: Callable, x: Tree, args: Any, rtol: Scalar, steps: int
) -> tuple[Objective, Tree]:
    checks.scalar("rtol", rtol, zero=True)
    checks.scalar("max_steps", steps)
    variables = Variables("x", x)
    return objective(fun, variables, args), variables.start


def estimate_lipschitz(
    fun: Callable, x: Tree, *, args: Any = (), rtol: Scalar = 1e-6, max_steps: int = 500
) -> Array:
    """The largest magnitude of an eigenvalue of the Hessian of `fun(x, *args)`, from below.

    >>> round(float(estimate_lipschitz(lambda x: x[0] ** 2 + 5 * x[1] ** 2, [0.0, 0.0])), 3)
    10.0
    """
    return _dominant(*_prepared(fun, x, args, rtol, max_steps), 0.0, rtol, max_steps, squared=True)


def estimate_mu(
    fun: Callable,
    x: Tree,
    lipschitz: Scalar | None = None,
    *,
    args: Any = (),
    rtol: Scalar = 1e-6,
    max_steps: int = 500,
) -> Array:
    """The Hessian's smallest eigenvalue, from above, by power iteration shifted by `lipschitz`.

    It needs on the order of L / mu steps, and with fewer it overestimates.
    """
    checks.scalar("lipschitz", lipschitz)
    if lipschitz is None:
        lipschitz = estimate_lipschitz(fun, x, args=args, rtol=rtol, max_steps=max_steps)
    return _dominant(
        *_prepared(fun, x, args, rtol, max_steps), lipschitz, rtol, max_steps, squared=False
    )
