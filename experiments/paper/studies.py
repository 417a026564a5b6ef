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
from sklearn import datasets
from tqdm import tqdm

import adaptax
from adaptax._momentum import lipschitz, safeguard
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


def _huber_failures(count: int) -> int:
    """How many small random Huber regressions, on which heavy ball can cycle, go unsolved."""

    def evaluations(key: Any) -> Any:
        a, b, x0 = jnp.split(jax.random.normal(key, (2, 4)), [2, 3], axis=1)

        def fun(x: Any) -> Any:
            return optax.huber_loss(a @ x - b[:, 0]).sum() + 1e-4 * x @ x

        return runs.descend(
            adaptax.adaptive_hb(), problems.Problem(fun, 300 * x0[:, 0]), 1e-8, 3000
        )[1]

    return int((jax.vmap(evaluations)(jax.random.split(jax.random.key(0), count)) >= 3000).sum())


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
        "retreat on overshoot": patch(safeguard, "OVERSHOOT", np.inf),
    }
    cases, rows, count = problems.varied(quick), [], 4 if quick else 2000
    for name, switch in tqdm(parts.items(), "ablation"):
        with switch:
            if quick and name != list(parts)[-1]:
                continue  # Entering a switch shows that its target still exists.
            jax.clear_caches()  # A traced step holds the constants it was traced with.
            counts = [runs.evaluations(adaptax.adaptive_hb(), p) for p in cases.values()]
            rows.append([name, *counts, _huber_failures(count)])
    jax.clear_caches()
    runs.table(
        out / "ablation.md", ["switched off", *cases, f"unsolved of {count} Huber fits"], rows
    )


def network(out: Path, quick: bool) -> None:
    """A 64-32-10 tanh network on digits, beside Adam, with and without minibatches."""
    images, labels = map(jnp.asarray, datasets.load_digits(return_X_y=True))
    rng, steps = np.random.default_rng(0), 30 if quick else 1000
    start = rng.normal(0, 1 / 8, (64, 32)), rng.normal(0, 1 / 6, (32, 10))

    def loss(weights: Any, rows: Any = slice(None)) -> Any:
        logits = jnp.tanh(images[rows] / 16 @ weights[0]) @ weights[1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def train(optimizer: Any, batches: Any) -> str:
        def step(carry: Any, rows: Any) -> Any:
            grad = jax.grad(loss)(carry[0], slice(None) if rows is None else rows)
            updates, state = optimizer.update(grad, carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        (weights, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), batches, steps)
        return f"{loss(weights):.1e}"

    batches = None, rng.integers(0, len(labels), (steps, 64))
    optimizers = {"`adaptive_hb()`": adaptax.adaptive_hb(), "`adam(1e-2)`": optax.adam(1e-2)}
    rows = [[name, *(train(o, b) for b in batches)] for name, o in optimizers.items()]
    header = [f"loss after {steps} steps, from {loss(start):.1f}", "full batch", "batches of 64"]
    runs.table(out / "network.md", header, rows)
