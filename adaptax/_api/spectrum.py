"""Matrix-free estimates of L and mu at a point, from products with the Hessian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from adaptax._api.driver import reusing_caller
from adaptax._api.objective import Objective, Variables, objective
from adaptax._arrays import checks, control, reduce, trees
from adaptax._arrays.reduce import LOCAL
from adaptax._arrays.trees import Scalar, Tree

CERTAIN = 0.03  # An eigenvalue is given only if its residual is below this share of it.


def _scaled_hessian(fun: Objective, x: Tree) -> tuple[Callable, Array, Tree]:
    """H over its rough size, so that squares stay in range; that size; and a random vector."""
    _, hessian = jax.linearize(lambda x: fun.value_and_grad(x)[1], x)
    start = _unit(optax.tree.random_like(jax.random.key(0), x))
    size = LOCAL.norm(hessian(start))
    return lambda v: trees.combine((1 / trees.clamp(size), hessian(v))), size, start


def _unit(v: Tree) -> Tree:
    return trees.combine((trees.divide(1.0, LOCAL.norm(v)), v))


def _dot(a: Tree, b: Tree) -> Array:
    return LOCAL.sums(lambda a, b: [reduce.product(a, b)], a, b)[0]


def _greatest(_: None, fun: Objective, x: Tree, rtol: Scalar, steps: Scalar) -> Array:
    """Power iteration on the square, in which eigenvalues of opposite sign do not cancel."""
    times, size, start = _scaled_hessian(fun, x)
    square, _ = optax.power_iteration(
        lambda v: times(times(v)), v0=start, num_iters=steps, error_tolerance=rtol
    )
    return trees.where(size == 0, 0, size * trees.sqrt(abs(square)))


class _Rayleigh(NamedTuple):
    """A unit vector v, with H v."""

    v: Tree
    product: Tree

    @property
    def quotient(self) -> Array:
        return _dot(self.v, self.product)

    @property
    def residual(self) -> Tree:
        return trees.combine((1, self.product), (-self.quotient, self.v))


def _least(_: None, fun: Objective, x: Tree, rtol: Scalar, steps: Scalar) -> Array:
    """Conjugate gradients on the Rayleigh quotient, with exact searches along great circles."""
    (times, size, start), eps = _scaled_hessian(fun, x), trees.epsilon(x)

    def unfinished(carry: tuple) -> Array:
        k, at, _ = carry
        goal = jnp.maximum(rtol, 10 * eps) * abs(at.quotient) + eps / 10
        return (k < steps) & (LOCAL.norm(at.residual) > goal)

    def step(carry: tuple) -> tuple:
        k, at, p = carry
        q = _unit(trees.combine((1, p), (-_dot(p, at.v), at.v)))
        along, r = _Rayleigh(q, times(q)), at.residual
        angle = jnp.arctan2(-2 * _dot(q, r), along.quotient - at.quotient) / 2
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        new = trees.combine((cos, at), (sin, along))
        new = trees.combine((1 / LOCAL.norm(new.v), new))
        s = new.residual
        beta = jnp.maximum(trees.divide(_dot(s, s) - _dot(s, r), _dot(r, r)), 0) * _dot(p, q)
        return k + 1, new, trees.combine((-1, s), (beta * cos, q), (-beta * sin, at.v))

    first = _Rayleigh(start, times(start))
    carry = jnp.zeros((), jnp.int32), first, trees.combine((-1, first.residual))
    v = control.while_loop(unfinished, step, carry)[1].v
    last = _Rayleigh(v, times(v))
    certain = LOCAL.norm(last.residual) <= CERTAIN * abs(last.quotient)
    return trees.where(certain, size * last.quotient, jnp.nan)


def _estimate(how: Callable, fun: Callable, x: Tree, args: Any, rtol: Scalar, steps: int) -> Array:
    checks.scalar("rtol", rtol, zero=True)
    checks.scalar("max_steps", steps)
    variables = Variables("x", x)
    smooth = objective(fun, variables, args)
    return reusing_caller(smooth, variables.start, rtol, steps, further=1)(how, None)


def estimate_lipschitz(
    fun: Callable, x: Tree, *, args: Any = (), rtol: Scalar = 1e-6, max_steps: int = 500
) -> Array:
    """The largest magnitude of an eigenvalue of the Hessian of `fun(x, *args)`, from below.

    >>> round(float(estimate_lipschitz(lambda x: x[0] ** 2 + 5 * x[1] ** 2, [0.0, 0.0])), 3)
    10.0
    """
    return _estimate(_greatest, fun, x, args, rtol, max_steps)


def estimate_mu(
    fun: Callable,
    x: Tree,
    lipschitz: Scalar | None = None,
    *,
    args: Any = (),
    rtol: Scalar = 1e-6,
    max_steps: int = 10_000,
) -> Array:
    """The Hessian's smallest eigenvalue, or NaN if it cannot be found to within 3% of itself.

    That takes some tens of times sqrt(L / mu) products, and a mu that is clear of the rounding of
    L. So a singular Hessian gives NaN. It needs no `lipschitz`, which is only checked.

    >>> round(float(estimate_mu(lambda x: x[0] ** 2 + 5 * x[1] ** 2, [0.0, 0.0])), 3)
    2.0
    """
    checks.scalar("lipschitz", lipschitz)
    return _estimate(_least, fun, x, args, rtol, max_steps)
