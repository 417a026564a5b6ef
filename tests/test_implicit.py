import jax
import jax.numpy as jnp
import numpy as np
from helpers import quadratic
from numpy.testing import assert_allclose

from adaptax import minimize, prox, solve

S = np.array([1.0, 4.0, 9.0])


def test_closure_by_grad_jvp_and_vmap(dtype):
    def run(a):
        result = minimize(lambda x: x**2 - a * x, 0.0)
        return jnp.stack([result.x, result.value])

    assert_allclose(jax.jvp(run, (3.0,), (1.0,))[1], [0.5, -1.5], rtol=1e-4)
    assert_allclose(
        jax.vmap(jax.jacrev(run))(jnp.array([0.0, 3.0])), [[0.5, 0], [0.5, -1.5]], rtol=1e-4
    )


def test_prox_weights_and_bounds(dtype):
    def run(**options):
        return minimize(quadratic, np.zeros(3), args=(S,), **options).x

    assert_allclose(jax.jacrev(lambda w: run(prox=prox.l1(w)))(2.0), [0, -1 / 4, -1 / 9], atol=1e-4)
    top = jnp.array([0.5, 2.0, 0.25])
    assert_allclose(
        jax.jacfwd(lambda t: run(bounds=(-np.inf, t)))(top), np.diag([1, 0, 1]), atol=1e-4
    )


def test_coupled_group_lasso_matches_finite_differences(x64):
    a = np.random.default_rng(0).standard_normal((8, 3))

    def run(t):
        def fun(w):
            return jnp.sum((a @ w - t * a[:, :2] ** 2) ** 2)

        return minimize(fun, np.zeros((3, 2)), prox=prox.group_lasso(t**2), rtol=1e-12).x.sum()

    assert_allclose(jax.grad(run)(1.0), (run(1.0001) - run(0.9999)) / 2e-4, rtol=1e-5)


def test_a_failed_solve_has_a_nan_derivative():
    def run(c):
        return minimize(quadratic, np.zeros(3), args=(S, c), max_steps=2).x.sum()

    assert jnp.isnan(jax.grad(run)(1.0))


def test_linear_solve(dtype):
    def run(s):
        return solve(jnp.diag(s), np.ones(3), preconditioner=np.diag(S**-0.5)).x.sum()

    assert_allclose(jax.grad(run)(jnp.asarray(S)), -1 / S**2, rtol=1e-3)
