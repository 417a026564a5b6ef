"""The two ends of an optax optimiser's step, by which it follows the parameters.

The maths is in `motion` and `trail`. Here it is skipped if the update was applied as given.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import compiler, control, packing, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Tree
from adaptax._momentum import noise
from adaptax._momentum.following import motion
from adaptax._momentum.following.motion import Motion, Vectors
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
    u = compiler.after(u, measured)
    return noise.absorbing(absorbed, u, motion.taken(trail, x, point, u))


@jax.jit
def _update_leaf(weight: Array, update: Array, point: Array | None) -> Array:
    # The parameters are overwritten only once the new point, which reads them, is known.
    return trees.combine((weight if point is None else compiler.after(weight, point), update))


def arrive(trail: Trail, params: Tree, state: Any, grad: Tree) -> tuple[Tree, Motion, Trail]:
    """The step that was taken, what the loop did, and the trail with what that shows of it."""

    def look(given: tuple) -> tuple:
        step, *_ = given
        turned, longest = lax.stop_gradient(motion.bearing(trail, _vectors(trail, params, step)))
        x = jax.tree.map(
            functools.partial(_unfolded_leaf, turned, longest), params, trail.point, step
        )
        vectors = _vectors(trail, x, step, grad)
        new = _grouped(trail, lax.stop_gradient(jnp.stack(motion.regrouped(trail, vectors))))
        sums = motion.measure(new, vectors)
        scalars = new._replace(point=None), sums.vv, Noise.of(state.tuning.noise).absorbed
        taken = jax.tree.map(functools.partial(_taken_leaf, *scalars), x, trail.point, step)
        return taken, *motion.interpret(new, sums, trees.epsilon(params))

    same = state.last_step, *motion.as_given(trail)
    step, found, response = control.when(changed(trail, params, state.last_step), look, same)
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
        change = jax.tree.map(functools.partial(_update_leaf, weight), update, trail.point)
    return change, old._replace(trail=trail, refusals=refusals)
