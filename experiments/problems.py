"""The problems that the experiments share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import skimage.data
from jax import Array
from sklearn import datasets


class Problem(NamedTuple):
    """An objective, a start, and the bounds on its curvature that tuned methods are told."""

    fun: Callable
    x0: Array
    mu: Any = None
    lipschitz: Any = None


def diagonal(spectrum: Any) -> Problem:
    x0 = jnp.asarray(np.random.default_rng(1).random(len(spectrum)))
    return Problem(lambda x: jnp.sum(spectrum * x**2) / 2, x0, spectrum.min(), spectrum.max())


def spectra(n: int) -> dict[str, np.ndarray]:
    """The paper's three spectra, scaled to L = 1."""
    rng = np.random.default_rng(0)
    cluster = np.r_[rng.uniform(0, 0.1, n - n // 10), rng.uniform(0.65, 0.75, n // 10)]
    raw = dict(uniform=np.linspace(1, 1000, n), log=np.logspace(0, 5, n), cluster=cluster)
    return {name: s / s.max() for name, s in raw.items()}


def random_spectra(conditions: np.ndarray, n: int) -> np.ndarray:
    """One log-uniform spectrum with L = 1 for each condition number."""
    powers = np.random.default_rng(0).random((len(conditions), n))
    powers[:, :2] = 0, 1
    return conditions[:, None] ** -powers


def breast_cancer() -> tuple[np.ndarray, np.ndarray]:
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    return (features - features.mean(0)) / features.std(0), labels


def logistic(features: np.ndarray, labels: np.ndarray, ridge: float = 0.1) -> Problem:
    signed = jnp.asarray(np.where(labels > 0, 1.0, -1.0)[:, None] * features)

    def fun(w: Array) -> Array:
        return ridge / 2 * w @ w + jax.nn.softplus(-(signed @ w)).sum()

    top = ridge + np.linalg.norm(features, 2) ** 2 / 4
    return Problem(fun, jnp.zeros(features.shape[1]), ridge, top)


def digits() -> Problem:
    images, digit = datasets.load_digits(return_X_y=True)
    return logistic(images / 16, digit % 2)


def photograph(size: int) -> np.ndarray:
    return skimage.data.camera()[:: 512 // size, :: 512 // size] / 255


def huber_tv(size: int, xi: float, eta: float, delta: float) -> Problem:
    noisy = jnp.asarray(np.random.default_rng(0).normal(photograph(size), 0.05))

    def fun(u: Array) -> Array:
        down, across = jnp.diff(u, axis=0, append=u[-1:]), jnp.diff(u, axis=1, append=u[:, -1:])
        square = down**2 + across**2
        length = jnp.sqrt(jnp.maximum(square, delta**2))
        huber = jnp.where(square > delta**2, length - delta / 2, square / (2 * delta))
        return xi / 2 * jnp.sum((u - noisy) ** 2) + eta * huber.sum()

    return Problem(fun, noisy, xi, xi + 8 * eta / delta)


def varied(quick: bool) -> dict[str, Problem]:
    """Quadratic, smooth, nearly non-smooth and non-convex problems."""
    if quick:
        return {"uniform": diagonal(np.linspace(1, 100, 20))}
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((300, 50)), rng.standard_normal(300)
    return {
        **{name: diagonal(s) for name, s in spectra(1000).items() if name != "cluster"},
        "cancer": logistic(*breast_cancer()),
        "sharp TV": huber_tv(32, 1, 0.2, 3e-4),
        "softmax": Problem(lambda x: jax.nn.logsumexp((a @ x - b) / 0.02), jnp.ones(50)),
        "flat start": Problem(lambda x: jnp.sum(jnp.exp(x) - 3 * x), jnp.linspace(-60, -10, 9)),
    }
