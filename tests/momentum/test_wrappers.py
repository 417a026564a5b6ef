"""Loops and wrappers in which an optimiser could fail without a word."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import train
from numpy.testing import assert_allclose

import adaptax

COUNT, N = 100, 8
MAKERS = dict(
    hb=adaptax.adaptive_hb,
    dense=adaptax.adaptive_auto,
    limited=functools.partial(adaptax.adaptive_auto, metric="limited"),
)


def problems(dtype=np.float32):
    """Least squares with conditions from 100 to 1,000, L = 200 and a residual: A, y and x*."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(COUNT, m, N)))[0] for m in (3 * N, N))
    spectra = 200 * 10 ** (rng.uniform(2, 3, (COUNT, 1, 1)) * np.linspace(-1, 0, N))
    a = left * np.sqrt(spectra) @ right
    y = np.einsum("kij,kj->ki", a, rng.normal(size=(COUNT, N))) + rng.normal(size=(COUNT, 3 * N))
    return a.astype(dtype), y.astype(dtype), np.einsum("kij,kj->ki", np.linalg.pinv(a), y)


def slope(a, y):
    return lambda x: a.T @ (a @ x - y)


def errors(found, right):
    return np.linalg.norm(found - right, axis=1) / np.linalg.norm(right, axis=1)


def blind(optimizer):
    """The same, but not given `params`."""
    return optax.GradientTransformation(optimizer.init, lambda g, s, _: optimizer.update(g, s))


@pytest.mark.parametrize(
    ("name", "wrap"), [("dense", optax.chain), ("dense", blind), ("limited", optax.chain)]
)
def test_follows_a_small_change_long_after_converging(name, wrap, dtype, optimised):
    optimizer = wrap(MAKERS[name]())

    def run(a, y, x0):
        def epoch(carry, factor):
            x, state, _ = train(optimizer, slope(a, factor * y), carry[0], 500, carry[1])
            return (x, state), (x, adaptax.get_lipschitz(state))

        return jax.lax.scan(epoch, (x0, optimizer.init(x0)), jnp.array([1, 1.005], dtype))[1]

    a, y, right = problems(dtype)
    x0 = np.where(np.arange(COUNT)[:, None] % 2, np.ones(N, dtype), 0)
    ends, lipschitz = jax.jit(jax.vmap(run))(a, y, x0)
    assert errors(ends[:, 1], 1.005 * right).max() < (1e-4 if dtype is np.float32 else 1e-11)
    assert np.all((lipschitz > 10) & (lipschitz < 4000))


def test_the_derivative_through_a_converged_loop_is_that_of_the_answer():
    """The answer is linear in y."""

    def derivatives(a, y):
        def end(factor):
            return train(adaptax.adaptive_auto(), slope(a, factor * y), jnp.ones(N), 300)[0]

        return jax.jvp(end, (1.0,), (1.0,))[1], jax.grad(lambda f: end(f).sum())(1.0)

    a, y, right = problems()
    forward, backward = jax.jit(jax.vmap(derivatives))(a, y)
    assert np.isfinite(forward).all() and np.mean(errors(forward, right) < 1e-2) >= 0.97
    assert np.mean(abs(backward - right.sum(1)) < 1e-2 * abs(right).sum(1)) >= 0.97


@pytest.mark.parametrize("name", ["hb", "dense"])
def test_a_group_may_have_a_rate_of_its_own(name, optimised):
    def run(rates, a, y):
        optimizer = optax.chain(MAKERS[name](), optax.stateless(lambda u, _: rates * u))
        return train(optimizer, slope(a, y), jnp.ones(N), 1500)[0]

    a, y, right = problems()
    solve = jax.jit(jax.vmap(run, (None, 0, 0)))
    for rates in ([1, 0.1], [1, 10], [0.5, 0.05], [1, 0.3, 0.1, 1]):
        assert errors(solve(np.resize(np.float32(rates), N), a, y), right).max() < 1e-3, rates


@pytest.mark.parametrize("name", ["hb", "dense"])
def test_each_half_of_the_parameters_may_have_its_own_optimiser(name, optimised):
    optimizer = optax.partition({0: MAKERS[name](), 1: MAKERS[name]()}, (0, 1))

    def run(a, y):
        def grad(halves):
            return tuple(jnp.split(slope(a, y)(jnp.concatenate(halves)), 2))

        return jnp.concatenate(train(optimizer, grad, (jnp.ones(N // 2),) * 2, 3000)[0])

    a, y, right = problems()
    assert errors(jax.jit(jax.vmap(run))(a, y), right).max() < 1e-3


@pytest.mark.parametrize("name", ["hb", "dense"])
def test_a_wrap_never_leads_to_a_bolder_step(name, optimised):
    """Twelve points on a ring, joined by springs, end evenly spaced and in their first order."""

    def gaps(x):
        return (jnp.roll(x, -1) - x + 0.5) % 1 - 0.5

    def run(x0):
        grad = jax.grad(lambda x: jnp.sum(gaps(x) ** 2))
        return gaps(train(MAKERS[name](), grad, x0, 300, None, lambda x: x % 1)[0])

    rng = np.random.default_rng(0)
    x0 = (np.arange(12) / 12 + rng.uniform(-0.04, 0.04, (COUNT, 12))) % 1
    assert_allclose(jax.jit(jax.vmap(run))(np.float32(x0)), 1 / 12, atol=1e-4)


@pytest.mark.parametrize(("n", "start"), [(8, 0.0), (200, 0.0)])
def test_no_probe_looks_like_convergence_to_optimistix(n, start, x64):
    optimistix = pytest.importorskip("optimistix")
    solver = optimistix.OptaxMinimiser(adaptax.adaptive_auto(), 1e-4, 1e-4)

    def run(curvatures, centre):
        def fun(x, _):
            return curvatures @ (x - centre) ** 2

        x0 = jnp.full(n, start)
        return optimistix.minimise(fun, solver, x0, max_steps=3000, throw=False).value

    rng = np.random.default_rng(0)
    centres = 3 + rng.normal(size=(20, n))
    assert errors(jax.vmap(run)(10 ** rng.uniform(-2, 2, (20, n)), centres), centres).max() < 1e-2


@pytest.mark.parametrize("name", ["hb", "dense"])
def test_backs_off_from_a_negative_variance_when_it_is_shown_the_nan(name):
    def run(sample):
        def surprise(p):
            return jnp.mean((sample - p[0]) ** 2) / p[1] + 2 * jnp.log(jnp.sqrt(p[1]))

        return train(MAKERS[name](), jax.grad(surprise), jnp.array([0.0, 5.0]), 600)[0]

    samples = np.random.default_rng(0).normal(1, 0.3, (50, 20)).astype(np.float32)
    right = np.c_[samples.mean(1), samples.var(1)]
    assert_allclose(jax.jit(jax.vmap(run))(samples), right, rtol=1e-3)


@pytest.mark.parametrize("link", ["zero_nans", "apply_if_finite", "apply_every", "ema"])
def test_the_manual_names_a_chain_that_cannot_work(link):
    page = (Path(__file__).parents[2] / "docs/guide/optax.md").read_text()
    assert f"`{link}`" in page.split("## Chains that cannot work")[1].split("\n## ")[0]


@pytest.mark.parametrize("name", ["hb", "dense", "limited", "published"])
def test_lookahead_can_reset_the_state(name):
    published = functools.partial(adaptax.adaptive_nag, 200.0, safeguard=False)
    inner = MAKERS.get(name, published)()
    optimizer, (a, y, _) = optax.lookahead(inner, 12, 1.0, reset_state=True), problems()
    grad, start = slope(a[0], y[0]), optax.LookaheadParams.init_synced(jnp.zeros(N))
    end, state, _ = train(optimizer, lambda p: grad(p.fast), start, 24)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
    assert np.linalg.norm(grad(end.slow)) < np.linalg.norm(grad(start.slow)) / 2


@pytest.mark.parametrize("name", MAKERS)
def test_no_field_has_the_name_of_one_of_optax(name):
    classes = [*vars(optax).values(), *vars(optax.contrib).values()]
    states = [c for c in classes if isinstance(c, type) and c.__name__.endswith("State")]
    theirs = {field for state in states for field in getattr(state, "_fields", ())}
    assert {"value", "scale", "mu", "count"} <= theirs
    state = MAKERS[name]().init(jnp.zeros(N))
    assert not [field for field in theirs if optax.tree.get_all_with_path(state, field)]


def test_optax_finds_the_fields_of_the_other_links():
    links = (
        optax.scale_by_backtracking_linesearch(5, store_grad=True),
        optax.contrib.reduce_on_plateau(),
    )
    state = optax.chain(adaptax.adaptive_auto(metric="limited"), *links).init(jnp.zeros(N))
    value, grad = optax.value_and_grad_from_state(lambda x: jnp.sum(x + 1))(
        jnp.zeros(N), state=state
    )
    assert value == N and np.all(grad == 1) and optax.tree.get(state, "scale") == 1
