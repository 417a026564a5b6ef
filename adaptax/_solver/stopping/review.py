"""What follows a step: a check, a costlier method or the end; and what follows a check."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._metric import machine
from adaptax._metric.probing.difference import DESCENT, TAIL, UNRESOLVED
from adaptax._metric.schedule import Plan, Stride
from adaptax._metric.state import CENTRE, MOMENTUM
from adaptax._solver import state as states
from adaptax._solver.momentum_steps import Reading
from adaptax._solver.state import SolverState
from adaptax._solver.stopping import tally
from adaptax._solver.stopping.check.state import STALLS, Failures, no_findings
from adaptax._solver.stopping.status import NEAR, RUNNING, STUCK, Status

OVERRUN = 32  # The gradients by which a check may pass `max_steps`.
WAIT = 3.0  # The factor by which the norm must fall between checks, unless the method stalls.


@dataclasses.dataclass(frozen=True)
class Review:
    """The decisions of one call, whose checks may probe until `last_eval`."""

    plan: Plan
    limits: tally.Limits  # With `max_steps` counted from the very first step.
    last_eval: Array
    eps: float
    momentum: bool  # Whether this loop can take heavy ball's steps,
    metrics: bool  # and quasi-Newton ones. If not, a member that asks for those only stops.

    @property
    def learns(self) -> bool:
        """Whether there is a metric to learn."""
        return self.plan.methods != (MOMENTUM,)

    def after_step(self, state: SolverState, reading: Reading, due: Array) -> SolverState:
        """Act on a status that asks for a check, and on the schedule."""
        optimizer, status = state.optimizer, state.status
        change = jnp.asarray(False)
        if self.learns:
            stepped = due & ~reading.probing & (status == RUNNING)
            goal = None if self.limits.rtol is None else tally.goal(self.limits, state.record)
            step = Stride(reading.norm, stepped, reading.accepted, goal)
            optimizer, change = machine.review(self.plan, optimizer, step)
            # No metric helps a heavy ball that is slow only for having reached the rounding floor.
            floor = change & (optimizer.method == MOMENTUM)
            floor &= tally.near_floor(reading, state.record, self.eps)
            status, change = trees.where(floor, STUCK, status), change & ~floor
        if optimizer.check is None:
            change |= (status == STUCK) & ~tally.is_spent(state.record, self.eps)
            stuck = status == STUCK
            status = trees.first_of([(stuck & change, RUNNING), (stuck, Status.STALLED)], status)
        state = state._replace(optimizer=optimizer, status=status)
        if self.metrics:
            optimizer = machine.escalate(self.plan, optimizer, change)
            state = state._replace(optimizer=optimizer, record=tally.rested(state.record, change))
        elif self.learns:
            method = trees.where(change, self.plan.after(optimizer.method), optimizer.method)
            state = state._replace(optimizer=optimizer._replace(method=method))
        checking = jnp.asarray(False)
        if optimizer.check is not None:
            state = self.begin_check(state)
            checking = state.optimizer.check.active
        out = trees.where(
            checking, state.grad_evals >= self.last_eval, state.steps >= self.limits.max_steps
        )
        out &= due & (state.status == RUNNING)
        return state._replace(status=trees.where(out, int(Status.MAX_STEPS), state.status))

    def begin_check(self, state: SolverState) -> SolverState:
        """Begin one if the status asks for it."""
        old, best, stalled = state.optimizer, state.best, state.status == STUCK
        begins, failures = stalled | (state.status == NEAR), old.check.failures
        if not self.learns:  # The first check of a call has none before it to compare with.
            now = failures._replace(
                value=state.record.lowest_value, lowest=state.record.lowest_norm, highest=best.norm
            )
            failures = trees.where(failures.value == jnp.inf, now, failures)
        check = old.check._replace(
            active=jnp.asarray(True),
            stalled=stalled,
            findings=no_findings(),
            failures=failures,
        )
        new = old.restarted(begins)
        new = new._replace(
            phase=trees.where(begins, CENTRE, new.phase),
            search=new.search._replace(value=trees.where(begins, best.value, new.search.value)),
            check=trees.where(begins, check, old.check),
        )
        return state._replace(optimizer=new, status=trees.where(begins, RUNNING, state.status))

    def end_check(self, state: SolverState, due: Array) -> SolverState:
        """End the solve, or send it on from the best point."""
        optimizer, best = state.optimizer, state.best
        check, rolling = optimizer.check, optimizer.method == MOMENTUM
        found, old, escaped = check.findings, check.failures, check.findings.shape == DESCENT
        lowest = state.record.lowest_value
        # Norms always fall along a tail, and new highs lead off a plateau.
        progress = (best.norm < old.lowest / 2) & (found.shape != TAIL)
        progress |= best.norm > 2 * old.highest
        progress |= lowest < old.value - check.noise.value
        stalls = trees.plus(trees.where(progress, 0, old.stalls), check.stalled)
        norms = jnp.minimum(old.lowest, best.norm), jnp.maximum(old.highest, best.norm)
        tail = trees.where(check.stalled & ~rolling & (found.shape >= TAIL), lowest, old.tail)
        unresolved = trees.where((found.shape >= UNRESOLVED) & ~escaped, best.value, old.unresolved)
        failures = Failures(best.norm / WAIT, lowest, *norms, tail, unresolved, stalls)

        hopeless = check.stalled & (stalls >= STALLS)
        if not self.learns:
            # Its count is not saved, so it gives up if this call has no time to retry.
            late = self.limits.max_steps - state.steps < tally.patience(2 * state.steps, False)
            hopeless |= check.stalled & late & ~progress & ~escaped
        outcomes: list[tuple[Array, Array | int]] = [
            (~due | (state.status != RUNNING), state.status),
            (found.minimum, Status.CONVERGED),
            (hopeless & state.record.troubled, Status.NON_FINITE),
            (hopeless & found.plateau, Status.PLATEAU),
            (hopeless, Status.STALLED),
        ]
        check = check._replace(active=jnp.asarray(False), failures=failures)
        optimizer = optimizer._replace(check=trees.where(due, check, optimizer.check))
        misled = check.stalled | escaped | (not self.momentum)
        change = due & ~found.minimum & rolling & misled
        optimizer = machine.escalate(self.plan, optimizer, change)
        state = state._replace(
            optimizer=optimizer,
            # The probes of a check that succeeds are not steps.
            steps=state.steps - trees.where(due & found.minimum, found.steps, 0),
            status=trees.first_of(outcomes, RUNNING),
        )
        return states.restarted(state, due, check.stalled & ~found.minimum)
