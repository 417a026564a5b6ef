"""The step as an optax transformation."""

import dataclasses
from typing import Any, TypeAlias

import jax
import optax

from adaptax._arrays import checks, trees
from adaptax._arrays.kernel import kernel
from adaptax._arrays.trees import Scalar, Tree
from adaptax._momentum import packed
from adaptax._momentum.dynamic import code_of
from adaptax._momentum.estimator import RateEstimator, Window
from adaptax._momentum.following import follow
from adaptax._momentum.following.trail import Departure
from adaptax._momentum.method import Method
from adaptax._momentum.packed import PackedState, Unpacked
from adaptax._momentum.rule import Rule

Optimizer: TypeAlias = optax.GradientTransformationExtraArgs


def blank_of(state: PackedState) -> Unpacked:
    """What a momentum method's state is unpacked by."""
    return packed.blank(packed.has_own_estimator(state))


@jax.jit
@kernel
def first_state(rule: Rule, params: Tree, given: Scalar | None) -> PackedState:
    """The state before any gradient."""
    state = rule.init(params, given)
    own = not hasattr(state.tuning.estimator, "log_ratios")
    return packed.pack(packed.around(state, rule.safeguard), packed.blank(own))


@jax.jit
@kernel
def _update(
    rule: Rule, given: PackedState, grad: Tree, params: Tree | None, fixed: Scalar | None
) -> tuple[Tree, PackedState]:
    old = packed.unpack(given, blank_of(given))
    state, trail, motion = old.optimizer, old.trail, None
    if params is not None:
        params, grad = (trees.cast_like(tree, trail.point) for tree in (params, grad))
        taken, motion, trail = follow.arrive(trail, params, state, grad)
        state = state._replace(last_step=taken)
    step = rule.step(state, grad, fixed, motion=motion)
    departure = Departure(step.weights.accepted, step.norm, step.length, step.step_size)
    change, new = follow.leave(
        old._replace(optimizer=step.state, trail=trail), params, step.update, departure
    )
    return change, packed.pack(new, blank_of(given))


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
    if estimator is not None:
        rule = dataclasses.replace(rule, code=code_of(method, rule.dynamic))
    # In the published form L is read at every step, so that a schedule can change it.
    fixed = None if safeguard else lipschitz

    def init(params: Tree) -> PackedState:
        checks.inexact("params", params)
        return first_state(rule, params, lipschitz)

    def update(
        updates: Tree, state: PackedState, params: Tree | None = None, **extra_args: Any
    ) -> tuple[Tree, PackedState]:
        override = extra_args.get("lipschitz")
        checks.same_shapes("The gradient", updates, "the parameters", state.last_grad)
        checks.scalar("lipschitz", override)
        point = checks.parameters(params, updates) if safeguard else None
        return _update(rule, state, updates, point, fixed if override is None else override)

    return Optimizer(init, update)
