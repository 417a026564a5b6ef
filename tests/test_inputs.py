"""Objectives, arguments, models and bounds, as people write them."""

import dataclasses
import enum
import functools
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from flax import nnx
from helpers import quadratic
from numpy.testing import assert_allclose

import adaptax
from adaptax import prox, solve

# What is under test here does not depend on the method, and this one compiles fastest.
minimize = functools.partial(adaptax.minimize, method="hb", rtol=1e-6)


def test_a_changed_variable_is_seen_without_compiling_again(compilations):
    def loss(x):
        return (x - t) ** 2

    for t in (1.0, 2, np.float64(3)):
        compilations.clear()
        assert_allclose(minimize(loss, 0.0).x, t, rtol=1e-5)
    assert not compilations


@dataclasses.dataclass
class Data:
    y: np.ndarray

    def loss(self, x):
        return quadratic(x, 1, self.y)

    def product(self, x):
        return x / self.y


def test_changed_objects_are_seen():
    data = Data(np.array([1.0, 2.0]))
    for change in (lambda: None, lambda: setattr(data, "y", 2 * data.y), lambda: data.y.fill(7)):
        change()
        for result in (
            minimize(data.loss, np.zeros(2)),
            minimize(lambda x, data: data.loss(x), np.zeros(2), args=data),
            minimize(quadratic, np.zeros(2), args=(1.0, data.y)),
            minimize(jnp.sum, np.zeros(2), prox=prox.projection(lambda x: x.clip(data.y))),
            solve(data.product, np.ones(2)),
        ):
            assert_allclose(result.x, data.y, rtol=1e-4)


def test_data_that_only_a_custom_derivative_reads_is_seen():
    @jax.custom_vjp
    def loss(x):
        return 0 * x

    loss.defvjp(lambda x: (0 * x, x), lambda x, cotangent: (cotangent * (x - t),))
    for t in (1.0, 2.0):
        assert_allclose(minimize(loss, 0.0).x, t, rtol=1e-5)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_fresh_functions_share_a_compilation_and_no_data_is_kept(wrap, compilations):
    def loss(x, y):
        return jnp.sum(jax.nn.softplus(x - y) + jax.nn.relu(y - x) ** 2 + jax.nn.softplus(y - x))

    def fit(level):
        y = jnp.asarray(np.full(3, level, np.float32))
        assert_allclose(minimize(wrap(functools.partial(loss, y=y)), np.zeros(3)).x, y, rtol=1e-4)
        return weakref.ref(y)

    first = fit(1)
    assert compilations
    compilations.clear()
    kept = [first, fit(2), fit(3)]
    gc.collect()
    assert not compilations and [ref() for ref in kept] == [None] * 3


class Side(enum.IntEnum):
    LEFT = -1
    RIGHT = 1


def test_ints_and_enums_keep_pythons_meaning():
    def loss(x, k, n, side):
        sign = -1 if side is Side.LEFT else 1
        return quadratic(x[:k], 1, sign * jnp.full(k, 10**-k * float(n * n)))

    assert_allclose(minimize(loss, np.zeros(1), args=(1, 100_000, Side.LEFT)).x, -1e9, rtol=1e-5)
    assert_allclose(minimize(lambda x, n: (x - n.astype(float)) ** 2, 0.0, args=3).x, 3, rtol=1e-5)


class Line(nnx.Module):
    def __init__(self):
        self.linear = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
        self.calls = nnx.Variable(jnp.array(7))

    def __call__(self, t):
        return self.linear(t)


@pytest.mark.parametrize("make", [lambda: eqx.nn.MLP(1, 1, 1, 0, key=jax.random.key(0)), Line])
def test_a_whole_module_as_the_start(make):
    t = jnp.linspace(0, 1, 9)[:, None]

    def loss(model):
        return jnp.sum((jax.vmap(model)(t) - 3 * t - 1) ** 2)

    model = make()
    result = minimize(loss, model, bounds=(None, 9.0), prox=prox.l1(1e-6))
    assert result.success and type(result.x) is type(model) and loss(result.x) < 1e-6 < loss(model)
    assert jax.tree.structure(result.x) == jax.tree.structure(model)
    assert all(leaf == 7 for leaf in jax.tree.leaves(getattr(result.x, "calls", None)))


@pytest.mark.parametrize("make", [adaptax.adaptive_nag, adaptax.adaptive_auto])
def test_an_nnx_optimizer(make):
    model, t = Line(), jnp.linspace(0, 1, 9)[:, None]
    optimizer = nnx.Optimizer(model, make(), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: jnp.sum((m(t) - 3 * t - 1) ** 2))(model))

    for _ in range(100):
        step(model, optimizer)
    iterate = adaptax.get_iterate(optimizer.opt_state, nnx.state(model, nnx.Param))
    assert_allclose([leaf.item() for leaf in jax.tree.leaves(iterate)], [1, 3], rtol=1e-3)
    assert 0 < adaptax.get_mu(optimizer.opt_state) < adaptax.get_lipschitz(optimizer.opt_state)


@pytest.mark.parametrize(
    ("bounds", "answer"),
    [
        ([(0, 1), (5, 10)], [1, 5]),
        ([(None, 1), (None, None)], [1, 3]),
        (((4, None), (None, 2)), [4, 2]),
        ([[4, 9], [-1, 2]], [4, 2]),
        (([0, 1], [5, 10]), [3, 3]),
        (((0, 0), (1, 2)), [1, 2]),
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


def test_bounds_that_read_two_ways_keep_the_released_reading_and_warn():
    with pytest.warns(UserWarning, match="two ways") as caught:
        result = minimize(quadratic, np.zeros(2), args=(1.0, 3.0), bounds=[[0, 1], [5, 10]])
    assert_allclose(result.x, 3, rtol=1e-5)
    assert caught[0].filename == __file__


def test_a_list_as_a_prox_weight():
    penalty = prox.l1([0.0, 1.0])
    assert penalty(jnp.array([3.0, 3.0]), 1.0).tolist() == [3, 2]
    assert_allclose(
        minimize(quadratic, [0.0, 0.0], args=(1.0, 3.0), prox=penalty).x, [3, 2], rtol=1e-5
    )


def test_jaxs_leak_and_nan_checkers_pass():
    def fit(c):
        return adaptax.minimize(lambda x: quadratic(x, 2.0, c), jnp.zeros(2)).x.sum()

    with jax.checking_leaks(), jax.debug_nans(True):
        assert_allclose(jax.value_and_grad(fit)(3.0), (6, 2), rtol=1e-5)
        assert solve(lambda x: 2 * x, jnp.ones(2)).success
        assert minimize(quadratic, jnp.zeros(2), args=2.0, bounds=(0, 9)).success
        assert_allclose(adaptax.estimate_lipschitz(lambda x: x**2, 0.0), 2, rtol=1e-5)
