"""A physics-informed network of 1,051 parameters, on an equation whose solution is known.

The equation is -Δu + u^3 = f on [-1, 1]^2, with u = 0 on the boundary.
"""

import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from tqdm import tqdm

import adaptax
from experiments import runs
from experiments.benchmark import measure

Layers = list[tuple[Array, Array]]
Trainer = Callable[[Callable, Layers, int], Layers]


def exact(p: Array) -> Array:
    return jnp.sin(jnp.pi * p[0]) * jnp.sin(2 * jnp.pi * p[1]) * jnp.exp(p[0] * p[1])


def model(layers: Layers, p: Array) -> Array:
    """A tanh network, times a factor that vanishes on the boundary."""
    h = p
    for weights, bias in layers[:-1]:
        h = jnp.tanh(h @ weights + bias)
    weights, bias = layers[-1]
    return jnp.prod(1 - p**2) * (h @ weights + bias)[0]


def operator(u: Callable, p: Array) -> Array:
    def second(axis: Array) -> Array:
        return jax.jvp(lambda p: jax.jvp(u, (p,), (axis,))[1], (p,), (axis,))[1]

    return u(p) ** 3 - sum(map(second, jnp.eye(2)))


def _loop(optimizer: Any) -> Trainer:
    def train(loss: Callable, layers: Layers, budget: int) -> Layers:
        def step(_: int, carry: tuple) -> tuple:
            layers, state = carry
            value, grad = jax.value_and_grad(loss)(layers)
            updates, state = optimizer.update(grad, state, layers, value=value)
            return optax.apply_updates(layers, updates), state

        return jax.lax.fori_loop(0, budget, step, (layers, optimizer.init(layers)))[0]

    return train


def _adam(loss: Callable, layers: Layers, budget: int) -> Layers:
    schedule = optax.cosine_decay_schedule(1e-2, budget)
    return _loop(optax.chain(optax.adam(schedule)))(loss, layers, budget)


def _lbfgs(loss: Callable, layers: Layers, budget: int) -> Layers:
    """The evaluations of its line search count against the budget."""
    optimizer, both = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry: tuple) -> tuple:
        layers, state, count = carry
        value, grad = both(layers, state=state)
        updates, state = optimizer.update(
            grad, state, layers, value=value, grad=grad, value_fn=loss
        )
        count += optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(layers, updates), state, count

    start = layers, optimizer.init(layers), 1
    return jax.lax.while_loop(lambda carry: carry[2] < budget, step, start)[0]


def _minimize(**options: Any) -> Trainer:
    return lambda loss, layers, budget: (
        adaptax.minimize(loss, layers, max_steps=budget, **options).x
    )


# Each has its budget of gradients. The peers' steps are cheaper, so they get a longer run too.
TRAINERS: list[tuple[str, Trainer, int]] = [
    ('`minimize(metric="dense", rtol=0)`', _minimize(metric="dense", rtol=0), 3000),
    ("`minimize`", _minimize(), 3000),
    ('`adaptive_auto(metric="dense")`', _loop(adaptax.adaptive_auto(metric="dense")), 3000),
    *(("`optax.lbfgs`", _lbfgs, budget) for budget in (3000, 15000)),
    *(("Adam, decaying from 1e-2", _adam, budget) for budget in (3000, 15000)),
]


def _run(train: Trainer, budget: int, width: int, seed: int) -> tuple[float, float]:
    """The relative error on a grid, and the time with nothing compiled beforehand."""
    rng, widths = np.random.default_rng(seed), [2, width, width, 1]
    layers = [
        (jnp.asarray(rng.normal(size=(a, b)) * (2 / (a + b)) ** 0.5), jnp.zeros(b))
        for a, b in itertools.pairwise(widths)
    ]
    points = jnp.asarray(rng.uniform(-1, 1, (20 * width, 2)))
    source = jax.vmap(lambda p: operator(exact, p))(points)

    def loss(layers: Layers) -> Array:
        found = jax.vmap(lambda p: operator(lambda p: model(layers, p), p))(points)
        return jnp.mean((found - source) ** 2)

    jax.clear_caches()
    start = time.perf_counter()
    layers = jax.block_until_ready(jax.jit(lambda layers: train(loss, layers, budget))(layers))
    taken = time.perf_counter() - start
    grid = jnp.asarray(np.mgrid[-1:1:101j, -1:1:101j].reshape(2, -1).T)
    truth, found = jax.vmap(exact)(grid), jax.vmap(model, (None, 0))(layers, grid)
    return float(jnp.linalg.norm(found - truth) / jnp.linalg.norm(truth)), taken


def physics(out: Path, quick: bool) -> None:
    """A physics-informed network beside Adam and L-BFGS: the error, and the total time."""
    trainers = [(name, train, 2) for name, train, _ in TRAINERS[3::2]] if quick else TRAINERS
    rows = []
    for name, train, budget in tqdm(trainers, "physics"):
        seeds, width = (1, 2) if quick else (measure.RUNS, 30)
        error, taken = np.median([_run(train, budget, width, s) for s in range(seeds)], axis=0)
        rows.append([name, f"{budget:,}", f"{error:.0e}", f"{taken:.0f} s"])
    runs.table(out / "physics.md", ["optimiser", "gradients", "error", "total time"], rows)
