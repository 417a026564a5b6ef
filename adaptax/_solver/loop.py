"""A solve: a loop of momentum steps, and then one of quasi-Newton steps and the check's probes."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from adaptax._arrays import compiler, control, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.scheduler import Scheduled, Work
from adaptax._arrays.trees import Flag
from adaptax._metric.state import AutoState, Phase
from adaptax._momentum.noise import Noise
from adaptax._momentum.rule import Rule
from adaptax._problem import Problem, Progress, evaluate_near_bounds
from adaptax._solver import estimates, momentum, phases
from adaptax._solver.check.state import Stage
from adaptax._solver.diagnosis import Trouble
from adaptax._solver.endings import (
    Context,
    Disturbance,
    Policy,
    Tally,
    assess,
    exceeds_tolerance,
    is_mostly_noise,
)
from adaptax._solver.journal import Journal, Notes
from adaptax._solver.momentum import Blocks, Origin
from adaptax._solver.phases import Phased, Shifted
from adaptax._solver.record import Evaluation, Interim, Reading, Status, is_interim
from adaptax._solver.results import History
from adaptax._solver.review import Review
from adaptax._solver.states import SolveState


class Carry(NamedTuple):
    """What the loop carries. Only the state is saved."""

    state: SolveState
    shifted: Shifted | None
    notes: Notes
    trouble: Trouble


@dataclasses.dataclass(frozen=True)
class Loop:
    """A solve, or the part of one that it has the steps for."""

    problem: Problem
    rule: Rule
    blocks: Blocks | None  # None if each momentum step is tuned.
    phased: Phased
    policy: Policy
    review: Review
    journal: Journal
    work: tuple[Work | None, Work | None]  # What a step of each kind takes.

    def run(self, carry: Carry) -> Carry:
        """Go on until there is no more to do here. A failed check may send momentum on again."""
        both = self.review.momentum and self._has_others(carry)
        if both and not self.blocks:
            return control.loop(
                self._is_running, self._any_step, carry, Scheduled(work=self.work[1])
            )
        if both and carry.state.check:
            return control.loop(self._is_running, self._in_turn, carry)
        return self._in_turn(carry)

    def _in_turn(self, carry: Carry) -> Carry:
        def takes_momentum(carry: Carry) -> Array:
            return self._is_running(carry) & (carry.state.parts.phase == Phase.MOMENTUM)

        def takes_another(carry: Carry) -> Array:
            return self._is_running(carry) & (carry.state.parts.phase != Phase.MOMENTUM)

        first, second = (Scheduled(work=work) for work in self.work)
        if self.review.momentum:
            carry = control.loop(takes_momentum, self._momentum_step, carry, first)
        if self._has_others(carry):
            carry = control.loop(takes_another, self._other_step, carry, second)
        return carry

    def _has_others(self, carry: Carry) -> bool:
        return self.review.metrics or carry.state.check is not None

    def _is_running(self, carry: Carry) -> Array:
        """Whether it has not ended, nor asked for a metric that this loop lacks."""
        running = carry.state.status == Interim.RUNNING
        if self.review.metrics or not self.review.learns:
            return running
        return running & (carry.state.optimizer.method == Phase.MOMENTUM)

    def _momentum_step(self, carry: Carry) -> Carry:
        """A tuned step, after any bare ones."""
        if self.blocks is None:
            return self._tuned(*self._evaluated(carry))
        state, notes, origin = self.blocks.take_bare_steps(carry.state, carry.notes)
        return self._tuned(*self._evaluated(carry._replace(state=state, notes=notes)), origin)

    def _other_step(self, carry: Carry) -> Carry:
        return self._observed(*self._evaluated(self._proposed(carry)))

    def _any_step(self, carry: Carry) -> Carry:
        """A step of either kind, so that a costly objective is compiled once."""
        other = carry.state.parts.phase != Phase.MOMENTUM
        carry, found = self._evaluated(control.when(other, self._proposed, carry))
        carry = control.when(~other, lambda carry: self._tuned(carry, found), carry)
        return control.when(other, lambda carry: self._observed(carry, found), carry)

    def _tuned(self, carry: Carry, found: Evaluation, origin: Origin | None = None) -> Carry:
        """A momentum step from the point evaluated. It leaves its next point in the state."""
        state, problem, found = carry.state, self.problem, found._replace(x=carry.state.x)
        old, nested = state.optimizer, isinstance(state.optimizer, AutoState)
        own, steps = old.momentum() if nested else old, origin and origin.bare + 1
        take = functools.partial(self.rule.step, steps=steps)
        if problem.prox is None:
            new = momentum.plain(take, problem.metric, found, own)
        else:
            new = momentum.proximal(take, problem.prox, found, own)
        tuning, weights = new.optimizer.tuning, new.weights
        step_size = Noise.of(tuning.noise).step_size(weights.step)
        chosen = tuning.lipschitz.constant, step_size, weights.momentum
        if self.blocks and origin:
            new, block = self.blocks.closed(state, origin, new)
            state = state._replace(block=block)
        optimizer = old.with_momentum(new.optimizer) if nested else new.optimizer
        state = self._counted(self.policy, state._replace(optimizer=optimizer), new.reading)
        state = state._replace(x=jax.tree.map(compiler.after, new.x, state.best.x))
        return self._decided(carry._replace(state=state), found, new.reading, *chosen)

    def _proposed(self, carry: Carry) -> Carry:
        state, shifted = self.phased.propose(carry.state, carry.shifted)
        return carry._replace(state=state, shifted=shifted)

    def _observed(self, carry: Carry, found: Evaluation) -> Carry:
        """Take in a quasi-Newton step or a probe, which may be the last of a check."""
        before = carry.state
        state, reading = self.phased.observe(before, carry.shifted, found)
        state = self._counted(dataclasses.replace(self.policy, momentum=False), state, reading)
        if check := state.check:
            check = check.with_findings(steps=check.findings.steps + (state.steps - before.steps))
            end = functools.partial(self._end_check, carry.shifted)
            state = control.when(check.stage == Stage.DONE, end, state._replace(check=check))
        return self._decided(carry._replace(state=state), found, reading)

    def _evaluated(self, carry: Carry) -> tuple[Carry, Evaluation]:
        """The objective at the state's point, which on a bound may take a second gradient."""
        state, inner = carry.state, InnerProduct.giving(carry.state.optimizer.reach)
        value, grad, twice = evaluate_near_bounds(self.problem, state.x, inner)
        if self.problem.inside is not None:
            state = state._replace(grad_evals=trees.plus(state.grad_evals, twice))
        return carry._replace(state=state), Evaluation(state.x, value, grad)

    def _counted(self, policy: Policy, state: SolveState, reading: Reading) -> SolveState:
        """Count the state's point, and keep it if it is the best."""
        optimizer, check = state.optimizer, state.check
        dense = np.False_ if policy.momentum else state.parts.method == Phase.DENSE
        threshold = check.failures.threshold if check else np.inf
        context = Context(optimizer.reach, threshold, dense, Disturbance.of(optimizer.tuning))
        old = Tally(
            state.best._replace(x=None), state.record, state.steps, state.grad_evals, state.status
        )
        new, better = assess(policy, old, reading, self.review.limits, context)
        best = new.best._replace(x=trees.where(better, state.x, state.best.x))
        return state._replace(**new._replace(best=best)._asdict())

    def _end_check(self, shifted: Shifted | None, state: SolveState) -> SolveState:
        inner = self.phased.space.inner
        too_noisy = exceeds_tolerance(state, inner)
        mostly_noise: Flag = np.False_
        if self.phased.metrics and not shifted:
            slope = self.phased.slope(state)
            mostly_noise = is_mostly_noise(state, slope, inner)
        return phases.leave(self.review.end_check(state, too_noisy, mostly_noise), shifted)

    def _decided(self, carry: Carry, found: Evaluation, reading: Reading, *tuning: Array) -> Carry:
        """Act on a step, and record it. A check's gradients repeat the best point's entry."""
        state = carry.state
        if self.policy.reviewed:
            state = self.review.after_step(state, reading)
            out = self.review.has_run_out(state)
            state = state._replace(status=trees.where(out, Status.MAX_STEPS, state.status))
        state, best = self._stopped(state), state.best
        norm, value = trees.where(
            reading.checking, (best.norm, best.value), (reading.norm, reading.value)
        )
        x = trees.where(reading.checking, best.x, found.x) if self.problem.track else None
        entry = History(norm, estimates.rate(state.optimizer), value, *tuning)
        trouble = control.when(reading.is_broken, lambda _: Trouble.at(found), carry.trouble)
        notes = self.journal.note(carry.notes, entry, state.steps, x)
        return Carry(state, carry.shifted, notes, trouble)

    def _stopped(self, state: SolveState) -> SolveState:
        """The user's `stop_when`, which yields to any ending but running out of steps."""
        if self.problem.stop_when is None:
            return state
        best, undecided = state.best, is_interim(state.status) | (state.status == Status.MAX_STEPS)
        stops = self.problem.stop_when(Progress(best.x, best.value, best.norm, state.steps))
        return state._replace(status=trees.where(undecided & stops, Status.STOPPED, state.status))
