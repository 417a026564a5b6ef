"""The primal-dual system, with the slacks and the multipliers of the ends eliminated.

    [ H + Sigma_x + delta I     J^T        ] [  dx ]     [ r_x                 ]
    [ J                        -Sigma_s^-1 ] [ -dy ] = - [ c - s + r_s/Sigma_s ]

All is in the problem's `Units`. Sigma is infinite for what is held, and zero for what is free.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.matrices import LU, cholesky
from adaptax._constrained.program import Model
from adaptax._constrained.state import Units

FIRST_SHIFT = 1e-4  # The delta to try if none has been needed. Later it is a third of the last.
GROWTH = 8.0  # A delta that leaves the inertia wrong grows by this,
LARGEST_SHIFT = 1e12  # up to this.
BLUR = 4.0  # The roundings of its diagonal that a definite matrix is allowed to lack.


def regularisation(eps: float) -> float:
    """What the diagonal always gets, for redundant constraints and level directions."""
    return eps**0.8


def _diagonal(entries: Array) -> Array:
    return jnp.where(jnp.eye(len(entries), dtype=bool), entries, 0)


class System(NamedTuple):
    """The matrix. Row and column i are multiplied by `balance`, so that no entry is large."""

    units: Units
    sigma: Array
    balance: Array
    hessian: Array  # With Sigma_x, and without delta.
    jacobian: Array
    softness: Array  # The other block of the diagonal, negated.

    @staticmethod
    def of(model: Model, units: Units, sigma: Array, give: Array | float = 0.0) -> "System":
        """With `give`, a constraint is left unmet by so much times the change in its multiplier."""
        n, tiny = len(model.x), float(jnp.finfo(sigma.dtype).tiny) ** 0.5
        sigma = trees.clip(sigma * units.w / units.f * units.w, tiny, 1 / tiny)
        free, held = 1 / (1 + sigma), sigma / (1 + sigma)
        balance = jnp.sqrt(jnp.concatenate([free[:n], held[n:]]))
        columns, rows = balance[:n] * units.w[:n], balance[n:] / units.w[n:]
        hessian = (columns / units.f)[:, None] * model.hessian * columns + _diagonal(held[:n])
        jacobian = rows[:, None] * model.jacobian * columns
        return System(units, sigma, balance, hessian, jacobian, free[n:] + give * held[n:])

    @property
    def n(self) -> int:
        return len(self.hessian)

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.sigma.dtype).eps)

    def shifted(self, delta: Array) -> Array:
        return _diagonal((delta + regularisation(self.eps)) * self.balance[: self.n] ** 2)


def condensed(system: System, rows: Array) -> Array:
    """H + Sigma_x + rows^T rows, with room on the diagonal for its rounding."""
    matrix = system.hessian + rows.T @ rows
    blur = BLUR * system.eps * abs(matrix.diagonal()) + regularisation(system.eps)
    return matrix + _diagonal(blur)


def correction(system: System, least: Array, last: Array, wanted: Array) -> Array:
    """The delta that gives the right inertia (Algorithm B.1). The `last` one needed is a guide.

    JAX has no LDL^T to count eigenvalues with. But n are positive if H + Sigma_x + J^T Sigma_s J is
    positive definite.
    """
    first = jnp.where(last > 0, last / 3, FIRST_SHIFT)

    # A diagonally dominant matrix needs none, and that is quicker to see.
    dominant = (2 * system.hessian.diagonal() >= abs(system.hessian).sum(axis=1)).all()

    def search(least: Array) -> Array:
        rows = system.jacobian / jnp.sqrt(system.softness + system.eps**0.5)[:, None]
        matrix = condensed(system, rows)

        def attempt(old: tuple) -> tuple:
            _, delta, _ = old
            wrong = jnp.isnan(cholesky(matrix + system.shifted(delta))[-1, -1])
            larger = jnp.where(delta > 0, GROWTH * delta, first)
            return delta, larger, wrong & (delta < LARGEST_SHIFT)

        delta, *_ = control.loop(control.is_unfinished, attempt, (least, least, np.True_))
        return delta

    return control.when(wanted & ~dominant, search, least)


class Factored(NamedTuple):
    """The system, ready to solve."""

    system: System
    model: Model
    lu: LU

    @staticmethod
    def of(system: System, model: Model, delta: Array) -> "Factored":
        softness = system.softness + regularisation(system.eps)
        blocks = [
            [system.hessian + system.shifted(delta), system.jacobian.T],
            [system.jacobian, -_diagonal(softness)],
        ]
        # The matrix is symmetric, and LAPACK reads by columns.
        return Factored(system, model, LU.of(jnp.block(blocks).T))

    def solve(self, dual: Array, primal: Array) -> tuple[Array, Array]:
        """The dw and dy that remove the residuals r and c - s, to first order."""
        (units, sigma, balance, *_), n = self.system, self.system.n
        r, gap = dual * units.w / units.f, primal / units.w[n:]
        right = -jnp.concatenate([r[:n], gap + r[n:] / sigma[n:]])
        solution = balance * self.lu.solve(balance * right)
        dx, dy = solution[:n] * units.w[:n], -solution[n:]
        # A slack near its end moves too little for the linearised constraint to show.
        near = -(r[n:] + dy) / sigma[n:] * units.w[n:]
        ds = jnp.where(sigma[n:] > 1, near, self.model.jacobian @ dx + primal)
        return jnp.concatenate([dx, ds]), dy * units.f / units.w[n:]
