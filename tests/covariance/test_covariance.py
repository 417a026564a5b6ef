"""Standard errors, against certified values and closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.experimental.ode import odeint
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
    ("options", "free", "named"),
    [
        (dict(lower=np.array([-np.inf, -np.inf, 0, -np.inf])), [0, 1, 3], "on a bound: x0[2]."),
        (dict(weight=np.array([0, 0, 0, 1e4])), [0, 1, 2], "at zero: x0[3]."),
    ],
    ids=["bound", "penalty"],
)
def test_a_variable_that_is_held_is_left_out(options, free, named):
    exact = np.full((4, 4), np.nan)
    exact[np.ix_(free, free)] = inverse(A[:, free])
    found = fit(A, **options)
    assert_allclose(found.matrix, exact, rtol=1e-3)
    assert named in found.message and "errors are NaN" in found.message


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


@jax.custom_vjp
def once(x):
    """The identity, which JAX can differentiate only once."""
    return x


once.defvjp(lambda x: (x, None), lambda _, cotangent: (once(cotangent),))


@pytest.mark.parametrize("exact", [True, False], ids=["exact", "differences"])
def test_a_product_of_parameters_is_undetermined_in_any_units(dtype, exact):
    def misfit(p, t, y):
        return jnp.sum((p[0] * p[1] * t + p[2] - y) ** 2) / 2

    def opaque(p, t, y):
        return misfit(once(p), t, y)

    def one(x0, t, y):
        result = minimize(misfit, x0, args=(t, y), metric="dense", max_steps=2000)
        return covariance(misfit if exact else opaque, result, args=(t, y)), result.success

    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-2, 2, (150, 3))
    t = np.linspace(0, 1, 20) * units[:, 2:] / (units[:, :1] * units[:, 1:2])
    y = units[:, 2:] * (1 + 2 * np.linspace(0, 1, 20) + 0.1 * rng.standard_normal((150, 20)))
    found, success = jax.jit(jax.vmap(one))(units * rng.uniform(0.5, 2, (150, 3)), t, y)
    assert success.sum() > 100 and found.singular.all()
    assert np.isinf(found.standard_errors[:, :2]).all()
    intercept = inverse(np.c_[np.linspace(0, 1, 20), np.ones(20)])[1, 1] ** 0.5
    assert_allclose(found.standard_errors[success, 2], intercept, rtol=1e-2)
    assert "does not determine x0[0], x0[1]." in found.message


@pytest.mark.core
def test_a_line_far_from_the_origin(dtype):
    t = np.linspace(2015, 2020, 30) if dtype is np.float32 else 1.7e9 + 300 * np.arange(30)
    y = np.linspace(0, 1, 30) + 0.1 * np.random.default_rng(0).standard_normal(30)
    args = np.c_[np.ones(30), t], y
    found = covariance(squares, minimize(squares, np.zeros(2), args=args), args=args)
    spread = np.sum((t - t.mean()) ** 2)
    exact = np.sqrt([1 / 30 + t.mean() ** 2 / spread, 1 / spread])
    assert_allclose(found.standard_errors, exact, rtol=2e-3)


def test_a_result_that_is_no_free_minimum_says_so():
    args = A / abs(A).max(0), np.ones(30)
    ball = prox.projection(lambda w: w / jnp.maximum(1, 10 * jnp.linalg.norm(w)))

    def message(**options):
        result = minimize(squares, np.zeros(4), args=args, method="hb", rtol=1e-4, **options)
        return covariance(squares, result, args=args).message

    assert message() == "The Hessian is positive definite."
    assert message(max_steps=2).startswith("The result was not a success (MAX_STEPS)")
    with pytest.raises(ValueError, match="under this prox"):
        message(prox=ball)


TIMES = np.linspace(0, 2, 12)
LEVELS = 2 * np.exp(-1.5 * TIMES) + 0.02 * np.random.default_rng(0).standard_normal(12)


def decay(p):
    return jnp.sum((p[0] * jnp.exp(-p[1] * TIMES) - LEVELS) ** 2) / 2


def integrated(p):
    path = odeint(lambda y, t, k: -k * y, p[0], jnp.asarray(TIMES), p[1])
    return jnp.sum((path - LEVELS) ** 2) / 2


def looped(p):
    def step(carry):
        i, total = carry
        t, level = jnp.asarray(TIMES)[i], jnp.asarray(LEVELS)[i]
        return i + 1, total + (p[0] * jnp.exp(-p[1] * t) - level) ** 2 / 2

    start = 0, jnp.zeros_like(p[0])
    options = dict(max_steps=12, kind="checkpointed")
    return eqx.internal.while_loop(lambda c: c[0] < 12, step, start, **options)[1]


def in_numpy(p):
    def both(p):
        shape = np.exp(-p[1] * TIMES)
        r = p[0] * shape - LEVELS
        gradient = [r @ shape, -p[0] * r @ (TIMES * shape)]
        return p.dtype.type(r @ r / 2), np.array(gradient, p.dtype)

    return jax.pure_callback(lambda p: both(np.asarray(p)), (p[0], p), p)


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (integrated, {}),
        (looped, {}),
        (in_numpy, dict(value_and_grad=True)),
        (lambda p: jax.lax.stop_gradient(decay(p)), dict(grad=jax.grad(decay))),
    ],
    ids=["odeint", "checkpointed loop", "value_and_grad", "grad"],
)
def test_any_objective_that_has_a_gradient(fun, options):
    result = minimize(decay, np.ones(2), method="hb", rtol=1e-5)
    exact = np.linalg.inv(jax.hessian(decay)(result.x))
    assert_allclose(covariance(fun, result, **options).matrix, exact, rtol=2e-3)


def test_a_standard_error_has_a_derivative_where_the_hessian_is_diagonal():
    def fun(x, weights):
        return weights @ (x - 1) ** 2 / 2

    def errors(weights):
        result = minimize(fun, np.zeros(3), args=weights, method="hb", rtol=1e-5)
        return covariance(fun, result, args=weights).standard_errors.sum()

    weights = np.array([4.0, 4.0, 9.0])
    assert_allclose(jax.grad(errors)(weights), -(weights**-1.5) / 2, rtol=1e-4)


def test_integer_leaves_have_no_rows_and_complex_ones_have_two():
    def fun(p):
        return p["n"] * (p["z"].real - 1) ** 2 + 8 * p["z"].imag ** 2

    result = minimize(fun, dict(n=np.array(2), z=np.array(1j)), method="hb", rtol=1e-5)
    found = covariance(fun, result)
    assert_allclose(found.matrix, np.diag([1 / 4, 1 / 16]), atol=1e-6)
    assert found.standard_errors["n"] is None
    assert_allclose(found.standard_errors["z"], 0.5 + 0.25j, rtol=1e-5)


def test_along_active_constraints(dtype):
    """A sphere, a sum that is given twice, and an inequality that is slack."""
    units, a = np.array([1e-3, 1, 1e3, 10]), A / abs(A).max(0)
    args = a / units, a @ np.array([1, 2, -3, 0.5])
    constraints = [
        dict(type="ineq", fun=lambda w: jnp.array([1, 100]) - jnp.sum((w / units) ** 2)),
        dict(type="eq", fun=lambda w: jnp.array([1, 3]) * jnp.sum(w / units)),
    ]
    result = minimize(squares, 0.1 * units, args=args, constraints=constraints)
    found = covariance(squares, result, args=args, constraints=constraints)
    z = scipy.linalg.null_space(np.array([result.x / units, np.ones(4)]))
    lagrangian = a.T @ a + 2 * result.multipliers[0][0].item() * np.eye(4)
    exact = z @ np.linalg.inv(z.T @ lagrangian @ z) @ z.T
    assert_allclose(found.matrix / np.outer(units, units), exact, atol=1e-3 * exact.max())
    assert found.message.endswith("constraints[0][0], constraints[1][0], constraints[1][1].")
    for wrong, advice in ((None, "constraints="), (constraints[0], "those that gave")):
        with pytest.raises(ValueError, match=advice):
            covariance(squares, result, args=args, constraints=wrong)
