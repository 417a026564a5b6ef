"""The states that a release checkpoints, and how each goes on.

To pin a release, check it out and run `python states.py <folder>` with it on the path.
"""

import inspect
import json
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp

import adaptax


def loss(x):
    return jnp.sum(jnp.array([1.0, 7.0, 40.0]) * (x["w"] - 1) ** 2) + (x["b"] + 2) ** 2


def start():
    return dict(w=jnp.zeros(3), b=jnp.zeros(()))


def optimizer(state, steps):
    chain = optax.chain(adaptax.adaptive_hb())
    x, state = state or (start(), chain.init(start()))
    for _ in range(steps):
        updates, state = chain.update(jax.grad(loss)(x), state)
        x = optax.apply_updates(x, updates)
    return x, (x, state)


def stepper(state, steps):
    init, step = adaptax.stepper("item", window=None)
    state = state or init(start())
    for _ in range(steps):
        state = step(state, jax.grad(loss)(state.x))
    return state.x, state


def solver(solve, *args, **options):
    """A fresh solve names its method. A resumed one leaves that to the state."""

    def run(state, steps):
        named = dict(method="hb") if state is None else dict(state=state)
        result = solve(*args, max_steps=steps, **named, **options)
        return result.x, result.state

    return run


MATRIX = [[9.0, 2.0, 0.0], [2.0, 3.0, 1.0], [0.0, 1.0, 1.0]]
RUNS = dict(
    optimizer=optimizer,
    stepper=stepper,
    minimize=solver(lambda **options: adaptax.minimize(loss, start(), **options)),
    lasso=solver(
        lambda **options: adaptax.minimize(loss, start(), **options), prox=adaptax.prox.l1(0.5)
    ),
    solve=solver(adaptax.solve, MATRIX, [1.0, 2.0, 3.0]),
    preconditioned=solver(
        adaptax.solve, MATRIX, [1.0, 2.0, 3.0], preconditioner=lambda r: r / jnp.array([9, 3, 1])
    ),
)
STEPS = 6


def signatures():
    """The name, kind and default of each parameter of each public function and class."""
    public = {name: getattr(adaptax, name) for name in adaptax.__all__}
    public |= {f"prox.{name}": getattr(adaptax.prox, name) for name in adaptax.prox.__all__}
    return {
        name: [
            f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(p.default)}"
            for p in inspect.signature(member).parameters.values()
        ]
        for name, member in public.items()
        if callable(member) and name != "Status"
    }


def write(folder):
    states = {name: run(None, STEPS)[1] for name, run in RUNS.items()}
    later = {name: run(states[name], STEPS)[0] for name, run in RUNS.items()}
    result = adaptax.minimize(loss, start(), history=True, max_steps=STEPS)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax", states)
    (folder / "orbax" / "commit_success.txt").write_text("")  # It would name the writer's folder.
    saved = dict(states=states, later=later, result=result)
    (folder / "states.pickle").write_bytes(pickle.dumps(jax.device_get(saved)))
    (folder / "signatures.json").write_text(json.dumps(signatures(), indent=1) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
