"""Every compiler workaround. Each leaves values as they are, and is applied from outside the maths.

docs/architecture.md gives what each buys.
"""

import functools
import itertools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import checks, control, trees
from adaptax._arrays.trees import Flag, Tree

T = TypeVar("T")

_LANES = 8  # The CPU compiler unrolls a sum of this length, and vectorises across as many.
_CACHE = 2**22  # Beyond this many bytes, memory sets the pace, so fewer partial sums are better.
_BLOCKED = 2**14  # The size from which a sum in blocks repays its compilation.
_DEAR = 100  # The numbers to read from which a branch repays its compilation.
_WIDE = 64  # The side from which the update of a matrix repays one too.
_SERIAL = 64  # XLA runs code in order, on one thread, if it has no array longer than this.
SMALL = 4096  # Up to this size, joining leaves is cheaper than a reduction for each.
_MANY = 8  # The number of small leaves from which joining them pays.
JOINED = 2**16  # Leaves of up to this size may be joined, at the cost of one copy a step.


def on_one_cpu() -> bool:
    """Whether arrays can be sliced and reshaped freely, for a compiler that needs the help."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def brisk(fun: Callable) -> Callable:
    """`jit`, with the first argument static, for a program whose time is in its linear algebra.

    JAX 0.10 has an older code generator for the CPU, which compiles in half the time. It can be
    asked for only outside a trace.
    """
    plain = jax.jit(fun, static_argnums=0)
    if jax.__version_info__ >= (0, 11):
        return plain
    quick = jax.jit(fun, static_argnums=0, compiler_options={"xla_cpu_use_fusion_emitters": False})

    @functools.wraps(fun)
    def call(static: object, *arguments: Tree) -> Tree:
        traced = checks.is_traced(arguments) or checks.is_staged()
        return (quick if on_one_cpu() and not traced else plain)(static, *arguments)

    return call


def _pairwise(join: Callable) -> Callable:
    return lambda a, b: tuple(map(join, a, b))


_PLUS, _MAX = _pairwise(lax.add), _pairwise(lax.max)


def _add(terms: Any, axes: Any) -> Any:
    """Sum arrays of one shape in one kernel, into which XLA fuses whatever computes them."""
    return lax.reduce(tuple(terms), tuple(np.zeros((), x.dtype) for x in terms), _PLUS, axes)


@jax.custom_jvp
def totals(terms: tuple[Array, ...]) -> tuple[Array, ...]:
    """The sums of arrays of one shape, from a single pass over the memory they are made from."""
    size, sharded = terms[0].size, trees.is_sharded(terms[0])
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
    if trees.is_sharded(terms[0]) or not isinstance(size, int) or size >= _BLOCKED:
        return tuple(jnp.max(term, initial=0) for term in terms)
    zeros = tuple(np.zeros((), x.dtype) for x in terms)
    return lax.reduce(terms, zeros, _MAX, range(terms[0].ndim))


@peaks.defjvp
def _peaks_jvp(primals: Any, tangents: Any) -> Any:
    return jax.jvp(lambda terms: tuple(jnp.max(x, initial=0) for x in terms), primals, tangents)


def _lowest(dtype: np.dtype) -> np.ndarray:
    lowest = np.iinfo(dtype).min if dtype.kind in "iu" else False if dtype.kind == "b" else -np.inf
    return np.array(lowest, dtype)


@jax.custom_jvp
def _fence(scalars: tuple[Array, ...]) -> tuple[Array, ...]:
    # A maximum of one element would be simplified away.
    pairs = [lax.pad(lax.reshape(x, (1,)), _lowest(x.dtype), [(0, 1, 0)]) for x in scalars]
    return lax.reduce(tuple(pairs), tuple(_lowest(x.dtype) for x in pairs), _MAX, [0])


_fence.defjvp(lambda primals, tangents: (*primals, *tangents))


# Traced scalars, by their ids, that are the results of a fence or of a branch.
_fenced: weakref.WeakValueDictionary = weakref.WeakValueDictionary()
_branched: weakref.WeakValueDictionary = weakref.WeakValueDictionary()


def _scalars(tree: Tree) -> dict[int, Array]:
    return {id(x): x for x in jax.tree.leaves(tree) if isinstance(x, Array) and x.ndim == 0}


def _note(record: weakref.WeakValueDictionary, tree: Tree, known: Tree = None) -> None:
    old = _scalars(known)
    record.update(
        {k: x for k, x in _scalars(tree).items() if isinstance(x, jax.core.Tracer) and k not in old}
    )


def noted(tree: T) -> T:
    """Note the scalars that are the results of a kernel already, and need no fence."""
    _note(_fenced, tree)
    return tree


def _through_fence(tree: T, scalars: dict[int, Array]) -> T:
    values = tuple(scalars.values())
    fenced = noted(_fence(trees.vary(values, trees.varying(values))))
    by_id = dict(zip(scalars, fenced, strict=True))
    return jax.tree.map(lambda x: by_id.get(id(x), x), tree)


def fence(tree: T, known: Tree = None) -> T:
    """The identity, which has all of a tree's scalars computed by one kernel.

    Left alone, XLA makes a kernel for each scalar, and copies the code that they share into all of
    them and into each kernel that uses one. On CPU it drops `optimization_barrier` before fusing,
    and its only kernel with several results is a reduction, so each scalar becomes a maximum. A
    value that feeds more than 15 of the scalars needs an earlier fence.
    """
    old = _scalars(known)
    new = {
        k: x for k, x in _scalars(tree).items() if not (k in old or k in _fenced or k in _branched)
    }
    return tree if len(new) < 2 else _through_fence(tree, new)


def carried(new: T, old: T) -> T:
    """The identity, for the next carry of a loop that runs at every step: two fences in a row.

    One fence cannot overwrite a scalar that it reads, so XLA would copy each into place. Those
    copies are ready all at once, and XLA wakes a second thread for more than eight.
    """
    if all(isinstance(x.size, int) and x.size <= _SERIAL for x in jax.tree.leaves(old)):
        return new
    new, kept = fence(new, old), _scalars(old)
    moved = {k: x for k, x in _scalars(new).items() if k in _fenced and k not in kept}
    return _through_fence(new, moved) if moved else new


def kernel(fun: Callable) -> Callable:
    """A function of scalars, whose results one kernel computes."""
    return functools.wraps(fun)(lambda *arguments: fence(fun(*arguments), arguments))


@jax.jit
def after(value: Array, earlier: Array) -> Array:
    """`value`, but not known until `earlier` is.

    XLA overwrites a buffer only if the writer depends on all of its readers. Otherwise it copies.
    """
    if not on_one_cpu() or earlier.size == 0:
        return value
    never = lax.optimization_barrier(jnp.asarray(False))
    return jnp.where(never & (earlier[(0,) * earlier.ndim] == 0), jnp.zeros_like(value), value)


def _opaque(tree: T, other: T) -> T:
    """`tree`, from a branch that XLA cannot see into or remove. The `other` is never taken."""
    return lax.cond(lax.optimization_barrier(jnp.asarray(True)), lambda: tree, lambda: other)


def stored(vectors: T) -> T:
    """The identity, for the vectors that update a matrix.

    XLA would otherwise compute them again for each row.
    """
    if not on_one_cpu() or max(x.size for x in jax.tree.leaves(vectors)) < _WIDE:
        return vectors
    return _opaque(vectors, jax.tree.map(jnp.zeros_like, vectors))


def join(leaves: list[Array]) -> Array:
    """The leaves as one flat array."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])


def split(joined: Array, sizes: list[int]) -> list[Array]:
    """The flat pieces that `join` joined.

    XLA compiles one kernel for all pieces of a size, if it cannot see where each starts.
    """
    known = list(itertools.accumulate(sizes[:-1], initial=0))
    if len(sizes) < _MANY:
        return jnp.split(joined, known[1:])
    starts = _opaque(known, [0] * len(known))
    return [
        lax.dynamic_slice(joined, [start], [size], allow_negative_indices=False)
        for start, size in zip(starts, sizes, strict=True)
    ]


def _layout(like: Tree, small: int) -> tuple[list[int], list[list[int]]]:
    """The leaves that stay alone, and the groups to join. Sharded trees are left as they are."""
    kinds = [jax.typeof(leaf) for leaf in jax.tree.leaves(like)]
    meshes = jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in kinds)
    by_dtype: dict[object, list[int]] = {}
    if all(mesh.empty for mesh in meshes):
        for i, kind in enumerate(kinds):
            if isinstance(kind.size, int) and kind.size <= small:
                by_dtype.setdefault(kind.dtype, []).append(i)
    groups = [group for group in by_dtype.values() if len(group) >= _MANY]
    return sorted(set(range(len(kinds))).difference(*groups)), groups


def packer(like: Tree, small: int) -> Callable[[Tree], list[Array]]:
    """For trees like `like`, a function that joins the leaves of at most `small` elements."""
    alone, groups = _layout(like, small)

    def pack(tree: Tree) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [leaves[i] for i in alone] + [join([leaves[i] for i in group]) for group in groups]

    return pack


def unpacker(like: Tree, small: int) -> Callable[[list[Array]], Tree]:
    """The inverse of `packer`'s function."""
    alone, groups = _layout(like, small)
    models, structure = jax.tree.flatten(like)

    def unpack(arrays: list[Array]) -> Tree:
        leaves = dict(zip(alone, arrays[: len(alone)], strict=True))
        for group, joined in zip(groups, arrays[len(alone) :], strict=True):
            pieces = split(joined, [models[i].size for i in group])
            leaves |= {i: x.reshape(models[i].shape) for i, x in zip(group, pieces, strict=True)}
        return jax.tree.unflatten(structure, map(leaves.get, range(len(models))))

    return unpack


def when_in_place(due: Array, body: Callable[[T, Any], T], carry: T, batched: bool = True) -> T:
    """`control.when` as a loop of one turn, which JAX cannot transpose.

    On JAX 0.10 a conditional copies every buffer that passes through it, and a loop copies none.
    Unless this may be `batched`, the body is told True, so that it traces no masks.
    """

    def turn(old: tuple[T, Array]) -> tuple[T, Flag]:
        new = body(old[0], control.in_batch(due) if batched else np.True_)
        return fence(new, old[0]), np.False_

    start = carry, control.for_any(due) if batched else due
    end = control.while_loop(lambda c: c[1], turn, start)[0]
    _note(_branched, end, carry)
    return end


def when_rare(due: Array, body: Callable[..., T], carry: T, *operands: Tree) -> T:
    """`when_in_place` for `body(carry, due, *operands)`. A derivative gets a plain conditional."""

    def branch(when: Callable) -> Callable:
        return lambda due, carry, *rest: when(due, lambda *pair: body(*pair, *rest), carry)

    quick = jax.custom_jvp(branch(when_in_place))
    quick.defjvp(functools.partial(jax.jvp, branch(control.when)))
    return quick(due, carry, *operands)


def when_dear(
    size: int, due: Array, body: Callable[[T, Array], T], carry: T, when: Callable = control.when
) -> T:
    """`when`, for a body that reads so many numbers. A few do not repay a branch."""
    return when(due, body, carry) if size >= _DEAR else body(carry, due)


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """One slice. Along an Explicit axis, `vmap` gathers only from an array that it has batched."""
    if jax.sharding.get_abstract_mesh().explicit_axes:
        array = jnp.where(False, index.astype(array.dtype), array)
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put_row(stacks: T, rows: Tree, index: Array) -> T:
    """Overwrite one row of each stack. In a branch, XLA copies no stack that `rows` read."""

    def put(stacks: T, _: Array) -> T:
        return jax.tree.map(
            lambda x, row: lax.dynamic_update_index_in_dim(
                x, row, index, 0, allow_negative_indices=False
            ),
            stacks,
            rows,
        )

    return control.when(index >= 0, put, stacks)


def entangled(tree: T) -> T:
    """The identity, with every leaf seeming to depend on all of them.

    JAX cannot differentiate `custom_linear_solve` if only some leaves of b have a tangent.
    """
    leaves = jax.tree.leaves(tree)
    if len(leaves) < 2:
        return tree
    total = sum(leaf.real.sum().astype(jnp.float32) for leaf in leaves)
    return jax.tree.map(
        lambda leaf: (
            jnp.where(False, jnp.asarray(total, leaf.dtype), leaf)
            if trees.varying(total) <= trees.varying(leaf)
            else leaf
        ),
        tree,
    )
