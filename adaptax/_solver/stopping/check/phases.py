"""The check's phases in order, and what it notes at every probe."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._metric.iterate import Iterate, Trial
from adaptax._metric.probing import difference, probes
from adaptax._metric.probing.difference import Shape
from adaptax._metric.state import Halves, Phase, QuasiNewtonState, Report
from adaptax._solver.stopping.check import cone, newton, noise, symptoms, verdict
from adaptax._solver.stopping.check.symptoms import Symptoms
from adaptax._solver.stopping.record import Record


def phases(state: QuasiNewtonState, record: Record) -> dict[Phase, Halves]:
    """The phases that a state has the parts for."""
    table = {
        Phase.CENTRE: Halves(noise.propose_centre, noise.observe_centre),
        Phase.NOISE: Halves(noise.propose_noise, noise.observe_noise),
        Phase.NEWTON: Halves(newton.propose_newton, partial(verdict.observe_newton, record)),
    }
    if not state.diagonal:
        table[Phase.COLUMNS] = Halves(probes.propose_column, newton.observe_column)
    else:
        table[Phase.DIAGONAL] = Halves(probes.propose_diagonal, newton.observe_diagonal)
        table[Phase.CG] = Halves(newton.propose_cg, newton.observe_cg)
    if state.mirror:
        table[Phase.CONE] = Halves(cone.propose, cone.observe)
    return table


def note(
    phase: Array, state: QuasiNewtonState, at: Iterate, trial: Trial, report: Report
) -> tuple[QuasiNewtonState, Report]:
    """Note a probe's signs and its line's shape. One that descends ends the check."""
    check, (positive, negative) = state.check, verdict.signs_seen(phase, state, at, trial)
    check = check._replace(
        positive=(phase != Phase.CENTRE) & (check.positive | positive),
        negative=(phase != Phase.CENTRE) & (check.negative | negative),
        findings=check.findings._replace(
            shape=difference.overall(check.findings.shape, report.shape),
            singular=check.findings.singular
            | (report.shape == Shape.LEVEL)
            | (report.shape == Shape.RISING),
        ),
    )
    state = state._replace(check=check)
    if state.mirror:
        probed = trees.is_among(phase, Phase.COLUMNS, Phase.DIAGONAL, Phase.CG)
        state = cone.begun(state, at, probed & (state.phase == Phase.NEWTON))
    escapes = report.shape == Shape.DESCENT
    report = report._replace(accepted=report.accepted | escapes)
    # The line search starts afresh from a point that the check moves to.
    search = trees.where(
        report.accepted, state.search._replace(objective=trial.value), state.search
    )
    phase = trees.where(escapes, state.method, state.phase)
    return state._replace(phase=phase, search=search), report


def note_symptoms(old: Symptoms, state: QuasiNewtonState, at: Iterate, trial: Trial) -> Symptoms:
    """Add a probe's, given the state that named it. A check in a new place starts with none."""
    check, centre = state.check, state.phase == Phase.CENTRE
    kept = ~centre | (check.failures.stalls > 0)
    measured = ~centre & ((state.phase != Phase.NOISE) | (check.findings.trials > 0))
    new = symptoms.seen(at, trial, state.search.objective, check.noise)
    none = Symptoms.none(old.mismatch)
    return Symptoms(
        *map(jnp.maximum, trees.where(kept, old, none), trees.where(measured, new, none))
    )
