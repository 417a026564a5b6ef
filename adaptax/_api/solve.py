"""The solver for a symmetric positive definite linear system."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from adaptax._api import driver, matrices, scipy_habits
from adaptax._api.matrices import Matrix
from adaptax._arrays import checks, mesh, reduce, trees
from adaptax._arrays.reduce import LOCAL
from adaptax._arrays.trees import Scalar, Tree
from adaptax._momentum.estimator import Window
from adaptax._momentum.method import Method
from adaptax._problem.problem import Problem, System
from adaptax._solver.report.result import Result
from adaptax._solver.states import SolveState
from adaptax._solver.stopping import tolerances
from adaptax._tracing.capture import capture


class _Inputs(NamedTuple):
    matrix: Callable
    b: Tree
    precondition: Callable | None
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
        return Problem(capture(value_and_grad, x0), precondition=given, system=system)

    def describe(self, x: Tree) -> dict[str, Tree]:
        return dict(aux=None)


def _scaled(weights: Array, r: Array) -> Array:
    return weights.astype(r.dtype) * r


def _promoted(b: Tree, other: Scalar) -> Tree:
    with jax.numpy_dtype_promotion("standard"):
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x.dtype, other)), b)


@scipy_habits.redirected(scipy_habits.SOLVE)
def solve(
    A: Any,
    b: Tree,
    x0: Tree | None = None,
    *,
    preconditioner: Any = None,
    method: str | Method | None = None,
    lipschitz: Scalar | None = None,
    window: Window = 5,
    safeguard: bool = True,
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    max_steps: int = driver.MAX_STEPS,
    history: bool = False,
    progress: bool = False,
    state: SolveState | None = None,
) -> Result:
    """Solve A x = b for a symmetric positive definite A, at one product a step.

    It stops when |A x - b| <= atol + rtol * |b|. By default its steps are those of conjugate
    gradients, scaled by the diagonal if A is a matrix. The other options are those of `minimize`.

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
        matrices.checked("A", A, b),
        matrices.checked("preconditioner", preconditioner, b),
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
        product = matrices.as_pytree("A", A, b)
    except matrices.ComplexProductError:
        b = _promoted(b, 0j)
        product = matrices.as_pytree("A", A, b)
    x0 = trees.zeros_like(b) if x0 is None else mesh.alike(checks.as_arrays(x0), b)
    checks.same_shapes("x0", x0, "b", b)
    rtol = tolerances.of(b).gradient if rtol is None else rtol
    options = driver.Options(
        method, lipschitz, window, safeguard, rtol, atol, max_steps, history, progress, state
    )
    inverse = matrices.as_pytree("preconditioner", preconditioner, b)
    return driver.drive(
        _Inputs(product, b, inverse), trees.cast_like(x0, b), options.rule(), options
    )
