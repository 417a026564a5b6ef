"""An optax loop gives the right answer or shows that it cannot, whatever else the loop does."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import train
from jax import lax, random

import adaptax

OPTIMIZERS = pytest.mark.parametrize("make", [adaptax.adaptive_hb, adaptax.adaptive_auto])


def keys(n):
    return random.split(random.key(0), n)


def loop(optimizer, grad, x, steps, after=lambda x: x):
    """The path and the last state, where `grad(x, k)` may depend on the step."""

    def step(carry, k):
        x, state = carry
        updates, state = optimizer.update(grad(x, k), state, x)
        x = after(x + updates)
        return (x, state), x

    (_, state), path = lax.scan(step, (x, optimizer.init(x)), jnp.arange(steps))
    return path, state


RAMPS = {
    "exponential": lambda k: 0.98**k,
    "linear": lambda k: jnp.maximum(1 - k / 300, 0),
    "cosine": lambda k: (1 + jnp.cos(jnp.pi * jnp.minimum(k / 300, 1))) / 2,
    "linear to the end": lambda k: 1 - k / 400,
    "cosine to the end": lambda k: (1 + jnp.cos(jnp.pi * k / 400)) / 2,
    "rising": lambda k: k / 400,
}


@pytest.mark.parametrize(
    ("make", "spread"), [(adaptax.adaptive_auto, 1e6), (adaptax.adaptive_hb, 1e2)]
)
def test_an_annealed_penalty_is_followed_and_not_taken_for_noise(make, spread, dtype):
    c = jnp.geomspace(1, spread, 6)

    def run(ramp, x0):
        def weight(k):
            return lax.switch(ramp, list(RAMPS.values()), jnp.asarray(k, dtype))

        path, state = loop(make(), lambda x, k: 2 * c * (x - 1 + weight(k) * x), x0, 400)
        return path[-1] - 1 / (1 + weight(400)), adaptax.get_noise(state)

    sweep = jax.jit(jax.vmap(run, (None, 0)))
    starts = jnp.r_[jnp.zeros((1, 6)), jnp.ones((1, 6)), random.normal(keys(1)[0], (18, 6), dtype)]
    for ramp, name in enumerate(RAMPS):
        errors, noise = sweep(ramp, starts)
        # The minimum moves by up to 0.0025 a step, and heavy ball lags by up to `spread` steps.
        assert abs(errors).max() < (0.005 if make is adaptax.adaptive_auto else 0.25), name
        assert noise.max() < 1e-5 * spread, name


@OPTIMIZERS
def test_a_design_is_kept_while_its_sigmoids_sharpen(make, optimised):
    blur = np.exp(-((np.arange(60)[:, None] - np.arange(60)) ** 2) / 8)
    blur /= blur.sum(1, keepdims=True)

    def run(key):
        a, b, c = random.split(key, 3)
        target, mix = blur @ random.normal(a, (60,)) > 0, random.normal(b, (30, 60)) / 60**0.5

        def loss(x, k):
            misfit = mix @ (jax.nn.sigmoid(2.0 ** (k // 60) * x) - target)
            return 1 - jnp.exp(-misfit @ misfit / 4)

        path, _ = loop(make(), jax.grad(loss), 0.1 * random.normal(c, (60,)), 420)
        return loss(path[-1], 419) / loss(path[0], 0)

    # A metric can flip a saturated variable, which no gradient shows. That loses 3 designs in 100.
    lost = jax.jit(jax.vmap(run))(keys(100)) > 0.1
    assert lost.sum() <= (0 if make is adaptax.adaptive_hb else 6)


def test_auto_does_not_run_along_a_direction_that_has_no_effect(dtype, optimised):
    def run(key):
        p, x0 = random.normal(key, (2, 8), dtype)
        p = jax.nn.softmax(2 * p)
        path, _ = loop(adaptax.adaptive_auto(), lambda x, k: jax.nn.softmax(x) - p, x0, 10_000)
        return abs(path).max(), abs(jax.nn.softmax(path[-1]) - p).max()

    sizes, errors = jax.jit(jax.vmap(run))(keys(24))
    assert sizes.max() < 100 and errors.max() < 100 * np.finfo(dtype).eps


def test_optimisers_that_take_turns_converge(optimised):
    optimizer = adaptax.adaptive_hb()

    def run(start):
        def step(carry, _):
            x, y, first, second = carry
            change, first = optimizer.update(x + 0.9 * y - 1, first, x)
            x += change
            change, second = optimizer.update(y + 0.9 * x, second, y)
            return (x, y + change, first, second), None

        return lax.scan(step, (*start, *map(optimizer.init, start)), length=2000)[0][:2]

    x, y = jax.jit(jax.vmap(run))(jnp.r_[jnp.zeros((1, 2)), random.normal(keys(1)[0], (49, 2))])
    np.testing.assert_allclose(x, 1 / 0.19, rtol=1e-3)
    np.testing.assert_allclose(y, -0.9 / 0.19, rtol=1e-3)


@OPTIMIZERS
def test_a_later_sign_asks_for_a_maximum(make):
    c = jnp.geomspace(1, 30, 4)

    @jax.jit
    def paths(factor, sign):
        optimizer = optax.chain(make(), optax.scale(factor))
        starts = random.normal(keys(1)[0], (20, 4))
        return jax.vmap(lambda x: loop(optimizer, lambda x, k: sign * c * (x - 1), x, 300)[0])(
            starts
        )

    for factor in (-1.0, -1e-3):  # The second is what `scale_by_learning_rate(1e-3)` does.
        np.testing.assert_allclose(paths(factor, -1.0)[:, -1], 1, atol=1e-4)
        assert not np.any(abs(paths(factor, 1.0)[:, 100]).max(1) < 1e3)


@OPTIMIZERS
def test_with_nowhere_to_retreat_to_the_parameters_become_nan(make):
    @jax.jit
    def paths(first, last):
        def grad(x, k):
            return (x - 1).at[0].multiply(jnp.where((first <= k) & (k <= last), jnp.nan, 1))

        x = jnp.zeros(3)
        return loop(make(), grad, x, 100)[0], loop(optax.MultiSteps(make(), 2), grad, x, 200)[0]

    always, _ = paths(0, 100)
    assert np.isnan(always[30:]).all()
    once, accumulated = paths(7, 7)  # `MultiSteps` never clears a NaN.
    np.testing.assert_allclose(once[-1], 1, atol=1e-5)
    assert np.isnan(accumulated[60:]).all()


@OPTIMIZERS
def test_parameters_of_another_shape_are_refused(make):
    optimizer = make()
    with pytest.raises(ValueError, match=r"params.*\(10, 1\)"):
        optimizer.update(jnp.ones(10), optimizer.init(jnp.ones(10)), jnp.ones((10, 1)))


@OPTIMIZERS
def test_gradients_that_are_zero_at_random_steps(make, optimised):
    c = jnp.geomspace(1, 100, 8)

    def run(share, noise, key):
        def grad(x, k):
            a, b = random.split(random.fold_in(key, k))
            return random.bernoulli(a, 1 - share) * (c * (x - 1) + noise * random.normal(b, (8,)))

        return loop(make(), grad, 3 * random.normal(key, (8,)), 2000)[0][-50:]

    sweep = jax.jit(jax.vmap(run, (None, None, 0)))
    for share, noise in ((0.3, 0.0), (0.6, 0.0), (0.3, 1e-3)):
        np.testing.assert_allclose(sweep(share, noise, keys(20)), 1, atol=1e-5 + 10 * noise)


def test_an_old_run_under_noise_follows_a_minimum_that_moves(optimised):
    c = jnp.geomspace(1, 0.1, 10)

    def run(key):
        def grad(x, k):
            return c * (x - 1 - (k >= 100_000)) + 0.01 * random.normal(
                random.fold_in(key, k), (10,)
            )

        return loop(adaptax.adaptive_hb(), grad, jnp.zeros(10), 101_000)[0][-1]

    np.testing.assert_allclose(jax.jit(jax.vmap(run))(keys(4)), 2, atol=0.05)


def test_noise_that_starts_late_does_not_throw_a_projected_run(optimised):
    c = jnp.geomspace(1, 10, 8)

    def run(key):
        centre = random.normal(key, (8,))

        def grad(x, k):
            return c * (x - centre) + 0.01 * (k >= 1000) * random.normal(
                random.fold_in(key, k), (8,)
            )

        path, _ = loop(adaptax.adaptive_hb(), grad, jnp.ones(8), 2000, jax.nn.relu)
        return abs(path[900:] - jax.nn.relu(centre)).max()

    assert jax.jit(jax.vmap(run))(keys(100)).max() < 0.1


@OPTIMIZERS
def test_wrapped_positions_converge_as_others_do(make, optimised):
    def energy(x, k=None):
        return jnp.sum(((jnp.roll(x, -1) - x + 0.5) % 1 - 0.5) ** 2)

    def run(key):
        x0 = jnp.arange(12) / 12 + random.uniform(key, (12,), minval=-0.04, maxval=0.04)
        path, _ = loop(make(), jax.grad(energy), x0 % 1, 1000, lambda x: x % 1)
        return jax.vmap(energy)(path[100:])

    np.testing.assert_allclose(jax.jit(jax.vmap(run))(keys(50)), 1 / 12, atol=1e-5)


class Counted(NamedTuple):
    rate: jax.Array
    count: jax.Array
    key: jax.Array


@dataclasses.dataclass(eq=False)
class Constant:
    """An estimator whose state has unusual leaves."""

    rate: float

    def init(self, dtype):
        return Counted(jnp.zeros((), dtype), jnp.uint8(0), random.key(0))

    def update(self, state, norm):
        return Counted(jnp.full_like(norm, self.rate), state.count + 1, random.split(state.key)[0])


def grad(x):
    return jnp.array([1.0, 4.0]) * (x - 1)


def test_a_changed_attribute_is_read_by_a_new_optimiser():
    estimator, x, sizes = Constant(0.25), jnp.zeros(2), [0.125]
    method = dataclasses.replace(
        adaptax.methods.GD, coefficients=lambda rate: adaptax.Coefficients(sizes[0])
    )
    for estimator.rate, sizes[0] in ((0.25, 0.125), (0.5, 0.125), (0.5, 0.25)):
        optimizer = adaptax.adaptive(method, 4.0, safeguard=False, estimator=estimator)
        first, state = optimizer.update(grad(x), optimizer.init(x))
        second, state = optimizer.update(grad(x + first), state)
        assert adaptax.get_rate(state) == estimator.rate
        np.testing.assert_allclose(second, -sizes[0] * grad(x + first) / 4)


@pytest.mark.parametrize("rate", [0.3, -1000.0])
def test_an_estimator_may_hold_any_leaves_and_give_any_rate(rate):
    optimizer = adaptax.adaptive("hb", estimator=Constant(rate))
    x, state, _ = train(optimizer, grad, jnp.zeros(2), 100)
    np.testing.assert_allclose(x, 1, atol=1e-5)
    (own,) = (n for n in jax.tree.leaves(state, lambda n: type(n) is Counted) if type(n) is Counted)
    assert own.count.dtype == np.uint8 and 10 < own.count <= 100
    assert own.key != random.key(0)
