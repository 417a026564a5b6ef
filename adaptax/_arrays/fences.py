"""Where the compiler's kernels begin and end. Each function is the identity.

Shells apply these around the maths. docs/maintainers/compiler.md gives what each buys.
"""

import functools
import weakref
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import mesh
from adaptax._arrays.compiler import on_one_cpu
from adaptax._arrays.totals import pairwise
from adaptax._arrays.trees import Tree

T = TypeVar("T")


def _lowest(dtype: np.dtype) -> np.ndarray:
    lowest = np.iinfo(dtype).min if dtype.kind in "iu" else False if dtype.kind == "b" else -np.inf
    return np.array(lowest, dtype)


@jax.custom_jvp
def _fence(scalars: tuple[Array, ...]) -> tuple[Array, ...]:
    # A maximum of one element would be simplified away.
    pairs = [lax.pad(lax.reshape(x, (1,)), _lowest(x.dtype), [(0, 1, 0)]) for x in scalars]
    return lax.reduce(tuple(pairs), tuple(_lowest(x.dtype) for x in pairs), pairwise(lax.max), [0])


_fence.defjvp(lambda primals, tangents: (*primals, *tangents))
# Traced scalars, by their ids, that are the results of a fence or of a branch.
_fenced: weakref.WeakValueDictionary = weakref.WeakValueDictionary()
_branched: weakref.WeakValueDictionary = weakref.WeakValueDictionary()


def _scalars(tree: Tree) -> dict[int, Array]:
    return {
        id(x): x
        for x in jax.tree.leaves(tree)
        if isinstance(x, Array) and x.ndim == 0 and isinstance(x.dtype, np.dtype)
    }


def _note(record: weakref.WeakValueDictionary, tree: Tree, known: Tree = None) -> None:
    old = _scalars(known)
    record.update(
        {k: x for k, x in _scalars(tree).items() if isinstance(x, jax.core.Tracer) and k not in old}
    )


def noted(tree: T) -> T:
    """Note the scalars that are the results of a kernel already, and need no fence."""
    _note(_fenced, tree)
    return tree


def branched(new: T, old: T) -> T:
    """Note the scalars that a branch has changed, which need none either."""
    _note(_branched, new, old)
    return new


def _through_fence(tree: T, scalars: dict[int, Array]) -> T:
    values = tuple(scalars.values())
    fenced = noted(_fence(mesh.alike(values, values)))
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


def kernel(fun: Callable) -> Callable:
    """A function of scalars, whose results one kernel computes."""
    return functools.wraps(fun)(lambda *given, **named: fence(fun(*given, **named), given))


@jax.jit
def after(value: Array, earlier: Array) -> Array:
    """`value`, but not known until `earlier` is.

    XLA overwrites a buffer only if the writer depends on all of its readers. Otherwise it copies.
    """
    if not on_one_cpu() or earlier.size == 0:
        return value
    never = lax.optimization_barrier(jnp.asarray(False))
    return jnp.where(never & (earlier[(0,) * earlier.ndim] == 0), jnp.zeros_like(value), value)
