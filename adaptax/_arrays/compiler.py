"""What to ask of the compiler, and what to hide from it. None of this changes a value."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import checks, mesh
from adaptax._arrays.kernel import SMALL
from adaptax._arrays.trees import Tree

T = TypeVar("T")


def on_one_cpu() -> bool:
    """Whether arrays can be sliced and reshaped freely, for a compiler that needs the help."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def jit_legacy_codegen(fun: Callable) -> Callable:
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


def after(value: Array, earlier: Array) -> Array:
    """`value`, but not known until `earlier` is, if that is too large to copy.

    XLA overwrites a buffer only if the writer depends on all of its readers. Otherwise it copies.
    """
    if not (on_one_cpu() and isinstance(earlier.size, int) and earlier.size >= SMALL):
        return value
    never = lax.optimization_barrier(jnp.asarray(False))
    return jnp.where(never & (earlier[(0,) * earlier.ndim] == 0), jnp.zeros_like(value), value)


def opaque(tree: T, other: T) -> T:
    """`tree`, from a branch that XLA cannot see into or remove. The `other` is never taken."""
    return lax.cond(lax.optimization_barrier(jnp.asarray(True)), lambda: tree, lambda: other)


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
            if mesh.varying(total) <= mesh.varying(leaf)
            else leaf
        ),
        tree,
    )
