"""`adaptive_auto` in a box."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
import scipy.optimize
from helpers import train

import adaptax


def regression(n, seed, dtype):
    """Least squares in raw units, with bounds of every kind, and SciPy's answer."""
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-1.5, 1.5, n)
    A, b = rng.normal(size=(3 * n, n)) / units, 3 * rng.normal(size=3 * n)
    lower = np.where(rng.random(n) < 0.2, -np.inf, units * rng.uniform(-0.3, 0.1, n)).astype(dtype)
    upper = np.where(rng.random(n) < 0.2, np.inf, units * rng.uniform(0.11, 0.4, n)).astype(dtype)
    lower[0] = upper[0] = units[0]
    rest = scipy.optimize.lsq_linear(
        A[:, 1:], b - A[:, 0] * lower[0], (lower[1:], upper[1:]), "bvls"
    )
    return A.astype(dtype), b.astype(dtype), lower, upper, np.r_[lower[0], rest.x] / units, units


def run(loss, x0, bounds, steps, valued, state=None, **options):
    optimizer = optax.chain(adaptax.adaptive_auto(bounds=bounds, **options))

    def step(carry, _):
        value, grad = jax.value_and_grad(loss)(carry[0])
        updates, state = optimizer.update(grad, carry[1], carry[0], value=value if valued else None)
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    start = x0, optimizer.init(x0) if state is None else state
    (params, state), path = jax.lax.scan(step, start, length=steps)
    return adaptax.get_iterate(state, params), state, path


@pytest.mark.parametrize(("n", "valued"), [(6, False), (20, True), (140, False)])
def test_it_agrees_with_scipy_and_never_leaves_the_box(n, valued, dtype):
    *problem, expected, units = map(
        np.array, zip(*(regression(n, k, dtype) for k in range(8)), strict=True)
    )

    @jax.jit
    @jax.vmap
    def solve(A, b, lower, upper):
        x0 = jnp.zeros(n, dtype)  # Some of its entries are outside.
        return run(lambda x: jnp.sum((A @ x - b) ** 2), x0, (lower, upper), 400, valued)

    (x, state, path), (lower, upper) = solve(*problem), problem[2:]
    assert ((lower[:, None] <= path) & (path <= upper[:, None])).all()
    assert np.allclose(x / units, expected, atol=1e-3 if dtype == np.float32 else 1e-7)
    assert ((x == lower) | (x == upper)).sum() > n
    assert (adaptax.get_residual(state) < (0.1 if dtype == np.float32 else 1e-5)).all()


def decay(p):
    t = jnp.linspace(0, 600, 50)
    return jnp.sum(
        (p["size"] * jnp.exp(-t / p["times"][0]) + p["times"][1] - 4e4 * jnp.exp(-t / 150)) ** 2
    )


START = dict(size=1e4, times=np.array([50.0, 300.0]))
BOX = dict(size=0, times=[1, 100]), dict(size=None, times=[120, np.inf])


def test_a_pytree_is_fitted_as_scipy_fits_it_and_resumes_from_checkpoints(x64, tmp_path):
    go = jax.jit(lambda x0, state: run(decay, x0, BOX, 25, True, state))
    x0 = jax.tree.map(jnp.asarray, START)
    first = optax.chain(adaptax.adaptive_auto(bounds=BOX)).init(x0)
    _, state, path = go(x0, first)
    params = jax.tree.map(lambda p: p[-1], path)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", first)
    x, *_ = go(params, state)
    for saved in restored, pickle.loads(pickle.dumps(state)):
        assert jax.tree.all(jax.tree.map(np.array_equal, go(params, saved)[0], x))

    t = np.linspace(0, 600, 50)
    expected = scipy.optimize.least_squares(
        lambda p: p[0] * np.exp(-t / p[1]) + p[2] - 4e4 * np.exp(-t / 150),
        [1e4, 50, 300], bounds=([0, 1, 100], [np.inf, 120, np.inf]), xtol=1e-15, ftol=1e-15,
    ).x  # fmt: skip
    assert np.allclose([x["size"], *x["times"]], expected, rtol=1e-6) and x["times"][0] == 120


def test_a_stepper_starts_inside_and_backs_off_a_bound_with_no_gradient():
    init, step = adaptax.stepper("auto", bounds=[(0, 10), (0, None)])
    state, grad = init([-1.0, 3.0]), jax.jit(jax.grad(lambda x: jnp.sum(x * jnp.log(x) + 5 * x)))
    assert state.x.tolist() == [0, 3]
    for _ in range(300):
        state = step(state, grad(state.x))
        assert state.x.min() >= 0
    assert np.allclose(adaptax.get_iterate(state, state.x), np.exp(-6), rtol=1e-3)


def test_noisy_gradients_are_averaged_inside_the_box():
    def grad(x):
        return (
            x
            - jnp.linspace(-1, 2, 10)
            + 0.1 * jax.random.normal(jax.random.key(x.view("uint32").sum()), (10,))
        )

    x, state, path = train(adaptax.adaptive_auto(bounds=(0, 1)), grad, jnp.full(10, 0.5), 2000)
    assert path.min() >= 0 and path.max() <= 1 and adaptax.get_noise(state) > 0
    assert np.allclose(x, np.linspace(-1, 2, 10).clip(0, 1), atol=0.05)


def test_bad_calls_are_refused():
    optimizer, x = adaptax.adaptive_auto(bounds=(0, 1)), jnp.ones(3)
    with pytest.raises(ValueError, match="needs the parameters"):
        optimizer.update(x, jax.eval_shape(optimizer.init, x))
    with pytest.raises(ValueError, match="crossed"):
        adaptax.adaptive_auto(bounds=(1, 0)).init(x)
    with pytest.raises(ValueError, match='for method="auto"'):
        adaptax.stepper("hb", bounds=(0, 1))
