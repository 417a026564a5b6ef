"""A batch of trees in few arrays, since XLA compiles a kernel for each that it gathers."""

import math
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from adaptax._arrays import packing, trees
from adaptax._arrays.trees import Tree

SMALL = 8  # A leaf of up to this many entries is joined to others of its dtype.


class Layout(NamedTuple):
    """Where each of a member's leaves is in its row of the table."""

    structure: Any
    shapes: list[tuple[int, ...]]
    groups: list[list[int]]

    @staticmethod
    def of(batch: Tree) -> "Layout":
        arrays, structure = trees.flatten(batch)
        shapes = [x.shape[1:] for x in arrays]
        groups: dict[object, list[int]] = {}
        for i, x in enumerate(arrays):
            groups.setdefault(x.dtype if math.prod(shapes[i]) <= SMALL else (i,), []).append(i)
        return Layout(structure, shapes, list(groups.values()))

    def pack(self, member: Tree) -> list[Array]:
        """A member's row."""
        arrays = jax.tree.leaves(member)
        parts = ([arrays[i] for i in group] for group in self.groups)
        return [packing.join(part) if part[1:] else part[0] for part in parts]

    def unpack(self, row: list[Array]) -> Tree:
        """The inverse of `pack`."""
        arrays: dict[int, Array] = {}
        for group, x in zip(self.groups, row, strict=True):
            sizes = [math.prod(self.shapes[i]) for i in group]
            arrays.update(zip(group, lax.split(x, sizes) if group[1:] else [x], strict=True))
        shaped = (arrays[i].reshape(shape) for i, shape in enumerate(self.shapes))
        return jax.tree.unflatten(self.structure, shaped)
