"""The rules of the check's phases, each on a case that needs it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import iterate, machine_state, trial

from adaptax._metric.probing import difference
from adaptax._metric.probing.difference import Shape
from adaptax._metric.state import Phase
from adaptax._momentum import conjugate
from adaptax._solver.stopping import endings, tally, tolerances
from adaptax._solver.stopping import record as records
from adaptax._solver.stopping.check import newton, noise, verdict
from adaptax._solver.stopping.check import state as checks
from adaptax._solver.stopping.reading import Reading
from adaptax._solver.stopping.status import Interim

pytestmark = pytest.mark.usefixtures("x64")

ONES, EPS = np.ones(2), 2.0**-52


def checking(x, g, value=1.0, method=Phase.DENSE, **findings):
    """A state in a check at x, and its iterate."""
    state, check = machine_state((method,), x), checks.init(x, x[0], method == Phase.LIMITED)
    check = check._replace(findings=check.findings._replace(**findings))
    state = state._replace(check=check, search=state.search._replace(value=jnp.array(value)))
    return state, iterate(x, g)._replace(checking=jnp.asarray(True), noise=check.noise)


@pytest.mark.parametrize(("iterative", "status"), [(False, Interim.STUCK), (True, Interim.RUNNING)])
def test_slight_falls_are_a_stall_only_where_the_check_is_cheap(iterative, status):
    @jax.jit
    def after_ten_slight_falls(one):
        yes, no, ten = one > 0, one < 0, jnp.int32(10)
        policy = endings.Policy(True, EPS, tolerances.of(one), True, True, iterative, False)
        record = records.Record(9 * one, one, one, one, ten, no)
        old = tally.Tally(
            records.Point(None, one, one), record, ten, ten, jnp.int32(Interim.RUNNING)
        )
        reading = Reading(one - 1e-9, *[one] * 5, yes, no, no)
        context = endings.Context(one, one, yes)
        return tally.take_stock(policy, old, reading, records.Limits(None, 0, 99), context)[0]

    assert after_ten_slight_falls(1.0).status == status


def test_zero_is_tried_for_variables_that_are_nothing_beside_the_start():
    @jax.jit
    def centre(x, stalled):
        state, at = checking(x, x)
        state = state._replace(check=state.check._replace(stalled=stalled))
        return noise.propose_centre(state, at._replace(start=np.array([100.0, 100, 0])))[1]

    x = np.array([0.5, 1e-5, 1e-5])
    assert centre(x, False).tolist() == [0.5, 0, 0] and not centre(x, True).any()


@jax.jit
def keeps_zero(slope, slope_there, rise):
    state, at = checking(ONES, slope * ONES)
    found = trial(at, 0 * ONES, slope_there * ONES, 1 + rise)
    return noise.observe_centre(state, at, found)[1].accepted


@pytest.mark.parametrize("case", [(1.0, 1e-30, 0.0), (-1.0, 0.0, 0.0), (1.0, 0.0, 1e-12)])
def test_a_zero_stays_only_if_it_is_stationary_downhill_and_no_higher(case):
    assert keeps_zero(1.0, 0.0, 0.0) and not keeps_zero(*case)


@jax.jit
def after_noise(change, rise, trials, stalls):
    """The check's state after a move from a stationary point of value 1."""
    state, at = checking(ONES, 0 * ONES, trials=trials)
    state = state._replace(
        dense=state.dense._replace(factor=np.tri(2)),
        check=state.check._replace(failures=state.check.failures._replace(stalls=stalls)),
    )
    return noise.observe_noise(state, at, trial(at, ONES + 2.0**-30, change, 1 + rise))[0]


@pytest.mark.parametrize(
    ("change", "rise", "blur"),
    [(0.0, 0.0, 0.0), (0.0, 2.0**-20, 2.0**-20), (1.0, 2.0**-30, 2.0**-29)],
    ids=["the value's rounding", "its noise", "the rounding of x"],
)
def test_what_blurs_values(change, rise, blur):
    assert after_noise(change * ONES, rise, 0, 0).check.noise.value == 8 * (EPS + blur)


@pytest.mark.parametrize(("change", "stalls", "kept"), [(1.0, 0, 1), (0.0, 0, 0), (1.0, 2, 0)])
def test_a_silent_variable_or_a_last_check_starts_from_the_axes(change, stalls, kept):
    assert after_noise(np.array([1, change]), 0.0, 1, stalls).dense.factor[1, 0] == kept


@jax.jit
def second_reading(rise, other, short, long, last_bend):
    """The shape after a probe of length 1, whose curvature of 1 agrees with an earlier one."""
    one = jnp.ones(())
    line = difference.Line(*map(jnp.array, (0.0, 1e-9, 0.1, 0.2, 1.0, 1e-3, 1e3, 1e3, True)))
    old = difference.Difference(line, one, short, long, other, (last_bend,) * 2, np.False_, 1)
    demands = difference.Demands(1e-14, np.True_, 1e4, 40)
    return difference.observe(old, difference.Probe(one, one, rise), demands)[1]


@pytest.mark.parametrize(
    "change",
    [dict(rise=0.25), dict(long=2.0, last_bend=8.0), dict(other=1.0, short=0.1)],
    ids=["the value disagrees", "the slope steepens further on", "the other side began level"],
)
def test_two_curvatures_that_agree_by_chance(change):
    plain = dict(rise=0.5, other=change.get("other", -1.0), short=0.0, long=np.inf, last_bend=0.0)
    assert second_reading(**plain) == Shape.CURVED != second_reading(**plain | change)


def test_conjugate_gradients_give_up_in_the_end():
    @jax.jit
    def step(trials):
        g = np.array([1e3, 1e3])
        state, at = checking(ONES, g, method=Phase.LIMITED, trials=trials)
        solver = conjugate.begin(state.check.cg.solver, -g, lambda v: v, at.space.inner)
        cg = state.check.cg._replace(solver=solver, square=solver.square, size=1.0)
        state = state._replace(phase=np.int32(Phase.CG), check=state.check._replace(cg=cg))
        state, x = newton.propose_cg(state, at)
        change = np.array([1e12, 1e14]) * (x - ONES)
        state, report = newton.observe_cg(state, at, trial(at, x, g + change, 1.0))
        return state.phase, report.shape

    assert step(np.int32(1000)) == (Phase.CG, Shape.CURVED) and step(np.int32(1001)) == (
        Phase.NEWTON,
        Shape.UNRESOLVED,
    )


@jax.jit
def passes(x, start, value_noise):
    """The verdict on a stationary point, on the way to which the gradient faded to 1e-99."""
    state, at = checking(x, 0 * x, 1e-300, shape=np.int32(Shape.CURVED))
    seen, blur = np.ones(2, bool), state.check.noise._replace(value=value_noise)
    state = state._replace(check=state.check._replace(positive=seen, negative=seen, noise=blur))
    record = records.init(x[0])._replace(first_value=1.0, first_norm=1.0, lowest_norm=1e-99)
    found = trial(at, x, 0 * x, 1e-300)
    return verdict.observe_newton(record, state, at._replace(start=start), found)[
        0
    ].check.findings.minimum


def test_noise_that_underflows_marks_a_tail_unless_nothing_ran_away():
    assert passes(9 * ONES, ONES, 1e-305) and not passes(9 * ONES, ONES, 0.0)
    assert passes(0 * ONES, ONES, 0.0) and passes(9 * ONES, 9 * ONES, 0.0)
