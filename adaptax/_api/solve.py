"""The solver for a symmetric positive definite linear system, and the matrices that it takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import sparse
from jax.tree_util import Partial

from adaptax import _habits
from adaptax._api import driver
from adaptax._api.objective import traced
from adaptax._arrays import checks, mesh, reduce, trees
from adaptax._arrays.reduce import LOCAL
from adaptax._arrays.trees import Scalar, Tree
from adaptax._momentum.estimator import Window
from adaptax._momentum.update import Method
from adaptax._problem import Problem, System
from adaptax._solver.record import tolerances_of
from adaptax._solver.results import Result
from adaptax._solver.states import SolveState
from adaptax._tracing.capture import capture


class Matrix(NamedTuple):
    """A dense array, or one of JAX's sparse ones."""

    entries: Any

    @jax.default_matmul_precision("highest")
    def __call__(self, x: Array) -> Array:
        return self._usable().astype(x.dtype) @ x

    def diagonal(self) -> Array:
        matrix = self._usable()
        if not isinstance(matrix, sparse.BCOO):
            return jnp.diagonal(matrix).real
        rows, columns = matrix.indices.T
        on_it = jnp.where(rows == columns, matrix.data, 0).real
        return jnp.zeros(matrix.shape[0], on_it.dtype).at[rows].add(on_it, mode="drop")

    def _usable(self) -> Any:
        """The entries as an array or a plain BCOO."""
        a = self.entries
        if isinstance(a, sparse.BCSR):
            a = a.to_bcoo()
        if isinstance(a, sparse.BCOO):
            return a.update_layout(n_batch=0, n_dense=0) if a.n_batch or a.n_dense else a
        if isinstance(a, sparse.COO):
            indices = [a.row, a.col]
        elif isinstance(a, sparse.CSR | sparse.CSC):
            lines = jnp.arange(a.shape[0], dtype=a.indices.dtype)
            indices = [jnp.repeat(lines, jnp.diff(a.indptr), total_repeat_length=a.nse), a.indices]
            indices = indices if isinstance(a, sparse.CSR) else indices[::-1]
        else:
            return jnp.asarray(a)
        return sparse.BCOO((a.data, jnp.stack(indices, 1)), shape=a.shape)


def array_or_sparse(matrix: Any) -> Any:
    """A matrix in a form that JAX takes, which its owner cannot change."""
    if hasattr(matrix, "tocoo"):
        return sparse.BCOO.from_scipy_sparse(matrix.copy())
    return matrix if isinstance(matrix, jax.Array | sparse.JAXSparse) else np.array(matrix)


def checked_matrix(name: str, matrix: Any, b: Tree) -> Any:
    """None or a function as it is, and anything else as a `Matrix` that fits b."""
    if hasattr(matrix, "matvec") and hasattr(matrix, "rmatvec"):
        raise TypeError(f"{name} cannot be a LinearOperator: pass a matrix or a JAX function.")
    if matrix is None or callable(matrix):
        return matrix
    matrix = array_or_sparse(matrix)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}.")
    if getattr(b, "shape", None) != matrix.shape[:1]:
        raise ValueError(
            f"{name} has shape {matrix.shape}, so b must have shape {matrix.shape[:1]}; got "
            f"{jax.tree.map(jnp.shape, b)}. For several right-hand sides, use jax.vmap."
        )
    return Matrix(matrix)


class ComplexProductError(TypeError):
    """A function gave complex numbers for real ones."""


def matrix_as_pytree(name: str, operator: Any, b: Tree) -> Any:
    """What `checked_matrix` gives, with a function captured as it is now."""
    if operator is None or isinstance(operator, Matrix):
        return operator

    def product(x: Tree) -> Tree:
        result = operator(x)
        checks.same_shapes(f"What {name} returns", result, "b", x)
        pairs = zip(*map(jax.tree.leaves, (result, x)), strict=True)
        if any(jnp.iscomplexobj(new) > jnp.iscomplexobj(old) for new, old in pairs):
            raise ComplexProductError(f"The {name} returns complex numbers for a real system.")
        return trees.cast_like(result, x)

    return traced(name, product, b)


class _Inputs(NamedTuple):
    matrix: Callable
    b: Tree
    precondition: Callable | None
    track: Callable | None
    constraints: None = None

    def problem(self, x0: Tree) -> Problem:
        """The quadratic whose minimiser solves the system, at one product a step."""
        matvec, b = capture(self.matrix, x0), self.b
        given = self.precondition and capture(self.precondition, x0)

        def value_and_grad(x: Tree) -> tuple[Array, Tree]:
            grad = trees.combine((1, matvec(x)), (-1, b))
            (twice,) = LOCAL.sums(lambda x, g, b: [reduce.product(x, g - b)], x, grad, b)
            return twice / 2, grad

        system = System(matvec, b, given)
        if isinstance(self.matrix, Matrix):
            diagonal = self.matrix.diagonal().astype(trees.scalar_dtype(b))
            # A row with no positive diagonal entry gets the least weight of any.
            inverse = 1 / jnp.where(diagonal > 0, diagonal, trees.clamp(abs(diagonal).max()))
            system = System(matvec, b, given or Partial(_scaled, inverse), diagonal)
        system = lax.stop_gradient(system)
        return Problem(
            capture(value_and_grad, x0), precondition=given, system=system, track=self.track
        )

    def describe(self, x: Tree) -> dict[str, Tree]:
        return dict(aux=None)


def _scaled(weights: Array, r: Array) -> Array:
    return weights.astype(r.dtype) * r


def _promoted(b: Tree, other: Scalar) -> Tree:
    with jax.numpy_dtype_promotion("standard"):
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x.dtype, other)), b)


@_habits.redirected(_habits.SOLVE)
def solve(
    A: Any,
    b: Tree,
    x0: Tree | None = None,
    *,
    preconditioner: Any = None,
    method: str | Method | None = None,
    lipschitz: Scalar | None = None,
    window: Window = driver.WINDOW,
    safeguard: bool = True,
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    max_steps: int = driver.MAX_STEPS,
    history: bool | Callable = False,
    progress: bool = False,
    state: SolveState | None = None,
) -> Result:
    """Solve A x = b for a symmetric positive definite A, at one product a step.

    It stops when |A x - b| <= atol + rtol * |b|. If neither is given, `rtol` is 1e-5 in float32 and
    1e-8 in float64. By default its steps are those of conjugate gradients, scaled by the diagonal
    if A is a matrix. The other options are those of `minimize`.

    Args:
        A: A dense array, a JAX or SciPy sparse matrix, or a function `x -> A x`.
        b: A vector, or with a function any pytree.
        x0: The start; zero by default.
        preconditioner: A positive definite approximation of A's inverse, in any of A's forms.

    >>> [round(float(x), 3) for x in solve([[2, 1], [1, 2]], [3, 3]).x]
    [1.0, 1.0]
    """
    b = checks.as_arrays(b)
    A, preconditioner = (
        checked_matrix("A", A, b),
        checked_matrix("preconditioner", preconditioner, b),
    )
    if A is None:
        raise TypeError("A must be a matrix or a function, got None.")
    if isinstance(A, Matrix):
        like = jnp.zeros((), jax.dtypes.canonicalize_dtype(A.entries.dtype))
        b = _promoted(b, like)
    b = checks.point("b", _promoted(b, 0.0))
    if jax.sharding.get_abstract_mesh().manual_axes:  # A sweep over A is one over x too.
        b = mesh.vary(b, mesh.varying(jax.eval_shape(lambda b: A(b), b)))
    try:
        product = matrix_as_pytree("A", A, b)
    except ComplexProductError:
        b = _promoted(b, 0j)
        product = matrix_as_pytree("A", A, b)
    x0 = trees.zeros_like(b) if x0 is None else mesh.alike(checks.as_arrays(x0), b)
    checks.same_shapes("x0", x0, "b", b)
    if rtol is None and driver.is_zero(atol):
        rtol = tolerances_of(b).gradient
    options = driver.Options(
        method, lipschitz, window, safeguard, rtol, atol, max_steps, history, progress, state
    )
    inverse = matrix_as_pytree("preconditioner", preconditioner, b)
    return driver.drive(
        _Inputs(product, b, inverse, driver.tracker(history, lambda x: x, b)),
        trees.cast_like(x0, b),
        options.rule(),
        options,
    )
