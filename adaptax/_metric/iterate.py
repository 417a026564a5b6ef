"""What every phase is given: the current iterate, and a trial point that it named."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Flag
from adaptax._arrays.vectors import Vector
from adaptax._problem.face import Face


class Iterate(NamedTuple):
    """The last point accepted, from which every step and every probe starts."""

    space: Space
    x: Vector
    face: Face
    start: Vector  # x0.
    value: Any = None  # None for an optax optimiser.
    absolute: bool = False  # If not, x is taken for the origin, since an optimiser does not see it.
    precondition: Callable[[Vector], Vector] | None = None
    drifts: Flag = np.False_  # Whether the objective changes at every step.

    @property
    def span(self) -> Vector:
        """The scale of each variable: the greatest of |x|, |x0| and 1."""
        return vec.maximum(vec.maximum(abs(self.x), abs(self.start)), 1)


class Trial(NamedTuple):
    """The objective at a trial point."""

    step: Vector  # s, from the iterate.
    change: Vector  # y, the change in the gradient over s. It is zero unless all is `finite`.
    face: Face
    value: Any  # None for an optax optimiser.
    norm: Array  # Of the slope.
    finite: Array
    size: Array  # |x + s|.
    length: Array  # |s|.
