"""Sweeps over random spectra under `vmap`, beside heavy ball and `optax.lbfgs`."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

from experiments import problems, runs
from experiments.benchmark import measure
from experiments.benchmark.solvers import SOLVERS

PEERS = "adaptax hb", "optax L-BFGS"


def sweeps(out: Path, quick: bool) -> None:
    """Sweeps under vmap: each peer's run time and compile time over the default's."""
    rng = np.random.default_rng(0)
    cases = {
        "2,000 x 20, log": (problems.diagonal, 100 ** rng.random((2000, 20))),
        "1,000 x 100, uniform": (problems.diagonal, rng.uniform(1, 1000, (1000, 100))),
        "256 x 100, rotated log": (problems.rotated, 1000 ** rng.random((256, 100))),
        "128 x 1,000, uniform": (problems.diagonal, rng.uniform(1, 1000, (128, 1000))),
    }
    if quick:
        cases = {"2 x 3": (problems.diagonal, rng.uniform(1, 9, (2, 3)))}
    solvers, rows = {name: SOLVERS[name] for name in ("adaptax", *PEERS)}, []
    for name, (make, spectra) in cases.items():
        scores = measure.measure(measure.Case(make, jnp.asarray(spectra), batch=True), solvers)
        times = {solver: np.array([s.run_time, s.compile_time]) for solver, s in scores.items()}
        ratios = np.array([times[peer] / times["adaptax"] for peer in PEERS])
        rows.append([name, *(f"{ratio:.2f}" for ratio in ratios.T.ravel())])
    header = [f"{cost}: {peer}" for cost in ("run time", "compile time") for peer in PEERS]
    runs.table(out / "sweeps.md", ["batch x n", *header], rows)
