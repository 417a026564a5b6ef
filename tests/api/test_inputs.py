"""Objectives, arguments, models and bounds, as people write them."""

import enum
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import quadratic
from numpy.testing import assert_allclose

import adaptax
from adaptax import prox, solve

# What is under test here does not depend on the method, and this one compiles fastest.
minimize = functools.partial(adaptax.minimize, method="hb", rtol=1e-6)


class Side(enum.IntEnum):
    LEFT = -1
    RIGHT = 1


def test_ints_and_enums_keep_pythons_meaning():
    def loss(x, k, n, side):
        sign = -1 if side is Side.LEFT else 1
        return quadratic(x[:k], 1, sign * jnp.full(k, 10**-k * float(n * n)))

    assert_allclose(minimize(loss, np.zeros(1), args=(1, 100_000, Side.LEFT)).x, -1e9, rtol=1e-5)
    found = minimize(lambda x, n: (x - n.astype(float)) ** 2, 0.0, args=jnp.asarray(3))
    assert_allclose(found.x, 3, rtol=1e-5)


@pytest.mark.parametrize(
    ("bounds", "answer"),
    [
        ([(0, 1), (5, 10)], [1, 5]),
        ([(None, 1), (None, None)], [1, 3]),
        ([(4, None), (None, 2)], [4, 2]),
        ([[4, 9], [-1, 2]], [4, 2]),
        (([0, 1], [5, 10]), [3, 3]),
        (((2, 0), (4, 2)), [3, 2]),
        (([4, None], [None, 2]), [4, 2]),
        (scipy.optimize.Bounds([0, 5], [1, 10]), [1, 5]),
        (scipy.optimize.Bounds(4), [4, 4]),
        (zip([0, 5], [1, 10], strict=True), [1, 5]),
        ([(0, 1), (5, None), (None, None)], [1, 5, 3]),
        (np.array([[0, 1], [5, 6], [0, 9]]), [1, 5, 3]),
    ],
)
def test_forms_of_bounds(bounds, answer):
    result = minimize(quadratic, np.zeros(len(answer)), args=(1.0, 3.0), bounds=bounds)
    assert_allclose(result.x, answer, rtol=1e-5)


def test_a_list_as_a_prox_weight():
    penalty = prox.l1([0.0, 1.0])
    assert penalty(jnp.array([3.0, 3.0]), 1.0).tolist() == [3, 2]
    assert_allclose(
        minimize(quadratic, [0.0, 0.0], args=(1.0, 3.0), prox=penalty).x, [3, 2], rtol=1e-5
    )


def test_jaxs_leak_and_nan_checkers_pass(frozen):
    def fit(c):
        return minimize(lambda x: quadratic(x, 2.0, c), jnp.zeros(2)).x.sum()

    with jax.checking_leaks(), jax.debug_nans(True):
        assert adaptax.minimize(quadratic, jnp.zeros(2), args=2.0).success
        assert_allclose(jax.value_and_grad(fit)(3.0), (6, 2), rtol=1e-5)
        assert solve(lambda x: 2 * x, jnp.ones(2)).success
        assert minimize(quadratic, jnp.zeros(2), args=2.0, bounds=(0, 9)).success
        assert_allclose(adaptax.estimate_lipschitz(lambda x: x**2, 0.0), 2, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "limit"),
    [(dict(history=True, max_steps=2 * 10**9), "100,000,000"), (dict(window=10**10), "1,000,000")],
)
def test_a_size_that_cannot_fit_is_refused_with_its_limit(options, limit):
    with pytest.raises(ValueError, match=f"at most {limit}"):
        adaptax.minimize(jnp.square, 1.0, **options)
