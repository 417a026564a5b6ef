"""Compiled code is reused where that cannot change the answer, and keeps no data alive."""

import dataclasses
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quadratic
from jax.experimental.ode import odeint
from jax.extend import backend
from numpy.testing import assert_allclose

import adaptax
from adaptax import prox, solve
from adaptax._api.driver import VARIANTS

# What is under test here does not depend on the method, and this one compiles fastest.
minimize = functools.partial(adaptax.minimize, method="hb", rtol=1e-6)


@pytest.mark.core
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
def test_fresh_functions_share_a_compilation_and_no_data_is_kept(wrap, compilations, frozen):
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


def aligned(n):
    """An array that JAX can read where it lies."""
    room = np.zeros(n + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][:n]


def test_a_buffer_may_be_refilled_before_the_answer_is_read():
    y, results = aligned(2**20), []
    calls = [
        lambda: minimize(quadratic, jnp.zeros_like(y), args=(1.0, y)),
        lambda: minimize(lambda x: quadratic(x, 1, y), jnp.zeros_like(y)),
        lambda: minimize(quadratic, y, args=1.0, max_steps=0),
        lambda: solve(lambda x: x, y),
    ]
    for call in calls:
        for level in (1, 2, 3):
            y[:] = level
            results.append(call().x)
    assert_allclose([x[-1] for x in results], [1, 2, 3] * len(calls), rtol=1e-4)


def test_an_array_deep_inside_a_function_is_seen():
    y = np.ones(2, np.float32)

    def loss(x):
        term = jax.jit(lambda x: quadratic(x, 1, y))
        return jax.lax.scan(lambda total, _: (total + term(x), None), 0.0, length=2)[0]

    for level in (1, 2):
        y[:] = level
        assert_allclose(minimize(loss, np.zeros(2)).x, level, rtol=1e-4)


def test_jitted_rules_that_differ_in_a_number_are_told_apart():
    def make(t):
        loss = jax.custom_vjp(lambda x: 0 * x)
        loss.defvjp(lambda x: (0 * x, x), lambda x, cotangent: (cotangent * (x - t),))
        return jax.jit(loss)

    assert_allclose([minimize(make(t), 0.0).x for t in (1.0, 2.0)], [1, 2], rtol=1e-5)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
@pytest.mark.core
def test_the_rules_of_two_operators_are_told_apart(wrap, compilations):
    def solution(a, slope):
        times = jax.custom_jvp(lambda a, x: a * x)
        times.defjvp(lambda p, t: (p[0] * p[1], p[0] * t[1] + slope * t[0] * p[1]))
        return solve(lambda x: times(a, x), 1.0).x

    slopes = [wrap(jax.grad(functools.partial(solution, slope=s)))(2.0) for s in (1.0, 3.0)]
    assert_allclose(slopes, [-1 / 4, -3 / 4], rtol=1e-4)
    if wrap is not jax.jit:
        compilations.clear()
        assert_allclose(jax.grad(solution)(1.0, 3.0), -3, rtol=1e-4)
        assert not compilations


def with_callback(callback):
    return minimize(lambda x: jax.pure_callback(callback, (x, x), x), 0.0, value_and_grad=True).x


def parabola(level):
    return lambda x: ((x - level) ** 2, 2 * (x - level))


def test_a_callback_is_compiled_once_if_it_is_the_same_object(compilations):
    one, two = parabola(1), parabola(2)
    assert_allclose([with_callback(one), with_callback(two)], [1, 2], rtol=1e-5)
    compilations.clear()
    assert_allclose(with_callback(one), 1, rtol=1e-5)
    assert not compilations


def in_a_loop(level):
    return minimize(lambda x: jax.lax.fori_loop(0, 1, lambda *_: (x - level) ** 2, x), 0.0).x


@pytest.mark.parametrize("fit", [in_a_loop, lambda level: with_callback(parabola(level))])
def test_code_that_is_never_reused_is_freed(fit, frozen):
    alive = []
    for level in range(1, VARIANTS + 3):
        assert_allclose(fit(level + 0.5), level + 0.5, rtol=1e-5)
        gc.collect()
        alive.append(len(backend.get_backend().live_executables()))
    assert alive[-1] <= alive[-3]


def test_a_debug_callback_reaches_its_own_log():
    def fit(log, label):
        def loss(x):
            jax.debug.callback(lambda x, name: log.append(name), x, name=label)
            return (x - 1) ** 2

        minimize(loss, 0.0).x.block_until_ready()
        jax.effects_barrier()
        return set(log)

    assert [fit([], "a"), fit([], "b")] == [{"a"}, {"b"}]


@pytest.mark.parametrize("as_argument", [False, True])
def test_a_number_in_a_loop_is_seen_and_as_an_argument_compiles_once(as_argument, compilations):
    def loss(x, t):
        def step(total, weight):
            term = jax.lax.cond(weight > 1, lambda: (x - 3 * t) ** 2, lambda: (x - t) ** 2)
            return total + term, weight * t

        total, rows = jax.lax.scan(step, 0.0, jnp.array([1.0, 2.0]), reverse=True)
        power = jax.lax.while_loop(lambda c: c < 10 * t, lambda c: c * (1 + t), 1.0)
        return total - 4 * x * (rows[0] + power)

    for t, power in ((1.0, 16), (2.0, 27)):
        compilations.clear()
        fun, args = (loss, (t,)) if as_argument else (functools.partial(loss, t=t), ())
        assert_allclose(minimize(fun, 0.0, args=args).x, 3 * t + power, rtol=1e-5)
    assert bool(compilations) != as_argument


def test_a_constraint_with_a_rule_of_jax_is_compiled_once(compilations):
    for t in (1.0, 2.0):
        compilations.clear()
        limit = dict(type="ineq", fun=lambda x, t=t: t - jax.nn.relu(x) ** 2)
        found = adaptax.minimize(lambda x: jax.nn.relu(5 - x) ** 2, 0.5, constraints=limit)
        assert_allclose(found.x, t**0.5, rtol=1e-5)
    assert not compilations


def test_an_ode_with_a_new_lambda_is_compiled_once(compilations):
    def fit(end):
        def loss(rate):
            path = odeint(lambda y, t, k: -k * y, 1.0, jnp.arange(2.0), rate, rtol=1e-6, atol=1e-6)
            return (path[1] - end) ** 2

        return minimize(loss, 1.0, rtol=1e-3).x

    assert_allclose(fit(0.5), np.log(2), rtol=1e-2)
    compilations.clear()
    assert_allclose(fit(0.25), np.log(4), rtol=1e-2)
    assert not compilations


def test_data_that_a_rule_reads_is_not_kept(compilations, frozen):
    def fit(level):
        y = jnp.asarray(np.full(3, level, np.float32))
        residual = jax.custom_jvp(lambda x: x - y)
        residual.defjvp(lambda p, t: (residual(*p), t[0] * (y == y)))
        result = minimize(lambda x: jnp.sum(residual(x) ** 2), np.zeros(3))
        assert_allclose(result.x, y, rtol=1e-4)
        return weakref.ref(y)

    first = fit(1)
    compilations.clear()
    kept = [first, fit(2)]
    gc.collect()
    assert not compilations and [ref() for ref in kept] == [None] * 2


def test_a_ref_is_refused_with_the_way_out():
    ref = jax.new_ref(jnp.ones(2))
    with pytest.raises(TypeError, match=r"value = ref\[...\]"):
        minimize(lambda x: quadratic(x, 1, ref[...]), np.zeros(2))
