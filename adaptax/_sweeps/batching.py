"""Functions that `vmap` batches by a rule of ours."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend import core

from adaptax._arrays import mesh
from adaptax._arrays.trees import Tree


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
