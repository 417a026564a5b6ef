"""No call's answer depends on the calls before it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.sparse.linalg import cg
from numpy.testing import assert_allclose

import adaptax

minimize = functools.partial(adaptax.minimize, method="gd", lipschitz=2.0, rtol=1e-6)


class Source:
    """A level that changes, as a Python number and in a buffer that is refilled."""

    def __init__(self):
        self.level, self.buffer = 0.0, np.zeros(2, np.float32)

    def set(self, level):
        self.level = self.buffer[:] = level
        return self

    def value_and_grad(self, x):
        residual = np.asarray(x) - self.buffer
        return residual @ residual, 2 * residual


def square(v):
    return jnp.sum(v**2)


# Each makes a call whose answer is the source's level in both variables.
def number(source, x0):
    return minimize(lambda x: square(x - source.level), x0).x


def array(source, x0):
    return minimize(lambda x: square(jax.nn.relu(x + 9) - 9 - source.buffer), x0).x


def number_in_a_loop(source, x0):
    def loss(x):
        return lax.fori_loop(0, 1, lambda _, total: total + square(x - source.level), 0.0)

    return minimize(loss, x0).x


def buffer_in_a_solver(source, x0):
    def loss(x):
        return square(x - cg(jax.jit(lambda v: v / source.buffer), jnp.ones(2))[0])

    return minimize(loss, x0).x


def callback(source, x0, fun=None):
    fun = fun or (lambda x: source.value_and_grad(x))

    def both(x):
        return jax.pure_callback(fun, (x[0], x), x, vmap_method="sequential")

    return minimize(both, x0, value_and_grad=True).x


def method_callback(source, x0):
    return callback(source, x0, source.value_and_grad)


def gradient_rule(source, x0):
    loss = jax.custom_vjp(lambda x: 0 * x[0])
    loss.defvjp(lambda x: (0 * x[0], x), lambda x, weight: (2 * weight * (x - source.level),))
    return minimize(loss, x0).x


def rule_in_a_derivative(source, x0):
    shift = jax.custom_jvp(lambda a: a)
    shift.defjvp(lambda a, change: (shift(*a), change[0] * source.buffer))

    def total(a):
        return minimize(lambda x: square(x - shift(a)), x0).x.sum()

    return jax.grad(total)(jnp.ones(2))


CALLS = [number, array, number_in_a_loop, buffer_in_a_solver, callback, method_callback]
CALLS += [gradient_rule, rule_in_a_derivative]
# Each has JAX trace or compile again what an earlier call left with it.
WAYS = [
    lambda call: call(np.zeros(2, np.float32)),
    lambda call: call(jax.device_put(np.zeros(2, np.float32), jax.devices()[0])),
    lambda call: jax.vmap(call)(np.zeros((1, 2), np.float32))[0],
    lambda call: jax.jit(call)(np.zeros(2, np.float32)),
]


def sequence(seed, calls, length):
    """Steps of a call, a way to make it, the source that it reads and that source's level."""
    rng = np.random.default_rng(seed)
    for call in calls:
        sources = Source(), Source()
        for _ in range(length):
            source, level = sources[rng.integers(2)], float(rng.integers(1, 3))
            yield functools.partial(call, source), WAYS[rng.integers(len(WAYS))], source, level


@pytest.mark.core
def test_each_answer_is_that_of_the_same_call_with_no_cache():
    """Each call is wrapped anew, since `jit` itself would reuse the trace of the same function."""
    steps = list(sequence(0, CALLS, 3))
    answers = []
    for call, way, source, level in steps:
        source.set(level)
        answers.append(np.asarray(way(functools.partial(call))))
    assert_allclose(answers, [[level] * 2 for *_, level in steps], rtol=1e-5)
    for (call, way, source, level), answer in zip(steps, answers, strict=True):
        jax.clear_caches()
        source.set(level)
        assert_allclose(way(functools.partial(call)), answer, rtol=1e-6)


@pytest.mark.parametrize(
    "call", [buffer_in_a_solver, callback, gradient_rule, rule_in_a_derivative]
)
def test_an_old_program_is_not_compiled_again_from_what_it_reads_now(call):
    first, second = Source(), Source()
    for way, source, level in ((0, first, 1), (0, first, 2), (1, second, 1), (2, second, 1)):
        assert_allclose(WAYS[way](functools.partial(call, source.set(level))), level, rtol=1e-5)


def test_a_constraint_s_rule_is_read_anew():
    constraint = jax.custom_jvp(lambda x: x - 1)
    constraint.defjvp(lambda x, change: (constraint(*x), change[0] * slope))
    for slope in (1.0, 1.25):
        found = adaptax.minimize(jnp.square, 3.0, constraints=dict(type="eq", fun=constraint))
        assert_allclose(found.multipliers, 2 / slope, rtol=1e-4)
