"""A start in the basin of a minimum is kept, wherever the origin is and whatever lies beyond."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adaptax

STARTS = 200
# The position of the minimum, and about the width of its basin.
PLACES = [(0.0, 1.0), (1.0, 1e-3), (660.0, 0.5), (8000.0, 0.5), (1e-6, 1e-8), (1e6, 1e3)]


def lines(z):
    centres, grid = jnp.array([-10.5, -7.5]), jnp.linspace(-18, 0, 60)

    def spectrum(z):
        return jnp.exp(-((grid[:, None] - centres - z) ** 2) / 2).sum(1)

    return jnp.sum((spectrum(z) - spectrum(0 * z)) ** 2)


def guarded(z):
    """A likelihood that is a large constant where the deviation is not positive."""
    mean, deviation = z / 10 + jnp.array([0.0, 0.05])
    positive = jnp.where(deviation > 0, deviation, 1)
    likelihood = jnp.log(positive) + (0.05**2 + mean**2) / (2 * positive**2)
    return jnp.where(deviation > 0, likelihood, 1e10)


# Each has its minimum at zero, and comes with the box that its starts are drawn from.
SHAPES = {
    "lines": (lines, -0.5, 0.5),
    "well": (lambda z: -jnp.exp(-(z[0] ** 2) / 9 - z[1] ** 2 / 4), -3.0, 3.0),
    "ripples": (lambda z: z @ z / 40 - 10 * jnp.cos(z).sum(), -2.3, 2.3),
    "flat beyond": (lambda z: 1 - jnp.maximum(1 - z @ z / 4, 0) ** 3, -1.2, 1.2),
    "guarded": (guarded, [-3.0, 0.5], [7.0, 19.5]),
}


def looped(make, valued=False):
    def run(loss, x):
        optimizer = optax.chain(make())

        def step(carry, _):
            x, state = carry
            value, grad = jax.value_and_grad(loss)(x)
            updates, state = optimizer.update(grad, state, x, value=value if valued else None)
            return (x + updates, state), None

        return jax.lax.scan(step, (x, optimizer.init(x)), length=600)[0][0], False

    return run


def solved(**options):
    def run(loss, x):
        result = adaptax.minimize(loss, x, max_steps=3000, **options)
        return result.x, result.success & (result.value > loss(x))

    return run


SOLVERS = {
    "hb": looped(adaptax.adaptive_hb),
    "nag": looped(adaptax.adaptive_nag),
    "auto": looped(adaptax.adaptive_auto),
    "auto with values": looped(adaptax.adaptive_auto, valued=True),
    "minimize with hb": solved(method="hb", rtol=1e-4),
    "minimize": solved(),
}


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_good_start_is_kept(solver, optimised):
    def run(shape, origin, width, x):
        losses = [loss for loss, *_ in SHAPES.values()]
        return SOLVERS[solver](lambda x: jax.lax.switch(shape, losses, (x - origin) / width), x)

    sweep, rng = jax.jit(jax.vmap(run, (None, None, None, 0))), np.random.default_rng(0)
    for shape, (name, (_, low, high)) in enumerate(SHAPES.items()):
        starts, lost = rng.uniform(low, high, (STARTS, 2)), 0
        for origin, width in PLACES:
            ends, above = sweep(shape, origin, width, jnp.asarray(origin + width * starts))
            lost += np.sum(~(abs(np.float64(ends) - origin).max(1) < width / 20))
            assert not above.any(), (name, origin)
        assert lost <= 0.01 * STARTS * len(PLACES), name


@functools.cache
def path_of(make, follows=True):
    """`path(index, x0)`: 300 steps on one of `LOSSES`."""

    def path(index, x):
        optimizer = make()

        def step(carry, _):
            x, state = carry
            grad = jax.grad(lambda x: jax.lax.switch(index, LOSSES, x))(x)
            updates, state = optimizer.update(grad, state, x if follows else None)
            return (x + updates, state), x + updates

        return jax.lax.scan(step, (x, optimizer.init(x)), length=300)[1]

    return jax.jit(path)


LOSSES = [
    lambda x: -jnp.exp(-((x[0] - 100) ** 2) / 0.005),
    lambda x: (x[0] - 1) ** 2,
    lambda x: jax.nn.relu(1 - x).sum(),
    lambda x: (jax.nn.relu(1 - x) ** 2).sum(),
]
OPTIMIZERS = pytest.mark.parametrize("make", [adaptax.adaptive_hb, adaptax.adaptive_auto])


@OPTIMIZERS
def test_a_narrow_well_far_from_the_origin_is_not_jumped_over(make, dtype):
    end = path_of(make)(0, jnp.array([100.02, 0], dtype))[-1]
    np.testing.assert_allclose(end, [100, 0], atol=1e-4)


@OPTIMIZERS
@pytest.mark.parametrize("other", [-np.inf, -3e38, -1e9, 1e-30])
def test_an_unused_entry_does_not_set_the_steps_of_another(make, other, dtype):
    path = path_of(make)(1, jnp.array([0, other], dtype))
    assert abs(path[0, 0]) < 0.5 and abs(path[:, 0]).max() < 3
    np.testing.assert_allclose(path[-1, 0], 1, atol=1e-6)
    np.testing.assert_array_equal(path[:, 1], dtype(other))


@OPTIMIZERS
@pytest.mark.parametrize("loss", [1, 2, 3])
def test_a_run_that_lands_on_a_minimum_stays_there(make, loss, dtype):
    """The last two are hinges, whose minimum is all of x >= 1."""
    for start in np.random.default_rng(0).uniform(-3, 0.5, (10, 2)):
        path = path_of(make)(loss, jnp.asarray(start, dtype))
        assert LOSSES[loss](path[-1]) < 1e-12 and abs(path).max() < 100
        np.testing.assert_allclose(path[200:], np.tile(path[-1], (100, 1)), atol=1e-6)


@pytest.mark.parametrize("method", ["hb", "auto"])
def test_minimize_is_not_misled_by_a_huge_entry(method):
    result = adaptax.minimize(LOSSES[1], jnp.array([0, -1e9]), method=method, rtol=1e-6)
    assert result.success
    np.testing.assert_allclose(result.x, [1, -1e9], rtol=1e-5)


def test_rtol_is_not_met_on_a_plateau_above_the_start():
    def loss(x):
        return jnp.where(x > 0, x - jnp.log(jnp.where(x > 0, x, 1)), 1e10)

    def solve(x0):
        return adaptax.minimize(loss, x0, method="hb", rtol=1e-6)

    result = jax.vmap(solve)(jnp.geomspace(1.5, 1e3, 50))
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
