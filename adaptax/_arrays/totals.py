"""Several sums or maxima from one pass over memory. A compiler workaround."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import mesh
from adaptax._arrays.compiler import on_one_cpu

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
