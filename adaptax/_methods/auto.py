"""The method that also learns a metric."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import checks, control, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space, count, is_whole
from adaptax._arrays.trees import Tree
from adaptax._methods.hb import HB
from adaptax._step.auto import layout, machine, schedule
from adaptax._step.auto.face import Face
from adaptax._step.auto.iterate import Iterate
from adaptax._step.auto.schedule import Plan
from adaptax._step.auto.state import DENSE, LIMITED, MOMENTUM, QuasiNewtonState
from adaptax._step.rule import Rule
from adaptax._step.transform import Optimizer, first_window, rule_for

METRICS = dict(dense=DENSE, limited=LIMITED)


@dataclasses.dataclass(frozen=True)
class Auto:
    """The static choices of "auto"."""

    momentum: Rule
    metric: int | None  # The one that the user named.

    def named(self, whole: bool) -> tuple[int, ...] | None:
        """The methods to use, if the user named a metric."""
        if self.metric == DENSE and not whole:
            raise ValueError('metric="dense" needs parameters of known size that are not sharded.')
        return None if self.metric is None else (self.metric,)


def refuse_tuning(lipschitz: object, safeguard: bool) -> None:
    """Require that the options of the momentum methods are left alone."""
    if lipschitz is not None or safeguard is not True:
        raise ValueError(
            'method="auto" takes neither lipschitz nor safeguard=False, since a learned metric has '
            'no one L. Leave them out, or name a method such as "hb".'
        )


def refuse_metric(metric: str | None) -> None:
    """Require that no metric is named for a method that learns none."""
    if metric is not None:
        raise ValueError(f'metric={metric!r} is for method="auto", since no other learns a metric.')


def auto_rule(window: int | None, metric: str | None) -> Auto:
    """The choices, around heavy ball with this window."""
    if metric is not None and not (isinstance(metric, str) and metric in METRICS):
        raise ValueError(f'metric must be "dense", "limited" or None, got {metric!r}.')
    return Auto(Rule(HB, window, safeguard=True, given=False), METRICS[metric] if metric else None)


@functools.partial(jax.jit, static_argnums=0)
def _update(rule: Auto, old: QuasiNewtonState, grad: Tree) -> tuple[Tree, QuasiNewtonState]:
    """The parameters are not needed, since points are measured from the iterate."""
    space = layout.space_of(old)
    methods = old.metrics if rule.metric or old.dense else (MOMENTUM, *old.metrics)
    plan = Plan(methods, (1.0,) * len(methods), count(grad) if old.dense else 0)
    run, stepped = machine.Machine(machine.phases(old)), old.phase == old.method

    x, grad = space.vector(old.last_step), space.vector(trees.cast_like(grad, old.last_grad))
    state = old._replace(last_step=x, last_grad=space.vector(old.last_grad))
    origin = trees.zeros_like(x)
    at = Iterate(space, origin, Face(state.last_grad), origin)
    trial = machine.trial_at(at, x, Face(grad), None)
    state, report = run.observe(state, at, trial, jnp.asarray(True))
    state = state._replace(last_grad=vec.where(report.accepted, grad, state.last_grad))
    accepted = report.accepted
    if MOMENTUM in methods:

        def roll(carry: tuple, due: Array) -> tuple:
            step = rule.momentum.step(carry[0].momentum(), grad, active=due)
            return carry[0].with_momentum(step.state), step.weights.accepted | carry[1]

        state, accepted = control.when(old.phase == MOMENTUM, roll, (state, accepted))
    norm = jnp.where(trial.finite, trial.norm, jnp.nan)
    state = machine.escalate(
        plan, *machine.review(plan, state, schedule.Stride(norm, stepped, accepted))
    )

    at = at._replace(face=Face(state.last_grad))
    state, step = run.propose(state, at, state.last_step, jnp.asarray(True))
    step = space.rounded(step)
    state = state._replace(last_step=space.tree(step), last_grad=space.tree(state.last_grad))
    return space.tree(vec.where(accepted, step, step - x)), state


def adaptive_auto(*, window: int | None = 5, metric: str | None = None) -> Optimizer:
    """An optimiser that learns the problem's scaling as well as its step, from gradients alone.

        v <- -M g

    Up to 128 variables M is dense, and the method is a quasi-Newton one. With more it starts as
    `adaptive_hb`, and learns a diagonal plus low-rank M if the estimated rate is slow. Some steps
    are short probes, and some take back the step before: `get_iterate` gives the last point kept.

    Args:
        window: That of its heavy ball, as in `adaptive`.
        metric: "dense" or "limited" uses that one from the start, at any size. A dense one takes
            n^2 numbers, and pays where a gradient is costly.

    >>> import optax
    >>> optimizer = adaptive_auto()
    >>> params = jnp.zeros(2)
    >>> state = optimizer.init(params)
    >>> for _ in range(20):
    ...     updates, state = optimizer.update(jnp.array([1e-4, 1e4]) * (params - 3), state)
    ...     params = optax.apply_updates(params, updates)
    >>> bool(jnp.allclose(params, 3))
    True
    """
    rule = auto_rule(first_window(window), metric)

    def init(params: Tree) -> QuasiNewtonState:
        checks.inexact("params", params)
        params = jax.tree.map(jnp.asarray, params)
        momentum, whole = rule.momentum.init(params), is_whole(params)
        few = whole and count(params) <= schedule.FEW
        methods = rule.named(whole) or ((DENSE,) if few else (MOMENTUM, LIMITED))
        if jax.tree.leaves(params):
            return machine.init(methods, momentum, Space(params, whole))
        # With nothing to learn, one leaf stands in for each part, and is a prefix of any layout.
        state = machine.init((MOMENTUM,), momentum, Space(params, whole))
        leaf: Tree = state.reach
        return state._replace(dense=leaf, columns=leaf, limited=leaf, diagonal=leaf)

    def update(
        updates: Tree, state: QuasiNewtonState, params: Tree | None = None, **extra_args: object
    ) -> tuple[Tree, QuasiNewtonState]:
        checks.same_shapes("The gradient", updates, "the parameters", state.last_grad)
        now = Auto(rule_for(rule.momentum, window, state.tuning), rule.metric)
        return _update(now, state, updates) if jax.tree.leaves(updates) else (updates, state)

    return Optimizer(init, update)
