"""The step as an optax transformation."""

import dataclasses
import functools
import operator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from adaptax._arrays import checks, compiler, control, trees
from adaptax._arrays.compiler import of_small_leaves
from adaptax._arrays.kernel import kernel
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Scalar, Tree
from adaptax._momentum import noise
from adaptax._momentum.estimator import RateEstimator, Window, code_of
from adaptax._momentum.following import (
    Departure,
    Motion,
    Trail,
    Vectors,
    as_given,
    bearing,
    departs,
    extended,
    interpret,
    measure_motion,
    regrouped,
    step_taken,
    unfolded,
)
from adaptax._momentum.noise import Noise
from adaptax._momentum.rule import Rule
from adaptax._momentum.state import (
    Logged,
    PackedState,
    Unpacked,
    around,
    blank,
    has_own_estimator,
    pack,
    unpack,
)
from adaptax._momentum.update import Method

# The two ends of an optax optimiser's step, by which it follows the parameters.
# The maths is in `following`. Here it is skipped if the update was applied as given.

RETREATS = 20  # Each keeps a tenth of the step, so that after this many none is left in any dtype.


def _vectors(trail: Trail, params: Tree, proposed: Tree, grad: Tree = None) -> Vectors:
    pack = of_small_leaves(params).pack
    return Vectors(
        pack(params), pack(trail.point), pack(proposed), [] if grad is None else pack(grad)
    )


def _was_changed(trail: Trail, params: Tree, proposed: Tree) -> Array:
    """Whether the loop changed the `proposed` step."""
    masks = _vectors(trail, params, proposed).each(departs, trail)
    inner = InnerProduct.giving(trail.length)
    flags = [mask.any() for mask in masks]
    flags = [inner.total(f.astype(jnp.int32)) > 0 if inner.shards(f) else f for f in flags]
    return functools.reduce(operator.or_, flags)


_unfolded_leaf = jax.jit(unfolded)


@jax.jit
def _taken_leaf(
    trail: Trail, measured: Array, absorbed: Array, x: Array, point: Array, u: Array
) -> Array:
    # The step is overwritten only once it has been measured.
    u = compiler.after(u, measured)
    return noise.absorbing(absorbed, u, step_taken(trail, x, point, u))


@jax.jit
def _update_leaf(weight: Array, update: Array, point: Array | None) -> Array:
    # The parameters are overwritten only once the new point, which reads them, is known.
    return trees.combine((weight if point is None else compiler.after(weight, point), update))


def arrive(trail: Trail, params: Tree, state: Any, grad: Tree) -> tuple[Tree, Motion, Trail]:
    """The step that was taken, what the loop did, and the trail with what that shows of it."""

    def look(given: tuple) -> tuple:
        step, *_ = given
        turned, longest = lax.stop_gradient(bearing(trail, _vectors(trail, params, step)))
        x = jax.tree.map(
            functools.partial(_unfolded_leaf, turned, longest), params, trail.point, step
        )
        vectors = _vectors(trail, x, step, grad)
        new = _grouped(trail, lax.stop_gradient(jnp.stack(regrouped(trail, vectors))))
        sums = measure_motion(new, vectors)
        scalars = new._replace(point=None), sums.vv, Noise.of(state.tuning.noise).absorbed
        taken = jax.tree.map(functools.partial(_taken_leaf, *scalars), x, trail.point, step)
        return taken, *interpret(new, sums, trees.epsilon(params))

    same = state.last_step, *as_given(trail)
    step, found, response = control.when(_was_changed(trail, params, state.last_step), look, same)
    return step, found, trail._replace(response=response)


def _grouped(trail: Trail, groups: Any) -> Trail:
    return trail._replace(response=trail.response._replace(groups=groups))


def leave(
    old: Unpacked, params: Tree | None, update: Tree, departure: Departure, motion: Motion | None
) -> tuple[Tree, Unpacked]:
    """The update that the loop will turn into this one, and the state after it.

    An optimiser that has nowhere left to retreat to says so with NaN.
    """
    refusals = trees.where(departure.norm < jnp.inf, 0, jnp.minimum(old.refusals + 1, RETREATS))
    weight = trees.where(refusals < RETREATS, 1 / old.trail.response.gain, jnp.nan)
    trail = extended(old.trail, params, departure)
    if params is None:
        change = jax.tree.map(lambda u: _update_leaf(weight, u, None), update)
    else:
        change = jax.tree.map(functools.partial(_update_leaf, weight), update, trail.point)
    residual = departure.norm
    if motion:
        pressed = jnp.minimum(jnp.maximum(motion.residual, motion.descent), residual)
        residual = trees.where(motion.changed & ~motion.jumped, pressed, residual)
    logged = lax.stop_gradient(Logged(residual, departure.momentum))
    logged = trees.where(departure.accepted, logged, old.logged)
    return change, old._replace(trail=trail, refusals=refusals, logged=logged)


Optimizer: TypeAlias = optax.GradientTransformationExtraArgs


def blank_of(state: PackedState) -> Unpacked:
    """What a momentum method's state is unpacked by."""
    return blank(has_own_estimator(state))


@jax.jit
@kernel
def first_state(rule: Rule, params: Tree, given: Scalar | None) -> PackedState:
    """The state before any gradient."""
    state = rule.init(params, given)
    own = not hasattr(state.tuning.estimator, "log_ratios")
    return pack(around(state, rule.safeguard), blank(own))


@jax.jit
@kernel
def _update(
    rule: Rule, given: PackedState, grad: Tree, params: Tree | None, fixed: Scalar | None
) -> tuple[Tree, PackedState]:
    old = unpack(given, blank_of(given))
    state, trail, motion = old.optimizer, old.trail, None
    if params is not None:
        params, grad = (trees.cast_like(tree, trail.point) for tree in (params, grad))
        taken, motion, trail = arrive(trail, params, state, grad)
        state = state._replace(last_step=taken)
    step = rule.step(state, grad, fixed, motion=motion)
    departure = Departure(
        step.weights.accepted, step.norm, step.length, step.step_size, step.weights.momentum
    )
    change, new = leave(
        old._replace(optimizer=step.state, trail=trail), params, step.update, departure, motion
    )
    return change, pack(new, blank_of(given))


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
