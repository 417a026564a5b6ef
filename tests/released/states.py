"""The states that a release checkpoints, and how each goes on.

To pin a release, check it out and run `python states.py <folder> <format>` with it on the path.
"""

import functools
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


def wide_loss(x):
    weights = jnp.geomspace(1, 1e4, len(x["w"]))
    return jnp.sum(weights * (x["w"] - 1) ** 2) + (x["b"] + 2) ** 2


def rotated_loss(x):
    return jnp.sum(jnp.diff(x["w"], prepend=0.0) ** 2) + (x["w"][-1] - 1) ** 2 + (x["b"] + 2) ** 2


def wide_start(n=150):
    return dict(w=jnp.full(n, 3.0), b=jnp.zeros(()))


@functools.cache
def gradient(loss):
    return jax.jit(jax.grad(loss))


def optimizer(make, loss=loss, start=start):
    def run(state, steps):
        chain = optax.chain(make())
        x, state = state or (start(), chain.init(start()))
        for _ in range(steps):
            updates, state = chain.update(gradient(loss)(x), state, x)
            x = optax.apply_updates(x, updates)
        return x, (x, state)

    return run


def rough_loss(x):
    """Its gradient has noise of size 1, which is a function of x."""
    return loss(x) + sum(jnp.sum(jnp.sin(1e6 * leaf)) for leaf in x.values()) / 1e6


def far_start():
    return dict(w=jnp.array([300.0, 2.0, -1e-3]), b=jnp.array(5.0))


def stepper(method, loss=loss, start=start, **options):
    def run(state, steps):
        init, step = adaptax.stepper(method, **options)
        state = state or init(start())
        for _ in range(steps):
            state = step(state, gradient(loss)(state.x))
        return state.x, state

    return run


def solver(method, solve, *args, **options):
    """A fresh solve names its method. A resumed one leaves that to the state."""

    def run(state, steps):
        named = dict(method=method) if state is None else dict(state=state)
        result = solve(*args, max_steps=steps, **named, **options)
        return result.x, result.state

    return run


def minimizer(method, loss=loss, start=start, **options):
    return solver(method, lambda **options: adaptax.minimize(loss, start(), **options), **options)


MATRIX = [[9.0, 2.0, 0.0], [2.0, 3.0, 1.0], [0.0, 1.0, 1.0]]
SYSTEM = adaptax.solve, MATRIX, [1.0, 2.0, 3.0]
WIDE = wide_loss, wide_start
BUDGET = {"type": "ineq", "fun": lambda x: 1 - x["w"].sum()}
BALANCE = {"type": "eq", "fun": lambda x: x["w"].mean() + x["b"]}

# For each format, the runs and the steps after which each is saved.
RUNS = {
    1: dict(
        optimizer=(optimizer(adaptax.adaptive_hb), 6),
        stepper=(stepper("item", window=None), 6),
        minimize=(minimizer("hb"), 6),
        lasso=(minimizer("hb", prox=adaptax.prox.l1(0.5)), 6),
        solve=(solver("hb", *SYSTEM), 6),
        preconditioned=(
            solver("hb", *SYSTEM, preconditioner=lambda r: r / jnp.array([9, 3, 1])),
            6,
        ),
    ),
    2: dict(
        dense_optimizer=(optimizer(adaptax.adaptive_auto), 5),
        dense_stepper=(stepper("auto"), 2),
        dense_minimize=(minimizer(None), 5),
        dense_lasso=(minimizer(None, prox=adaptax.prox.l1(0.5)), 5),
        medium_minimize=(minimizer(None, wide_loss, lambda: wide_start(20)), 9),
        limited_optimizer=(optimizer(adaptax.adaptive_auto, *WIDE), 70),
        limited_stepper=(stepper("auto", *WIDE), 6),
        limited_minimize=(minimizer(None, *WIDE), 40),
        limited_probing=(minimizer(None, *WIDE), 52),
        limited_bounds=(minimizer(None, *WIDE, bounds=(-1.0, 5.0)), 20),
        solve=(solver(None, *SYSTEM), 1),
    ),
    3: dict(
        hb_optimizer=(optimizer(adaptax.adaptive_hb), 6),
        dense_optimizer=(optimizer(adaptax.adaptive_auto), 7),
        dense_stepper=(stepper("auto"), 2),
        dense_minimize=(minimizer(None), 5),
        limited_optimizer=(optimizer(adaptax.adaptive_auto, *WIDE), 70),
        limited_stepper=(stepper("auto", *WIDE), 6),
        limited_bounds=(minimizer(None, *WIDE, bounds=(-1.0, 5.0)), 40),
        constrained=(minimizer(None, bounds=(-1.0, 5.0), constraints=[BUDGET, BALANCE]), 14),
        constrained_hb=(minimizer("hb", constraints=BUDGET, rtol=1e-5), 14),
    ),
    4: dict(
        hb_optimizer=(optimizer(adaptax.adaptive_hb), 6),
        published_optimizer=(optimizer(lambda: adaptax.adaptive_nag(80.0, safeguard=False)), 6),
        dense_optimizer=(optimizer(adaptax.adaptive_auto), 7),
        limited_optimizer=(optimizer(adaptax.adaptive_auto, *WIDE), 70),
        stepper=(stepper("item", window=None), 6),
        dense_stepper=(stepper("auto"), 2),
        hb_minimize=(minimizer("hb"), 6),
        dense_minimize=(minimizer(None), 5),
        limited_bounds=(minimizer(None, *WIDE, bounds=(-1.0, 5.0)), 40),
        newton=(minimizer(None, bounds=(-1.0, 5.0), constraints=[BUDGET, BALANCE]), 3),
        solve=(solver(None, *SYSTEM), 1),
    ),
    5: dict(
        hb_optimizer=(optimizer(adaptax.adaptive_hb), 9),
        new_optimizer=(optimizer(adaptax.adaptive_hb, loss, far_start), 0),
        noisy_optimizer=(optimizer(adaptax.adaptive_hb, rough_loss), 200),
        published_optimizer=(optimizer(lambda: adaptax.adaptive_nag(80.0, safeguard=False)), 6),
        injected_optimizer=(optimizer(optax.inject_hyperparams(adaptax.adaptive_hb)), 9),
        estimator_optimizer=(
            optimizer(lambda: adaptax.adaptive("nag", estimator=adaptax.rate_estimator(3))),
            9,
        ),
        dense_optimizer=(optimizer(adaptax.adaptive_auto), 7),
        limited_optimizer=(optimizer(adaptax.adaptive_auto, *WIDE), 70),
        stepper=(stepper("item", window=None), 9),
        dense_stepper=(stepper("auto"), 2),
        hb_minimize=(minimizer("hb", *WIDE), 45),
        dense_minimize=(minimizer(None), 5),
        limited_bounds=(minimizer(None, *WIDE, bounds=(-1.0, 5.0)), 40),
        newton=(minimizer(None, bounds=(-1.0, 5.0), constraints=[BUDGET, BALANCE]), 3),
        constrained_hb=(minimizer("hb", constraints=BUDGET, rtol=1e-5), 14),
        solve=(solver(None, *SYSTEM), 1),
    ),
}
# These are saved part of the way through a check, which formats 3 and 4 held inside the optimiser.
IN_CHECK = dict(
    columns=minimizer(None, wide_loss, lambda: wide_start(60), bounds=(-1.0, 5.0)),
    diagonal=minimizer(None, rotated_loss, lambda: wide_start(140)),
)
STEPS = 6  # Taken after those.


def save(folder, states, **more):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax", states)
    (folder / "orbax" / "commit_success.txt").write_text("")  # It would name the writer's folder.
    saved = dict(states=states, **more)
    (folder / "states.pickle").write_bytes(pickle.dumps(jax.device_get(saved)))


def write(folder, runs):
    states = {name: run(None, steps)[1] for name, (run, steps) in runs.items()}
    later = {name: run(states[name], STEPS)[0] for name, (run, _) in runs.items()}
    result = adaptax.minimize(loss, start(), history=True, max_steps=STEPS)
    save(folder, states, later=later, result=result)


def write_in_check(folder):
    """A check may pass `max_steps` by a few gradients, so a longer one is cut short."""
    states = {
        name: run(None, int(run(None, 10**5)[1].steps) + 1)[1] for name, run in IN_CHECK.items()
    }
    ends = {name: run(states[name], 10**5)[1] for name, run in IN_CHECK.items()}
    save(folder, states, grad_evals={name: end.grad_evals for name, end in ends.items()})


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    write(target, RUNS[int(sys.argv[2])])
    write_in_check(target / "in_check")
