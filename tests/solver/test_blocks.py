"""Momentum steps that are tuned once for each block."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from adaptax import minimize, prox

N = 30
S, TARGET = np.geomspace(1e-3, 1, N), np.linspace(-1, 2, N)


def loss(x):
    return S @ (x - TARGET) ** 2 / 2


def blocked(history):
    """The steps that kept the weights of the one before."""
    return np.diff(history.step_size) == 0


def test_the_history_replays_the_steps(x64):
    """Gradient descent has no correction, so its step size alone gives each iterate."""
    found = minimize(loss, np.zeros(N), method="gd", rtol=0, max_steps=100, history=True)
    history = found.history
    norms, values = history.grad_norm, history.value
    path = [np.zeros(N)]
    for k in range(101):
        x = path[-1]
        if k == 2:  # The first step is looked back along.
            x = path[0] + (x - path[0]) * history.momentum[1]
        if not np.isclose(values[k], loss(x), rtol=1e-9, atol=0):  # A block was taken back.
            x = min(path[-17:], key=lambda x: abs(loss(x) - values[k]))
        grad = S * (x - TARGET)
        assert_allclose([values[k], norms[k]], [loss(x), np.linalg.norm(grad)], rtol=1e-9)
        path.append(x - history.step_size[k] * grad)
    assert found.steps == 100 and found.grad_evals == 101 and blocked(history).mean() > 0.5
    assert_array_equal(pickle.loads(pickle.dumps(history)).lipschitz, history.lipschitz)


def test_the_history_gives_the_published_weights(x64):
    options = dict(lipschitz=1.0, safeguard=False, rtol=0, max_steps=20, history=True)
    history = minimize(loss, np.zeros(N), **options).history
    assert_allclose(history.momentum[1:], history.rate[1:] ** 2)
    assert_allclose(history.step_size[1:], (1 + history.rate[1:]) ** 2)
    assert_array_equal(history.lipschitz, 1)


@pytest.mark.parametrize(
    "options",
    [dict(rtol=1e-9), dict(bounds=(-5, 1.5), prox=prox.l1(1e-5))],
    ids=["rtol", "checked"],
)
def test_slices_and_a_history_leave_the_steps_as_they_are(options, x64):
    def solve(**more):
        return minimize(loss, np.zeros(N), method="hb", **options, **more)

    whole, part = solve(max_steps=150, history=True), solve(max_steps=7)
    for steps in (30, 1, 1, 45, 13, 53):
        before, part = part.steps, solve(max_steps=steps, state=part.state)
        assert part.steps == before + steps
    assert part.grad_evals == whole.grad_evals == 151 and blocked(whole.history).mean() > 0.3
    assert_allclose(part.state.x, whole.state.x, rtol=1e-9, atol=1e-12)


def test_a_member_of_a_batch_takes_the_steps_that_it_would_alone(x64):
    def solve(power):
        fit = minimize(lambda x: S**power @ (x - 1) ** 2, jnp.zeros(N), method="nag", rtol=1e-8)
        return fit.grad_evals, fit.x

    powers = jnp.linspace(0.2, 1.3, 300)
    (evals, x), (alone, _) = jax.vmap(solve)(powers), jax.lax.map(solve, powers)
    assert np.mean(evals == alone) > 0.95
    assert_allclose(x, 1, atol=1e-3)


def test_a_block_that_leaves_the_domain_is_taken_back(dtype):
    def solve(weights):
        def barrier(x):
            return weights @ (x - 0.01 * jnp.log(x))

        return minimize(barrier, jnp.full(N, 5.0), method="hb", max_steps=20_000)

    found = jax.vmap(solve)(10 ** np.random.default_rng(0).uniform(-2, 0, (200, N)))
    assert found.success.all()
    assert_allclose(found.x, 0.01, rtol=1e-2)


def test_a_costly_gradient_is_tuned_at_every_step():
    a = np.random.default_rng(0).normal(size=(2000, N)) * S**0.5
    found = minimize(
        lambda x: jnp.sum((a @ (x - TARGET)) ** 2),
        np.zeros(N),
        method="hb",
        rtol=0,
        max_steps=60,
        history=True,
    )
    assert blocked(found.history).mean() < 0.1
