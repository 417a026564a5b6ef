"""Inner products and norms of pytrees, from one pass, which neither overflow nor gather."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import mesh, trees
from adaptax._arrays.compiler import of_small_leaves, on_one_cpu
from adaptax._arrays.trees import Tree

_LANES = 8  # The CPU compiler unrolls a sum of this length, and vectorises across as many.
_CACHE = 2**22  # Beyond this many bytes, memory sets the pace, so fewer partial sums are better.
_BLOCKED = 2**14  # The size from which a sum in blocks repays its compilation.


def pairwise(join: Callable) -> Callable:
    """An operation on tuples, for a reduction with several results."""
    return lambda a, b: tuple(map(join, a, b))


_PLUS, _MAX = pairwise(lax.add), pairwise(lax.max)


def _add(terms: Any, axes: Any) -> Any:
    """Sum arrays of one shape in one kernel, into which XLA fuses whatever computes them."""
    return lax.reduce(tuple(terms), tuple(np.zeros((), x.dtype) for x in terms), _PLUS, axes)


@jax.custom_jvp
def totals(terms: tuple[Array, ...]) -> tuple[Array, ...]:
    """The sums of arrays of one shape, from a single pass over the memory they are made from."""
    size, sharded = terms[0].size, mesh.is_sharded(terms[0])
    known = isinstance(size, int)  # Under jax.export a size can be symbolic.
    if not sharded and (jax.default_backend() != "cpu" or (known and size < _BLOCKED)):
        return _add(terms, range(terms[0].ndim))
    # A joint reduction of shards gathers each of its sums apart, and on CPU a long one adds an
    # element at a time, which is slow and loses digits.
    if sharded or not (known and on_one_cpu()):
        return tuple(map(jnp.sum, terms))
    cached = size * terms[0].dtype.itemsize <= _CACHE
    block = (_LANES, _LANES) if cached else (_LANES**2,)
    whole = size - size % _LANES**2
    sums = totals(_add([term.ravel()[:whole].reshape(-1, *block) for term in terms], [1]))
    if whole == size:
        return sums
    return tuple(map(jnp.add, sums, _add([term.ravel()[whole:] for term in terms], [0])))


@totals.defjvp
def _totals_jvp(primals: Any, tangents: Any) -> Any:
    # JAX cannot differentiate a joint reduction again, so a derivative does without.
    return tuple(map(jnp.sum, primals[0])), tuple(map(jnp.sum, tangents[0]))


@jax.custom_jvp
def peaks(terms: tuple[Array, ...]) -> tuple[Array, ...]:
    """The greatest entries of arrays of one shape, and at least 0. Short ones take one pass."""
    size = terms[0].size
    if mesh.is_sharded(terms[0]) or not isinstance(size, int) or size >= _BLOCKED:
        return tuple(jnp.max(term, initial=0) for term in terms)
    zeros = tuple(np.zeros((), x.dtype) for x in terms)
    return lax.reduce(terms, zeros, _MAX, range(terms[0].ndim))


@peaks.defjvp
def _peaks_jvp(primals: Any, tangents: Any) -> Any:
    return jax.jvp(lambda terms: tuple(jnp.max(x, initial=0) for x in terms), primals, tangents)


def product(a: Array, b: Array) -> Array:
    """The terms of the real inner product of two leaves."""
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b


def inverse_scale(size: Array) -> Array:
    """A power of two near 1 / size, by which a number is scaled without rounding."""
    info = jnp.finfo(size.dtype)
    integer = np.dtype(f"int{info.bits}").type
    exponent = lax.bitcast_convert_type(trees.clamp(lax.stop_gradient(size)), integer) >> info.nmant
    return lax.bitcast_convert_type((2 * info.maxexp - 2 - exponent) << info.nmant, size.dtype)


def _shift(dtype: Any) -> float:
    return 2.0 ** (3 * int(jnp.finfo(dtype).maxexp) // 4)


def norm_terms(a: Array, b: Array) -> list[Array]:
    """The terms of <a, b> at three scales, of which at least one is in range (Blue's method)."""
    shift = _shift(a.dtype)
    # XLA would otherwise regroup (a up)(b up) around any constant factors, and overflow.
    down, up, zero = lax.optimization_barrier(
        tuple(jnp.asarray(c, a.dtype) for c in (1 / shift, shift, 0))
    )
    small, large = a * down + zero, a * up + zero
    others = (small, large) if b is a else (b * down, b * up)
    return [product(small, others[0]), product(a, b), product(large, others[1])]


def norm_from(shrunk: Array, plain: Array, grown: Array) -> Array:
    """The norm, from the sums of `norm_terms`."""
    shift = _shift(plain.dtype)
    size, one = abs(plain), jnp.ones_like(plain)
    square, scale = trees.where(size < 1 / shift, (grown, 1 / shift), (plain, one))
    square, scale = trees.where(size < jnp.inf, (square, scale), (shrunk, shift))
    return trees.sqrt(square) * scale


@dataclasses.dataclass(frozen=True)
class InnerProduct:
    """Sums and maxima over all the variables of one problem, however they are sharded.

    Inside `shard_map`, `sweep` names the axes that hold separate problems. Any other axis along
    which a leaf varies holds a shard of one, and is reduced over. With None, all are sweeps.
    """

    sweep: frozenset | None = None

    @staticmethod
    def giving(scalar: Tree) -> "InnerProduct":
        """That of the problem which this scalar belongs to."""
        return InnerProduct(mesh.varying(scalar))

    def own(self, constants: Tree) -> Tree:
        """Constants that can take the place of this problem's scalars."""
        return mesh.vary(constants, self.sweep or frozenset())

    def shards(self, part: Tree) -> tuple:
        """The axes over which a tree is spread."""
        return () if self.sweep is None else mesh.ordered(mesh.varying(part) - self.sweep)

    def total(self, part: Any) -> Any:
        """The sum of what each shard has computed."""
        return lax.psum(part, shards) if (shards := self.shards(part)) else part

    def sums(self, terms: Callable[..., Sequence[Array]], *operands: Tree) -> list[Array]:
        """Sum each array of `terms(*leaves)` over all elements of all leaves."""
        dtype, rows = trees.scalar_dtype(operands[0]), []
        for leaves in _aligned(operands):
            parts = tuple(terms(*(trees.widen(x, dtype) for x in leaves)))
            row, shards = totals(mesh.alike(parts, leaves)), self.shards(leaves[0])
            rows.append(lax.psum(row, shards) if shards else row)
        if not rows:
            zeros = (jnp.zeros((), dtype) for _ in operands)
            return [jnp.zeros((), dtype) for _ in terms(*zeros)]
        if len(rows) == 1:
            return list(rows[0])
        return list(totals(tuple(map(jnp.stack, zip(*rows, strict=True)))))

    def norm(self, tree: Tree) -> Array:
        """The Euclidean norm, right over the whole range of the dtype."""
        return norm_from(*self.sums(lambda x: norm_terms(x, x), tree))

    def maxima(self, *operands: Tree) -> list[Array]:
        """The greatest entry of each tree, and at least 0."""
        rows = []
        for leaves in _aligned(operands):
            row = peaks(mesh.alike(leaves, leaves))
            if shards := self.shards(row[0]):
                row = tuple(lax.all_gather(top, shards, to="invarying").max() for top in row)
            rows.append(row)
        return [functools.reduce(jnp.maximum, tops) for tops in zip(*rows, strict=True)]

    def dots(self, stack: Tree, vector: Tree) -> Array:
        """The inner product of a real vector with each of a stack of them."""

        def leaf(rows: Array, x: Array) -> Array:
            if mesh.is_sharded(x):
                products = jnp.sum(rows * x[None], axis=range(1, rows.ndim))
            else:
                products = jnp.tensordot(rows, x, x.ndim)
            return lax.psum(products, shards) if (shards := self.shards(x)) else products

        return functools.reduce(jnp.add, jax.tree.leaves(jax.tree.map(leaf, stack, vector)))


LOCAL = InnerProduct()  # For variables that are not spread over the devices of a `shard_map`.


def _aligned(operands: Sequence[Tree]) -> Iterator[tuple]:
    """The matching leaves of several trees, with small ones joined."""
    return zip(*map(of_small_leaves(operands[0]).pack, operands), strict=True)
