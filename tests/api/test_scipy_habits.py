"""A habit from SciPy gets an error that names our equivalent."""

import importlib.metadata
import re

import jax.numpy as jnp
import numpy as np
import pytest

import adaptax
from adaptax import minimize, solve

X0 = np.ones(2)


@pytest.mark.parametrize(
    ("options", "ours"),
    [
        (dict(method="BFGS"), "Leave method out"),
        (dict(method="L-BFGS-B"), "takes bounds"),
        (dict(method="SLSQP"), "constraints"),
        (dict(method="Nelder-Mead"), '"auto"'),
        (dict(method="lm"), "jnp.sum(r**2)"),
        (dict(tol=1e-6), "rtol"),
        (dict(callback=print), "stop_when"),
        (dict(options=dict(maxiter=5)), "max_steps"),
        (dict(jac=True, maxiter=5), "value_and_grad=True. It has no maxiter=. Use max_steps."),
        (dict(hess=print), "preconditioner"),
    ],
)
def test_keywords_and_methods(options, ours):
    with pytest.raises((TypeError, ValueError), match=re.escape(ours)):
        minimize(jnp.sum, X0, **options)


def test_arguments_by_position_residuals_and_linear_systems():
    with pytest.raises(TypeError, match="args="):
        minimize(jnp.dot, X0, (X0,))
    with pytest.raises(ValueError, match=re.escape("jnp.sum(r**2)")):
        minimize(lambda x: x - 1, X0)
    with pytest.raises(TypeError, match="Use preconditioner"):
        solve(np.eye(2), X0, M=np.eye(2))


def test_fields_of_a_result():
    result = solve(np.eye(2), X0)
    for theirs, ours in dict(fun="value", nit="steps", hess_inv="covariance").items():
        assert not hasattr(result, theirs)
        with pytest.raises(AttributeError, match=ours):
            getattr(result, theirs)
        with pytest.raises(TypeError, match=ours):
            result[theirs]


def test_the_version_is_the_distributions():
    installed = [d.version for d in importlib.metadata.distributions(name="adaptax")]
    assert re.fullmatch(r"\d+\.\d+\.\d+", adaptax.__version__)
    assert set(installed) <= {adaptax.__version__}


def test_collections_are_read_as_scipy_reads_them():
    named = dict(
        total=dict(type="eq", fun=lambda x, a, b=1.0: x.sum() - a * b, args=np.array([3, 0.5]))
    )
    options = dict(bounds=[(0, 1)], constraints=named.values())
    target = np.array([2.0, 0.3, -1.0])
    found = adaptax.minimize(lambda x: jnp.sum((x - target) ** 2), np.zeros(3), **options)
    assert found.success
    np.testing.assert_allclose(found.x, [1, 0.5, 0], atol=1e-5)
