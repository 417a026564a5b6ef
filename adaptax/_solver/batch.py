"""A `vmap` batch of "auto", in two stages.

All members first run heavy ball, with no metric in memory. Those that ask for one are then gathered
and solved a few at a time, so that the rest do not wait through their steps.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.space import count
from adaptax._arrays.trees import Tree
from adaptax._solver import stopping
from adaptax._solver.call import Call, Settings, methods_of
from adaptax._solver.check.state import no_findings
from adaptax._solver.loop import Carry
from adaptax._solver.status import RUNNING
from adaptax._step.auto import machine, schedule
from adaptax._step.auto.state import CENTRE, DENSE, LIMITED, MOMENTUM

TURNS = 64  # The second stage would take the whole batch in so many turns,
INNER_TURNS = 32  # or under an outer loop, whose penalties send most members there, in so many.
CACHE = 2**18  # Turns are smaller if their dense metrics would pass so many bytes,
FEWEST = 8  # but take at least so many members,
MEMORY = 2**25  # unless those would pass so many.


def _turn_size(size: int, methods: tuple[int, ...], n: int, inner: bool) -> int:
    """The members that the second stage takes at a time."""
    members, matrix = size, 8 * n * n
    if MOMENTUM in methods:
        members //= INNER_TURNS if inner else TURNS
        members = max(members if LIMITED in methods else min(members, CACHE // matrix), FEWEST)
    if DENSE in methods and n >= schedule.HANDFUL:
        members = min(members, max(MEMORY // matrix, 1))
    return members


def _first_stage(call: Call) -> Carry:
    """Heavy ball and its check. A member that is already past them is left waiting."""
    state, old = call.first.state, call.first.state.optimizer
    method = trees.where(old.phase == MOMENTUM, old.method, call.plan.after(old.method))
    light = call.checker(old._replace(method=method))
    if old.check:
        light = light._replace(check=light.check._replace(failures=old.check.failures))
    return call.loop(metrics=False).run(call.first._replace(state=state._replace(optimizer=light)))


def _joined(call: Call, light: Carry | None) -> Carry:
    """The whole carry, after the first stage if there was one."""
    if light is None:
        return call.first
    old, new = call.first.state.optimizer, light.state.optimizer
    ran = old.phase == MOMENTUM
    whole = old.with_momentum(new.momentum())._replace(pace=new.pace)
    whole = whole._replace(method=trees.where(ran, new.method, old.method)).restarted(ran)
    whole = machine.plan_columns(call.plan, whole, ran & (new.method == DENSE))
    if old.check:  # One that was cut short begins again.
        cut = ran & new.check.active
        findings = trees.where(cut, no_findings(), new.check.findings)
        check = new.check._replace(findings=findings, cg=old.check.cg)
        whole = whole._replace(
            phase=trees.where(cut, CENTRE, whole.phase),
            search=trees.where(
                cut, whole.search._replace(value=light.state.best.value), whole.search
            ),
            check=trees.where(ran, check, old.check),
        )
    record = stopping.rested(light.state.record, ran & (new.method != MOMENTUM))
    return light._replace(state=light.state._replace(optimizer=whole, record=record))


def staged(settings: Settings, finish: Callable[[Call, Carry], Tree], *arguments: Tree) -> Tree:
    """Solve for the problem, start and limits in `arguments`, and return what `finish` does."""

    def solve(size: int | None, problem: Tree, start: Tree, limits: Tree) -> Tree:
        call = Call(settings, problem, start, limits, size)
        return finish(call, call.loop().run(call.first))

    problem, start, _ = arguments
    methods, n = methods_of(settings.rule, problem, start), count(start.x0)
    if methods == (MOMENTUM,) or settings.progress or problem.value_and_grad.communicates:
        return solve(1, *arguments)
    wrapped = jax.custom_batching.custom_vmap(lambda *arguments: solve(None, *arguments))

    @wrapped.def_vmap
    def rule(size: int, batched: list, *arguments: Tree) -> tuple[Tree, Tree]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        known = isinstance(size, int) and size > 0
        call = functools.partial(Call, settings, size=size if known else 1)

        def second_stage(light: Carry | None, *arguments: Tree, run: bool = True) -> Tree:
            this = call(*arguments)
            carry = _joined(this, light)
            return finish(this, this.loop(momentum=False).run(carry) if run else carry)

        light = None
        if MOMENTUM in methods:
            light = jax.vmap(lambda *a: _first_stage(call(*a)), axes, axis_size=size)(*arguments)
        members = size
        if known and not any(map(trees.is_sharded, jax.tree.leaves(arguments))):
            members = _turn_size(size, methods, n, settings.inner)
        if not known or members >= size:
            out = jax.vmap(second_stage, (0, *axes), axis_size=size)(light, *arguments)
            return out, jax.tree.map(lambda _: True, out)

        waiting = light.state.status == RUNNING if light else jnp.ones(size, bool)
        order = jnp.argsort(~waiting).astype(jnp.int32)

        def turn(old: tuple[Array, Tree]) -> tuple[Array, Tree]:
            rows = order[jnp.minimum(old[0] + jnp.arange(members, dtype=jnp.int32), size - 1)]
            given = jax.tree.map(lambda x, flag: x[rows] if flag else x, arguments, tuple(batched))
            part = jax.vmap(second_stage, (0, *axes), axis_size=members)(
                jax.tree.map(lambda x: x[rows], light), *given
            )
            return old[0] + members, jax.tree.map(lambda a, b: a.at[rows].set(b), old[1], part)

        idle = functools.partial(second_stage, run=False)
        out = jax.vmap(idle, (0, *axes), axis_size=size)(light, *arguments)
        start = jnp.zeros((), jnp.int32), out
        _, out = control.while_loop(
            lambda c: control.for_any(c[0] < waiting.sum(dtype=jnp.int32)), turn, start
        )
        return out, jax.tree.map(lambda _: True, out)

    return wrapped(*arguments)
