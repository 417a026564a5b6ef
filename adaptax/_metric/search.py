"""The iterate, a trial point, and the line search that judges one by the other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Flag, Scalar
from adaptax._arrays.vectors import Vector
from adaptax._bounds import Face
from adaptax._momentum import backtrack


class Iterate(NamedTuple):
    """The last point accepted, from which every step and every probe starts."""

    space: Space
    x: Vector
    face: Face
    start: Vector  # x0.
    value: Any = None  # None for an optax optimiser.
    absolute: bool = False  # If not, x is taken for the origin, since an optimiser does not see it.
    precondition: Callable[[Vector], Vector] | None = None
    drifts: Flag = np.False_  # Whether the objective changes at every step.

    @property
    def span(self) -> Vector:
        """The scale of each variable: the greatest of |x|, |x0| and 1."""
        return vec.maximum(vec.maximum(abs(self.x), abs(self.start)), 1)


class Trial(NamedTuple):
    """The objective at a trial point."""

    step: Vector  # s, from the iterate.
    change: Vector  # y, the change in the gradient over s. It is zero unless all is `finite`.
    face: Face
    value: Any  # None for an optax optimiser.
    norm: Array  # Of the slope.
    finite: Array
    size: Array  # |x + s|.
    length: Array  # |s|.


ARMIJO = 1e-4  # The share of the predicted decrease that a step must achieve.
FAIR = 0.25  # The share of the trapezoid rule's decrease that it must achieve.
FIRST_FALL = 0.35  # In place of ARMIJO for a first step, which may have crossed whole valleys.
MISFIT = 0.02  # The error of the trapezoid rule, as a share of that decrease, that a step may risk.
STEADY = 0.01  # A change in the gradient, as a share of it, that shows a step to be short.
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
    radius: Array  # A trust region: the most decrease that a step may predict. See `is_first`.
    backtracks: Array  # -1 while there is no iterate.


class Decision(NamedTuple):
    """What became of a trial."""

    search: Search
    accepted: Array
    sufficient: Array  # Whether it met the Armijo condition, so that its secant may be used.
    share: Array  # About the share of the way to the minimum along the line that it went.


def init(dtype: np.dtype) -> Search:
    """A search with no iterate, which accepts the first finite point."""
    value, noise, length, radius = (jnp.full((), x, dtype) for x in (0, 0, 1, jnp.inf))
    return Search(value, noise, length, radius, jnp.full((), -1, jnp.int32))


class Slopes(NamedTuple):
    """What the gradients at its two ends say of a step s."""

    predicted: Array  # The decrease -g.s.
    end_slope: Array  # The slope along s at the trial, in units where it is -1 at the iterate.
    change: Array  # The change in the whole gradient, in those units.

    @property
    def trapezoid(self) -> Array:
        """The change in value over `predicted`, if the objective is quadratic."""
        return (self.end_slope - 1) / 2


class _Values(NamedTuple):
    """What the values add to that."""

    rise: Array  # The change in value over `predicted`, which is `trapezoid` unless they tell it.
    noise: Array
    misfit: Scalar  # How far from quadratic the objective may be over the step.


def _read_values(
    old: Search, trial: Trial, step: Slopes, eps: float, guessed: Flag, looked: bool
) -> _Values:
    if trial.value is None:
        return _Values(step.trapezoid, old.noise, jnp.inf)
    change, size = trial.value - old.objective, eps * abs(old.objective)
    # A step already shortened, along which the slope is steady, must really have fallen.
    noisy = trial.finite & (old.backtracks > 0) & (abs(step.end_slope + 1) < 0.1) & ~guessed
    shortfall = change - FAIR * step.trapezoid * step.predicted
    noise = trees.where(noisy & (shortfall > 0), 2 * jnp.maximum(abs(change), shortfall), old.noise)
    # A level value also tells against a fall that it would have shown, as onto a plateau.
    shown = abs(change) if looked else jnp.maximum(abs(change), step.predicted / ROUNDINGS)
    told = (shown > jnp.maximum(ROUNDINGS * size, noise)) & (step.predicted > 0)
    rise = trees.where(told, trees.divide(change, step.predicted), step.trapezoid)
    misfit = abs(rise - step.trapezoid) + trees.divide(size, step.predicted)
    return _Values(rise, noise, trees.where(told, misfit, jnp.inf))


def _radius(old: Search, step: Slopes, rise: Array, misfit: Scalar) -> Array:
    """The trust region after a step that is `sufficient`.

    If that was the first, was held by the region or met no upward curvature, the next grows only as
    far as its secant or its values vouch for. Those may also show a fall beyond that predicted.
    """
    first, curved, whole = is_first(old), step.end_slope > -1, old.backtracks == 0
    expected = trees.where(curved & ~first, old.length, 0)
    growth = jnp.maximum(
        backtrack.growth(step.change, expected),
        trees.sqrt(MISFIT / trees.clamp(jnp.asarray(misfit, expected.dtype))),
    )
    growth = jnp.maximum(growth, trees.where((rise <= -1) & (misfit < jnp.inf), EXPANSION, growth))
    held = (step.predicted > 0.9 * old.radius) | (~curved & (old.radius < jnp.inf))
    # Once a step has had to be shortened, later ones lengthen only by degrees.
    wider = trees.where(misfit < FAIR, EXPANSION * old.radius, old.radius)  # Values must agree.
    kept = jnp.maximum(trees.where(whole, wider, 0), EXPANSION * step.predicted)
    radius = trees.where(first | (whole & held), growth * step.predicted, kept)
    return trees.where(step.predicted > 0, radius, old.radius)


def judge(
    old: Search, trial: Trial, step: Slopes, eps: float, *, unscaled: Array, looked: bool
) -> Decision:
    """Accept a trial if f(x + s) - f(x) <= ARMIJO g.s, and otherwise shorten the step.

    The fall must also be a fair part of what the gradients claim, or the step has crossed something
    that they do not show. A first step must be close to quadratic.

    Args:
        unscaled: Whether the metric has no scale yet, so that its first step will be a guess.
        looked: Whether `backtrack` has vouched for that step already, so that values need not.
    """
    first, finite = is_first(old), trial.finite
    # A step of 1% of x, cut to less than this, is within the rounding of x.
    guessed = first & (old.length > ROUNDINGS * eps) & (not looked)
    # If a shortened one hardly changes the gradient, the values are at fault and not its length.
    guessed &= (old.backtracks == 0) | (step.change > STEADY)
    rise, noise, misfit = _read_values(old, trial, step, eps, guessed, looked)
    rise = trees.where(first & looked, step.trapezoid, rise)
    misleads = guessed & (abs(rise - step.trapezoid) > MISFIT)
    needed = jnp.minimum(
        trees.where(guessed, jnp.full_like(rise, -FIRST_FALL), -ARMIJO), FAIR * step.trapezoid
    )
    sufficient = finite & (old.backtracks >= 0) & (rise <= needed) & ~misleads
    accepted = sufficient | (finite & (old.backtracks < 0))

    share = _interpolate(rise, step.end_slope)
    share = trees.clip(trees.where(finite & (share > 0), share, 0.1), SHORTEST, 0.5)
    share = trees.where(misleads, SHORTEST, share)
    shorter = old._replace(length=old.length * share, backtracks=old.backtracks + 1)
    unjudged = trees.where(unscaled & (old.radius == jnp.inf), 0, EXPANSION * old.radius)
    moved = Search(
        old.objective if trial.value is None else trial.value,
        FADING * noise,
        jnp.ones_like(noise),
        trees.where(sufficient, _radius(old, step, rise, misfit), unjudged),
        jnp.zeros_like(old.backtracks),
    )
    search = trees.where(accepted, moved, trees.where(old.backtracks < 0, old, shorter))
    return Decision(search, accepted, sufficient, trees.clip(2 * (step.end_slope + 1), eps, 1))


def is_first(search: Search) -> Array:
    """Whether the step's length is only a guess, since no secant has been believed yet."""
    return search.radius == 0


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
    too_long &= (predicted < jnp.inf) & (search.radius > 0)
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
