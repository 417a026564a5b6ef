"""Optimisers on gradients that are not exact, against what the noise is known to allow."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import METHODS, opened
from jax import lax, random
from numpy.testing import assert_allclose

import adaptax
from adaptax._momentum.methods import HB
from adaptax._momentum.noise import Noise, Stage

COUNT, N, STEPS = 16, 12, 2000
RNG = np.random.default_rng(0)
LEFT, RIGHT = (np.linalg.qr(RNG.normal(size=(m, N)))[0] for m in (3 * N, N))
SPECTRUM = np.geomspace(0.01, 1, N)
A, BEST, X0 = LEFT * np.sqrt(SPECTRUM) @ RIGHT, RNG.normal(size=N), RNG.normal(size=(COUNT, N))
SIGMA = 1e-3


def exact(x):
    a = A.astype(x.dtype)
    return a.T @ (a @ (x - BEST.astype(x.dtype)))


def excess(x):
    return np.sum(((np.float64(x) - BEST) @ A.T) ** 2, axis=-1) / 2


def normal(x, key):
    return SIGMA * random.normal(key, x.shape, x.dtype)


def rounded(bits, x):
    a, z = (lax.reduce_precision(jnp.asarray(v, x.dtype), 8, bits) for v in (A, x))
    return a.T @ lax.reduce_precision(a @ z - a @ BEST.astype(x.dtype), 8, bits)


def rows(x, key):
    a = A.astype(x.dtype)
    return a.T @ (5 * random.bernoulli(key, 0.2, (3 * N,)) * (a @ (x - BEST.astype(x.dtype))))


def sometimes(key, value):
    return jnp.where(random.bernoulli(random.fold_in(key, 1), 0.02), value, 1)


# The mean of all the gradients would leave this excess, which no method can beat.
LIMIT = SIGMA**2 * np.sum(1 / SPECTRUM) / (2 * STEPS)
# Each kind has its gradient, and the excess that the median run has to reach.
KINDS = {
    "added": (lambda x, key, k: exact(x) + normal(x, key), 10 * LIMIT),
    "late": (lambda x, key, k: exact(x) + (k > 500) * normal(x, key), 20 * LIMIT),
    "outliers": (lambda x, key, k: exact(x) + sometimes(key, 30) * normal(x, key), 200 * LIMIT),
    "NaN": (lambda x, key, k: exact(x) + sometimes(key, jnp.nan) * normal(x, key), 30 * LIMIT),
    "loud": (lambda x, key, k: exact(x) + 300 * normal(x, key), 10 * 300**2 * LIMIT),
    "stops": (lambda x, key, k: exact(x) + (k < 1400) * normal(x, key), 1e-11),
    "sampled rows": (lambda x, key, k: rows(x, key), 1e-10),
    "7 bits": (lambda x, key, k: rounded(7, x), 2.0**-16 * np.sum(BEST**2) / 4),
    "10 bits": (lambda x, key, k: rounded(10, x), 2.0**-22 * np.sum(BEST**2) / 4),
    "rounds to zero": (lambda x, key, k: jnp.round(exact(x) / 1e-3) * 1e-3, 1e-6 * N / 0.01),
}


def run(optimizer, grad, x0, key, after=lambda x: x, steps=STEPS):
    """The last parameters and state, and each step's parameters and stage."""

    def step(carry, k):
        x, state = carry
        update, state = optimizer.update(grad(x, random.fold_in(key, k), k), state, x)
        x = after(optax.apply_updates(x, update))
        return (x, state), (x, Noise.of(opened(state).tuning.noise).stage)

    return lax.scan(step, (x0, optimizer.init(x0)), jnp.arange(steps))


@functools.cache
def sweep(method):
    """Compiled once for all kinds, and for any scale of the objective and unit of x."""

    def member(index, scale, unit, x0, key):
        def grad(x, key, k):
            kinds = [lambda *given, f=f: f(*given).astype(x.dtype) for f, _ in KINDS.values()]
            return scale * lax.switch(index, kinds, x / unit, key, k)

        optimizer = getattr(adaptax, f"adaptive_{method}")()
        (x, state), _ = run(optimizer, grad, unit * x0, key)
        return x / unit, adaptax.get_noise(state) / scale

    compiled = jax.jit(jax.vmap(member, (None, None, None, 0, 0)))

    def call(kind, x0, scale=1.0, unit=1.0):
        return compiled(
            list(KINDS).index(kind), scale, unit, x0, random.split(random.key(0), COUNT)
        )

    return call


@pytest.mark.parametrize("method", [pytest.param("hb", marks=pytest.mark.core), "auto"])
def test_ends_near_the_best_that_each_kind_of_noise_allows(method, dtype, optimised):
    for kind, (_, bound) in KINDS.items():
        left = excess(sweep(method)(kind, X0.astype(dtype))[0])
        assert np.median(left) < bound and left.max() < 100 * bound, kind
    for start in (0 * X0, 1e4 * X0, BEST + X0 / 1e3):
        left = excess(sweep(method)("added", start.astype(dtype))[0])
        assert np.median(left) < 30 * LIMIT and left.max() < 1e3 * LIMIT, start[0]
    for scale, unit in ((1e-15, 1.0), (1e15, 1.0), (1.0, 1e-8), (1e8, 1e8)):
        x, noise = sweep(method)("added", X0.astype(dtype), scale, unit)
        assert np.median(excess(x)) < 10 * LIMIT, (scale, unit)
        assert_allclose(noise, SIGMA * N**0.5, rtol=0.2)


@pytest.mark.parametrize("method", [m for m in METHODS if m != "hb"])
def test_every_method_tells_noise_from_curvature(method, strict):
    optimizer, (grad, bound) = getattr(adaptax, f"adaptive_{method}")(), KINDS["added"]
    (x, state), _ = run(optimizer, grad, np.float32(BEST + X0[0] / 100), random.key(0))
    assert excess(adaptax.get_iterate(state, x)) < 10 * bound and adaptax.get_noise(state) > SIGMA


def test_steps_shrink_as_the_run_goes_on(optimised):
    grad, x0 = KINDS["added"][0], np.float32(X0[0])
    path = run(adaptax.adaptive_hb(), grad, x0, random.key(0), steps=20_000)[1][0]
    lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
    assert lengths[-1000:].mean() < lengths[1000:2000].mean() / 4
    assert excess(path[-1000:]).mean() < excess(path[1000:2000]).mean() / 4


def test_a_test_costs_two_gradients_and_changes_no_later_step(x64, monkeypatch):
    """Sharp bends raise L as noise does."""

    def path(method):
        def grad(x, key, k):
            return jnp.clip(jnp.array([1.0, 0.3]) * x, -1, 1) + 1e-4 * x

        (_, state), (xs, stages) = run(
            adaptax.adaptive(method), grad, jnp.array([300.0, 100.0]), random.key(0), steps=50
        )
        assert adaptax.get_noise(state) == 0
        return np.asarray(xs), np.asarray(stages) == Stage.TEST

    tested, begun = path(HB)
    with monkeypatch.context() as patch:
        patch.setattr("adaptax._momentum.noise.has_risen", lambda base, value, stuck: value < 0)
        plain, _ = path(dataclasses.replace(HB, mu=lambda rate: HB.mu(rate)))  # Traced afresh.
    kept = tested[~begun & ~np.roll(begun, 1)]
    assert begun.any()
    assert_allclose(kept, plain[: len(kept)], atol=1e-6)
    # No move of a test is short enough to be taken for convergence.
    moves, k = np.linalg.norm(np.diff(tested, axis=0), axis=1), np.argmax(begun)
    assert_allclose(moves[k - 1 : k + 1], moves[k - 2], rtol=0.01)


@pytest.mark.parametrize("method", ["hb", "auto"])
def test_noise_at_a_bound_is_averaged_too(method, optimised):
    optimizer, (grad, _) = getattr(adaptax, f"adaptive_{method}")(), KINDS["added"]

    def end(x0, key):
        return run(optimizer, grad, x0, key, jax.nn.relu)[0][0]

    ends = jax.jit(jax.vmap(end))(np.float32(abs(X0)), random.split(random.key(0), COUNT))
    right = scipy.optimize.nnls(A, A @ BEST)[0]
    assert (right == 0).sum() > 2 and np.median(excess(ends - right + BEST)) < 30 * LIMIT


@pytest.mark.parametrize("kind", [jnp.bfloat16, jnp.float16])
def test_half_precision_stays_finite_and_gets_near(kind, optimised):
    def end(x0, key):
        def grad(x, key, k):
            return KINDS["added"][0](x.astype(np.float32), key, k).astype(kind)

        return run(adaptax.adaptive_hb(), grad, x0.astype(kind), key)[0][0]

    ends = jax.jit(jax.vmap(end))(np.float32(X0), random.split(random.key(0), COUNT))
    left, floor = excess(np.float32(ends)), float(jnp.finfo(kind).eps) ** 2 * np.sum(BEST**2)
    assert left.max() < 10 * floor + 100 * LIMIT


def test_a_lipschitz_given_at_every_step_is_never_tested():
    """The proof of convergence assumes that every step is the method's own."""
    optimizer = adaptax.adaptive_nag()
    fixed = optax.GradientTransformation(
        optimizer.init, functools.partial(optimizer.update, lipschitz=1.0)
    )
    (x, _), (_, stages) = run(fixed, KINDS["added"][0], np.float32(X0[0]), random.key(0), steps=300)
    assert not stages.any() and excess(x) < 1e-3


def test_a_metric_that_noise_has_collapsed_starts_again_when_the_noise_stops(optimised):
    """With one variable that takes only a few steps."""

    def end(key):
        def grad(x, key, k):
            return x - 1.2 + (k < 500) * 10 * normal(x, key)

        return run(adaptax.adaptive_auto(), grad, random.normal(key, (1,)), key)[0][0]

    assert_allclose(jax.jit(jax.vmap(end))(random.split(random.key(0), 100)), 1.2, atol=1e-4)


def test_the_rounding_of_a_flat_gradient_is_not_noise(optimised):
    """Far from the answer a clipped gradient hardly changes, and the watchdog raises L."""

    def end(x0):
        def grad(x, key, k):
            return exact(x) / jnp.maximum(1e-2, jnp.linalg.norm(exact(x)))

        return run(adaptax.adaptive_hb(), grad, x0, random.key(0))[0][0]

    starts = np.float32(30 * np.random.default_rng(0).normal(size=(200, N)))
    assert excess(jax.jit(jax.vmap(end))(starts)).max() < 1e-8


@pytest.mark.parametrize("make", [adaptax.adaptive_hb, adaptax.adaptive_auto])
def test_float32_parameters_keep_their_types_when_float64_is_enabled(make, x64, strict):
    def step(x):
        optimizer = make()
        state = optimizer.init(x)
        return (x, state), optimizer.update(x, state, x)

    before, after = jax.eval_shape(step, jnp.ones(N, jnp.float32))
    assert [x.dtype for x in jax.tree.leaves(before)] == [x.dtype for x in jax.tree.leaves(after)]
    assert np.float64 not in {x.dtype.type for x in jax.tree.leaves(after)}
