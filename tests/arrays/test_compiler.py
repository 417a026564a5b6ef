"""What the compiled step is made of, and the paths that only large or many leaves take."""

import math
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import AS_USERS, opened, quadratic, train
from numpy.testing import assert_allclose

import adaptax
from adaptax._arrays import reduce

N = 50_021
LOOPS = dict(
    optax=lambda x, s: train(adaptax.adaptive_hb(), lambda x: s * (x - 1), x, 9)[0],
    minimize=lambda x, s: adaptax.minimize(quadratic, x, args=(s,), method="hb", rtol=1e-5).x,
    auto=lambda x, s: adaptax.minimize(quadratic, x, args=(s,)).x,
    vmap=lambda x, s: jax.vmap(LOOPS["minimize"])(jnp.stack([x, -x]), jnp.stack([s, s])),
)


def compiled(loop, n):
    return jax.jit(LOOPS[loop]).lower(jnp.ones(n), jnp.ones(n)).compile(AS_USERS)


@pytest.mark.skipif(jax.devices() != jax.devices("cpu")[:1], reason="promised on one CPU")
@pytest.mark.parametrize("loop", ["optax", "minimize"])
@pytest.mark.core
def test_the_loop_copies_no_vector(loop):
    inner, entry = compiled(loop, N).as_text().split("\nENTRY")
    copy = rf"{N}\]\S* copy\("
    assert re.search(copy, entry) and not re.search(copy, inner)


def test_a_sweep_copies_only_what_a_single_solve_does():
    alone, swept = (compiled(loop, N).as_text() for loop in ("minimize", "vmap"))
    copy = rf"{N}\]\S* copy\("
    assert 0 < len(re.findall(copy, swept)) <= len(re.findall(copy, alone))


def test_memory_is_a_few_vectors_at_any_size():
    state = adaptax.adaptive_hb().init(jnp.ones(N))
    assert 3 * N < sum(leaf.size for leaf in jax.tree.leaves(state)) <= 3 * N + 60
    for n in (N, 100 * N):
        assert compiled("minimize", n).memory_analysis().temp_size_in_bytes < 8 * 4 * n
    assert compiled("auto", 10**6).memory_analysis().temp_size_in_bytes < 28 * 4 * 10**6


def test_the_objective_is_compiled_once():
    def fun(x):
        return jnp.sum(jax.lax.erf(x - 1) ** 2)

    for n in (3, 300):
        solve = jax.jit(lambda x: adaptax.minimize(fun, x, bounds=(0, 2)))
        assert solve.lower(jnp.zeros(n)).as_text().count("chlo.erf") == 1


@pytest.mark.parametrize("shape", [(2**14,), (N,), (301, 299), (3_000_001,)], ids=str)
def test_long_norms_keep_their_digits(shape, dtype):
    slope = np.random.default_rng(0).uniform(0.9, 1.1, shape).astype(dtype)
    optimizer = adaptax.adaptive_hb()
    state = optimizer.update(slope, optimizer.init(3 * slope))[1]
    norm = math.sqrt(np.sum(np.float64(slope) ** 2))
    assert_allclose(opened(state).tuning.estimator.norm, norm, rtol=30 * np.finfo(dtype).eps)
    length = 0.03 * math.sqrt(slope.size) / np.mean(1 / np.float64(slope))
    assert_allclose(adaptax.get_lipschitz(state), norm / length, rtol=60 * np.finfo(dtype).eps)


@pytest.mark.parametrize("entry", [0.0, 1e-30, 1e30])
def test_the_norm_of_a_constant_survives_folding(entry):
    norm = jax.jit(lambda: reduce.LOCAL.norm(jnp.full(4, entry, jnp.float32)))()
    assert_allclose(norm, 2 * entry, rtol=1e-6)


def many_leaves():
    shapes = [(), (3,), (2, 2), (0,), (1, 5)] * 2
    rng = np.random.default_rng(0)
    real = [jnp.asarray(rng.uniform(1, 9, shape)) for shape in shapes]
    return dict(real=real, complex=[x * (1 + 1j) for x in real], large=jnp.full(70_000, 2.0))


def misfit(x, target, weight=1.0):
    terms = jax.tree.map(lambda x, t: jnp.sum(abs(t) * ((x - t) * jnp.conj(x - t)).real), x, target)
    return weight * sum(jax.tree.leaves(terms)) / 2


def test_many_leaves_solve_resume_and_differentiate(x64):
    target = many_leaves()
    x0 = jax.tree.map(jnp.zeros_like, target)
    options = dict(args=(target,), rtol=1e-11, metric="limited")
    first = adaptax.minimize(misfit, x0, max_steps=3, **options)
    result = adaptax.minimize(misfit, x0, state=first.state, **options)
    chex.assert_trees_all_close(result.x, target, rtol=1e-7)
    chex.assert_trees_all_equal_shapes_and_dtypes(result.state.optimizer.last_grad, target)

    def shrunk(weight):
        options = dict(prox=adaptax.prox.l1(0.1), rtol=1e-10, method="hb")
        return adaptax.minimize(misfit, x0["real"], args=(target["real"], weight), **options).x

    x, slope = jax.jit(lambda w: jax.jvp(shrunk, (w,), (1.0,)))(2.0)
    for leaf, dot, t in zip(x, slope, target["real"], strict=True):
        assert_allclose(leaf, t - 0.05 / t, rtol=1e-6)
        assert_allclose(dot, 0.025 / t, rtol=1e-4)


def test_many_leaves_step_as_one_vector_does(x64):
    scales = many_leaves()["real"]
    flat = jnp.concatenate([s.ravel() for s in scales])

    def run(s):
        def grad(x):
            return jax.tree.map(lambda s, x: s * (x - 1), s, x)

        return train(adaptax.adaptive_hb(), grad, jax.tree.map(jnp.zeros_like, s), 12)[0]

    assert_allclose(np.concatenate([x.ravel() for x in run(scales)]), run(flat), rtol=1e-10)


def test_many_leaves_take_a_preconditioner():
    scales = many_leaves()["real"]
    result = adaptax.solve(
        lambda x: jax.tree.map(jnp.multiply, scales, x),
        scales,
        preconditioner=lambda r: jax.tree.map(lambda r, s: r / s**0.5, r, scales),
    )
    chex.assert_trees_all_close(result.x, jax.tree.map(jnp.ones_like, scales), rtol=1e-3)


def test_a_solve_exports_for_any_size():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), jnp.float32)

    def solve(x, s):
        options = dict(bounds=(0.0, 0.6), prox=adaptax.prox.l1(0.5))
        return adaptax.minimize(quadratic, x, args=(s,), **options).x

    exported, s = jax.export.export(jax.jit(solve))(shape, shape), jnp.arange(1.0, 8)
    assert_allclose(exported.call(0 * s, s), np.minimum(1 - 0.5 / s, 0.6), atol=1e-3)
