"""Objectives that JAX accepts, and that use its rarer features."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from numpy.testing import assert_allclose

import adaptax

TARGET = np.array([1.5, 2.0, 3.0], np.float32)


def batched_loop(x):
    def root(a):
        return lax.while_loop(lambda r: abs(r * r - a) > 1e-5, lambda r: (r + a / r) * 0.5, a)

    return jnp.sum((x - jax.vmap(root)(jnp.asarray(TARGET**2))) ** 2)


def own_ref(x):
    ref = jax.new_ref(jnp.zeros(3))
    ref[...] = x - TARGET
    return jnp.sum(ref[...] ** 2)


def own_float64(x):
    """float32 cannot hold these sums."""
    with jax.enable_x64(True):
        far = x.astype(jnp.float64) + (1e9 + 0.25)
        return jnp.sum((far - (np.float64(TARGET) + 1e9 + 0.25)) ** 2).astype(jnp.float32)


@pytest.mark.parametrize("fun", [batched_loop, own_ref, own_float64])
def test_is_solved_alone_and_in_a_batch(fun):
    def solve(x0):
        return adaptax.minimize(fun, x0)

    for found in (solve(jnp.ones(3)), jax.vmap(solve)(jnp.eye(3))):
        assert found.success.all() and found.x.dtype == np.float32
        assert_allclose(found.x - TARGET, 0, atol=1e-4)


@pytest.mark.parametrize("reads_an_argument", [False, True])
def test_a_constrained_solve_takes_the_curvature_of_a_custom_rule(reads_an_argument):
    """The body is x^2 too, but JAX would find no slope in it. At the start the rest is a saddle."""

    def loss(x, two):
        square = jax.custom_jvp(lambda x: lax.stop_gradient(x) ** 2)
        factor = two if reads_an_argument else 2.0
        square.defjvp(lambda x, change: (square(*x), factor * x[0] * change[0]))
        return (square(x[0]) - 1) ** 2 + x[0] ** 2 / 2 + x[1] ** 2

    line = dict(type="eq", fun=lambda x: x[1] - 1)
    found = adaptax.minimize(loss, np.zeros(2), args=2.0, constraints=line)
    assert found.success
    assert_allclose(abs(found.x), [0.75**0.5, 1], rtol=1e-4)


def test_a_sweep_over_rbg_keys_keeps_each_member_s_numbers():
    def draw(key):
        return random.normal(key, (20,))

    def solve(key, condition):
        weights = condition ** jnp.linspace(-1, 0, 20)
        return adaptax.minimize(
            lambda x: weights @ (x - draw(key)) ** 2, jnp.zeros(20), method="hb", rtol=1e-6
        )

    keys = random.split(random.key(0, impl="rbg"), 2000)
    found = jax.vmap(solve)(keys, jnp.where(jnp.arange(2000) % 100 == 7, 1e3, 2))
    assert found.success.all()
    assert_allclose(found.x, jax.vmap(draw)(keys), atol=1e-2)
