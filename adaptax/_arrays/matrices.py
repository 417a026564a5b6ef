"""Dense matrices: slices and factorisations, each in the form that compiles best."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import control, mesh
from adaptax._arrays.trees import Tree


@contextlib.contextmanager
def as_numpy() -> Iterator[None]:
    """Matrix algebra with NumPy's broadcasting and precision, whatever the user has set."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def precise() -> contextlib.AbstractContextManager:
    """Matrix products at the highest precision, unless the user has chosen one.

    By default an accelerator rounds their factors to 7 or 10 bits, and then no check can pass.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def identity(like: Array) -> Array:
    """That for vectors like this one."""
    return mesh.alike(jnp.eye(len(like), dtype=like.dtype), like)


def _slice(matrix: Array, index: Array, axis: int) -> Array:
    # Along an Explicit axis, `vmap` gathers only from an array that it has batched.
    if jax.sharding.get_abstract_mesh().explicit_axes:
        matrix = jnp.where(False, index.astype(matrix.dtype), matrix)
    return lax.dynamic_index_in_dim(matrix, index, axis, False, allow_negative_indices=False)


def row(matrix: Array, i: Array) -> Array:
    return _slice(matrix, i, 0)


def column(matrix: Array, j: Array) -> Array:
    return _slice(matrix, j, 1)


def with_row(stacks: Tree, rows: Tree, i: Array) -> Tree:
    """Overwrite row i of each stack."""

    def put(stack: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(stack, row, i, 0, allow_negative_indices=False)

    # In a branch, XLA copies no stack that `rows` read.
    return control.when(i >= 0, lambda stacks: jax.tree.map(put, stacks, rows), stacks)


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, or NaN if that is not positive definite."""
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


class LU(NamedTuple):
    """P A = L U."""

    factors: Array
    permutation: Array

    @staticmethod
    def of(matrix: Array) -> "LU":
        factors, pivots, _ = lax.linalg.lu(matrix)
        return LU(factors, _permutation(pivots))

    def solve(self, b: Array) -> Array:
        v = b.at[self.permutation].get(mode="promise_in_bounds")[:, None]
        v = lax.linalg.triangular_solve(
            self.factors, v, left_side=True, lower=True, unit_diagonal=True
        )
        return lax.linalg.triangular_solve(self.factors, v, left_side=True)[:, 0]


def _permutation(pivots: Array) -> Array:
    """What comes of swapping rows k and pivots[k] >= k, for each k in turn.

    JAX makes the swaps one by one, which on a CPU takes as long as the factorisation. But a row
    that has moved is in the place that an earlier swap named, so its origin is down a chain.
    """
    k = jnp.arange(len(pivots), dtype=pivots.dtype)
    places = jnp.stack([k, pivots])
    # The last swap before the k-th that put a row in either of its two places, or -1.
    own, other = jnp.where((pivots == places[..., None]) & (k < k[:, None]), k, -1).max(axis=-1)

    def follow(chain: Array, links: Array) -> Array:
        return chain.at[links].get(mode="promise_in_bounds")

    doublings = len(pivots).bit_length()
    origin = lax.fori_loop(0, doublings, lambda _, v: follow(v, v), jnp.where(own < 0, k, own))
    return jnp.where(other < 0, pivots, follow(origin, other))
