"""`if` and `while` for one problem. Their bodies have no mask: `vmap` adds it here."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import mesh, staging, trees
from adaptax._arrays.staging import STAGED, Form
from adaptax._arrays.trees import Flag

Carry = TypeVar("Carry")


class Log(NamedTuple):
    """An array that is only added to. A resting member of a batch may scribble beyond its end."""

    rows: Array


@dataclasses.dataclass(frozen=True)
class Repeat(Form):
    """Apply a function while the first of its arguments is true, or only `once`.

    The marks say which of the carried arguments need a mask in a batch, and are None for the rest.
    """

    once: bool = False
    constant: bool = False  # Whether what the function computes has no derivative.

    @property
    def carried(self) -> int:
        return sum(mark is not None for mark in self.marks)

    @property
    def is_loop(self) -> bool:
        return not self.once

    def masked(self, flag: Array, new: list, old: list) -> list:
        triples = zip(self.marks, new, old, strict=False)
        return [trees.select(flag, a, b) if mark else a for mark, a, b in triples]

    def plain(self, fun: Callable, arguments: list) -> list:
        carry, data = arguments[: self.carried], arguments[self.carried :]

        def step(old: list) -> list:
            return self.masked(in_batch(old[0]), fun(old + data), old)

        if not self.once:
            return while_loop(lambda old: for_any(old[0]), step, carry)
        return lax.cond(for_any(carry[0]), steady(step), lambda same: same, varied(step, carry))

    def differentiable(self, fun: Callable, arguments: list) -> list:
        if not self.constant:
            return self.plain(fun, arguments)
        new = self.plain(fun, lax.stop_gradient(arguments))
        return self.masked(arguments[0], new, arguments)

    def on_cpu(self, fun: Callable, arguments: list) -> list:
        """On JAX 0.10 a conditional copies each array that passes through it, and a loop none."""
        carry, data = arguments[: self.carried], arguments[self.carried :]
        return lax.while_loop(lambda old: old[0], lambda old: fun(old + data), carry)

    def batched(self, jaxpr: Any, arguments: list, axes: list) -> list:
        carry, data, axes = self.parted(arguments, axes)
        return self.together(jaxpr, carry, data, axes, self)

    def parted(self, arguments: list, axes: list) -> tuple[list, list, list]:
        """The carry with a row for each member, and the other arguments with their axes."""
        n, size = self.carried, len(arguments[axes.index(0)])
        pairs = zip(arguments[:n], axes, strict=False)
        carry = [lax.broadcast(x, (size,)) if axis is None else x for x, axis in pairs]
        return carry, arguments[n:], axes[n:]

    def together(
        self, jaxpr: Any, carry: list, data: list, axes: list, form: "Repeat", most: Any = None
    ) -> list:
        """Step all members while any has more to do, at `most` so many times, in this `form`."""

        def member(old: list, data: list) -> list:
            def apply(e: Any, values: list) -> list:
                inner = e.primitive is STAGED and e.params["form"].carried
                return staging.bind(e, [values[0] & old[0], *values[1:]] if inner else values)

            return self.masked(old[0], staging.evaluate(jaxpr, old + data, apply), old)

        def step(old: tuple) -> tuple[Flag, tuple]:
            new = jax.vmap(member, (0, axes))(jax.tree.leaves(old[0]), data)
            left = None if most is None else old[1] - 1
            again = False if self.once else new[0].any() & (left is None or left > 0)
            return again, (marked(new), left)

        def marked(leaves: list) -> list:
            return [x if mark else Log(x) for x, mark in zip(leaves, self.marks, strict=False)]

        form = dataclasses.replace(form, members=(len(carry[0]), *self.members))
        return jax.tree.leaves(repeat(form, carry[0].any(), step, (marked(carry), most))[0])


def repeat(form: Repeat, flag: Flag, body: Callable, carry: Carry) -> Carry:
    """Run `body(carry) -> (flag, carry)` in this form. What it leaves alone is not carried."""
    leaves, structure = trees.flatten((jnp.asarray(flag), carry))
    parts = jax.tree.leaves((0, carry), is_leaf=lambda x: isinstance(x, Log))
    marks: list[bool | None] = [not isinstance(part, Log) for part in parts]

    def flat(old: list) -> list:
        new = structure.flatten_up_to(body(structure.unflatten(old)[1]))
        kinds = map(jnp.result_type, old)
        return [
            x if isinstance(x, Array) else jnp.asarray(x, k)
            for x, k in zip(new, kinds, strict=True)
        ]

    if not staging.is_wanted():
        return structure.unflatten(
            dataclasses.replace(form, marks=tuple(marks)).plain(flat, leaves)
        )[1]
    traced = jax.make_jaxpr(flat)(leaves)
    before, after = traced.invars, traced.outvars
    changed = [i for i in range(len(leaves)) if i == 0 or after[i] is not before[i]]
    known = {before[i]: leaves[i] for i in changed} | dict(zip(before, leaves, strict=True))
    known |= dict(zip(traced.constvars, traced.consts, strict=True))
    marks = [marks[i] for i in changed] + [None] * (len(known) - len(changed))
    form = dataclasses.replace(form, marks=tuple(marks))
    results = staging.call(form, traced.jaxpr, known, [after[i] for i in changed])
    new = dict(enumerate(leaves)) | dict(zip(changed, results, strict=True))
    return structure.unflatten(new.values())[1]


def when(flag: Flag, update: Callable[[Carry], Carry], old: Carry, constant: bool = False) -> Carry:
    """`update(old)` if the flag is set, and otherwise `old`. A batch skips it if none is set.

    A `constant` update must have no derivative, and is then not traced for one.
    """
    return repeat(Repeat(once=True, constant=constant), flag, lambda old: (False, update(old)), old)


def loop(
    go_on: Callable[[Carry], Array],
    body: Callable[[Carry], Carry],
    carry: Carry,
    form: Repeat | None = None,
) -> Carry:
    """`lax.while_loop`, which a `form` may batch in a way of its own."""

    def step(old: Carry) -> tuple[Array, Carry]:
        new = body(old)
        return go_on(new), new

    return repeat(form or Repeat(), go_on(carry), step, carry)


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
