"""What a loop reads of its state, and what a solve records."""

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import METHODS, quadratic, train

import adaptax

SPECTRUM, CENTRE = np.geomspace(1, 100, 6), np.array([3000.0, -2000, 1, 2, -1, 500])


def until_small(optimizer, grad, x0, project, tolerance):
    def step(carry):
        x, state, k = carry
        updates, state = optimizer.update(grad(x), state, x)
        return project(optax.apply_updates(x, updates)), state, k + 1

    x, state, k = jax.lax.while_loop(
        lambda c: (adaptax.get_residual(c[1]) > tolerance) & (c[2] < 20_000),
        step,
        (x0, optimizer.init(x0), 0),
    )
    return adaptax.get_iterate(state, x), k


BALL = optax.projections.projection_l2_ball
LOOPS = {
    "plain": (adaptax.adaptive_auto(), lambda x: x, CENTRE),
    "bounds": (adaptax.adaptive_auto(bounds=(0, 10)), lambda x: x, CENTRE.clip(0, 10)),
    "clip": (adaptax.adaptive_auto(), lambda x: x.clip(0, 10), CENTRE.clip(0, 10)),
    "short steps": (optax.chain(adaptax.adaptive_hb(), optax.clip(2.0)), lambda x: x, CENTRE),
}


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_that_stops_by_the_residual_is_at_its_fixed_point(name, x64):
    """Far from the centre the slope is steady, so a clipped step hides nearly all of it."""
    optimizer, project, expected = LOOPS[name]
    starts = np.random.default_rng(0).uniform(0, 10, (20, 6))
    x, steps = jax.vmap(
        lambda x0: until_small(
            optimizer, lambda x: SPECTRUM * jnp.tanh(x - CENTRE), x0, project, 1e-6
        )
    )(starts)
    assert steps.max() < 20_000 and np.allclose(x, expected, rtol=0, atol=1e-5)


def test_the_residual_vanishes_on_a_ball(x64):
    x, steps = until_small(adaptax.adaptive_hb(), lambda x: x - CENTRE, jnp.zeros(6), BALL, 1e-6)
    assert steps < 200 and np.allclose(x, CENTRE / np.linalg.norm(CENTRE), atol=1e-8)


@pytest.mark.parametrize("make", [adaptax.adaptive_hb, adaptax.adaptive_auto])
def test_a_step_onto_flat_ground_does_not_fool_it(make):
    grad = jax.grad(lambda x: -jnp.exp(-((x - 100) ** 2) / 0.005))
    x, _ = jax.vmap(lambda x0: until_small(make(), grad, x0, lambda x: x, 1e-2))(
        jnp.linspace(99.93, 100.07, 30)
    )
    assert np.allclose(x, 100, atol=1e-3)


def test_the_step_size_and_momentum_are_those_of_the_last_step(x64):
    grad = jax.grad(lambda x: quadratic(x, SPECTRUM))
    _, state, path = train(
        optax.chain(adaptax.adaptive_hb(100.0, safeguard=False)), grad, jnp.zeros(6), 20
    )
    step = adaptax.get_momentum(state) * (path[-2] - path[-3]) - adaptax.get_step_size(
        state
    ) * grad(path[-2])
    assert np.allclose(path[-1] - path[-2], step) and adaptax.get_momentum(state) > 0
    assert np.isclose(adaptax.get_residual(state), np.linalg.norm(grad(path[-2])))

    init, step = adaptax.classical("hb", 1.0, 9.0)
    state = step(init(1.0), 3.0)
    readings = (
        adaptax.get_residual(state),
        adaptax.get_step_size(state),
        adaptax.get_momentum(state),
    )
    assert np.allclose(readings, [3, 0.25, 0.25])
    state = adaptax.adaptive_auto().init(jnp.ones(2))
    assert adaptax.get_residual(state) == np.inf and np.isnan(adaptax.get_step_size(state))


@pytest.mark.parametrize(
    "options",
    [
        dict(),
        dict(method="hb", rtol=1e-5),
        dict(constraints={"type": "ineq", "fun": lambda x: 9 - x.sum()}),
        dict(constraints={"type": "ineq", "fun": lambda x: 9 - x.sum()}, metric="limited"),
    ],
    ids=["auto", "blocks", "newton", "lagrangian"],
)
def test_a_history_records_a_function_of_each_point(options):
    def track(x):
        return dict(x=x, ahead=(x > 0.5).sum())

    history = adaptax.minimize(
        quadratic, jnp.zeros(6), args=SPECTRUM, history=track, max_steps=300, **options
    ).history
    filled, x = ~np.isnan(history.value), history.tracked["x"]
    assert 3 < filled.sum() < 300 and np.isnan(x[~filled]).all()
    assert np.allclose((x[filled] - 1) ** 2 @ SPECTRUM / 2, history.value[filled], atol=1e-6)
    assert np.array_equal(history.tracked["ahead"][filled], (x[filled] > 0.5).sum(axis=1))


def test_a_linear_solve_records_its_error():
    A = np.diag(SPECTRUM) + 0.5
    error = adaptax.solve(
        A, A.sum(axis=1), history=lambda x: abs(x - 1).max(), max_steps=20
    ).history.tracked
    assert error[0] == 1 and np.nanmin(error) < 1e-4


def test_a_history_keeps_its_columns_through_replace_and_flax():
    result = adaptax.minimize(
        quadratic, jnp.zeros(6), args=SPECTRUM, method="hb", rtol=0, max_steps=9, history=True
    )
    history = result.history._replace(value=-result.history.value)
    restored = flax.serialization.from_bytes(history, flax.serialization.to_bytes(history))
    assert np.array_equal(restored.momentum, result.history.momentum) and restored.value[0] < 0
    with pytest.raises(TypeError, match="solver's state"):
        adaptax.get_residual(result.state)


def test_a_batch_is_drawn_as_a_median_in_which_members_that_ended_stay():
    def solve(top):
        spectrum = jnp.geomspace(1, top, 6)
        options = dict(
            method="hb", rtol=1e-3, max_steps=500, history=lambda x: jnp.linalg.norm(x - 1)
        )
        return adaptax.minimize(quadratic, jnp.zeros(6), args=spectrum, **options)

    result = jax.vmap(solve)(jnp.array([2.0, 3.0, 1000.0]))
    axes = adaptax.plot_history(result).axes
    (line,), (band,) = axes[0].lines, axes[0].collections
    assert len(line.get_ydata()) == result.grad_evals.max() > 2 * np.median(result.grad_evals)
    assert line.get_ydata()[-1] == np.median(result.grad_norm) and band.get_paths()
    assert axes[3].get_ylabel() == "tracked" and axes[3].get_yscale() == "log"


@pytest.mark.parametrize("name", [*METHODS, "hnag", "auto"])
def test_a_learning_rate_is_refused_with_what_to_write(name):
    with pytest.raises(TypeError, match=r"has no learning_rate=\. Delete it"):
        getattr(adaptax, f"adaptive_{name}")(learning_rate=1e-3)


def test_so_it_is_by_solvers_and_by_position():
    with pytest.raises(TypeError, match="Delete it"):
        adaptax.minimize(abs, 1.0, learning_rate=1e-3)
    with pytest.raises(TypeError, match="needs no learning rate"):
        adaptax.adaptive_auto(1e-3)
