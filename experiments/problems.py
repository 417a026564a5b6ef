"""The problems that the experiments share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import skimage.data
from jax import Array
from jax.experimental import sparse
from scipy.sparse import linalg
from sklearn import datasets


class Problem(NamedTuple):
    """An objective, a start, and the bounds on its curvature that tuned methods are told."""

    fun: Callable
    x0: Array
    mu: Any = None
    lipschitz: Any = None
    hessian: Callable | None = None  # A quadratic's, as a product.
    diagonal: Any = None  # And its diagonal.
    matrix: Any = None  # The A of a linear system A x = 1.
    l1: float = 0.0  # The weight of a further term, |x|_1.


def diagonal(spectrum: Any) -> Problem:
    x0 = jnp.asarray(np.random.default_rng(1).random(len(spectrum)))
    return Problem(
        lambda x: jnp.sum(spectrum * x**2) / 2,
        x0,
        spectrum.min(),
        spectrum.max(),
        lambda v: spectrum * v,
        spectrum,
    )


def rotated(spectrum: Any) -> Problem:
    """The same spectrum along random axes, which no diagonal scaling helps."""
    axes = _random_axes(len(spectrum))
    plain = diagonal(spectrum)
    return plain._replace(
        fun=lambda x: plain.fun(x @ axes),
        hessian=lambda v: axes @ (spectrum * (v @ axes)),
        diagonal=axes**2 @ spectrum,
    )


@functools.cache
def _random_axes(n: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(2).standard_normal((n, n)))[0]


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


def _operand(matrix: Any) -> Any:
    """A JAX matrix, which is sparse only where that makes its products quicker."""
    if not scipy.sparse.issparse(matrix):
        return jnp.asarray(matrix)
    if matrix.nnz > np.prod(matrix.shape) / 20:
        return jnp.asarray(matrix.toarray())
    return sparse.BCOO.from_scipy_sparse(matrix)


def linear_system(matrix: Any) -> Problem:
    """The quadratic that a sparse, symmetric A gives with A x = 1, or an error if A is not SPD."""
    matrix = scipy.sparse.csc_array(matrix)
    if matrix.shape[0] <= 2000:
        mu, top = np.linalg.eigvalsh(matrix.toarray())[[0, -1]]
    else:
        mu, top = _extreme_eigenvalues(matrix)
    if not mu > 4 * np.finfo(float).eps * top:
        raise ValueError("the matrix is not positive definite")
    a = _operand(matrix)
    x0, scales = jnp.zeros(a.shape[0]), jnp.asarray(matrix.diagonal())
    return Problem(lambda x: x @ (a @ x) / 2 - x.sum(), x0, mu, top, a.__matmul__, scales, a)


def _extreme_eigenvalues(matrix: Any) -> tuple[float, float]:
    """The least and the greatest, or zeros unless all are positive."""
    try:
        # With every pivot on the diagonal, the pivots have the signs of the eigenvalues.
        factors = linalg.splu(matrix, "MMD_AT_PLUS_A", 0, options=dict(SymmetricMode=True))
    except RuntimeError:
        return 0, 0
    if (factors.perm_r != factors.perm_c).any() or factors.U.diagonal().min() <= 0:
        return 0, 0
    inverse = linalg.LinearOperator(matrix.shape, factors.solve, dtype=float)
    return 1 / _top(inverse), _top(matrix)


def _top(operator: Any) -> float:
    start = np.random.default_rng(0).standard_normal(operator.shape[0])
    return linalg.eigsh(operator, 1, v0=start, tol=1e-6)[0][0]


def grid(side: int, spread: float = 1.0) -> Any:
    """The Laplacian of a square grid with random conductances, held at zero on its edge."""
    line, eye = (
        scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(side + 1, side)),
        scipy.sparse.eye_array(side),
    )
    edges = scipy.sparse.vstack([scipy.sparse.kron(line, eye), scipy.sparse.kron(eye, line)])
    conductance = np.random.default_rng(0).lognormal(0, spread, size=edges.shape[0])
    return edges.T @ scipy.sparse.diags_array(conductance) @ edges


def breast_cancer() -> tuple[np.ndarray, np.ndarray]:
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    return (features - features.mean(0)) / features.std(0), labels


def _squared_norm(matrix: Any) -> float:
    gram = linalg.aslinearoperator(matrix).T @ linalg.aslinearoperator(matrix)
    return _top(gram) if gram.shape[0] > 1 else float((gram @ np.ones(1))[0])


def logistic(features: Any, labels: np.ndarray, ridge: Any = 0.1) -> Problem:
    """Ridge logistic regression on dense or sparse features. Positive labels are one class."""
    signed = _operand(scipy.sparse.diags_array(np.where(labels > 0, 1.0, -1.0)) @ features)

    def fun(w: Array) -> Array:
        return ridge / 2 * w @ w + jax.nn.softplus(-(signed @ w)).sum()

    return Problem(fun, jnp.zeros(features.shape[1]), ridge, ridge + _squared_norm(features) / 4)


def random_classes(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's data: 4n Gaussian points in n dimensions, with random labels."""
    rng = np.random.default_rng(0)
    return rng.standard_normal((4 * n, n)), rng.integers(0, 2, 4 * n)


def lasso(features: np.ndarray, targets: np.ndarray) -> Problem:
    """With a hundredth of the weight at which the solution becomes zero."""
    centred = targets - targets.mean()
    a, b = jnp.asarray(features), jnp.asarray(centred)
    return Problem(
        lambda w: jnp.sum((a @ w - b) ** 2) / 2,
        jnp.zeros(a.shape[1]),
        lipschitz=_squared_norm(features),
        l1=float(np.abs(features.T @ centred).max()) / 100,
    )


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
    """Quadratic, smooth and nearly non-smooth problems."""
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
