import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quadratic
from numpy.testing import assert_allclose

import adaptax
from adaptax import Status, minimize

S = np.linspace(1, 200, 12)


def test_start_at_the_optimum_or_at_infinity(dtype, strict):
    for x0, status in ((0.0, Status.CONVERGED), (np.inf, Status.NON_FINITE)):
        result = minimize(lambda x: x @ x, [x0, x0])
        assert (result.status, result.steps) == (status, 0)
        assert status.name in repr(result)


@pytest.mark.parametrize("shape", [(), (1,), (3,)])
def test_any_scale(shape, dtype):
    for c in (1e-30, 1.0, 1e30):
        result = minimize(quadratic, np.zeros(shape), args=(c,))
        assert result.success
        assert_allclose(result.x, 1, atol=1e-5)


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
    assert len(adaptax.plot_history(result).axes[0].lines) == 2


def test_new_args_need_no_new_trace():
    traces = []

    def fun(x, a):
        traces.append(a)
        return (x - a) ** 2

    for a in (1.0, 2.0):
        assert_allclose(minimize(fun, 0.0, args=(a,), rtol=1e-6 * a).x, a, rtol=1e-5)
    assert len(traces) == 1


def test_complex(dtype):
    assert_allclose(minimize(lambda z: abs(z - (1 + 2j)) ** 2, 0j).x, 1 + 2j, rtol=1e-5)


def test_recovers_from_leaving_the_domain(dtype):
    for x0 in (1e2, 1e4, 1e6):
        result = minimize(lambda x: x - 2 * jnp.log(x), x0)
        assert result.success
        assert_allclose(result.x, 2, rtol=1e-4)
    assert minimize(lambda x: x + 0 * jnp.log(x), 1.0).status == Status.NON_FINITE


def test_aux_and_a_given_gradient_on_a_pytree():
    def fun(p):
        return quadratic(p["w"], S), p["w"].sum()

    result = minimize(
        fun, {"w": np.zeros(12)}, has_aux=True, grad=lambda p: {"w": S * (p["w"] - 2)}
    )
    assert_allclose(result.aux, 24, rtol=1e-3)


def test_resumes_as_if_never_stopped(dtype):
    x0 = np.zeros(12)
    part = minimize(quadratic, x0, args=(S,), max_steps=20)
    assert (part.status, part.steps, part.grad_evals) == (Status.MAX_STEPS, 20, 21)
    assert_allclose(part.grad_norm, np.linalg.norm(S * (part.x - 1)), rtol=1e-5)
    rest, whole = (minimize(quadratic, x0, args=(S,), state=s) for s in (part.state, None))
    chex.assert_trees_all_close((rest.x, rest.grad_evals), (whole.x, whole.grad_evals))
    again = minimize(quadratic, x0, args=(S,), state=whole.state)
    assert again.success and again.steps == whole.steps


def test_progress_bar(capsys):
    result = minimize(quadratic, np.zeros(12), args=(S,), progress=True, max_steps=999)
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
        (dict(rtol=-1), "rtol"),
        (dict(bounds=(1.0, 0.0)), "crossed"),
        (dict(bounds=(np.zeros(3), 1.0)), "shape"),
        (dict(bounds=(0, 1), prox=adaptax.prox.group_lasso(1.0)), "each element"),
    ],
)
def test_bad_arguments_name_their_cause(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        minimize(**dict(fun=lambda x: x @ x, x0=[1.0, 2.0]) | options)
