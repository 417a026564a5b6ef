"""The state of the check, and what one that failed leaves behind."""

import enum
from typing import Any, Generic, NamedTuple, Self, TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.space import Space, count
from adaptax._arrays.trees import Flag, Tree
from adaptax._arrays.vectors import Vector
from adaptax._metric import columns, dense, diagonal, difference
from adaptax._metric.difference import Shape
from adaptax._metric.probes import AnyWorkspace, ForColumns, ForDiagonal, Mirror, Workspace
from adaptax._metric.state import Phase
from adaptax._momentum import conjugate
from adaptax._momentum.conjugate import ConjugateState
from adaptax._solver.record import Point, Record

STALLS = 3  # A solve gives up after this many checks find it stalled in one place.
COLUMNS = 32  # With no metric to start from, every column is probed up to this many variables.


class Stage(enum.IntEnum):
    """What the check's next gradient is for. Checkpoints hold these codes.

    It runs from CENTRE to NEWTON, by way of DIAGONAL and CG or of COLUMNS, and then of any later
    stages that are called for. One shares a code with a `Phase` only if it makes that one's probes.
    """

    IDLE = 0
    DONE = 1  # Until the solver has acted on the verdict.
    CENTRE = 3
    NOISE = 4
    DIAGONAL = Phase.DIAGONAL
    COLUMNS = Phase.COLUMNS
    CG = 7
    NEWTON = 8
    RANDOM = 10
    VALLEY = 11
    SILENT = 12
    SYMMETRY = 13
    CONE = 14  # Until format 6 it was 9.
    PRUNED = 15


class NoiseSample(NamedTuple):
    """The rounding error around the point."""

    evaluation: Vector  # A sample of the error with which the gradient is computed.
    rounding: Vector  # The gradient's true change over a few roundings of x.
    value: Array  # The least difference in value that means something.


class Symptoms(NamedTuple):
    """The most of a rise in f that the checks in one place have put down to each cause."""

    kink: Array
    mismatch: Array
    dip: Array  # The slope fell by this over a short probe, as it cannot at a convex kink.
    drowned: Array  # By a slope that the gradient does not show.


class NewtonCG(NamedTuple):
    """Conjugate gradients on H d = -g, with the residual in units of its goal."""

    solver: ConjugateState
    iterate: Vector
    step: Vector  # d, the mean of the iterates that has the least residual.
    square: Array  # That residual's.
    size: Array  # The goal.
    noise: Array  # In g, in those units.


class Searching(NamedTuple):
    """The search among the directions that have no upward curvature."""

    step: Vector  # The next probe's.
    change: Vector  # In the gradient, over the last.
    rank: Array  # That of the variable on a bound whose axis it began from.


class Findings(NamedTuple):
    """What the check under way has found, or the last one."""

    shape: Array  # That which stands for all the lines so far.
    singular: Array  # Whether any was level or rose with no curvature, or only a search descended.
    trials: Array  # In this stage.
    steps: Array  # Those that the solve has counted for this check.
    plateau: Array  # Whether it failed for want of curvature.
    noisy: Array  # Whether the gradient was lost in its noise.
    minimum: Array


class Failures(NamedTuple):
    """What failed checks have left behind."""

    threshold: Array  # The norm to get below before claiming to be near again.
    value: Array  # At the last check.
    lowest: Array  # The least and the greatest norm at any.
    highest: Array
    tail: Array  # The value at the last stall where some line went on falling, or did not rise.
    unresolved: Array  # And at the last check where some line had no curvature to match its slope.
    stalls: Array  # In one place.


CGT = TypeVar("CGT", bound=NewtonCG | None, covariant=True)
WorkspaceT = TypeVar("WorkspaceT", bound=AnyWorkspace | None, covariant=True)


class CheckState(NamedTuple, Generic[CGT, WorkspaceT]):
    """All that the check keeps."""

    stage: Array
    stalled: Array  # Whether it was called because the method could get no further.
    findings: Findings
    failures: Failures
    noise: NoiseSample
    positive: Vector  # Where a partial derivative has been seen above zero,
    negative: Vector  # and where below.
    cg: CGT  # None if it probes every column.
    workspace: WorkspaceT  # None if it borrows a metric's, which its probes then improve.
    search: Searching
    symptoms: Symptoms

    @property
    def searching(self) -> Searching:
        """A search keeps its vectors in two that conjugate gradients no longer need, if any."""
        cg: Any = self.cg
        if not cg:
            return self.search
        return self.search._replace(step=cg.iterate, change=cg.solver.residual)

    def with_search(self, new: Searching) -> Self:
        cg: Any = self.cg
        if not cg:
            return self._replace(search=new)
        cg = cg._replace(iterate=new.step, solver=cg.solver._replace(residual=new.change))
        return self._replace(cg=cg, search=self.search._replace(rank=new.rank))

    @property
    def active(self) -> Array:
        return self.stage != Stage.IDLE

    def with_findings(self, **changes: Array) -> Self:
        return self._replace(findings=self.findings._replace(**changes))

    def with_workspace(self, **changes: Tree) -> Self:
        workspace: Any = self.workspace
        return self._replace(workspace=workspace._replace(**changes))


# A check as a solve holds it; and as its stages see it, always with a workspace.
Stored: TypeAlias = CheckState[NewtonCG | None, AnyWorkspace | None]
Running: TypeAlias = CheckState[NewtonCG | None, AnyWorkspace]
Direct: TypeAlias = CheckState[None, ForColumns]
Iterative: TypeAlias = CheckState[NewtonCG, ForDiagonal]


class Run(NamedTuple):
    """What the check is told of the solve so far."""

    record: Record
    steps: Array  # Those of "auto", without its probes. A named method counts none.
    smooth: bool = True  # Whether it should be: an opaque prox brings kinks of its own.


def no_findings() -> Findings:
    """Those before any probe."""
    none, no = jnp.zeros((), jnp.int32), jnp.asarray(False)
    return Findings(none, no, none, none, no, no, no)


def no_failures(like: Array) -> Failures:
    """Those of a new problem."""
    unseen = jnp.full_like(like, jnp.inf)
    zero, none = jnp.zeros_like(like), jnp.zeros((), jnp.int32)
    return Failures(unseen, unseen, unseen, zero, unseen, unseen, none)


def new_workspace(space: Space, mirror: Mirror | None) -> AnyWorkspace:
    """One for a check that has no metric's to borrow, at the point that `space` is like."""
    sizes, line = space.magnitudes(space.like), difference.init(space.dtype)
    if space.joined and count(space.like) <= COLUMNS:
        todo = columns.init(jnp.ones_like(sizes, bool), space.dtype)
        return Workspace(line, dense.init(sizes, None), todo, None, mirror)
    return Workspace(line, None, None, diagonal.init(sizes), mirror)


def init(x: Vector, scalar: Array, workspace: AnyWorkspace, borrowed: bool) -> Stored:
    """Before any check. If the workspace has scales, it will use conjugate gradients."""
    zero, zeros, cg = jnp.zeros_like(scalar), trees.zeros_like(x), None
    if workspace.diagonal:
        cg = NewtonCG(conjugate.init(x, zero), zeros, zeros, *[zero] * 3)
    return CheckState(
        stage=jnp.asarray(Stage.IDLE, jnp.int32),
        stalled=jnp.asarray(False),
        findings=no_findings(),
        failures=no_failures(zero),
        noise=NoiseSample(zeros, zeros, zero),
        positive=zeros > 0,
        negative=zeros > 0,
        cg=cg,
        workspace=None if borrowed else workspace,
        search=Searching(None, None, zero) if cg else Searching(zeros, zeros, zero),
        symptoms=Symptoms(*[zero] * 4),
    )


def begun(old: Stored, condition: Array, stalled: Array) -> Stored:
    """Where `condition` holds, begin a check, for a method that may have `stalled`."""
    new = old._replace(stalled=stalled, findings=no_findings())
    return trees.where(condition, new, old)._replace(
        stage=trees.where(condition, Stage.CENTRE, old.stage)
    )


def forgotten(old: Stored, condition: Array) -> Stored:
    """Where `condition` holds, drop any check under way, and the record of failures."""
    return old._replace(
        stage=trees.where(condition, Stage.IDLE, old.stage),
        failures=trees.where(condition, no_failures(old.noise.value), old.failures),
    )


def with_storage(old: Stored, like: Stored) -> Stored:
    """With the working arrays of `like`. A check that was under way begins again."""
    return begun(old, old.active, old.stalled)._replace(cg=like.cg, workspace=like.workspace)


WAIT = 3.0  # The factor by which the norm must fall between checks, unless the method stalls.


def has_escaped(check: CheckState) -> Array:
    """A probe found a better point, so x was on a saddle or a plateau."""
    return check.findings.shape == Shape.DESCENT


def has_progressed(check: CheckState, best: Point, record: Record) -> Array:
    """Since earlier checks, f has fallen beyond its noise, or |g| has halved or doubled.

    New highs of |g| lead off a plateau. New lows do not count on a tail, where it always falls.
    """
    old = check.failures
    halved = (best.norm < old.lowest / 2) & (check.findings.shape != Shape.TAIL)
    fallen = record.lowest_value < old.value - check.noise.value
    return halved | (best.norm > 2 * old.highest) | fallen


def went_on_falling(check: CheckState) -> Array:
    """The method had stalled, and yet some line fell, or its slope turned only far off."""
    return check.stalled & trees.is_among(check.findings.shape, Shape.TAIL, Shape.DESCENT)


def left_unresolved(check: CheckState) -> Array:
    """Some line had no curvature to match its slope."""
    return trees.is_among(check.findings.shape, Shape.UNRESOLVED, Shape.TAIL)


def has_spoiled_the_metric(check: CheckState, best: Point, record: Record) -> Array:
    """Curvatures from flat ground size no step away from it. So it is after an escape from there,
    or if the method has stalled on a falling line, where it is steeper than at the start."""
    steeper = went_on_falling(check) & (best.norm > record.first_norm) & (check.failures.stalls > 1)
    return (has_escaped(check) & check.findings.singular) | steeper


def is_last_check(check: CheckState) -> Array:
    """This is the third stall with no progress between. It takes the failures with this one."""
    return check.stalled & (check.failures.stalls >= STALLS)


def with_baseline(check: CheckState, best: Point, record: Record) -> CheckState:
    """If there has been no earlier check to compare progress with, compare with the present."""
    old, lowest = check.failures, jnp.minimum(record.lowest_norm, best.norm)
    now = old._replace(value=record.lowest_value, lowest=lowest, highest=best.norm)
    return check._replace(failures=trees.where(old.value == jnp.inf, now, old))


def check_ended(
    check: CheckState, best: Point, record: Record, progress: Array, metric: Flag
) -> CheckState:
    """End a check, and add it to the failures. A falling line is a tail only for a `metric`."""
    old = check.failures
    failures = Failures(
        threshold=best.norm / WAIT,
        value=record.lowest_value,
        lowest=jnp.minimum(old.lowest, best.norm),
        highest=jnp.maximum(old.highest, best.norm),
        tail=jnp.minimum(
            trees.where(went_on_falling(check) & metric, record.lowest_value, jnp.inf), old.tail
        ),
        unresolved=trees.where(left_unresolved(check), best.value, old.unresolved),
        stalls=trees.plus(trees.where(progress, 0, old.stalls), check.stalled),
    )
    return check._replace(stage=jnp.full_like(check.stage, Stage.IDLE), failures=failures)
