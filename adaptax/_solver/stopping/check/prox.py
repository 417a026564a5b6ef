"""Checking a point under a prox whose kinks are not known.

The check sees a smooth system G(z) = 0 in its place. With x = prox(z + c) and the gradient
mapping m,

    G(z) = m(x) + L (z - x),

where the shift c is the one that the prox undoes at the point itself. The Jacobian of G is
symmetric, and the last term gives it curvature L in the directions that the prox projects away.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from adaptax._arrays import vectors as vec
from adaptax._arrays.vectors import Vector
from adaptax._problem.problem import gradient_mapping


class Smoothed(NamedTuple):
    """G, for one L. Its first point is the `centre`, which sets the shift."""

    prox: Callable
    lipschitz: Array
    centre: Array

    def point(self, z: Vector, shift: Vector, grad: Vector) -> tuple[Vector, Vector]:
        """x, and the shift. `grad` is a gradient from near the centre."""
        u = z + vec.where(self.centre, -grad / self.lipschitz, shift)
        x = self.prox(u, 1 / self.lipschitz)
        return x, vec.where(self.centre, u - x, shift)

    def residual(self, z: Vector, x: Vector, grad: Vector, eps: float) -> Vector:
        """G. A slope below the mapping's rounding is unknown, so the centre's gets that much."""
        mapping = gradient_mapping(self.prox, x, grad, self.lipschitz)
        return mapping + self.lipschitz * vec.where(self.centre, eps * x, z - x)
