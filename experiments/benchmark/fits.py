"""Fits in raw units from rough starts. Each solver stops by itself, and is judged by its answer."""

import csv
import functools
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import optax
import scipy.optimize
from jax import Array
from sklearn import datasets
from tqdm import tqdm

import adaptax
from experiments import runs
from experiments.benchmark import measure

GAP = 1e-7  # An answer is right if its value is within this share of the least.
_LIMIT = 20_000


class Fit(NamedTuple):
    """`loss(x, y)` for each row y of `targets`. More than one row is solved under `vmap`."""

    loss: Callable[[Array, Array], Array]
    x0: Any
    targets: Any
    near: Any = None  # For each row, a point from which Newton's method finds the minimum.


def decay(p: Array, t: Any) -> Array:
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def _curves(model: Callable, t: np.ndarray, truths: Any, noise: float, x0: list) -> Fit:
    truths = np.atleast_2d(truths).astype(float)
    clean = jax.vmap(model, (0, None))(truths, t)
    targets = clean + noise * np.random.default_rng(0).standard_normal(clean.shape)
    return Fit(lambda p, y: jnp.sum((model(p, t) - y) ** 2), np.array(x0, float), targets, truths)


def _linear(loss: Callable, features: np.ndarray, y: np.ndarray, ridge: float = 0.0) -> Fit:
    design = jnp.asarray(np.c_[features, np.ones(len(y))])

    def total(w: Array, y: Array) -> Array:
        return loss(design @ w, y).sum() + ridge * w @ w

    return Fit(total, np.zeros(design.shape[1]), y[None].astype(float))


def cases(quick: bool) -> dict[str, Fit]:
    """The built-in fits."""
    years = _curves(jnp.polyval, np.arange(1960.0, 2020), [0.02, -39], 0.1, [0, 0])
    if quick:
        return {"trend over years": years}
    rng, line = np.random.default_rng(1), np.linspace
    diabetes = datasets.load_diabetes(return_X_y=True, scaled=False)
    cells, benign = datasets.load_breast_cancer(return_X_y=True)
    pixels, digit = datasets.load_digits(return_X_y=True)
    wide = rng.lognormal(size=(900, 300)) * 10 ** rng.uniform(-3, 3, 300)
    logistic = optax.sigmoid_binary_cross_entropy
    truths = rng.uniform([1, 0.5, 0], [5, 2, 1], (1000, 3))

    def saturation(p: Array, dose: Array) -> Array:
        return p[0] * dose / (p[1] + dose)

    def peak(p: Array, nm: Array) -> Array:
        return p[0] / (1 + ((nm - p[1]) / p[2]) ** 2) + p[3]

    return {
        "trend over years": years,
        "decay in counts": _curves(decay, line(0, 900, 60), [5e4, 6e-3, 300], 50, [1e4, 1e-2, 1]),
        "micromolar binding": _curves(saturation, line(0, 5e-5, 25), [80, 4e-6], 1, [1, 1e-5]),
        "spectral line": _curves(
            peak, line(640, 670, 90), [900, 656.3, 1.5, 40], 8, [500, 654, 3, 1]
        ),
        "diabetes squares": _linear(optax.l2_loss, *diabetes),
        "diabetes Poisson": _linear(lambda z, y: jnp.exp(z) - y * z, *diabetes),
        "cancer logistic": _linear(logistic, cells, benign, 0.5),
        "digits logistic": _linear(logistic, pixels, digit % 2, 0.5),
        "300 raw features": _linear(optax.l2_loss, wide, rng.standard_normal(900)),
        "1,000 decays": _curves(decay, line(0, 5, 40), truths, 0.05, [1, 1, 1]),
    }


def least(fit: Fit) -> Array:
    """The least value for each row, by Newton's method with halved steps."""

    def newton(x: Array, y: Array) -> Array:
        def step(x: Array, _: None) -> tuple[Array, None]:
            hessian = jax.hessian(fit.loss)(x, y)
            s = jnp.diag(hessian) ** -0.5
            full = s * jnp.linalg.solve(s[:, None] * hessian * s, s * jax.grad(fit.loss)(x, y))
            points = x - jnp.r_[0, 0.5 ** jnp.arange(20)][:, None] * full
            return points[jnp.nanargmin(jax.vmap(fit.loss, (0, None))(points, y))], None

        return fit.loss(jax.lax.scan(step, x, length=30)[0], y)

    return jax.jit(jax.vmap(newton))(fit.x0[None] if fit.near is None else fit.near, fit.targets)


def _adaptax(loss: Callable, x0: Array, y: Array, method: str | None = None) -> tuple:
    result = adaptax.minimize(loss, x0, args=(y,), method=method, max_steps=_LIMIT)
    return result.x, result.success, result.grad_evals


def _jax(loss: Callable, x0: Array, y: Array) -> tuple:
    result = jax.scipy.optimize.minimize(loss, x0, (y,), method="BFGS")
    return result.x, result.success, result.nfev


def _optimistix(loss: Callable, x0: Array, y: Array) -> tuple:
    import optimistix

    solver: Any = optimistix.BFGS(rtol=1e-8, atol=1e-8)
    result: Any = optimistix.minimise(loss, solver, x0, y, max_steps=_LIMIT, throw=False)
    return result.value, result.result == optimistix.RESULTS.successful, result.stats["num_steps"]


def compiled(solve: Callable, fit: Fit) -> Callable[[], tuple]:
    """A call that gives x, success and the evaluations, each with a row for each target."""

    def one(y: Array) -> tuple:
        return solve(fit.loss, jnp.asarray(fit.x0), y)

    def single(targets: Array) -> tuple:
        return jax.tree.map(lambda leaf: leaf[None], one(targets[0]))

    return functools.partial(
        jax.jit(jax.vmap(one) if len(fit.targets) > 1 else single), fit.targets
    )


def _scipy(method: str, fit: Fit) -> Callable[[], tuple]:
    both = jax.jit(jax.value_and_grad(fit.loss))

    def one(y: Array) -> tuple:
        with np.errstate(all="ignore"):
            result = scipy.optimize.minimize(
                lambda x: tuple(map(np.asarray, both(x, y))), fit.x0, jac=True, method=method
            )
        return result.x, result.success, result.nfev

    return lambda: tuple(map(np.array, zip(*map(one, fit.targets), strict=True)))


SOLVERS = {
    "adaptax": functools.partial(compiled, _adaptax),
    "adaptax hb": functools.partial(compiled, functools.partial(_adaptax, method="hb")),
    "SciPy BFGS": functools.partial(_scipy, "BFGS"),
    "SciPy L-BFGS-B": functools.partial(_scipy, "L-BFGS-B"),
    "JAX BFGS": functools.partial(compiled, _jax),
    "optimistix BFGS": functools.partial(compiled, _optimistix),
}


class Score(NamedTuple):
    """How a solver did on a fit. Each of the first three is a share of the rows."""

    right: float
    elsewhere: float  # A success that is not right, which may yet be another local minimum.
    false_alarm: float  # Right, but not reported as a success.
    evaluations: float
    run_time: float = np.nan


def score(fit: Fit, lowest: Array, x: Array, success: Array, evaluations: Array) -> Score:
    """Judge a solver's answers."""
    right = np.asarray(jax.vmap(fit.loss)(x, fit.targets) - lowest <= GAP * abs(lowest))
    shares = right, ~right & success, right & ~success, evaluations
    return Score(*(float(np.mean(share)) for share in shares))


def compare(out: Path, quick: bool) -> None:
    """Write the scores, and a summary for each solver."""
    names = [n for n in SOLVERS if "optimistix" not in n or importlib.util.find_spec("optimistix")]
    scores: dict[str, dict[str, Score]] = {name: {} for name in names}
    for case, fit in tqdm(cases(quick).items(), "fits"):
        calls, lowest = {name: SOLVERS[name](fit) for name in names}, least(fit)
        found = {name: score(fit, lowest, *call()) for name, call in calls.items()}
        for name, taken in measure.seconds(calls, 1 if quick else 9, budget=1.0).items():
            scores[name][case] = found[name]._replace(run_time=taken)
    with (out / "fits.csv").open("w", newline="", encoding="utf-8") as file:
        rows = ([case, name, *s] for name in names for case, s in scores[name].items())
        csv.writer(file).writerows([["fit", "solver", *Score._fields], *rows])

    def summary(name: str) -> list:
        theirs, ours = (np.array(list(scores[n].values())) for n in (name, "adaptax"))
        both = (theirs[:, 0] == 1) & (ours[:, 0] == 1)
        ratios = np.exp(np.log(theirs[both, 3:] / ours[both, 3:]).sum(0) / max(both.sum(), 1))
        counts = (
            f"{np.sum(theirs[:, 0] == 1)} of {len(theirs)}",
            *np.sum(theirs[:, 1:3] > 0, axis=0),
        )
        return [name, *counts, *(f"{ratio:.2f}" if both.any() else "" for ratio in ratios)]

    header = [
        "solver",
        "right",
        "false successes",
        "right but no success",
        "evaluations",
        "run time",
    ]
    runs.table(out / "fits.md", header, map(summary, names))
