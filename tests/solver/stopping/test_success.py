"""With no tolerance given, success means a local minimum, whatever the start and the units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import chosen, quadratic
from numpy.testing import assert_allclose

from adaptax import Status, minimize, prox
from experiments import convex


def design(x):
    """Six samples, whose third feature is the sum of the other two."""
    t = jnp.arange(6, dtype=x.dtype)
    return jnp.stack([t**0, t, 1 + t], 1) @ x - 2 * t - jnp.cos(3 * t)


# Each has a start, and a function that vanishes at its minima.
MINIMA = {
    "steep start": (lambda x: jnp.sum(jnp.exp(x) - x), [20, 20, 20], lambda x: x),
    "all zero": (lambda x: quadratic(x, jnp.array([1, 7, 50]), 0), [1, 2, 3], lambda x: x),
    "one zero": (lambda x: quadratic(x, 1, jnp.arange(3)), [5, 5, 5], lambda x: x - np.arange(3)),
    "warm": (lambda x: quadratic(x, jnp.array([1, 7, 50])), [1, 1, 1], lambda x: x - 1),
    "quartic at zero": (lambda x: jnp.sum(x**4), [1, -2, 3], lambda x: x**2),
    "quartic at one": (lambda x: jnp.sum((x - 1) ** 4), [0, -2, 3], lambda x: (x - 1) ** 2),
    "tiny answer": (lambda x: quadratic(x, 1, 1e-12), [1, 1, 1], lambda x: x * 1e12 - 1),
    "collinear": (lambda x: jnp.sum(design(x) ** 2), [0, 0, 0], lambda x: design(x).mean()),
    "unused variable": (
        lambda x: quadratic(x[:2], 1),
        [3, 0, 2],
        lambda x: x - np.array([1, 1, 2]),
    ),
    "flat bottom": (lambda x: jnp.sum(jax.nn.relu(x - 1) ** 2), [3, 4, 5], lambda x: x.clip(1) - 1),
    "from a saddle": (
        lambda x: x[0] ** 2 + (x[1] * x[2] - 1) ** 2 + (x[1] - x[2]) ** 2 / 9,
        [0, 0, 0],
        lambda x: abs(x) - np.array([0, 1, 1]),
    ),
    "toward a saddle": (
        lambda x: quadratic(x[:2], 1) + (x[2] ** 2 - 1) ** 2,
        [3, 2, 0],
        lambda x: abs(x) - 1,
    ),
}
NOT_MINIMA = {
    "far from a well": (lambda x: -jnp.exp(-x @ x), [50, 50, 50]),
    "no minimum": (lambda x: quadratic(x[:2], 1) + jnp.exp(-x[2]), [0, 0, 0]),
    "saddle": (lambda x: x[0] ** 2 + x[1] ** 2 - x[2] ** 2, [1, 1, 0]),
    "inflection": (lambda x: x[0] ** 2 + x[1] ** 2 + x[2] ** 3, [0, 0, 0]),
}
CASES = MINIMA | NOT_MINIMA
ANY = chosen([case[0] for case in CASES.values()])


def solve(name, method, scale=1.0, shift=0.0, unit=1.0):
    def fun(x, index, scale, shift, unit):
        return scale * ANY(x / unit, index) + shift

    x0, index = unit * np.array(CASES[name][1], float), np.array(list(CASES).index(name))
    result = minimize(fun, x0, args=(index, scale, shift, unit), method=method, max_steps=5000)
    return result, np.asarray(result.x) / unit


@pytest.mark.parametrize("method", ["auto", "hb"])
def test_minima_are_found_promptly_and_nothing_else_succeeds(method, dtype):
    wrong = []
    for change in ({}, dict(scale=1e-9), dict(shift=1e6), dict(unit=1e-5), dict(unit=1e5)):
        for name in CASES:
            result, x = solve(name, method, **change)
            if name in MINIMA:
                error = np.max(np.abs(MINIMA[name][2](jnp.asarray(x))))
                prompt = result.grad_evals < (60 if name == "warm" else 700)
                right = result.success and prompt and error < convex.RIGHT[np.dtype(dtype).name]
            else:
                right = not result.success
            if not right:
                wrong.append(
                    (name, change, Status(int(result.status)).name, int(result.grad_evals), x)
                )
    assert not wrong, "\n".join(map(str, wrong))


def test_heavy_ball_mostly_confirms_a_collinear_fit_in_tiny_units(x64):
    """A probe along the level line can find a value that is lower by rounding alone."""
    ends = [solve("collinear", "hb", unit=unit)[0] for unit in np.linspace(1e-5, 3e-5, 60)]
    assert_allclose([end.value for end in ends], solve("collinear", "auto")[0].value, rtol=1e-6)
    assert np.mean([end.success for end in ends]) > 0.75


def test_random_convex_problems_in_random_units(dtype):
    name = np.dtype(dtype).name
    for count, n in ((400, 5), (6 if dtype is np.float32 else 60, 130)):
        assert convex.verdicts(*convex.draw(count, n, name, seed=1), max_steps=3000)["right"].all()


def test_heavy_ball_fails_honestly_in_random_units(optimised):
    found = convex.verdicts(*convex.draw(300, 3, "float32", seed=1), method="hb", max_steps=2000)
    assert not found["false success"].any() and found["honest failure"].any()


@pytest.mark.parametrize("method", ["auto", "hb"])
def test_a_long_quartic(method, x64):
    centre = np.arange(1.0, 5001)
    result = minimize(lambda x: jnp.sum((x - centre) ** 4), np.full(5000, 2.0), method=method)
    assert result.success and result.value < 1e-12


def deviation(w, a, y):
    return jnp.mean(abs(y - a @ w))


@pytest.mark.parametrize("options", [{}, dict(method="hb"), dict(method="hb", rtol=1e-5)], ids=str)
def test_a_kink_gives_the_answer_or_a_failure_that_names_it(options):
    """Rounding decides whether the probes of a few of these show a kink, or only noise.

    The check assumes a smooth objective, so it can pass a point that is near the answer on a ridge.
    """
    rng, named = np.random.default_rng(0), []
    for _ in range(20):
        a = rng.standard_normal((60, 4))
        y = a @ [2, 0, -1, 0] + 0.3 * rng.standard_normal(60)
        result = minimize(deviation, np.zeros(4), args=(a, y), prox=prox.l1(0.05), **options)
        if result.success:
            cost = np.r_[np.full(8, 0.05), np.full(120, 1 / 60)]
            rows = np.c_[a, -a, np.eye(60), -np.eye(60)]
            best = scipy.optimize.linprog(cost, A_eq=rows, b_eq=y).fun
            assert_allclose(result.value, best, rtol=2e-3)
        named.append(result.success or "kink" in result.message)
    assert np.mean(named) >= 0.75, named


def test_a_given_tolerance_stops_on_the_gradient_and_makes_no_check(x64):
    def fun(x):
        return jnp.exp(x) - x

    for options, goal in (
        (dict(rtol=1e-3), 1e-3 * np.expm1(20)),
        (dict(atol=9.0), 9 + 1e-8 * np.expm1(20)),
    ):
        result = minimize(fun, 20.0, **options)
        assert result.success and goal / 5 < result.grad_norm <= goal
        assert result.grad_evals == result.steps + 1
