"""The scales that probes find for the Hessian's rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from adaptax._arrays.space import Space
from adaptax._metric import diagonal

pytestmark = pytest.mark.usefixtures("x64")

N = 12
ONES, AXIS = np.ones(N), np.eye(N)


@jax.jit
def equilibrate(spectrum, slope):
    """The scales of a diagonal Hessian, the probes made, and whether the last were sound."""

    def probe(carry):
        state, count, _ = carry
        v = state.scales * diagonal.signs(state, 0)
        product = spectrum * v * (1 + jnp.sin(1e3 * v) / 4)
        state, found = diagonal.observe(state, Space(v, True), v, product, slope)
        return state, count + 1, found

    start = diagonal.init(slope), 0, diagonal.Found(*[jnp.asarray(False)] * 4)
    state, count, found = jax.lax.while_loop(lambda c: ~c[2].over, probe, start)
    return state.scales, count, found.sound


def test_probes_find_the_diagonal():
    spectrum = np.geomspace(1e-12, 1e12, N)
    scale, probes, sound = equilibrate(spectrum, ONES)
    assert_allclose(scale**2 * spectrum, 1, rtol=0.5)
    assert sound and probes <= 24


def test_rows_that_are_even_already_take_one_round_and_one_scale():
    scale, probes, _ = equilibrate(4 * ONES, ONES)
    assert probes == 8 and np.ptp(scale) == 0 and scale[0] == pytest.approx(0.5, rel=0.1)


def test_a_variable_with_no_measurable_curvature_gets_a_longer_scale_only_if_it_has_a_slope():
    assert equilibrate(1 - AXIS[0], ONES)[0][0] > 1e6
    assert equilibrate(1 - AXIS[0], 1 - AXIS[0])[0][0] == pytest.approx(1, rel=0.2)


def test_products_that_are_not_finite_leave_the_scales_alone():
    scale, _, sound = equilibrate(np.r_[np.nan, 9 * ONES[1:]], ONES)
    assert not sound and np.all(scale == 1)


def test_a_round_sees_both_sides_of_the_point():
    signs = jax.jit(lambda k: diagonal.signs(diagonal.init(ONES)._replace(probes=k), 5))
    assert_allclose(signs(np.int32(15)), -signs(np.int32(8)))
