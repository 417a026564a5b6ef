"""The README's second table: a few jobs beside their usual peers, with and without compilation."""

import functools
import importlib.util
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

from experiments import problems, runs
from experiments.benchmark import compare, constrained, fits, measure, systems
from experiments.benchmark.solvers import SOLVERS

# A race gives each solver's time for a later call and for the first. Ours comes first.
Race = Callable[[], dict[str, np.ndarray]]


def _scored(cases: list[measure.Case], peers: list[str]) -> dict[str, np.ndarray]:
    """Geometric means over the cases."""
    solvers = {name: SOLVERS[name] for name in ("adaptax", *peers)}
    rows = [measure.measure(case, solvers, 1) for case in cases]
    times = {name: [(row[name].run_time, row[name].first_call) for row in rows] for name in solvers}
    return {name: np.exp(np.log(taken).mean(0)) for name, taken in times.items()}


def _called(jobs: list[dict[str, Callable]]) -> dict[str, np.ndarray]:
    """The same for calls that have yet to compile."""
    rows = []
    for calls in jobs:
        jax.clear_caches()
        first = measure.seconds(calls, 1)
        rows.append([(later, first[name]) for name, later in measure.seconds(calls).items()])
    return dict(zip(jobs[0], np.exp(np.log(rows).mean(0)), strict=True))


def _constrained(make: Callable[[], list[list]]) -> dict[str, np.ndarray]:
    """SciPy compiles nothing."""
    (_, _, ours, *_, compiling), *peers = make()
    times = {solver: np.array([run, run]) for _, solver, run, *_ in peers}
    return {"adaptax": np.array([ours, ours + compiling])} | times


def _races(quick: bool) -> Iterator[tuple[str, Race]]:
    grids = [(4, 1.0)] if quick else systems.GRIDS.values()
    linear = [systems.calls(problems.linear_system(problems.grid(*grid))) for grid in grids]
    yield "sparse linear systems", functools.partial(_called, linear)
    if quick:
        return
    names = ["adaptax", "JAX BFGS"]
    names += ["optimistix BFGS"] if importlib.util.find_spec("optimistix") else []
    decays = fits.cases(False)["1,000 decays"]
    yield "1,000 decays", functools.partial(_called, [{n: fits.SOLVERS[n](decays) for n in names}])
    others = compare.fair(compare.cases(False))
    smooth = [case for name, case in others.items() if "lasso" not in name]
    yield f"{len(smooth)} smooth problems", functools.partial(_scored, smooth, ["optax L-BFGS"])
    leash = functools.partial(constrained.leash, 1000, ("trust-constr",))
    yield "2,000 variables, 1,000 constraints", functools.partial(_constrained, leash)
    portfolios = functools.partial(constrained.portfolios, 1000, 60, False)
    yield "1,000 portfolios", functools.partial(_constrained, portfolios)


def headline(out: Path, quick: bool) -> None:
    """The README's second table: each peer's time over ours, for a later call and for the first."""
    rows = []
    for name, race in _races(quick):
        results = [race() for _ in range(1 if quick else measure.RUNS)]
        ours, *peers = results[0]
        for peer in peers:
            ratios = np.median([times[peer] / times[ours] for times in results], axis=0)
            rows.append([name, peer, *(f"{ratio:.2f}" for ratio in ratios)])
    runs.table(out / "headline.md", ["work", "against", "later calls", "first call"], rows)
