"""What a step costs, and how that grows."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adaptax
from experiments import problems, runs
from experiments.benchmark import fits, measure, sweeps

STEPS = 80  # Enough for heavy ball, secants and probes each to have a turn.


def _update_calls(optimizer: Any, grad: jax.Array) -> list[Callable]:
    """An `update` that allocates its results, and a whole step without `params` and with them."""
    fresh, update = optimizer.init(grad), jax.jit(optimizer.update)
    return [lambda: update(grad, fresh), *(_in_place(optimizer, grad, f) for f in (False, True))]


def _in_place(optimizer: Any, grad: jax.Array, follow: bool) -> Callable:
    """A step that overwrites its inputs."""
    carry = [grad + 1, optimizer.init(grad)]

    @functools.partial(jax.jit, donate_argnums=0)
    def step(carry: list, grad: jax.Array) -> list:
        updates, state = optimizer.update(grad, carry[1], carry[0] if follow else None)
        return [optax.apply_updates(carry[0], updates), state]

    def call() -> list:
        carry[:] = step(carry, grad)
        return carry

    return call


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
    header = ["adaptive_hb / momentum SGD", "update", "step in place", "with `params`"]
    runs.table(out / "update.md", header, rows)


def _loops(optimizer: Any, params: list, steps: int) -> tuple[Callable, Callable]:
    """So many jitted steps on a quadratic: called from Python, and inside `scan`."""
    slopes = [jnp.logspace(-5, 0, p.size, dtype=p.dtype).reshape(p.shape) for p in params]

    @jax.jit
    def step(carry: tuple, slopes: list) -> tuple:
        grad = [a * (p - 2) for a, p in zip(slopes, carry[0], strict=True)]
        updates, state = optimizer.update(grad, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    @jax.jit
    def scanned(carry: tuple, slopes: list) -> tuple:
        return jax.lax.scan(lambda old, _: (step(old, slopes), None), carry, length=steps)[0]

    start = params, optimizer.init(params)
    return lambda: functools.reduce(step, [slopes] * steps, start), lambda: scanned(start, slopes)


def _small_steps(out: Path, quick: bool) -> None:
    trees: dict[str, list] = {"8 variables": [(8,)]}
    if not quick:
        trees |= {"1,000 variables": [(1000,)], "150 leaves": 50 * [(32, 32), (32,), (32,)]}
    rows = []
    for name, shapes in trees.items():
        params, row = [jnp.ones(shape, np.float32) for shape in shapes], [name]
        optimizers = optax.adam(1e-3), optax.chain(adaptax.adaptive_hb())
        for calls in zip(*(_loops(o, params, 300) for o in optimizers), strict=True):
            jax.block_until_ready([call() for call in calls])
            adam, ours = measure.seconds(dict(enumerate(calls))).values()
            row.append(f"{adam / ours:.2g}")
        rows.append(row)
    runs.table(out / "small_steps.md", ["Adam / adaptive_hb", "from Python", "in `scan`"], rows)


def _growth(out: Path, quick: bool) -> None:
    def solve(spectrum: jax.Array) -> jax.Array:
        def fun(x: jax.Array) -> jax.Array:
            return jnp.sum(spectrum * x**2) + 1e6 * jnp.sum(jnp.diff(x) ** 2)

        return adaptax.minimize(fun, spectrum, max_steps=STEPS).x

    sizes: list[tuple] = [(10**k,) for k in range(3, 7)]
    sizes += [(10**k, 1000) for k in range(1, 4)]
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


def _sweep_growth(out: Path, quick: bool) -> None:
    """Whole solves of 100 variables, whose condition numbers run from 10 to 1e5."""

    def solve(spectrum: jax.Array) -> jax.Array:
        problem = problems.diagonal(spectrum)
        return adaptax.minimize(problem.fun, problem.x0, rtol=1e-6).x

    rng = np.random.default_rng(0)
    calls: dict[int, Callable] = {}
    memory = {}
    for size in (100, 1000, 10_000):
        spectra = jnp.asarray(sweeps.uneven(rng, size, 100, 5))
        compiled: Any = jax.jit(jax.vmap(solve)).lower(spectra).compile()
        calls[size] = functools.partial(compiled, spectra)
        memory[size] = compiled.memory_analysis().temp_size_in_bytes
        if quick:
            break
    times = measure.seconds(calls)
    rows = [
        [f"{size:,} x 100", *(f"{cost[size] / cost[100]:.1f}" for cost in (times, memory))]
        for size in calls
    ]
    runs.table(out / "sweep_growth.md", ["uneven sweep", "time", "memory"], rows)


def _leaves(out: Path, quick: bool) -> None:
    def fun(tree: list) -> Any:
        return sum(jnp.sum(optax.log_cosh(leaf - 1)) for leaf in tree)

    trees: dict[str, list] = {"8 variables": [(8,)]}
    if not quick:
        trees |= {"1,000 variables": [(1000,)]}
        trees |= {"200 leaves of 5 shapes": [(8, 2 + i % 5) for i in range(200)]}
    rows = []
    for name, shapes in trees.items():
        x = list(map(jnp.zeros, shapes))
        optimizers = adaptax.adaptive_auto(), adaptax.adaptive_hb(), optax.adam(1e-3)
        jobs: list[tuple] = [
            (lambda x: adaptax.minimize(fun, x), x),
            (lambda x: adaptax.minimize(fun, x, rtol=1e-6), x),
            (lambda x: adaptax.minimize(fun, x, rtol=1e-6, method="hb"), x),
            (jax.value_and_grad(fun), x),
            *((optimizer.update, x, optimizer.init(x), x) for optimizer in optimizers),
        ]
        times = (measure.compile_cold(jax.jit(job), *args)[1] for job, *args in jobs)
        rows.append([name, *(f"{taken:.1f} s" for taken in times)])
    header = [
        "compile time",
        "`minimize`",
        "with `rtol`",
        "with `rtol` and `hb`",
        "objective alone",
    ]
    header += ["`adaptive_auto` update", "`adaptive_hb` update", "Adam update"]
    runs.table(out / "leaves.md", header, rows)


def _repeat(out: Path, quick: bool) -> None:
    """A small solve outside `jit`, with a new function and new data at each call."""
    t, rng = np.linspace(0, 5, 40), np.random.default_rng(0)

    def fit() -> jax.Array:
        y = 2 * np.exp(-t) + 1 + 0.05 * rng.standard_normal(40)
        return adaptax.minimize(lambda p: jnp.sum((fits.decay(p, t) - y) ** 2), np.ones(3)).x

    first, later = (
        measure.seconds({"fit": fit}, rounds)["fit"] for rounds in (1, 2 if quick else 200)
    )
    row = ["a three-parameter fit", f"{first:.1f} s", f"{1e3 * later:.1f} ms"]
    runs.table(out / "repeat.md", ["outside jit", "first call", "each later call"], [row])


def scaling(out: Path, quick: bool) -> None:
    """An update beside momentum SGD's, growth with size, compile times and a repeated call."""
    for part in (_update, _small_steps, _growth, _sweep_growth, _leaves, _repeat):
        part(out, quick)
