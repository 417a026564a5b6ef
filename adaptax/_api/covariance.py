"""The inverse Hessian at a result, and the standard errors that follow from it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from adaptax._api.objective import objective
from adaptax._api.variables import Variables
from adaptax._arrays import checks, trees
from adaptax._arrays.trees import Scalar, Tree
from adaptax._solver import boundary
from adaptax._solver.diagnosis import Fault, names
from adaptax._solver.result import Result

ROUNDINGS = 10.0  # An eigenvalue below so many roundings of the greatest is taken for zero.
BATCH = 32  # The Hessian's columns that are computed at a time.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Covariance:
    """What `covariance` returns.

    Attributes:
        matrix: n by n, in the order of `jax.flatten_util.ravel_pytree(x)`. A variable that is not
            free has a row of zeros, and one that is not determined has NaN beside its infinity.
        standard_errors: The roots of its diagonal, shaped like x.
        singular: Whether the Hessian over the free variables fails to be positive definite.
    """

    matrix: Array
    standard_errors: Tree
    singular: Array

    @property
    def message(self) -> str:
        """Whether the Hessian is singular and, if so, which variables it leaves undetermined."""
        if checks.is_traced(self.singular):
            return "This is not known until the traced computation has run."
        if not np.any(self.singular):
            return "The Hessian is positive definite."
        unknown = jax.tree.map(lambda error: ~np.isfinite(error), self.standard_errors)
        advice = (
            "" if self.matrix.dtype == np.float64 else " If only rounding makes it so, use float64."
        )
        listed = names("x0", unknown, np.ndim(self.singular))
        return f"The Hessian is singular or indefinite, and does not determine {listed}.{advice}"


@jax.jit
def _inverse(hessian: Array, free: Array) -> tuple[Array, Array]:
    """The inverse over the free variables, and those of them that it does not determine."""
    both, eps = free[:, None] & free[None, :], jnp.finfo(hessian.dtype).eps
    hessian = jnp.where(both, (hessian + hessian.T) / 2, jnp.eye(len(free), dtype=hessian.dtype))
    # With a unit diagonal, the eigenvalues owe nothing to the variables' units.
    diagonal = abs(jnp.diag(hessian))
    scale = 1 / jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    curvatures, axes = jnp.linalg.eigh(scale[:, None] * hessian * scale[None, :])
    positive = curvatures > ROUNDINGS * eps * curvatures.max()
    root = (
        scale[:, None]
        * axes
        * trees.divide(1.0, jnp.sqrt(jnp.where(positive, curvatures, 0)))[None, :]
    )
    undetermined = ~(jnp.where(positive[None, :], 0, axes**2).sum(1) <= ROUNDINGS**2 * eps)
    return jnp.where(both, jnp.matmul(root, root.T, precision="highest"), 0), undetermined & free


def covariance(
    fun: Callable, result: Result, *, args: Any = (), has_aux: bool = False, scale: Scalar = 1.0
) -> Covariance:
    """The inverse of the Hessian of `fun` at `result.x`, over the free variables.

    A variable on a bound, or held at zero by a penalty, is not free, and has a standard error of 0.
    One that a singular Hessian does not determine has an infinite one. For a batch, use `vmap`.

    Args:
        fun: The objective, as `minimize` took it. JAX must be able to differentiate it twice.
        result: What `minimize` returned.
        args: As in `minimize`.
        has_aux: As in `minimize`.
        scale: What the inverse is multiplied by: 1 for a negative log-likelihood, 2 for a
            chi-square, and `2 * result.value / (points - parameters)` for a plain sum of squares.

    >>> import adaptax
    >>> def surprise(mean):
    ...     return jnp.sum((jnp.array([1.0, 2.0, 3.0, 6.0]) - mean) ** 2) / 2
    >>> float(covariance(surprise, adaptax.minimize(surprise, 0.0)).standard_errors)
    0.5
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be what minimize returns, got {type(result).__name__}.")
    if jnp.ndim(result.status):
        raise ValueError("result is a batch. Map covariance over it with jax.vmap.")
    if result.multipliers is not None:
        raise ValueError(
            "covariance takes no result with constraints. Eliminate them, or use bounds."
        )
    checks.scalar("scale", scale, zero=True)
    variables = Variables("result.x", result.x)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(variables.start))):
        raise TypeError("covariance needs real parameters. Split complex ones into their parts.")
    smooth = objective(fun, variables, args, has_aux=has_aux)
    x, unravel = ravel_pytree(variables.start)
    free = jnp.ones_like(x, bool)
    if result.active_mask is not None:
        free &= ravel_pytree(result.active_mask)[0] == 0
    if result._diagnosis is not None:
        free &= ravel_pytree(result._diagnosis.faults)[0] != Fault.HELD

    def gradient(x: Array) -> Array:
        return ravel_pytree(smooth.value_and_grad(unravel(x))[1])[0]

    if result.active_mask is not None:  # There may be no gradient on a bound itself.
        inwards = -ravel_pytree(result.active_mask)[0].astype(x.dtype) * boundary.nudge(x)
        x = jnp.where(jnp.isfinite(jnp.where(free, gradient(x), 0)).all(), x, x + inwards)
    pull_back, dtype = jax.vjp(gradient, x)[1], trees.scalar_dtype(x)
    hessian = jax.lax.map(pull_back, jnp.eye(len(x), dtype=x.dtype), batch_size=BATCH)[0]
    matrix, undetermined = _inverse(hessian.astype(dtype), free)
    unknown = jnp.where(jnp.eye(len(x), dtype=bool), jnp.inf, jnp.nan)
    lost = undetermined[:, None] | undetermined[None, :]
    matrix = jnp.where(lost, unknown, jnp.asarray(scale, dtype) * matrix)
    return Covariance(
        matrix, unravel(jnp.sqrt(jnp.diag(matrix)).astype(x.dtype)), undetermined.any()
    )
