"""A batch runs in order or in turns. A member gets what it would alone, at its own cost."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quadratic
from jax.experimental import checkify
from numpy.testing import assert_allclose, assert_array_equal

import adaptax
from adaptax._api import driver
from adaptax._arrays import control
from adaptax._arrays.scheduler import Scheduled, Work
from adaptax._metric import cost

SIZE, N = 300, 200
RNG = np.random.default_rng(0)
SPECTRA = (10 ** RNG.uniform(0.5, 4, (SIZE, 1))) ** RNG.random((SIZE, N))
WORK = Work(launches=1e3, arithmetic=1e3)


class Meter:
    """Counts the members that a function is computed for, whether or not they are masked."""

    def __init__(self):
        self.widths = []

    def __call__(self, x):
        def count(x):
            self.widths.append(x.size)
            return x

        token = x.astype(np.float32)
        token = jax.pure_callback(count, token, token, vmap_method="broadcast_all")
        return x + (0 * token).astype(x.dtype)

    def total(self):
        return sum(self.widths)


def countdown(meter, length, work=WORK):
    """A member takes so many steps, and returns a sum that depends on their order.

    The meter has no effect that JAX knows of, since one would keep the batch together.
    """

    def step(carry):
        left, total = carry
        return left - 1, (3 * meter(total) + left + length) % 1009

    start = length, jnp.int32(0)
    return control.loop(lambda carry: carry[0] > 0, step, start, Scheduled(work=work))[1]


def by_hand(length):
    return functools.reduce(
        lambda total, k: (3 * total + k + length) % 1009, range(length, 0, -1), 0
    )


@pytest.mark.parametrize("shape", [(200,), (100, 2), (2, 100), (5,), (0,)])
def test_each_member_takes_its_own_steps_and_few_more_are_computed(shape):
    lengths = np.int32(400 ** np.random.default_rng(0).random(shape)) - 1
    meter = Meter()
    run = functools.partial(countdown, meter)
    for _ in shape:
        run = jax.vmap(run)
    assert jax.jit(run)(lengths).ravel().tolist() == list(map(by_hand, lengths.ravel()))
    if lengths.size > 100:
        assert lengths.sum() <= meter.total() < 0.6 * lengths.size * lengths.max()


@pytest.mark.parametrize("size", [5, 200])
def test_the_rule_keeps_no_tracer(size, frozen):
    lengths = np.full(size, 3, np.int32)
    with jax.checking_leaks():
        totals = jax.jit(jax.vmap(functools.partial(countdown, lambda x: x)))(lengths)
    assert totals.tolist() == size * [by_hand(lengths[0])]


def test_an_accelerator_that_is_not_full_runs_as_one(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    meter = Meter()
    jax.jit(jax.vmap(functools.partial(countdown, meter)))(np.int32(np.arange(200) % 9))[0].item()
    assert meter.total() == 8 * 200


def solve(spectrum, **options):
    return adaptax.minimize(quadratic, jnp.zeros(N), args=(spectrum,), **options)


FORMS = dict(
    default=functools.partial(solve, rtol=1e-5),
    checked=functools.partial(solve, method="nag"),
    history=functools.partial(solve, method="hb", rtol=1e-5, history=True, max_steps=90),
    linear=lambda s: adaptax.solve(lambda x: s * x, s, rtol=1e-5, history=True, max_steps=90),
)


@pytest.mark.parametrize("in_order", [False, True], ids=["in turns", "in order"])
@pytest.mark.parametrize("form", FORMS)
def test_a_member_depends_neither_on_the_others_nor_on_their_order(
    form, in_order, x64, optimised, monkeypatch
):
    monkeypatch.setattr(cost, "runs_in_order", lambda *_: in_order)
    monkeypatch.setattr(driver, "_variants", lambda fun, jit, _: lambda _: driver._anew(fun, jit))
    run = jax.jit(jax.vmap(lambda spectrum: FORMS[form](spectrum)))
    assert ("top_k" in str(run.trace(SPECTRA).jaxpr)) != in_order
    rows = np.random.default_rng(1).integers(SIZE, size=SIZE)
    first, second = run(SPECTRA), run(SPECTRA[rows])
    assert_array_equal(first.status[rows], second.status)
    assert_array_equal(first.grad_evals[rows], second.grad_evals)
    assert_allclose(first.x[rows], second.x, rtol=1e-9)
    cut_short = first.history is not None and first.steps == 90
    assert first.success.any() and np.all(first.success | cut_short)
    errors = np.linalg.norm(SPECTRA * (first.x - 1), axis=1) / np.linalg.norm(SPECTRA, axis=1)
    assert errors[first.success].max() <= 1e-5
    if first.history is not None:
        for i in (first.steps.argmin(), first.steps.argmax()):
            alone = FORMS[form](SPECTRA[i])
            ours, theirs = first.history.grad_norm[i], alone.history.grad_norm
            assert_allclose(ours[:15], theirs[:15], rtol=1e-6)  # Later, rounding has grown.
            assert_array_equal(np.isnan(ours), np.isnan(theirs))
            assert first.status[i] == alone.status


def test_one_member_that_runs_to_max_steps_costs_a_small_share(dtype, optimised, monkeypatch):
    monkeypatch.setattr(cost, "_CALLBACK", 0)  # The meter is no part of the objective's time.
    meter, spectra = Meter(), np.minimum(SPECTRA, 9).astype(dtype)
    spectra[7] = np.geomspace(1, 1e9, N)

    def run(spectrum):
        def both(x):
            return quadratic(x, spectrum), spectrum * (x - 1) + 0 * meter(x[0])

        options = dict(value_and_grad=True, method="hb", rtol=1e-6, max_steps=600)
        return adaptax.minimize(both, jnp.zeros(N), **options)

    result = jax.jit(jax.vmap(run))(spectra)
    assert result.steps[7] == 600 and np.delete(result.success, 7).all()
    assert result.grad_evals.sum() < meter.total() < SIZE * 600 / 3


def test_a_sweep_resumes_and_has_derivatives(x64, optimised):
    def run(spectrum, centre, state, steps):
        options = dict(method="hb", rtol=1e-9, max_steps=steps, state=state)
        return adaptax.minimize(quadratic, jnp.zeros(N), args=(spectrum, centre), **options)

    sweep = jax.vmap(run, (0, None, 0, None))
    half = sweep(SPECTRA, 1.0, None, 60)
    whole, slopes = jax.jvp(lambda c: sweep(SPECTRA, c, half.state, 10**5).x, (1.0,), (1.0,))
    assert 0 < half.success.sum() < SIZE
    chex.assert_trees_all_close((whole, slopes), (np.ones_like(whole),) * 2, atol=1e-3)


@pytest.mark.parametrize("method", [pytest.param("hb", marks=pytest.mark.core), "auto"])
def test_checkify_sees_into_the_loop(method):
    def fun(x):
        checkify.check(x[0] < 0.5, "too far")
        return quadratic(x, 1.0)

    def run(x0):
        return adaptax.minimize(fun, x0, method=method, rtol=1e-3).x

    error, x = checkify.checkify(run)(jnp.zeros(2))
    assert "too far" in error.get()
    assert_allclose(x, 1, atol=1e-2)
