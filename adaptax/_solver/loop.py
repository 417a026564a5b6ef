"""The one solver loop: propose a point, evaluate the objective there, observe, and decide."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from adaptax._arrays import branches, control, trees
from adaptax._arrays.branches import Branch
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Flag
from adaptax._problem import boundary
from adaptax._problem.problem import Problem, Progress
from adaptax._solver.report import estimates
from adaptax._solver.report.diagnosis import Trouble
from adaptax._solver.report.journal import Journal, Notes
from adaptax._solver.report.result import History
from adaptax._solver.states import SolveState
from adaptax._solver.steps.dispatch import MomentumSteps, PhaseSteps, can_take, decide
from adaptax._solver.steps.phases import Scratch
from adaptax._solver.stopping.reading import Evaluation, Reading
from adaptax._solver.stopping.status import Status, is_interim
from adaptax._sweeps import scheduler
from adaptax._sweeps.scheduler import ENDED, Job, Work


class Carry(NamedTuple):
    """What the loop carries. Only the state is saved."""

    state: SolveState
    scratch: Scratch
    notes: Notes
    trouble: Trouble


@dataclasses.dataclass(frozen=True)
class Loop:
    """A solve, or the part of one that its `steps` can take."""

    problem: Problem
    steps: MomentumSteps | PhaseSteps
    journal: Journal
    batched: bool  # Whether `vmap` may batch this loop.
    work: Work | None

    def step(self, carry: Carry, enabled: Flag) -> Carry:
        """One evaluation, after any bare steps. Unless `enabled`, the carry is unchanged."""
        turn = self.steps.turn(carry.state, enabled)
        state, scratch, notes = self.steps.propose(carry.state, carry.scratch, carry.notes, turn)
        state, found = _evaluate(self.problem, state, enabled)
        state, scratch, reading = self.steps.observe(state, scratch, found, turn)
        state = _stopped(self.problem, decide(self.steps.review, state, reading, enabled), enabled)

        notes = self.journal.note(notes, _entry(state, reading), enabled, state.steps)
        broken = Branch(enabled, branches.in_place(self.batched)).given(reading.is_broken)
        return Carry(
            state, scratch, notes, broken.apply(lambda _: Trouble.at(found), carry.trouble)
        )

    def run(self, carry: Carry) -> Carry:
        """Go on until no member of the batch has more to do here."""
        carry = carry._replace(scratch=self.steps.prepared(carry.state, carry.scratch))
        if self.batched:
            end = scheduler.run(Job(self.step, self._phase, self.work, self.steps.kinds), carry)
        else:
            end = control.while_loop(
                lambda old: can_take(self.steps.review, old.state),
                lambda old: self.step(old, np.True_),
                carry,
            )
        return end._replace(scratch=end.scratch._replace(origin=None))

    def _phase(self, carry: Carry) -> Array:
        kind = carry.state.parts.phase if self.steps.kinds > 1 else np.int32(0)
        return trees.where(can_take(self.steps.review, carry.state), kind, ENDED)


def _evaluate(problem: Problem, state: SolveState, enabled: Flag) -> tuple[SolveState, Evaluation]:
    """The objective at the state's point, which on a bound may take a second gradient."""
    inner = InnerProduct.giving(state.optimizer.reach)
    value, grad, twice = boundary.evaluate(problem, state.x, inner)
    if problem.inside is not None:
        state = state._replace(grad_evals=trees.plus(state.grad_evals, twice & enabled))
    return state, Evaluation(state.x, value, grad)


def _stopped(problem: Problem, state: SolveState, enabled: Flag) -> SolveState:
    """The user's `stop_when`, which yields to any ending but running out of steps."""
    if problem.stop_when is None:
        return state
    best, undecided = state.best, is_interim(state.status) | (state.status == Status.MAX_STEPS)
    stops = problem.stop_when(Progress(best.x, best.value, best.norm, state.steps))
    return state._replace(
        status=trees.where(enabled & undecided & stops, Status.STOPPED, state.status)
    )


def _entry(state: SolveState, reading: Reading) -> History:
    """A check's gradients repeat the best point's."""
    norm = trees.where(reading.checking, state.best.norm, reading.norm)
    value = trees.where(reading.checking, state.best.value, reading.value)
    return History(norm, estimates.rate(state.optimizer), value, *(reading.tuning or ()))
