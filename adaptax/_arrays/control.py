"""Loops that suit `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import mesh

Carry = TypeVar("Carry")


@jax.custom_batching.custom_vmap
def batch_max(x: Array) -> Array:
    """The identity, but under `vmap` the maximum over the batch."""
    return x


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return batch_max(x.max(axis=0, initial=0) if batched[0] else x), False


@jax.custom_batching.custom_vmap
def for_any(flag: Array) -> Array:
    """Whether a flag is set for any member of a batch.

    A loop whose condition is not batched spares `vmap` from copying the whole carry at every step.
    """
    return flag


@for_any.def_vmap
def _for_any_rule(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return (
        batch_max(flag.astype(jnp.int32).max(0, initial=0)) > 0 if batched[0] else for_any(flag)
    ), False


@jax.custom_batching.custom_vmap
def in_batch(flag: Array) -> Array:
    """A flag that `for_any` found set: the constant True, unless `vmap` has batched it."""
    return mesh.placed(jnp.ones_like(flag))


@in_batch.def_vmap
def _in_batch_rule(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return (flag, True) if batched[0] else (in_batch(flag), False)


def varied(body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Inside `shard_map`, give a carry the varying axes that the body's result will have."""
    carry = mesh.placed(carry)
    while jax.sharding.get_abstract_mesh().manual_axes:
        axes = [mesh.varying(leaf) for leaf in jax.tree.leaves(jax.eval_shape(body, carry))]
        leaves, structure = jax.tree.flatten(carry)
        if all(new <= mesh.varying(leaf) for leaf, new in zip(leaves, axes, strict=True)):
            break
        carry = jax.tree.unflatten(structure, map(mesh.vary, leaves, axes))
    return carry


def steady(body: Callable[[Carry], Carry]) -> Callable[[Carry], Carry]:
    """A body whose result varies along all the axes that its carry does."""
    return lambda old: jax.tree.map(lambda a, b: mesh.alike(a, b), mesh.placed(body(old)), old)


def while_loop(
    go_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`lax.while_loop`, which in `shard_map` works out the axes that its carry varies along."""
    return lax.while_loop(go_on, steady(body), varied(body, carry))


def is_unfinished(carry: tuple) -> Array:
    """The condition of a loop whose carry ends with a flag."""
    *_, flag = carry
    return flag


def for_each(fun: Callable, scalar: Array) -> Callable:
    """`fun`, mapped over the axes that `vmap` has added to what was a `scalar`."""
    for _ in range(jnp.ndim(scalar)):
        fun = jax.vmap(fun)
    return fun
