"""Newton steps: control problems, what they hand over, and functions with only a gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import chosen, quadratic
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from adaptax import Status, minimize
from adaptax._constrained import outer

INF = np.inf


@pytest.fixture
def no_rounds(monkeypatch):
    """Fail if the augmented Lagrangian is so much as traced."""
    monkeypatch.setattr(
        outer, "solve_in_rounds", lambda *_: pytest.fail("Newton steps did not solve it.")
    )


def push_a_block(**options):
    """By the trapezoid rule with 200 steps. SLSQP finds a least effort of 12.184655."""

    def defects(z):
        slopes, ends = z[:, 1:], z[::200, :2] - np.array([[0, 0], [1, 0]])
        return jnp.diff(z[:, :2], axis=0) - (slopes[1:] + slopes[:-1]) / 400, ends

    limit = np.array([INF, INF, 5])
    return minimize(
        lambda z: (z[:, 2] ** 2).sum() / 200,
        np.c_[np.linspace(0, 1, 201), np.zeros((201, 2))],
        bounds=(-limit, limit),
        constraints=dict(type="eq", fun=defects),
        **options,
    )


def test_in_float32_a_second_run_of_the_barrier_does_not_cross_over_early():
    assert_allclose(push_a_block(max_steps=60).value, 12.184655, rtol=1e-3)


def test_a_block_pushed_along_a_line(x64, no_rounds):
    result = push_a_block()
    assert result.success and result.steps < 20 and result.grad_evals > 603 * result.steps
    assert_allclose(result.value, 12.184655, rtol=1e-7)
    assert result.x[5, 2] == 5 and result.x[-5, 2] == -5 and result.active_mask[5, 2] == 1


def test_a_regulator_whose_states_decay_to_nothing(dtype, no_rounds):
    """For x' = x + u with cost x^2 + u^2, Riccati's equation gives the golden ratio."""

    def solve(start, **options):
        dynamics = dict(type="eq", fun=lambda z: jnp.append(start, z.sum(0)[:-1]) - z[0])
        return minimize(lambda z: (z**2).sum(), np.zeros((2, 60)), constraints=dynamics, **options)

    golden, first = (1 + 5**0.5) / 2, solve(3.0)
    assert first.success
    assert_allclose(first.x[0], 3 * (2 - golden) ** np.arange(60), atol=1e-6)
    assert_allclose(first.multipliers[0], -6 * golden, rtol=1e-5)


# Stationary points that are no minima, on the line x[1] = 0: an objective of x[0], and a start.
TRAPS = {
    "maximum": (lambda t: jnp.cos(t), 0),
    "flat maximum": (lambda t: t**6 - 1.5 * t**4, 0),
    "inflection": (lambda t: (t - 1) ** 3, 2),
    "start at an inflection": (lambda t: t**3, 0),
    "tail": (lambda t: jnp.exp(-t), 0),
    "tail above a floor": (lambda t: 1 / (1 + t**2), 1),
    "quartic": (lambda t: (t - 1) ** 4, 3),
}
TRAP = chosen([case[0] for case in TRAPS.values()])


def trapped(name, **options):
    index, line = jnp.array(list(TRAPS).index(name)), dict(type="eq", fun=lambda x: x[1])
    x0 = [float(TRAPS[name][1]), 1.0]
    return minimize(lambda x: TRAP(x[0], index) + x[1], x0, constraints=line, **options)


def test_what_newton_steps_cannot_confirm_is_handed_over(dtype):
    for name, least in {"maximum": -1, "quartic": 0}.items():
        result = trapped(name)
        assert result.success and result.value == pytest.approx(least, abs=1e-6), name
    result = trapped("flat maximum")
    assert result.success == (result.value == pytest.approx(-0.5, abs=1e-6))
    for name in ("inflection", "start at an inflection", "tail", "tail above a floor"):
        assert not trapped(name, max_steps=2000).success, name


def test_short_calls_go_on_across_the_handover():
    result = trapped("maximum", max_steps=3)
    for _ in range(30):
        if result.status == Status.MAX_STEPS:
            steps, result = result.steps, trapped("maximum", max_steps=3, state=result.state)
            assert result.steps <= steps + 3
    assert result.success and result.state.lagrangian.outer.rounds > 0
    assert result.value == pytest.approx(-1)


@pytest.mark.core
def test_a_gradient_is_enough_and_is_never_taken_outside_the_bounds(no_rounds):
    """The most entropy with a given mean is geometric. Here the first weight is also capped."""
    seen = []

    def on_host(p):
        seen.append(p := np.asarray(p))
        return p @ np.log(p), np.log(p) + 1

    def entropy(p):
        return jax.pure_callback(on_host, (p[0], p), p)

    answer = np.array([0.3, 0.4, 0.2, 0.1])
    moments = np.arange(4) ** np.arange(2)[:, None]
    result = minimize(
        entropy,
        np.ones(4),
        value_and_grad=True,
        bounds=(1e-9, np.array([0.3, 1, 1, 1])),
        constraints=LinearConstraint(moments, moments @ answer, moments @ answer),
        stop_when=lambda best: best.steps > 50,
        history=True,
        max_steps=60,
    )
    assert result.success and result.x[0] == np.float32(0.3)
    assert_allclose(result.x, answer, rtol=1e-4)
    assert np.min(seen) > 0 and np.max(seen, 0)[0] <= result.x[0]
    assert result.grad_evals <= len(seen) <= 1.3 * result.grad_evals
    assert np.isfinite(result.history.value).sum() == result.steps + 1
    assert result.history.value[result.steps] == pytest.approx(result.value)


def test_stop_when_and_progress(capsys, strict, no_rounds):
    disc = dict(type="ineq", fun=lambda x: 1 - x @ x)
    result = minimize(
        jnp.sum, [0.0, 0.0], constraints=disc, stop_when=lambda at: at.value < -1, progress=True
    )
    jax.effects_barrier()
    assert result.status == Status.STOPPED and result.value < -1
    assert f"{result.steps}/100000" in capsys.readouterr().err


def test_a_norm_that_is_slack_at_its_kink(no_rounds):
    ball = dict(type="ineq", fun=lambda x, r: r - jnp.linalg.norm(x), args=(1.0,))
    for a, answer in ([3, 4], [0.6, 0.8]), ([0.3, 0.4], [0.3, 0.4]), ([0, 0], [0, 0]):
        result = minimize(quadratic, np.zeros(2), args=(1, np.array(a, float)), constraints=ball)
        assert result.success
        assert_allclose(result.x, answer, atol=1e-5)


def test_an_objective_that_is_defined_only_where_a_constraint_holds(dtype, no_rounds):
    def solve(x0, a):
        order = dict(type="ineq", fun=lambda x: x[0] - x[1])
        return minimize(lambda x: (x[0] - x[1]) ** 1.5 + quadratic(x, 2, a), x0, constraints=order)

    spread = np.linspace(0, 1, 50)[:, None]
    a = [1, 2] + spread * [-1.3, 2]
    result = jax.vmap(solve)([4, 1] + spread * [3, -1], a)
    assert result.success.all() and result.grad_evals.max() < 500
    assert_allclose(
        result.x, a.mean(1, keepdims=True) * [1, 1], rtol=1e-3 if dtype is np.float32 else 1e-6
    )


def test_derivatives_at_a_degenerate_vertex_and_off_it(dtype, no_rounds):
    def nearest(a):
        total = dict(type="eq", fun=lambda x: x.sum() - 1)
        return minimize(quadratic, np.zeros(3), args=(1, a), bounds=(0, 1), constraints=total).x

    slopes = jax.vmap(jax.jacrev(nearest))(jnp.array([[2, 0, 0], [0.6, 0.5, -1]], dtype))
    edge = [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]]
    assert_allclose(slopes, [np.zeros((3, 3)), edge], atol=1e-5)


def test_the_slope_of_a_transport_cost_is_the_plan(dtype, no_rounds):
    """All six sums are given, so that one is redundant."""
    rng = np.random.default_rng(0)
    flows = rng.random((20, 3, 3))

    def least(cost, flow):
        sums = dict(type="eq", fun=lambda plan: [(plan - flow).sum(axis) for axis in (0, 1)])
        result = minimize(
            lambda plan: (cost * plan).sum(), np.ones((3, 3)), bounds=(0, None), constraints=sums
        )
        return result.value, result

    slopes, result = jax.vmap(jax.grad(least, has_aux=True))(rng.random((20, 3, 3)), flows)
    assert result.success.all() and ((result.x == 0).sum((1, 2)) == 4).all()
    assert_allclose(slopes, result.x, atol=1e-5)
