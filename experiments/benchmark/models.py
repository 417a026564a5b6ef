"""Models of some hundreds of variables, beside SciPy's L-BFGS-B, in both precisions."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from sklearn import datasets
from tqdm import tqdm

import adaptax
from experiments import runs
from experiments.benchmark import measure

GAP = 1e-7  # The peer is charged until its value is within this share of the least.
_LIMIT = 10_000


class Model(NamedTuple):
    """`loss(x, *data)`."""

    loss: Callable
    data: tuple
    x0: np.ndarray
    lower: float | None = None


def _classifier(rng: np.random.Generator) -> Model:
    """Five digits from raw pixels."""
    pixels, digit = datasets.load_digits(n_class=5, return_X_y=True)

    def loss(w: Array, pixels: Array, labels: Array) -> Array:
        return w @ w - jnp.sum(labels * jax.nn.log_softmax(pixels @ w.reshape(64, 5)))

    return Model(loss, (pixels, np.eye(5)[digit]), np.zeros(320))


def _ratings(rng: np.random.Generator) -> Model:
    """Three non-negative factors of a table with gaps."""
    table = rng.gamma(2, size=(80, 3)) @ rng.gamma(2, size=(3, 50)) + rng.normal(size=(80, 50))

    def loss(w: Array, table: Array, seen: Array) -> Array:
        w = w.reshape(130, 3)
        return jnp.sum(seen * (w[:80] @ w[80:].T - table) ** 2) + jnp.sum(w**2)

    return Model(loss, (table, rng.random((80, 50)) < 0.5), rng.random(390), 0.0)


def _trend(rng: np.random.Generator) -> Model:
    """A smooth log-rate under 400 daily counts."""

    def loss(z: Array, counts: Array) -> Array:
        return jnp.sum(jnp.exp(z) - counts * z) + 1e4 * jnp.sum(jnp.diff(z, 2) ** 2)

    return Model(loss, (rng.poisson(20 + 15 * np.sin(np.arange(400) / 30)),), np.zeros(400))


def _league(rng: np.random.Generator) -> Model:
    """The strengths of 500 players, from 5,000 games."""
    first, second = rng.integers(500, size=(2, 5000))
    strength = rng.normal(size=500)

    def loss(s: Array, won: Array) -> Array:
        return jnp.sum(jax.nn.softplus(-won * (s[first] - s[second]))) + s @ s / 20

    return Model(
        loss,
        (np.sign(strength[first] - strength[second] + rng.logistic(size=5000)),),
        np.zeros(500),
    )


def _network(rng: np.random.Generator) -> Model:
    """A 13-12-1 tanh network with weight decay, on the wine data."""
    features, grape = datasets.load_wine(return_X_y=True)

    def loss(w: Array, features: Array, grape: Array) -> Array:
        hidden = jnp.tanh(features @ w[:156].reshape(13, 12) + w[156:168])
        return jnp.mean((hidden @ w[168:] - grape) ** 2) + 1e-3 * w @ w

    return Model(
        loss, ((features - features.mean(0)) / features.std(0), grape), 0.3 * rng.normal(size=180)
    )


def _lbfgsb(model: Model) -> tuple[int, float]:
    """The evaluations and the time until it is within GAP of the lowest value that it reaches."""
    both, data = (
        jax.jit(jax.value_and_grad(model.loss)),
        [jnp.asarray(a, float) for a in model.data],
    )
    seen: list[tuple[float, float]] = []

    def fun(x: np.ndarray) -> tuple:
        value, grad = both(x, *data)
        seen.append((float(value), time.perf_counter()))
        return seen[-1][0], np.array(grad)

    bounds = None if model.lower is None else scipy.optimize.Bounds(model.lower)
    options = dict(ftol=0, gtol=0, maxfun=_LIMIT, maxiter=_LIMIT)
    scipy.optimize.minimize(
        fun, model.x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    values, times = np.transpose(seen)
    count = int(np.argmax(values - values.min() <= GAP * abs(values.min())))
    return count + 1, times[count] - times[0]


def _solver(model: Model, dtype: str) -> Callable[[], adaptax.Result]:
    def solve(x0: Array, *data: Any) -> adaptax.Result:
        bounds = None if model.lower is None else (model.lower, None)
        return adaptax.minimize(model.loss, x0, args=data, bounds=bounds, max_steps=_LIMIT)

    return functools.partial(
        jax.jit(solve), *(jnp.asarray(a, dtype) for a in (model.x0, *model.data))
    )


def models(out: Path, quick: bool) -> None:
    """Mid-sized models: the evaluations, and SciPy's run time over ours."""
    makers = _classifier, _ratings, _trend, _league, _network
    cases = {make.__name__[1:]: make(np.random.default_rng(0)) for make in makers}
    if quick:
        cases = {"bowl": Model(lambda x: jnp.sum(jnp.cosh(x - 1)), (), np.zeros(2))}
    rows = []
    for name, model in tqdm(cases.items(), "models"):
        calls = [_solver(model, dtype) for dtype in ("float64", "float32")[: 1 if quick else 2]]
        ends = [
            f"{r.grad_evals}{'' if r.success else ', no success'}"
            for r in (call() for call in calls)
        ]
        count, theirs = _lbfgsb(model)
        ours = measure.seconds({0: calls[0]})[0]
        rows.append([name, len(model.x0), ends[0], ends[-1], count, f"{theirs / ours:.1f}"])
    header = [
        "model",
        "n",
        "gradients in float64",
        "gradients in float32",
        "L-BFGS-B's gradients",
        "its run time / ours",
    ]
    runs.table(out / "models.md", header, rows)
