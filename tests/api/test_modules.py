"""Equinox and NNX modules as parameters."""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from released import modules

import adaptax
from adaptax import minimize, prox


class Line(nnx.Module):
    def __init__(self):
        self.linear = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
        self.calls = nnx.Variable(jnp.array(7))

    def __call__(self, t):
        return self.linear(t)


@pytest.mark.parametrize("make", [lambda: eqx.nn.MLP(1, 1, 1, 0, key=jax.random.key(0)), Line])
def test_a_whole_module_as_the_start(make):
    t = jnp.linspace(0, 1, 9)[:, None]

    def loss(model):
        return jnp.sum((jax.vmap(model)(t) - 3 * t - 1) ** 2)

    model = make()
    result = minimize(loss, model, bounds=(None, 9.0), prox=prox.l1(1e-6))
    assert result.success and type(result.x) is type(model) and loss(result.x) < 1e-6 < loss(model)
    assert jax.tree.structure(result.x) == jax.tree.structure(model)
    assert all(leaf == 7 for leaf in jax.tree.leaves(getattr(result.x, "calls", None)))


class Tied(nnx.Module):
    def __init__(self):
        self.first = Line()
        self.second = self.first
        self.norm = nnx.BatchNorm(1, use_running_average=True, use_bias=False, rngs=nnx.Rngs(0))


@pytest.mark.core
def test_tied_weights_stay_tied_and_statistics_stay_put():
    def loss(model):
        one = jnp.ones((1, 1))
        errors = model.first(one) - 1, model.second(one) - 3, model.norm(one) - 5
        return jnp.sum(jnp.stack(errors) ** 2)

    model = minimize(loss, Tied()).x
    assert model.first.linear.kernel is model.second.linear.kernel
    assert_allclose([loss(model), model.norm.scale[0]], [2, 5], rtol=1e-4)
    assert model.norm.mean[0] == 0 and model.norm.var[0] == 1


@pytest.mark.parametrize("make", [adaptax.adaptive_nag, adaptax.adaptive_auto])
def test_an_nnx_optimizer(make):
    model, t = Line(), jnp.linspace(0, 1, 9)[:, None]
    optimizer = nnx.Optimizer(model, make(), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: jnp.sum((m(t) - 3 * t - 1) ** 2))(model))

    for _ in range(100):
        step(model, optimizer)
    iterate = adaptax.get_iterate(optimizer.opt_state, nnx.state(model, nnx.Param))
    assert_allclose([leaf.item() for leaf in jax.tree.leaves(iterate)], [1, 3], rtol=1e-3)
    assert 0 < adaptax.get_mu(optimizer.opt_state) < adaptax.get_lipschitz(optimizer.opt_state)


@pytest.mark.core
def test_in_an_nnx_optimizer():
    model, t = nnx.Linear(1, 1, rngs=nnx.Rngs(0)), jnp.linspace(0, 1, 9)[:, None]
    chain = optax.chain(adaptax.adaptive_nag(), optax.clip_by_global_norm(1.0))
    optimizer = nnx.Optimizer(model, chain, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: jnp.sum((m(t) - 30 * t + 1) ** 2))(model))
        model.bias[...] = jax.nn.relu(model.bias[...])

    for _ in range(300):
        step(model, optimizer)
    found = adaptax.get_iterate(optimizer.opt_state, nnx.state(model, nnx.Param))
    best = 30 - t.sum() / (t**2).sum()
    assert_allclose([leaf.item() for leaf in jax.tree.leaves(found)], [0, best], rtol=1e-4)


@pytest.mark.parametrize("name", modules.MAKERS)
def test_a_released_nnx_state_opens_and_resumes(name):
    folder = Path(modules.__file__).parent / "4edb028" / "nnx"
    held = pickle.loads((folder / "states.pickle").read_bytes())
    with ocp.StandardCheckpointer() as checkpointer:
        restored = checkpointer.restore(folder / "orbax")
    for saved in (restored[name], held["states"][name]):
        model, optimizer = run = modules.trained(name, 0)
        nnx.update(run, adaptax.migrate(saved, nnx.state(run)))
        assert_allclose(adaptax.get_rate(optimizer.opt_state), held["rates"][name], rtol=1e-6)
        for _ in range(60):
            modules.step(model, optimizer)
        assert modules.loss(model) < 1e-9
