"""What every optax optimiser here must do."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import METHODS, train
from numpy.testing import assert_allclose

import adaptax
from adaptax._metric.auto import blank_of

S = np.linspace(1, 20, 6, dtype=np.float32)


def grad(x):
    return S.astype(x.dtype) * (x - 1)


@pytest.fixture(params=[*METHODS, "auto"])
def make(request):
    return getattr(adaptax, f"adaptive_{request.param}")


def test_converges_at_any_scale_and_stays(make, dtype, strict):
    def run(c):
        return train(optax.chain(make()), lambda x: c * grad(x), jnp.zeros(6, dtype), 3000)

    x, state, path = jax.vmap(run)(jnp.array([1, 2.0**-60, 2.0**80], dtype))
    assert_allclose(path[:, 1000:], 1, atol=100 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(path[1:, :40], [path[0, :40]] * 2)
    assert_allclose(adaptax.get_iterate(state, x), 1, atol=1e-4)


@pytest.mark.parametrize("make", ["gd", "hb", "item", "auto"], indirect=True)
def test_mixed_trees_keep_their_types(make):
    params = dict(a=jnp.ones((2, 2), jnp.bfloat16), b=1.0, c=jnp.ones(2, jnp.complex64), d=None)
    optimizer = make()
    state = optimizer.init(params)
    updates, new = jax.jit(optimizer.update)(params, state, params, value=1.0, unknown=2)
    assert jax.tree.map(jax.typeof, new) == jax.tree.map(jax.typeof, state)
    assert not any(leaf.weak_type for leaf in jax.tree.leaves(new))
    assert updates["a"].dtype == jnp.bfloat16 and updates["b"] < 0
    ones = optax.tree.map_params(optimizer, jnp.ones_like, state)
    assert ones.last_step["b"] == ones.point["b"] == 1
    assert jax.jit(optimizer.update, donate_argnums=1)(params, state)[0]["b"] == updates["b"]


WRAPPERS = dict(
    clip=lambda make: optax.chain(optax.clip_by_global_norm(0.1), make(), optax.scale(0.5)),
    decay=lambda make: optax.chain(optax.add_decayed_weights(1e-5), make()),
    inject=lambda make: optax.inject_hyperparams(make)(),
    multi=lambda make: optax.MultiSteps(make(), 2),
    empty=lambda make: optax.partition({"a": make(), "b": make()}, "a"),
    masked=lambda make: optax.masked(make(), True),
)


@pytest.mark.parametrize("make", ["hb", "nag", "auto"], indirect=True)
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_converges_inside_optax_wrappers(make, wrapper):
    assert_allclose(train(WRAPPERS[wrapper](make), grad, jnp.zeros(6), 1500)[0], 1, atol=1e-3)


@pytest.mark.parametrize("make", ["hb", "nag", "item", "auto"], indirect=True)
def test_complex_parameters_with_injected_numbers(make):
    given = dict(window=3) if make is adaptax.adaptive_auto else dict(lipschitz=20.0, window=3)
    optimizer = optax.inject_hyperparams(make)(**given)
    z = train(optimizer, lambda z: S * (z - 1 - 2j), jnp.zeros(6, jnp.complex64), 400)[0]
    assert_allclose(z, 1 + 2j, atol=1e-4)


@pytest.mark.parametrize("make", ["hb", "item", "auto"], indirect=True)
def test_derivative_from_the_optimum_is_finite(make):
    def end(a):
        return train(make(), lambda x: x - a, jnp.ones(2), 4)[0].sum()

    assert jnp.isfinite(jax.jit(jax.grad(end))(1.0))


def test_backs_off_from_a_non_finite_gradient(make):
    x = train(make(), lambda x: jnp.where(x > 0, 1 - 2 / x, jnp.nan), jnp.array([1e3]), 600)[0]
    assert_allclose(x, 2, rtol=1e-5)


@pytest.mark.parametrize("make", ["hb", "item", "auto"], indirect=True)
def test_checkpoint_resumes_bit_for_bit(make, tmp_path):
    import orbax.checkpoint as ocp

    optimizer = optax.chain(make(window=None))
    x, state, _ = train(optimizer, grad, jnp.zeros(6), 10)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", optimizer.init(x))
    go_on = jax.jit(lambda state: train(optimizer, grad, x, 10, state))
    chex.assert_trees_all_equal(go_on(restored), go_on(state))


def test_hnag_is_triple_momentum():
    paths = [
        train(make(), grad, jnp.zeros(6), 9)[2]
        for make in (adaptax.adaptive_hnag, adaptax.adaptive_tmm)
    ]
    assert_allclose(*paths)


def layout(state):
    """The names of the fields that a state packs, in their order."""
    leaves = jax.tree.leaves_with_path(blank_of(state))
    return " ".join(getattr(path[-1], "name", "bend") for path, _ in leaves)


def test_hb_state_is_format_6():
    """Checkpoints depend on these names: a change needs a new version and a migration."""
    state = adaptax.adaptive_hb().init(0.0)
    assert state.version == 6
    assert (
        " ".join(state._fields) == "version last_step last_grad point numbers counts ratios metric"
    )
    assert layout(state) == (
        "version last_step last_grad log_ratios seen norm earlier_norm rate constant probing "
        "highest waited patience on_trial trust mark promised refused memory rate convexity norm "
        "curvature noise share looks fallback change landed steepest reach lookahead point known "
        "direct length step_size factor gain drag groups refusals residual momentum"
    )


def test_hb_solver_state_is_format_6():
    state = adaptax.minimize(jnp.square, 1.0, method="hb", rtol=1e-3).state._replace(optimizer=None)
    assert " ".join(path[-1].name for path, _ in jax.tree.leaves_with_path(state)) == (
        "x x value norm first_value first_norm lowest_value lowest_norm idle troubled steps "
        "grad_evals status momentum step correction length counted"
    )


@pytest.mark.parametrize(("n", "leaves"), [(2, 18), (200, 12)])
def test_auto_state_is_format_6(n, leaves):
    state = adaptax.adaptive_auto().init(jnp.zeros(n))
    assert state.version == 6 and len(jax.tree.leaves(state)) == leaves
    shaped = optax.tree.map_params(adaptax.adaptive_auto(), jnp.ones_like, state)
    assert shaped.last_step.all()
