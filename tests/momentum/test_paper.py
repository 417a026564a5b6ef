"""The unguarded methods against a NumPy transcription, and the classical ones against theory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS, quadratic, train
from numpy.testing import assert_allclose

import adaptax

pytestmark = pytest.mark.usefixtures("x64")
SPECTRUM = np.linspace(1, 1000, 1000)
X0 = np.random.default_rng(0).random(1000)


def transcription(method, window, steps):
    x, before, rate, ratios, path = X0, X0, 0.0, [], []
    norms = [np.linalg.norm(SPECTRUM * x)]
    for k in range(steps):
        if method == "nag":
            y = x + rate / (2 - rate) * (x - before)
            new = y - SPECTRUM * y / 1000
        elif method == "hb":
            new = x - (1 + rate) ** 2 * SPECTRUM * x / 1000 + rate**2 * (x - before)
        else:
            new = x - (1 + rate) * SPECTRUM * x / 1000
        x, before = new, x
        norms.append(np.linalg.norm(SPECTRUM * x))
        plain = method == "gd" or k == 0
        ratios.append(
            norms[-1] / norms[-2] if plain else np.hypot(*norms[-2:]) / np.hypot(*norms[-3:-1])
        )
        rate = np.exp(np.mean(np.log(ratios[-window:] if window else ratios)))
        path.append(x)
    return np.array(path), np.array(norms)


@pytest.mark.parametrize("window", [1, 5, None])
@pytest.mark.parametrize("method", ["gd", "hb"])
@pytest.mark.core
def test_iterates_are_the_papers(method, window):
    optimizer = getattr(adaptax, f"adaptive_{method}")(1000.0, window=window, safeguard=False)
    path = train(optimizer, lambda x: SPECTRUM * x, jnp.asarray(X0), 40)[2]
    assert_allclose(path, transcription(method, window, 40)[0], atol=1e-9)


@pytest.mark.parametrize("window", [1, 5, None])
def test_nag_takes_the_papers_number_of_steps(window):
    norms = transcription("nag", window, 2000)[1]
    options = dict(method="nag", lipschitz=1000.0, window=window, safeguard=False, rtol=1e-8)
    result = adaptax.minimize(quadratic, X0, args=(SPECTRUM, 0.0), **options)
    assert result.steps == pytest.approx(np.argmax(norms <= 1e-8 * norms[0]), rel=0.03)


def states(stepper, spectrum, steps):
    def step(state, _):
        state = stepper.step(state, spectrum * state.x)
        return state, state

    return jax.lax.scan(step, stepper.init(jnp.ones(len(spectrum))), length=steps)[1]


RATES = dict(
    gd=99 / 101,
    nag=0.9,
    hb=9 / 11,
    tmm=0.9,
    hnag=0.9,
    item=0.9,
    aor_hb=0.9327,
    c2m=1 - 0.1 * 2**0.5,
)


@pytest.mark.parametrize("method", [*METHODS, "hnag"])
def test_classical_methods_converge_at_their_rate(method):
    path = states(adaptax.classical(method, 1.0, 100.0), np.linspace(1, 100, 34), 1200).x
    norms = np.linalg.norm(path, axis=1)
    assert (norms[-1] / norms[-601]) ** (1 / 600) == pytest.approx(RATES[method], abs=2e-3)
    assert float(adaptax.optimal_rate(method, 1.0, 100.0)) == pytest.approx(RATES[method], abs=1e-4)


def test_item_and_hnag_match_their_two_sequence_forms():
    s, q, a = np.linspace(0.01, 1, 7), 0.01, 0.1 / 0.9
    x, z, big, item = np.ones(7), np.ones(7), 0.0, []
    for _ in range(21):
        new = ((1 + q) * big + 2 + 2 * np.sqrt((1 + big) * (1 + q * big))) / (1 - q) ** 2
        b, d = big / ((1 - q) * new), ((1 - q) ** 2 * new - (1 + q) * big) / (2 * (1 + q + q * big))
        y = (1 - b) * z + b * x
        x, z, big = y - s * y, (1 - q * d) * z + q * d * y - d * s * y, new
        item.append(y)
    assert_allclose(states(adaptax.classical("item", q, 1.0), s, 20).x, item[1:], atol=1e-10)

    path = np.asarray(states(adaptax.classical("hnag", q, 1.0), s, 20).x)
    x, y = path[0], ((1 + 2 * a) * path[1] - path[0] + s * path[0]) / (2 * a)
    for expected in path[1:]:
        x = (x + 2 * a * y - s * x) / (1 + 2 * a)
        y = (y + a * x - a * s * x / q) / (1 + a)
        assert_allclose(x, expected, atol=1e-10)


def test_nag_takes_a_new_lipschitz_at_each_step():
    s, (init, step) = np.array([1.0, 3.0]), adaptax.classical("nag", 1.0, 4.0)
    x, y, state = np.ones(2), np.ones(2), init([1.0, 1.0])
    for bound in (4.0, 9.0, 5.0):
        state = step(state, s * state.x, lipschitz=bound)
        new = y - s * y / bound
        x, y = new, new + (bound**0.5 - 1) / (bound**0.5 + 1) * (new - x)
        assert_allclose([state.x, adaptax.get_iterate(state, state.x)], [y, x])


def test_power_iteration_finds_the_ends_of_the_spectrum():
    args = (np.array([0.5, 2.0, 3.0, 7.0]),)
    assert_allclose(adaptax.estimate_lipschitz(quadratic, np.zeros(4), args=args), 7, rtol=1e-6)
    assert_allclose(adaptax.estimate_mu(quadratic, np.zeros(4), args=args), 0.5, rtol=1e-6)
    assert_allclose(adaptax.estimate_lipschitz(quadratic, np.zeros(4), args=args[0]), 7, rtol=1e-6)


def test_power_iteration_on_a_saddle_and_on_changed_data():
    weights = [1.0, -1.0]

    def saddle(x):
        return weights[0] * x[0] ** 2 + weights[1] * x[1] ** 2

    assert_allclose(adaptax.estimate_lipschitz(saddle, [0.0, 0.0]), 2, rtol=1e-6)
    weights[1] = -4.0
    assert_allclose(adaptax.estimate_lipschitz(saddle, [0.0, 0.0]), 8, rtol=1e-6)
    assert_allclose(adaptax.estimate_mu(saddle, [0.0, 0.0]), -8, rtol=1e-6)


def exact_rates(method, mu, top, steps=3000):
    """The library's coefficients, fed the exact spectral radius of the step they give."""
    rule, s, rates = adaptax._momentum.methods.NAMED[method], np.linspace(mu, top, 9), [0.0]
    for _ in range(steps):
        a, b, c = rule.coefficients(rates[-1])
        trace = 1 + b - (a + c) * s
        root = np.sqrt(trace**2 - 4 * (b - c * s) + 0j)
        rates.append(np.abs([trace + root, trace - root]).max() / 2)
    return np.array(rates[1:])


@pytest.mark.parametrize("mu", [0.01, 0.3])
def test_theorems_on_exact_spectral_radii(mu):
    for top in (0.5, 0.99):
        assert_allclose(exact_rates("gd", mu, top)[-1], (1 - mu) / (1 + mu))
    assert_allclose(exact_rates("gd", mu, 1.0), 1 - mu)
    rates = exact_rates("nag", mu, 1.0)
    assert rates.max() <= 1 - mu + 1e-12
    assert_allclose(rates[-1], 1 - mu**0.5, atol=1e-6)


@pytest.mark.parametrize("window", [1, 5, None])
@pytest.mark.parametrize("top", [0.6, 0.95])
def test_theorems_on_observed_ratios(window, top):
    mu, s = 0.3, np.linspace(0.3, top, 50)
    path = states(adaptax.stepper("gd", 1.0, window=window, safeguard=False), s, 60).x
    norms = np.linalg.norm(s * np.vstack([np.ones(50), path]), axis=1)
    ratios = norms[1:] / norms[:-1]
    assert ratios.max() <= 1 - mu + 1e-12
    if window == 1:
        eps = ratios - (1 - mu) / (1 + mu)
        bound = np.where(eps > 2 / (top + mu) - 2 / (1 + mu), top * eps, -mu * eps)
        assert np.all(eps[1:] <= bound[:-1] + 1e-12)
