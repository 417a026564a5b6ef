"""Going on from `result.state`, with the same problem or another."""

import chex
import numpy as np
import pytest
from helpers import quadratic
from numpy.testing import assert_allclose

import adaptax
from adaptax import Status, minimize

FORMS = dict(dense=(12, {}), limited=(200, {}), hb=(12, dict(method="hb", rtol=1e-10)))


@pytest.fixture(params=FORMS)
def solve(request, x64):
    n, options = FORMS[request.param]
    spectrum = np.geomspace(1, 3e3, n)

    def run(centre=1.0, scale=1.0, upper=9.0, **more):
        boxed = dict(bounds=(-9.0, upper)) if n < 200 else {}
        args = (scale * spectrum, centre)
        return minimize(quadratic, np.zeros(n), args=args, **boxed, **options, **more)

    run.spectrum = spectrum
    return run


def test_resumes_as_if_never_stopped(solve):
    whole = solve()
    for steps in (5, int(whole.steps) - 18):  # The last block may meet the goal at any step.
        part = solve(max_steps=steps)
        assert (part.status, part.steps, part.grad_evals) == (Status.MAX_STEPS, steps, steps + 1)
        assert_allclose(part.grad_norm, np.linalg.norm(solve.spectrum * (part.x - 1)), rtol=1e-9)
        rest = solve(state=part.state)
        chex.assert_trees_all_close((rest.x, rest.grad_evals), (whole.x, whole.grad_evals))
    again = solve(state=whole.state)
    assert again.success and again.steps == whole.steps

    result = solve(max_steps=3)
    for _ in range(300):
        result = solve(max_steps=3, state=result.state)
    assert result.success


def test_a_state_from_another_problem_is_a_warm_start(solve):
    for earlier in (solve(), solve(max_steps=5), solve(np.nan)):
        for centre, scale in ((2.0, 1.0), (1.001, 1e-9), (-3.0, 1e9)):
            result = solve(centre, scale, state=earlier.state)
            assert result.success
            assert_allclose(result.x, centre, rtol=1e-6)
            idle = solve(centre, scale, state=earlier.state, max_steps=0)
            assert_allclose(idle.value, quadratic(idle.x, scale * solve.spectrum, centre))
            assert idle.status == Status.MAX_STEPS


@pytest.mark.parametrize("solve", ["dense", "hb"], indirect=True)
def test_new_bounds_are_obeyed(solve):
    tight = solve(upper=0.5, state=solve().state)
    loose = solve(state=tight.state)
    assert tight.success and loose.success and np.all(tight.x == 0.5)
    assert_allclose(loose.x, 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("solve", "metric"), [("dense",) * 2, ("limited",) * 2], indirect=["solve"]
)
def test_a_warm_start_keeps_the_metric(solve, metric):
    first, cold = solve(metric=metric), solve(2.0, metric=metric)
    assert solve(2.0, state=first.state).steps - first.steps < cold.steps / 2


def test_a_state_of_another_kind_is_refused():
    state = adaptax.solve(np.eye(2), np.ones(2)).state
    with pytest.raises(ValueError, match="same x0, method and window"):
        minimize(quadratic, np.zeros(2), args=1.0, state=state)


def test_a_float32_state_is_a_warm_start_in_float64(x64):
    s = np.geomspace(1, 3e3, 5)
    narrow = minimize(quadratic, np.zeros(5, np.float32), args=(np.float32(s), np.float32(0.1)))
    wide = minimize(quadratic, np.zeros(5), args=(s, 0.1), state=narrow.state)
    assert wide.success and wide.steps - narrow.steps < 5
    assert_allclose(wide.x, 0.1, rtol=1e-12)


def test_a_lighter_penalty_after_one_that_gave_zero():
    def run(weight, state=None):
        options = dict(prox=adaptax.prox.l1(weight), rtol=1e-5, state=state)
        return minimize(quadratic, np.zeros(3), args=np.array([1.0, 2, 4]), **options)

    zero = run(10.0)
    result = run(0.5, zero.state)
    assert not zero.x.any() and result.success
    assert result.grad_evals - zero.grad_evals <= run(0.5).grad_evals + 2
    assert_allclose(result.x, [0.5, 0.75, 0.875], rtol=1e-4)
