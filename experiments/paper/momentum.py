"""The README's picture."""

from pathlib import Path

import jax
import jax.numpy as jnp
import optax
from matplotlib import pyplot

import adaptax
from experiments import problems
from experiments.problems import Problem


def _heavy_ball(mu: float, lipschitz: float) -> optax.GradientTransformation:
    rate = adaptax.optimal_rate("hb", mu, lipschitz)
    return optax.sgd((1 + rate) ** 2 / lipschitz, rate**2)


def _errors(optimizer: optax.GradientTransformation, problem: Problem, steps: int) -> jax.Array:
    """The distance to the minimum, which is at zero, as a share of the first."""

    def step(carry: tuple, _: None) -> tuple:
        x, state = carry
        update, state = optimizer.update(jax.grad(problem.fun)(x), state, x)
        return (x + update, state), jnp.linalg.norm(x)

    errors: jax.Array = jax.lax.scan(step, (problem.x0, optimizer.init(problem.x0)), length=steps)[
        1
    ]
    return errors / errors[0]


def momentum(out: Path, quick: bool) -> None:
    """The README's picture: adaptive_hb beside heavy ball told the right mu, and wrong ones."""
    problem = problems.diagonal(problems.spectra(1000)["uniform"])
    mu, top = problem.mu, problem.lipschitz
    curves = [
        ("heavy ball, mu 10 times too large", _heavy_ball(10 * mu, top), "C1", ":"),
        ("heavy ball, mu 10 times too small", _heavy_ball(mu / 10, top), "C1", "--"),
        ("heavy ball, told mu and L", _heavy_ball(mu, top), "black", "-"),
        ("adaptive_hb(), told nothing", adaptax.adaptive_hb(), "C0", "-"),
    ]
    figure, axis = pyplot.subplots(figsize=(7, 2.8), layout="constrained")
    for label, optimizer, color, style in curves:
        errors = _errors(optimizer, problem, 10 if quick else 400)
        axis.semilogy(errors, style, color=color, label=label)
    axis.set(xlabel="gradients", ylabel="distance to the minimum", xlim=(0, 400), ylim=(1e-12, 1e2))
    axis.set_title("A quadratic of 1,000 variables, with condition number 1,000", fontsize=10)
    axis.legend(fontsize=9, loc="lower left", frameon=False)
    figure.savefig(out / "momentum.png", dpi=100)
    pyplot.close(figure)
