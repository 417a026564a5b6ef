import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quadratic, rosenbrock
from numpy.testing import assert_allclose

import adaptax
from adaptax import Status, minimize

S = np.linspace(1, 200, 12)


def test_start_at_the_optimum_or_at_infinity(dtype, strict):
    for x0, status in ((0.0, Status.CONVERGED), (np.inf, Status.NON_FINITE)):
        result = minimize(lambda x: x @ x, [x0, x0])
        assert (result.status, result.steps) == (status, 0)
        assert status.name in repr(result)


@pytest.mark.parametrize("shape", [(), (200,)])
def test_any_scale(shape, dtype):
    for c in (1e-30, 1.0, 1e30):
        result = minimize(quadratic, np.zeros(shape), args=(c,))
        assert result.success
        assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.core
def test_stalls_at_machine_precision_and_warm_starts_end_promptly(dtype):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((30, 5)).astype(dtype), rng.standard_normal(30).astype(dtype)
    best = np.linalg.lstsq(np.float64(a), np.float64(b))[0]
    for x0 in (np.zeros(5), best):
        result = minimize(lambda x: jnp.sum((a @ x - b) ** 2), x0, rtol=1e-20)
        assert result.status == Status.STALLED and result.steps < 300
        assert_allclose(result.x, best, atol=10 * np.finfo(dtype).eps)


def test_each_member_of_a_batch_has_its_own_ending(capfd):
    def run(a):
        return minimize(lambda x: a * x**2, 1.0, history=True, max_steps=500)

    result = jax.jit(jax.vmap(run))(jnp.array([1.0, -1.0]))
    assert result.status.tolist() == [Status.CONVERGED, Status.DIVERGED]
    assert np.isfinite(result.x).all() and "bounded below" in result.message
    assert np.isfinite(result.history.value).sum(1).tolist() == result.grad_evals.tolist()
    assert capfd.readouterr() == ("", "")
    assert len(adaptax.plot_history(result).axes[0].lines) == 1


def test_complex(dtype):
    assert_allclose(minimize(lambda z: abs(z - (1 + 2j)) ** 2, 0j).x, 1 + 2j, rtol=1e-5)


def test_recovers_from_leaving_the_domain(dtype):
    def fun(x, weight):
        return x - weight * jnp.log(x)

    for x0 in (1e2, 1e4, 1e6):
        result = minimize(fun, x0, args=2.0)
        assert result.success
        assert_allclose(result.x, 2, rtol=1e-4)
    assert minimize(fun, 1.0, args=0.0).status == Status.NON_FINITE


def test_aux_and_a_given_gradient_on_a_pytree():
    def fun(p):
        return quadratic(p["w"], S), p["w"].sum()

    def grad(p):
        return {"w": S * (p["w"] - 2)}

    def both(p):
        return fun(p), grad(p)

    x0, options = {"w": np.zeros(12)}, dict(has_aux=True, rtol=1e-6, method="hb")
    for result in (
        minimize(fun, x0, grad=grad, **options),
        minimize(both, x0, value_and_grad=True, **options),
        minimize(None, x0, value_and_grad=both, **options),
    ):
        assert_allclose(result.aux, 24, rtol=1e-3)


def test_stops_on_a_condition_of_ones_own():
    def run(target):
        def reached(best):
            return best.value <= target

        return minimize(rosenbrock, [-1.2, 1.0], stop_when=reached, history=True, max_steps=200)

    targets = jnp.array([100.0, 1.0, 1e-3, -1.0])
    result = jax.jit(jax.vmap(run))(targets)
    assert result.status.tolist() == [Status.STOPPED] * 3 + [Status.CONVERGED]
    assert result.success.tolist() == [False] * 3 + [True] and "stop_when" in result.message
    first_met = np.argmax(result.history.value <= targets[:, None], axis=1)
    assert result.steps[:3].tolist() == first_met[:3].tolist()
    assert_allclose(result.value, jax.vmap(rosenbrock)(result.x), rtol=1e-3, atol=1e-9)


def test_progress_bar(capsys):
    result = minimize(quadratic, np.zeros(12), args=(S,), progress=True, max_steps=999, rtol=1e-5)
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert f"{result.steps}/999" in shown and "norm=" in shown and "rate=" in shown


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(window=0), "window"),
        (dict(lipschitz=0.0), "lipschitz"),
        (dict(method="adam"), "Unknown method"),
        (dict(x0=[1, 2]), "integer"),
        (dict(fun=jnp.sin), "scalar"),
        (dict(x0=dict(a=1.0, b=0)), "integer"),
        (dict(fun=lambda x: np.sum(np.exp(x))), "jax.pure_callback"),
        (dict(method="auto", lipschitz=1.0), "neither lipschitz"),
        (dict(value_and_grad=True), "must return .value, gradient"),
        (dict(stop_when=lambda best: best.x > 0), "one boolean"),
        (dict(preconditioner=[1.0, -1.0]), "positive"),
        (dict(preconditioner=1.0, bounds=(0, 1), method="hb"), "only for"),
        (dict(bounds=((0, 5), (1, 10))), r"\(\[0, 5\], \[1, 10\]\).*\[\(0, 5\), \(1, 10\)\]"),
        (dict(bounds=[(0, 1)] * 3), "a pair .low, high. for each"),
        (dict(rtol=-1), "rtol"),
        (dict(metric="full"), "dense"),
        (dict(metric="dense", method="hb"), "no other learns"),
        (dict(bounds=(1.0, 0.0)), "crossed"),
        (dict(bounds=(np.zeros(3), 1.0)), "shape"),
        (dict(bounds=(0, 1), prox=adaptax.prox.group_lasso(1.0)), "each element"),
    ],
)
def test_bad_arguments_name_their_cause(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        minimize(**dict(fun=lambda x: x @ x, x0=[1.0, 2.0]) | options)
