"""Seeded property tests of the safeguarded methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS, quadratic, rosenbrock, train

import adaptax

HB = dict(method="hb", rtol=1e-8)


def test_random_spectra_converge_and_success_is_true(dtype):
    rng = np.random.default_rng(0)
    spectra = (10 ** rng.uniform(0, 6, (48, 1))) ** rng.random((48, 20))
    spectra = (spectra * 10 ** rng.uniform(-12, 12, (48, 1))).astype(dtype)
    x0 = (rng.standard_normal((48, 20)) * 10 ** rng.uniform(-2, 2, (48, 1))).astype(dtype)
    hb = dict(method="hb", rtol=1e-8 if dtype is np.float64 else 1e-5)
    result = jax.vmap(lambda x, s: adaptax.minimize(quadratic, x, args=(s,), **hb))(x0, spectra)
    first, last = (np.linalg.norm(spectra * (np.float64(x) - 1), axis=1) for x in (x0, result.x))
    assert result.success.all()
    assert np.all(last <= 1.001 * hb["rtol"] * first)


LOSSES = dict(
    huber=lambda r: jnp.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5).sum(),
    logistic=lambda r: jax.nn.softplus(r).sum(),
    softmax=jax.nn.logsumexp,
    quartic=lambda r: (r**4).sum(),
)


@pytest.mark.parametrize("loss", LOSSES)
def test_random_convex_functions_converge(loss, x64):
    def fun(x, a, b, ridge):
        return LOSSES[loss](a @ x - b) + ridge * x @ x

    rng = np.random.default_rng(1)
    x0 = rng.standard_normal((64, 4)) * 10 ** rng.uniform(-2, 3, (64, 1))
    args = (
        rng.standard_normal((64, 6, 4)),
        rng.standard_normal((64, 6)),
        10 ** rng.uniform(-4, 0, 64),
    )
    result = jax.vmap(lambda x, args: adaptax.minimize(fun, x, args=args, **HB))(x0, args)
    first, last = (
        np.linalg.norm(jax.vmap(jax.grad(fun))(x, *args), axis=1) for x in (x0, result.x)
    )
    assert np.all(last <= 1.001e-8 * first)


@pytest.mark.parametrize("method", METHODS[1:])
def test_momentum_methods_rival_tuned_nesterov_and_find_mu(method, x64):
    kappas = 10.0 ** np.arange(2, 6)
    inner = np.sort(np.random.default_rng(0).random((4, 98)))
    scattered = kappas[:, None] ** np.c_[np.zeros(4), inner, np.ones(4)]
    spectra = np.vstack([np.geomspace(1, kappas, 100).T, np.linspace(1, kappas, 100).T, scattered])
    result = jax.vmap(
        lambda s: adaptax.minimize(quadratic, np.zeros(100), args=(s,), method=method, rtol=1e-8)
    )(spectra)
    for s, evals in zip(spectra, result.grad_evals, strict=True):
        x, m, count, beta = np.ones(100), 0, 1, (s[-1] ** 0.5 - 1) / (s[-1] ** 0.5 + 1)
        while np.linalg.norm(s * x) > 1e-8 * np.linalg.norm(s):
            m = s * x + beta * m
            x, count = x - (s * x + beta * m) / s[-1], count + 1
        # Convergence is seen only at the end of a block of up to 16 steps.
        assert evals <= (0.8 if method == "hb" else 2) * count + 16
    assert result.success.all() and np.all((result.mu > 0.1) & (result.mu < 10))


@pytest.mark.parametrize("method", ["gd", "nag", "hb"])
def test_a_wrong_lipschitz_is_survived(method, dtype):
    def run(bound):
        args = (np.linspace(1, 100, 20),)
        return adaptax.minimize(
            quadratic, np.zeros(20), args=args, method=method, lipschitz=bound, rtol=1e-5
        )

    np.testing.assert_allclose(jax.vmap(run)(jnp.array([1.0, 1e4])).x, 1, atol=5e-3)


@pytest.mark.parametrize("make", [adaptax.adaptive_hb, adaptax.adaptive_auto])
def test_follows_an_objective_that_changes_after_convergence(make, dtype):
    optimizer, s = make(), jnp.linspace(1, 30, 5)
    x, state, _ = train(optimizer, lambda x: s * (x - 1), jnp.zeros(5), 1000)
    x = train(optimizer, lambda x: s * (x - 5), x, 1000, state)[0]
    np.testing.assert_allclose(x, 5, rtol=1e-4)


def test_breaks_out_of_cycles(x64, optimised):
    def run(key):
        a, b, x0 = jnp.split(jax.random.normal(key, (2, 4)), [2, 3], axis=1)

        def fun(x):
            return LOSSES["huber"](a @ x - b[:, 0]) + 1e-4 * x @ x

        return adaptax.minimize(fun, 300 * x0[:, 0], max_steps=5000, **HB).success

    assert jax.vmap(run)(jax.random.split(jax.random.key(0), 3000)).all()


def test_lipschitz_comes_down_on_a_long_winding_valley(x64):
    result = adaptax.minimize(rosenbrock, np.arange(1, 501) / 501, max_steps=6000, **HB)
    assert result.success and result.lipschitz < 1e4  # The Hessian's norm stays below 2,000.
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_the_first_step_spares_a_small_variable():
    optimizer, x = adaptax.adaptive_hb(), jnp.array([500.0, 1e-4])
    update = optimizer.update(jnp.array([1.0, 1e6]), optimizer.init(x))[0]
    assert -1.001e-4 <= update[1] < 0
