"""Sweeps under vmap, which run heavy ball first, and give a metric to the members that ask."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import quadratic
from numpy.testing import assert_allclose

from adaptax import minimize
from adaptax._step.auto.state import DENSE, MOMENTUM


def sweep(s, **options):
    return minimize(quadratic, jnp.zeros_like(s), args=(s,), **options)


def test_only_the_members_that_need_a_metric_leave_heavy_ball(x64):
    rng = np.random.default_rng(0)
    hard = rng.permutation(40) < 11
    spectra = np.where(hard[:, None], 1e8, 20) ** rng.random((40, 16))
    ours, plain = (
        jax.vmap(lambda s, m=m: sweep(s, rtol=1e-12, max_steps=999, method=m))(spectra)
        for m in ("auto", "hb")
    )
    assert ours.success.all() and not plain.success[hard].all()
    assert ours.state.optimizer.method.tolist() == np.where(hard, DENSE, MOMENTUM).tolist()
    assert ours.grad_evals[~hard].tolist() == plain.grad_evals[~hard].tolist()
    assert_allclose(ours.x, 1, rtol=1e-4)


def test_a_large_batch_holds_few_dense_metrics():
    batch = jax.ShapeDtypeStruct((100_000, 128), jnp.float32)
    compiled = jax.jit(jax.vmap(lambda s: sweep(s, rtol=1e-6).x)).lower(batch).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 12 * 4 * batch.size


def test_members_that_communicate_stay_together():
    def solve(s):
        def fun(x):
            return quadratic(x, s, jax.lax.pmean(s, "members"))

        return minimize(fun, jnp.zeros(16), rtol=1e-6).x

    spectra = jnp.linspace(1, 9, 48).reshape(3, 16)
    assert_allclose(jax.vmap(solve, axis_name="members")(spectra)[0], spectra.mean(0), rtol=1e-4)
