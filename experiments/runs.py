"""Ways to run a method and report on it."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

import adaptax
from experiments.problems import Problem


def trace(
    stepper: Any,
    problem: Problem,
    steps: int,
    goal: Any,
    error: Callable,
    constants: Callable = lambda k, x: {},
) -> dict[str, Array]:
    """Step until the gradient norm is below `goal`. Later entries are NaN.

    `constants(k, x)` gives the keywords of step k. `x` is the last point.
    """

    def body(carry: tuple) -> tuple:
        k, state, log, _ = carry
        grad = jax.grad(problem.fun)(state.x)
        new, norm = stepper.step(state, grad, **constants(k, state.x)), jnp.linalg.norm(grad)
        row = jnp.stack([norm, error(adaptax.get_iterate(state, state.x)), adaptax.get_rate(new)])
        return k + 1, new, log.at[k].set(row), norm

    start = 0, stepper.init(problem.x0), jnp.full((steps + 1, 3), jnp.nan), jnp.inf
    k, state, log, last = lax.while_loop(lambda c: (c[0] <= steps) & (c[3] > goal), body, start)
    return dict(
        steps=k - 1, solved=last <= goal, x=state.x, norm=log[:, 0], error=log[:, 1], rate=log[:, 2]
    )


def descend(optimizer: Any, problem: Problem, rtol: float, limit: int) -> tuple[Array, Any]:
    """The point where an optax optimiser cuts the norm by `rtol`, and its gradient count."""
    grad = jax.grad(problem.fun)
    first = grad(problem.x0)
    goal = rtol * jnp.linalg.norm(first)

    def body(carry: tuple) -> tuple:
        x, count, g, state = carry
        updates, state = optimizer.update(g, state, x)
        return x + updates, count + 1, grad(x + updates), state

    start = problem.x0, 1, first, optimizer.init(problem.x0)
    end = lax.while_loop(lambda c: (c[1] < limit) & ~(jnp.linalg.norm(c[2]) <= goal), body, start)
    return end[0], end[1]


def evaluations(optimizer: Any, problem: Problem, limit: int = 20_000) -> str:
    """Gradients needed to cut the norm by 1e8, as a table cell."""
    count = int(descend(optimizer, problem, 1e-8, limit)[1])
    return str(count) if count < limit else f">{limit}"


def tuned_nesterov(problem: Problem) -> Any:
    momentum = adaptax.optimal_rate("hb", problem.mu, problem.lipschitz)
    return optax.sgd(1 / problem.lipschitz, momentum, nesterov=True)


def table(path: Path, header: Iterable, rows: Iterable[Iterable]) -> None:
    """Write a Markdown table, and print it."""
    header = list(header)
    lines = [header, ["---"] * len(header), *rows]
    text = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    path.write_text(text)
    print(text)
