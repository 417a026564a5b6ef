"""The dense metric's update, and its first scales."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import iterate, train, trial
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import adaptax
from adaptax._metric import dense, search
from adaptax._metric.dense import FEWEST, FLAT, GROWTH, LIMIT, self_scaling


def self_scaled_broyden(inverse, s, y):
    """The update of the inverse Hessian itself, as the Broyden class is usually written."""
    mapped = inverse @ y
    b, h = s @ np.linalg.solve(inverse, s) / (s @ y), y @ mapped / (s @ y)
    a = b * h - 1
    least = min(1, h * (1 - np.sqrt(a / (1 + a))))
    theta = max((least - 1) / a, min(1 / least, (1 - b) / b))
    sigma, rho = 1 + theta * a, min(1, 1 / b)
    spread = sigma ** (1 / (1 - len(s)))
    tau = rho * min(spread, 1 / theta) if theta > 0 else min(rho * spread, sigma)
    tau = min(max(tau, 1 / GROWTH), h)
    if len(s) < FEWEST or b > FLAT:
        theta, sigma, tau = 0, 1, min(h, 1)
    v = s / (s @ y) - mapped / (y @ mapped)
    dfp = inverse - np.outer(mapped, mapped) / (y @ mapped)
    new = (dfp + (1 - theta) / sigma * (y @ mapped) * np.outer(v, v)) / tau
    return new + np.outer(s, s) / (s @ y), theta, max(sigma, 1 / sigma, 1 / tau)


def updated(factor, g, hessian, share):
    """J, s and y after a step of this share of the quasi-Newton one, on a quadratic."""
    at = iterate(0 * g, g)
    line = search.init(g.dtype)._replace(backtracks=jnp.int32(1), length=share)
    metric = dense.init(abs(g), factor)._replace(scaled=jnp.asarray(True))
    metric, line, s = dense.propose(metric, line, at)
    metric, decision, _ = dense.observe(metric, line, at, trial(at, s, g + hessian @ s, None), None)
    return metric.factor, s, hessian @ s, decision.sufficient


@pytest.mark.parametrize("n", [3, 12])
def test_the_product_form_is_the_self_scaled_broyden_update(n, dtype):
    rng, count = np.random.default_rng(n), 200
    factors = np.eye(n) + 0.3 * rng.normal(size=(count, n, n)) / n**0.5
    roots = rng.normal(size=(count, n, 2 * n)) * 10 ** rng.uniform(-0.7, 0.3, (count, 1, 1))
    given = factors, rng.normal(size=(count, n)), roots @ roots.mT / n, rng.uniform(0.2, 1, count)
    *found, sufficient = jax.jit(jax.vmap(updated))(*(x.astype(dtype) for x in given))
    thetas, tolerance = [], 1e-9 if dtype is np.float64 else 2e-3
    for old, new, s, y, learns in zip(factors, *map(np.float64, found), sufficient, strict=True):
        expected, theta, scaling = self_scaled_broyden(old @ old.T, s, y)
        if not learns:
            assert_allclose(new, old, rtol=1e-6)
        elif scaling < LIMIT:
            assert_allclose(new @ new.T, expected, atol=tolerance * abs(expected).max())
            thetas.append(theta)
        else:
            assert_allclose(new @ new.T @ y, s, atol=tolerance * abs(s).max())
    signs = [-1, 0, 1] if n >= FEWEST else [0]
    assert all(sum(np.sign(thetas) == sign) > 5 for sign in signs)


def test_the_scaling_is_finite_and_bounded_for_any_secant(dtype):
    info = np.finfo(dtype)
    sizes = np.array([info.tiny, 1e-20, 1e-3, 1, 1 + info.eps, 1e3, 1e20, info.max], dtype)
    a, b, n = np.meshgrid(
        np.r_[dtype(0), sizes, dtype(np.inf)], sizes, np.array([0, 1, 2, 500], dtype)
    )
    across, overall = jax.jit(jax.vmap(self_scaling))(a.ravel(), b.ravel(), n.ravel())
    assert np.all((across > 0.099) & (across < 10.01) & (overall > 0.999) & (overall < 10.01))


def network(seed):
    rng, shapes = np.random.default_rng(seed), itertools.pairwise([1, 7, 7, 1])
    return ravel_pytree([(rng.normal(size=(a, b)) / a**0.5, np.zeros(b)) for a, b in shapes])


@pytest.mark.parametrize("loop", [False, True], ids=["minimize", "optax"])
def test_biases_that_start_at_zero_throw_nothing_far_off(loop, x64, optimised):
    t, layers = np.linspace(-1, 1, 40)[:, None], network(0)[1]

    def loss(x):
        (*hidden, (weights, bias)), h = layers(x), t
        for inner, shift in hidden:
            h = jnp.tanh(h @ inner + shift)
        return jnp.mean((h @ weights + bias - np.sin(4 * t) - t**2) ** 2)

    def run(x):
        if not loop:
            return adaptax.minimize(loss, x, metric="dense", rtol=0, max_steps=500).x
        x, state, _ = train(adaptax.adaptive_auto(), jax.grad(loss), x, 500)
        return adaptax.get_iterate(state, x)

    ends = jax.jit(jax.vmap(run))(np.stack([network(seed)[0] for seed in range(30)]))
    assert np.quantile(abs(ends).max(1), 0.9) < 30 and np.median(jax.vmap(loss)(ends)) < 1e-7


def test_variables_at_zero_in_raw_units_are_still_probed(x64):
    """Half of them start at their own size, and the others at zero."""
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-5, 5, (20, 12))
    features, y = rng.normal(size=(20, 50, 12)) / units[:, None], rng.normal(size=50)

    def fit(features, x0):
        return adaptax.minimize(lambda x: jnp.sum((features @ x - y) ** 2), x0, metric="dense")

    results = jax.vmap(fit)(features, units * (np.arange(12) % 2))
    best = [np.linalg.lstsq(a * unit, y)[0] for a, unit in zip(features, units, strict=True)]
    assert results.success.all() and np.median(results.grad_evals) < 90
    assert results.grad_evals.max() < 130  # A few in twenty need a second check, of 26 gradients.
    assert_allclose(results.x / units, best, atol=1e-7)
