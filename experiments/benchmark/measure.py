"""How solvers are compiled, checked from outside and timed."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from adaptax._arrays.kernel import kernel
from experiments.benchmark.solvers import RTOL, Solver, Task, residual
from experiments.problems import Problem

PATIENCE = 20  # A peer gets this many times the evaluations of our slower method, within limits.
MIN_LIMIT, MAX_LIMIT = 2000, 100_000
RUNS = 3  # The fewest of which a median is taken, whatever the time that they need.


def _in_order(fun: Callable, axes: Any) -> Callable:
    """`vmap` as a loop."""

    def mapped(*arguments: Any) -> Any:
        def member(i: jax.Array) -> Any:
            def row(axis: int | None, x: Any) -> Any:
                return x if axis is None else jax.tree.map(lambda leaf: leaf[i], x)

            return fun(*jax.tree.map(row, axes, arguments, is_leaf=lambda axis: axis is None))

        return jax.lax.map(member, np.arange(len(arguments[0])))

    return mapped


WAYS: dict[str, Callable] = {
    "vmap": jax.vmap,
    "map": _in_order,
    "one kernel": lambda fun, axes: kernel(_in_order(fun, axes), in_order=True),
}


class Case(NamedTuple):
    """`make(data)` is the problem, or under vmap each of a `batch` of problems."""

    make: Callable[[Any], Problem]
    data: Any
    batch: bool = False
    way: str = "vmap"  # One of `WAYS` to run a batch.

    @classmethod
    def of(cls, problem: Problem) -> "Case":
        # The start is an argument, so that nothing of the solve is folded into constants.
        return cls(lambda x0: problem._replace(x0=x0), problem.x0)

    def lift(self, fun: Callable, axes: Any = 0) -> Any:
        return jax.jit(WAYS[self.way](fun, axes) if self.batch else fun)


class Score(NamedTuple):
    """Costs, which are infinite if the solver fell short and NaN if they were not measured."""

    evaluations: float
    run_time: float
    compile_time: float
    memory: float

    @property
    def first_call(self) -> float:
        return self.compile_time + self.run_time


def seconds(calls: dict[Any, Callable], rounds: int = 9, budget: float = 3.0) -> dict[Any, float]:
    """Each call's median time. They take turns, so that a busy spell slows them all alike."""
    times: dict[Any, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            if sum(times[name]) < budget or len(times[name]) < RUNS:
                start = time.perf_counter()
                jax.block_until_ready(call())
                times[name].append(time.perf_counter() - start)
    return {name: float(np.median(taken)) for name, taken in times.items()}


def compile_cold(fun: Any, *args: Any) -> tuple[Any, float]:
    """A jitted function compiled, and the time to trace and compile it with nothing cached."""
    jax.clear_caches()
    start = time.perf_counter()
    return fun.lower(*args).compile(), time.perf_counter() - start


def _prepare(solver: Solver, case: Case, task: Task) -> tuple[Callable, float, float]:
    """`run(task) -> (x, evaluations)`, the compile time and the working memory."""
    if not solver.on_host:
        fun = case.lift(
            lambda data, task: solver.solve(case.make(data), task), (0, Task(0, None, None))
        )
        compiled, taken = compile_cold(fun, case.data, task)
        return (
            lambda task: compiled(case.data, task),
            taken,
            compiled.memory_analysis().temp_size_in_bytes,
        )

    members = list(case.data) if case.batch else [case.data]
    starts = [case.make(data).x0 for data in members]
    evaluate, taken = compile_cold(
        jax.jit(jax.value_and_grad(lambda x, data: case.make(data).fun(x))), starts[0], members[0]
    )

    def run(task: Task) -> tuple:
        ends = [
            solver.solve(lambda x, data=data: evaluate(x, data), x0, task._replace(goal=goal))
            for data, x0, goal in zip(members, starts, np.atleast_1d(task.goal), strict=True)
        ]
        return tuple(map(np.array, zip(*ends, strict=True))) if case.batch else ends[0]

    return run, taken, np.nan


def measure(case: Case, solvers: dict[str, Solver], rounds: int = 9) -> dict[str, Score]:
    """Score each solver that takes the case. Our own set the others' limit."""
    example = case.make(case.data[0] if case.batch else case.data)
    norm = case.lift(lambda data, x: residual(case.make(data), x))
    goal = RTOL * norm(case.data, case.lift(lambda data: case.make(data).x0)(case.data))
    task, calls = Task(goal, MAX_LIMIT, 0.0), {}
    scores: dict[str, Score] = {}
    for name, solver in solvers.items():
        if not solver.takes(example):
            continue
        run, compiling, memory = _prepare(solver, case, task)
        counts = {}
        for setting in solver.settings:
            x, count = run(task._replace(setting=setting))
            # The slack is for rounding, since the check is compiled apart from the solver.
            solved = np.all(norm(case.data, x) <= 1.001 * goal)
            counts[setting] = float(np.mean(count)) if solved else np.inf
        best = min(counts, key=counts.__getitem__)
        if solver.timed and counts[best] < np.inf:
            calls[name] = lambda run=run, task=task._replace(setting=best): run(task)  # noqa: B008
        costs = (np.inf, compiling, memory) if solver.timed else (np.nan,) * 3
        scores[name] = Score(counts[best], *costs)
        if name.startswith("adaptax"):
            most = max(score.evaluations for score in scores.values())
            task = task._replace(limit=int(np.clip(PATIENCE * most, MIN_LIMIT, MAX_LIMIT)))
    for name, taken in seconds(calls, rounds).items():
        scores[name] = scores[name]._replace(run_time=taken)
    return scores
