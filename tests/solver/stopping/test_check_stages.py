"""The rules of the check's stages, each on a case that needs it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import iterate, machine_state, trial

from adaptax._metric.difference import Shape
from adaptax._metric.state import Phase
from adaptax._momentum import conjugate
from adaptax._solver import record as records
from adaptax._solver.check import newton, noise, verdict
from adaptax._solver.check import state as checks
from adaptax._solver.check.state import Run, Stage
from adaptax._solver.record import tolerances_of

pytestmark = pytest.mark.usefixtures("x64")

ONES, EPS = np.ones(2), 2.0**-52


def checking(x, g, value=1.0, method=Phase.DENSE, **findings):
    """A check at x with this method's kind of workspace, and its iterate."""
    check = checks.init(x, x[0], machine_state((method,), x).workspace, borrowed=False)
    return check.with_findings(**findings), iterate(x, g)._replace(value=jnp.array(value))


def test_zero_is_tried_for_variables_that_are_nothing_beside_the_start():
    @jax.jit
    def centre(x, stalled):
        check, at = checking(x, x)
        at = at._replace(start=np.array([100.0, 100, 0]))
        return noise.propose_centre(check._replace(stalled=stalled), at)[1]

    x = np.array([0.5, 1e-5, 1e-5])
    assert centre(x, False).tolist() == [0.5, 0, 0] and not centre(x, True).any()


@jax.jit
def keeps_zero(slope, slope_there, rise):
    check, at = checking(ONES, slope * ONES)
    found = trial(at, 0 * ONES, slope_there * ONES, 1 + rise)
    return noise.observe_centre(check, at, found)[1].accepted


@pytest.mark.parametrize("case", [(1.0, 1e-30, 0.0), (-1.0, 0.0, 0.0), (1.0, 0.0, 1e-12)])
def test_a_zero_stays_only_if_it_is_stationary_downhill_and_no_higher(case):
    assert keeps_zero(1.0, 0.0, 0.0) and not keeps_zero(*case)


@jax.jit
def after_noise(change, rise, trials, stalls):
    """The check's state after a move from a stationary point of value 1."""
    check, at = checking(ONES, 0 * ONES, trials=trials)
    check = check.with_workspace(dense=check.workspace.dense._replace(factor=np.tri(2)))
    check = check._replace(failures=check.failures._replace(stalls=stalls))
    return noise.observe_noise(check, at, trial(at, ONES + 2.0**-30, change, 1 + rise))[0]


@pytest.mark.parametrize(
    ("change", "rise", "blur"),
    [(0.0, 0.0, 0.0), (0.0, 2.0**-20, 2.0**-20), (1.0, 2.0**-30, 2.0**-29)],
    ids=["the value's rounding", "its noise", "the rounding of x"],
)
def test_what_blurs_values(change, rise, blur):
    assert after_noise(change * ONES, rise, 0, 0).noise.value == 8 * (EPS + blur)


@pytest.mark.parametrize(("change", "stalls", "kept"), [(1.0, 0, 1), (0.0, 0, 0), (1.0, 2, 0)])
def test_a_silent_variable_or_a_last_check_starts_from_the_axes(change, stalls, kept):
    assert after_noise(np.array([1, change]), 0.0, 1, stalls).workspace.dense.factor[1, 0] == kept


def test_conjugate_gradients_give_up_in_the_end():
    @jax.jit
    def step(trials):
        g = np.array([1e3, 1e3])
        check, at = checking(ONES, g, method=Phase.LIMITED, trials=trials)
        solver = conjugate.begin(check.cg.solver, -g, lambda v: v, at.space.inner)
        cg = check.cg._replace(solver=solver, square=solver.square, size=1.0)
        run = Run(records.init(g[0])._replace(first_value=1.0), jnp.zeros(()))
        check, x = newton.propose_cg(run, check._replace(stage=np.int32(Stage.CG), cg=cg), at)
        change = np.array([1e12, 1e14]) * (x - ONES)
        check, report = newton.observe_cg(run, check, at, trial(at, x, g + change, 1.0))
        return check.stage, report.shape

    assert step(np.int32(1000)) == (Stage.CG, Shape.CURVED)
    assert step(np.int32(1001)) == (Stage.NEWTON, Shape.UNRESOLVED)


@jax.jit
def passes(x, start, value_noise):
    """The verdict on a stationary point, on the way to which the gradient faded to 1e-99."""
    check, at = checking(x, 0 * x, 1e-300, shape=np.int32(Shape.CURVED))
    seen, blur = np.ones(2, bool), check.noise._replace(value=value_noise)
    check = check._replace(positive=seen, negative=seen, noise=blur)
    record = records.init(x[0])._replace(first_value=1.0, first_norm=1.0, lowest_norm=1e-99)
    found = trial(at, x, 0 * x, 1e-300)
    return verdict.observe_newton(Run(record, 0.0), check, at._replace(start=start), found)[
        0
    ].findings.minimum


def test_noise_that_underflows_marks_a_tail_unless_nothing_ran_away():
    assert passes(9 * ONES, ONES, 1e-305) and not passes(9 * ONES, ONES, 0.0)
    assert passes(0 * ONES, ONES, 0.0) and passes(9 * ONES, 9 * ONES, 0.0)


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
    assert verdict.step_is_short(step, tolerances_of(jnp.zeros(1))) == short


@pytest.mark.parametrize(
    ("doubted", "noise", "trusted"),
    [(1.1, 0.01, False), (9, 0.01, True), (1.1, 1e-4, True), (1.1, 99, True)],
)
def test_a_pass_that_contradicts_an_earlier_check(doubted, noise, trusted):
    check = checking(ONES, ONES)[0]
    check = check._replace(
        failures=check.failures._replace(unresolved=jnp.float64(doubted)),
        noise=check.noise._replace(value=noise),
    )
    assert verdict.is_replicable(1.0, check, jnp.asarray(True)) == trusted
    assert verdict.is_replicable(1.0, check, jnp.asarray(False)) == (noise != 0.01)
