"""JAX's debugging tools, crossed with each kind of problem and its covariance."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from adaptax import covariance, minimize, prox, solve
from adaptax._tracing import jaxprs

SUM = LinearConstraint(np.ones((1, 3)), -np.inf, 0.5)
# The options, the answer and the variances.
PROBLEMS = {
    "plain": ({}, [1, 2, -1], [1, 1, 1]),
    "bounds and a penalty": (
        dict(bounds=(-5, 1), prox=prox.l1(0.5)),
        [0.5, 1, -0.5],
        [1, np.nan, 1],
    ),
    "constraints": (dict(constraints=SUM), [0.5, 1.5, -1.5], [2 / 3] * 3),
}


def fit(options, index):
    def fun(x):
        return jnp.sum((x - jnp.array([[1.0, 2.0, -1.0]])[index]) ** 2) / 2

    result = minimize(fun, jnp.zeros(3), **options)
    # The error of a variable on its bound is NaN by design.
    with jax.debug_nans(jax.debug_nans.value and "bounds" not in options):
        found = covariance(fun, result, constraints=options.get("constraints"))
        return result.success, result.x, found.standard_errors**2


def within(*settings):
    def run(options):
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            return fit(options, 0)

    return run


def checked(options):
    run = jax.jit(checkify.checkify(lambda i: fit(options, i), checkify.index_checks))
    assert "out-of-bounds" in run(5)[0].get()
    error, found = run(0)
    assert error.get() is None
    return found


TOOLS = {
    "checkify": checked,
    "debug_nans and strict promotion": within(
        (jax.debug_nans, True),
        (jax.numpy_dtype_promotion, "strict"),
        (jax.numpy_rank_promotion, "raise"),
    ),
    "disable_jit": within((jax.disable_jit, True)),
}


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("tool", TOOLS)
def test_a_tool_changes_no_answer(tool, problem):
    options, answer, variances = PROBLEMS[problem]
    success, *found = TOOLS[tool](options)
    assert success
    assert_allclose(found, [answer, variances], atol=1e-4)


def fitted(**options):
    return lambda a: minimize(lambda x: jnp.sum(jnp.cosh(x - a[0])), a[1], **options)


def constrained(a, **options):
    return fitted(constraints=LinearConstraint(np.ones((2, len(a))), 0, 1), **options)(a)


@pytest.mark.parametrize(
    "run",
    [
        lambda a: jax.grad(lambda a: solve(a, a[0], preconditioner=a).x.sum())(a),
        lambda a: jax.grad(lambda a: fitted(bounds=(0, 1))(a).x.sum())(a),
        lambda a: fitted(bounds=(0, 1), metric="limited")(a),
        lambda a: jax.grad(lambda a: constrained(a).x.sum())(a),
    ],
    ids=["solve", "bounds", "limited", "constraints"],
)
def test_our_products_have_the_highest_precision(run):
    """On a TPU or a GPU, the default is bfloat16 or TF32."""
    found = [
        e for e in jaxprs.walk(jax.make_jaxpr(run)(jnp.eye(12)).eqns) if "precision" in e.params
    ]
    assert found
    assert {e.params["precision"] for e in found} == {(jax.lax.Precision.HIGHEST,) * 2}
