"""What counts as progress."""

import jax
import jax.numpy as jnp
import pytest

from adaptax._momentum import noise
from adaptax._momentum.noise import Noise
from adaptax._solver import endings
from adaptax._solver import record as records
from adaptax._solver.endings import Disturbance, Tally, assess
from adaptax._solver.record import Interim, Reading, tolerances_of

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("iterative", "status"), [(False, Interim.STUCK), (True, Interim.RUNNING)])
def test_slight_falls_are_a_stall_only_where_the_check_is_cheap(iterative, status):
    @jax.jit
    def after_ten_slight_falls(one):
        yes, no, ten = one > 0, one < 0, jnp.int32(10)
        policy = endings.Policy(
            True, 2.0**-52, tolerances_of(one), True, True, iterative, True, False
        )
        record = records.Record(9 * one, one, one, one, ten, no)
        old = Tally(records.Point(None, one, one), record, ten, ten, jnp.int32(Interim.RUNNING))
        reading = Reading(one - 1e-9, *[one] * 5, yes, no, no)
        quiet = Disturbance(Noise.of(noise.init(one.dtype)), one)
        context = endings.Context(one, one, yes, quiet)
        return assess(policy, old, reading, records.Limits(None, 0, 99), context)[0]

    assert after_ten_slight_falls(1.0).status == status
