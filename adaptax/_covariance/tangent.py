"""The null space of the active constraints' Jacobian, by variable reduction (Nocedal and Wright,
chapter 15). It takes redundant constraints, and owes nothing to the units of any."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import mesh

ROUNDINGS = 100.0  # Terms that cancel to within this many have cancelled altogether.


def basis(
    free: Array, active: Array, normal: Callable[[Array], Array], sizes: Array, eps: float
) -> Array:
    """Rows that span the moves of the `free` variables which keep the `active` constraints.

    `normal(i)` is the gradient of constraint i. Each uses up one row, which becomes zero.
    """

    def without_residue(total: Array, terms: Array) -> Array:
        return jnp.where(abs(total) <= ROUNDINGS * eps * terms, 0, total)

    def eliminate(rows: Array, i: Array) -> tuple[Array, None]:
        a = jnp.where(active[i] & free, normal(i), 0)
        slopes = without_residue(rows @ a, abs(rows) @ abs(a))
        pivot = jnp.argmax(abs(slopes) * sizes)
        shares = slopes / jnp.where(slopes[pivot] == 0, 1, slopes[pivot])
        return without_residue(rows - jnp.outer(shares, rows[pivot]), abs(rows)), None

    axes = mesh.alike(jnp.diag(free.astype(sizes.dtype)), sizes)
    return lax.scan(eliminate, axes, jnp.arange(len(active)))[0]
