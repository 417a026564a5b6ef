"""A momentum method's steps in the loop: a plain one, and a proximal one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import reduce, trees
from adaptax._arrays.trees import Tree
from adaptax._momentum import lipschitz
from adaptax._momentum.preconditioning import IDENTITY, Metric
from adaptax._momentum.rule import Rule, Step
from adaptax._momentum.state import AdaptiveState


class Evaluation(NamedTuple):
    """The objective at a point."""

    x: Tree
    value: Array
    grad: Tree


class Reading(NamedTuple):
    """What a step tells the stop rule about the point that it stepped from."""

    value: Array
    norm: Array  # Of the gradient or the gradient mapping; NaN at a point that is not finite.
    size: Array  # The norm of x.
    stiffness: Array  # L, by which rounding in x becomes noise in the gradient.
    distance: Array  # The method's estimate of the way left to go.
    decrease: Array  # And of the fall in value.
    accepted: Array
    probing: Array  # Whether the point was only a probe,
    checking: Array  # and one of a check's.

    @staticmethod
    def idle(value: Array) -> "Reading":
        """That of a member of a batch that takes no step."""
        return Reading(value, *(jnp.zeros_like(value, kind) for kind in [None] * 5 + [bool] * 3))


class Stepped(NamedTuple):
    """A step's results."""

    x: Tree
    optimizer: AdaptiveState
    reading: Reading


def _reading(at: Evaluation, step: Step) -> Reading:
    tuning, no = step.state.tuning, jnp.asarray(False)
    distance = tuning.distance(step.norm)
    estimates = tuning.lipschitz.value, distance, step.norm * distance
    return Reading(at.value, step.norm, step.watched[0], *estimates, step.weights.accepted, no, no)


def plain(
    rule: Rule, metric: Metric, at: Evaluation, state: AdaptiveState, active: Array
) -> Stepped:
    """x + v."""
    watch = (at.x,) if metric is IDENTITY else (at.x, *metric.lift(at.grad))
    step = rule.step(state, at.grad, metric=metric, value=at.value, watch=watch, active=active)
    reading = _reading(at, step)
    if metric is not IDENTITY:
        _, direction, norm = step.watched
        reading = reading._replace(
            norm=jnp.where(step.norm < jnp.inf, norm, jnp.nan),
            # L in a metric says nothing of rounding, so any lasting lack of progress is a stall.
            stiffness=jnp.full_like(norm, jnp.inf),
            distance=step.state.tuning.distance(direction),
        )
    return Stepped(trees.combine((1, at.x), (1, step.update)), step.state, reading)


def proximal(
    rule: Rule, prox: Callable, at: Evaluation, state: AdaptiveState, active: Array
) -> Stepped:
    """prox(x + v), with the gradient mapping as the measure of progress."""
    used = _first_lipschitz(prox, at, state)
    mapped = gradient_mapping(prox, at.x, at.grad, used)
    # The gradient is watched since a prox can hide its not being finite.
    step = rule.step(
        state, at.grad, residual=mapped, value=at.value, watch=(at.x, at.grad), active=active
    )
    bound, eps = step.state.tuning.lipschitz.value, trees.epsilon(at.x)
    # A retreat has no gradient step, but a user's prox need not accept a step of zero.
    slight = trees.clamp(float(jnp.finfo(bound.dtype).eps) ** 2 / bound)
    trial = trees.combine((1, at.x), (1, step.update))
    x = prox(trial, jnp.where(step.weights.accepted, step.weights.step, slight))
    taken = trees.combine((1, step.state.last_step), (1, trees.combine((1, x), (-1, trial))))
    # If the whole gradient step is lost to rounding, a small mapping proves nothing.
    size, steepness = step.watched
    norm = jnp.where(
        steepness < 10 * eps * used * size, jnp.maximum(step.norm, steepness), step.norm
    )
    reading = _reading(at, step)._replace(norm=norm)
    return Stepped(x, step.state._replace(last_step=taken), reading)


def gradient_mapping(prox: Callable, x: Tree, grad: Tree, bound: Array) -> Tree:
    """L (x - prox(x - g / L)), which is zero exactly at a solution."""
    trial = trees.combine((1, x), (-1 / bound, grad))
    landed = prox(trial, 1 / bound)
    mapped = trees.combine((bound, trees.combine((1, x), (-1, landed))))
    # Where the prox did nothing the mapping is the gradient, even if g / L was lost to rounding.
    return jax.tree.map(lambda a, b, g, m: jnp.where(a == b, g, m), trial, landed, grad, mapped)


def _first_lipschitz(prox: Callable, at: Evaluation, state: AdaptiveState) -> Array:
    """The L in use; before the first step, one for which a proximal step is suitably short."""
    bound = state.tuning.lipschitz
    batch = trees.varying(bound.value)

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, tries, _ = carry
        mapped = trees.where(tries == 0, at.grad, gradient_mapping(prox, at.x, at.grad, value))
        norm = reduce.norm(mapped, batch)
        guess = lipschitz.first_guess(norm, state.reach)
        again = (tries == 0) | ((norm > 0) & (guess > 2 * value) & (tries < 200))
        return jnp.where(again, guess, value), tries + 1, again

    count = state.tuning.estimator.seen
    start = bound.value, jnp.zeros_like(count), (count == 0) & bound.probing
    return lax.while_loop(lambda carry: carry[2], refine, start)[0]
