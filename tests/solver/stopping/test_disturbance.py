"""Solves on gradients that are not exact."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax, random

import adaptax
from adaptax import Status

N = 20
RNG = np.random.default_rng(0)
LEFT, RIGHT = (np.linalg.qr(RNG.normal(size=(m, N)))[0] for m in (3 * N, N))
A = np.float32(LEFT * np.geomspace(0.1, 1, N) @ RIGHT)
BEST, X0 = np.float32(RNG.normal(size=N)), np.float32(RNG.normal(size=(6, N)))


def rounded(x):
    """With products as a GPU forms them by default."""
    a, x = (lax.reduce_precision(z, 8, 10) for z in (A, x))
    residuals = a @ x - a @ BEST
    return residuals @ residuals / 2, a.T @ lax.reduce_precision(residuals, 8, 10)


def sampled(x, size=1e-2):
    key, residuals = random.key(lax.bitcast_convert_type(x, jnp.uint32).sum()), A @ (x - BEST)
    return residuals @ residuals / 2, A.T @ residuals + size * random.normal(key, (N,))


@pytest.mark.parametrize(
    ("fun", "options", "reach"),
    [
        pytest.param(rounded, dict(method="hb", rtol=1e-7), 2.0**-10, marks=pytest.mark.core),
        (rounded, dict(method="nag"), 2.0**-10),
        (sampled, dict(method="hb", rtol=1e-7, bounds=(0, None)), 1e-2),
        (rounded, {}, 2.0**-8),
        (functools.partial(sampled, size=1e-4), dict(metric="dense"), 1e-3),
    ],
)
def test_ends_promptly_near_the_best_point_and_says_why(fun, options, reach):
    """`reach` is the error in each variable that one gradient leaves, along a curvature of 1."""
    result = jax.vmap(lambda x0: adaptax.minimize(fun, x0, value_and_grad=True, **options))(X0)
    right = scipy.optimize.nnls(A, A @ BEST)[0] if "bounds" in options else BEST
    assert not result.success.any() and result.grad_evals.max() < 6000
    assert np.linalg.norm((result.x - right) @ A.T, axis=1).max() < 1.5 * reach * N**0.5
    assert "noisy" in result.message and "max_steps" not in result.message
    if "method" in options:  # A learned metric makes no test for noise.
        assert np.all(result.status == Status.STALLED) and adaptax.get_noise(result.state).all()


def test_the_default_averages_noise_that_a_metric_could_not_learn_from():
    """The gradient is costly, so the schedule favours a metric, which would end far higher."""
    rng, n, size = np.random.default_rng(1), 30, 1e-5
    left, right = (np.float32(np.linalg.qr(rng.normal(size=(m, n)))[0]) for m in (3 * n, n))
    best, *starts = np.float32(rng.normal(size=(31, n)))

    def fun(x):
        a = left * jnp.geomspace(0.1, 1, n) ** 0.5 @ right
        key, residuals = random.key(x.view(jnp.uint32).sum()), a @ (x - best)
        return residuals @ residuals / 2, a.T @ residuals + size * random.normal(key, (n,))

    result = jax.vmap(lambda x0: adaptax.minimize(fun, x0, value_and_grad=True))(np.array(starts))
    assert np.exp(np.log(result.value).mean()) < 4.5 * size**2


def squares(x):
    return jnp.sum(jax.jit(jnp.matmul)(A, x - BEST) ** 2)


CALLS = dict(
    minimize=lambda x: adaptax.minimize(squares, x),
    constrained=lambda x: adaptax.minimize(
        squares, x, method="hb", rtol=1e-3, constraints=dict(type="eq", fun=lambda x: A[:2] @ x)
    ),
    solve=lambda x: adaptax.solve(lambda x: A.T @ (A @ x), x),
    covariance=lambda x: adaptax.covariance(
        squares, adaptax.minimize(squares, x, method="hb", rtol=1e-3)
    ),
)


def products(call, platform):
    text = jax.jit(call).trace(X0[0]).lower(lowering_platforms=(platform,)).as_text()
    return [line for line in text.splitlines() if "stablehlo.dot_general" in line]


@pytest.mark.parametrize(
    ("name", "platform"),
    [*((name, "cuda") for name in CALLS), ("minimize", "tpu"), ("solve", "tpu")],
)
def test_products_on_an_accelerator_have_the_highest_precision(name, platform):
    found = products(CALLS[name], platform)
    assert found and not [line for line in found if "[HIGHEST, HIGHEST]" not in line]


def test_a_precision_that_the_user_chose_is_kept():
    def own(x):
        return jnp.sum(jnp.matmul(A, x, precision="high") ** 2)

    def call(fun):
        return lambda x: adaptax.minimize(fun, x, method="hb", rtol=1e-3)

    with jax.default_matmul_precision("tensorfloat32"):
        chosen = products(call(squares), "tpu")
    for found in (chosen, products(call(own), "tpu")):
        assert found and all("[HIGH, HIGH]" in line for line in found)
