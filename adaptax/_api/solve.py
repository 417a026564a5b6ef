"""The solver for a symmetric positive definite linear system."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import sparse
from jax.tree_util import Partial

from adaptax._api import driver
from adaptax._arrays import checks, reduce, trees
from adaptax._arrays.trees import Scalar, Tree
from adaptax._solver import derivatives, stopping
from adaptax._solver.problem import Problem, hoist
from adaptax._solver.result import Result
from adaptax._solver.state import SolverState
from adaptax._step.method import Method


def _as_matrix(name: str, matrix: Any, b: Tree) -> Any:
    """A function as it is, and anything else as a checked JAX matrix."""
    if hasattr(matrix, "matvec") and hasattr(matrix, "rmatvec"):
        raise TypeError(f"{name} cannot be a LinearOperator: pass a matrix or a JAX function.")
    if matrix is None or callable(matrix):
        return matrix
    if not hasattr(matrix, "shape") or isinstance(matrix, np.matrix):
        matrix = np.asarray(matrix)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}.")
    if getattr(b, "shape", None) != matrix.shape[:1]:
        raise ValueError(
            f"{name} has shape {matrix.shape}, so b must have shape {matrix.shape[:1]}; got "
            f"{jax.tree.map(jnp.shape, b)}. For several right-hand sides, use jax.vmap."
        )
    return sparse.BCOO.from_scipy_sparse(matrix) if hasattr(matrix, "tocoo") else matrix


def _apply(matrix: Any, x: Array) -> Array:
    return operator.matmul(matrix.astype(x.dtype), x)


def _build(inputs: Any, x0: Tree) -> tuple[Problem, Tree, None, Array]:
    matrix, b, preconditioner = inputs

    def checked(name: str, matrix: Any) -> Callable:
        function = matrix if callable(matrix) else Partial(_apply, matrix)

        def product(x: Tree) -> Tree:
            result = function(x)
            checks.same_shapes(f"What {name} returns", result, "b", x)
            return trees.cast_like(result, x)

        return product

    problem = derivatives.linear_problem(checked("A", matrix), b, None)
    problem = Problem(hoist(problem.value_and_grad, x0))
    if preconditioner is not None:
        problem = problem._replace(
            precondition=hoist(checked("preconditioner", preconditioner), x0)
        )
    return problem, x0, None, jax.lax.stop_gradient(reduce.norm(b))


def solve(
    A: Any,
    b: Tree,
    x0: Tree | None = None,
    *,
    preconditioner: Any = None,
    method: str | Method = "hb",
    lipschitz: Scalar | None = None,
    window: int | None = 5,
    safeguard: bool = True,
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    max_steps: int = driver.MAX_STEPS,
    history: bool = False,
    progress: bool = False,
    state: SolverState | None = None,
) -> Result:
    """Solve A x = b for a symmetric positive definite A, at one product a step.

    It stops when |A x - b| <= atol + rtol * |b|. The other options are those of `minimize`.

    Args:
        A: A dense array, a JAX or SciPy sparse matrix, or a function `x -> A x`.
        b: A vector, or with a function any pytree.
        x0: The start; zero by default.
        preconditioner: A positive definite approximation of A's inverse, in any of A's forms.

    >>> [round(float(x), 3) for x in solve([[2, 1], [1, 2]], [3, 3]).x]
    [1.0, 1.0]
    """
    b = jax.tree.map(jnp.asarray, b, is_leaf=checks.is_number_list)
    A, preconditioner = _as_matrix("A", A, b), _as_matrix("preconditioner", preconditioner, b)
    if A is None:
        raise TypeError("A must be a matrix or a function, got None.")

    def floating(leaf: Array) -> Array:
        others = [] if callable(A) else [jax.dtypes.canonicalize_dtype(A.dtype)]
        with jax.numpy_dtype_promotion("standard"):
            dtype = jnp.result_type(leaf.dtype, *others, 0.0)
        return jnp.asarray(leaf, dtype)

    b = checks.point("b", jax.tree.map(floating, b))
    if x0 is None:
        x0 = trees.zeros_like(b)
    x0 = jax.tree.map(jnp.asarray, x0, is_leaf=checks.is_number_list)
    checks.same_shapes("x0", x0, "b", b)
    return driver.drive(
        _build,
        (A, b, preconditioner),
        trees.cast_like(x0, b),
        method=method,
        lipschitz=lipschitz,
        window=window,
        safeguard=safeguard,
        rtol=stopping.default_rtol(b) if rtol is None else rtol,
        atol=atol,
        max_steps=max_steps,
        history=history,
        progress=progress,
        state=state,
    )
