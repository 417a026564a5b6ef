"""A projected optax loop, beside the solver that is told the bounds."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import adaptax
from experiments import runs

RTOL, LIMIT = 1e-8, 20_000


def _counts(a: Array, y: Array) -> tuple[Any, Array]:
    """The gradients that the loop takes to get as near to stationary as the solver, and its own."""

    def fun(x: Array) -> Array:
        return jnp.sum((a @ x - y) ** 2) / 2

    def residual(x: Array, grad: Array) -> Array:
        return jnp.linalg.norm(jnp.where(x > 0, grad, jnp.minimum(grad, 0)))

    optimizer, slope, x0 = optax.chain(adaptax.adaptive_hb()), jax.grad(fun), jnp.ones(len(a.T))
    solved = adaptax.minimize(fun, x0, method="hb", bounds=(0, None), rtol=RTOL, max_steps=LIMIT)
    goal = residual(solved.x, slope(solved.x))

    def step(carry: tuple) -> tuple:
        x, grad, state, count = carry
        updates, state = optimizer.update(grad, state, x)
        moved: Any = optax.projections.projection_non_negative(x + updates)
        return moved, slope(moved), state, count + 1

    start = x0, slope(x0), optimizer.init(x0), 1
    end = lax.while_loop(lambda c: (c[3] < LIMIT) & ~(residual(*c[:2]) <= goal), step, start)
    return end[3], solved.grad_evals


def projected(out: Path, quick: bool) -> None:
    """The gradients of a projected adaptive_hb loop over those of minimize with bounds."""
    rng, (count, n) = np.random.default_rng(0), (2, 5) if quick else (20, 200)
    rows, counts = [], jax.jit(jax.vmap(_counts))
    for name, shift in {"half negative": 0.0, "a sixth negative": 1.0}.items():
        axes = np.linalg.qr(rng.standard_normal((count, n, n)))[0]
        a = np.geomspace(1, 100, n)[:, None] * axes
        loop, solver = counts(a, np.einsum("kij,kj->ki", a, rng.normal(shift, 1, (count, n))))
        ratios = (f"{summary(loop / solver):.2f}" for summary in (np.median, np.max))
        rows.append([name, int(np.median(solver)), *ratios])
    header = ["free minimum", "`minimize`", "loop over that: median", "worst"]
    runs.table(out / "projected.md", header, rows)
