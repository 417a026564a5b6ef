"""The step as an optax transformation."""

import dataclasses
import functools
from typing import Any, TypeAlias

import jax
import optax

from adaptax._arrays import checks, trees
from adaptax._arrays.trees import Scalar, Tree
from adaptax._momentum import stored
from adaptax._momentum.following import follow
from adaptax._momentum.following.trail import Departure, Following, following
from adaptax._momentum.method import Method
from adaptax._momentum.rule import Rule
from adaptax._momentum.state import AdaptiveState, TuningState

Optimizer: TypeAlias = optax.GradientTransformationExtraArgs
# The published form has no trail, and nor has a state that an earlier release saved.
State: TypeAlias = Following | AdaptiveState

_WINDOW = 5


@functools.partial(jax.jit, static_argnums=0)
def _update(
    rule: Rule, state: AdaptiveState, grad: Tree, fixed: Scalar | None
) -> tuple[Tree, AdaptiveState]:
    old = stored.opened(state)
    step = rule.step(old, grad, fixed)
    return step.update, stored.closed_like(state, old, step.state)


@functools.partial(jax.jit, static_argnums=0)
def _follow_and_update(
    rule: Rule, given: Following, grad: Tree, params: Tree | None, fixed: Scalar | None
) -> tuple[Tree, Following]:
    old = stored.opened(given)
    state, trail, motion = old.optimizer, old.trail, None
    if params is not None:
        params, grad = (trees.cast_like(tree, trail.point) for tree in (params, grad))
        taken, motion, trail = follow.arrive(trail, params, state, grad)
        state = state._replace(last_step=taken)
    step = rule.step(state, grad, fixed, motion=motion)
    departure = Departure(step.weights.accepted, step.length, step.step_size)
    change, trail = follow.leave(trail, params, step.update, departure)
    return change, stored.closed_like(given, old, old._replace(optimizer=step.state, trail=trail))


def first_window(window: int | None) -> int | None:
    """The window to make a state with. `inject_hyperparams` turns it into an array, or a tracer."""
    if not isinstance(window, jax.Array):
        return window
    return _WINDOW if checks.is_traced(window) else window.item()


def rule_for(rule: Rule, window: int | None, tuning: TuningState) -> Rule:
    """The rule to step with. A window that became an array is read from the state."""
    size = tuning.estimator.log_ratios.shape[-1]
    return dataclasses.replace(rule, window=size) if isinstance(window, jax.Array) else rule


def adaptive(
    method: Method,
    lipschitz: Scalar | None = None,
    *,
    window: int | None = 5,
    safeguard: bool = True,
) -> Optimizer:
    """Make a self-tuning optax optimiser of any `Method`.

    Args:
        method: How a rate maps to mu and to coefficients.
        lipschitz: The gradient's Lipschitz constant L. None estimates it from the gradients.
            With the safeguard on, a given L is where that estimate starts.
        window: How many norm ratios the rate estimator averages. None averages them all.
        safeguard: False, with L given, is the published algorithm, which can diverge.

    Returns:
        A transformation whose updates carry the minus sign and need no learning rate. Pass its
        `update` the `params` if a later link or a projection can change the update: with the
        safeguard on, it then follows them. `update` takes the keyword `lipschitz`, an L for that
        step, and ignores all others. Otherwise the safeguard also tells noise from curvature, and
        averages noisy gradients.
    """
    if not isinstance(method, Method):
        raise TypeError(f"method must be an adaptax.Method, got {method!r}.")
    checks.scalar("lipschitz", lipschitz)
    rule = Rule(method, first_window(window), safeguard, given=lipschitz is not None)
    # Unguarded, L is read at every step, so that a schedule from inject_hyperparams acts.
    fixed = None if safeguard else lipschitz

    def init(params: Tree) -> State:
        checks.inexact("params", params)
        state = rule.init(params, lipschitz)
        return stored.closed(following(state) if safeguard else state)

    def update(
        updates: Tree, state: State, params: Tree | None = None, **extra_args: Any
    ) -> tuple[Tree, State]:
        override = extra_args.get("lipschitz")
        checks.same_shapes("The gradient", updates, "the parameters", state.last_grad)
        checks.scalar("lipschitz", override)
        now = rule_for(rule, window, state.tuning)
        bound = fixed if override is None else override
        if not isinstance(state, Following):
            return _update(now, state, updates, bound)
        point = checks.parameters(params, updates) if safeguard else None
        return _follow_and_update(now, state, updates, point, bound)

    return Optimizer(init, update)
