"""Beyond 128 variables: the limited metric, and the check by conjugate gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import chosen, quadratic, rosenbrock

from adaptax import Status, minimize

N = 150
T = np.linspace(0, 1, N)
AXES = np.linalg.qr(np.random.default_rng(0).standard_normal((N, N)))[0]
BENDS = np.diff(np.eye(N), 2, axis=0)
SIGNAL = 20 + np.sin(9 * T)
FEATURES = np.random.default_rng(1).standard_normal((2 * N, N))
OUTCOMES = np.random.default_rng(2).random(2 * N) < 0.5


def turned(x):
    return AXES.astype(x.dtype) @ x


def bowl(x, spectrum, centre=1.0):
    return quadratic(x, np.asarray(spectrum, x.dtype), np.asarray(centre, x.dtype))


def first(term):
    """A term in the first variable, beside a bowl at 1."""
    return lambda x: term(x[0]) + bowl(x[1:], 1 + 9 * T[1:])


def separated(w):
    """The first feature is set on some rows, whose outcomes are all 1."""
    dummy = OUTCOMES & (np.arange(2 * N) < 20)
    z = FEATURES[:, 1:].astype(w.dtype) @ w[1:] + dummy * w[0]
    return jnp.sum(jnp.logaddexp(0, jnp.where(OUTCOMES, -z, z))) + w[1:] @ w[1:] / 9


SADDLE = first(lambda y: (y**2 - 1) ** 2)
SMOOTHED = np.linalg.solve(np.eye(N) + 300 * BENDS.T @ BENDS, SIGNAL)
# An objective, a start, and a function that vanishes at its minima.
MINIMA = {
    "turned": (lambda x: bowl(turned(x), np.geomspace(1, 1e3, N)), 0, lambda x: AXES @ x - 1),
    "one soft direction": (
        lambda x: 1 + bowl(turned(x), np.r_[1e-3, 1 + 8 * T[1:]]),
        0,
        lambda x: (AXES @ x - 1) / 30,
    ),
    "smoothing": (
        lambda x: bowl(x, 1, SIGNAL) + 150 * jnp.sum(jnp.diff(x, 2) ** 2),
        0,
        lambda x: x / SMOOTHED - 1,
    ),
    "valley": (lambda x: rosenbrock(x[:8]) + bowl(x[8:], 1), 0.5, lambda x: x - 1),
    "quartic": (lambda x: jnp.sum((x - 2) ** 4), T, lambda x: (x - 2) ** 2),
    "all zero": (lambda x: bowl(x, 1 + 99 * T, 0), 1, lambda x: x),
    "flat start": (lambda x: jnp.sum(jnp.exp(x) - 2 * x), -6 * T, lambda x: x - np.log(2)),
    "steep start": (lambda x: jnp.sum(jnp.exp(x) - 2 * x), 8 * T, lambda x: x - np.log(2)),
    "one saddle": (SADDLE, 0, lambda x: abs(x) - 1),
    "turned saddle": (lambda x: SADDLE(turned(x)), 0, lambda x: abs(AXES @ x) - 1),
    "saddles": (lambda x: jnp.sum((x**2 - 1) ** 2), 3 * (T < 0.5), lambda x: abs(x) - 1),
    "unused variable": (first(lambda y: 0), 0, lambda x: x - (T > 0)),
    "warm": (lambda x: bowl(x, 1 + 9 * T), 1, lambda x: x - 1),
}
NOT_MINIMA = {
    "separated": (separated, 0),
    "tail": (first(lambda y: jnp.exp(-y)), 0),
    "slow tail": (first(lambda y: 1 / jnp.sqrt(1 + y**2)), 1),
    "inflection": (first(lambda y: y**3), 0),
    "funnel": (lambda x: x[0] + bowl(x[1:], 2) * jnp.exp(-x[0]), 0),
    "plateau": (lambda x: -jnp.sum(jnp.exp(-(x**2))), 50),
}
CASES = MINIMA | NOT_MINIMA
ANY = chosen([case[0] for case in CASES.values()])


@jax.jit
def run(x0, index, unit, scale, max_steps):
    result = minimize(lambda x: scale * ANY(x / unit, index), unit * x0, max_steps=max_steps)
    return result, result.x / unit


def solve(name, spread=0, seed=0):
    """A case in random units, of up to so many decades either way."""
    rng = np.random.default_rng(seed)
    unit, scale = 10 ** rng.uniform(-spread, spread, N), 10 ** rng.uniform(-spread, spread)
    x0, index, budget = CASES[name][1] + 0 * T, list(CASES).index(name), 600
    return jax.device_get(run(x0, index, unit, float(scale), budget * (9 if name in MINIMA else 1)))


def test_minima_are_found_promptly_in_any_units(dtype):
    wrong, counts = [], []
    for name, (*_, error) in MINIMA.items():
        for spread in (0, 1, 2, 3):
            result, x = solve(name, spread, spread)
            counts.append(result.grad_evals)
            if not (
                result.success and abs(error(x)).max() < (1e-3 if dtype is np.float32 else 1e-6)
            ):
                wrong.append((name, spread, int(result.status), abs(error(x)).max()))
    assert not wrong
    assert np.exp(np.mean(np.log(counts))) < 175


@pytest.mark.parametrize("name", NOT_MINIMA)
def test_nothing_else_succeeds(name, dtype):
    for seed in range(30 if name == "funnel" else 3):
        assert not solve(name, 2 * (seed % 3), seed)[0].success, seed


def test_a_plateau_is_named():
    result = solve("plateau")[0]
    assert result.status == Status.PLATEAU and "plateau" in result.message


def test_atoms_at_random_form_a_cluster(x64, optimised):
    """The Hessian at such a start is concave in most directions. The least energy is -173.9."""
    i, j = np.triu_indices(38, 1)

    def lennard_jones(x):
        attraction = jnp.sum((x[i] - x[j]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(attraction**2 - attraction)

    for x0 in np.random.default_rng(0).uniform(0, 10, (6, 38, 3)):
        result = minimize(lennard_jones, x0)
        assert result.success and result.value < -130 and np.ptp(result.x, axis=0).max() < 10
