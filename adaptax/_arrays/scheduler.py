"""Batches whose members run together, and in which one that has ended costs no more time."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from adaptax._arrays import control, mesh, staging
from adaptax._arrays.compiler import of_member
from adaptax._arrays.control import Repeat
from adaptax._arrays.trees import Tree

# Which members of a batch take the next step of a loop, when they run together.
# A batch that runs as one costs its size times its slowest member. So a large one runs in turns: a
# few members that have not ended are gathered, take some steps, and are put back. A member's steps
# are the same in any company. Nothing here knows what a step does.

REPAY = 16  # A turn lasts at least this many times as long as its gathering,
GROWTH = 8  # and one in this many of the steps that its members have had.
CHOICE = 200  # The nanoseconds that it takes to choose a member,
BYTE = 0.1  # and to read or write a byte.
CACHE = 2**18  # The bytes that an unbroken turn should fit in.
ACCELERATOR = 1000  # How many times more arithmetic one does than a CPU, in the time of a launch.

_MOST = 2**20  # Counts of steps stay below this, so that a rank is exact in float32.
_DISTINCT: dict = dict(mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)


class Work(NamedTuple):
    """What a step takes. Times are in nanoseconds, as in `cost`."""

    launches: float  # The time that a batch pays once,
    arithmetic: float  # and that which it pays for each member.
    steps: float = math.inf  # Those that a member usually needs, if they are known to be few.
    memory: int = 0  # The bytes that it holds until it ends, if it is to get one unbroken turn.


def size_of(tree: Tree) -> int:
    """In bytes."""
    return sum(x.size * x.dtype.itemsize for x in map(jax.typeof, jax.tree.leaves(tree)))


@dataclasses.dataclass(frozen=True)
class Scheduled(Repeat):
    """A loop that a batch runs in turns where that pays. With no `work` it stays together."""

    work: Work | None = None

    def batched(self, jaxpr: Any, arguments: list, axes: list) -> list:
        if (work := self.work) is None:
            return super().batched(jaxpr, arguments, axes)
        carry, data, axes = self.parted(arguments, axes)
        size, shared = len(carry[0]), [x for x, a in zip(data, axes, strict=True) if a is None]
        if width := _width(work, size, size_of(shared)):
            moved = (size_of((carry, data)) - size_of(shared)) / size
            gathering = (CHOICE + 2 * BYTE * moved) / (work.arithmetic + work.launches / width)
            shortest = min(math.ceil(REPAY * gathering), _MOST)
            if self.once or work.steps > GROWTH * shortest:
                return self._in_turns(jaxpr, carry, data, axes, width, shortest)
        joint = work._replace(arithmetic=size * work.arithmetic, memory=size * work.memory)
        return self.together(jaxpr, carry, data, axes, Scheduled(once=self.once, work=joint))

    def _in_turns(
        self, jaxpr: Any, carry: list, data: list, axes: list, width: int, shortest: int
    ) -> list:
        """Give each turn to those that have had the fewest steps.

        Turns lengthen with the run, so the times that a member is gathered grow as its logarithm.
        """
        # What runs once may hold much that is never used, so it is not joined.
        layout = of_member(carry[1:], joined=not self.once)
        pack, unpack = jax.vmap(layout.pack), jax.vmap(layout.unpack)

        def turn(old: tuple) -> tuple:
            flags, served, table = old
            rank = jnp.where(flags, served, _MOST).astype(np.float32)
            _, rows = lax.top_k(-rank, width)
            going, served, table = _take(old, rows)
            own = [x if a is None else _take(x, rows) for x, a in zip(data, axes, strict=True)]
            length = jnp.maximum(shortest, served[0] // GROWTH)
            going, *part = self._turn(jaxpr, [going, *unpack(table)], own, axes, length)
            new = going, jnp.minimum(served + length, _MOST - 1), pack(part)
            return jax.tree.map(lambda x, new: x.at[rows].set(new, **_DISTINCT), old, new)

        form = Repeat(members=(width, *self.members))
        start = carry[0], jnp.zeros(len(carry[0]), jnp.int32), pack(carry[1:])
        flags, _, table = control.loop(lambda old: old[0].any(), turn, start, form)
        return [flags, *unpack(table)]

    def _turn(self, jaxpr: Any, carry: list, data: list, axes: list, length: Array) -> list:
        if len(carry[0]) > 1 or not self.once:
            return self.together(jaxpr, carry, data, axes, Repeat(), length)
        # A lone member needs no masks.
        own = [x if axis is None else x[0] for x, axis in zip(data, axes, strict=True)]
        return [x[None] for x in staging.apply(self, jaxpr, [x[0] for x in carry] + own)]


def _take(tree: Tree, rows: Array) -> Any:
    return jax.tree.map(lambda x: x.at[rows].get(**_DISTINCT), tree)


def _width(work: Work, size: int, shared: int) -> int | None:
    """The members in a turn, if they share so many bytes. None if the batch is quicker as one.

    With w of N members in a turn, each step is launched N / w times, and at the end the slowest
    member runs on with w others. The sum is least near w^2 = N launches / arithmetic.
    """
    speed = 1 if jax.default_backend() == "cpu" else ACCELERATOR
    launches = work.launches + BYTE * shared
    width = max(math.sqrt(speed * size * launches / work.arithmetic), 4)
    if work.memory:
        width = min(width, max(speed * CACHE, shared, work.memory) / work.memory)
    return int(width) if 3 * int(width) <= size else None


class Batch(NamedTuple):
    """Arguments as a rule sees them. A leaf whose axis is None is shared by all members."""

    size: int
    axes: tuple
    arguments: tuple

    def map(self, fun: Callable, *own: Tree) -> Tree:
        """`fun(*arguments, *own)` for each member."""
        axes = *self.axes, *(0 for _ in own)
        mapped = jax.vmap(lambda *each: mesh.placed(fun(*each)), axes, axis_size=self.size)
        return mapped(*self.arguments, *own)

    @property
    def priced_size(self) -> int:
        """The size to predict times for, which is 1 if it is zero or symbolic."""
        return self.size if isinstance(self.size, int) and self.size > 0 else 1

    @property
    def is_explicitly_sharded(self) -> bool:
        return any(any(jax.typeof(x).sharding.spec) for x in jax.tree.leaves(self.arguments))


def with_rule(alone: Callable, rule: Callable[[Batch], Tree], *arguments: Tree) -> Tree:
    """`alone(*arguments)`, or under `vmap` what the rule gives, which has a row for each member."""

    def batched(size: int, flags: list, *arguments: Tree) -> tuple[Tree, Tree]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(flags))
        out = rule(Batch(size, axes, arguments))
        return out, jax.tree.map(lambda _: True, out)

    wrapped = jax.custom_batching.custom_vmap(lambda *arguments: mesh.placed(alone(*arguments)))
    wrapped.def_vmap(batched)
    return wrapped(*arguments)


def _open_to_checkify() -> None:
    """Let `checkify` into the calls that `with_rule` makes, and no others.

    It has no rule for `custom_vmap`, and no public way to add one.
    """
    try:
        from jax._src.checkify import default_checkify_rule, error_checks
        from jax._src.custom_batching import custom_vmap_p
    except ImportError:
        return

    def check(*arguments: Any, **params: Any) -> Any:
        if getattr(params["rule"], "__module__", None) != __name__:
            return default_checkify_rule(custom_vmap_p, *arguments, **params)
        call = core.primitives.closed_call_p
        rule = error_checks.get(call, functools.partial(default_checkify_rule, call))
        return rule(*arguments, call_jaxpr=params["call"])

    error_checks.setdefault(custom_vmap_p, check)


_open_to_checkify()
