"""Fits in raw units from rough starts, against independent solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import opened, quadratic, train
from numpy.testing import assert_allclose
from sklearn import datasets, linear_model

import adaptax
from adaptax import minimize, prox

X, Y = datasets.load_diabetes(return_X_y=True, scaled=False)


def squares(w, x, y):
    return jnp.mean((x @ w - y) ** 2) / 2


def assert_as_low(result, fun, best):
    assert result.success
    with jax.enable_x64(True):
        lowest, reached = float(fun(np.float64(best))), float(fun(np.float64(result.x)))
    assert reached - lowest <= (1e-10 if result.x.dtype == np.float64 else 1e-4) * abs(lowest)


@pytest.mark.core
def test_a_line_through_calendar_years(dtype):
    years = np.arange(1990.0, 2021)
    y = 0.5 * years - 992 + 0.3 * np.random.default_rng(0).standard_normal(31)
    result = minimize(squares, np.zeros(2), args=(np.c_[years, years**0], y))
    assert result.success and result.grad_evals < 50
    assert_allclose(result.x, np.polyfit(years, y, 1), rtol=1e-9 if dtype is np.float64 else 1e-3)


# The models, starts and parameters of three of NIST's reference regressions, with made-up data.
CURVES = dict(
    Misra1a=(lambda b, t: b[0] * (1 - jnp.exp(-b[1] * t)), (77, 760), [500, 1e-4], [239, 5.5e-4]),
    Bennett5=(
        lambda b, t: b[0] * (b[1] + t) ** (-1 / b[2]),
        (7.4, 12.3),
        [-2000, 50, 0.8],
        [-2523.5, 46.7, 0.932],
    ),
    Thurber=(
        lambda b, t: jnp.polyval(b[3::-1], t) / (1 + t * jnp.polyval(b[:3:-1], t)),
        (-3, 2.2),
        [1000, 1000, 400, 40, 0.7, 0.3, 0.03],
        [1288, 1491, 583, 75.4, 0.966, 0.398, 0.0497],
    ),
)


@pytest.mark.parametrize("name", CURVES)
def test_curve_fits_match_scipy(name, x64):
    model, ends, start, truth = CURVES[name]
    t, truth = np.linspace(*ends, 40), np.array(truth)
    y = model(truth, t) * (1 + 1e-5 * np.random.default_rng(0).standard_normal(40))
    residuals = jax.jit(lambda b: model(b, t) - y)
    best = scipy.optimize.least_squares(
        residuals,
        truth,
        jax.jit(jax.jacfwd(residuals)),
        x_scale="jac",
        xtol=1e-15,
        ftol=1e-15,
        gtol=None,
    )
    result = minimize(lambda b: jnp.sum(residuals(b) ** 2), np.array(start, float))
    assert result.success
    assert_allclose(result.x, best.x, rtol=1e-5)


def wide_data():
    rng = np.random.default_rng(0)
    x = (rng.standard_normal((600, 150)) + 0.5) * 10 ** rng.uniform(-2, 2, 150)
    return x, x[:, :20] @ (1 / x[:, :20].std(0)) + rng.standard_normal(600)


@pytest.mark.parametrize("data", [lambda: (X, Y), wide_data], ids=["few", "many"])
def test_lasso_and_bounds_in_raw_units_with_exact_zeros(data, dtype):
    x, y = data()
    lasso = linear_model.Lasso(0.9, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(x, y).coef_
    for weight, lower, best in ((0.9, -np.inf, lasso), (0.0, 0.0, scipy.optimize.nnls(x, y)[0])):
        options = dict(args=(x, y), prox=prox.l1(weight), bounds=(lower, np.inf))
        result = minimize(squares, np.zeros(len(best)), **options)
        assert_as_low(result, lambda w, c=weight: squares(w, x, y) + c * abs(w).sum(), best)
        assert (result.x == 0).tolist() == (best == 0).tolist() and result.grad_evals < 600
        warm = minimize(squares, result.x, **options)
        assert warm.success and warm.steps < 40


def test_group_lasso_in_raw_units_meets_its_optimality_conditions(x64):
    def fun(w):
        return squares(w.ravel(), X, Y)

    result = minimize(fun, np.zeros((5, 2)), prox=prox.group_lasso(60.0))
    sizes, grad = np.linalg.norm(result.x, axis=1), jax.grad(fun)(result.x)
    live = sizes > 0
    assert result.success and 0 < live.sum() < 5 and result.grad_evals < 500
    assert_allclose(grad[live], -60 * result.x[live] / sizes[live, None], atol=1e-4)
    assert np.all(np.linalg.norm(grad[~live], axis=1) <= 60)


@pytest.mark.parametrize("n", [4, 200])
def test_every_probe_is_counted_and_stays_inside_the_bounds(n):
    seen, centre = [], np.resize([-1.0, 0.0, 0.5, 2.0], n)

    def fun(x):
        jax.debug.callback(seen.append, x)
        return quadratic(x, np.geomspace(1, 1e6, n), centre) + (jnp.sum(x - centre.clip(0, 1))) ** 2

    result = minimize(fun, np.zeros(n), bounds=(0.0, 1.0))
    jax.effects_barrier()
    assert result.success and len(seen) == result.grad_evals
    assert np.min(seen) >= 0 and np.max(seen) <= 1
    assert_allclose(result.x, centre.clip(0, 1), atol=1e-4)


@pytest.mark.parametrize(("n", "method"), [(20, "auto"), (200, "auto"), (200, "hb")])
def test_a_preconditioner_as_a_tree_or_a_function(n, method, x64):
    s = np.geomspace(1, 1e8, n)
    for preconditioner in (dict(w=1 / s), lambda g: dict(w=g["w"] / s)):
        options = dict(method=method, preconditioner=preconditioner, rtol=1e-12)
        result = minimize(lambda p: quadratic(p["w"], s), dict(w=np.zeros(n)), **options)
        assert result.success and result.steps < 25
        assert_allclose(result.x["w"], 1, rtol=1e-9)


@pytest.mark.parametrize("n", [10, 200])
def test_mu_and_lipschitz_are_in_the_problems_own_units(n, x64):
    result = minimize(quadratic, np.zeros(n), args=np.geomspace(1e-2, 1e5, n))
    assert 0.3 < result.mu / 1e-2 < 3 and 0.3 < result.lipschitz / 1e5 < 3
    assert_allclose(adaptax.get_mu(result.state), result.mu)


def test_where_no_metric_is_needed_it_is_heavy_ball():
    s = jnp.linspace(1, 30, 200)
    paths = [
        train(make(), lambda x: s * (x - 1), jnp.zeros(200), 30)[2]
        for make in (adaptax.adaptive_auto, adaptax.adaptive_hb)
    ]
    assert_allclose(*paths, atol=1e-5)


def test_a_long_run_goes_on_to_a_dense_metric(x64):
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((200, 200)))[0]
    a = axes * np.geomspace(1, 1e9, 200) @ axes.T
    result = minimize(lambda x: (x - 1) @ a @ (x - 1), np.zeros(200))
    assert result.success and result.grad_evals < 3000
    assert_allclose(result.x, 1, rtol=1e-6)


@pytest.mark.parametrize(("n", "metric"), [(200, "dense"), (3, "limited")])
def test_a_named_metric_is_used_at_any_size(n, metric):
    s = jnp.geomspace(1, 1e4, n)
    x, state, _ = train(adaptax.adaptive_auto(metric=metric), lambda x: s * (x - 1), 0 * s, 500)
    assert_allclose(adaptax.get_iterate(state, x), 1, atol=1e-4)
    stepping = adaptax.stepper("auto", metric=metric).init(s).optimizer
    solving = jax.eval_shape(lambda: minimize(quadratic, s, args=1.0, metric=metric, rtol=0.1))
    for held in (opened(state), opened(stepping), solving.state.optimizer):
        assert (bool(held.dense), bool(held.limited)) == (metric == "dense", metric == "limited")


@pytest.mark.parametrize("n", [8, 200])
def test_the_optax_form_and_the_stepper_learn_the_scaling_and_stay(n, dtype):
    s = jnp.geomspace(1e-4, 1e4, n)
    x, state, path = train(optax.chain(adaptax.adaptive_auto()), lambda x: s * (x - 1), 0 * s, 2000)
    assert_allclose(path[200:], 1, atol=1e-2)
    assert_allclose(adaptax.get_iterate(state, x), 1, atol=1e-4)
    init, step = adaptax.stepper("auto")
    state = init(0 * s)
    for _ in range(12):
        state = step(state, s * (state.x - 1))
    assert_allclose(state.x, path[11], rtol=1e-3, atol=1e-6)
