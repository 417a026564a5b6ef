"""Fitting a saved state to a solve, whose sharding or options may have changed."""

import jax
import jax.numpy as jnp

from adaptax._arrays import trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.space import Space
from adaptax._arrays.vectors import Vector
from adaptax._metric.state import AutoState


def space_of(state: AutoState) -> Space:
    """The space that a state's metric was made in, however its parameters are sharded now."""
    like, inner = state.last_step, InnerProduct.giving(state.reach)
    if state.limited is None:
        return Space(like, True, inner)
    apart = jax.eval_shape(Space(like, False).vector, like)
    return Space(like, trees.shapes(apart) != trees.shapes(state.diagonal.scales), inner)


def fitted(state: AutoState, like: AutoState, space: Space) -> AutoState:
    """`state` with the parts and the layout of `like`, whose vectors are those of `space`."""
    if state.metrics != like.metrics:
        return state
    if (
        state.diagonal
        and state.limited
        and trees.shapes(state.diagonal) != trees.shapes(like.diagonal)
    ):
        if trees.shapes(state.last_step) != trees.shapes(space.like):
            return state
        parts = jax.tree.leaves(jax.eval_shape(Space(space.like, False).vector, space.like))
        before, after = Space(parts, not space.joined), Space(parts, space.joined)

        def move(v: Vector) -> Vector:
            return after.vector(before.tree(v))

        old, pairs = state.diagonal, state.limited.pairs
        steps, changes = map(jax.vmap(move), (pairs.steps, pairs.changes))
        state = state._replace(
            diagonal=old._replace(scales=move(old.scales), norms=move(old.norms)),
            limited=state.limited._replace(pairs=pairs._replace(steps=steps, changes=changes)),
        )
    if trees.shapes(state.mirror) != trees.shapes(like.mirror):
        state = state._replace(mirror=like.mirror)
    # Heavy ball is left if this solve has no place for it.
    state = state._replace(method=jnp.maximum(state.method, like.method))
    return state.restarted(state.phase < state.method)
