"""The method that also learns a metric."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from adaptax._arrays import checks
from adaptax._arrays.space import count, is_whole
from adaptax._arrays.trees import Tree
from adaptax._metric import optax_shell, schedule
from adaptax._metric.state import Phase
from adaptax._momentum.estimator import Window
from adaptax._momentum.methods.hb import HB
from adaptax._momentum.optax_shell import Optimizer
from adaptax._momentum.packed import PackedState
from adaptax._momentum.rule import Rule

METRICS = dict(dense=Phase.DENSE, limited=Phase.LIMITED)


@dataclasses.dataclass(frozen=True)
class Auto:
    """The static choices of "auto"."""

    momentum: Rule
    metric: Phase | None  # The one that the user named.

    def named(self, whole: bool) -> tuple[Phase, ...] | None:
        """The methods to use, if the user named a metric."""
        if self.metric == Phase.DENSE and not whole:
            raise ValueError('metric="dense" needs parameters of known size that are not sharded.')
        return None if self.metric is None else (self.metric,)


def refuse_tuning(lipschitz: object, safeguard: bool, estimator: object) -> None:
    """Require that the options of the momentum methods are left alone."""
    if estimator is not None:
        raise ValueError('method="auto" takes no estimator. Name a method such as "hb".')
    if lipschitz is not None or safeguard is not True:
        raise ValueError(
            'method="auto" takes neither lipschitz nor safeguard=False, since a learned metric has '
            'no one L. Leave them out, or name a method such as "hb".'
        )


def refuse_metric(metric: str | None) -> None:
    """Require that no metric is named for a method that learns none."""
    if metric is not None:
        raise ValueError(f'metric={metric!r} is for method="auto", since no other learns a metric.')


def auto_rule(window: Window, metric: str | None) -> Auto:
    """The choices, around heavy ball with this window."""
    if metric is not None and not (isinstance(metric, str) and metric in METRICS):
        raise ValueError(f'metric must be "dense", "limited" or None, got {metric!r}.')
    return Auto(
        Rule.of(HB, window, None, safeguard=True, given=False), METRICS[metric] if metric else None
    )


def adaptive_auto(*, window: Window = 5, metric: str | None = None) -> Optimizer:
    """An optimiser that learns the problem's scaling as well as its step, from gradients alone.

        v <- -M g

    Up to 128 variables M is dense, and the method is a quasi-Newton one. With more it starts as
    `adaptive_hb`, and learns a diagonal plus low-rank M if the estimated rate is slow. Some steps
    are short probes, and some take back the step before: `get_iterate` gives the last point kept.

    Its `update` follows `params` as `adaptive`'s does. Under a projection, with parameters
    frozen by a later link, or on noisy gradients, it is heavy ball. If `update` is given `value`,
    the objective at the parameters, that judges each step.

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
    rule = auto_rule(window, metric)

    def init(params: Tree) -> PackedState:
        checks.inexact("params", params)
        params = jax.tree.map(jnp.asarray, params)
        whole = is_whole(params)
        few = whole and count(params) <= schedule.FEW
        methods = rule.named(whole) or ((Phase.DENSE,) if few else (Phase.MOMENTUM, Phase.LIMITED))
        methods = methods if jax.tree.leaves(params) else (Phase.MOMENTUM,)
        return optax_shell.first_state(rule.momentum, methods, whole, params)

    def update(
        updates: Tree, state: PackedState, params: Tree | None = None, **extra_args: Any
    ) -> tuple[Tree, PackedState]:
        checks.same_shapes("The gradient", updates, "the parameters", state.last_grad)
        if not jax.tree.leaves(updates):
            return updates, state
        value = extra_args.get("value")
        # Anything but one number is meant for another link.
        value = value if checks.is_scalar(value) else None
        return optax_shell.update(
            rule.momentum, state, updates, checks.parameters(params, updates), value
        )

    return Optimizer(init, update)
