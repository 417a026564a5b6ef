"""What follows a step: a check, a costlier method or the end; and what follows a check."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.trees import Flag
from adaptax._metric import dense
from adaptax._metric.schedule import Plan, Stride, escalate, paced
from adaptax._metric.state import Phase
from adaptax._solver import endings, states
from adaptax._solver import record as records
from adaptax._solver.check import state as checks
from adaptax._solver.check.state import (
    CheckState,
    check_ended,
    has_escaped,
    has_progressed,
    has_spoiled_the_metric,
    is_last_check,
    with_baseline,
)
from adaptax._solver.endings import Disturbance
from adaptax._solver.record import Interim, Limits, Reading, Status
from adaptax._solver.states import SolveState

OVERRUN = 32  # The gradients by which a check may pass `max_steps`.


@dataclasses.dataclass(frozen=True)
class Review:
    """The decisions of one call, whose checks may probe until `last_eval`."""

    plan: Plan
    limits: Limits  # With `max_steps` counted from the very first step.
    last_eval: Array
    eps: float
    momentum: bool  # Whether this loop can take heavy ball's steps,
    metrics: bool  # and quasi-Newton ones. If not, a member that asks for those only stops.

    @property
    def learns(self) -> bool:
        """Whether there is a metric to learn."""
        return self.plan.methods != (Phase.MOMENTUM,)

    def after_step(self, state: SolveState, reading: Reading) -> SolveState:
        """Act on the schedule, and on a status that asks for a check."""
        change = jnp.asarray(False)
        if self.learns:
            state, change = self._paced(state, reading)
        if state.check is None:
            state, change = self._unchecked(state, change)
        return self.begin_check(self._escalated(state, change))

    def has_run_out(self, state: SolveState) -> Array:
        """It is running, and steps >= `max_steps`; or in a check, gradients >= `last_eval`."""
        out = state.steps >= self.limits.max_steps
        if check := state.check:
            out = trees.where(check.active, state.grad_evals >= self.last_eval, out)
        return out & (state.status == Interim.RUNNING)

    def is_slow_from_rounding(self, state: SolveState, reading: Reading) -> Array:
        """Heavy ball is `near_floor`, where no metric would help it."""
        is_momentum = state.optimizer.method == Phase.MOMENTUM
        return is_momentum & records.near_floor(reading, state.record, self.eps)

    def is_too_late_to_retry(self, state: SolveState) -> Array:
        """The steps left < those that another stall would take to show.

        A named method does not save its count of stalls, so a next call could not go on with it.
        """
        return self.limits.max_steps - state.steps < endings.patience_after(2 * state.steps, False)

    def has_outgrown_heavy_ball(self, check: CheckState, method: Array) -> Array:
        """Its check has failed after a stall, or has found a lower point that its steps missed.

        A loop that has no steps of heavy ball's kind leaves it after any check that fails.
        """
        unsuited = check.stalled | has_escaped(check) | (not self.momentum)
        return ~check.findings.minimum & (method == Phase.MOMENTUM) & unsuited

    def _paced(self, state: SolveState, reading: Reading) -> tuple[SolveState, Array]:
        """Let the schedule see the step. Returns whether it wants the next method."""
        stepped = ~reading.probing & (state.status == Interim.RUNNING)
        is_momentum = state.optimizer.method == Phase.MOMENTUM
        stepped &= ~(is_momentum & Disturbance.of(state.optimizer.tuning).dominates(reading.norm))
        goal = None if self.limits.rtol is None else records.goal(self.limits, state.record)
        step = Stride(reading.norm, stepped, reading.accepted, goal, reading.steps)
        optimizer, slow = paced(self.plan, state.optimizer, step)
        stuck = slow & self.is_slow_from_rounding(state, reading)
        status = trees.where(stuck, Interim.STUCK, state.status)
        return state._replace(optimizer=optimizer, status=status), slow & ~stuck

    def _unchecked(self, state: SolveState, change: Array) -> tuple[SolveState, Array]:
        """With no check to make, a stalled solve gets the next method, unless none could help."""
        stuck = state.status == Interim.STUCK
        change |= stuck & ~records.has_fallen_fully(state.record, self.eps)
        outcomes = [(stuck & change, Interim.RUNNING), (stuck, Status.STALLED)]
        return state._replace(status=trees.first_of(outcomes, state.status)), change

    def _escalated(self, state: SolveState, change: Array) -> SolveState:
        old = state.optimizer
        if self.metrics:
            new = escalate(self.plan, old, change)
            return state._replace(
                optimizer=new, record=records.without_idle_steps(state.record, change)
            )
        if self.learns:
            method = trees.where(change, self.plan.after(old.method), old.method)
            return state._replace(optimizer=old._replace(method=method))
        return state

    def begin_check(self, state: SolveState) -> SolveState:
        """Begin one if the status asks for it."""
        if (check := state.check) is None:
            return state
        stalled = state.status == Interim.STUCK
        begins = stalled | (state.status == Interim.NEAR)
        if self.learns:
            state = state._replace(optimizer=state.optimizer.restarted(begins))
        else:  # A named method does not save the checks of earlier calls.
            check = trees.where(begins, with_baseline(check, state.best, state.record), check)
        return state._replace(
            check=checks.begun(check, begins, stalled),
            status=trees.where(begins, Interim.RUNNING, state.status),
        )

    def end_check(self, state: SolveState, too_noisy: Array, mostly_noise: Flag) -> SolveState:
        """End the solve, or send it on from the best point.

        It fails if the gradient is `too_noisy` for the tolerance. A metric also gives up on one
        that is `mostly_noise`, since it can learn nothing more.
        """
        check: Any = state.check
        found, metric = check.findings, state.parts.method != Phase.MOMENTUM
        progress = has_progressed(check, state.best, state.record)
        check = check_ended(check, state.best, state.record, progress, metric)

        gives_up = is_last_check(check)
        if not self.learns:
            unmoved = check.stalled & ~progress & ~has_escaped(check)
            gives_up |= unmoved & self.is_too_late_to_retry(state)
        outcomes: list[tuple[Array, Array | int]] = [
            (state.status != Interim.RUNNING, state.status),
            (too_noisy & (found.minimum | metric | (not self.learns)), Status.STALLED),
            (found.minimum, Status.CONVERGED),
            (mostly_noise & metric, Status.STALLED),
            (gives_up & state.record.troubled, Status.NON_FINITE),
            (gives_up & found.plateau, Status.PLATEAU),
            (gives_up, Status.STALLED),
        ]
        optimizer = state.optimizer
        if self.learns:
            change = self.has_outgrown_heavy_ball(check, optimizer.method)
            optimizer = escalate(self.plan, optimizer, change)
            if optimizer.dense:
                spoiled = has_spoiled_the_metric(check, state.best, state.record)
                kept = control.when(
                    spoiled & ~state.record.troubled, dense.forgotten, optimizer.dense
                )
                optimizer = optimizer._replace(dense=kept)
        state = state._replace(
            optimizer=optimizer,
            check=check,
            # The probes of a check that succeeds are not steps.
            steps=state.steps - trees.where(found.minimum, found.steps, 0),
            status=trees.first_of(outcomes, Interim.RUNNING),
        )
        return states.restarted(state, np.True_, check.stalled & ~found.minimum)
