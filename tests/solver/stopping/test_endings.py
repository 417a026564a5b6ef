"""Success needs evidence for every variable, and a failure names the variables at fault."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import chosen, quadratic
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose

from adaptax import Status, minimize, prox

INF = np.inf
ROWS = np.arange(40)
FEATURE = np.random.default_rng(0).standard_normal(40)
OUTCOMES = (np.random.default_rng(1).random(40) < 0.5) | (ROWS < 5)


def logistic(w, outcomes):
    z = w[0] + w[1] * jnp.asarray(FEATURE, w.dtype) + w[2] * (ROWS < 5)
    return jnp.sum(jnp.logaddexp(0, jnp.where(outcomes, -z, z)))


def variance_component(p):
    """Eight group means of five samples, with a deviation between the groups of p[2]."""
    means = 3 + 2 * jnp.cos(jnp.arange(8, dtype=p.dtype) * jnp.pi)
    variance = p[2] ** 2 + 0.2
    return jnp.sum(jnp.log(variance) + (means - p[0]) ** 2 / variance) + (p[1] - 1) ** 2


def poisson(w):
    """The last bin is empty, and is fed by the last variable alone."""
    means = jnp.array([[1, 0, 0], [1, 1, 0], [0, 0, 0.01]], w.dtype) @ w
    return jnp.sum(means - xlogy(jnp.array([2, 3, 0], w.dtype), means))


def mixture(p):
    """Two normals, of which the second is far from all the samples."""
    t = jnp.asarray(FEATURE, p.dtype)
    each = jnp.stack([-((t - p[0]) ** 2) / 2, p[2] - (t - p[1]) ** 2 / 2])
    return -jnp.sum(jax.nn.logsumexp(each, axis=0) - jax.nn.softplus(p[2]))


def denschnd(x):
    a = x[0] ** 2 + x[1] ** 3 - x[2] ** 4
    return a**2 + (2 * x.prod()) ** 2 + (2 * x[0] * x[1] - 3 * x[1] * x[2] + x[0] * x[2]) ** 2


def price4(x):
    return (2 * x[0] ** 3 * x[1] - x[1] ** 3) ** 2 + (6 * x[0] - x[1] ** 2 + x[1]) ** 2


def last(term):
    """A term in the last variable, beside a bowl at (2, 1)."""
    return lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2 + term(x[2])


# An objective, a start, the last variable's bounds and the answer.
SOLVED = {
    "maximum on a bound": (last(lambda y: (y**2 - 1) ** 2), [0, 0, 0], (0, INF), [2, 1, 1]),
    "on an upper bound": (last(lambda y: (y**2 - 1) ** 2), [2, 1, 0], (-INF, 0), [2, 1, -1]),
    "inflection on a bound": (last(lambda y: y**4 - y**3), [0, 0, 0], (0, INF), [2, 1, 0.75]),
    "minimum on a bound": (last(lambda y: y**2), [0, 0, 0], (0, INF), [2, 1, 0]),
    "variance component": (variance_component, [0, 0, 0], (0, INF), [3, 1, 3.8**0.5]),
    "lands on a maximum": (
        last(lambda y: jnp.log1p(y**2) + 1.3 / (1 + y**2)),
        [0, 0, 2],
        (0, INF),
        [2, 1, 0.3**0.5],
    ),
    "0 log 0": (last(lambda y: y - xlogy(0.0, y)), [1, 1, 1], (0, INF), [2, 1, 0]),
    "0 log 0 at 1": (last(lambda y: -y - xlogy(0.0, 1 - y)), [1, 1, 0.5], (0, 1), [2, 1, 1]),
    "empty bin": (poisson, [1, 0.5, 1], (0, INF), [2, 1, 0]),
    "root": (last(jnp.sqrt), [0, 0, 1], (0, INF), [2, 1, 0]),
    "entropy from 0": (last(lambda y: xlogy(y, y)), [0, 0, 0], (0, INF), [2, 1, np.exp(-1)]),
    "fixed variable": (last(jnp.sqrt), [0, 0, 0], (0, 0), [2, 1, 0]),
    "long step to the bounds": (
        lambda x: jnp.sum((jnp.exp(-((x - 2) ** 2)) - 1) ** 2),
        [5.5, 5.5, 5.5],
        (-1, 6),
        [2, 2, 2],
    ),
}
# An objective, a start, and what the message must say.
FAILED = {
    "separated": (lambda w: logistic(w, OUTCOMES), [0, 0, 0], "run away: x0[2]."),
    "all separated": (lambda w: logistic(w, FEATURE > 0), [0, 0, 0], "x0[1]"),
    "tail": (last(lambda y: 1 / y), [0, 0, 1], "run away: x0[2]."),
    "slope": (last(lambda y: -y), [0, 0, 0], "run away: x0[2]."),
    "no value": (last(jnp.log), [0, 0, -1], "The value was not finite."),
    "no gradient": (last(lambda y: jnp.sqrt(abs(y))), [0, 0, 0], "was not finite in x0[2]."),
}
FUNNELS = {
    "funnel": (lambda x: x[2] + jnp.sum((x[:2] - 1) ** 2) * jnp.exp(-x[2]), [0, 3, 0]),
    "bent funnel": (lambda x: x[2] + (x[0] - x[1] ** 2 - 1) ** 2 * jnp.exp(-x[2]), [0, 3, 0]),
}
OTHERS = {
    "denschnd": (denschnd, [10, 10, 10]),
    "dead weight": (mixture, [1, 9, 0]),
    "price4": (price4, [1, 5, 0]),
    "kink": (lambda x: abs(x[0] - 1) + 2 * abs(x[1] - x[0]), [0.3, -2, 0]),
}
CASES = SOLVED | FAILED | FUNNELS | OTHERS
ANY = chosen([case[0] for case in CASES.values()])


def changed(x, index, unit, turn, scale):
    y = jax.lax.cond(turn[0, 0] == 1, lambda y: y, lambda y: turn @ y, x / unit)
    return scale * ANY(y, index)


def solve(name, bounds=(-INF, INF), unit=(1, 1, 1), turn=None, scale=1.0, **options):
    """A case, in other units and axes. All share one compilation."""
    unit, turn = np.array(unit, float), np.eye(3) if turn is None else turn
    box = tuple(
        np.array([free, free, b]) * unit for free, b in zip((-INF, INF), bounds, strict=True)
    )
    args = np.array(list(CASES).index(name)), unit, turn, scale
    x0 = unit * (turn.T @ np.array(CASES[name][1], float))
    return minimize(changed, x0, args=args, bounds=box, **{"max_steps": 5000} | options)


@pytest.mark.parametrize("name", SOLVED)
def test_bounds_hide_nothing_in_any_units(name, dtype):
    rng, (*_, bounds, answer) = np.random.default_rng(0), SOLVED[name]
    for spread in [0, *[3] * 10]:
        unit, scale = 2 ** np.round(rng.normal(0, spread, 3)), 10 ** rng.normal(0, spread)
        result = solve(name, bounds, unit, scale=scale)
        assert result.success, (unit, scale)
        assert_allclose(result.x / unit, answer, atol=1e-3 if dtype is np.float32 else 1e-6)
        sides = [-1 if answer[2] == bounds[0] else int(answer[2] == bounds[1])]
        assert result.active_mask.tolist() == [0, 0, *sides]


@pytest.mark.parametrize("name", FAILED)
def test_a_failure_is_prompt_and_names_its_cause(name, dtype):
    result = solve(name)
    assert not result.success
    assert result.grad_evals < 2000 or name == "tail"
    assert FAILED[name][2] in result.message


@pytest.mark.parametrize("name", FUNNELS)
def test_a_funnel_is_followed_down_and_is_no_success(name, dtype):
    result = solve(name)
    assert not result.success and -INF < result.value < -10
    assert_allclose(result.x[0], result.x[1] ** 2 + 1 if "bent" in name else 1, rtol=1e-2)


@pytest.mark.parametrize("name", [*list(FAILED)[:4], *FUNNELS])
def test_no_minimum_is_no_success_in_any_units_or_axes(name, dtype):
    rng = np.random.default_rng(0)
    for turned in [False] * 3 + [True] * 12:
        turn = np.linalg.qr(rng.standard_normal((3, 3)))[0] if turned else None
        options = dict(unit=10 ** rng.uniform(-3, 3, 3), turn=turn, scale=10 ** rng.uniform(-3, 3))
        assert not solve(name, max_steps=1500, **options).success, options


@pytest.mark.parametrize("name", ["denschnd", "price4"])
def test_a_crawl_to_a_singular_minimum_ends(name, x64):
    result = solve(name)
    assert result.value < 1e-20 and result.grad_evals < 3000


def test_a_mixture_whose_weight_dies_ends_promptly(dtype):
    """One normal fits best. That is a minimum only if the second comes to lie on the first."""
    result = solve("dead weight")
    assert result.grad_evals < 2000
    assert_allclose(result.value, 20 * FEATURE.var(), rtol=1e-5)
    assert not result.success or abs(result.x[1] - FEATURE.mean()) < 1e-2


def test_a_variable_with_no_effect_is_named():
    assert "no effect on the objective at x: x0[2]." in solve("price4").message


def test_short_calls_end_as_one_long_call_does():
    whole, result = solve("kink"), solve("kink", max_steps=10)
    for _ in range(300):
        if result.status == Status.MAX_STEPS:
            result = solve("kink", max_steps=10, state=result.state)
    assert result.status == whole.status != Status.MAX_STEPS


def test_short_calls_of_a_named_method_end_on_a_plateau():
    """Its state does not count the checks that failed in earlier calls."""
    result, options = None, dict(method="hb", max_steps=3)
    for _ in range(20):
        if result is None or result.status == Status.MAX_STEPS:
            state = None if result is None else result.state
            result = minimize(lambda x: -jnp.exp(-x @ x), [30.0, 40.0], state=state, **options)
    assert result.status == Status.PLATEAU


def test_names_are_paths_in_the_start_for_each_status_of_a_batch():
    def fun(p, slope):
        return jnp.sum(jnp.sqrt(p["w"])) + slope * p["b"]

    x0 = dict(w=jnp.ones((2, 2, 2)).at[1, 1, 0].set(0), b=jnp.zeros(2))
    options = dict(method="hb", rtol=1e-5, max_steps=0)
    result = jax.vmap(lambda x0: minimize(fun, x0, args=1.0, **options))(x0)
    steps, broken = result.message.splitlines()
    assert "x0" not in steps and broken.endswith("gradient was not finite in x0['w'][1, 0].")


def test_a_sparse_projection_succeeds():
    rng = np.random.default_rng(0)
    a = rng.standard_normal((40, 8))
    y = a[:, :3] @ [0.5, 0.3, 0.2] + 0.01 * rng.standard_normal(40)

    def three_that_sum_to_one(w):
        kept = w >= jnp.sort(w)[-3]
        return jnp.where(kept, w + (1 - jnp.sum(kept * w)) / kept.sum(), 0)

    sparse = prox.projection(three_that_sum_to_one)
    result = minimize(lambda w: jnp.sum((a @ w - y) ** 2), np.linspace(1, 0, 8), prox=sparse)
    two = np.linalg.lstsq(a[:, :2] - a[:, 2:3], y - a[:, 2])[0]
    assert result.success
    assert_allclose(result.x, [*two, 1 - two.sum(), *[0] * 5], atol=1e-4)


def test_a_check_of_many_variables_barely_passes_max_steps():
    def run(steps):
        def fun(z):
            return quadratic(z, 1, jnp.arange(200) / 50) + 1e3 * jnp.sum(jnp.diff(z, 2) ** 2)

        return minimize(fun, np.zeros(200), max_steps=steps)

    whole = run(10_000)
    assert whole.success and whole.grad_evals > whole.steps + 50
    for steps in int(whole.steps) + np.array([-1, 0, 1, 10]):
        assert run(int(steps)).grad_evals <= steps + 33
