"""A message has the sentences that are true of its call, and no others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import chosen, quadratic
from jax.experimental.ode import odeint
from jax.scipy.stats import norm
from kinds import KINDS, ROWS

from adaptax import Status, minimize, prox, solve

SIGNS = {
    "kink": "looks like a kink",
    "no minimum": "run away: x0[2].",
    "plateau": "on a plateau",
    "noise": "noisy",
    "digits": "Rounding hides the answer: use float64.",
}
FUNCTIONS = [fun for family in KINDS.values() for fun in family]
ANY = chosen(FUNCTIONS)


def in_units(x, index, unit, scale, *data):
    value, gradient = ANY(x / unit, index, *data)
    return scale * value, scale * gradient / unit


@jax.jit
def attempt(x0, *args):
    return minimize(in_units, x0, args=args, value_and_grad=True, max_steps=1000)


def family(kind):
    rng = np.random.default_rng(0)
    for fun in KINDS[kind]:
        for _ in range(20):
            unit, scale = 10 ** rng.uniform(-2, 2, 3), 10 ** rng.uniform(-2, 2)
            data = rng.standard_normal((ROWS, 3)), rng.standard_normal(ROWS)
            yield attempt(unit * rng.standard_normal(3), FUNCTIONS.index(fun), unit, scale, *data)


@pytest.mark.parametrize("kind", KINDS)
def test_a_failure_names_its_own_cause(kind, dtype):
    """Rounding decides a few cases either way. Of kinks, 84% to 94% are named, by the seed."""
    results = list(family(kind))
    if kind == "digits" and dtype is np.float64:
        assert all(result.success for result in results)
        return
    messages = [r.message for r in results if r.status not in (Status.CONVERGED, Status.MAX_STEPS)]
    named = [{name for name, sign in SIGNS.items() if sign in message} for message in messages]
    assert len(named) > len(results) / 3
    assert np.mean([names == {kind} for names in named]) >= (0.8 if kind == "kink" else 0.9)
    assert dtype is np.float32 or not any("float64" in message for message in messages)


def test_a_probe_across_a_maximum_confirms_no_tail(x64):
    """Far out on 1 / (1 + x^2), a probe back to the origin finds a slope of the other sign."""
    assert not any(result.success for result in family("no minimum"))


# An objective, a start, the status and some words of its message.
ENDINGS = [
    (lambda x: jnp.sum(jnp.cosh(x - 1)), 0, Status.CONVERGED, "passed the check"),
    (lambda x: jnp.sum(1 / x), 1, Status.MAX_STEPS, "Out of steps"),
    (lambda x: jnp.sum((x - 0.3) ** 2 + 3 * abs(x - 0.7)), 0, Status.PLATEAU, SIGNS["kink"]),
    (lambda x: abs(x[0] - 1) + abs(x[1] + 2), 0, Status.PLATEAU, SIGNS["kink"]),
    (lambda x: -x @ x, 1, Status.DIVERGED, "bounded below"),
    (lambda x: jnp.sum(jnp.log(x)), -1, Status.NON_FINITE, "The value was not finite."),
    (lambda x: -jnp.exp(-jnp.sum((x - 40) ** 2)), 0, Status.PLATEAU, SIGNS["plateau"]),
    (lambda x: jnp.sum((x - 1) ** 2) + 1e3, 9, Status.STOPPED, "stop_when"),
]


@pytest.mark.core
def test_each_ending_has_its_status_and_its_message(x64):
    fun = chosen([ending[0] for ending in ENDINGS])

    @jax.jit
    def run(x0, index):
        def reached(best):
            return abs(best.value - 1e3) < 1

        return minimize(fun, x0, args=(index,), stop_when=reached, max_steps=1000)

    for index, (_, start, status, words) in enumerate(ENDINGS):
        result = run(np.full(2, float(start)), index)
        assert result.status == status and words in result.message, status.name
        assert result.success == (status == Status.CONVERGED)


@pytest.mark.core
def test_contradictory_constraints_are_named():
    apart = [dict(type="ineq", fun=lambda x: x[0] - 1), dict(type="ineq", fun=lambda x: -x[0])]
    result = minimize(lambda x: x @ x, np.ones(2), constraints=apart, metric="dense")
    assert result.status == Status.INFEASIBLE and "not met: constraints[" in result.message


def test_a_kink_at_the_answer():
    result = minimize(lambda x: abs(x[0] - 1) + abs(x[1] + 2), np.zeros(2))
    assert np.allclose(result.x, [1, -2], atol=1e-5) and "kink" in result.message
    assert not any(word in result.message for word in ("run away", "float64", "x0"))


def test_a_loose_ode_solver_is_named(x64):
    times, rng = np.linspace(0, 5, 20), np.random.default_rng(0)

    def path(p, tolerance):
        def rates(y, _):
            return jnp.array([y[0] * (p[0] - y[1]), y[1] * (y[0] - p[1])])

        return odeint(rates, jnp.array([2.0, 1.0]), times, rtol=tolerance, atol=tolerance)

    truth = np.array([1.5, 1.0])
    exact, named = path(truth, 1e-8), []
    for _ in range(5):
        data = exact + 0.05 * rng.standard_normal((20, 2))
        result = minimize(lambda p, y: jnp.sum((path(p, 1e-3) - y) ** 2), 1.1 * truth, args=data)
        assert np.allclose(result.x, truth, atol=0.05)
        named.append("Tighten the tolerances of any solver" in result.message)
        assert named[-1] != result.success
    assert sum(named) >= 3


def test_a_success_says_which_test_it_passed_and_advice_fits_the_call(dtype):
    spectrum = np.array([1, 10, 1e3])

    def says(*words, **options):
        message = minimize(quadratic, np.zeros(3), args=spectrum, **options).message
        return [word in message for word in words]

    assert says("passed the check", "rtol") == [True, False]
    assert says("passed the check", "rtol", method="hb", rtol=1e-3) == [False, True]
    words, narrow = ("max_steps", '"auto"', "float64"), dtype is np.float32
    assert says(*words, max_steps=2) == [True, False, narrow]
    assert says(*words, max_steps=2, method="hb", rtol=1e-3) == [True, True, narrow]
    projection = prox.projection(lambda x: jnp.maximum(x, 0))
    assert says(*words, max_steps=2, prox=projection, rtol=1e-3) == [True, False, narrow]
    assert "|A x - b|" in solve(np.diag(spectrum), np.ones(3)).message
    diverged = solve(np.diag(-spectrum), np.ones(3)).message
    assert "positive definite" in diverged and "safeguard" not in diverged


def test_a_posterior_with_no_mode_ends_promptly(x64):
    """The deviation between 150 groups tends to zero."""

    def surprise(p, y):
        between = norm.logpdf(p["groups"], p["mean"], p["deviation"])
        return -jnp.sum(norm.logpdf(y, p["groups"]) + between)

    for y in 0.5 * np.random.default_rng(0).standard_normal((6, 150)):
        result = minimize(surprise, dict(groups=y, mean=0.0, deviation=1.0), args=y)
        assert not result.success and result.grad_evals < 6000
        assert "funnel" in result.message or result.status == Status.NON_FINITE


def test_an_inexact_prox_is_no_evidence_that_variables_run_away():
    n, rng = 64, np.random.default_rng(0)
    blur = np.exp(-((np.arange(n)[:, None] - np.arange(n)) ** 2) / 18)
    blur /= blur.sum(1, keepdims=True)
    seen = blur @ np.repeat([0, 1, 0.3, 0, 2, 2, 0, 0.5], 8) + 0.02 * rng.normal(size=n)

    def total_variation(v, step):
        def primal(p):
            return jnp.maximum(v - jnp.pad(p, (1, 0)) + jnp.pad(p, (0, 1)), 0)

        def ascend(_, p):
            return jnp.clip(p + jnp.diff(primal(p)) / 4, -0.01 * step, 0.01 * step)

        return primal(jax.lax.fori_loop(0, 10, ascend, jnp.zeros(n - 1)))

    found = minimize(
        lambda x: jnp.sum((blur @ x - seen) ** 2) / 2, jnp.zeros(n), prox=total_variation
    )
    assert not found.success and "no minimum" not in found.message
