"""Sweeps over random spectra under `vmap`, for heavy ball and the default beside two peers."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

from experiments import problems, runs
from experiments.benchmark import measure
from experiments.benchmark.solvers import SOLVERS

OURS = {"adaptax hb": "hb", "adaptax": "default"}
PEERS = "tuned Nesterov", "optax L-BFGS"


def uneven(rng: np.random.Generator, size: int, n: int, most: int) -> np.ndarray:
    """Spectra whose condition numbers run from 10 to 10 ** `most`."""
    return (10 ** rng.uniform(1, most, (size, 1))) ** rng.random((size, n))


def cases(quick: bool = False) -> dict[str, measure.Case]:
    """The built-in sweeps."""
    rng = np.random.default_rng(0)
    made = {
        "2,000 x 20, log": (problems.diagonal, 100 ** rng.random((2000, 20))),
        "1,000 x 100, uniform": (problems.diagonal, rng.uniform(1, 1000, (1000, 100))),
        "256 x 100, rotated log": (problems.rotated, 1000 ** rng.random((256, 100))),
        "128 x 1,000, uniform": (problems.diagonal, rng.uniform(1, 1000, (128, 1000))),
        "4,000 x 20, uneven to 1e4": (problems.diagonal, uneven(rng, 4000, 20, 4)),
        "1,000 x 100, uneven to 1e5": (problems.diagonal, uneven(rng, 1000, 100, 5)),
        "128 x 1,000, uneven to 1e5": (problems.diagonal, uneven(rng, 128, 1000, 5)),
    }
    if quick:
        made = {"2 x 3": (problems.diagonal, rng.uniform(1, 9, (2, 3)))}
    return {
        name: measure.Case(make, jnp.asarray(s), batch=True) for name, (make, s) in made.items()
    }


def sweeps(out: Path, quick: bool) -> None:
    """Sweeps under vmap: each peer's run time and first call over ours."""
    solvers, rows = {name: SOLVERS[name] for name in (*OURS, *PEERS)}, []
    for name, case in cases(quick).items():
        scores = measure.measure(case, solvers)
        times = {solver: np.array([s.run_time, s.first_call]) for solver, s in scores.items()}
        for peer in PEERS:
            ratios = np.array([times[peer] / times[own] for own in OURS])
            rows.append([name, peer, *(f"{ratio:.2f}" for ratio in ratios.T.ravel())])
    header = [f"{cost}: {own}" for cost in ("run time", "first call") for own in OURS.values()]
    runs.table(out / "sweeps.md", ["batch x n", "against", *header], rows)
