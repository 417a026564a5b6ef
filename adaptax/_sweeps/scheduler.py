"""Which members of a `vmap` batch take the next step of a loop.

A batch that runs as one costs its size times its slowest member. So a large one runs in turns: a
few members that have not ended are gathered, take some steps, and are put back. A member's steps
are the same in any company. Nothing here knows what a step does.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import control, fences, packing
from adaptax._arrays.trees import Tree
from adaptax._sweeps import batching
from adaptax._sweeps.batching import Batch
from adaptax._tracing.capture import capture

Carry = TypeVar("Carry")

ENDED = -1  # The phase of a member with no more to do.
REPAY = 16  # A turn lasts at least this many times as long as its gathering,
GROWTH = 8  # and one in this many of the steps that its members have had.
CHOICE = 200  # The nanoseconds that it takes to choose a member,
BYTE = 0.1  # and to read or write a byte.
CACHE = 2**18  # The bytes that an unbroken turn should fit in.
ACCELERATOR = 1000  # How many times more arithmetic one does than a CPU, in the time of a launch.

_MOST = 2**20  # Counts of steps stay below this, so that a rank is exact in float32.


class Work(NamedTuple):
    """What a step takes. Times are in nanoseconds, as in `cost`."""

    launches: float  # The time that a batch pays once,
    arithmetic: float  # and that which it pays for each member.
    steps: float = math.inf  # Those that a member usually needs, if they are known to be few.


class Job(NamedTuple):
    """A loop, as one member sees it."""

    step: Callable  # (carry, enabled) -> carry, which is unchanged unless `enabled`.
    phase: Callable  # carry -> ENDED, or the kind of step that is next. It reads no other array.
    work: Work | None  # None if the batch has to stay together.
    phases: int = 1


class _Loop(NamedTuple):
    """The same in terms of the batch's current phase, and of `data`, which is a member's step."""

    step: Callable  # (data, carry, current) -> carry
    wait: Callable  # (carry, current) -> the phases before its own, or all of them if it has ended.
    phases: int


def run(job: Job, carry: Carry) -> Carry:
    """Take steps until every member has ended."""

    def step(carry: Carry, current: Array) -> Carry:
        return job.step(carry, job.phase(carry) == (current if job.phases > 1 else 0))

    def loop(phase: Callable) -> _Loop:
        return _Loop(operator.call, functools.partial(_wait, phase, job.phases), job.phases)

    if job.work is None or not batching.is_local(carry):
        return _as_one(loop(job.phase), step, carry)
    first = jnp.zeros((), jnp.int32)
    carry = control.varied(lambda carry: step(carry, first), carry)
    # JAX keeps a batching rule with the compiled code, so that must hold none of the job's arrays.
    data = capture(step, carry, first, numbers=False)
    return _scheduled(loop(capture(job.phase, carry, numbers=False)), job.work, data, carry)


def _wait(phase: Callable, phases: int, carry: Tree, current: Array | int) -> Array:
    own = phase(carry)
    return jnp.where(own == ENDED, phases, (own - current) % phases if phases > 1 else own)


def _joint(loop: _Loop, size: int, axes: tuple) -> _Loop:
    """The loop of a whole batch, which to an outer `vmap` is one member."""

    def step(data: Tree, carry: Carry, current: Array) -> Carry:
        return Batch(size, axes, (data,)).map(lambda *own: loop.step(*own, current), carry)

    def wait(carry: Tree, current: Array) -> Array:
        return jax.vmap(loop.wait, (0, None))(carry, current).min()

    return _Loop(step, wait, loop.phases)


def _next_phase(loop: _Loop, waits: Array, current: Array) -> Array:
    """The batch stays in a phase while any member is in it, since each step costs all of them."""
    if loop.phases == 1:
        return current
    return (current - control.batch_max((loop.phases - waits).max())) % loop.phases


def _as_one(
    loop: _Loop, data: Tree, carry: Carry, current: Array | int = 0, length: Array | None = None
) -> Carry:
    """Step all members together, from the `current` phase, for at most `length` steps."""

    def step(old: tuple) -> tuple:
        carry, current, left = old
        current = _next_phase(loop, loop.wait(carry, current), current)
        return loop.step(data, carry, current), current, None if left is None else left - 1

    def unfinished(old: tuple) -> Array:
        carry, _, left = old
        running = loop.wait(carry, 0) < loop.phases
        return control.for_any(running if left is None else running & (left > 0))

    return control.while_loop(unfinished, step, (carry, jnp.asarray(current, jnp.int32), length))[0]


def _scheduled(loop: _Loop, work: Work, data: Tree, carry: Carry) -> Carry:
    """`_as_one`, which `vmap` runs in turns where that pays."""

    def rule(batch: Batch) -> Carry:
        (data, _), carry = batch.arguments, batch.map(lambda _, carry: carry)
        members = batch.first()
        if not batching.is_local((data, carry)):
            return members.map(lambda *own: _as_one(loop, *own), carry)
        if batch.size == 0:
            return carry
        if width := _width(work, members):
            moved = (members.own_bytes + batching.size_of(carry)) / batch.size
            gathering = (CHOICE + 2 * BYTE * moved) / (work.arithmetic + work.launches / width)
            shortest = min(math.ceil(REPAY * gathering), _MOST)
            if work.steps > GROWTH * shortest:
                return _in_turns(loop, members, carry, width, shortest)
        joint = work._replace(arithmetic=batch.size * work.arithmetic)
        return _scheduled(_joint(loop, batch.size, members.axes), joint, data, carry)

    return batching.with_rule(lambda *given: _as_one(loop, *given), rule, data, carry)


def _width(work: Work, members: Batch, memory: float = 0) -> int | None:
    """The members in a turn, if each needs so much `memory`. None if the batch is quicker as one.

    With w of N members in a turn, each step is launched N / w times, and at the end the slowest
    member runs on with w others. The sum is least near w^2 = N launches / arithmetic.
    """
    speed = 1 if jax.default_backend() == "cpu" else ACCELERATOR
    launches = work.launches + BYTE * members.shared_bytes
    width = max(math.sqrt(speed * members.size * launches / work.arithmetic), 4)
    if memory:
        width = min(width, max(speed * CACHE, members.shared_bytes, memory) / memory)
    return int(width) if 3 * int(width) <= members.size else None


def _in_turns(loop: _Loop, members: Batch, carry: Carry, width: int, shortest: int) -> Carry:
    """Give each turn to those in the current phase that have had the fewest steps.

    Turns lengthen with the run, so the times that a member is gathered grow as its logarithm.
    """
    served = jnp.zeros(members.size, jnp.int32)
    layout = packing.of_member((carry, served))

    def wait(row: list, current: Array | int) -> Array:
        return loop.wait(layout.unpack(row)[0], current)

    def step(data: Tree, row: list, current: Array) -> list:
        carry, served = layout.unpack(row)
        # The branch of each phase would otherwise have a kernel to cut out each scalar.
        carry = loop.step(data, fences.fence(carry) if loop.phases > 1 else carry, current)
        return layout.pack((carry, jnp.minimum(served + 1, _MOST - 1)))

    packed, waits = _Loop(step, wait, loop.phases), jax.vmap(wait, (0, None))

    def turn(old: tuple) -> tuple:
        table, current = old
        current = _next_phase(loop, waits(table, current), current)
        rank = waits(table, current) * _MOST + jax.vmap(layout.unpack)(table)[1]
        _, rows = lax.top_k(-rank.astype(np.float32), width)
        part = batching.take(table, rows)
        length = jnp.maximum(shortest, jax.vmap(layout.unpack)(part)[1][0] // GROWTH)
        part = members.take(rows).map(
            lambda data, row: _as_one(packed, data, row, current, length), part
        )
        return batching.put(table, rows, part), current

    def unfinished(old: tuple) -> Array:
        table, _ = old
        return control.for_any((waits(table, 0) < loop.phases).any())

    start = jax.vmap(layout.pack)((carry, served)), jnp.zeros((), jnp.int32)
    return jax.vmap(layout.unpack)(control.while_loop(unfinished, turn, start)[0])[0]


class _Queue(NamedTuple):
    pending: Array
    result: Tree


def finish(pending: Array, fun: Callable, result: Tree, work: Work | None, memory: int) -> Tree:
    """`fun()`, a loop that needs so much `memory` until it ends, and so gets one unbroken turn.

    Unless a member is `pending`, that is known to be the given `result`.
    """
    if work is None or not batching.is_local(result):
        return fun()

    def rule(batch: Batch) -> Tree:
        members = batch.first()
        width = batching.is_local(batch.arguments) and _width(work, members, memory)
        if not width:
            return members.map(operator.call)

        def turn(old: _Queue) -> _Queue:
            _, rows = lax.top_k(old.pending.astype(np.float32), width)
            return batching.put(
                old, rows, _Queue(jnp.zeros(width, bool), members.take(rows).map(operator.call))
            )

        start = batch.map(lambda _, *rest: _Queue(*rest))
        return control.while_loop(
            lambda old: control.for_any(old.pending.any()), turn, start
        ).result

    data = capture(fun, numbers=False)
    return batching.with_rule(lambda data, *_: data(), rule, data, pending, result)
