"""Which step a member takes. The masks of a batch and the fences go around the maths here."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import branches, fences, trees
from adaptax._arrays.branches import Branch
from adaptax._arrays.trees import Flag, Tree
from adaptax._metric.state import AutoState, Phase
from adaptax._momentum.noise import Noise
from adaptax._momentum.rule import Rule
from adaptax._problem.problem import Problem
from adaptax._solver.report.journal import Notes
from adaptax._solver.states import SolveState
from adaptax._solver.steps import momentum, phases
from adaptax._solver.steps.blocks import Blocks, Origin
from adaptax._solver.steps.phases import Phased, Scratch
from adaptax._solver.stopping import disturbance, tally
from adaptax._solver.stopping.check.state import Stage
from adaptax._solver.stopping.disturbance import Disturbance
from adaptax._solver.stopping.endings import Context, Policy
from adaptax._solver.stopping.reading import Evaluation, Reading
from adaptax._solver.stopping.record import Limits
from adaptax._solver.stopping.review import Review
from adaptax._solver.stopping.status import Interim, Status
from adaptax._solver.stopping.tally import Tally


class Turn(NamedTuple):
    """Whether a member of a batch takes this step, and if so of which kind."""

    enabled: Flag
    momentum: Flag
    other: Flag


def can_take(review: Review | None, state: SolveState) -> Array:
    """Whether a solve is running, and has not asked for a metric that this loop lacks."""
    running = state.status == Interim.RUNNING
    if review is None or review.metrics or not review.learns:
        return running
    return running & (state.optimizer.method == Phase.MOMENTUM)


def _assess(policy: Policy, enabled: Flag, old: Tally, *known: Tree) -> tuple[Tally, Array]:
    new, better = tally.assess(policy, old, *known)
    return trees.where(enabled, new, old), better & enabled


@functools.partial(jax.jit, static_argnums=0)
def _traced_once(policy: Policy, *arguments: Tree) -> tuple[Tally, Array]:
    """`_assess` as one kernel, of which one trace serves every problem."""
    return fences.fence(_assess(policy, *arguments))


def _counted(
    policy: Policy, limits: Limits, state: SolveState, reading: Reading, enabled: Flag
) -> SolveState:
    """Count the state's point, and keep it if it is the best."""
    optimizer, check = state.optimizer, state.check
    dense = np.False_ if policy.momentum else state.parts.method == Phase.DENSE
    threshold = check.failures.threshold if check else np.inf
    context = Context(optimizer.reach, threshold, dense, Disturbance.of(optimizer.tuning))
    old = Tally(
        state.best._replace(x=None), state.record, state.steps, state.grad_evals, state.status
    )
    assess = fences.kernel(_assess) if policy.reviewed else _traced_once
    new, better = assess(policy, enabled, old, reading, limits, context)
    best = new.best._replace(x=trees.where(better, state.x, state.best.x))
    return state._replace(**new._replace(best=best)._asdict())


@fences.kernel
def decide(review: Review | None, state: SolveState, reading: Reading, enabled: Flag) -> SolveState:
    """Act on a step. Masked batch elements do not update the rate estimate, as probes do not."""
    if review is None:
        return state
    state = review.after_step(state, reading._replace(probing=reading.probing | ~enabled))
    out = review.has_run_out(state) & enabled
    return state._replace(status=trees.where(out, Status.MAX_STEPS, state.status))


@dataclasses.dataclass(frozen=True)
class MomentumSteps:
    """Steps that each leave their next point in the state."""

    problem: Problem
    rule: Rule
    policy: Policy
    limits: Limits  # With `max_steps` counted from the very first step.
    review: Review | None  # If there is a metric to ask for.
    blocks: Blocks | None  # Unless every step is tuned.
    recorded: bool  # Whether a history is kept.
    kinds: ClassVar[int] = 1

    def turn(self, state: SolveState, enabled: Flag) -> Turn:
        return Turn(enabled, enabled, np.False_)

    def propose(
        self, state: SolveState, scratch: Scratch, notes: Notes, turn: Turn
    ) -> tuple[SolveState, Scratch, Notes]:
        if self.blocks is None:
            return state, scratch, notes
        state, notes, origin = self.blocks.take_bare_steps(state, notes, turn.momentum)
        return state, scratch._replace(origin=origin), notes

    def observe(
        self, state: SolveState, scratch: Scratch, found: Evaluation, turn: Turn
    ) -> tuple[SolveState, Scratch, Reading]:
        state, reading = self.step(state, found, scratch.origin, turn.enabled)
        return state, scratch._replace(origin=None), reading

    def prepared(self, state: SolveState, scratch: Scratch) -> Scratch:
        return scratch

    def padded(self, reading: Reading) -> Reading:
        """Any other kind of reading, with the fields that this kind has."""
        unknown = jnp.full_like(reading.value, jnp.nan)
        return reading._replace(
            steps=self.blocks and jnp.ones_like(reading.value, jnp.int32),
            tuning=(unknown,) * 3 if self.recorded else None,
        )

    def step(
        self, state: SolveState, at: Evaluation, origin: Origin | None, enabled: Flag
    ) -> tuple[SolveState, Reading]:
        """A tuned one from the point evaluated."""
        problem, old, at = self.problem, state.optimizer, at._replace(x=state.x)
        nested, take = (
            isinstance(old, AutoState),
            functools.partial(self.rule.step, active=enabled, steps=origin and origin.bare + 1),
        )
        own = old.momentum() if nested else old
        if problem.prox is None:
            new = momentum.plain(take, problem.metric, at, own)
        else:
            new = momentum.proximal(take, problem.prox, at, own)
        if self.recorded:
            tuning = new.optimizer.tuning
            step_size = Noise.of(tuning.noise).step_size(new.weights.step)
            chosen = tuning.lipschitz.constant, step_size, new.weights.momentum
            new = new._replace(reading=new.reading._replace(tuning=chosen))
        if self.blocks and origin:
            new, block = self.blocks.closed(state, origin, new, enabled)
            state = state._replace(block=block)
        state = state._replace(
            optimizer=old.with_momentum(new.optimizer) if nested else new.optimizer
        )
        state = _counted(self.policy, self.limits, state, new.reading, enabled)
        x = trees.where(enabled, new.x, at.x) if nested and problem.prox is not None else new.x
        return state._replace(x=jax.tree.map(fences.after, x, state.best.x)), new.reading


@dataclasses.dataclass(frozen=True)
class PhaseSteps:
    """Steps of a metric or of a check, and perhaps of momentum too."""

    phased: Phased
    momentum: MomentumSteps | None
    policy: Policy
    review: Review
    batched: bool  # Whether `vmap` may batch these steps.
    kinds: ClassVar[int] = max(Stage) + 1

    @property
    def _when(self) -> Callable:
        return branches.in_place(self.batched)

    def turn(self, state: SolveState, enabled: Flag) -> Turn:
        is_momentum = state.parts.phase == Phase.MOMENTUM
        return Turn(enabled, *fences.fence((is_momentum & enabled, ~is_momentum & enabled)))

    def prepared(self, state: SolveState, scratch: Scratch) -> Scratch:
        """With room for a block's origin, which has to pass from one branch to another."""
        has_blocks = self.momentum and self.momentum.blocks
        return scratch._replace(origin=Origin.of(state)) if has_blocks else scratch

    def propose(
        self, state: SolveState, scratch: Scratch, notes: Notes, turn: Turn
    ) -> tuple[SolveState, Scratch, Notes]:
        def propose(old: tuple, enabled: Flag) -> tuple[SolveState, Scratch]:
            state, scratch = old
            return self.phased.propose(state, scratch, Branch(enabled, self._when))

        if (steps := self.momentum) is None:
            return *propose((state, scratch), turn.enabled), notes

        def take_bare_steps(old: tuple, enabled: Flag) -> tuple:
            state, scratch, notes = old
            return steps.propose(state, scratch, notes, turn._replace(momentum=enabled))

        if steps.blocks:
            state, scratch, notes = self._when(
                turn.momentum, take_bare_steps, (state, scratch, notes)
            )
        state, scratch = self._when(turn.other, propose, (state, scratch))
        return state, scratch, notes

    def observe(
        self, state: SolveState, scratch: Scratch, found: Evaluation, turn: Turn
    ) -> tuple[SolveState, Scratch, Reading]:
        reading, other = Reading.idle(found.value), functools.partial(self._other, found)
        if (steps := self.momentum) is None:
            return other((state, scratch, reading), turn.enabled)

        def momentum_step(old: tuple, enabled: Flag) -> tuple:
            state, _ = old
            return steps.step(state, found, scratch.origin, enabled)

        reading = steps.padded(reading)
        reading = reading if self.batched else fences.fence(reading)
        state, reading = self._when(turn.momentum, momentum_step, (state, reading))
        return self._when(turn.other, other, (state, scratch, reading))

    def _other(self, found: Evaluation, old: tuple, enabled: Flag) -> tuple:
        """Any step but a momentum one, which may be the last of a check."""
        (before, scratch, unread), branch = old, Branch(enabled, self._when)
        state, scratch, reading = self.phased.observe(before, scratch, found, branch)
        policy = dataclasses.replace(self.policy, momentum=False)
        state = _counted(policy, self.review.limits, state, reading, enabled)
        if check := state.check:
            check = check.with_findings(steps=check.findings.steps + (state.steps - before.steps))
            end = functools.partial(self._end_check, scratch)
            state = branch.given(check.stage == Stage.DONE).apply(end, state._replace(check=check))
        reading = reading._replace(steps=unread.steps, tuning=unread.tuning)
        return state, scratch, branch.select(reading, unread)

    def _end_check(self, scratch: Scratch, state: SolveState) -> SolveState:
        inner = self.phased.space.inner
        too_noisy = disturbance.exceeds_tolerance(state, inner)
        mostly_noise: Flag = np.False_
        if self.phased.metrics and scratch.symptoms:
            slope = self.phased.slope(state)
            mostly_noise = disturbance.is_mostly_noise(state, slope, scratch.symptoms, inner)
        return phases.leave(self.review.end_check(state, too_noisy, mostly_noise), scratch)
