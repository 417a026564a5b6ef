"""The first part of a constrained solve: Newton steps, from a start or from a state."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import checks, trees
from adaptax._arrays.matrices import as_numpy
from adaptax._arrays.space import Space
from adaptax._constrained import choice
from adaptax._constrained.newton import state as states
from adaptax._constrained.newton.loop import Loop
from adaptax._constrained.newton.program import Program
from adaptax._constrained.newton.state import NewtonState, Stage
from adaptax._constrained.ranges import Constraints, Ranges
from adaptax._constrained.state import InteriorState
from adaptax._problem.problem import Problem
from adaptax._solver.call import Settings, Start
from adaptax._solver.report.journal import Journal
from adaptax._solver.report.result import History
from adaptax._solver.stopping.record import Limits
from adaptax._solver.stopping.status import Interim, Status
from adaptax._sweeps import batching
from adaptax._sweeps.batching import Batch
from adaptax._sweeps.scheduler import Work
from adaptax._tracing import timing


class Attempt(NamedTuple):
    """Where Newton steps ended. If the status is still RUNNING, they handed the solve over."""

    state: NewtonState
    history: History | None
    unmet: Array
    steps: Array  # Those of this call,
    tried: Array  # and whether it evaluated any point.


def _first_state(program: Program, start: Start) -> NewtonState:
    """A state that was cut short goes on, and a solution's active set is tried first."""
    x0, n = program.x0, program.n
    fresh = program.space.inner.own(states.init(x0, program.ranges.lower))
    if start.state is None:
        return fresh
    checks.same_shapes("state", start.state.newton, "this solve's state (same constraints)", fresh)
    old = trees.cast_like(start.state.newton, fresh)
    w, y = program.clip(old.point.w), old.point.y
    y = jnp.where(jnp.isfinite(program.ranges.active_end(w[n:], y)), y, 0)
    solved, cut = old.status == Status.CONVERGED, old.status == Status.MAX_STEPS
    cut |= old.status == Status.STOPPED
    cut &= (old.phase != Stage.BARRIER) | (w == old.point.w).all()
    lost = (old.status == Status.DIVERGED) | ~jnp.isfinite(w[:n]).all()
    again = fresh._replace(
        point=fresh.point._replace(w=jnp.where(lost, fresh.point.w, w), y=jnp.where(solved, y, 0)),
        memory=old.memory._replace(last=w[:n]),
        readings=old.readings,
        phase=trees.where(solved, Stage.ACTIVE, fresh.phase + Stage.START),
        steps=old.steps,
        grad_evals=old.grad_evals,
    )
    going = old._replace(point=old.point._replace(w=w, y=y), status=fresh.status)
    return trees.where(cut, going, again)


def run(
    settings: Settings,
    problem: Problem,
    constraints: Constraints,
    start: Start,
    limits: Limits,
    equalities: int,
) -> Attempt | None:
    """Take Newton steps. None if this solve is the augmented Lagrangian's alone."""
    if not isinstance(start.state, InteriorState | None):
        return None
    if (prediction := choice.predict(settings, problem, constraints, start.x0, equalities)) is None:
        return None
    widest = max(map(timing.widest, (problem.value_and_grad, constraints.fun)))

    @as_numpy()
    def member(
        tries: bool,
        work: Work | None,
        problem: Problem,
        constraints: Constraints,
        start: Start,
        limits: Limits,
    ) -> Attempt:
        ranges = Ranges.of(constraints, start.x0, problem.inner(start.x0))
        program = Program(problem, ranges, start.x0, widest)
        first = _first_state(program, start)
        sound = (program.ends[0] <= program.ends[1]).all() & tries
        first = first._replace(phase=trees.where(sound, first.phase, Stage.HANDED_OVER))
        journal = Journal(settings.history, settings.progress, first.steps, limits.max_steps)
        loop = Loop(program, limits, journal)
        state, notes, unmet = loop.run(first, work) if tries else loop.begin(first)
        history, tried = journal.close(notes, state.steps), first.phase != Stage.HANDED_OVER
        return Attempt(state, history, unmet, state.steps - first.steps, tried)

    def rule(batch: Batch) -> Attempt:
        work = prediction.newton._replace(steps=math.inf)
        # JAX cannot batch all of a Newton step's operations along an Explicit axis.
        tries = prediction.favours_newton(batch.priced_size) and not batch.is_explicitly_sharded
        return batch.map(lambda *own: member(tries, work, *own))

    arguments = lax.stop_gradient((problem, constraints, start, limits))
    if settings.progress:
        return member(True, None, *arguments)
    return batching.with_rule(lambda *own: member(True, None, *own), rule, *arguments)


def last_point(attempt: Attempt, space: Space) -> tuple[Array, Array]:
    """The x and the multipliers to report, or to go on from.

    If x was running away or its slope fading, that is the start. The check of L knows a tail only
    by the way there.
    """
    state, x0 = attempt.state, space.vector(space.like)
    x, y = state.point.w[: len(x0)], state.point.y
    near = (abs(x).max() * space.eps**0.5 <= 1 + abs(x0).max()) & jnp.isfinite(y).all()
    faded = attempt.tried & (state.readings.norm <= space.eps**2 * state.readings.steepest)
    return trees.where(
        (state.status != Interim.RUNNING) | (near & ~faded), (x, y), (x0, jnp.zeros_like(y))
    )
