"""The check's stages, and what it notes at every probe."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._metric.iterate import Iterate, Trial
from adaptax._metric.probing import difference
from adaptax._metric.probing.difference import Shape
from adaptax._metric.probing.request import Caller
from adaptax._metric.state import Halves, Report
from adaptax._solver.stopping.check import cone, lines, newton, noise, symptoms, verdict
from adaptax._solver.stopping.check.state import CheckState, Run, Running, Stage
from adaptax._solver.stopping.check.symptoms import Symptoms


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
        table[Stage.CONE] = Halves(cone.propose, cone.observe)
    return table


def callers(check: Running, run: Run) -> dict[int, Caller]:
    """The stage that has the Hessian probed for it."""
    request = partial(lines.request, run)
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
        check = cone.begun(check, at, probed & (check.stage == Stage.NEWTON))
    escapes = report.shape == Shape.DESCENT
    check = check._replace(stage=trees.where(escapes, Stage.DONE, check.stage))
    return check, report._replace(accepted=report.accepted | escapes)


def note_symptoms(old: Symptoms, check: CheckState, at: Iterate, trial: Trial) -> Symptoms:
    """Add a probe's, given the state that named it. A check in a new place starts with none."""
    centre = check.stage == Stage.CENTRE
    kept = ~centre | (check.failures.stalls > 0)
    measured = ~centre & ((check.stage != Stage.NOISE) | (check.findings.trials > 0))
    new, none = symptoms.seen(at, trial, check.noise), Symptoms.none(old.mismatch)
    return Symptoms(
        *map(jnp.maximum, trees.where(kept, old, none), trees.where(measured, new, none))
    )
