"""The line search, on a case for each of its rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from adaptax._metric import search
from adaptax._metric.search import Trial

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def judge(change, end_slope, backtracks=0, value=0.0, noise=0.0):
    """The decision on a step that predicts a fall of 1."""
    old = search.init(np.float64)._replace(objective=value, noise=noise, backtracks=backtracks)
    trial = Trial(None, None, None, value + change, 1.0, jnp.asarray(True), 1.0, 1.0)
    step = search.Slopes(jnp.asarray(1.0), end_slope, abs(end_slope + 1))
    return search.judge(old, trial, step, 2.0**-52, unscaled=jnp.asarray(False), looked=False)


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
    free, for_optimizer = (judge(-0.5, 0.0, backtracks=n).search for n in (0, 1))
    assert [search.bounded(s, jnp.asarray(100.0)).length for s in (free, for_optimizer)] == [
        1,
        0.04,
    ]
