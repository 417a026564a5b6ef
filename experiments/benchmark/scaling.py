"""What a step costs, and how that grows."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import optax

import adaptax
from experiments import runs
from experiments.benchmark import measure

STEPS = 30


def _update_calls(optimizer: Any, grad: jax.Array) -> list[Callable]:
    """An `update` that allocates its results, and a whole step that overwrites its inputs."""
    fresh, carry = optimizer.init(grad), [grad + 1, optimizer.init(grad)]

    def step(carry: list, grad: jax.Array) -> list:
        updates, state = optimizer.update(grad, carry[1])
        return [optax.apply_updates(carry[0], updates), state]

    update, donated = jax.jit(optimizer.update), jax.jit(step, donate_argnums=0)

    def in_place() -> list:
        carry[:] = donated(carry, grad)
        return carry

    return [lambda: update(grad, fresh), in_place]


def _update(out: Path, quick: bool) -> None:
    rows = []
    for n in (1000,) if quick else (10**6, 10**7):
        for dtype in ("float64",) if quick else ("float64", "float32"):
            grad, row = jnp.linspace(1, 2, n, dtype=dtype), [f"n = {n:,}, {dtype}"]
            optimizers = adaptax.adaptive_hb(), optax.sgd(1e-3, 0.9)
            for calls in zip(*(_update_calls(o, grad) for o in optimizers), strict=True):
                jax.block_until_ready([call() for call in calls])
                ours, sgd = measure.seconds(dict(enumerate(calls)), rounds=30).values()
                row.append(f"{ours / sgd:.1f}")
            rows.append(row)
    runs.table(out / "update.md", ["adaptive_hb / momentum SGD", "update", "step in place"], rows)


def _growth(out: Path, quick: bool) -> None:
    def solve(spectrum: jax.Array) -> jax.Array:
        x0 = jnp.ones_like(spectrum)
        return adaptax.minimize(lambda x: jnp.sum(spectrum * x**2), x0, max_steps=STEPS).x

    sizes: list[tuple] = [(10**k,) for k in range(3, 8)]
    sizes += [(10**k, 1000) for k in range(1, 5)]
    calls: dict[tuple, Callable] = {}
    vectors = {}
    for shape in [(1000,)] if quick else sizes:
        spectra = 1e6 ** jax.random.uniform(jax.random.key(0), shape)
        compiled: Any = jax.jit(jax.vmap(solve) if shape[1:] else solve).lower(spectra).compile()
        calls[shape] = lambda compiled=compiled, spectra=spectra: compiled(spectra)
        vectors[shape] = compiled.memory_analysis().temp_size_in_bytes / spectra.nbytes
    each = {s: t / jnp.prod(jnp.array(s)) for s, t in measure.seconds(calls).items()}
    rows = [
        [" x ".join(f"{n:,}" for n in s), f"{each[s] / each[1000,]:.1f}", f"{vectors[s]:.1f}"]
        for s in calls
    ]
    runs.table(out / "growth.md", ["batch x n", "time for each element", "working vectors"], rows)


def _leaves(out: Path, quick: bool) -> None:
    def fun(tree: list) -> Any:
        return sum(jnp.sum(optax.log_cosh(leaf - 1)) for leaf in tree)

    trees: dict[str, list] = {"1": [(8,)]}
    if not quick:
        trees |= {"200, of 5 shapes": [(8, 2 + i % 5) for i in range(200)]}
        trees |= {"200, of 200 shapes": [(8, 2 + i) for i in range(200)]}
    rows = []
    for name, shapes in trees.items():
        x = list(map(jnp.zeros, shapes))
        optimizers = adaptax.adaptive_hb(), optax.adam(1e-3)
        jobs: list[tuple] = [
            (lambda x: adaptax.minimize(fun, x), x),
            (jax.value_and_grad(fun), x),
            *((optimizer.update, x, optimizer.init(x)) for optimizer in optimizers),
        ]
        times = (measure.compile_cold(jax.jit(job), *args)[1] for job, *args in jobs)
        rows.append([name, *(f"{taken:.1f} s" for taken in times)])
    header = ["leaves", "`minimize`", "its objective alone", "`adaptive_hb` update", "Adam update"]
    runs.table(out / "leaves.md", header, rows)


def scaling(out: Path, quick: bool) -> None:
    """An update beside momentum SGD's, and growth with size, batch and leaves."""
    for part in (_update, _growth, _leaves):
        part(out, quick)
