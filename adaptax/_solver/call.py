"""One call of the solver: its first carry, its loops, and the state at its end."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from adaptax._arrays import control, mesh, trees
from adaptax._arrays.compiler import JOINED, of_small_leaves
from adaptax._arrays.kernel import kernel
from adaptax._arrays.scheduler import Scheduled, Work, size_of, with_rule
from adaptax._arrays.space import Space, count, is_whole
from adaptax._arrays.trees import Scalar, Tree
from adaptax._metric import cost, machine, schedule
from adaptax._metric.auto import Auto
from adaptax._metric.probes import AnyWorkspace, Mirror, no_mirror
from adaptax._metric.schedule import plan_columns
from adaptax._metric.state import AutoState, Phase, fitted_to
from adaptax._momentum.estimator import Dynamic
from adaptax._momentum.rule import Rule
from adaptax._momentum.secant import IDENTITY
from adaptax._problem import Problem
from adaptax._solver import diagnosis, phases, states
from adaptax._solver import record as records
from adaptax._solver.check import state as checks
from adaptax._solver.check.state import COLUMNS, Stored
from adaptax._solver.diagnosis import Diagnosis, Trouble
from adaptax._solver.endings import Policy
from adaptax._solver.journal import Journal, Reports
from adaptax._solver.loop import Carry, Loop
from adaptax._solver.momentum import LONGEST, Blocks
from adaptax._solver.phases import Phased, Shifted
from adaptax._solver.record import Interim, Limits, Status, tolerances_of
from adaptax._solver.results import History
from adaptax._solver.review import OVERRUN, Review
from adaptax._solver.states import SolveState, resume


class Estimator(NamedTuple):
    """A rate estimator that is not static: its first state, and its update as a pytree."""

    first: Any
    update: Callable


class Start(NamedTuple):
    """Where a call begins."""

    x0: Tree
    lipschitz: Scalar | None
    state: Any  # A `SolveState` or None; or with constraints, a state that holds one.
    estimator: Estimator | None = None


@dataclasses.dataclass(frozen=True)
class Settings:
    """A call's static choices."""

    rule: Rule | Auto
    history: int  # The entries to keep.
    progress: bool
    inner: bool = False  # Whether this is a round of an outer loop, whose state is ready to run.
    rounds: bool = True  # Whether any may be needed after Newton steps.
    blocks: bool = True  # Whether the estimator can do without a norm at every step.

    def reports(self, problem: Problem) -> Reports:
        return Reports(self.history, self.progress, problem.track)


def methods_of(rule: Rule | Auto, problem: Problem, start: Start) -> tuple[Phase, ...]:
    """The methods that a solve may use. One that resumes has the metrics of its state."""
    if not isinstance(rule, Auto):
        return (Phase.MOMENTUM,)
    whole = is_whole(start.x0, problem.inner(start.x0))
    chosen = rule.named(whole) or cost.methods(problem, start.x0, whole)
    if start.state is None or not isinstance(start.state.optimizer, AutoState):
        return chosen
    held = start.state.optimizer.metrics
    if rule.metric is not None and rule.metric not in held:
        raise ValueError("This state holds another metric than the one named. Leave metric out.")
    return (Phase.MOMENTUM, *held) if Phase.MOMENTUM in chosen else held


def _first(state: Any, dtype: Any) -> Any:
    return state


class Call:
    """A solve in terms of vectors."""

    def __init__(self, settings: Settings, problem: Problem, start: Start, limits: Limits) -> None:
        rule, inner = settings.rule, problem.inner(start.x0)
        self.auto, self.checked = isinstance(rule, Auto), limits.rtol is None
        self.rule = rule.momentum if isinstance(rule, Auto) else rule
        if own := start.estimator:
            dynamic = Dynamic(Partial(_first, own.first), own.update)
            self.rule = dataclasses.replace(self.rule, dynamic=dynamic)
        self.space = space = Space.of(start.x0, inner)
        self.pack: Callable = space.vector
        self.unpack: Callable = space.tree
        if not self.auto and not self.checked:
            packed = of_small_leaves(start.x0, JOINED)
            self.pack, self.unpack = packed.pack, packed.unpack
        self.plan = cost.plan(problem, methods_of(rule, problem, start), start.x0)
        self.problem, self.x0 = problem.bundled(self.pack, self.unpack), self.pack(start.x0)
        self._given, self._progress = problem, settings.progress
        self.metric = IDENTITY if self.auto else self.problem.metric
        self._blocks = (
            settings.blocks and self.rule.safeguard and cost.favours_blocks(problem, start.x0)
        )

        state = self._first_state(start)
        if start.state is not None and not settings.inner:
            state = resume(self.problem, state, self.x0, limits, space.eps)
        begun = jnp.maximum(state.steps, 0)
        self.journal = Journal(settings.reports(self.problem), begun, limits.max_steps)
        self.limits = limits._replace(max_steps=self.journal.last_step)
        # A named method's check is not saved, so one that a call begins with runs to its end.
        allowed = jnp.minimum(self.journal.last_step - state.steps, 2**30) + OVERRUN
        unbounded = (state.status == Interim.STUCK) & (not self.auto)
        self.last_eval = state.grad_evals + jnp.where(unbounded, 2**30, allowed)
        if self.checked and start.state is not None:
            state = self._review().begin_check(state)
        shifted = (
            Shifted(self.x0, trees.zeros_like(self.x0)) if self.checked and problem.opaque else None
        )
        self.first = Carry(state, shifted, self.journal.open(self.x0), Trouble.none(self.x0))

    def _first_state(self, start: Start) -> SolveState:
        given, space = start.state, self.space
        momentum = self.rule.init(self.x0, start.lipschitz, metric=self.metric, inner=space.inner)
        optimizer: Tree = momentum
        if self.auto:
            optimizer = machine.init(self.plan.methods, momentum, space, self.problem.precondition)
            optimizer = optimizer._replace(mirror=mesh.alike(self._mirror(), momentum.reach))
        state = states.start(self.x0, optimizer, momentum.reach)
        if self.checked:
            workspace = optimizer.workspace if self.auto else None
            state = state._replace(check=self.new_check(momentum.reach, workspace))
        if given is None:
            return state
        if self.auto and isinstance(given.optimizer, AutoState):
            given = given._replace(optimizer=fitted_to(given.optimizer, optimizer, space))
        state = states.loaded(given, states.map_vectors(self.unpack, state))
        if not self.auto:  # The method may have changed.
            state = state._replace(optimizer=state.optimizer._replace(lookahead=momentum.lookahead))
        return states.map_vectors(self.pack, state)

    def _mirror(self) -> Mirror | None:
        return no_mirror(self.x0) if self.problem.face else None

    def new_check(self, scalar: Array, borrowed: AnyWorkspace | None) -> Stored:
        """The check's first state, with a workspace of its own unless one is `borrowed`."""
        workspace = borrowed or checks.new_workspace(self.space, self._mirror())
        return mesh.alike(checks.init(self.x0, scalar, workspace, bool(borrowed)), scalar)

    def _review(self, momentum: bool = True, metrics: bool = True) -> Review:
        return Review(self.plan, self.limits, self.last_eval, self.space.eps, momentum, metrics)

    def work(self, method: Phase) -> Work | None:
        """What a step of a method takes, unless a batch has to stay together."""
        bare = LONGEST - 1 if self._blocks and method == Phase.MOMENTUM else 0
        return cost.work(self._given, method, self.x0, self._progress, bare)

    def loop(self, momentum: bool = True, metrics: bool = True) -> Loop:
        """The loop, which may leave out the steps of one kind."""
        space, learns = self.space, self.plan.methods != (Phase.MOMENTUM,)
        momentum &= Phase.MOMENTUM in self.plan.methods
        plain = not self.auto and not self.checked
        iterative = isinstance(n := count(space.like), int) and n > schedule.FEW
        valued = self._given.valued
        tolerance = tolerances_of(space.like)
        policy = Policy(
            self.rule.safeguard, space.eps, tolerance, not plain, learns, iterative, valued
        )
        metrics &= learns
        return Loop(
            self.problem,
            self.rule,
            Blocks(self.problem, self.metric, self.journal, valued) if self._blocks else None,
            Phased(self.problem, space, self.x0, self.metric, metrics, valued),
            policy,
            self._review(momentum, metrics),
            self.journal,
            (self.work(Phase.MOMENTUM), self.work(self.plan.methods[-1 if metrics else 0])),
        )

    def _diagnose(self, carry: Carry) -> Diagnosis:
        state = carry.state
        face = self.problem.face_at(state.best.x, self.metric.dual(state.optimizer.last_grad))
        held = Trouble.none(self.x0).grad
        if face.bounded:
            held = jax.tree.map(jnp.equal, face.lower, face.upper)
        evidence = carry.trouble, self.checked and not self.problem.opaque
        found = diagnosis.diagnose(state, self.x0, face.slope, held, *evidence, self.space.inner)
        return found._replace(faults=diagnosis.as_codes(self.unpack(found.faults)))

    def finish(self, carry: Carry) -> tuple[SolveState, History | None, Diagnosis]:
        """The state as users get it, the history and the diagnosis."""
        state, old, check = carry.state, carry.state.optimizer, carry.state.check
        if self.auto:
            x = trees.where(check.active, state.best.x, state.x) if check else state.x
            step = trees.where(old.phase == Phase.MOMENTUM, old.last_step, x - state.best.x)
            state = state._replace(x=x, optimizer=old._replace(last_step=step))
        elif check:
            cut = check.active
            state = states.restarted(state._replace(check=None), cut, ~cut)
            state = trees.where(cut, phases.leave(state, carry.shifted), state)
            unchecked = cut & (state.status == Status.MAX_STEPS)
            state = state._replace(status=jnp.where(unchecked, Interim.UNCHECKED, state.status))
        state = states.saved(states.map_vectors(self.unpack, state))
        return state, self.journal.close(carry.notes, state.steps), self._diagnose(carry)


# A whole solve, in which a member of a batch has a metric only while it uses one.
# Heavy ball runs on a state with no metric. For a member that then asks for one, making the metric
# and running to the end is a single piece of work for the scheduler.

Finish = Callable[[Call, Carry], Tree]

_METRIC = "dense", "columns", "limited", "diagonal", "mirror"


def _run_heavy_ball(call: Call) -> Carry:
    """Heavy ball and its check. A member that is already past them is left waiting."""
    state, old = call.first.state, call.first.state.optimizer
    ready = state.parts.phase == Phase.MOMENTUM
    method = trees.where(ready, old.method, call.plan.after(old.method))
    state = state._replace(
        optimizer=old._replace(method=method, **dict.fromkeys(_METRIC)),
        check=state.check and checks.with_storage(state.check, call.new_check(old.reach, None)),
    )
    return call.loop(metrics=False).run(call.first._replace(state=state))


def _with_metric(call: Call, after: Carry | None) -> Carry:
    """The carry with its metric, `after` heavy ball if that has run."""
    if after is None:
        return call.first
    old, new = call.first.state, after.state
    ran, method = old.parts.phase == Phase.MOMENTUM, new.optimizer.method
    whole = old.optimizer.with_momentum(new.optimizer.momentum())._replace(
        pace=new.optimizer.pace, method=trees.where(ran, method, old.optimizer.method)
    )
    whole = plan_columns(call.plan, whole.restarted(ran), ran & (method == Phase.DENSE))
    check = old.check
    if check and new.check:
        check = trees.where(ran, checks.with_storage(new.check, check), check)
    record = records.without_idle_steps(new.record, ran & (method != Phase.MOMENTUM))
    return after._replace(state=new._replace(optimizer=whole, check=check, record=record))


def _member(finish: Finish, new_call: Callable[[], Call]) -> Tree:
    """The solve for one member of a batch."""
    call = new_call()
    light = _run_heavy_ball(call) if Phase.MOMENTUM in call.plan.methods else None

    def rest(_: Tree) -> tuple[bool, Tree]:
        call = new_call()
        return False, finish(call, call.loop(momentum=False).run(_with_metric(call, light)))

    carry, work = _with_metric(call, light), call.work(Phase.DENSE)
    form = Scheduled(once=True, work=work and work._replace(memory=size_of(carry.state)))
    return control.repeat(form, carry.state.status == Interim.RUNNING, rest, finish(call, carry))


def run_call(settings: Settings, finish: Finish, *arguments: Tree) -> Tree:
    """Solve for the problem, start and limits in `arguments`, and return what `finish` does."""
    problem, start, _ = arguments
    in_order = cost.runs_in_order(problem, start.x0)

    def whole(*own: Tree) -> Tree:
        call = Call(settings, *own)
        return finish(call, call.loop().run(call.first))

    def member(*own: Tree) -> Tree:
        return _member(finish, functools.partial(Call, settings, *own))

    large = Phase.DENSE in methods_of(settings.rule, problem, start) and count(start.x0) > COLUMNS
    if not large or settings.progress or problem.ties_a_batch:
        return kernel(whole, in_order)(*arguments)
    return with_rule(kernel(whole), lambda batch: batch.map(kernel(member, in_order)), *arguments)
