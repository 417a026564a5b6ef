"""The loop for a linear system: conjugate steps, between true residuals."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import checks, control, reduce, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.scheduler import Scheduled, Work
from adaptax._arrays.trees import Tree
from adaptax._momentum import conjugate
from adaptax._momentum.conjugate import ConjugateState
from adaptax._problem import System
from adaptax._solver import record as records
from adaptax._solver.journal import SILENT, Journal, Notes, Reports
from adaptax._solver.record import Interim, Limits, Point, Status
from adaptax._solver.results import History
from adaptax._solver.states import SolveState


class _Descent(NamedTuple):
    x: Tree
    optimizer: ConjugateState
    value: Array
    steps: Array
    going: Array
    curved: Array
    notes: Notes


class _Round(NamedTuple):
    state: SolveState
    curved: Array
    notes: Notes


def relative_to(b: Tree, limits: Limits, inner: InnerProduct) -> Limits:
    """The limits in which `rtol` refers to |b| and, only if that is zero, to the first residual."""
    size, rtol = inner.norm(b), 0.0 if limits.rtol is None else limits.rtol
    return Limits(jnp.where(size > 0, 0, rtol), limits.atol + rtol * size, limits.max_steps)


def run(
    system: System,
    x0: Tree,
    state: SolveState | None,
    limits: Limits,
    inner: InnerProduct,
    reports: Reports = SILENT,
    work: Work | None = None,
) -> tuple[SolveState, History | None]:
    """Solve until |b - A x| is within the limits, which only a true residual can confirm."""
    size = inner.norm(system.b)
    precondition = system.precondition or (lambda r: r)
    record, zero = records.init(size), jnp.zeros((), jnp.int32)
    best = Point(x0, record.lowest_value, record.lowest_norm)
    fresh = SolveState(
        x0, conjugate.init(x0, size), best, record, zero, zero, zero + Interim.RUNNING
    )
    if state is not None:
        checks.same_shapes("state", state, "this solve's state (same b and method)", fresh)
        fresh = state._replace(best=best._replace(x=state.x), record=record, status=fresh.status)
    if system.diagonal is not None:
        extremes = dict(mu=system.diagonal.min(), lipschitz=system.diagonal.max())
        fresh = fresh._replace(
            optimizer=fresh.optimizer._replace(
                **trees.cast_like(extremes, dict.fromkeys(extremes, size))
            )
        )
    begun = fresh.steps
    journal = Journal(reports, begun, limits.max_steps)

    def rate(norm: Array, first: Array, steps: Array) -> Array:
        return trees.divide(norm, first) ** (1 / jnp.maximum(steps - begun, 1).astype(norm.dtype))

    def one_round(old: _Round) -> _Round:
        """Take the true residual, and unless that ends the solve, step until it should."""
        was = old.state
        residual = trees.combine((1, system.b), (-1, system.matvec(was.x)))
        norm = inner.norm(residual)
        (twice,) = inner.sums(lambda x, b, r: [reduce.product(x, b + r)], was.x, system.b, residual)
        point, first = Point(was.x, -twice / 2, norm), was.best.norm == jnp.inf
        record = was.record._replace(first_norm=jnp.where(first, norm, was.record.first_norm))
        goal = records.goal(limits, record)
        outcomes = [
            (norm <= goal, Status.CONVERGED),
            (~(norm < jnp.inf), Status.NON_FINITE),
            (~old.curved, Status.DIVERGED),
            (was.steps >= journal.last_step, Status.MAX_STEPS),
            (norm > was.best.norm / 2, Status.STALLED),
        ]
        status = trees.first_of(outcomes, Interim.RUNNING)
        better = first | (norm < was.best.norm)
        better |= (point.value < was.best.value) & (status == Status.MAX_STEPS)
        optimizer = conjugate.refresh(was.optimizer, residual, norm, precondition, inner)
        optimizer = optimizer._replace(rate=rate(norm, record.first_norm, was.steps))
        notes = journal.note(
            old.notes, History(norm, optimizer.rate, point.value), was.steps, was.x
        )
        # Below this the running residual has parted from the true one.
        target = jnp.maximum(goal, trees.epsilon(x0) * norm)

        def descend(old: _Descent) -> _Descent:
            product = system.matvec(old.optimizer.direction)
            optimizer, gain = conjugate.step(old.optimizer, product, precondition, True, inner)
            x = trees.combine((1, old.x), (gain.length, old.optimizer.direction))
            value, steps = old.value - gain.fall, old.steps + 1
            entry = History(gain.norm, rate(gain.norm, record.first_norm, steps), value)
            going = gain.curved & (gain.norm > target) & (steps < journal.last_step)
            notes = journal.note(old.notes, entry, steps, x)
            return _Descent(x, optimizer, value, steps, going, gain.curved, notes)

        start = _Descent(
            was.x, optimizer, point.value, was.steps, status == Interim.RUNNING, old.curved, notes
        )
        end = control.loop(lambda now: now.going, descend, start, Scheduled(work=work))
        evals = was.grad_evals + 1 + (end.steps - was.steps)
        best = trees.where(better, point, was.best)
        state = SolveState(end.x, end.optimizer, best, record, end.steps, evals, status)
        return _Round(state, end.curved, end.notes)

    start = _Round(fresh, jnp.asarray(True), journal.open(x0))
    end = control.loop(lambda now: now.state.status == Interim.RUNNING, one_round, start)
    return end.state, journal.close(end.notes, end.state.steps)
