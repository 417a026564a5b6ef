"""The two ends of an optax optimiser's step, by which it follows the parameters.

The maths is in `motion` and `trail`. Here it is skipped if the update was applied as given.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import branches, fences, packing, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Tree
from adaptax._momentum.following import motion
from adaptax._momentum.following.motion import Motion, Sums, Vectors
from adaptax._momentum.following.trail import Departure, Trail, extended


def _vectors(trail: Trail, params: Tree, proposed: Tree, grad: Tree = None) -> Vectors:
    pack = packing.packer(params, packing.SMALL)
    return Vectors(
        pack(params), pack(trail.point), pack(proposed), [] if grad is None else pack(grad)
    )


def changed(trail: Trail, params: Tree, proposed: Tree) -> Array:
    """Whether the loop changed the `proposed` step."""
    masks = _vectors(trail, params, proposed).each(motion.departs, trail)
    inner = InnerProduct.giving(trail.length)
    counts = [inner.total(mask.any().astype(jnp.int32)) for mask in masks]
    return functools.reduce(jnp.add, counts) > 0


@jax.jit
def _taken_leaf(trail: Trail, measured: Array, x: Array, point: Array, u: Array) -> Array:
    # The step is overwritten only once it has been measured.
    return motion.taken(trail, x, point, fences.after(u, measured))


@jax.jit
def _update_leaf(weight: Array, update: Array, point: Array | None) -> Array:
    # The parameters are overwritten only once the new point, which reads them, is known.
    return trees.combine((weight if point is None else fences.after(weight, point), update))


def arrive(trail: Trail, params: Tree, proposed: Tree, grad: Tree) -> tuple[Tree, Motion, Trail]:
    """The step that was taken, what the loop did, and the trail with what that shows of it."""

    def look(old: tuple, due: Array, trail: Trail, params: Tree, grad: Tree) -> tuple:
        step, _ = old
        sums = motion.measure(trail, _vectors(trail, params, step, grad))
        taken = functools.partial(_taken_leaf, trail._replace(point=None), sums.vv)
        return jax.tree.map(taken, params, trail.point, step), jnp.stack(sums)

    # The sums cross the branch as one array, since XLA copies each scalar that does.
    due, blank = changed(trail, params, proposed), jnp.zeros(len(Sums._fields), trail.length.dtype)
    step, sums = branches.when_rare(due, look, (proposed, blank), trail, params, grad)
    shown = motion.interpret(trail, Sums(*sums), trees.epsilon(params))
    found, response = fences.fence(trees.where(due, shown, motion.as_given(trail)))
    return step, found, trail._replace(response=response)


def leave(
    old: Trail, params: Tree | None, update: Tree, departure: Departure
) -> tuple[Tree, Trail]:
    """The update that the loop will turn into this one, and the trail after it."""
    weight, trail = 1 / old.response.gain, extended(old, params, departure)
    if params is None:
        return jax.tree.map(lambda u: _update_leaf(weight, u, None), update), trail
    weight, trail = fences.fence((weight, trail), old)
    return jax.tree.map(functools.partial(_update_leaf, weight), update, trail.point), trail
