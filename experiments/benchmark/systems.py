"""`solve` beside JAX's conjugate gradients, with and without the same diagonal scaling."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

import adaptax
from experiments import problems, runs
from experiments.benchmark import measure

RTOL = 1e-8
GRIDS = {"even grid": (64, 0.0), "grid": (64, 1.0), "rough grid": (64, 2.0)}
_LIMIT = 100_000


def calls(problem: problems.Problem) -> dict[str, Callable]:
    """`solve` and its peers, for A x = 1."""

    def ours(a: Any, b: Array) -> Array:
        return adaptax.solve(a, b, rtol=RTOL).x

    def plain(a: Any, b: Array) -> Array:
        return cg(a.__matmul__, b, tol=RTOL, maxiter=_LIMIT)[0]

    def scaled(a: Any, b: Array) -> Array:
        return cg(a.__matmul__, b, tol=RTOL, maxiter=_LIMIT, M=lambda r: r / problem.diagonal)[0]

    a, b = problem.matrix, jnp.ones_like(problem.x0)
    solvers = {"adaptax": ours, "CG": plain, "CG, scaled": scaled}
    return {name: functools.partial(jax.jit(solver), a, b) for name, solver in solvers.items()}


def _row(problem: problems.Problem) -> list[float]:
    """The time of each peer over that of `solve`: NaN if either misses the tolerance by far."""
    a, b, each = problem.matrix, jnp.ones_like(problem.x0), calls(problem)
    right = [
        jnp.linalg.norm(a @ call() - b) <= 10 * RTOL * jnp.linalg.norm(b) for call in each.values()
    ]
    times = np.where(right, list(measure.seconds(each).values()), np.nan)
    return list(times[1:] / times[0])


def compare(out: Path, quick: bool, own: dict[str, problems.Problem], built_in: bool) -> None:
    """Write the table for the built-in grids and the user's matrices."""
    grids = {"grid": (4, 1.0)} if quick else GRIDS
    cases = {
        name: problems.linear_system(problems.grid(*g)) for name, g in grids.items() if built_in
    }
    cases |= {f"`{name}`": problem for name, problem in own.items() if problem.matrix is not None}
    rows = {name: _row(problem) for name, problem in cases.items()}
    if rows:
        rows["geometric mean"] = list(np.exp(np.mean(np.log(list(rows.values())), axis=0)))
        cells = ([name, *(f"{ratio:.2f}" for ratio in row)] for name, row in rows.items())
        runs.table(out / "systems.md", ["time over that of `solve`", "CG", "CG, scaled"], cells)
