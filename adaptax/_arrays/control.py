"""Loops that suit `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import trees

Carry = TypeVar("Carry")


@jax.custom_batching.custom_vmap
def batch_max(x: Array) -> Array:
    """The identity, but under `vmap` the maximum over the batch."""
    return x


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return batch_max(x.max(axis=0, initial=0) if batched[0] else x), False


def for_any(flag: Array) -> Array:
    """Whether a flag is set for any member of a batch.

    A loop whose condition is not batched spares `vmap` from copying the whole carry at every step.
    """
    return batch_max(flag.astype(jnp.int32)) > 0


def while_loop(
    go_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`lax.while_loop`, whose carry in `shard_map` first gets the axes that it will vary along."""
    while jax.sharding.get_abstract_mesh().manual_axes:
        axes = [trees.varying(leaf) for leaf in jax.tree.leaves(jax.eval_shape(body, carry))]
        leaves, structure = jax.tree.flatten(carry)
        if all(new <= trees.varying(leaf) for leaf, new in zip(leaves, axes, strict=True)):
            break
        carry = jax.tree.unflatten(structure, map(trees.vary, leaves, axes))
    return lax.while_loop(go_on, body, carry)
