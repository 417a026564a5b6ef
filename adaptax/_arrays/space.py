"""Parameters as real vectors: a tree of real arrays, or one flat array."""

import dataclasses
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import reduce, trees
from adaptax._arrays.trees import Tree

FEW = 128  # Up to this many variables, an n by n matrix costs little beside a gradient.


def count(like: Tree) -> int:
    """The number of real variables, which under `jax.export` may be symbolic."""
    return sum(jnp.size(x) * (1 + jnp.iscomplexobj(x)) for x in jax.tree.leaves(like))


def is_small(like: Tree, batch: frozenset | None = None) -> bool:
    """Whether the variables are few, and none is sharded. `batch` is as in `reduce.sums`."""
    for leaf in jax.tree.leaves(like):
        sharding = jax.typeof(leaf).sharding
        if sharding.mesh.auto_axes or any(sharding.spec):
            return False
    whole = batch is None or trees.varying(like) <= batch
    return whole and isinstance(count(like), int) and count(like) <= FEW


@dataclasses.dataclass(frozen=True)
class Space:
    """Converts trees `like` the parameters to vectors and back, and reduces vectors."""

    like: Tree
    flat: bool
    batch: frozenset | None = None

    @property
    def dtype(self) -> np.dtype:
        return trees.scalar_dtype(self.like)

    def vector(self, tree: Tree) -> Tree:
        """A complex leaf gains a last axis for its two parts, and every leaf is widened."""

        def leaf(x: Array, like: Array) -> Array:
            parts = jnp.stack([x.real, x.imag], -1) if jnp.iscomplexobj(like) else x
            return jnp.asarray(parts, self.dtype)

        if tree is None:
            return None
        real = jax.tree.map(leaf, tree, self.like)
        return jnp.concatenate([x.ravel() for x in jax.tree.leaves(real)]) if self.flat else real

    def tree(self, vector: Tree) -> Tree:
        """The inverse of `vector`."""

        def leaf(x: Array, like: Array) -> Array:
            if jnp.iscomplexobj(like):
                x = x.reshape(*like.shape, 2)
                x = lax.complex(x[..., 0], x[..., 1])
            return x.reshape(jnp.shape(like)).astype(jnp.result_type(like))

        if self.flat:
            models, structure = jax.tree.flatten(self.like)
            ends = list(itertools.accumulate(map(count, models)))
            vector = jax.tree.unflatten(structure, jnp.split(jnp.asarray(vector), ends[:-1]))
        return jax.tree.map(leaf, vector, self.like)

    def magnitudes(self, tree: Tree) -> Tree:
        """The vector of absolute values. Both parts of a complex number get its modulus."""

        def leaf(x: Array) -> Array:
            return lax.complex(jnp.abs(x), jnp.abs(x)) if jnp.iscomplexobj(x) else jnp.abs(x)

        return self.vector(jax.tree.map(leaf, tree))

    def sums(self, terms: Callable, *vectors: Tree) -> list[Array]:
        """The sum of each array in `terms(*leaves)`."""
        return reduce.sums(terms, *vectors, batch=self.batch)

    def dot(self, a: Tree, b: Tree) -> Array:
        return self.sums(lambda a, b: [a * b], a, b)[0]

    def norm(self, vector: Tree) -> Array:
        return reduce.norm(vector, self.batch)

    def largest(self, term: Callable, *vectors: Tree) -> Array:
        """The maximum of `term(*leaves)`, which must not be negative."""
        return reduce.largest(jax.tree.map(term, *vectors), self.batch)

    def any(self, test: Callable, *vectors: Tree) -> Array:
        """Whether `test(*leaves)` holds anywhere."""
        return self.largest(lambda *xs: test(*xs).astype(self.dtype), *vectors) > 0


def scatter(like: Tree, seed: Array) -> Tree:
    """A vector of pseudo-random entries, of either sign and from 0.75 to 1.25 in size.

    They come from hashing each entry's index, which needs no key and keeps any sharding.
    """

    def leaf(x: Array, number: int) -> Array:
        bits = jnp.zeros_like(x, jnp.uint32) + (seed.astype(jnp.uint32) * 7919 + number)
        for axis in range(x.ndim):
            bits = bits * np.uint32(0x9E3779B1) + lax.broadcasted_iota(jnp.uint32, x.shape, axis)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F):
            bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
        uniform = ((bits >> 8).astype(x.dtype) + 0.5) / 2**23 - 1
        return uniform / 2 + 0.75 * jnp.sign(uniform)

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, map(leaf, leaves, itertools.count(1)))
