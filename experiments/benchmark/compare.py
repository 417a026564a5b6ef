"""Default `minimize` beside its peers."""

import csv
import importlib.util
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from sklearn import datasets
from tqdm import tqdm

from experiments import problems, runs
from experiments.benchmark import fits, systems
from experiments.benchmark.measure import PATIENCE, Case, Score, measure
from experiments.benchmark.solvers import SOLVERS

Scores = dict[str, dict[str, Score]]  # By problem, then by solver.


def cases(quick: bool) -> dict[str, Case]:
    """The built-in problems."""
    if quick:
        return {"quadratic": Case(problems.diagonal, jnp.linspace(1, 30, 10))}
    spectra = jnp.asarray(problems.random_spectra(np.full(128, 1e3), 1000))
    cancer = problems.breast_cancer()
    unridged = problems.logistic(*cancer, ridge=0.0)

    def ridged(ridge: jnp.ndarray) -> problems.Problem:
        return unridged._replace(
            fun=lambda w: unridged.fun(w) + ridge / 2 * w @ w,
            mu=ridge,
            lipschitz=unridged.lipschitz + ridge,
        )

    single = {
        **{f"rotated {name}": problems.rotated(s) for name, s in problems.spectra(300).items()},
        "random classes": problems.logistic(*problems.random_classes(500)),
        "digits": problems.digits(),
        "breast cancer": problems.logistic(*cancer),
        "TV, paper": problems.huber_tv(256, 4, 0.06, 0.05),
        "TV": problems.huber_tv(256, 1, 0.1, 0.01),
        "TV, sharp": problems.huber_tv(128, 1, 0.1, 0.001),
        "grid": problems.linear_system(problems.grid(64)),
        "lasso, diabetes": problems.lasso(*datasets.load_diabetes(return_X_y=True)),
        "lasso, cancer": problems.lasso(*cancer),
    }
    return {
        "one diagonal": Case(problems.diagonal, spectra[0]),
        "128 rotated": Case(problems.rotated, spectra[:, :300], batch=True),
        "32 ridges": Case(ridged, jnp.logspace(-1, 2, 32), batch=True),
        **{name: Case.of(problem) for name, problem in single.items()},
    }


def fair(rows: dict) -> dict:
    """Without the diagonal quadratic, which a diagonal metric makes trivial."""
    return {name: row for name, row in rows.items() if not name.endswith(" diagonal")}


def _costs(scores: Scores, field: str) -> dict[str, np.ndarray]:
    """Each measured solver's costs, problem by problem, with NaN where it does not apply."""
    absent = Score(*[np.nan] * 4)
    costs = {
        name: np.array([getattr(row.get(name, absent), field) for row in scores.values()])
        for name in SOLVERS
    }
    return {name: cost for name, cost in costs.items() if not np.isnan(cost).all()}


def _ratios(scores: Scores, field: str) -> dict[str, np.ndarray]:
    """Each peer's costs over adaptax's: infinite if the peer fell short, 0 if only adaptax did."""
    costs = _costs(scores, field)
    ours = costs.pop("adaptax")
    with np.errstate(invalid="ignore"):
        return {name: np.where(cost == np.inf, cost, cost / ours) for name, cost in costs.items()}


def _cell(ratio: float) -> str:
    if np.isnan(ratio):
        return ""
    return "-" if ratio == np.inf else f"{ratio:.{0 if ratio >= 10 else 1 if ratio >= 2 else 2}f}"


def _tables(out: Path, scores: Scores) -> None:
    counts = _costs(scores, "evaluations")["adaptax"]
    for field in ("evaluations", "run_time"):
        columns = {name: list(map(_cell, r)) for name, r in _ratios(scores, field).items()}
        if field == "evaluations":
            columns = {
                "adaptax (count)": [f"{n:.0f}".replace("inf", "-") for n in counts]
            } | columns
        header = [field.replace("_", " "), *columns]
        runs.table(
            out / f"benchmark_{field}.md", header, zip(scores, *columns.values(), strict=True)
        )

    def mean(ratios: np.ndarray | None) -> str:
        both = np.empty(0) if ratios is None else ratios[(ratios > 0) & (ratios < np.inf)]
        return _cell(np.exp(np.mean(np.log(both)))) if len(both) else ""

    scores = fair(scores)
    ratios = [_ratios(scores, field) for field in Score._fields]
    rows = [
        [name, f"{np.sum(n < np.inf)} of {np.sum(n > 0)}", *(mean(r.get(name)) for r in ratios)]
        for name, n in _costs(scores, "evaluations").items()
    ]
    header = ["solver", "solved", *(field.replace("_", " ") for field in Score._fields)]
    runs.table(out / "benchmark.md", header, rows)


def profile(costs: dict[str, np.ndarray], factors: np.ndarray) -> dict[str, np.ndarray]:
    """The share of the problems that each solver does within each factor of the best cost."""
    best = np.fmin.reduce(list(costs.values()))
    return {
        name: np.mean((cost < np.inf) & (cost <= factors[:, None] * best), axis=1)
        for name, cost in costs.items()
    }


def _plot(path: Path, scores: Scores) -> None:
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4.4), sharey=True, layout="constrained")
    factors, colours = np.geomspace(1, PATIENCE, 400), pyplot.get_cmap("tab10")
    for axis, field in zip(axes, ("evaluations", "run_time"), strict=True):
        for name, share in profile(_costs(scores, field), factors).items():
            index = list(SOLVERS).index(name) - 1
            style: dict = dict(color=colours(index % 10), ls="-" if index < 10 else "--", lw=1.2)
            if name == "adaptax":
                style = dict(color="black", lw=2.5, zorder=3)
            axis.semilogx(factors, share, label=name, **style)
        axis.set(title=field.replace("_", " "), xlabel="within this factor of the best solver")
        axis.set_xticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    axes[0].set(ylabel=f"share of {len(scores)} problems", ylim=(0, 1.02))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=90)
    pyplot.close(figure)


def benchmark(out: Path, quick: bool, own: dict[str, problems.Problem], built_in: bool) -> None:
    """Evaluations, run time, compile time and memory beside other solvers."""
    solvers = {name: s for name, s in SOLVERS.items() if importlib.util.find_spec(s.package)}
    if missing := [name for name in SOLVERS if name not in solvers]:
        print(f"Leaving out {', '.join(missing)}: pip install '.[peers]'", file=sys.stderr)
    chosen = cases(quick) if built_in else {}
    chosen |= {f"`{name}`": Case.of(problem) for name, problem in own.items()}
    scores: Scores = {}
    with (out / "benchmark.csv").open("w", newline="", buffering=1, encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["problem", "solver", *Score._fields])
        for name, case in tqdm(chosen.items(), "benchmark"):
            scores[name] = measure(case, solvers, 1 if quick else 9)
            writer.writerows(
                [name.strip("`"), solver, *score] for solver, score in scores[name].items()
            )
    _tables(out, scores)
    _plot(out / "profile.png", fair(scores))
    systems.compare(out, quick, own, built_in)
    if built_in:
        fits.compare(out, quick)
