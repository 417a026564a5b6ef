"""The one solver loop: name a point, evaluate the objective there, and take stock."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import compiler, control, trees
from adaptax._arrays.trees import Flag, Tree
from adaptax._metric.state import CENTRE, DENSE, MOMENTUM, PHASES
from adaptax._momentum.rule import Rule
from adaptax._problem import boundary
from adaptax._problem.problem import Problem, Progress
from adaptax._solver import momentum_steps
from adaptax._solver.momentum_steps import Evaluation, Reading
from adaptax._solver.phase_steps import Phased, Scratch, leave
from adaptax._solver.report import estimates
from adaptax._solver.report.diagnosis import Trouble
from adaptax._solver.report.journal import Journal, Notes
from adaptax._solver.report.result import History
from adaptax._solver.state import SolverState
from adaptax._solver.stopping import tally
from adaptax._solver.stopping.review import Review
from adaptax._solver.stopping.status import RUNNING, Status
from adaptax._solver.stopping.tally import Limits, Policy, Tally
from adaptax._sweeps import scheduler
from adaptax._sweeps.scheduler import ENDED, Job, Work


class Carry(NamedTuple):
    """What the loop carries. Only the state is saved."""

    state: SolverState
    scratch: Scratch
    notes: Notes
    trouble: Trouble


@functools.partial(jax.jit, static_argnums=0)
def _take_stock(policy: Policy, *arguments: Tree) -> tuple[Tally, Array]:
    """`stopping.take_stock` as one kernel, of which one trace serves every problem."""
    return compiler.fence(tally.take_stock(policy, *arguments))


@dataclasses.dataclass(frozen=True)
class Loop:
    """A solve by momentum alone or, given the last two fields, by all the phases."""

    problem: Problem
    rule: Rule | None  # None if this loop takes no momentum steps.
    policy: Policy
    limits: Limits  # With `max_steps` counted from the very first step.
    journal: Journal
    batched: bool  # Whether `vmap` may batch this loop.
    work: Work | None
    phased: Phased | None = None
    review: Review | None = None

    def run(self, carry: Carry) -> Carry:
        """Go on until no member of the batch has more to do here."""
        if not self.batched:
            return control.while_loop(
                lambda c: self._running(c.state),
                lambda c: self._carried(self._iterate(c, np.True_), c),
                carry,
            )
        phases = PHASES if self._has_phases(carry.state) else 1

        def phase(carry: Carry) -> Array:
            kind = carry.state.optimizer.phase if phases > 1 else np.int32(0)
            return trees.where(self._running(carry.state), kind, ENDED)

        return scheduler.run(Job(self._iterate, phase, self.work, phases), carry)

    def _carried(self, new: tuple, old: tuple) -> Tree:
        """`compiler.carried`, where it repays its compilation. Each tuple begins with a state."""
        pays = self.rule and not self.batched and self._has_phases(old[0])
        return compiler.carried(new, old) if pays else new

    def _has_phases(self, state: SolverState) -> bool:
        return bool(self.phased and (self.phased.metrics or state.optimizer.check))

    def _running(self, state: SolverState) -> Array:
        running = state.status == RUNNING
        if self.phased is None or self.phased.metrics:
            return running
        return running & (state.optimizer.method == MOMENTUM)

    def _iterate(self, carry: Carry, due: Flag) -> Carry:
        """One evaluation. A member of a batch that is not `due` rests."""
        state, scratch = carry.state, carry.scratch
        if self._has_phases(state):
            state, scratch, at, reading = self._phase(state, scratch, due)
        else:
            state, at = self._evaluate(state, due)
            state, reading = self._roll(state, at, due)
        if self.review:
            state = compiler.kernel(self.review.after_step)(state, reading, due)
        trouble = compiler.when_in_place(
            ~(reading.norm < jnp.inf) & ~reading.probing & due,
            lambda old, due: trees.where(due, Trouble.at(at), old),
            carry.trouble,
            self.batched,
        )
        if self.problem.stop_when is not None:
            best = state.best
            stops = due & ((state.status < 0) | (state.status == Status.MAX_STEPS))
            stops &= self.problem.stop_when(Progress(best.x, best.value, best.norm, state.steps))
            state = state._replace(status=jnp.where(stops, int(Status.STOPPED), state.status))
        # A check's gradients repeat the best point's entry.
        norm, value = trees.where(
            reading.checking, state.best[:0:-1], (reading.norm, reading.value)
        )
        entry = History(norm, estimates.rate(state.optimizer), value)
        return Carry(
            state, scratch, self.journal.note(carry.notes, entry, due, state.steps), trouble
        )

    def _evaluate(self, state: SolverState, due: Flag) -> tuple[SolverState, Evaluation]:
        """The objective at the state's point."""
        batch = trees.varying(state.optimizer.reach)
        value, grad, twice = boundary.evaluate(self.problem, state.x, batch)
        if self.problem.inside is not None:
            state = state._replace(grad_evals=trees.plus(state.grad_evals, twice & due))
        return state, Evaluation(state.x, value, grad)

    def _phase(self, state: SolverState, scratch: Scratch, due: Flag) -> tuple:
        phased, review, phase = self.phased, self.review, state.optimizer.phase
        assert phased and review
        when = phased.when
        rolls, others = compiler.fence(((phase == MOMENTUM) & due, (phase != MOMENTUM) & due))

        def observe(old: tuple, due: Array) -> tuple:
            state, scratch, reading = phased.observe(old[0], old[1], at, due)
            state = self._tally(state, reading, due, False)
            if check := state.optimizer.check:
                counted = check.findings.steps + (state.steps - old[0].steps)
                check = check._replace(findings=check.findings._replace(steps=counted))
                state = state._replace(optimizer=state.optimizer._replace(check=check))
                ended = check.active & (state.optimizer.phase < CENTRE) & due
                state = when(
                    ended,
                    lambda s, due: leave(review.end_check(s, due), scratch, due),
                    state,
                )
            return self._carried((state, scratch, trees.where(due, reading, old[2])), old)

        def roll(old: tuple, due: Array) -> tuple:
            return self._carried(self._roll(old[0], at, due), old)

        if self.rule is None:
            state, scratch = phased.propose(state, scratch, due)
        else:
            state, scratch = when(
                others, lambda old, due: phased.propose(old[0], old[1], due), (state, scratch)
            )
        state, at = self._evaluate(state, due)
        reading = Reading.idle(at.value)
        if self.rule is None:
            state, scratch, reading = observe((state, scratch, reading), due)
        else:
            reading = reading if self.batched else compiler.fence(reading)
            state, reading = when(rolls, roll, (state, reading))
            state, scratch, reading = when(others, observe, (state, scratch, reading))
        return state, scratch, at, reading

    def _roll(self, state: SolverState, at: Evaluation, due: Flag) -> tuple[SolverState, Reading]:
        """A momentum step from the point evaluated."""
        problem, rule, old = self.problem, self.rule, state.optimizer
        assert rule is not None
        at, momentum = at._replace(x=state.x), old if self.phased is None else old.momentum()
        if problem.prox is None:
            new = momentum_steps.plain(rule, problem.metric, at, momentum, due)
        else:
            new = momentum_steps.proximal(rule, problem.prox, at, momentum, due)
        optimizer = new.optimizer if self.phased is None else old.with_momentum(new.optimizer)
        state = self._tally(state._replace(optimizer=optimizer), new.reading, due, True)
        x = new.x if self.phased is None or problem.prox is None else trees.where(due, new.x, at.x)
        return state._replace(x=jax.tree.map(compiler.after, x, state.best.x)), new.reading

    def _tally(self, old: SolverState, reading: Reading, due: Array, momentum: bool) -> SolverState:
        """Count the point, and keep it if it is the best."""
        optimizer, check = old.optimizer, getattr(old.optimizer, "check", None)
        stock = _take_stock if self.phased is None else compiler.kernel(tally.take_stock)
        counted, better = stock(
            dataclasses.replace(self.policy, momentum=momentum),
            Tally(old.best._replace(x=None), *old[3:]),
            reading,
            self.limits,
            tally.Context(
                due,
                optimizer.reach,
                check and check.failures.threshold,
                np.False_ if momentum else optimizer.method == DENSE,
            ),
        )
        best = counted.best._replace(x=trees.where(better, old.x, old.best.x))
        return SolverState(old.x, optimizer, *counted._replace(best=best))
