"""Work that only some members of a batch need. Its maths is written for one problem."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from adaptax._arrays import control, fences, trees
from adaptax._arrays.trees import Flag, Tree

T = TypeVar("T")

_LARGE = 100  # The numbers to read from which a branch repays its compilation.


def when(enabled: Array, body: Callable[[T, Array], T], carry: T) -> T:
    """`body(carry, enabled)`, skipped if a whole batch is masked. It must apply the mask itself."""

    def run(carry: T) -> T:
        return body(carry, control.in_batch(enabled))

    carry = control.varied(run, carry)
    return lax.cond(control.for_any(enabled), control.steady(run), lambda same: same, carry)


def when_in_place(enabled: Array, body: Callable[[T, Any], T], carry: T, batched: bool = True) -> T:
    """`when` as a loop of one turn, which JAX cannot transpose.

    On JAX 0.10 a conditional copies every buffer that passes through it, and a loop copies none.
    Unless this may be `batched`, the body is told True, so that it traces no masks.
    """

    def turn(old: tuple[T, Array]) -> tuple[T, Flag]:
        carry, _ = old
        new = body(carry, control.in_batch(enabled) if batched else np.True_)
        return fences.fence(new, carry), np.False_

    start = carry, control.for_any(enabled) if batched else enabled
    end, _ = control.while_loop(control.is_unfinished, turn, start)
    return fences.branched(end, carry)


def in_place(batched: bool) -> Callable:
    """`when_in_place`, for a loop that `vmap` may or may not batch."""
    return functools.partial(when_in_place, batched=batched)


def when_rare(enabled: Array, body: Callable[..., T], carry: T, *operands: Tree) -> T:
    """`when_in_place` for `body(carry, enabled, *operands)`. A derivative gets a conditional."""

    def branch(when: Callable) -> Callable:
        return lambda enabled, carry, *rest: when(enabled, lambda *pair: body(*pair, *rest), carry)

    quick = jax.custom_jvp(branch(when_in_place))
    quick.defjvp(functools.partial(jax.jvp, branch(when)))
    return quick(enabled, carry, *operands)


def when_large(
    size: float, enabled: Array, body: Callable[[T, Array], T], carry: T, when: Callable = when
) -> T:
    """`when`, for a body that reads so many numbers. A few do not repay a branch."""
    return when(enabled, body, carry) if size >= _LARGE else body(carry, enabled)


@dataclasses.dataclass(frozen=True)
class Branch:
    """`if` and `while` for maths that a batch may run on members that are resting.

    A shell makes the first branch from its mask. The maths adds its own conditions with `given`.
    """

    taken: Flag = np.True_
    when: Callable = when  # One of the functions above.

    def given(self, condition: Array) -> "Branch":
        """The part of this branch on which a condition holds."""
        taken = condition if self.taken is np.True_ else self.taken & condition
        return Branch(taken, self.when)

    def select(self, new: T, old: Any) -> T:
        """`new` on this branch, and `old` off it."""
        return trees.where(self.taken, new, old)

    def apply(self, update: Callable[[T], T], old: T, size: float = math.inf) -> T:
        """`update(old)` on this branch, and `old` off it. The update reads `size` numbers."""

        def body(old: T, enabled: Array) -> T:
            return trees.where(enabled, update(old), old)

        return when_large(size, self.taken, body, old, self.when)

    def repeat(self, go_on: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
        """A loop, which takes no turns off this branch."""
        return control.while_loop(lambda carry: self.given(go_on(carry)).taken, body, carry)


ALWAYS = Branch()


def rarely(condition: Array) -> Branch:
    """A branch that copies nothing if it is not taken, for an update that reads no other array."""
    return Branch(condition, when_rare)
