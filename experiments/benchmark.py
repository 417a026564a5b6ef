"""Default `minimize` beside optax.lbfgs, and one update beside momentum SGD."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import tqdm

import adaptax
from experiments import problems, runs

RTOL = 1e-6


def _ours(fun: Callable, x0: Any) -> tuple:
    result = adaptax.minimize(fun, x0, rtol=RTOL)
    return result.x, result.grad_evals


def _lbfgs(fun: Callable, x0: Any) -> tuple:
    optimizer, cached = optax.lbfgs(), optax.value_and_grad_from_state(fun)
    goal = RTOL * jnp.linalg.norm(jax.grad(fun)(x0))

    def body(carry: tuple) -> tuple:
        x, count, state = carry
        value, grad = cached(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + updates, count + optax.tree.get(state, "num_linesearch_steps"), state

    def unfinished(carry: tuple) -> Any:
        far = jnp.linalg.norm(optax.tree.get(carry[2], "grad")) > goal
        return (carry[1] == 1) | (far & (carry[1] < 100_000))

    return jax.lax.while_loop(unfinished, body, (x0, 1, optimizer.init(x0)))[:2]


def _seconds(call: Callable) -> float:
    """The best of five runs."""

    def once() -> float:
        start = time.perf_counter()
        jax.block_until_ready(call())
        return time.perf_counter() - start

    return min(once() for _ in range(5))


def _measure(solver: Callable, make: Callable, data: Any, batched: bool) -> np.ndarray:
    """Evaluations, run time, compile time and working memory, checked from outside."""

    def solve(data: Any) -> tuple:
        return solver(*make(data)[:2])

    def reduction(data: Any, x: Any) -> Any:
        fun, x0 = make(data)[:2]
        return jnp.linalg.norm(jax.grad(fun)(x)) / jnp.linalg.norm(jax.grad(fun)(x0))

    lift: Callable = jax.vmap if batched else lambda f: f
    start = time.perf_counter()
    compiled: Any = jax.jit(lift(solve)).lower(data).compile()
    compiling = time.perf_counter() - start
    x, count = compiled(data)
    if not jnp.all(lift(reduction)(data, x) <= 1.001 * RTOL):
        raise RuntimeError(f"{solver.__name__} stopped short of the tolerance.")
    memory = compiled.memory_analysis().temp_size_in_bytes
    return np.array([count.mean(), _seconds(lambda: compiled(data)), compiling, memory])


def _update_seconds(optimizer: Any, n: int) -> list[float]:
    """One jitted `update`; then ten steps inside a compiled loop."""
    x = jnp.linspace(1, 2, n)
    state = optimizer.init(x)

    def body(_: Any, carry: tuple) -> tuple:
        updates, state = optimizer.update(carry[0] ** 3, carry[1])
        return carry[0] + updates, state

    update, loop = jax.jit(optimizer.update), jax.jit(lambda c: jax.lax.fori_loop(0, 10, body, c))
    return [_seconds(lambda: update(x, state)), _seconds(lambda: loop((x, state)))]


def benchmark(out: Path, quick: bool) -> None:
    """Speed beside optax.lbfgs, and the cost of an update."""
    spectra = jnp.asarray(problems.random_spectra(np.full(128, 1e3), 10 if quick else 1000))
    image, digits = problems.huber_tv(256, 1, 0.1, 0.01), problems.digits()
    cases = {
        "one quadratic, n = 1000, condition 1e3": (problems.diagonal, spectra[0], False),
        "vmap over 128 such quadratics": (problems.diagonal, spectra, True),
        "Huber-TV, 256 x 256": (lambda x0: (image.fun, x0), image.x0, False),
        "logistic regression on digits": (lambda x0: (digits.fun, x0), digits.x0, False),
    }
    rows = []
    for name, case in tqdm(list(cases.items())[: 1 if quick else None], "benchmark"):
        ratios = _measure(_lbfgs, *case) / _measure(_ours, *case)
        rows.append([name, *(f"{ratio:.2f}" for ratio in ratios)])
    header = ["optax.lbfgs / adaptax", "gradients", "run time", "compile time", "working memory"]
    runs.table(out / "benchmark.md", header, rows)

    rows = []
    for n in (10**3,) if quick else (10**6, 10**7):
        ours, sgd = map(
            functools.partial(_update_seconds, n=n), (adaptax.adaptive_hb(), optax.sgd(1e-3, 0.9))
        )
        rows.append([f"n = {n:,}", *(f"{a / b:.1f}" for a, b in zip(ours, sgd, strict=True))])
    runs.table(
        out / "update.md", ["adaptive_hb / momentum SGD", "jitted update", "inside a loop"], rows
    )
