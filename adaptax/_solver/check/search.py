"""The searches for a way down that no single line shows.

Lines with no curvature can each be level or rise while a combination of them falls, as x y z does
from zero. Each search starts with a step s of its own, and chooses the next from the change y in
the gradient. docs/maintainers/check.md says when each is made.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import scatter
from adaptax._arrays.vectors import Vector
from adaptax._metric.difference import CLEAR, FAR, Shape
from adaptax._metric.search import Iterate, Trial
from adaptax._metric.state import Report
from adaptax._solver.check import newton
from adaptax._solver.check.state import Running, Searching, Stage

RADIUS = 0.05  # A search first moves some variable by this share of its span.
ACROSS = 3  # The most probes on each side of a valley.
SHORTER = 8.0  # The factor by which a probe is shortened,
TRIES = 12  # and the most probes for that.
TURNS = 6  # The probes from each axis of a variable on a bound,
AXES = 1000  # and the most axes. With more, the check is unresolved.


def is_idle(at: Iterate) -> Vector:
    """The free variables with a slope of exactly zero, at their start or at zero."""
    return at.face.free & (at.face.slope == 0) & ((at.x == at.start) | (at.x == 0))


def _random(check: Running, at: Iterate) -> Vector:
    """Entries near 1 or -1, which point away from any bound."""
    z, face = scatter(at.x, check.failures.stalls + 1), at.face
    if not face.bounded:
        return z
    return vec.where(at.x <= face.lower, abs(z), vec.where(at.x >= face.upper, -abs(z), z))


def _sized(at: Iterate, step: Vector, share: float) -> Vector:
    return trees.divide(share, at.space.peaks(step / at.span)[0]) * step


class Choice(NamedTuple):
    """What a search makes of a probe."""

    step: Vector  # The next.
    descends: Array  # Whether its slopes show a way down.
    ended: Array


def _advanced(check: Running, at: Iterate, trial: Trial, choice: Choice) -> tuple[Running, Report]:
    """A probe is a better point if its value is lower, or is no higher and it `descends`."""
    s, rise, noise = trial.step, trial.value - at.value, check.noise
    (blur,) = at.space.sums(CLEAR * abs(s * noise.evaluation) + abs(s * at.face.slope))
    better = (rise < -noise.value - blur) | (choice.descends & (rise <= noise.value))
    search = Searching(choice.step, trial.change, check.search.rank)
    check = check.with_search(search).with_findings(trials=check.findings.trials + 1)
    check = check._replace(stage=trees.where(choice.ended, Stage.NEWTON, check.stage))
    return check, Report.of(rise, shape=trees.first_of([(trial.finite & better, Shape.DESCENT)], 0))


def bend_and_noise(check: Running, at: Iterate, trial: Trial) -> list[Array]:
    """s.y, and the noise in it."""
    s, noise = trial.step, check.noise
    return at.space.sums(
        s * trial.change, abs(s * noise.evaluation) + abs(s * noise.rounding) / CLEAR
    )


def propose_valley(check: Running, at: Iterate) -> tuple[Running, Vector]:
    """From the flat line that conjugate gradients met, or a random sum of the flat columns."""
    model, trials = check.workspace, check.findings.trials
    if check.cg:
        line = check.cg.solver.direction
    else:
        assert model.dense and model.columns
        factor, flat = model.dense.factor, at.face.free & ~model.columns.conjugated
        z = trees.divide(_random(check, at), abs(factor / at.span[:, None]).max(axis=0))
        line = factor @ trees.select(flat, z, 0)
    first = _sized(at, vec.where(trials == 0, line, -line), RADIUS)
    return check, at.face.clip(at.x + vec.where(trials % ACROSS == 0, first, check.searching.step))


def observe_valley(check: Running, at: Iterate, trial: Trial) -> tuple[Running, Report]:
    """A line is level only if the gradient stays as it is. If not, step across to the floor.

    With every column that is Newton's step. With only scales, a secant gives its length.
    """
    y, trials = trial.change, check.findings.trials
    second = (trials % ACROSS == 1) & bool(check.cg)
    before = vec.where(second, check.searching.change, y)
    across = newton.precondition(check.workspace, at, before)
    gain, left = at.space.sums(across * before, across * y)
    share = 1 / jnp.maximum(at.space.peaks(across / at.span)[0] / RADIUS, 1)
    step = trial.step - share * trees.where(second, trees.divide(left, gain - left), 1) * across
    bend, noise = bend_and_noise(check, at, trial)
    trials = trees.where(gain > noise, trials, trials - trials % ACROSS + ACROSS - 1)
    choice = Choice(step, (bend < -CLEAR * noise) & bool(check.cg), trials >= 2 * ACROSS - 1)
    return _advanced(check.with_findings(trials=trials), at, trial, choice)


def propose_symmetry(check: Running, at: Iterate) -> tuple[Running, Vector]:
    """From a random move of the idle variables."""
    first = vec.where(is_idle(at), RADIUS * _random(check, at) * at.span, 0)
    return check, at.face.clip(
        at.x + vec.where(check.findings.trials == 0, first, check.searching.step)
    )


def observe_symmetry(check: Running, at: Iterate, trial: Trial) -> tuple[Running, Report]:
    """Exact zeros come of a symmetric start, and slopes show the way out long before values do.

    A shorter second probe tells the variables that have a curvature, and they are left out. If any
    other that never moved then slopes downwards, the probe is shortened until it is no higher.
    If none does, one sign is changed, which turns any product round.
    """
    s, y, turn, noise = trial.step, trial.change, check.findings.trials, check.noise
    curved = (turn == 1) & (SHORTER * abs(y) > abs(check.searching.change) / 3)
    terms = vec.where(curved, 0, s * y)
    errors = CLEAR * abs(s * noise.evaluation) + abs(s * noise.rounding)
    weights = terms * abs(s) / at.span  # Those of one product are otherwise all equal.
    (responding,) = at.space.sums((s != 0) & ~curved & (y != 0))
    greatest, fall = at.space.maxima(weights, vec.where(at.x == at.start, -terms - errors, 0))
    descends = (turn > 1) & (fall > 0)

    step = vec.where(turn == 1, vec.where(curved, 0, SHORTER * s), s / SHORTER)
    flips = (turn == 2) & trial.finite & ~descends
    step = vec.where(flips, vec.where(weights == greatest, -s, s), step)
    ended = trial.finite & ((responding == 0) | ((turn > 2) & ~descends))
    return _advanced(check, at, trial, Choice(step, descends, ended | (turn >= TRIES)))


def propose_pruned(check: Running, at: Iterate) -> tuple[Running, Vector]:
    """A step that descended, less the variables that had no part in it."""
    return check, at.face.clip(at.x + check.searching.step)


def observe_pruned(check: Running, at: Iterate, trial: Trial) -> tuple[Running, Report]:
    """Either way, x is no minimum."""
    no_higher = trial.finite & (trial.value <= at.value + check.noise.value)
    shape = trees.first_of([(no_higher, Shape.DESCENT)], Shape.UNRESOLVED)
    return check._replace(stage=jnp.full_like(shape, Stage.NEWTON)), Report.of(
        at.value, shape=shape
    )


# A variable with no slope on its bound can move only one way, so a concave line through x may not
# be feasible while another is. From the axis of each such variable in turn, a few projected
# gradient steps lower the Rayleigh quotient s.H.s / s.s.


def ranks(at: Iterate) -> Vector:
    """A positive number for each free variable on a bound, by which they are ordered; else 0."""
    face = at.face
    on_bound = face.free & ((at.x <= face.lower) | (at.x >= face.upper))
    return vec.where(on_bound, 2 + scatter(at.x, jnp.asarray(0)), 0)


def _next_rank(at: Iterate, last: Array) -> Array:
    return at.space.maxima(vec.where(ranks(at) < last, ranks(at), 0))[0]


def propose_cone(check: Running, at: Iterate) -> tuple[Running, Vector]:
    """The next axis, or the last probe turned."""
    old, first = check.searching, check.findings.trials % TURNS == 0
    rank = trees.where(first, _next_rank(at, old.rank), old.rank)
    axis = vec.where(ranks(at) == rank, _random(check, at), 0)
    step = _sized(at, vec.where(first, axis, old.step), FAR)
    return check.with_search(old._replace(rank=rank)), at.face.clip(at.x + step)


def observe_cone(check: Running, at: Iterate, trial: Trial) -> tuple[Running, Report]:
    """A probe descends if the slope steepens clear of its noise."""
    space, face, s, trials = at.space, at.face, trial.step, check.findings.trials
    u, product = s / at.span, trial.change * at.span
    square, terms, slope = space.sums(u * u, abs(u * product), s * face.slope)
    curvature, noise = bend_and_noise(check, at, trial)
    concave = curvature < -CLEAR * (abs(slope) + noise) - space.eps**0.5 * terms
    down = face.only_free(trees.divide(curvature, square) * u - product)
    down = vec.where((u == 0) & (vec.where(down > 0, face.upper, face.lower) == at.x), 0, down)
    turn, (steepness,) = trials % TURNS, space.norms(down)
    length = trees.sqrt(square) / (1 + (turn + 1) // 2).astype(square.dtype)
    step = (u + trees.divide(length, steepness) * down) * at.span

    trials = trees.where(steepness > 0, trials, trials - turn + TURNS - 1)
    ended = ((trials + 1) % TURNS == 0) & (_next_rank(at, check.search.rank) == 0)
    exhausted = ~ended & (trials >= AXES * TURNS)
    choice = Choice(step, concave, ended | exhausted)
    check, report = _advanced(check.with_findings(trials=trials), at, trial, choice)
    return check, report._replace(shape=trees.where(exhausted, Shape.UNRESOLVED, report.shape))
