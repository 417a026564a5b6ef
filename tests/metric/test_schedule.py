"""When "auto" probes, and when it goes on to a costlier method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from adaptax._metric import schedule
from adaptax._metric.state import Phase

pytestmark = pytest.mark.usefixtures("x64")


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
    own = scheduled(plan, Phase.LIMITED, 0.99**steps)[0].argmax() - 1800 / 12  # After heavy ball's.
    assert 230 / 3 < own < 230 / 2
    # A pause late in a quick run is no reason to leave it.
    paused = np.exp(-0.02 * np.r_[steps[:1000], [1000] * 40, steps[1000:1960]])
    assert not scheduled(plan, Phase.MOMENTUM, paused)[0].any()


def test_a_slow_limited_metric_is_left_after_hundreds_of_steps_even_if_the_problem_is_large():
    plan = schedule.Plan((Phase.LIMITED, Phase.DENSE), (1, 2), 1000)
    assert 400 < scheduled(plan, Phase.LIMITED, 0.999 ** np.arange(2000))[0].argmax() < 600
    assert not scheduled(plan, Phase.LIMITED, 0.99 ** np.arange(2000))[0].any()


def test_bounds_make_a_dense_metric_costlier_only_after_heavy_ball():
    for first, price in [(Phase.MOMENTUM, 430), (Phase.LIMITED, 230)]:
        plan = schedule.Plan((first, Phase.DENSE), (1, 1), 100, bounded=True)
        assert plan.price(first) == price


def test_probes_of_the_diagonal_back_off():
    plan = schedule.Plan((Phase.LIMITED,), (1,), 0)
    assert not scheduled(plan, Phase.LIMITED, 0.8 ** np.arange(2000))[1].any()
    (asked,) = np.nonzero(scheduled(plan, Phase.LIMITED, 0.999 ** np.arange(2000))[1])
    assert asked[0] == 15 and len(asked) > 2 and np.all(asked[1:] >= 3 * asked[:-1])
