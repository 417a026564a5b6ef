"""The check's stages, and what it notes at every probe."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import scatter
from adaptax._arrays.vectors import Vector
from adaptax._metric import difference
from adaptax._metric.difference import CLEAR, FAR, Shape
from adaptax._metric.probes import Caller
from adaptax._metric.search import Iterate, Trial
from adaptax._metric.state import Halves, Report
from adaptax._solver.check import newton, noise, verdict
from adaptax._solver.check.newton import line_request
from adaptax._solver.check.noise import Symptoms, symptoms_seen
from adaptax._solver.check.state import CheckState, Run, Running, Stage

# The search for negative curvature among the directions that bounds allow.
# A variable with no slope on its bound can move only one way, so a concave line through x may not
# be feasible while another is. From the axis of each such variable in turn, a few projected
# gradient steps lower the Rayleigh quotient s.H.s / s.s. No quick test can be sure of every
# direction.

AXES = 64  # The most that are tried,
PROBES = 6  # and the probes from each.


def _ranks(at: Iterate) -> Vector:
    """A positive number for each free variable on a bound, by which they are ordered; else 0."""
    face = at.face
    on_bound = face.free & ((at.x <= face.lower) | (at.x >= face.upper))
    return vec.where(on_bound, 2 + scatter(at.x, jnp.asarray(0)), 0)


def _next_rank(check: Running, at: Iterate) -> Array:
    """The greatest rank below that of the last axis."""
    ranks = _ranks(at)
    return at.space.maxima(vec.where(ranks < _last_rank(check), ranks, 0))[0]


def _last_rank(check: Running) -> Array:
    """This search takes no differences, so it keeps its place as the length of one."""
    return check.workspace.difference.length


def _with_rank(check: Running, rank: Array) -> Running:
    return check.with_workspace(difference=check.workspace.difference._replace(length=rank))


def cone_begun(check: Running, at: Iterate, ready: Array) -> Running:
    """Where a check is `ready` for its Newton step, search first if some line did not curve up.

    Conjugate gradients probe too few lines to tell, so then a slope of exactly zero is reason too.
    """
    findings, on_bound = check.findings, _ranks(at) > 0
    some, level = at.space.sums(on_bound, on_bound & (at.face.slope == 0))
    enabled = ready & ((findings.singular & (some > 0)) | ((level > 0) & bool(check.cg)))
    check = _with_rank(check, trees.where(enabled, jnp.inf, _last_rank(check)))
    check = check.with_findings(trials=trees.where(enabled, 0, findings.trials))
    return check._replace(stage=trees.where(enabled, Stage.CONE, check.stage))


def propose_cone(check: CheckState, at: Iterate) -> tuple[Running, Vector]:
    """The next axis, or a rotation of the last probe, which the mirror has kept."""
    space, face, turn = at.space, at.face, check.findings.trials % PROBES
    rank = trees.where(turn == 0, _next_rank(check, at), _last_rank(check))
    axis = vec.where(_ranks(at) == rank, vec.where(at.x <= face.lower, rank, -rank), 0)

    last = check.workspace.mirror
    u, product = last.step / at.span, last.change * at.span
    square, curvature = space.sums(u * u, u * product)
    down = face.only_free(trees.divide(curvature, square) * u - product)
    down = vec.where((u == 0) & (vec.where(down > 0, face.upper, face.lower) == at.x), 0, down)
    length = trees.sqrt(square) / (1 + turn // 2).astype(square.dtype)
    u = vec.where(turn == 0, axis, u + trees.divide(length, space.norms(down)[0]) * down)

    step = trees.divide(FAR, space.peaks(u)[0]) * u * at.span
    return _with_rank(check, rank), face.clip(at.x + step)


def observe_cone(check: Running, at: Iterate, trial: Trial) -> tuple[Running, Report]:
    """A probe descends if the slope steepens clear of its noise, and the value does not rise."""
    s = trial.step
    curvature, terms, slope, noise = at.space.sums(
        *(s * trial.change, abs(s * trial.change), s * at.face.slope),
        abs(s * check.noise.evaluation) + abs(s * check.noise.rounding),
    )
    concave = curvature < -CLEAR * (abs(slope) + noise) - at.space.eps**0.5 * terms
    descends = concave & (trial.value - at.value <= check.noise.value)
    trials = check.findings.trials + 1
    over = (trials >= AXES * PROBES) | ((trials % PROBES == 0) & (_next_rank(check, at) == 0))
    check = check._replace(stage=trees.where(over, Stage.NEWTON, check.stage))
    shape = trees.first_of([(descends, Shape.DESCENT)], Shape.OPEN)
    return check.with_findings(trials=trials), Report.of(curvature, shape=shape)


def own(check: Running, run: Run) -> dict[int, Halves]:
    """The stages that name their own points."""
    table: dict[int, Halves] = {
        Stage.CENTRE: Halves(noise.propose_centre, noise.observe_centre),
        Stage.NOISE: Halves(partial(noise.propose_noise, run), noise.observe_noise),
        Stage.NEWTON: Halves(newton.propose_newton, partial(verdict.observe_newton, run.record)),
    }
    if check.cg:
        table[Stage.CG] = Halves(partial(newton.propose_cg, run), partial(newton.observe_cg, run))
    if check.workspace.mirror:
        table[Stage.CONE] = Halves(propose_cone, observe_cone)
    return table


def callers(check: Running, run: Run) -> dict[int, Caller]:
    """The stage that has the Hessian probed for it."""
    request = partial(line_request, run)
    if check.cg:
        return {Stage.DIAGONAL: Caller(request, newton.after_diagonal)}
    return {Stage.COLUMNS: Caller(request, newton.after_column)}


def note(
    stage: Array, check: Running, at: Iterate, trial: Trial, report: Report
) -> tuple[Running, Report]:
    """Note the signs that a probe of this stage saw, and its line's shape.

    A probe that descends ends the check, and is the new iterate.
    """
    positive, negative = verdict.signs_seen(stage, check, at, trial)
    flat = trees.is_among(report.shape, Shape.LEVEL, Shape.RISING)
    check = check._replace(
        positive=(stage != Stage.CENTRE) & (check.positive | positive),
        negative=(stage != Stage.CENTRE) & (check.negative | negative),
    ).with_findings(
        shape=difference.overall(check.findings.shape, report.shape),
        singular=check.findings.singular | flat,
    )
    if check.workspace.mirror:
        probed = trees.is_among(stage, Stage.COLUMNS, Stage.DIAGONAL, Stage.CG)
        check = cone_begun(check, at, probed & (check.stage == Stage.NEWTON))
    escapes = report.shape == Shape.DESCENT
    check = check._replace(stage=trees.where(escapes, Stage.DONE, check.stage))
    return check, report._replace(accepted=report.accepted | escapes)


def note_symptoms(old: Symptoms, check: CheckState, at: Iterate, trial: Trial) -> Symptoms:
    """Add a probe's, given the state that named it. A check in a new place starts with none."""
    centre = check.stage == Stage.CENTRE
    kept = ~centre | (check.failures.stalls > 0)
    measured = ~centre & ((check.stage != Stage.NOISE) | (check.findings.trials > 0))
    new, none = symptoms_seen(at, trial, check.noise), Symptoms.none(old.mismatch)
    return Symptoms(
        *map(jnp.maximum, trees.where(kept, old, none), trees.where(measured, new, none))
    )
