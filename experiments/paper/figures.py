"""The paper's figures: error on the left, estimated rate on the right."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot
from tqdm import tqdm

import adaptax
from experiments import problems, runs
from experiments.problems import Problem

METHODS = "gd", "nag", "hb"
WINDOWS = {"l = 1": 1, "l = 5": 5, "l = k": None}


def _observed_rate(norms: np.ndarray, method: str) -> np.ndarray:
    sizes = norms if method == "gd" else np.hypot(norms, np.r_[0, norms[:-1]])
    return np.r_[np.nan, sizes[1:] / sizes[:-1]]


def _compare(
    path: Path,
    problem: Problem,
    steps: int,
    goal: Any,
    error: tuple[str, Callable],
    *,
    methods: tuple[str, ...] = METHODS,
    assumed: Any = None,
    constants: Callable | None = None,
) -> dict:
    """Draw and tabulate each method: classical, then adaptive with each window.

    `assumed` is the L the methods are told, if not the problem's. `constants(k, x, method,
    classical)` gives a step's keywords; by default, momentum methods start with a step of 1 / L.
    """
    top = assumed or problem.lipschitz

    def default(k: Any, x: Any, method: str, classical: bool) -> dict:
        return dict(mu=jnp.where(k == 0, top, problem.mu)) if classical and method != "gd" else {}

    keywords = constants or default
    figure, axes = pyplot.subplots(
        len(methods), 2, figsize=(10, 2.8 * len(methods)), squeeze=False, layout="constrained"
    )
    rows, found = [], {}
    for method, (left, right) in zip(tqdm(methods, path.stem), axes, strict=True):
        steppers = {"classical": adaptax.classical(method, problem.mu, top)}
        for label, window in WINDOWS.items():
            steppers[label] = adaptax.stepper(method, top, window=window, safeguard=False)
        best = float(adaptax.optimal_rate(method, problem.mu, problem.lipschitz))
        row = [method, f"{best:.4f}"]
        for label, stepper in steppers.items():
            fixed = label == "classical"
            run = runs.trace(
                stepper,
                problem,
                steps,
                goal,
                error[1],
                lambda k, x, m=method, c=fixed: keywords(k, x, m, c),
            )
            found[method, label] = run = jax.device_get(run)
            rate = _observed_rate(run["norm"], method) if fixed else run["rate"]
            style = dict(color="black", zorder=3) if fixed else {}
            left.semilogy(np.clip(abs(run["error"]), 1e-30, 1e6), label=label, lw=1, **style)
            right.plot(np.r_[np.nan, rate[1:]], lw=0.7, **style)
            last = run["steps"]
            row.append(
                f"{last if run['solved'] else 'no'}; {run['error'][last]:.0e}; {rate[last]:.4f}"
            )
        right.axhline(best, color="red", linestyle="--", label="rho*", zorder=4)
        right.set(
            xlabel="step", ylabel="estimated rate", ylim=(max(0, min(0.7, 2 * best - 1.1)), 1.1)
        )
        left.set(xlabel="step", ylabel=error[0], title=f"{method.upper()}, {path.stem}")
        left.legend(fontsize=8)
        right.legend(fontsize=8)
        rows.append(row)
    figure.savefig(path.with_suffix(".png"), dpi=80)
    pyplot.close(figure)
    runs.table(
        path.with_suffix(".md"), ["steps; error; last rate", "rho*", "classical", *WINDOWS], rows
    )
    return found


def regimes(out: Path, quick: bool) -> None:
    """GD told L = 1, in the two regimes of the true L."""
    rng = np.random.default_rng(0)
    mu = rng.uniform(0.2, 0.4)
    edge = 2 / (2 - mu) - mu
    for case, top in enumerate([(1 + edge) / 2, (mu + edge) / 2][: 1 if quick else 2], 1):
        problem = problems.diagonal(np.r_[mu, top, rng.uniform(mu, top, 998)])
        error = "solution error", jnp.linalg.norm
        _compare(out / f"case{case}", problem, 3000, 1e-12, error, methods=("gd",), assumed=1.0)


def quadratics(out: Path, quick: bool) -> None:
    """Uniform, log and cluster spectra."""
    for name, spectrum in list(problems.spectra(1000).items())[: 1 if quick else 3]:
        problem = problems.diagonal(spectrum)
        error = "function error", problem.fun
        _compare(out / name, problem, 3000, 1e-12, error, methods=METHODS[2 * quick :])


def _logistic(path: Path, quick: bool, local: bool) -> None:
    features, labels = problems.random_classes(10 if quick else 500)
    top: Any = 0.1 + np.linalg.norm(features.T @ features, 1) / 4
    problem = problems.logistic(features, labels)._replace(lipschitz=top)
    reference = adaptax.minimize(problem.fun, problem.x0, method="nag", rtol=1e-12).x

    def constants(k: Any, x: Any, method: str, classical: bool) -> dict:
        mu, bound = problem.mu, top
        if local:
            bound = adaptax.estimate_lipschitz(problem.fun, x)
            mu = adaptax.estimate_mu(problem.fun, x, bound) if classical else mu
        if method != "gd":  # The first step is gradient descent with 2 / (mu + L).
            mu, bound = (jnp.where(k == 0, (mu + bound) / 2, c) for c in (mu, bound))
        return dict(lipschitz=bound) | (dict(mu=mu) if classical else {})

    goal = 1e-6 * jnp.linalg.norm(jax.grad(problem.fun)(problem.x0))
    if local:  # rho* is that of the curvature at the solution.
        problem = problem._replace(
            mu=adaptax.estimate_mu(problem.fun, reference),
            lipschitz=adaptax.estimate_lipschitz(problem.fun, reference),
        )
    error = "solution error", lambda x: jnp.linalg.norm(x - reference)
    _compare(path, problem, 350, goal, error, methods=METHODS[2 * quick :], constants=constants)


def logistic(out: Path, quick: bool) -> None:
    """Logistic regression with fixed bounds on mu and L."""
    _logistic(out / "logistic", quick, local=False)


def power(out: Path, quick: bool) -> None:
    """Logistic regression with mu and L from power iteration at each step."""
    _logistic(out / "power", quick, local=True)


def denoising(out: Path, quick: bool) -> None:
    """Huber-TV denoising of a photograph."""
    size = 16 if quick else 256
    problem, clean = problems.huber_tv(size, 4, 0.06, 0.05), problems.photograph(size)
    lowest = adaptax.minimize(problem.fun, problem.x0, rtol=1e-12).value
    goal = 1e-6 * jnp.linalg.norm(jax.grad(problem.fun)(problem.x0))
    error = "function error", lambda u: problem.fun(u) - lowest
    found = _compare(out / "denoising", problem, 350, goal, error, methods=METHODS[2 * quick :])
    figure, axes = pyplot.subplots(1, 2, figsize=(7, 3.7), layout="constrained")
    images = dict(noisy=problem.x0, restored=found["hb", "l = 5"]["x"])
    for axis, (name, image) in zip(axes, images.items(), strict=True):
        psnr = -10 * np.log10(optax.squared_error(image, clean).mean())
        axis.imshow(image, cmap="gray", vmin=0, vmax=1)
        axis.set(title=f"{name}, PSNR {psnr:.1f} dB", xticks=[], yticks=[])
    figure.savefig(out / "pictures.png", dpi=80)
    pyplot.close(figure)
