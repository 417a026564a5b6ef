"""The first part of a constrained solve: Newton steps, where they are predicted to be quicker."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import checks, trees
from adaptax._arrays.matrices import as_numpy
from adaptax._arrays.scheduler import Batch, Work, with_rule
from adaptax._arrays.space import Space, count, is_whole
from adaptax._arrays.trees import Tree
from adaptax._constrained.newton import Loop
from adaptax._constrained.program import Program
from adaptax._constrained.state import InteriorState, NewtonState, Stage, newton_state
from adaptax._constrained.verdict import Constraints, Ranges
from adaptax._metric import cost, schedule
from adaptax._metric.auto import Auto
from adaptax._metric.cost import predicted_time, widest_array
from adaptax._metric.state import Phase
from adaptax._problem import Problem
from adaptax._solver.call import Settings, Start
from adaptax._solver.journal import Journal
from adaptax._solver.record import Interim, Limits, Status
from adaptax._solver.results import History

# Whether to begin with Newton steps: where they fit, and are predicted to be quicker.
# Times are in nanoseconds, as in `cost`.

LARGEST = 2500  # The most variables and constraints together: a matrix of 50 MB in float64.
NEWTON_STEPS = 15  # Those that a solve usually takes.
PREFERENCE = 3.0  # Newton steps may be this much slower alone, where they halve the compile time.


class Prediction(NamedTuple):
    """What a step of each method takes, and the steps that it needs."""

    newton: Work
    lagrangian: Work

    def favours_newton(self, batch: int = 1) -> bool:
        newton, lagrangian = (w.steps * (w.launches / batch + w.arithmetic) for w in self)
        return newton <= (PREFERENCE if batch == 1 else 1) * lagrangian


def predict(
    settings: Settings, problem: Problem, constraints: Constraints, x: Tree, equalities: int
) -> Prediction | None:
    """The prediction, or None if Newton steps are not to be taken even outside a batch."""
    inner, functions = problem.inner(x), (problem.value_and_grad, constraints.fun)
    if not (
        isinstance(settings.rule, Auto)
        and settings.rule.metric is None
        and (problem.prox is None or (problem.penalty is None and not problem.opaque))
        and trees.epsilon(x) == jnp.finfo(trees.scalar_dtype(x)).eps
        and all(f.is_sized for f in functions)
        and not (problem.ties_a_batch or constraints.fun.ties_a_batch)
        and is_whole((x, constraints.fun(x)), inner)
    ):
        return None
    n, m = count(x), sum(kind.size for kind in constraints.fun.shapes)
    if not 0 < n <= LARGEST - m:
        return None
    launches, gradient = predicted_time(problem.value_and_grad) + 2 * predicted_time(
        constraints.fun
    )
    matrices = 0.03 * (n + m) ** 3 + 0.03 * n * n * (m + n / 3) + 12 * (n + m) ** 2 + 2000
    newton = Work(3 * launches + 30_000, (2 * n + 3) * gradient + matrices, NEWTON_STEPS)
    launch, step = cost.step(Phase.DENSE if n <= schedule.FEW else Phase.LIMITED, n)
    # Equalities that are coupled, as those of dynamics are, lose conditioning as their square.
    steps = 200 + 20 * m + equalities**2
    prediction = Prediction(newton, Work(launches + launch, gradient + step, steps))
    return prediction if prediction.favours_newton() else None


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
    fresh = program.space.inner.own(newton_state(x0, program.ranges.lower))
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
    if (prediction := predict(settings, problem, constraints, start.x0, equalities)) is None:
        return None
    widest = max(map(widest_array, (problem.value_and_grad, constraints.fun)))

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
        journal = Journal(settings.reports(problem), first.steps, limits.max_steps)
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
    return with_rule(lambda *own: member(True, None, *own), rule, *arguments)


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
