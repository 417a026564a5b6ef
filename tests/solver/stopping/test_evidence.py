"""Success needs evidence: what the check could not measure does not pass."""

import jax
import jax.numpy as jnp
import landscapes
import numpy as np
import pytest
import scipy.optimize
from helpers import chosen
from landscapes import DEGENERATE, KINDS, TRAPS

import adaptax
from adaptax import Status

T = np.linspace(0, 10, 40)


def each(fun, starts, data, dtype=np.float32, **options):
    members = jax.tree.map(lambda a: jnp.asarray(a, dtype), (starts, data))
    return jax.lax.map(lambda m: adaptax.minimize(fun, m[0], args=(m[1],), **options), members)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("n", "wide", "method"),
    [(2, False, None), (12, True, None), (300, False, None), (150, True, None), (40, False, "hb")],
)
def test_generated_traps_are_left_or_not_passed_and_degenerate_minima_pass(n, wide, method):
    with jax.enable_x64(wide):
        excess, status, _ = landscapes.solved(
            n, np.float64 if wide else np.float32, 8, method=method
        )
    passed, right = status == Status.CONVERGED, excess < (1e-10 if wide else 2e-5)
    assert (passed & right)[: len(TRAPS)].all()
    assert not passed[KINDS.index(landscapes.tail)].any()
    assert (right | ~passed)[KINDS.index(landscapes.peak)].all()
    assert (right | ~passed)[-len(DEGENERATE) :].all() and passed[-len(DEGENERATE) :].mean() >= 0.95


def test_a_product_is_fitted_from_zeros(dtype):
    rng, t = np.random.default_rng(0), (T / 5 - 1).astype(dtype)
    truth = rng.uniform(0.5, 2, (40, 3))
    y = truth[:, :1] * np.tanh(truth[:, 1:2] * t) + truth[:, 2:]
    r = each(lambda p, y: jnp.sum((p[0] * jnp.tanh(p[1] * t) + p[2] - y) ** 2), 0 * truth, y, dtype)
    assert r.success.all() and np.allclose(abs(r.x), truth, atol=1e-3)


@pytest.mark.parametrize("width", [2, 8])
def test_a_deep_network_does_not_pass_at_its_zeros(width):
    t = jnp.linspace(-1, 1, 20)[:, None]

    def loss(layers):
        h = t
        for weights, bias in layers[:-1]:
            h = jnp.tanh(h @ weights + bias)
        return jnp.mean((h @ layers[-1][0] + layers[-1][1] - jnp.tanh(t) - 0.5) ** 2)

    sizes = [(1, width), (width, width), (width, width), (width, 1)]
    r = adaptax.minimize(loss, [(jnp.zeros(s), jnp.zeros(s[1])) for s in sizes], max_steps=300)
    assert not r.success or r.value < 1e-3


def test_a_saddle_of_higher_order_is_left_under_a_constraint():
    fun = chosen(lambda x, k=k: (jnp.prod(x[:k]) - 1) ** 2 + (x[4] - 1) ** 2 for k in (2, 3, 4))
    cap = {"type": "ineq", "fun": lambda x: 0.5 - x[4]}
    for k in range(3):
        r = adaptax.minimize(fun, jnp.zeros(5), args=jnp.int32(k), constraints=cap)
        assert r.success and abs(r.value - 0.25) < 1e-4 and not r.x[k + 2 : 4].any()


def test_a_floor_that_bends_away_from_every_line_is_followed(dtype):
    """Peano's surface rises along each line through the origin, and falls along a parabola."""
    r = adaptax.minimize(
        lambda x: (x[1] - 1 - x[0] ** 2) * (x[1] - 1 - 3 * x[0] ** 2) + x[0] ** 6,
        np.zeros(2, dtype),
    )
    assert r.success and np.isclose(r.value, -4 / 27, atol=1e-5)


def test_a_distant_peak_is_found_or_the_plateau_is_reported():
    rng = np.random.default_rng(0)
    y = rng.uniform(0.5, 2, (60, 1)) * np.exp(-((T - rng.uniform(3, 7, (60, 1))) ** 2) / 2)
    starts = np.c_[np.ones(60), rng.uniform(22, 40, 60), rng.uniform(0.3, 1, 60)]
    r = each(
        lambda p, y: jnp.sum((p[0] * jnp.exp(-(((T - p[1]) / p[2]) ** 2) / 2) - y) ** 2), starts, y
    )
    spike = (abs(r.x[:, 2]) < 0.1) & (
        abs(r.x[:, 1] - 5) < 5.5
    )  # It fits one point: a local minimum.
    assert (~r.success | (r.value < 1e-6) | spike).all() and (r.value < 1e-6).any()


def test_a_tail_along_a_valley_never_passes(dtype):
    starts = np.random.default_rng(0).normal(size=(200, 2))
    r = each(
        lambda x, c: jnp.exp(-x.sum()) + (x[1] - x[0] - 1) ** 2 + c,
        starts,
        np.arange(200) % 2,
        dtype,
    )
    assert not r.success.any()


def test_a_slope_that_rounding_drowns_is_not_taken_for_zero():
    def valley(x, width):
        return ((x.sum() - 1.4) / width) ** 2 + jnp.sum((x - jnp.array([0.6, 0.8])) ** 2) / 0.005**2

    rng = np.random.default_rng(0)
    starts = [1, 0.1] + np.r_[np.zeros((1, 2)), 0.1 * rng.normal(size=(59, 2))]
    r = each(valley, starts, np.r_[1e-9, 10 ** rng.uniform(-11, -4, 59)])
    assert (~r.success | (abs(r.x[:, 0] - 0.6) < 1e-3)).all() and r.success.mean() > 0.3


def test_a_gentle_ridge_among_many_variables_is_left():
    rng, n = np.random.default_rng(0), 200
    axes, spectrum = (
        np.linalg.qr(rng.normal(size=(n, n)))[0],
        np.r_[-1e-3, np.geomspace(0.01, 1, n - 1)],
    )
    starts, centres = rng.normal(size=(2, 8, n)) * (np.arange(n) > 0)

    def fun(x, centre):
        return spectrum @ (axes @ x - centre) ** 2 / 2 + 1e-3 * (axes[0] @ x) ** 4 / 4

    r = each(fun, starts @ axes, centres)
    assert r.success.all() and np.allclose(r.value, -2.5e-4, rtol=0.01)


@pytest.mark.parametrize("n", [100, 150])
def test_a_concave_pair_on_its_bounds_is_found_whichever_it_is(n):
    """Concave pairs with a positive entry come first, but no move along them is feasible."""
    pairs = np.random.default_rng(0).permuted(np.tile(np.arange(n), (12, 1)), axis=1)[:, :4]

    def fun(x, pair):
        a, b, c, d = x[pair.astype(int)]
        return x @ x - 3 * a * b + 4 * c * d

    r = each(fun, np.zeros((12, n)), pairs, bounds=(0, 1))
    assert np.allclose(r.value, -1)


def test_kinks_do_not_pass_above_the_least_value():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(300, 60, 4))
    b = (A @ rng.normal(size=(300, 4, 1)))[..., 0] + rng.normal(size=(300, 60))
    r = each(lambda x, d: abs(d[0] @ x - d[1]).sum(), np.zeros((300, 4)), (A, b))
    assert r.success.mean() < 0.01 and "kink" in r.message
    for i in np.flatnonzero(r.success):
        dual = scipy.optimize.linprog(b[i], A_eq=A[i].T, b_eq=np.zeros(4), bounds=(-1, 1))
        assert np.isclose(r.value[i], -dual.fun, rtol=1e-4)


def test_noise_beyond_the_tolerance_does_not_pass():
    def noisy(x, data):
        spectrum, level, in_value = data
        z = level * jax.random.normal(jax.random.key(x.view(jnp.uint32).sum()), (21,))
        return spectrum @ (x - 1) ** 2 / 2 + in_value * z[0], spectrum * (x - 1) + z[1:]

    spectra = 10 ** np.random.default_rng(0).uniform(-2, 0, (120, 20))
    data = spectra, np.resize([1e-3, 1e-2, 1e-4, 1e-3], 120), np.resize([0, 1, 1], 120)
    r = each(noisy, 0 * spectra, data, value_and_grad=True)
    assert not r.success.any() and "noisy" in r.message


def test_a_wall_of_constant_value_is_no_answer():
    def fun(x):
        return jnp.where(x > 0, x - jnp.log(jnp.where(x > 0, x, 1)), 1e10)

    r = adaptax.minimize(fun, 2.0, method="hb", rtol=1e-6)
    assert r.success and np.isclose(r.x, 1)


def test_atol_alone_means_atol():
    r = adaptax.minimize(lambda x: jnp.exp(x) - x, 20.0, atol=1e-6)
    assert r.success and r.grad_norm <= 1e-6
    r = adaptax.solve(jnp.diag(jnp.geomspace(1, 100, 30)).__matmul__, jnp.full(30, 1e3), atol=2e-3)
    assert r.success and r.grad_norm <= 2e-3


def test_a_prox_with_no_penalty_is_ranked_by_its_residual():
    rng = np.random.default_rng(0)
    problem = lambda x, d: jnp.sum((d[0] @ x - d[1]) ** 2) / 2, np.zeros((60, 8))
    data = rng.normal(size=(60, 30, 8)), rng.normal(size=(60, 30))
    r = each(*problem, data, prox=lambda x, t: jnp.sign(x) * jnp.maximum(abs(x) - 3 * t, 0))
    slopes = np.einsum("kij,ki->kj", data[0], data[1] - np.einsum("kij,kj->ki", data[0], r.x))
    assert r.success.all() and abs(slopes).max() < 3.001
    assert np.allclose(slopes[r.x != 0], 3 * np.sign(r.x[r.x != 0]), atol=1e-3)


def test_a_maximum_or_a_saddle_is_left_for_a_minimum_nearby():
    starts = np.pi * np.array(
        [(i, j) for i in range(-1, 3) for j in range(-1, 3) if (i + j) % 2 == 0]
    )
    starts = np.r_[starts, starts + np.pi / 2]
    r = each(lambda x, _: jnp.cos(x).prod(), starts, np.zeros(16))
    assert r.success.all() and np.allclose(r.value, -1) and abs(r.x - starts).max() < 10


def test_equalities_that_contradict_are_infeasible_though_the_objective_is_unbounded():
    def solve(second):
        lines = {
            "type": "eq",
            "fun": lambda x: jnp.array([1, 2]) * x.sum() - jnp.array([1, second]),
        }
        return adaptax.minimize(lambda x: x[0] - 2 * x[1], jnp.zeros(2), constraints=lines).status

    assert solve(4.0) == Status.INFEASIBLE
    assert solve(2.0) == Status.DIVERGED


def test_a_constrained_answer_that_is_truly_far_off_is_found():
    line = {"type": "eq", "fun": lambda x: (x.sum() - 3e11) / 1e11}
    r = adaptax.minimize(
        lambda x: jnp.sum((x / 1e11 - jnp.array([1, 3])) ** 2),
        jnp.zeros(2),
        constraints=line,
        method="auto",
    )
    assert r.success and np.allclose(r.x, [0.5e11, 2.5e11], rtol=1e-4)


def test_the_published_method_diverges_where_its_norm_has_grown_vastly(x64):
    rng = np.random.default_rng(0)
    spectra = (10 ** rng.uniform(1, 5, (100, 1))) ** -rng.random((100, 100))
    options = dict(
        lipschitz=1.0, safeguard=False, window=1, rtol=1e-8, max_steps=6000, history=True
    )
    spectra /= spectra.max(axis=1, keepdims=True)
    r = each(lambda x, s: s @ x**2 / 2, np.ones((100, 100)), spectra, np.float64, **options)
    grown = np.nanmax(r.history.grad_norm, axis=1) > 1e10 * r.history.grad_norm[:, 0]
    assert grown.sum() > 5 and (r.status[grown] == Status.DIVERGED).all()
    assert not (r.status == Status.STALLED).any()
