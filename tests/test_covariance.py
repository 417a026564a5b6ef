"""Standard errors, against certified values and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from adaptax import covariance, minimize, prox

# Misra1a, from NIST's Statistical Reference Datasets, with its certified standard deviations.
PRESSURE = [77.6, 114.9, 141.1, 190.8, 239.9, 289.0, 332.8, 378.4, 434.8, 477.3, 536.8, 593.1]
PRESSURE += [689.1, 760.0]
VOLUME = [10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02, 44.82, 50.76, 55.05, 61.01, 66.40]
VOLUME += [75.47, 81.78]
CERTIFIED = [2.7070075241, 7.2668688436e-06]


def test_nists_certified_deviations(dtype):
    def misfit(p):
        model = p["b1"] * -jnp.expm1(-p["b2"] * jnp.array(PRESSURE))
        return jnp.sum((model - jnp.array(VOLUME)) ** 2)

    result = minimize(misfit, dict(b1=500.0, b2=1e-4))
    found = covariance(misfit, result, scale=2 * result.value / (14 - 2))
    # NIST leaves out the model's own curvature, which is worth 0.14% here.
    assert_allclose(list(found.standard_errors.values()), CERTIFIED, rtol=2e-3)
    assert not found.singular and "positive definite" in found.message


def squares(w, a, y):
    return jnp.sum((a @ w - y) ** 2) / 2


def fit(a, lower=-np.inf, weight=0.0):
    y = a @ (np.array([1, 2, -3, 0.01]) / abs(a).max(0).clip(1e-30))
    options = dict(bounds=(lower, np.inf), prox=prox.l1(weight))
    result = minimize(squares, np.zeros(4), args=(a, y), **options)
    return covariance(squares, result, args=(a, y))


def inverse(a):
    units = abs(a).max(0)
    return np.linalg.inv((a / units).T @ (a / units)) / np.outer(units, units)


A = (np.random.default_rng(0).standard_normal((30, 4)) + 1) * [1e-8, 1, 1e8, 1e3]


def test_a_linear_fit_in_raw_units():
    assert_allclose(fit(A).matrix, inverse(A), rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "free"),
    [
        (dict(lower=np.array([-np.inf, -np.inf, 0, -np.inf])), [0, 1, 3]),
        (dict(weight=np.array([0, 0, 0, 1e4])), [0, 1, 2]),
    ],
    ids=["bound", "penalty"],
)
def test_a_variable_that_is_held_is_left_out(options, free):
    exact = np.zeros((4, 4))
    exact[np.ix_(free, free)] = inverse(A[:, free])
    assert_allclose(fit(A, **options).matrix, exact, rtol=1e-3)


def test_a_singular_hessian_says_which_variables_it_does_not_determine():
    twins, unused = fit(np.c_[A[:, :3], 7 * A[:, 2]]), fit(A * [1, 1, 1, 0])
    assert twins.singular and "singular" in twins.message and "x0[2], x0[3]." in twins.message
    errors = np.diag(inverse(A[:, :3])) ** 0.5
    assert_allclose(twins.standard_errors, [*errors[:2], np.inf, np.inf], rtol=1e-3)
    assert_allclose(unused.standard_errors, [*errors, np.inf], rtol=1e-3)


def test_a_batch_takes_vmap():
    def fun(x, weight):
        return weight * x**2 / 2

    weights = jnp.array([4.0, 16.0])
    results = jax.vmap(lambda w: minimize(fun, 1.0, args=w, method="hb", rtol=1e-5))(weights)
    found = jax.jit(jax.vmap(lambda result, w: covariance(fun, result, args=w)))(results, weights)
    assert_allclose(found.standard_errors, [0.5, 0.25], rtol=1e-5)
    with pytest.raises(ValueError, match="vmap"):
        covariance(fun, results, args=4.0)
