"""Matrix-free estimates of L and mu at a point, by power iteration on the Hessian."""

from collections.abc import Callable

import jax
import optax
from jax import Array

from adaptax._arrays import checks, reduce, trees
from adaptax._arrays.trees import Scalar, Tree


def _dominant(
    fun: Callable, x: Tree, args: tuple, shift: Scalar, rtol: Scalar, steps: int
) -> Array:
    """The eigenvalue of the Hessian that lies furthest from `shift`."""
    checks.scalar("rtol", rtol, zero=True)
    checks.scalar("max_steps", steps)
    x = checks.point("x", x)
    _, hessian = jax.linearize(lambda x: trees.conj(jax.grad(fun)(x, *args)), x)
    start = optax.tree.random_like(jax.random.key(0), x)

    def shifted(v: Tree) -> Tree:
        return trees.combine((1, hessian(v)), (-shift, v))

    # Power iteration squares its vectors, so it is given an operator of about unit size.
    size = reduce.norm(shifted(start)) / reduce.norm(start)
    value, _ = optax.power_iteration(
        lambda v: trees.combine((1 / trees.clamp(size), shifted(v))),
        v0=start,
        num_iters=steps,
        error_tolerance=rtol,
    )
    return shift + trees.where(size == 0, 0, size * value)


def estimate_lipschitz(
    fun: Callable, x: Tree, *, args: tuple = (), rtol: Scalar = 1e-6, max_steps: int = 500
) -> Array:
    """The largest magnitude of an eigenvalue of the Hessian of `fun(x, *args)`, from below.

    >>> round(float(estimate_lipschitz(lambda x: x[0] ** 2 + 5 * x[1] ** 2, [0.0, 0.0])), 3)
    10.0
    """
    return abs(_dominant(fun, x, args, 0.0, rtol, max_steps))


def estimate_mu(
    fun: Callable,
    x: Tree,
    lipschitz: Scalar | None = None,
    *,
    args: tuple = (),
    rtol: Scalar = 1e-6,
    max_steps: int = 500,
) -> Array:
    """The Hessian's smallest eigenvalue, from above, by power iteration shifted by `lipschitz`.

    It needs on the order of L / mu steps, and with fewer it overestimates.
    """
    checks.scalar("lipschitz", lipschitz)
    if lipschitz is None:
        lipschitz = estimate_lipschitz(fun, x, args=args, rtol=rtol, max_steps=max_steps)
    return _dominant(fun, x, args, lipschitz, rtol, max_steps)
