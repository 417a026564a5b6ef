"""Windows that are traced, and estimators of a user's own."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose

import adaptax
from adaptax._momentum import estimator

S = np.geomspace(1, 300, 12)
WINDOWS = [1, 64, 3, np.inf]


def loss(x):
    return S @ (x - 1) ** 2 / 2


def in_optax(**options):
    optimizer = optax.chain(adaptax.adaptive("hb", **options))

    def step(carry, _):
        x, state = carry
        update, state = optimizer.update(jax.grad(loss)(x), state, x)
        return (x + update, state), None

    return lax.scan(step, (jnp.zeros(12), optimizer.init(jnp.zeros(12))), length=80)[0][0] - 1


def in_a_stepper(**options):
    init, step = adaptax.stepper("nag", 300.0, safeguard=False, **options)
    return (
        lax.fori_loop(0, 80, lambda _, s: step(s, jax.grad(loss)(s.x)), init(jnp.zeros(12))).x - 1
    )


def in_minimize(**options):
    return adaptax.minimize(loss, jnp.zeros(12), method="hb", rtol=0, max_steps=80, **options).x - 1


@pytest.mark.parametrize("run", [in_optax, in_a_stepper, in_minimize])
def test_a_sweep_over_windows_equals_a_loop_over_them(run, x64):
    swept = jax.vmap(lambda window: run(window=window))(jnp.array(WINDOWS))
    looped = np.array([run(window=None if window == np.inf else window) for window in WINDOWS])
    assert_allclose(swept, looped, rtol=1e-6, atol=1e-10)
    assert abs(np.diff(looped, axis=0)).max(axis=1).min() > 1e-7


def test_the_default_takes_a_traced_window_and_one_beyond_the_capacity_fails():
    def solve(window):
        return adaptax.minimize(loss, jnp.zeros(12), window=window, rtol=1e-4, max_steps=500)

    windows = jnp.array([2, 64, 65, 0, 2.5])
    assert solve(windows[0]).success
    assert jax.vmap(solve)(windows).success.tolist() == [True, True, False, False, False]
    finite = jnp.isfinite(jax.vmap(lambda window: in_optax(window=window))(windows)).all(axis=1)
    assert finite.tolist() == [True, True, False, False, False]


@pytest.mark.parametrize("window", [1, 5, 20, None])
def test_a_block_gives_the_rate_of_its_steps_one_by_one(window, x64):
    """Within a block the norms fall at one rate, so nothing is lost by skipping them."""
    rng, norm = np.random.default_rng(0), 1.0
    apart = together = estimator.update(estimator.init(window, float), norm, window, False)
    for steps in (1, 3, 8, 2, 16):
        rate = rng.uniform(0.5, 1)
        for _ in range(steps):
            apart = estimator.update(apart, norm := norm * rate, window, False)
        together = estimator.update(together, norm, window, False, jnp.int32(steps))
        assert_allclose(together.rate, apart.rate, rtol=1e-12)


class Fading(NamedTuple):
    last: jax.Array
    rate: jax.Array


class FadingMean(NamedTuple):
    """A geometric mean in which the newest ratio has this weight."""

    weight: float

    def init(self, dtype):
        return Fading(jnp.zeros((), dtype), jnp.ones((), dtype))

    def update(self, state, norm):
        ratio = jnp.where(state.last > 0, norm / state.last, 1)
        return Fading(norm, state.rate ** (1 - self.weight) * ratio**self.weight)


@pytest.mark.parametrize("run", [in_optax, in_a_stepper])
def test_our_estimator_passed_as_a_user_s_takes_our_steps(run, x64):
    assert_allclose(run(estimator=adaptax.rate_estimator(3)), run(window=3), rtol=1e-6, atol=1e-10)


def test_the_published_form_follows_a_user_s_estimator(x64):
    x = last_x = np.zeros(12)
    rate, last = 1.0, None
    for _ in range(30):
        grad = S * (x - 1)
        norm = np.linalg.norm(grad)
        rate = rate**0.7 * (norm / last) ** 0.3 if last else rate
        step, momentum = ((1 + rate) ** 2, rate**2) if last else (1, 0)
        x, last_x, last = x - step * grad / 400 + momentum * (x - last_x), x, norm
    options = dict(lipschitz=400.0, safeguard=False, rtol=0, max_steps=30, history=True)
    found = adaptax.minimize(loss, np.zeros(12), estimator=FadingMean(0.3), **options)
    assert_allclose(found.history.value[30], loss(x), rtol=1e-8)


def test_a_sweep_over_an_estimator_s_setting_is_safeguarded():
    def solve(weight):
        return adaptax.minimize(loss, jnp.zeros(12), estimator=FadingMean(weight))

    found = jax.vmap(solve)(jnp.array([0.05, 0.3, 1.0]))
    assert found.success.all() and len(set(found.steps.tolist())) == 3
    assert_allclose(found.x, 1, atol=1e-3)


def test_a_built_in_method_can_be_varied():
    unstacked = dataclasses.replace(adaptax.methods.HB, stacked=False)
    assert adaptax.minimize(loss, np.zeros(12), method=unstacked, rtol=1e-5).success


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(estimator=lambda norm: 0.5), "init and update"),
        (dict(estimator=FadingMean(0.1), window=3), "not both"),
        (dict(estimator=FadingMean(0.1), method="auto"), "takes no estimator"),
        (dict(window=jnp.arange(3)), "one number"),
    ],
)
def test_a_wrong_estimator_is_refused(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        adaptax.minimize(loss, np.zeros(12), **options)


def test_an_injected_window_saved_with_no_spare_room_is_migrated():
    """Earlier releases gave it a buffer of just its own length, as a Python int still gets."""

    def advanced(optimizer, state, norms):
        for norm in norms:
            _, state = optimizer.update(jnp.float32(norm), state)
        return state

    plain, injected = adaptax.adaptive_hb(), optax.inject_hyperparams(adaptax.adaptive_hb)()
    old, template = advanced(plain, plain.init(1.0), [9, 7, 6, 4, 3, 2.5, 2]), injected.init(1.0)
    new = template._replace(inner_state=adaptax.migrate(old, template.inner_state))
    rates = (
        adaptax.get_rate(advanced(*pair, [1.8, 1.7])) for pair in ((plain, old), (injected, new))
    )
    assert_allclose(*rates, rtol=1e-5)
