import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import METHODS, quadratic
from numpy.testing import assert_allclose
from sklearn import datasets, linear_model

from adaptax import minimize, prox

X, Y = datasets.load_diabetes(return_X_y=True)


def squares(w):
    return jnp.mean((X @ w - Y) ** 2) / 2


@pytest.mark.parametrize("share", [1.0, 0.5])
def test_matches_scikit_learn_with_exact_zeros(share, dtype):
    model = linear_model.ElasticNet(0.3, l1_ratio=share, fit_intercept=False, tol=1e-14)
    best = model.fit(X, Y).coef_
    result = minimize(squares, np.zeros(10), prox=prox.elastic_net(0.3 * share, 0.3 * (1 - share)))
    assert result.success and (result.x == 0).tolist() == (best == 0).tolist()
    assert_allclose(result.x, best, atol=1e-4 * abs(best).max())
    penalty = 0.3 * (share * abs(best).sum() + (1 - share) / 2 * best @ best)
    assert_allclose(result.value, squares(best) + penalty, rtol=1e-5)


@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_bounds_match_nnls_and_lbfgsb(method, x64):
    boxed = scipy.optimize.minimize(
        squares, np.zeros(10), jac=jax.grad(squares), bounds=[(-50, 300)] * 10, tol=1e-15
    )
    for bounds, best in (((0.0, np.inf), scipy.optimize.nnls(X, Y)[0]), ((-50.0, 300.0), boxed.x)):
        assert_allclose(
            minimize(squares, np.full(10, -99.0), bounds=bounds, method=method, rtol=1e-8).x,
            best,
            atol=0.02,
        )


def test_never_evaluates_outside_the_bounds(dtype):
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, (x >= dtype(1e-6)) & (x <= 10))
        return x * jnp.log(x) + 5 * x

    result = minimize(fun, 20.0, bounds=(1e-6, 10.0))
    jax.effects_barrier()
    assert_allclose(result.x, np.exp(-6), rtol=1e-3)
    assert len(seen) == result.grad_evals and all(seen)


def test_groups_and_projections():
    centre = np.array([[3.0, 4.0], [0.3, 0.4]])
    result = minimize(quadratic, centre, args=(1.0, centre), prox=prox.group_lasso(1.0))
    assert_allclose(result.x, [[2.4, 3.2], [0, 0]], rtol=1e-4)
    ball = prox.projection(optax.projections.projection_l2_ball, 2.5)
    assert_allclose(
        minimize(quadratic, np.zeros(2), args=(1.0, centre[0]), prox=ball).x, [1.5, 2], rtol=1e-4
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_needs_fewer_gradients_than_fista(x64):
    import jaxopt

    best = linear_model.Lasso(0.1, fit_intercept=False, tol=1e-14).fit(X, Y).coef_
    result = minimize(squares, np.zeros(10), prox=prox.l1(0.1))
    fista = jaxopt.ProximalGradient(
        squares, jaxopt.prox.prox_lasso, maxiter=int(result.grad_evals), tol=0
    )
    assert abs(result.x - best).max() < abs(fista.run(jnp.zeros(10), 0.1).params - best).max()
