"""What counts as near, for each precision."""

from typing import NamedTuple

from adaptax._arrays import trees
from adaptax._arrays.trees import Tree


class Tolerances(NamedTuple):
    """Relative tolerances that the least precise leaf can reach."""

    gradient: float  # The `rtol` of a solve that stops on the gradient, if none is given.
    tight: float  # On the distance left, over the size of x.
    loose: float  # The same, once the value has less than `value` of itself left to lose.
    value: float


def of(x: Tree) -> Tolerances:
    """The tolerances for parameters like x."""
    eps = trees.epsilon(x)
    if eps < 1e-10:
        return Tolerances(gradient=1e-8, tight=1e-9, loose=1e-7, value=1e-12)
    if eps < 1e-5:
        return Tolerances(gradient=1e-5, tight=5e-6, loose=1e-4, value=1e-6)
    return Tolerances(gradient=1e-2, tight=2 * eps, loose=4 * eps, value=eps)
