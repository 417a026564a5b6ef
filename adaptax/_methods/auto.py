"""The method that also learns a metric."""

import functools

import jax
import jax.numpy as jnp

from adaptax._arrays import checks, trees
from adaptax._arrays.trees import Tree
from adaptax._methods.hb import HB
from adaptax._step.auto.rule import Auto
from adaptax._step.auto.state import AutoState, Many, Setting, Visit
from adaptax._step.rule import Rule
from adaptax._step.transform import Optimizer, first_window, rule_for


def refuse_tuning(lipschitz: object, safeguard: bool) -> None:
    """Require that the options of the momentum methods are left alone."""
    if lipschitz is not None or safeguard is not True:
        raise ValueError(
            'method="auto" takes neither lipschitz nor safeguard=False, since a learned metric has '
            'no one L. Leave them out, or name a method such as "hb".'
        )


def auto_rule(window: int | None) -> Auto:
    """The step, around heavy ball with this window."""
    return Auto(Rule(HB, window, safeguard=True, given=False))


@functools.partial(jax.jit, static_argnums=0)
def _update(rule: Auto, state: AutoState, grad: Tree) -> tuple[Tree, AutoState]:
    # The parameters are not needed: points are measured from the anchor.
    visit = Visit(state.last_step, trees.zeros_like(state.last_step), grad, None)
    out = rule.step(state, visit, Setting(), jnp.asarray(True))
    back = trees.combine((1, out.state.last_step), (-1, state.last_step))
    return trees.where(out.kept, out.state.last_step, back), out.state


def adaptive_auto(*, window: int | None = 5) -> Optimizer:
    """An optimiser that learns the problem's scaling as well as its step, from gradients alone.

        v <- -M g

    Up to 128 variables M is dense, and the method is a quasi-Newton one. With more it starts as
    `adaptive_hb`, and learns a diagonal plus low-rank M if the estimated rate is slow. Some steps
    are short probes, and some take back the step before: `get_iterate` gives the last point kept.

    Args:
        window: That of its heavy ball, as in `adaptive`.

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
    rule = auto_rule(first_window(window))

    def init(params: Tree) -> AutoState:
        checks.inexact("params", params)
        return rule.init(jax.tree.map(jnp.asarray, params), Setting())

    def update(
        updates: Tree, state: AutoState, params: Tree | None = None, **extra_args: object
    ) -> tuple[Tree, AutoState]:
        checks.same_shapes("The gradient", updates, "the parameters", state.last_grad)
        many = state.learned
        now = Auto(rule_for(rule.ball, window, many.tuning)) if isinstance(many, Many) else rule
        return _update(now, state, updates) if jax.tree.leaves(updates) else (updates, state)

    return Optimizer(init, update)
