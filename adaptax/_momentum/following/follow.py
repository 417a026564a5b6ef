"""The two ends of an optax optimiser's step, by which it follows the parameters.

The maths is in `motion` and `trail`. Here it is skipped if the update was applied as given.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import branches, fences, packing, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Tree
from adaptax._momentum import noise
from adaptax._momentum.following import motion
from adaptax._momentum.following.motion import Motion, Sums, Vectors
from adaptax._momentum.following.trail import Departure, Trail, extended
from adaptax._momentum.noise import Noise
from adaptax._momentum.packed import Unpacked

RETREATS = 20  # Each keeps a tenth of the step, so that after this many none is left in any dtype.


def _vectors(trail: Trail, params: Tree, proposed: Tree, grad: Tree = None) -> Vectors:
    pack = packing.of_small_leaves(params).pack
    return Vectors(
        pack(params), pack(trail.point), pack(proposed), [] if grad is None else pack(grad)
    )


def changed(trail: Trail, params: Tree, proposed: Tree) -> Array:
    """Whether the loop changed the `proposed` step."""
    masks = _vectors(trail, params, proposed).each(motion.departs, trail)
    inner = InnerProduct.giving(trail.length)
    flags = [mask.any() for mask in masks]
    flags = [inner.total(f.astype(jnp.int32)) > 0 if inner.shards(f) else f for f in flags]
    return functools.reduce(operator.or_, flags)


_unfolded_leaf = jax.jit(motion.unfolded)


@jax.jit
def _taken_leaf(
    trail: Trail, measured: Array, absorbed: Array, x: Array, point: Array, u: Array
) -> Array:
    # The step is overwritten only once it has been measured.
    u = fences.after(u, measured)
    return noise.absorbing(absorbed, u, motion.taken(trail, x, point, u))


@jax.jit
def _update_leaf(weight: Array, update: Array, point: Array | None) -> Array:
    # The parameters are overwritten only once the new point, which reads them, is known.
    return trees.combine((weight if point is None else fences.after(weight, point), update))


def arrive(trail: Trail, params: Tree, state: Any, grad: Tree) -> tuple[Tree, Motion, Trail]:
    """The step that was taken, what the loop did, and the trail with what that shows of it."""

    def look(
        old: tuple, enabled: Array, trail: Trail, params: Tree, grad: Tree, array: Array
    ) -> tuple:
        step, _, groups = old
        trail = _grouped(trail, groups)
        turned, longest = lax.stop_gradient(motion.bearing(trail, _vectors(trail, params, step)))
        params = jax.tree.map(
            functools.partial(_unfolded_leaf, turned, longest), params, trail.point, step
        )
        vectors = _vectors(trail, params, step, grad)
        new = fences.fence(motion.regrouped(*lax.stop_gradient((trail, vectors))))
        trail = _grouped(trail, jnp.where(enabled, jnp.stack(new), groups))
        sums = motion.measure(trail, vectors)
        scalars = trail._replace(point=None), sums.vv, Noise.of(array).absorbed
        taken = jax.tree.map(functools.partial(_taken_leaf, *scalars), params, trail.point, step)
        return taken, jnp.stack(sums), trail.response.groups

    # The sums cross the branch as one array, since XLA copies each scalar that does.
    enabled = changed(trail, params, state.last_step)
    old = state.last_step, jnp.zeros(len(Sums._fields), trail.length.dtype), trail.response.groups
    known = _grouped(trail, None), params, grad, state.tuning.noise
    step, sums, groups = branches.when_rare(enabled, look, old, *known)
    trail = _grouped(trail, groups)
    shown = motion.interpret(trail, Sums(*sums), trees.epsilon(params))
    found, response = fences.fence(trees.where(enabled, shown, motion.as_given(trail)))
    return step, found, trail._replace(response=response)


def _grouped(trail: Trail, groups: Any) -> Trail:
    return trail._replace(response=trail.response._replace(groups=groups))


def leave(
    old: Unpacked, params: Tree | None, update: Tree, departure: Departure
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
        weight, trail = fences.fence((weight, trail), old)
        change = jax.tree.map(functools.partial(_update_leaf, weight), update, trail.point)
    return change, old._replace(trail=trail, refusals=refusals)
