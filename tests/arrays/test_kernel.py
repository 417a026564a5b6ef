"""The request for a kernel changes no answer, and never makes a program fail to compile."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from numpy.testing import assert_allclose, assert_array_equal

import adaptax
from adaptax._api import driver
from adaptax._arrays import control, staging
from adaptax._arrays.kernel import kernel
from adaptax._tracing import jaxprs

# Each maps a vector to one as long, by way of a table of any height.
OPERATIONS = [
    lambda v, a: jnp.tanh(a @ v) @ a / len(a),
    lambda v, a: v * special.logsumexp(a * v) / 9,
    lambda v, a: v + jnp.cos(a * v).mean(0),
    lambda v, a: v * (a @ jnp.outer(v, v)).mean(),
    lambda v, a: v + abs(a * v).max(),
    lambda v, a: jnp.sort(v),
    lambda v, a: v[np.arange(len(v)) * 3 % len(v)],
    lambda v, a: v.at[0].add(v[-1]),
    lambda v, a: jnp.fft.ifft(jnp.fft.fft(v) / 2).real,
    lambda v, a: jnp.cumsum(v) / len(v),
    lambda v, a: jnp.roll(v, 1) - v[::-1],
    lambda v, a: jnp.convolve(v, a[0, :2], mode="same"),
    lambda v, a: jnp.linalg.solve(jnp.eye(len(v)) + jnp.outer(v, v), v),
    lambda v, a: special.erf(v) + special.gammaln(2 + v * v) + jnp.arctan(v),
    lambda v, a: jax.nn.softplus(v) * jax.nn.softmax(v) + jax.nn.relu(v),
    lambda v, a: lax.scan(lambda c, row: (jnp.sin(c + row), None), v, a[:5])[0],
    lambda v, a: lax.cond(v[0] > 0, jnp.sin, jnp.cos, v),
    lambda v, a: jnp.einsum("bij,bj->bi", a[:3, None] * v[:, None], a[:3]).mean(0) / len(v),
    lambda v, a: v + 0 * a[0],
]


def generated(seed):
    """An objective, and its start. The sizes lie on both sides of those at which XLA changes."""
    rng = np.random.default_rng(seed)
    n, rows = rng.choice([2, 7, 8, 64]), rng.choice([3, 63, 64, 600, 2100])
    table = rng.normal(size=(rows, n)).astype(np.float32)
    chosen = [OPERATIONS[k] for k in (seed % len(OPERATIONS), rng.integers(len(OPERATIONS)))]

    def fun(x, centre):
        v = x
        for operation in chosen:
            v = operation(v, jnp.asarray(table, x.dtype))
        return ((x - centre) ** 2).sum() + jnp.sin(v).sum() / 100

    return fun, jnp.asarray(rng.normal(size=n))


@pytest.mark.core
@pytest.mark.parametrize("seed", range(len(OPERATIONS)))
def test_a_generated_loop_compiles_and_gives_the_plain_answer(seed):
    with jax.enable_x64(seed % 2 == 1):
        fun, x0 = generated(seed)

        def descend(loop, centre):
            def step(carry):
                return carry[0] + 1, carry[1] - jax.grad(fun)(carry[1], centre) / 9

            return loop(lambda carry: carry[0] < 4 + centre, step, (jnp.int32(0), x0))[1]

        ours, centres = kernel(lambda c: descend(control.loop, c), True), jnp.arange(3.0)
        plain = jax.jit(jax.vmap(lambda c: descend(lax.while_loop, c)))(centres)
        assert_allclose(jax.jit(jax.vmap(ours))(centres), plain, atol=1e-4)


@pytest.mark.core
@pytest.mark.parametrize("seed", [0, 6, 14])
def test_a_generated_objective_is_solved_as_without_kernels(seed, x64, monkeypatch):
    fun, x0 = generated(seed)

    def solve(centre):
        return adaptax.minimize(fun, x0, args=(centre,), method="hb", rtol=1e-9).x

    centres = jnp.linspace(1, 2, 3)
    found = jax.jit(jax.vmap(solve))(centres)
    assert abs(jax.jit(jax.vmap(jax.grad(fun)))(found, centres)).max() < 1e-7
    monkeypatch.setattr(staging, "is_wanted", lambda: False)
    monkeypatch.setattr(driver, "_variants", lambda fun, jit, _: lambda _: driver._anew(fun, jit))
    plain = jax.jit(lambda centre: solve(centre)).lower(centres[1])
    assert "xla_cpu_small_call" not in plain.as_text()
    assert_allclose(found[1], plain.compile()(centres[1]), atol=1e-7)


@pytest.mark.core
def test_arguments_that_are_constant_or_have_no_effect():
    def fun(a, b, c):
        return lax.fori_loop(0, 9, lambda _, v: jnp.where(False, c, v * b + 1), a) + 0 * c

    found = jax.jit(lambda a, c: kernel(fun, True)(a, jnp.ones(3) * 2, c))(
        jnp.zeros(3), jnp.ones(3)
    )
    assert_array_equal(found, 511)


def test_a_sweep_is_one_kernel_on_a_cpu_and_none_on_a_gpu():
    def solve(s):
        return adaptax.minimize(lambda x: s @ x**2, jnp.ones(9), method="hb", rtol=1e-5).x

    traced = jax.jit(jax.vmap(solve)).trace(jnp.ones((30, 9)))
    cpu, gpu = (traced.lower(lowering_platforms=(p,)).as_text() for p in ("cpu", "cuda"))
    assert cpu.count("xla_cpu_small_call") == 1 and "xla_cpu_small_call" not in gpu


def test_an_update_has_no_loop_on_a_gpu():
    optimizer, x = adaptax.adaptive_hb(), jnp.ones(1000)
    traced = jax.jit(optimizer.update).trace(x, jax.eval_shape(optimizer.init, x), x)
    assert "while" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_resting_member_takes_no_turn_of_an_inner_loop():
    def member(flag, n):
        def count(k):
            return control.loop(lambda k: k != n, lambda k: k + 1, k)

        return control.when(flag, count, jnp.int32(0))

    found = jax.jit(jax.vmap(member))(jnp.array([True, False]), jnp.array([3, -1]))
    assert found.tolist() == [3, 0]


def test_the_main_calls_do_not_grow():
    """Compile time follows these counts of equations. A change that raises one has to say why."""
    x, hb = jnp.ones(1000), adaptax.adaptive_hb()

    def count(fun, *arguments):
        return len(list(jaxprs.walk(jax.make_jaxpr(fun)(*arguments).eqns)))

    def solver(**options):
        return lambda a: adaptax.minimize(lambda x: a @ jnp.cosh(x), x, **options).x

    assert count(hb.update, x, jax.eval_shape(hb.init, x), x) < 1600
    assert count(jax.vmap(solver(method="hb", rtol=1e-5)), jnp.ones((256, 1000))) < 1400
    # The check takes about 600 of these to search for saddles, and to tell kinks and noise.
    assert count(jax.vmap(solver()), jnp.ones((256, 1000))) < 4900
