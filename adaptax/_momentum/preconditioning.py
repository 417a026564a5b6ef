"""A metric M, in which a momentum method steps along M g and measures its secants."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

from adaptax._arrays.trees import Tree


class Metric(Protocol):
    """How a step's vectors are held, so that <a, b> = primal(a) . dual(b).

    A step only ever takes linear combinations of lifted gradients, so it never needs M's inverse.
    """

    def lift(self, grad: Tree) -> Tree:
        """The vector for M g."""

    def primal(self, vector: Tree) -> Tree:
        """A vector as a change in the parameters."""

    def dual(self, vector: Tree) -> Tree:
        """A vector as a change in the gradient."""


@dataclasses.dataclass(frozen=True)
class Identity:
    """No metric: a vector is a tree like the parameters."""

    def lift(self, grad: Tree) -> Tree:
        return grad

    def primal(self, vector: Tree) -> Tree:
        return vector

    def dual(self, vector: Tree) -> Tree:
        return vector


class Lifted(NamedTuple):
    """The vector M u, with the u that it came from."""

    primal: Tree
    dual: Tree


@dataclasses.dataclass(frozen=True)
class Preconditioner:
    """A user's M, as a function."""

    apply: Callable[[Tree], Tree]

    def lift(self, grad: Tree) -> Lifted:
        return Lifted(self.apply(grad), grad)

    def primal(self, vector: Lifted) -> Tree:
        return vector.primal

    def dual(self, vector: Lifted) -> Tree:
        return vector.dual


IDENTITY = Identity()
