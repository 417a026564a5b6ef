"""Constraints, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import chosen, quadratic
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from adaptax import Status, covariance, minimize, prox
from adaptax._api.constraints import prepare
from adaptax._api.objective import Variables
from adaptax._arrays.reduce import LOCAL
from adaptax._constrained.verdict import Ranges

INF = np.inf


def two(a, b):
    return jnp.stack([a, b])


# An objective, two constraints, their ranges, a start, and the answer with its multipliers.
SOLVED = {
    "circle": (
        jnp.sum,
        lambda x: two(x @ x, x[0]),
        [(2, 2), (-9, 9)],
        [3, 0.5],
        [-1, -1],
        [-0.5, 0],
    ),
    "disc from its centre": (
        jnp.sum,
        lambda x: two(2 - x @ x, x[0]),
        [(0, INF), (-9, 9)],
        [0, 0],
        [-1, -1],
        [0.5, 0],
    ),
    "both ends": (lambda x: x @ x, lambda x: x, [(1, 2), (-5, -3)], [0, 0], [1, -3], [2, -6]),
    "slack": (lambda x: quadratic(x, 1), lambda x: x, [(0, 2), (-INF, 5)], [7, 7], [1, 1], [0, 0]),
    "weakly active": (
        lambda x: quadratic(x, 1),
        lambda x: x,
        [(1, 2), (2, 2)],
        [0, 0],
        [1, 2],
        [0, 1],
    ),
    "an answer of zero": (
        lambda x: quadratic(x, 1),
        lambda x: x,
        [(0, 0), (-INF, 0)],
        [3, 3],
        [0, 0],
        [-1, -1],
    ),
    "far from a free minimum": (
        lambda x: quadratic(x, 1),
        lambda x: x,
        [(1e4, INF), (1, 1)],
        [1, 1],
        [1e4, 1],
        [9999, 0],
    ),
    "unbounded without them": (
        lambda x: -x.prod() * x[0],
        lambda x: two(x[0] + x[1], x[0]),
        [(-INF, 3), (0, INF)],
        [1, 1],
        [2, 1],
        [-4, 0],
    ),
    "redundant": (
        lambda x: x @ x,
        lambda x: two(x.sum(), 3 * x.sum()),
        [(2, 2), (6, 6)],
        [5, 0],
        [1, 1],
        None,
    ),
    "no objective": (
        lambda x: 0 * x[0],
        lambda x: two(x @ x, x[0] - x[1]),
        [(2, 2), (0, 0)],
        [5, 1],
        [1, 1],
        [0, 0],
    ),
}
FAILED = {
    "contradictory": (
        lambda x: x @ x,
        lambda x: two(x.sum(), x.sum()),
        [(3, INF), (-INF, 1)],
        [0, 1],
    ),
    "out of reach": (jnp.sum, lambda x: two(x[0], x @ x), [(-9, 9), (-INF, -1)], [1, 2]),
    "unbounded": (jnp.sum, lambda x: x, [(-INF, 0), (1, 1)], [1, 2]),
    "a flipped sign": (
        lambda x: x[1],
        lambda x: two(x[0] ** 2 - x[1], x[0]),
        [(0, INF), (-INF, INF)],
        [1, 1],
    ),
    "not finite": (jnp.sum, lambda x: jnp.log(x), [(0, INF), (0, INF)], [1, -2]),
}
CASES = SOLVED | FAILED
OBJECTIVE, VALUES = (chosen([case[i] for case in CASES.values()]) for i in (0, 1))


def solve(name, unit=1.0, scale=1.0, weights=1.0, **options):
    """A case in other units. All share one compilation."""
    index, (ranges, x0) = jnp.array(list(CASES).index(name)), CASES[name][2:4]
    unit, weights = unit * np.ones(2), weights * np.ones(2)
    constraint = NonlinearConstraint(
        lambda x: weights * VALUES(x / unit, index), *(weights * np.array(ranges, float).T)
    )
    scale = np.array(scale)
    return minimize(
        lambda x: scale * OBJECTIVE(x / unit, index), unit * x0, constraints=constraint, **options
    )


@pytest.mark.parametrize("name", SOLVED)
def test_answers_and_multipliers_in_any_units(name, dtype):
    rng, (fun, *_, answer, multipliers) = np.random.default_rng(0), SOLVED[name]
    tolerance = 1e-3 if dtype is np.float32 else 1e-6
    for spread in [0, *[2] * 5]:
        unit, weights, (scale, _) = 2 ** np.round(rng.normal(0, 3 * spread, (3, 2)))
        result = solve(name, unit, scale, weights)
        assert result.success and result.grad_evals < 1500, (unit, scale, weights)
        assert_allclose(result.x / unit, answer, rtol=tolerance, atol=tolerance)
        assert_allclose(
            result.value / scale, fun(np.array(answer, dtype)), rtol=tolerance, atol=tolerance
        )
        if multipliers is not None:
            assert_allclose(
                result.multipliers * weights / scale,
                multipliers,
                rtol=10 * tolerance,
                atol=10 * tolerance,
            )


@pytest.mark.parametrize("name", ["unbounded without them", "an answer of zero"])
def test_rounds_that_diverge_or_stop_moving_are_recovered_from(name):
    """A named metric leaves the whole solve to the augmented Lagrangian."""
    rng = np.random.default_rng(0)
    for spread in [0, *[2] * 19]:
        unit, weights, (scale, _) = 2 ** np.round(rng.normal(0, 3 * spread, (3, 2)))
        result = solve(name, unit, scale, weights, metric="dense")
        assert result.success, (unit, scale, weights)
        assert_allclose(result.x / unit, SOLVED[name][4], rtol=1e-3, atol=1e-3)


def test_failures_are_prompt_and_name_the_constraints(dtype):
    both, one = solve("contradictory"), solve("out of reach")
    assert both.status == one.status == Status.INFEASIBLE
    assert both.grad_evals < 500 and one.grad_evals < 500
    assert both.message.endswith("not met: constraints[0], constraints[1].")
    assert one.message.endswith("not met: constraints[1].") and "violation" in repr(one)
    assert_allclose(one.violation, 1, rtol=1e-3)
    assert solve("unbounded").status == solve("a flipped sign").status == Status.DIVERGED
    assert solve("not finite").status == Status.NON_FINITE


def test_short_calls_reach_the_answer_and_a_state_is_a_warm_start():
    result = solve("circle", max_steps=4)
    assert result.status == Status.MAX_STEPS and result.steps == 4
    for _ in range(100):
        if result.status == Status.MAX_STEPS:
            result = solve("circle", max_steps=4, state=result.state)
    assert result.success
    assert_allclose(result.x, -1, rtol=1e-4)
    warm = solve("circle", scale=1.1, state=result.state)
    assert warm.success and warm.steps - result.steps < solve("circle").steps / 2
    assert_allclose(warm.multipliers, [-0.55, 0], rtol=1e-3)
    with pytest.raises(ValueError, match="constraints"):
        covariance(jnp.sum, warm)


def test_a_long_only_portfolio(dtype):
    """The assets are independent, so each weight is max(0, multiplier + return) / variance."""
    variances = np.geomspace(1e-5, 3e-2, 60) ** 2
    returns = 1e-11 * np.random.default_rng(0).uniform(-5, 1, 60)

    def weights(multiplier):
        return np.maximum(multiplier * 1e-11 + returns, 0) / variances

    multiplier = scipy.optimize.brentq(lambda m: weights(m).sum() - 1, -1, 99, xtol=1e-14)
    result = minimize(
        lambda w: w @ (variances * w / 2 - returns),
        np.full(60, 1 / 60),
        bounds=(0, None),
        constraints=LinearConstraint(scipy.sparse.csr_array(np.ones((1, 60))), 1, 1),
    )
    tolerance = 1e-3 if dtype is np.float32 else 1e-6
    assert result.success and result.violation < tolerance / 10
    assert (result.x == 0).tolist() == (weights(multiplier) == 0).tolist()
    assert_allclose(result.x, weights(multiplier), rtol=10 * tolerance, atol=tolerance / 100)
    # The penalty magnifies the rounding of the constraint, as the manual says.
    assert_allclose(result.multipliers, [multiplier * 1e-11], rtol=30 * tolerance)


@pytest.mark.parametrize("dtype", [np.float64], indirect=True)
def test_pytrees_with_a_penalty_under_vmap_and_their_derivatives(dtype):
    """Minimise |w - a|^2 / 2 + |b| over sum(w) = t and b >= t, with w[2] held at 0 by its bound."""

    def run(a, t):
        result = minimize(
            lambda p: quadratic(p["w"], 1, a),
            dict(w=np.ones(3), b=0.0),
            bounds=(dict(w=0.0, b=-INF), None),
            prox=prox.l1(dict(w=0.0, b=1.0)),
            constraints=[
                dict(type="eq", fun=lambda p, t: p["w"].sum() - t, args=(t,)),
                dict(type="ineq", fun=lambda p: dict(floor=p["b"] - t, slack=9 - p["w"])),
            ],
        )
        total, limits = result.multipliers
        return jnp.hstack([result.x["w"], result.x["b"], total, *limits.values(), result.value])

    def exact(a, t):
        shift = (t - a[0] - a[1]) / 2
        value = shift**2 + a[2] ** 2 / 2 + t
        return jnp.hstack([a[:2] + shift, 0, t, shift, 1, jnp.zeros(3), value])

    def with_slopes(fun):
        def both(a, t):
            out, pull_back = jax.vjp(fun, a, t)
            return out, jnp.hstack(pull_back(jnp.arange(1, 11, dtype=dtype)))

        return jax.jit(jax.vmap(both, (None, 0)))(
            jnp.array([1, 2, -3], dtype), jnp.array([2, 4], dtype)
        )

    for found, right in zip(with_slopes(run), with_slopes(exact), strict=True):
        assert_allclose(found, right, atol=1e-6)


def test_a_named_method_with_a_tolerance_and_a_history():
    """Also the derivative along a curved constraint: the nearest point of a sphere is r a / |a|."""

    def run(r):
        sphere = dict(type="eq", fun=lambda x: [x @ x - r * r])
        options = dict(method="hb", rtol=1e-4, history=True, max_steps=2000, constraints=sphere)
        result = minimize(quadratic, [1.0, 0.0], args=(1, np.array([3, 4])), **options)
        return result.x, result

    x, slope, result = jax.jvp(run, (2.0,), (1.0,), has_aux=True)
    assert (
        result.success
        and result.steps <= np.isfinite(result.history.value).sum() <= result.grad_evals
    )
    assert_allclose([x / 2, slope], [[0.6, 0.8]] * 2, rtol=1e-3)


def pair(x):
    return x[0], x[1]


def above(x, a, b):
    return x - jnp.stack([a, b])


# Each says that x >= (1, 0), given the 1, or holds x[0] at it.
FORMS = {
    "a JAX array": lambda t: NonlinearConstraint(lambda x: x, jnp.array([1.0, 0]), jnp.array(INF)),
    "a traced end in a list": lambda t: NonlinearConstraint(lambda x: x, [t, 0.0], INF),
    "ragged ends": lambda t: NonlinearConstraint(
        lambda x: [x[:1], x], [np.ones(1), np.zeros(2)], INF
    ),
    "a tuple and a list": lambda t: NonlinearConstraint(pair, [1, 0], np.full(2, INF)),
    "args as an array": lambda t: dict(type="ineq", fun=above, args=np.array([1.0, 0])),
    "an array in args": lambda t: dict(type="ineq", fun=lambda x, a: x - a, args=np.eye(2)[0]),
    "a generator": lambda t: (dict(type="ineq", fun=lambda x, i=i: x[i] + i - 1) for i in (0, 1)),
    "an end of one entry": lambda t: NonlinearConstraint(lambda x: x[0], jnp.ones(1), (INF,)),
    "keep_feasible": lambda t: NonlinearConstraint(lambda x: x[0], 1, 1, keep_feasible=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_that_scipy_takes(form):
    def violation(t, x):
        given = FORMS[form](t)
        found = prepare(list(given) if form == "a generator" else given, Variables("x0", x))
        ranges = Ranges.of(found, x, LOCAL)
        return ranges.violation(ranges.values(x)).max()

    points = jnp.array([[1.0, 2.0], [-2.0, 2.0]])
    assert jax.jit(jax.vmap(violation, (None, 0)))(1.0, points).tolist() == [0, 3]


def test_a_generator_of_constraints_without_jit():
    options = dict(method="hb", rtol=1e-3)
    with jax.disable_jit():
        result = minimize(
            quadratic, [1.0, 1], args=(1, 0.5), constraints=FORMS["a generator"](1), **options
        )
    assert result.success
    assert_allclose(result.x, [1, 0.5], atol=1e-2)


def test_a_linear_constraint_needs_real_variables():
    with pytest.raises(TypeError, match="x0 is complex"):
        minimize(lambda z: abs(z).sum(), [1j], constraints=LinearConstraint([[1]], 0, 1))


@pytest.mark.parametrize(
    ("constraints", "cause"),
    [
        (jnp.sum, "constraints must be"),
        (
            [dict(type="eq", fun=jnp.sum), dict(type="le", fun=jnp.sum)],
            r"type. of constraints\[1\]",
        ),
        (dict(type="eq"), "must be a function"),
        (dict(type="eq", fun=jnp.sum, arg=1), "unknown key 'arg'"),
        (dict(type="ineq", fun=lambda x: x > 0), "return a - b"),
        (dict(type="eq", fun=lambda x: None), "got None"),
        (dict(type="eq", fun=lambda x: np.sum(np.exp(x))), "give a NumPy function its Jacobian"),
        (LinearConstraint(np.ones((1, 3)), 0, 1), "x0 has 2 variables"),
        (NonlinearConstraint(jnp.sin, np.zeros(3), 1), "lower end of constraints"),
        (NonlinearConstraint(jnp.sin, 1, 0), "empty"),
        (NonlinearConstraint(jnp.sin, 0, 1, keep_feasible=True), "keep_feasible"),
    ],
)
def test_a_wrong_form_names_its_cause(constraints, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        minimize(jnp.sum, [1.0, 2.0], constraints=constraints)
