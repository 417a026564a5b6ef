"""A whole solve, in which a member of a batch has a metric only while it uses one.

Heavy ball runs on a state with no metric. For a member that then asks for one, making the metric
and running to the end is a single piece of work for the scheduler.
"""

import functools
from collections.abc import Callable

from adaptax._arrays import trees
from adaptax._arrays.space import count
from adaptax._arrays.trees import Tree
from adaptax._metric import escalation, schedule
from adaptax._metric.state import Phase
from adaptax._solver.call import Call, Settings, methods_of
from adaptax._solver.loop import Carry
from adaptax._solver.stopping import record as records
from adaptax._solver.stopping.check.state import no_findings
from adaptax._solver.stopping.status import Interim
from adaptax._sweeps import batching, scheduler
from adaptax._sweeps.batching import Batch

Finish = Callable[[Call, Carry], Tree]


def _run_heavy_ball(call: Call) -> Carry:
    """Heavy ball and its check. A member that is already past them is left waiting."""
    state, old = call.first.state, call.first.state.optimizer
    method = trees.where(old.phase == Phase.MOMENTUM, old.method, call.plan.after(old.method))
    light = call.checker(old._replace(method=method))
    if old.check:
        light = light._replace(check=light.check._replace(failures=old.check.failures))
    return call.loop(metrics=False).run(call.first._replace(state=state._replace(optimizer=light)))


def _joined(call: Call, light: Carry | None) -> Carry:
    """The whole carry, after heavy ball if that has run."""
    if light is None:
        return call.first
    old, new = call.first.state.optimizer, light.state.optimizer
    ran = old.phase == Phase.MOMENTUM
    whole = old.with_momentum(new.momentum())._replace(pace=new.pace)
    whole = whole._replace(method=trees.where(ran, new.method, old.method)).restarted(ran)
    whole = escalation.plan_columns(call.plan, whole, ran & (new.method == Phase.DENSE))
    if old.check:  # One that was cut short begins again.
        cut = ran & new.check.active
        findings = trees.where(cut, no_findings(), new.check.findings)
        check = new.check._replace(findings=findings, cg=old.check.cg)
        whole = whole._replace(
            phase=trees.where(cut, Phase.CENTRE, whole.phase),
            search=trees.where(
                cut, whole.search._replace(objective=light.state.best.value), whole.search
            ),
            check=trees.where(ran, check, old.check),
        )
    record = records.rested(light.state.record, ran & (new.method != Phase.MOMENTUM))
    return light._replace(state=light.state._replace(optimizer=whole, record=record))


def _member(finish: Finish, new_call: Callable[[], Call]) -> Tree:
    """The solve for one member of a batch."""
    call = new_call()
    light = _run_heavy_ball(call) if Phase.MOMENTUM in call.plan.methods else None

    def with_metric() -> Tree:
        call = new_call()
        return finish(call, call.loop(momentum=False).run(_joined(call, light)))

    if light is None and (
        Phase.DENSE not in call.plan.methods or count(call.x0) < schedule.HANDFUL
    ):
        return finish(call, call.loop().run(call.first))
    carry = _joined(call, light)
    needs = call.work(call.plan.methods[-1]), batching.size_of(carry.state)
    return scheduler.finish(
        carry.state.status == Interim.RUNNING, with_metric, finish(call, carry), *needs
    )


def solve(settings: Settings, finish: Finish, *arguments: Tree) -> Tree:
    """Solve for the problem, start and limits in `arguments`, and return what `finish` does."""

    def whole(size: int | None, problem: Tree, start: Tree, limits: Tree) -> Tree:
        call = Call(settings, problem, start, limits, size)
        return finish(call, call.loop().run(call.first))

    def rule(batch: Batch) -> Tree:
        new_call = functools.partial(Call, settings, size=batch.priced_size)
        return batch.map(lambda *own: _member(finish, lambda: new_call(*own)))

    problem, start, _ = arguments
    methods = methods_of(settings.rule, problem, start)
    if methods == (Phase.MOMENTUM,) or settings.progress or problem.ties_a_batch:
        return whole(1, *arguments)
    return batching.with_rule(functools.partial(whole, None), rule, *arguments)
