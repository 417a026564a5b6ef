"""A whole solve, in which a member of a batch has a metric only while it uses one.

Heavy ball runs on a state with no metric. For a member that then asks for one, making the metric
and running to the end is a single piece of work for the scheduler.
"""

import functools
from collections.abc import Callable

from adaptax._arrays import control, trees
from adaptax._arrays.kernel import kernel
from adaptax._arrays.space import count
from adaptax._arrays.trees import Tree
from adaptax._metric import cost, escalation
from adaptax._metric.state import Phase
from adaptax._solver.call import Call, Settings, methods_of
from adaptax._solver.loop import Carry
from adaptax._solver.stopping import record as records
from adaptax._solver.stopping.check import state as checks
from adaptax._solver.stopping.check.state import COLUMNS
from adaptax._solver.stopping.status import Interim
from adaptax._sweeps import batching
from adaptax._sweeps.scheduler import Scheduled, size_of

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
    whole = escalation.plan_columns(call.plan, whole.restarted(ran), ran & (method == Phase.DENSE))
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


def solve(settings: Settings, finish: Finish, *arguments: Tree) -> Tree:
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
    return batching.with_rule(
        kernel(whole), lambda batch: batch.map(kernel(member, in_order)), *arguments
    )
