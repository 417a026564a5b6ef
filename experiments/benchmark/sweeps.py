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
    """Sweeps: each peer's run time and first call over ours, at its quickest and under vmap."""
    ours, peers = ({name: SOLVERS[name] for name in names} for names in (OURS, PEERS))
    rows = []
    for name, case in cases(quick).items():
        own = measure.measure(case, ours).values()
        ways = {way: measure.measure(case._replace(way=way), peers, 3) for way in measure.WAYS}
        for peer in PEERS:
            best = min(ways, key=lambda way: ways[way][peer].run_time)
            first = min(scores[peer].first_call for scores in ways.values())
            ratios = [ways[way][peer].run_time / s.run_time for way in (best, "vmap") for s in own]
            ratios += [first / score.first_call for score in own]
            rows.append([name, f"{peer}, by {best}", *(f"{float(f'{r:.2g}'):g}" for r in ratios)])
    costs = "run time", "if the peer uses vmap", "first call"
    header = [f"{cost}: {label}" for cost in costs for label in OURS.values()]
    runs.table(out / "sweeps.md", ["batch x n", "against", *header], rows)
