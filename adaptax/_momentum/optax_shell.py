"""The step as an optax transformation."""

from typing import Any, TypeAlias

import jax
import optax

from adaptax._arrays import checks, trees
from adaptax._arrays.trees import Scalar, Tree
from adaptax._momentum import stored
from adaptax._momentum.estimator import RateEstimator, Window
from adaptax._momentum.following import follow
from adaptax._momentum.following.trail import Departure, Following, following
from adaptax._momentum.method import Method
from adaptax._momentum.rule import Rule
from adaptax._momentum.state import AdaptiveState

Optimizer: TypeAlias = optax.GradientTransformationExtraArgs
# The published form has no trail, and nor has a state that an earlier release saved.
State: TypeAlias = Following | AdaptiveState


@jax.jit
def _update(
    rule: Rule, state: AdaptiveState, grad: Tree, fixed: Scalar | None
) -> tuple[Tree, AdaptiveState]:
    old = stored.opened(state)
    step = rule.step(old, grad, fixed)
    return step.update, stored.closed_like(state, old, step.state)


@jax.jit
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


def adaptive(
    method: Method,
    lipschitz: Scalar | None = None,
    *,
    window: Window = 5,
    safeguard: bool = True,
    estimator: RateEstimator | None = None,
) -> Optimizer:
    """The optimiser of a method. The public `adaptive` documents the arguments."""
    checks.scalar("lipschitz", lipschitz)
    rule = Rule.of(method, window, estimator, safeguard, given=lipschitz is not None)
    # In the published form L is read at every step, so that a schedule can change it.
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
        bound = fixed if override is None else override
        if not isinstance(state, Following):
            return _update(rule, state, updates, bound)
        point = checks.parameters(params, updates) if safeguard else None
        return _follow_and_update(rule, state, updates, point, bound)

    return Optimizer(init, update)
