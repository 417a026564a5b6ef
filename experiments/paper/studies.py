"""Experiments beyond the paper."""

import contextlib
import functools
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot
from tqdm import tqdm

import adaptax
from adaptax._momentum import lipschitz, noise, safeguard
from experiments import problems, runs


def sweep(out: Path, quick: bool) -> None:
    """Published and safeguarded methods on 1,000 random spectra, under vmap."""
    count, steps = (8, 200) if quick else (1000, 6000)
    conditions = 10 ** np.random.default_rng(1).uniform(1, 5, count)
    spectra = problems.random_spectra(conditions, 100)
    published: dict[str, Any] = dict(lipschitz=1.0, safeguard=False)
    forms = {"published HB, l = 1": published | dict(window=1), "safeguarded HB": {}}
    if not quick:
        forms["published HB, l = 5"] = published
        forms |= {
            "published NAG": published | dict(method="nag"),
            "safeguarded NAG": dict(method="nag"),
        }

    def solve(options: Any, s: Any) -> adaptax.Result:
        options = dict(method="hb", rtol=1e-8) | options
        return adaptax.minimize(*problems.diagonal(s)[:2], max_steps=steps, history=True, **options)

    figure, axis = pyplot.subplots(figsize=(7, 4), layout="constrained")
    rows, times = [], np.linspace(0, 25, 100)
    for name, options in tqdm(forms.items(), "sweep"):
        result = jax.device_get(jax.vmap(functools.partial(solve, options))(spectra))
        cost = (result.steps / np.sqrt(conditions))[result.success]
        spread = " / ".join(f"{p:.1f}" for p in np.percentile(cost, [10, 50, 90]))
        rows.append(
            [name, result.success.sum(), (result.status == adaptax.Status.DIVERGED).sum(), spread]
        )
        # A run that has ended keeps its last norm.
        at = np.minimum(np.sqrt(conditions)[:, None] * times, result.steps[:, None]).astype(int)
        norms = np.take_along_axis(result.history.grad_norm, at, axis=1)
        low, middle, high = np.percentile(
            np.nan_to_num(norms / norms[:, :1], nan=1e30), [10, 50, 90], axis=0
        )
        axis.semilogy(times, middle, label=name)
        axis.fill_between(times, low, high, alpha=0.2)
    axis.set(xlabel="steps / sqrt(condition)", ylabel="relative gradient norm", ylim=(1e-8, 10))
    axis.legend(title="median, 10th to 90th percentile")
    figure.savefig(out / "sweep.png", dpi=80)
    pyplot.close(figure)
    header = [
        "form",
        f"converged of {count}",
        "diverged",
        "steps / sqrt(condition): 10th / 50th / 90th",
    ]
    runs.table(out / "sweep.md", header, rows)


def methods(out: Path, quick: bool) -> None:
    """Gradient evaluations of every method, with no arguments."""
    cases = problems.varied(quick)
    tuned = [runs.evaluations(runs.tuned_nesterov(p), p) if p.mu else "-" for p in cases.values()]
    rows = [["Nesterov told mu and L", *tuned]]
    for name in tqdm(["hb", "c2m", "tmm", "item", "nag", "aor_hb", "gd"][: 1 if quick else 7]):
        optimizer = getattr(adaptax, f"adaptive_{name}")()
        rows.append([f"`{name}`", *(runs.evaluations(optimizer, p) for p in cases.values())])
    runs.table(out / "methods.md", ["method", *cases], rows)


def _huber_fits(count: int) -> tuple[int, int]:
    """The failures and the mean gradients on Huber regressions, where heavy ball can cycle."""

    def evaluations(key: Any) -> Any:
        a, b, x0 = jnp.split(jax.random.normal(key, (2, 4)), [2, 3], axis=1)

        def fun(x: Any) -> Any:
            return optax.huber_loss(a @ x - b[:, 0]).sum() + 1e-4 * x @ x

        return runs.descend(
            adaptax.adaptive_hb(), problems.Problem(fun, 300 * x0[:, 0]), 1e-8, 3000
        )[1]

    counts = jax.vmap(evaluations)(jax.random.split(jax.random.key(0), count))
    return int((counts >= 3000).sum()), round(float(counts.mean()))


def ablation(out: Path, quick: bool) -> None:
    """Heavy ball with each part of the safeguard switched off in turn."""
    patch, limit = mock.patch.object, safeguard.limit
    parts: dict[str, Any] = {
        "nothing": contextlib.nullcontext(),
        "rate estimator (caps alone)": patch(
            safeguard, "limit", lambda m, r, *a: limit(m, jnp.ones_like(r), *a)
        ),
        "curvature cap": patch(safeguard, "MU_SLACK", np.inf),
        "warm-up cap": patch(safeguard, "WARM_UP", 1e-9),
        "damping": patch(safeguard, "RECOVERY", 1.0),
        "recovery of trust": patch(safeguard, "RECOVERY", 0.0),
        "halving of L": patch(lipschitz, "PATIENCE", 1e9),
        "watchdog": patch(safeguard, "PROMISE", np.inf),
        "test for noise": patch(noise, "has_risen", lambda base, value, stuck: value < 0),
        "retreat on overshoot": patch(safeguard, "OVERSHOOT", np.inf),
    }
    cases, rows, count = problems.varied(quick), [], 4 if quick else 2000
    for name, switch in tqdm(parts.items(), "ablation"):
        with switch:
            if quick and name != list(parts)[-1]:
                continue  # Entering a switch shows that its target still exists.
            jax.clear_caches()  # A traced step holds the constants it was traced with.
            counts = [runs.evaluations(adaptax.adaptive_hb(), p) for p in cases.values()]
            rows.append([name, *counts, *_huber_fits(count)])
    jax.clear_caches()
    header = ["switched off", *cases, f"unsolved of {count} Huber fits", "their mean"]
    runs.table(out / "ablation.md", header, rows)
