"""A backtracking line search that takes one trial a step (Nocedal and Wright, section 3.5)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._metric.iterate import Trial

ARMIJO = 1e-4  # The share of the predicted decrease that a step must achieve.
SHORTEST = 0.01  # The least share of a rejected step that the next trial keeps.
EXPANSION = 4.0  # The factor by which steps grow, where nothing tells how long they should be.
ROUNDINGS = 100.0  # Values this many roundings apart are not told apart.
FADING = 0.9  # The share of any further noise in them that each step keeps.
BACKTRACKS = 20  # After this many rejections in a row, an optimiser's objective must have changed.


class Search(NamedTuple):
    """The line search from the iterate."""

    objective: Array  # Its value at the iterate.
    noise: Array  # The rounding seen in values, beyond what their size explains.
    length: Array  # Of the step, as a multiple of the quasi-Newton one.
    radius: Array  # A trust region: the most decrease that a step may predict.
    backtracks: Array  # -1 while there is no iterate.


class Decision(NamedTuple):
    """What became of a trial."""

    search: Search
    accepted: Array
    sufficient: Array  # Whether it met the Armijo condition, so that its secant may be used.


def init(dtype: np.dtype) -> Search:
    """A search with no iterate, which accepts the first finite point."""
    value, noise, length, radius = (jnp.full((), x, dtype) for x in (0, 0, 1, jnp.inf))
    return Search(value, noise, length, radius, jnp.full((), -1, jnp.int32))


def judge(old: Search, trial: Trial, predicted: Array, end_slope: Array, eps: float) -> Decision:
    """Accept a trial if f(x + s) - f(x) <= ARMIJO g.s, and otherwise shorten the step.

    Args:
        predicted: The decrease -g.s.
        end_slope: The slope along s at the trial, in units where it is -1 at the iterate.
    """
    # The change in value over `predicted`: by the trapezoid rule, unless values can tell it.
    rise, noise, finite = (end_slope - 1) / 2, old.noise, trial.finite
    if trial.value is not None:
        change = trial.value - old.objective
        # A step already shortened, along which the slope is steady, cannot really have risen.
        noisy = finite & (old.backtracks > 0) & (abs(end_slope + 1) < 0.1) & (change > 0)
        noise = trees.where(noisy, 2 * change, noise)
        told = abs(change) > jnp.maximum(ROUNDINGS * eps * abs(old.objective), noise)
        rise = trees.where(told & (predicted > 0), trees.divide(change, predicted), rise)
    sufficient = finite & (old.backtracks >= 0) & (rise <= -ARMIJO)
    accepted = sufficient | (finite & (old.backtracks < 0))

    share = _interpolate(rise, end_slope)
    share = trees.clip(trees.where(finite & (share > 0), share, 0.1), SHORTEST, 0.5)
    shorter = old._replace(length=old.length * share, backtracks=old.backtracks + 1)
    # Once a step has had to be shortened, later ones lengthen only by degrees.
    radius = trees.where((old.backtracks > 0) & (predicted > 0), predicted, old.radius)
    moved = Search(
        old.objective if trial.value is None else trial.value,
        FADING * noise,
        jnp.ones_like(noise),
        trees.where(sufficient, EXPANSION * radius, jnp.inf),
        jnp.zeros_like(old.backtracks),
    )
    search = trees.where(accepted, moved, trees.where(old.backtracks < 0, old, shorter))
    return Decision(search, accepted, sufficient)


def has_values(search: Search) -> Array:
    """Whether an optimiser has a value at its iterate, which it still believes."""
    return (search.objective < jnp.inf) & (search.noise == 0)


def for_optimizer(new: Search, old: Search, trial: Trial, accepted: Array) -> Search:
    """An optimiser's search, whose values may be missing or may not be those of its gradient.

    An earlier link can add a penalty to the gradient, so values that once contradict it are not
    read again. And the objective may change, so the search starts again when it cannot succeed.
    """
    if trial.value is None:
        new = new._replace(objective=trees.where(accepted, jnp.inf, new.objective))
    new = new._replace(noise=trees.where((new.noise > 0) | (old.noise > 0), jnp.inf, new.noise))
    return trees.where(new.backtracks >= BACKTRACKS, init(new.objective.dtype), new)


def bounded(search: Search, predicted: Array) -> Search:
    """Shorten a new step to the trust region, given the decrease that its full length predicts."""
    too_long = (search.backtracks == 0) & (search.length * predicted > search.radius)
    too_long &= predicted < jnp.inf
    allowed = trees.where(too_long, search.radius, 1) / trees.where(too_long, predicted, 1)
    return search._replace(length=trees.where(too_long, allowed, search.length))


def _interpolate(rise: Array, end_slope: Array) -> Array:
    """The minimiser on [0, 1] of the cubic with this rise and the slopes -1 and `end_slope`."""
    rise, end_slope = trees.clip(rise, -0.5, 1e9), trees.clip(end_slope, -1e9, 1e9)
    parabola = 1 / (2 * (rise + 1))
    middle = end_slope - 1 - 3 * rise
    root = trees.sqrt(jnp.maximum(middle**2 + end_slope, 0))
    cubic = 1 - trees.divide(end_slope + root - middle, end_slope + 1 + 2 * root)
    # The cubic is too timid where the value rises steeply, so it may not pass their mean.
    return trees.where(root > 0, jnp.minimum(cubic, (cubic + parabola) / 2), parabola)
