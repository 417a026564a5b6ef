"""The shape that probes find along one line."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from adaptax._metric import difference
from adaptax._metric.difference import Shape

pytestmark = pytest.mark.usefixtures("x64")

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
        probe = difference.Probe(bend, bend / abs(lengths[-1]), there - value, np.True_)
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


@jax.jit
def second_reading(rise, other, short, long, last_bend):
    """The shape after a probe of length 1, whose curvature of 1 agrees with an earlier one."""
    one = jnp.ones(())
    line = difference.Line(*map(jnp.array, (0.0, 1e-9, 0.1, 0.2, 1.0, 1e-3, 1e3, 1e3, True)))
    old = difference.Difference(line, one, short, long, other, (last_bend,) * 2, np.False_, 1)
    demands = difference.Demands(1e-14, np.True_, 1e4, 40)
    return difference.observe(old, difference.Probe(one, one, rise, np.True_), demands)[1]


@pytest.mark.parametrize(
    "change",
    [dict(rise=0.25), dict(long=2.0, last_bend=8.0), dict(other=1.0, short=0.1)],
    ids=["the value disagrees", "the slope steepens further on", "the other side began level"],
)
def test_two_curvatures_that_agree_by_chance(change):
    plain = dict(rise=0.5, other=change.get("other", -1.0), short=0.0, long=np.inf, last_bend=0.0)
    assert second_reading(**plain) == Shape.CURVED != second_reading(**plain | change)
