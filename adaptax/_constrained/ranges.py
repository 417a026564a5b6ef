"""Constraints, as lower <= c(x) <= upper."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaptax._arrays import checks, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Tree
from adaptax._arrays.vectors import Vector
from adaptax._tracing import rules
from adaptax._tracing.capture import Captured


class Constraints(NamedTuple):
    """A user's constraints. The ends of their ranges are trees like what `fun` returns."""

    fun: Captured
    lower: Tree
    upper: Tree

    def with_derivative_order(self, order: int | None) -> "Constraints":
        """As in `rules`. The solve itself differentiates them once."""
        return self._replace(
            fun=rules.with_derivative_order(self.fun, None if order is None else order + 1)
        )

    @property
    def equalities(self) -> int:
        """How many there may be. Traced ends may meet, unless one is known to be infinite."""

        def meet(low: Any, high: Any) -> Any:
            known = [end for end in (low, high) if not checks.is_traced(end)]
            return np.equal(*known) if len(known) == 2 else np.isfinite(sum(known))

        masks = map(meet, *map(jax.tree.leaves, (self.lower, self.upper)))
        pairs = zip(masks, self.fun.shapes, strict=True)
        return sum(int(np.broadcast_to(mask, kind.shape).sum()) for mask, kind in pairs)


class Ranges(NamedTuple):
    """The same as one vector."""

    space: Space
    values: Callable[[Tree], Vector]
    lower: Vector
    upper: Vector

    @staticmethod
    def of(given: Constraints, x: Tree, inner: InnerProduct) -> "Ranges":
        zeros = (jnp.zeros_like(c, trees.scalar_dtype(x)) for c in jax.tree.leaves(given.fun(x)))
        like = jax.tree.unflatten(jax.tree.structure(given.lower), zeros)
        space = Space.of(like, inner)
        ends = (
            space.vector(jax.tree.map(trees.spread_like, end, like))
            for end in (given.lower, given.upper)
        )
        return Ranges(space, lambda x: space.vector(given.fun(x)), *ends)

    def violation(self, c: Vector) -> Vector:
        """The distance by which each value is beyond an end."""
        return vec.maximum(vec.maximum(self.lower - c, c - self.upper), 0)

    def is_active(self, multipliers: Vector) -> Vector:
        """At a solution, the constraints with a multiplier, and the equalities even without one."""
        return (multipliers != 0) | (self.lower == self.upper)

    def active_end(self, c: Vector, multipliers: Vector) -> Vector:
        """The end that each multiplier's sign names, or with none the nearest value in range."""
        nearest = vec.clip(c, self.lower, self.upper)
        return vec.where(
            multipliers > 0, self.lower, vec.where(multipliers < 0, self.upper, nearest)
        )
