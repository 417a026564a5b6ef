"""The one solver loop: evaluate, step and take stock; and when that says so, check the point."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import compiler, control, trees
from adaptax._arrays.trees import Scalar, Tree
from adaptax._solver import review, steps, stopping, tolerances
from adaptax._solver import state as states
from adaptax._solver.journal import Journal, Notes
from adaptax._solver.problem import Problem, Progress
from adaptax._solver.result import History, Status
from adaptax._solver.resume import resume
from adaptax._solver.state import SolverState
from adaptax._solver.steps import Reading
from adaptax._solver.stopping import RUNNING, Limits, Policy, Tally
from adaptax._step import estimates
from adaptax._step.auto import state as auto
from adaptax._step.auto.rule import Auto
from adaptax._step.rule import Rule

_SMALL = 2**16  # Many leaves of up to this size are joined, at the cost of one copy a step.


class Start(NamedTuple):
    """Where a call begins."""

    x0: Tree
    lipschitz: Scalar | None
    state: SolverState | None


class _Carry(NamedTuple):
    state: SolverState
    appeal: review.Appeal
    notes: Notes


@functools.partial(jax.jit, static_argnums=0)
def _take_stock(
    policy: Policy, old: Tally, reading: Reading, limits: Limits, reach: Array, bar: Array
) -> tuple[Tally, Array]:
    """`stopping.take_stock` as one kernel, of which one trace serves every problem."""
    return compiler.fence(stopping.take_stock(policy, old, reading, limits, reach, bar))


@dataclasses.dataclass(frozen=True)
class _Loop:
    problem: Problem
    rule: Rule | Auto
    x0: Tree
    limits: Limits  # With `max_steps` counted from the very first step.
    journal: Journal
    scratch: Tree  # That of the state which the call began with.

    def step(self, carry: _Carry) -> _Carry:
        """Evaluate the next point and step from it. A member of a batch that has ended rests."""
        problem, rule, old = self.problem, self.rule, carry.state
        at, running = steps.Evaluation(old.x, *problem.evaluate(old.x)), old.status == RUNNING
        if isinstance(rule, Auto):
            new = steps.learning(rule, problem.setting, at, old.best.x, old.optimizer, running)
        elif problem.prox is None:
            new = steps.plain(rule, problem.metric, at, old.optimizer, running)
        else:
            new = steps.proximal(rule, problem.prox, at, old.optimizer, running)

        checked = self.limits.rtol is None
        policy = Policy(
            guarded=isinstance(rule, Auto) or rule.safeguard,
            brisk=checked and isinstance(rule, Auto) and auto.is_dense(old.optimizer),
            eps=trees.epsilon(old.x),
            tolerances=tolerances.of(old.x),
        )
        tally = Tally(old.best._replace(x=None), old.record, old.steps, old.grad_evals, old.status)
        tally, better = _take_stock(
            policy, tally, new.reading, self.limits, old.optimizer.reach, carry.appeal.bar
        )
        best = tally.best._replace(x=trees.where(better, at.x, old.best.x))
        x = jax.tree.map(compiler.after, new.x, best.x)
        state: SolverState = SolverState(x, new.optimizer, *tally._replace(best=best))
        if problem.stop_when is not None:
            open_ended = running & ((state.status < 0) | (state.status == Status.MAX_STEPS))
            stops = open_ended & problem.stop_when(
                Progress(best.x, best.value, best.norm, state.steps)
            )
            state = state._replace(status=jnp.where(stops, int(Status.STOPPED), state.status))
        entry = History(new.reading.norm, estimates.rate(new.optimizer), at.value)
        return _Carry(
            state, carry.appeal, self.journal.note(carry.notes, entry, running, state.steps)
        )

    def descend(self, carry: _Carry) -> _Carry:
        """Step until no member of the batch is running."""
        return control.while_loop(_any_running, self.step, carry)

    def _descend_on_loan(self, carry: _Carry) -> _Carry:
        """`descend`, in buffers that are dead during a check, so that the two can share memory."""
        before = carry.state.optimizer
        if not isinstance(before, auto.AutoState):
            return self.descend(carry)
        lent = carry.state._replace(optimizer=auto.with_scratch(before, self.scratch))
        state, appeal, notes = self.descend(carry._replace(state=lent))
        kept = trees.where(
            lent.status == RUNNING, auto.scratch(state.optimizer), auto.scratch(before)
        )
        return _Carry(
            state._replace(optimizer=auto.with_scratch(state.optimizer, kept)), appeal, notes
        )

    def descend_and_check(self, carry: _Carry) -> _Carry:
        """Step until every member has ended or asks for a check, and then check those that ask."""
        old, appeal, notes = self._descend_on_loan(carry)
        state, appeal = review.review(self.problem, old, self.x0, appeal, self.limits.max_steps)
        entry = History(state.best.norm, estimates.rate(state.optimizer), state.best.value)
        return _Carry(
            state, appeal, self.journal.repeat(notes, entry, state.grad_evals - old.grad_evals)
        )


def _any_running(carry: _Carry) -> Array:
    return control.for_any(carry.state.status == RUNNING)


def _any_unfinished(carry: _Carry) -> Array:
    return control.for_any(carry.state.status < 0)


def run(
    problem: Problem, rule: Rule | Auto, start: Start, limits: Limits, history: int, progress: bool
) -> tuple[SolverState, History | None]:
    """Solve until every member of the batch has ended, keeping `history` entries."""
    pack, unpack = compiler.packer(start.x0, _SMALL), compiler.unpacker(start.x0, _SMALL)
    problem, x0 = problem.bundled(pack, unpack), pack(start.x0)
    state = states.start(problem, rule, x0, start.lipschitz)
    if start.state is not None:
        earlier = states.loaded(start.state, states.map_vectors(unpack, state))
        state = resume(problem, states.map_vectors(pack, earlier), x0, limits)

    journal = Journal(history, progress, jnp.maximum(state.steps, 0), limits.max_steps)
    scratch = auto.scratch(state.optimizer) if isinstance(rule, Auto) else None
    loop = _Loop(problem, rule, x0, limits._replace(max_steps=journal.last_step), journal, scratch)
    carry = _Carry(state, review.init(state.best.norm), journal.open(state.best.norm.dtype))
    if limits.rtol is None:
        carry = control.while_loop(_any_unfinished, loop.descend_and_check, carry)
    else:
        carry = loop.descend(carry)
    state = states.saved(states.map_vectors(unpack, carry.state))
    return state, journal.close(carry.notes, state.steps)
