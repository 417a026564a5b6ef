"""The check's stages, and what it notes at every probe."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays import vectors as vec
from adaptax._metric import difference
from adaptax._metric.difference import Shape
from adaptax._metric.probes import Caller
from adaptax._metric.search import Iterate, Trial
from adaptax._metric.state import Halves, Report
from adaptax._solver.check import newton, noise, search, verdict
from adaptax._solver.check.newton import line_request
from adaptax._solver.check.noise import symptoms_seen
from adaptax._solver.check.state import CheckState, Run, Running, Stage, Symptoms
from adaptax._solver.record import Record


def own(check: Running, run: Run) -> dict[tuple[Stage, ...], Halves]:
    """The stages that name their own points."""
    table: dict[tuple[Stage, ...], Halves] = {
        (Stage.CENTRE,): Halves(noise.propose_centre, noise.observe_centre),
        (Stage.NOISE,): Halves(partial(noise.propose_noise, run), noise.observe_noise),
        (Stage.VALLEY,): Halves(search.propose_valley, search.observe_valley),
        (Stage.SYMMETRY,): Halves(search.propose_symmetry, search.observe_symmetry),
        (Stage.PRUNED,): Halves(search.propose_pruned, search.observe_pruned),
        (Stage.NEWTON,): Halves(newton.propose_newton, partial(verdict.observe_newton, run)),
    }
    if check.cg:
        table[newton.LINES] = Halves(
            partial(newton.propose_cg, run), partial(newton.observe_cg, run)
        )
    if check.workspace.mirror:
        table[Stage.CONE,] = Halves(search.propose_cone, search.observe_cone)
    return table


def callers(check: Running, run: Run) -> dict[int, Caller]:
    """The stage that has the Hessian probed for it."""
    request = partial(line_request, run)
    if check.cg:
        return {Stage.DIAGONAL: Caller(request, newton.after_diagonal)}
    return {Stage.COLUMNS: Caller(request, newton.after_column)}


def _before_newton(ended: Array, at: Iterate, check: Running) -> Running:
    """Go on to the first stage after the one that has `ended` for which there is a reason."""
    masks = search.is_idle(at), newton.is_silent(check, at), at.face.free
    idle, silent, free = at.space.sums(*masks)
    reasons = [(check.findings.singular, Stage.VALLEY), (idle > 0, Stage.SYMMETRY)]
    if check.cg:
        sound = check.findings.shape <= Shape.CURVED  # If not, more lines could change nothing.
        reasons += [(sound & (free > silent), Stage.RANDOM), (sound & (silent > 0), Stage.SILENT)]
    if at.face.bounded:
        reasons.append(
            ((check.search.rank > 0) & (at.space.sums(search.ranks(at))[0] > 0), Stage.CONE)
        )
    later = [(why & (ended < code), code) for why, code in sorted(reasons, key=lambda r: r[1])]
    stage = trees.first_of(later, Stage.NEWTON)
    return check.with_findings(trials=jnp.zeros_like(stage))._replace(stage=stage)


def _pruned(
    stage: Array, check: Running, at: Iterate, trial: Trial, shape: Array
) -> tuple[Running, Array]:
    """A step that descends is repeated without any variable that the objective never reads."""
    mute = newton.is_silent(check, at) & (trial.change == 0) & (trial.step != 0)
    prunes = trees.is_among(stage, Stage.VALLEY, Stage.SILENT, Stage.SYMMETRY) & (
        shape == Shape.DESCENT
    )
    prunes &= at.space.sums(mute)[0] > 0
    step = vec.where(prunes, vec.where(mute, 0, trial.step), check.searching.step)
    check = check.with_search(check.searching._replace(step=step))._replace(
        stage=trees.where(prunes, Stage.PRUNED, check.stage)
    )
    return check, trees.where(prunes, Shape.OPEN, shape)


def _with_doubts(
    record: Record, check: Running, at: Iterate, trial: Trial, shape: Array
) -> Running:
    """Note the value that a later check must be below, after a tail or a way down that was seen.

    A tail that was measured, and not just inferred from a slope, outlasts any slight fall.
    """
    fades = (shape == Shape.TAIL) & check.workspace.difference.line.negligible
    unrewarded = (shape == Shape.DESCENT) & (trial.value >= at.value - check.noise.value)
    below = at.value - trees.where(fades, at.space.eps**0.5 * abs(record.first_value - at.value), 0)
    tail = trees.where(
        fades | unrewarded, jnp.minimum(below, check.failures.tail), check.failures.tail
    )
    return check._replace(failures=check.failures._replace(tail=tail))


def note(
    record: Record, stage: Array, check: Running, at: Iterate, trial: Trial, report: Report
) -> tuple[Running, Report]:
    """Note the signs that a probe of this stage saw, and its line's shape.

    A probe that descends ends the check, and is the new iterate.
    """
    positive, negative = verdict.signs_seen(stage, check, at, trial)
    check, shape = _pruned(stage, check, at, trial, report.shape)
    # A curvature that only just shows above underflow may be the last of a tail.
    faint = at.space.peaks(trial.change)[0] < float(jnp.finfo(at.value.dtype).tiny) / at.space.eps
    flat = trees.is_among(shape, Shape.LEVEL, Shape.RISING) | (faint & (shape == Shape.CURVED))
    check = (
        _with_doubts(record, check, at, trial, shape)
        ._replace(
            positive=(stage != Stage.CENTRE) & (check.positive | positive),
            negative=(stage != Stage.CENTRE) & (check.negative | negative),
        )
        .with_findings(
            shape=difference.overall(check.findings.shape, shape),
            singular=check.findings.singular
            | flat
            | ((shape == Shape.DESCENT) & (stage > Stage.NEWTON)),
        )
    )
    if check.workspace.mirror:
        # After a concave line, or a flat column, all the ranks are left to search.
        bend, error = search.bend_and_noise(check, at, trial)
        doubted = (
            (stage > Stage.COLUMNS) & (stage < Stage.CONE) & (bend < -error) if check.cg else flat
        )
        rank = trees.where(
            doubted, jnp.inf, trees.where(stage == Stage.CENTRE, 0, check.search.rank)
        )
        check = check._replace(search=check.search._replace(rank=rank))
    check = control.when(check.stage == Stage.NEWTON, partial(_before_newton, stage, at), check)
    escapes = shape == Shape.DESCENT
    check = check._replace(stage=trees.where(escapes, Stage.DONE, check.stage))
    return check, report._replace(accepted=report.accepted | escapes)


def symptoms_after(check: CheckState, at: Iterate, trial: Trial) -> Symptoms:
    """With a probe's, given the state that named it. A check in a new place starts with none."""
    centre = check.stage == Stage.CENTRE
    kept = ~centre | (check.failures.stalls > 0)
    measured = ~centre & ((check.stage != Stage.NOISE) | (check.findings.trials > 0))
    pairs = zip(check.symptoms, symptoms_seen(at, trial, check.noise), strict=True)
    return Symptoms._make(
        jnp.maximum(trees.where(kept, old, 0), trees.where(measured, new, 0)) for old, new in pairs
    )
