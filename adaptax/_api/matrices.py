"""A user's matrix, in any form, as a product and a diagonal."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import sparse

from adaptax._api.objective import traced
from adaptax._arrays import checks, trees
from adaptax._arrays.trees import Tree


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


def checked(name: str, matrix: Any, b: Tree) -> Any:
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


def as_pytree(name: str, operator: Any, b: Tree) -> Any:
    """What `checked` gives, with a function captured as it is now."""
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
