"""The scalar rules of "auto" and of the check, each on a case that needs it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from adaptax._arrays.matrices import LU
from adaptax._metric import schedule, search
from adaptax._metric.iterate import Trial
from adaptax._metric.probing import difference
from adaptax._metric.probing.difference import Shape
from adaptax._metric.state import Phase
from adaptax._solver.stopping import tolerances
from adaptax._solver.stopping.check import state as checks
from adaptax._solver.stopping.check import verdict

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def judge(change, end_slope, backtracks=0, value=0.0, noise=0.0):
    """The decision on a step that predicts a fall of 1."""
    old = search.init(np.float64)._replace(value=value, noise=noise, backtracks=backtracks)
    trial = Trial(None, None, None, value + change, 1.0, jnp.asarray(True), 1.0, 1.0)
    return search.judge(old, trial, jnp.asarray(1.0), end_slope, 2.0**-52)


def test_a_step_must_achieve_some_of_its_predicted_fall():
    assert judge(-1e-3, 1.0).accepted and not judge(-1e-5, 1.0).accepted


@pytest.mark.parametrize(
    ("change", "end_slope", "share"),
    [
        (1.0, 3.0, 1 / 4),  # The parabola 2 t^2 - t.
        (1.0, 2.0, (6 - 24**0.5) / 6),  # The cubic -t^3 + 3 t^2 - t.
        (
            2.0,
            8.0,
            (1 / 3 + 1 / 6) / 2,
        ),  # 3 t^3 - t, whose minimiser is averaged with a parabola's.
        (1e6, 2e6, 0.01),
        (-1e-9, 2.0, 0.5),
    ],
)
def test_a_rejected_step_is_shortened_by_interpolation(change, end_slope, share):
    assert_allclose(judge(change, end_slope).search.length, share, rtol=1e-6)


def test_slopes_decide_where_values_cannot():
    assert judge(10.0, -0.5, value=1e15).accepted and not judge(10.0, -0.5, value=1e12).accepted
    noisy = judge(3.0, -0.99, backtracks=1)
    assert noisy.accepted and not judge(3.0, -0.99).accepted
    assert 3 < noisy.search.noise < 6 and judge(3.0, 0.0, noise=noisy.search.noise).accepted


def test_after_a_shortened_step_the_next_lengthen_by_degrees():
    free, wary = (judge(-0.5, 0.0, backtracks=n).search for n in (0, 1))
    assert [search.bounded(s, jnp.asarray(100.0)).length for s in (free, wary)] == [1, 0.04]


observe = jax.jit(difference.observe)


def follow(fun, expected=0.0, noise=1e-12):
    """The shape of `fun` around 0, as a check of a variable of size 1 finds it, and the probes."""
    both = jax.value_and_grad(fun)
    (value, slope), lengths = both(0.0), []
    least = 500 * noise + 3 * abs(slope)
    numbers = slope, noise, least, 2 * least, expected, 3e-6, 1.0, 1.0, abs(slope) <= 10 * noise
    line = difference.Line(*map(jnp.array, numbers))
    state = difference.begin(difference.init(np.float64), line, jnp.where(slope > 0, -1e-8, 1e-8))
    shape, demands = Shape.OPEN, difference.Demands(1e-14, np.True_, 1e4, 40)
    while shape == Shape.OPEN:
        lengths.append(float(state.length))
        there, steepness = both(lengths[-1])
        bend = np.sign(lengths[-1]) * (steepness - slope)
        probe = difference.Probe(bend, bend / abs(lengths[-1]), there - value)
        state, shape, _ = observe(state, probe, demands)
    return shape, lengths


@pytest.mark.parametrize(
    ("fun", "expected", "shape", "most"),
    [
        (lambda t: t**2 / 2 - 1e-4 * t, 1, Shape.CURVED, 1),  # The metric is the second reading,
        (lambda t: t**2 / 2 - 1e-7 * t, 0, Shape.CURVED, 2),  # or none is needed so close,
        (lambda t: 1e-5 * t**2, 0, Shape.CURVED, 3),  # or it is the other side.
        (
            lambda t: 1e-4 * t**2 + t**3,
            0,
            Shape.CURVED,
            5,
        ),  # A probe that is too long is shortened.
        (lambda t: 0 * t, 0, Shape.LEVEL, 4),
        (lambda t: t**4, 0, Shape.RISING, 12),
        (lambda t: jax.nn.relu(-t - 0.5) ** 2, 0, Shape.RISING, 14),
        (
            lambda t: t**4 * jnp.exp(-1e3 * t**2) + jnp.tanh(9 * t) ** 8,
            1e-9,
            Shape.RISING,
            14,
        ),  # A hump.
        (lambda t: t**4 - 1e-9 * t, 0, Shape.UNRESOLVED, 12),
        (lambda t: jnp.exp(-60 * t - 50), 0, Shape.TAIL, 14),
        (lambda t: -1e-9 * t, 0, Shape.DESCENT, 3),
        (lambda t: -(t**2), 0, Shape.DESCENT, 3),
        (lambda t: t**3, 0, Shape.DESCENT, 9),
    ],
)
def test_the_shape_of_a_line(fun, expected, shape, most):
    found, lengths = follow(fun, float(expected))
    assert found == shape and len(lengths) <= most, lengths


STEP = verdict.NewtonStep(*map(np.float64, (1e-3, 1e-3, 1e-20, 1, 1e-9, 1e-9, 1e-9)))


@pytest.mark.parametrize(
    "change",
    [dict(before=1e-7, after=1e-7), dict(decrease=1e-9), dict(after=1e-10), dict(uncertainty=0.1)],
    ids=str,
)
def test_the_rounding_floor_needs_each_of_its_conditions(change):
    assert verdict.at_rounding_floor(STEP, 1e-15)
    assert not verdict.at_rounding_floor(STEP._replace(**change), 1e-15)


@pytest.mark.parametrize(
    ("length", "after", "decrease", "short"),
    [(5e-8, 1, 0, True), (5e-8, 1, 1, False), (5e-9, 0, 1, True), (5e-8, 0, 1, False)],
)
def test_a_step_is_short_by_what_it_leaves(length, after, decrease, short):
    numbers = dict(length=length, before=1, after=after, decrease=decrease)
    step = STEP._replace(**{name: jnp.float64(x) for name, x in numbers.items()})
    assert verdict.step_is_short(step, tolerances.of(jnp.zeros(1))) == short


@pytest.mark.parametrize(
    ("doubted", "noise", "trusted"),
    [(1.1, 0.01, False), (9, 0.01, True), (1.1, 1e-4, True), (1.1, 99, True)],
)
def test_a_pass_that_contradicts_an_earlier_check(doubted, noise, trusted):
    check = checks.init(jnp.zeros(1), jnp.zeros(()), False)
    check = check._replace(
        failures=check.failures._replace(unresolved=jnp.float64(doubted)),
        noise=check.noise._replace(value=noise),
    )
    assert verdict.is_replicable(1.0, check) == trusted


@jax.jit(static_argnums=0)
def scheduled(plan, method, norms):
    def step(pace, norm):
        yes = jnp.asarray(True)
        pace, *asked = schedule.review(plan, pace, method, schedule.Stride(norm, yes, yes))
        return pace, asked

    return jax.lax.scan(step, schedule.init(np.float64), norms)[1]


def test_a_costlier_method_waits_until_it_is_predicted_to_end_sooner():
    plan, steps = (
        schedule.Plan((Phase.MOMENTUM, Phase.LIMITED, Phase.DENSE), (1, 10, 10), 100),
        np.arange(2000),
    )
    assert not scheduled(plan, Phase.MOMENTUM, 0.98**steps)[0].any()
    assert 1800 / 12 < scheduled(plan, Phase.MOMENTUM, 0.999**steps)[0].argmax() < 1800 / 9
    assert 230 / 3 < scheduled(plan, Phase.LIMITED, 0.99**steps)[0].argmax() < 230 / 2
    # A pause late in a quick run is no reason to leave it.
    paused = np.exp(-0.02 * np.r_[steps[:1000], [1000] * 40, steps[1000:1960]])
    assert not scheduled(plan, Phase.MOMENTUM, paused)[0].any()


def test_bounds_make_a_dense_metric_dearer_only_after_heavy_ball():
    for first, price in [(Phase.MOMENTUM, 430), (Phase.LIMITED, 230)]:
        plan = schedule.Plan((first, Phase.DENSE), (1, 1), 100, bounded=True)
        assert plan.price(first) == price


def test_probes_of_the_diagonal_back_off():
    plan = schedule.Plan((Phase.LIMITED,), (1,), 0)
    assert not scheduled(plan, Phase.LIMITED, 0.8 ** np.arange(2000))[1].any()
    (asked,) = np.nonzero(scheduled(plan, Phase.LIMITED, 0.999 ** np.arange(2000))[1])
    assert asked[0] == 15 and len(asked) > 2 and np.all(asked[1:] >= 3 * asked[:-1])


@pytest.mark.parametrize("n", [1, 2, 7, 33])
def test_the_permutation_of_an_lu_factorisation_is_that_of_its_swaps(n):
    matrices = np.random.default_rng(n).standard_normal((20, n, n))
    found = jax.jit(jax.vmap(LU.of))(matrices).permutation
    np.testing.assert_array_equal(found, jax.lax.linalg.lu(matrices)[2])
