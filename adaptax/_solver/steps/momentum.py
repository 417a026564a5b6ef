"""A momentum method's steps in the loop: a plain one, and a proximal one."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Tree
from adaptax._momentum import lipschitz
from adaptax._momentum.noise import Noise
from adaptax._momentum.preconditioning import IDENTITY, Metric
from adaptax._momentum.rule import Step
from adaptax._momentum.state import MomentumState
from adaptax._momentum.update import Weights
from adaptax._problem.problem import gradient_mapping
from adaptax._solver.stopping.reading import Evaluation, Reading


class Stepped(NamedTuple):
    """A step's results."""

    x: Tree
    optimizer: MomentumState
    reading: Reading
    weights: Weights


def _reading(at: Evaluation, step: Step) -> Reading:
    tuning, no = step.state.tuning, jnp.asarray(False)
    distance = tuning.distance(step.norm)
    estimates = tuning.lipschitz.constant, distance, step.norm * distance
    return Reading(
        at.value, step.norm, step.watched[0], *estimates, step.weights.accepted, step.doubted, no
    )


def plain(
    take: Callable[..., Step], metric: Metric, at: Evaluation, state: MomentumState
) -> Stepped:
    """x + v. `take` is a rule's `step`."""
    watch = (at.x,) if metric is IDENTITY else (at.x, *metric.lift(at.grad))
    step = take(state, at.grad, metric=metric, value=at.value, watch=watch)
    reading = _reading(at, step)
    if metric is not IDENTITY:
        _, direction, norm = step.watched
        reading = reading._replace(
            norm=jnp.where(step.norm < jnp.inf, norm, jnp.nan),
            # L in a metric says nothing of rounding, so any lasting lack of progress is a stall.
            stiffness=jnp.full_like(norm, jnp.inf),
            distance=step.state.tuning.distance(direction),
        )
    return Stepped(trees.combine((1, at.x), (1, step.update)), step.state, reading, step.weights)


def proximal(
    take: Callable[..., Step], prox: Callable, at: Evaluation, state: MomentumState
) -> Stepped:
    """prox(x + v), with the gradient mapping as the measure of progress."""
    used = _first_lipschitz(prox, at, state)
    mapped = gradient_mapping(prox, at.x, at.grad, used)
    # The gradient is watched since a prox can hide its not being finite.
    step = take(
        state,
        at.grad,
        residual=mapped,
        value=at.value,
        watch=(at.x, at.grad),
    )
    bound, eps = step.state.tuning.lipschitz.constant, trees.epsilon(at.x)
    # A retreat has no gradient step, but a user's prox need not accept a step of zero.
    slight = trees.clamp(float(jnp.finfo(bound.dtype).eps) ** 2 / bound)
    trial = trees.combine((1, at.x), (1, step.update))
    x = prox(trial, jnp.where(step.weights.accepted, step.step_size, slight))
    shift, absorbed = trees.combine((1, x), (-1, trial)), Noise.of(step.state.tuning.noise).absorbed
    taken = trees.combine((1, step.state.last_step), (absorbed, shift))
    # If the whole gradient step is lost to rounding, a small mapping proves nothing.
    size, steepness = step.watched
    norm = jnp.where(
        steepness < 10 * eps * used * size, jnp.maximum(step.norm, steepness), step.norm
    )
    reading = _reading(at, step)._replace(norm=norm)
    return Stepped(x, step.state._replace(last_step=taken), reading, step.weights)


def _first_lipschitz(prox: Callable, at: Evaluation, state: MomentumState) -> Array:
    """The L in use; before the first step, one for which a proximal step is suitably short."""
    bound = state.tuning.lipschitz
    inner = InnerProduct.giving(bound.constant)

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, tries, _ = carry
        mapped = trees.where(tries == 0, at.grad, gradient_mapping(prox, at.x, at.grad, value))
        norm = inner.norm(mapped)
        guess = lipschitz.first_guess(norm, state.reach)
        again = (tries == 0) | ((norm > 0) & (guess > 2 * value) & (tries < 200))
        return jnp.where(again, guess, value), tries + 1, again

    count = state.tuning.estimator.seen
    start = bound.constant, jnp.zeros_like(count), (count == 0) & bound.probing
    return control.loop(control.is_unfinished, refine, start)[0]
