"""Random convex problems in random units, whose minimisers are known."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import adaptax

RIGHT = {"float64": 1e-6, "float32": 1e-3}  # The largest error of a right answer, in natural units.


class Convex(NamedTuple):
    """Convex losses of A (x / units - answer) + offsets, tilted to be least at `answer`."""

    design: Any
    offsets: Any
    answer: Any
    units: Any
    mix: Any  # The weights of a square, an exponential, a pseudo-Huber loss and a quartic.
    constant: Any


def _loss(r: Array, mix: Array) -> Array:
    steep = jnp.exp(jnp.where(mix[1] > 0, r, 0))
    return jnp.sum(mix[0] * r**2 + mix[1] * steep + mix[2] * jnp.sqrt(1 + r**2) + mix[3] * r**4)


def objective(x: Array, problem: Convex) -> Array:
    moved = problem.design @ (x / problem.units - problem.answer)
    tilt = jax.grad(_loss)(problem.offsets, problem.mix)
    return _loss(moved + problem.offsets, problem.mix) - tilt @ moved + problem.constant


def draw(count: int, n: int, dtype: str, seed: int = 0) -> tuple[Array, Convex]:
    """Starts and problems. A tenth start from zero, and the rest up to 30 natural units away."""
    rng = np.random.default_rng(seed)
    answer, units = rng.standard_normal((count, n)), 10 ** rng.uniform(-6, 6, (count, n))
    shared = rng.uniform(0, 2, (count, 1, 1)) * rng.standard_normal((count, 3 * n, 1))
    size = 10 ** rng.uniform(-6, 6, count)
    problems = Convex(
        design=(rng.standard_normal((count, 3 * n, n)) + shared) / (2 * n**0.5),
        offsets=rng.standard_normal((count, 3 * n)) * rng.integers(0, 2, (count, 1)),
        answer=answer,
        units=units,
        mix=np.eye(4)[rng.integers(0, 4, count)] * size[:, None]
        + 1e-3 * np.eye(4)[0] * size[:, None],
        constant=size * rng.choice([0, 0, 1e3, -1e6], count),
    )
    starts = answer + 10 ** rng.uniform(-2, 1.5, (count, 1)) * rng.uniform(-1, 1, (count, n))
    starts = units * starts * (rng.random((count, 1)) > 0.1)
    return jax.tree.map(lambda a: jnp.asarray(a, dtype), (starts, problems))


def verdicts(starts: Array, problems: Convex, **options: Any) -> dict[str, np.ndarray]:
    """Which solves are right, which fail honestly, and which claim a success that is false."""

    def solve(x0: Array, problem: Convex) -> tuple[Array, Array]:
        result = adaptax.minimize(objective, x0, args=(problem,), **options)
        return result.x, result.success

    x, success = jax.device_get(jax.jit(jax.vmap(solve))(starts, problems))
    error = abs(np.float64(x) / np.float64(problems.units) - np.float64(problems.answer)).max(1)
    right = error <= RIGHT[x.dtype.name]
    return {"right": success & right, "honest failure": ~success, "false success": success & ~right}
