import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import quadratic, train
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose

from adaptax import adaptive_hb, minimize, prox, solve

S = np.array([1.0, 4.0, 9.0])


def test_closure_by_grad_jvp_and_vmap():
    def run(a):
        result = minimize(lambda x: x**2 - a * x, 0.0)
        return jnp.stack([result.x, result.value])

    assert_allclose(jax.jvp(run, (3.0,), (1.0,))[1], [0.5, -1.5], rtol=1e-4)
    assert_allclose(
        jax.vmap(jax.jacrev(run))(jnp.array([0.0, 3.0])), [[0.5, 0], [0.5, -1.5]], rtol=1e-4
    )


def test_prox_weights_and_bounds():
    def run(**options):
        return minimize(quadratic, np.zeros(3), args=(S,), rtol=1e-6, **options).x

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
        return minimize(quadratic, np.zeros(3), args=(S, c), max_steps=2, rtol=1e-6).x.sum()

    assert jnp.isnan(jax.grad(run)(1.0))


def test_linear_solve(dtype):
    def run(s):
        return solve(jnp.diag(s), np.ones(3), preconditioner=np.diag(S**-0.5)).x.sum()

    assert_allclose(jax.grad(run)(jnp.asarray(S)), -1 / S**2, rtol=1e-3)


@pytest.mark.parametrize(
    ("bounds", "dtype"), [(None, np.float32), ((0.0, np.inf), np.float64)], indirect=["dtype"]
)
def test_derivatives_in_raw_units(bounds, dtype):
    rng = np.random.default_rng(0)
    a = (rng.standard_normal((40, 4)) + 1) * [1e-5, 1, 1e5, 1e2]
    y = a @ [1e5, 2, 3e-5, -1e-2] + rng.standard_normal(40)

    def fit(y):
        return minimize(
            lambda w: jnp.sum((a.astype(dtype) @ w - y) ** 2), np.zeros(4), bounds=bounds
        ).x

    free = 3 if bounds else 4
    exact = np.zeros((4, 40))
    exact[:free] = np.linalg.pinv(a[:, :free] / a[0, :free]) / a[0, :free, None]
    error = abs(jax.jacrev(fit)(y.astype(dtype)) - exact).max(1)
    assert np.all(error <= 1000 * np.finfo(dtype).eps ** 0.8 * abs(exact).max(1))


def test_through_a_prox_of_ones_own(x64):
    def run(radius):
        ball = prox.projection(optax.projections.projection_l2_ball, radius)
        return minimize(quadratic, np.zeros(3), args=(S,), prox=ball, rtol=1e-12).x

    assert_allclose(jax.jacrev(run)(1.0), (run(1.0001) - run(0.9999)) / 2e-4, rtol=1e-5)


def test_a_failed_solve_that_nothing_depends_on_adds_nothing():
    def solve(c, x0, max_steps, weights=S):
        return minimize(quadratic, x0, args=(weights, c**2), max_steps=max_steps, rtol=1e-6).x

    def warm_starts(c):
        def step(x, budget):
            return solve(c, x, budget), None

        return jax.lax.scan(step, jnp.zeros(3), jnp.array([1, 500]))[0].sum()

    def good_member(c):
        weights = jnp.array([S, -S, S * np.nan])
        return jax.vmap(lambda w: solve(c, jnp.ones(3), 500, w))(weights)[0].sum()

    assert_allclose([jax.grad(warm_starts)(2.0), jax.grad(good_member)(2.0)], 12, rtol=1e-4)


def test_a_second_derivative_of_a_solution(x64):
    def root(a):
        return minimize(lambda x: jnp.exp(x) - a * x, 1.0, rtol=1e-12).x

    assert_allclose(jax.grad(jax.grad(root))(2.0), -1 / 4, rtol=1e-6)


def test_two_derivatives_through_unrolled_steps():
    def end(a):
        weights, x0 = jnp.array([100, 300, 900], a.dtype), jnp.array([0, 0.5, 1], a.dtype)
        return jnp.sum(train(adaptive_hb(), lambda x: weights * (jnp.sinh(x) - a), x0, 5)[0] ** 2)

    with jax.enable_x64(True):
        low, middle, high = jax.jit(jax.vmap(end))(2 + np.array([-1e-3, 0, 1e-3]))
        differences = float(high - low) / 2e-3, float(high - 2 * middle + low) / 1e-6
    assert_allclose(
        jax.jit(jax.value_and_grad(jax.grad(end)))(np.float32(2)), differences, rtol=0.01
    )


def test_a_hessian_in_a_ridge_weight(x64):
    def size(a):
        def fun(w):
            return quadratic(w["v"], S) + quadratic(w["b"], 1) + a * (w["v"] @ w["v"]) / 2

        return jnp.sum(minimize(fun, dict(v=np.zeros(3), b=0.0), rtol=1e-12).x["v"] ** 2)

    assert_allclose(jax.jit(jax.hessian(size))(2.0), np.sum(6 * S**2 / (S + 2) ** 4), rtol=1e-8)


def test_a_zero_in_a_live_group_is_free_to_move():
    def run(a):
        return minimize(quadratic, np.zeros(2), args=(1, a), prox=prox.group_lasso(1), rtol=1e-6).x

    assert_allclose(jax.jacfwd(run)(jnp.array([3.0, 0])), np.diag([1, 2 / 3]), atol=1e-5)


def test_through_a_prox_from_the_answer_at_any_curvature():
    def run(a, curvature):
        ball = prox.projection(optax.projections.projection_l2_ball, 1.0)
        return minimize(quadratic, [0.6, 0.8], args=(curvature, a), prox=ball, rtol=1e-6).x

    slopes = jax.jit(jax.jacfwd(run))
    for curvature in (1e-8, 1e8):
        exact = (np.eye(2) - np.outer([0.6, 0.8], [0.6, 0.8])) / 5
        assert_allclose(slopes(jnp.array([3.0, 4.0]), curvature), exact, atol=1e-5)


def test_an_unused_variable_and_one_with_no_gradient_on_its_bound():
    def size(a):
        def fun(x):
            return (x[0] - a) ** 2 + x[1] - xlogy(0.0, x[1] * x[0])

        return jnp.sum(minimize(fun, np.ones(3), bounds=(0, None), rtol=1e-6).x ** 2)

    assert_allclose(jax.grad(size)(3.0), 6, rtol=1e-5)
