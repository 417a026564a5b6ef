"""Studies of "auto" and of the stop rule."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from tqdm import tqdm

import adaptax
from adaptax._metric import columns, dense, limited, region, schedule, search
from adaptax._metric.state import Phase
from experiments import convex, problems, runs
from experiments.benchmark import fits


def honesty(out: Path, quick: bool) -> None:
    """How often a solve is right, fails honestly or succeeds falsely, in random units."""
    settings = [("auto", 5, 10_000), ("auto", 150, 200), ("hb", 5, 2_000)]
    rows = []
    for method, n, count in tqdm([("auto", 2, 4)] if quick else settings, "honesty"):
        for dtype in ("float64",) if quick else ("float64", "float32"):
            found = convex.verdicts(*convex.draw(count, n, dtype), method=method, max_steps=3000)
            rows.append(
                [f"`{method}`", n, dtype, count, *(flags.sum() for flags in found.values())]
            )
    runs.table(out / "honesty.md", ["method", "variables", "dtype", "problems", *found], rows)


def parts(out: Path, quick: bool) -> None:
    """The learned metric with each of its parts switched off in turn."""
    patch, begin, review = mock.patch.object, columns.init, schedule.review

    def without_probes(plan: schedule.Plan, *rest: Any) -> Any:
        return review(dataclasses.replace(plan, probes=Phase.DENSE in plan.methods), *rest)

    switches: dict[str, Any] = {
        "nothing": contextlib.nullcontext(),
        "dense: probes": patch(columns, "init", lambda todo, dtype: begin(todo & False, dtype)),
        "dense: self-scaling": mock.patch.multiple(dense, LIMIT=1.0, GROWTH=1.0),
        "both: bound on the decrease": patch(search, "bounded", lambda old, predicted: old),
        "both: bound on the length": patch(region, "confined", lambda *given: given[:3]),
        "limited: probes": patch(schedule, "review", without_probes),
        "limited: conjugation": patch(limited, "QUADRATIC", 0.0),
        "limited: everything": mock.patch.dict(schedule.TRIAL, {Phase.MOMENTUM: np.inf}),
    }
    cases = {"uniform": problems.diagonal(np.linspace(1, 100, 20))}
    if not quick:
        raw, varied = fits.cases(quick), problems.varied(quick)
        cases = {
            name: problems.Problem(lambda x, f=raw[name]: f.loss(x, f.targets[0]), raw[name].x0)
            for name in ("cancer logistic", "spectral line", "300 raw features")
        }
        cases |= {
            "flat start": varied["flat start"],
            "grid": problems.linear_system(problems.grid(32)),
        }
    rows = []
    for name, switch in tqdm(switches.items(), "parts"):
        with switch:
            if quick and name != list(switches)[-1]:
                continue  # Entering a switch shows that its target still exists.
            jax.clear_caches()  # A traced step holds the constants it was traced with.
            rows.append(
                [name, *(runs.evaluations(adaptax.adaptive_auto(), p) for p in cases.values())]
            )
    runs.table(out / "parts.md", ["switched off", *cases], rows)
