import jax
import jax.numpy as jnp
import optax

from adaptax._arrays.space import Space
from adaptax._bounds import Face
from adaptax._metric import machine
from adaptax._metric.auto import auto_rule, blank_of
from adaptax._metric.search import Iterate
from adaptax._momentum.state import unpack

METHODS = ["gd", "nag", "hb", "tmm", "c2m", "item", "aor_hb"]
# Options for `compile`. The suite skips some passes, and uses the quicker of two code generators.
AS_USERS = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else {}
AS_USERS |= {"xla_disable_hlo_passes": "none"}


def chosen(functions):
    """One objective for many, picked by an argument, so that they share a compilation."""
    return jax.jit(lambda x, index, *rest: jax.lax.switch(index, list(functions), x, *rest))


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def quadratic(x, spectrum, centre=1.0):
    return jnp.sum(spectrum * (x - centre) ** 2) / 2


def train(optimizer, grad, params, steps, state=None, project=lambda x: x):
    """The last parameters, the last state and the path of an optax loop."""

    def step(carry, _):
        updates, state = optimizer.update(grad(carry[0]), carry[1], carry[0])
        params = project(optax.apply_updates(carry[0], updates))
        return (params, state), params

    state = optimizer.init(params) if state is None else state
    (params, state), path = jax.lax.scan(step, (params, state), length=steps)
    return params, state, path


def opened(state):
    """The method's own state, from an optax optimiser's."""
    return unpack(state, blank_of(state)).optimizer


def machine_state(methods, x):
    """The first state of "auto" with these methods, for tests of single phases."""
    return machine.init(methods, auto_rule(5, None).momentum.init(x), Space(x, True))


def iterate(x, gradient):
    x = jnp.asarray(x)
    return Iterate(Space(x, True), x, Face(jnp.asarray(gradient)), x)


def trial(at, x, gradient, value):
    return machine.trial_at(at, jnp.asarray(x), Face(jnp.asarray(gradient)), value)
