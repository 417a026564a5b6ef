"""What an optax optimiser remembers of the parameters, and of the loop that moves them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import mesh, trees
from adaptax._arrays.trees import Tree


class Scaling(NamedTuple):
    """How the loop scales an update."""

    factor: Array  # The multiple of its update by which the loop last moved.
    gain: Array  # A steady factor that updates are divided by, since it is only a change of unit.
    drag: Array  # A further one that comes from a clip, which only the momentum is divided by.
    groups: Array  # The fields of a `Groups`.


class Groups(NamedTuple):
    """How the loop scales single entries of an update, as it does for a group's own rate."""

    least: Array  # The extreme factors of the last step that it changed.
    greatest: Array
    lower: Array  # The same if they have proved steady, and otherwise 0.
    upper: Array


class Trail(NamedTuple):
    """The last point kept, where the state's last gradient was taken, and the step from it."""

    point: Tree
    known: Array  # Whether `params` was given there.
    direct: Array  # Whether the last update set out from there, and not from a point refused.
    length: Array  # Of the longest earlier step whose rounding the next one carries.
    step_size: Array  # The weight of the gradient in that step, or 0 if it is a metric's.
    response: Scaling


def init(optimizer: Any, follows: bool) -> Trail:
    """That of a method's state, with no point known. Unless it `follows`, it has room for none."""
    dtype = optimizer.reach.dtype
    ones = (jnp.ones((), dtype) for _ in range(3))
    trail = Trail(
        point=None,
        known=jnp.asarray(False),
        direct=jnp.asarray(False),
        length=jnp.zeros((), dtype),
        step_size=jnp.zeros((), dtype),
        response=Scaling._make([*ones, jnp.zeros(len(Groups._fields), dtype)]),
    )
    point = trees.zeros_like(optimizer.last_step) if follows else None
    return mesh.alike(trail, optimizer.reach)._replace(point=point)


class Departure(NamedTuple):
    """How an optimiser left the point where a gradient was taken."""

    accepted: Array  # If not, it went back towards the last point kept.
    norm: Array  # Of the gradient there, and NaN if the point was not finite.
    length: Array  # Of the step that led to the point.
    step_size: Array


def extended(old: Trail, params: Tree | None, departure: Departure) -> Trail:
    """The trail after an update from `params`."""
    if params is None:
        return old._replace(known=jnp.zeros_like(old.known))
    accepted, _, length, step_size = departure
    length = lax.stop_gradient(trees.where(length < jnp.inf, length, 0))
    return old._replace(
        point=trees.where(accepted, params, old.point),
        known=old.known | accepted,
        direct=accepted,
        length=trees.where(old.direct, length, jnp.maximum(length, old.length)),
        step_size=trees.where(accepted, step_size, old.step_size),
    )
