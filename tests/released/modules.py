"""NNX optimisers as users checkpoint them. Run `python modules.py <folder>` as for `states.py`."""

import sys
from pathlib import Path

import jax.numpy as jnp
import optax
from flax import nnx

import adaptax

MAKERS = dict(hb=adaptax.adaptive_hb, auto=adaptax.adaptive_auto)


def loss(model):
    t = jnp.linspace(0, 1, 9)[:, None]
    return jnp.sum((model(t) - 3 * t - 1) ** 2)


@nnx.jit
def step(model, optimizer):
    optimizer.update(model, nnx.grad(loss)(model))


def trained(name, steps):
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, optax.chain(MAKERS[name]()), wrt=nnx.Param)
    for _ in range(steps):
        step(model, optimizer)
    return model, optimizer


if __name__ == "__main__":
    from states import save

    runs = {name: trained(name, 5) for name in MAKERS}
    rates = {name: adaptax.get_rate(optimizer.opt_state) for name, (_, optimizer) in runs.items()}
    save(Path(sys.argv[1]).resolve(), {k: nnx.state(run) for k, run in runs.items()}, rates=rates)
