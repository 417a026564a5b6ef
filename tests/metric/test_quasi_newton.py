"""The rules by which the metrics learn, each on a case that needs it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import iterate, machine_state, trial
from numpy.testing import assert_allclose

from adaptax._arrays.space import Space
from adaptax._bounds import Face
from adaptax._metric import dense, limited, machine, schedule, search
from adaptax._metric.schedule import paced, plan_columns
from adaptax._metric.state import Phase

pytestmark = pytest.mark.usefixtures("x64")

N = 12
ONES, AXIS = np.ones(N), np.eye(N)


@jax.jit
def descend(spectrum, tilt=0.0, quartic=0.0, x0=1.0, scale=ONES, unit=1.0, steps=20):
    """The last limited metric on a separable polynomial, and the path."""
    both = jax.value_and_grad(lambda x: unit * x @ (spectrum * x / 2 + tilt + quartic * x**3))

    def step(k, carry):
        metric, line, path, g = carry
        at = iterate(path[k], g)
        line, x = limited.propose(metric, line, at, scale, 0.1)
        x = jnp.where(k == 0, at.x, x)
        value, grad = both(x)
        metric, decision, _ = limited.observe(metric, line, at, trial(at, x, grad, value), scale)
        x, g = jnp.where(decision.accepted, jnp.stack([x, grad]), jnp.stack([at.x, g]))
        return metric, decision.search, path.at[k + 1].set(x), g

    path = jnp.full((41, N), x0, float)
    start = limited.init(Space(path[0], True), path[0]), search.init(np.float64), path, 0 * ONES
    return jax.lax.fori_loop(0, steps, step, start)[::2]


def path(*arguments, **options):
    defaults = dict(tilt=0.0, quartic=0.0, x0=1.0, scale=ONES, unit=1.0, steps=40)
    return jax.device_get(descend(*arguments, **defaults | options))


def test_the_compact_form_is_the_bfgs_recursion():
    pairs = path(np.arange(N) + 1.0, quartic=9.0, steps=8)[0].pairs
    inverse = np.eye(N)
    for k in np.roll(np.arange(limited.MEMORY), -1 - pairs.newest):
        s, y = pairs.steps[k], pairs.changes[k]
        v = np.eye(N) - np.outer(y, s) / (s @ y)
        inverse = v.T @ inverse @ v + np.outer(s, s) / (s @ y)
    product = jax.jit(lambda g: limited._apply(Space(g, True), pairs, lambda v: v, g))(ONES)
    assert_allclose(product, inverse @ ONES)


def test_a_quadratic_takes_about_the_steps_of_conjugate_gradients():
    assert abs(path(np.geomspace(1, 30, N))[1][N + 6]).max() < 1e-7


def test_a_pair_is_kept_whole_if_it_repeats_the_last_or_no_hessian_explains_both():
    @jax.jit
    def stored(s, y):
        space, pairs = Space(s, True), limited.init(Space(s, True), s).pairs
        for step, change in ((AXIS[0], AXIS[0]), (s, y)):
            pairs = limited._add(space, pairs, step, change, step @ change, True)
        return pairs.steps[pairs.newest]

    oblique, alike = AXIS[0] + AXIS[1], AXIS[0] + 1e-3 * AXIS[1]
    assert_allclose(stored(oblique, oblique), AXIS[1])
    assert_allclose(stored(oblique, oblique + AXIS[0]), oblique)
    assert_allclose(stored(alike, alike), alike)


def test_a_diagonal_that_misleads_is_set_aside():
    assert abs(path(1 + np.arange(N) / 4, scale=np.geomspace(1e-2, 1e2, N))[1][-1]).max() < 1e-8


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_path_is_the_same_at_any_scale(unit):
    spectrum = np.geomspace(1, 30, N)
    assert_allclose(path(spectrum, unit=unit)[1][:9], path(spectrum)[1][:9], atol=1e-9)


@pytest.mark.parametrize("x0", [0.0, 1e20], ids=["no curvature", "lost to rounding"])
def test_steps_that_teach_nothing_grow(x0):
    moves = -np.diff(path(0 * ONES, tilt=1.0, x0=x0)[1][:, 0])
    assert moves[-1] > 1e19 and moves[-1] == pytest.approx(4 * moves[-2])


def test_a_step_that_bounds_turned_uphill_is_rejected():
    @jax.jit
    def accepted(step):
        at, line = iterate(ONES, ONES), search.init(np.float64)._replace(backtracks=0)
        found = trial(at, ONES + step, ONES, None)
        return limited.observe(limited.init(at.space, at.x), line, at, found, ONES)[1].accepted

    assert accepted(-0.1) and not accepted(0.1)


def test_exact_scales_give_the_newton_step():
    @jax.jit
    def point(spectrum):
        at, scale = iterate(ONES, spectrum), spectrum**-0.5
        old = limited.init(at.space, at.x)._replace(unit=0.25, gain=9.0, misfit=1.0)
        new = limited.rescaled(old, at.space, scale, True)
        return limited.propose(new, search.init(np.float64), at, scale, 1.0)[1]

    assert_allclose(point(np.geomspace(1, 1e4, N)), 0, atol=1e-12)


def test_a_step_that_a_bound_cut_short_is_retried_shorter_still():
    @jax.jit
    def proposed(x, g):
        at = iterate(x, g)._replace(face=Face(g, g, 0 * g, 0 * g, 0 * g, g + jnp.inf))
        line = search.init(np.float64)._replace(backtracks=np.int32(0))
        return dense.propose(dense.init(x, None), line, at)[1:]

    line, x = proposed(ONES, 100 * ONES)
    assert np.all(x == 0) and line.length == pytest.approx(0.01)


@pytest.mark.parametrize("probing", [False, True])
def test_heavy_ball_has_no_rate_until_it_has_found_l(probing):
    @jax.jit
    def steps(x):
        state, yes = machine_state((Phase.MOMENTUM, Phase.DENSE), x), jnp.asarray(True)
        bound = state.tuning.lipschitz._replace(probing=jnp.asarray(probing))
        state = state._replace(tuning=state.tuning._replace(lipschitz=bound))
        plan = schedule.Plan((Phase.MOMENTUM, Phase.DENSE), (1, 1), N)
        return paced(plan, state, schedule.Stride(x[0], yes, yes))[0].pace.steps

    assert steps(ONES) == (not probing)


@pytest.mark.parametrize("first", [Phase.MOMENTUM, Phase.LIMITED])
def test_float32_probes_no_columns_after_a_limited_metric(first, dtype):
    plan = schedule.Plan((first, Phase.DENSE), (1, 1), N, precise=dtype is np.float64)
    planned = jax.jit(lambda x: plan_columns(plan, machine_state(plan.methods, x), True))
    todo = planned(ONES.astype(dtype)).columns.todo
    probed = first == Phase.MOMENTUM or dtype is np.float64
    assert todo.all() == probed and plan.price(first) == N * probed + N + 30


def test_a_limited_metric_takes_its_lengths_from_the_steps_before():
    @jax.jit
    def step(x):
        state, at = machine_state((Phase.LIMITED,), x), iterate(x, x)
        tuning = state.tuning._replace(
            estimator=state.tuning.estimator._replace(norm=6.0),
            lipschitz=state.tuning.lipschitz._replace(constant=3.0),
        )
        state = state._replace(
            tuning=tuning,
            limited=state.limited._replace(unit=1.0),
            search=state.search._replace(backtracks=np.int32(0)),
            pace=state.pace._replace(speed=0.1),
        )
        phase = machine.phases(state)[Phase.LIMITED]
        state, point = phase.propose(state, at)
        state, report = phase.observe(state, at, trial(at, point, point, None))
        return point - x, state.difference.length, report.distance

    move, probe, distance = step(ONES)
    assert np.linalg.norm(move) == pytest.approx(6 / 3)  # Heavy ball's gradient step.
    assert probe == pytest.approx(-move[0]) and distance == pytest.approx(11 * 6 / 3)
