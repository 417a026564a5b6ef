"""Sweeps under vmap, where a member gets a metric only if it asks for one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import AS_USERS, quadratic
from numpy.testing import assert_allclose

from adaptax import minimize
from adaptax._metric.state import Phase


def sweep(s, **options):
    return minimize(quadratic, jnp.zeros_like(s), args=(s,), **options)


@pytest.mark.core
def test_only_the_members_that_need_a_metric_leave_heavy_ball(x64):
    rng = np.random.default_rng(0)
    hard = rng.permutation(40) < 11
    spectra = np.where(hard[:, None], 1e8, 20) ** rng.random((40, 40))
    ours, plain = (
        jax.vmap(lambda s, m=m: sweep(s, rtol=1e-12, max_steps=999, method=m))(spectra)
        for m in ("auto", "hb")
    )
    assert ours.success.all() and not plain.success[hard].all()
    assert (
        ours.state.optimizer.method.tolist() == np.where(hard, Phase.DENSE, Phase.MOMENTUM).tolist()
    )
    assert ours.grad_evals[~hard].tolist() == plain.grad_evals[~hard].tolist()
    assert_allclose(ours.x, 1, rtol=1e-4)


def test_a_large_batch_holds_few_dense_metrics():
    batch = jax.ShapeDtypeStruct((100_000, 128), jnp.float32)
    compiled = jax.jit(jax.vmap(lambda s: sweep(s, rtol=1e-6).x)).lower(batch).compile(AS_USERS)
    assert compiled.memory_analysis().temp_size_in_bytes < 12 * 4 * batch.size


def test_members_that_communicate_stay_together():
    def solve(s):
        def fun(x):
            return quadratic(x, s, jax.lax.pmean(s, "members"))

        return minimize(fun, jnp.zeros(16), rtol=1e-6).x

    spectra = jnp.linspace(1, 9, 48).reshape(3, 16)
    assert_allclose(jax.vmap(solve, axis_name="members")(spectra)[0], spectra.mean(0), rtol=1e-4)


def test_a_float32_sweep_at_its_rounding_floor_stays_with_heavy_ball():
    rng = np.random.default_rng(0)
    axes, centre = np.linalg.qr(rng.standard_normal((40, 40)))[0], rng.standard_normal(40)

    def solve(s):
        return minimize(lambda x: quadratic(axes @ x, s, centre), jnp.zeros(40), rtol=1e-12)

    result = jax.vmap(solve)(jnp.asarray(rng.uniform(1, 30, (50, 40))))
    assert_allclose(result.x, np.tile(centre @ axes, (50, 1)), atol=1e-5)
    assert np.all(result.state.optimizer.method == Phase.MOMENTUM)


def test_a_batch_takes_few_more_evaluations_than_its_slowest_member():
    """Members end their probes at different times, and the first must not run on alone."""
    calls, rng = [], np.random.default_rng(0)

    def fun(x, centre):
        jax.debug.callback(lambda: calls.append(None))
        return quadratic(x, jnp.geomspace(1, 1e4, 8), centre) + jnp.sum(x - centre) ** 2

    x0 = rng.uniform(1, 2, (30, 8)) * (rng.random((30, 8)) < rng.random((30, 1)))
    result = jax.vmap(lambda x0, c: minimize(fun, x0, args=(c,)))(x0, rng.uniform(1, 2, (30, 8)))
    jax.effects_barrier()
    assert result.success.all() and len(calls) < 2 * result.grad_evals.max()
