"""Fits at the edge of float32 are right, or say that rounding hides the answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from adaptax import minimize


def test_nearly_collinear_fits():
    rng, right = np.random.default_rng(0), 0
    for closeness in np.geomspace(1e-1, 1e-6, 150):
        a = rng.standard_normal((50, 1)) + closeness * rng.standard_normal((50, 4))
        a = np.float32(a * 10 ** rng.uniform(-2, 2, 4))
        y = np.float32(a @ (rng.standard_normal(4) / a.std(0)) + 0.1 * rng.standard_normal(50))
        result = minimize(lambda w, a, y: jnp.sum((a @ w - y) ** 2), np.zeros(4), args=(a, y))
        a, y = np.float64(a), np.float64(y)
        least = np.linalg.lstsq(a / a.std(0), y)[1][0]
        if result.success:
            assert np.sum((a @ np.float64(result.x) - y) ** 2) < 1.001 * least, closeness
        else:
            assert "float64" in result.message and closeness < 1e-3
        right += bool(result.success)
    assert 60 < right < 150 and "Rounding hides the answer" in result.message


def meyer(b, t, exp):
    return b[0] * exp(b[1] / (t + b[2]))


def decays(b, t, exp):
    return sum(b[i] * exp(-b[i + 1] * t) for i in (0, 2, 4))


MEYER = meyer, np.linspace(50, 125, 16), [5.6e-3, 6181, 345], [0.02, 4000, 250]
DECAYS = decays, np.linspace(0, 1.15, 24), [0.1, 1, 0.86, 3, 1.56, 5], [0.5, 0.7, 3.6, 4.2, 4, 6.3]


@pytest.mark.parametrize(
    ("curve", "noise", "resolvable"),
    [(MEYER, 2.5, False), (DECAYS, 3e-5, False), (DECAYS, 0, True)],
    ids=["meyer", "noisy decays", "decays"],
)
def test_curved_valleys(curve, noise, resolvable):
    """The models and starts of NIST's MGH10 and Lanczos problems, with made-up data."""
    (model, t, truth, start), rng = curve, np.random.default_rng(0)
    y = np.float32(model(truth, t, np.exp) + noise * rng.standard_normal(len(t)))

    def residuals(b):
        return model(np.float64(b), t, np.exp) - y

    least = 2 * scipy.optimize.least_squares(residuals, truth, x_scale="jac", gtol=None).cost
    right = 0
    for _ in range(60):
        result = fit(model, np.array(start) * rng.normal(1, 0.01, len(start)), t, y)
        if result.success:
            assert np.sum(residuals(result.x) ** 2) < 1.001 * least + 1e-12 * y @ y
        else:
            assert "float64" in result.message
        right += bool(result.success)
    assert right >= 27 if resolvable else right < 27


@functools.partial(jax.jit, static_argnums=0)
def fit(model, x0, t, y):
    return minimize(lambda b: jnp.sum((model(b, t, jnp.exp) - y) ** 2), x0, max_steps=5000)


def test_an_exact_fit_of_many_variables_succeeds_at_its_rounding_floor():
    """The value ends far below its own noise, though above 1e-14 of that at the start."""
    rng, spectrum = np.random.default_rng(0), np.geomspace(1, 1e5, 60)
    for _ in range(20):
        axes, centre = np.linalg.qr(rng.standard_normal((60, 60)))[0], rng.standard_normal(60)
        result = minimize(
            lambda x, axes, centre: spectrum @ (axes @ x - centre) ** 2,
            np.zeros(60),
            args=(axes, centre),
            metric="dense",
        )
        assert result.success and abs(axes @ result.x - centre).max() < 1e-3
