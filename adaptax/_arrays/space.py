"""Parameters as real vectors, and the sums and maxima of such vectors."""

import dataclasses
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import reduce, trees
from adaptax._arrays.compiler import JOINED, Layout
from adaptax._arrays.reduce import LOCAL, InnerProduct
from adaptax._arrays.trees import Tree
from adaptax._arrays.vectors import Blocks, Vector


def count(like: Tree) -> int:
    """The number of real variables, which under `jax.export` may be symbolic."""
    return sum(math.prod(np.shape(x)) * (1 + jnp.iscomplexobj(x)) for x in jax.tree.leaves(like))


def is_whole(like: Tree, inner: InnerProduct = LOCAL) -> bool:
    """Whether a tree is of known size, and not sharded."""
    for leaf in jax.tree.leaves(like):
        sharding = jax.typeof(leaf).sharding
        if sharding.mesh.auto_axes or any(sharding.spec):
            return False
    return not inner.shards(like) and isinstance(count(like), int)


@dataclasses.dataclass(frozen=True)
class Space:
    """Converts trees `like` the parameters to vectors and back.

    With `joined`, all leaves but the large ones become one flat array, which comes first.
    """

    like: Tree
    joined: bool
    inner: InnerProduct = LOCAL

    @staticmethod
    def of(like: Tree, inner: InnerProduct) -> "Space":
        """The space that joins leaves if it can."""
        return Space(like, is_whole(like, inner), inner)

    @property
    def dtype(self) -> np.dtype:
        return trees.scalar_dtype(self.like)

    @property
    def eps(self) -> float:
        return trees.epsilon(self.like)

    @functools.cached_property
    def _layout(self) -> Layout:
        leaves, structure = trees.flatten(self.like)
        shapes = [jnp.shape(x) + (2,) * jnp.iscomplexobj(x) for x in leaves]
        small = [i for i, x in enumerate(leaves) if self.joined and count(x) <= JOINED]
        large = sorted(set(range(len(leaves))).difference(small))
        return Layout(structure, shapes, [small, *large] if small else [*large])

    def vector(self, tree: Tree) -> Vector:
        """A complex leaf gains a last axis for its two parts, and every leaf is widened."""

        def real(x: Array, like: Array) -> Array:
            parts = jnp.stack([x.real, x.imag], -1) if jnp.iscomplexobj(like) else x
            return jnp.asarray(parts, self.dtype)

        if tree is None:
            return None
        leaves = map(real, jax.tree.leaves(tree), jax.tree.leaves(self.like))
        parts = self._layout.pack(list(leaves))
        return parts[0] if len(parts) == 1 else Blocks(parts)

    def tree(self, vector: Vector) -> Tree:
        """The inverse of `vector`."""

        def leaf(x: Array, like: Array) -> Array:
            x = lax.complex(x[..., 0], x[..., 1]) if jnp.iscomplexobj(like) else x
            return x.astype(jnp.result_type(like))

        return jax.tree.map(leaf, self._layout.unpack(jax.tree.leaves(vector)), self.like)

    def rounded(self, vector: Vector) -> Vector:
        """The nearest vector that the parameters' own dtypes can hold."""
        narrow = self.eps > jnp.finfo(self.dtype).eps
        return self.vector(self.tree(vector)) if narrow else vector

    def magnitudes(self, tree: Tree) -> Vector:
        """The vector of absolute values. Both parts of a complex number get its modulus.

        An infinite entry, such as a masked logit, has no scale, and gets 1.
        """

        def leaf(x: Array) -> Array:
            size = jnp.where(jnp.isfinite(x), jnp.abs(x), 1)
            return lax.complex(size, size) if jnp.iscomplexobj(x) else size

        return self.vector(jax.tree.map(leaf, tree))

    def sums(self, *terms: Vector) -> list[Array]:
        """The sum of each vector, from one pass. That of a mask is a count."""
        terms = jax.tree.map(lambda x: x.astype(self.dtype), terms)
        return self.inner.sums(lambda *parts: parts, *terms)

    def maxima(self, *terms: Vector) -> list[Array]:
        """The greatest entry of each vector, and at least 0."""
        return self.inner.maxima(*terms)

    def peaks(self, *vectors: Vector) -> list[Array]:
        """The maximum norm of each vector."""
        return self.maxima(*map(abs, vectors))

    def norms(self, *vectors: Vector) -> list[Array]:
        """The Euclidean norms of several vectors, from one pass."""
        sums = self.inner.sums(
            lambda *parts: [t for v in parts for t in reduce.norm_terms(v, v)], *vectors
        )
        return [reduce.norm_from(*sums[i : i + 3]) for i in range(0, len(sums), 3)]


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
