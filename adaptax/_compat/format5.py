"""From an optax optimiser's state of formats 1 to 5, with a leaf for each scalar, to today's."""

import functools
from typing import Any

import jax
import numpy as np

from adaptax._arrays import control, trees
from adaptax._arrays.trees import Tree
from adaptax._metric import optax_shell
from adaptax._metric.state import AutoState
from adaptax._momentum import packed
from adaptax._momentum.packed import PackedState, Unpacked
from adaptax._momentum.state import FORMAT, MomentumState


def converted(fun: Any, version: Any, *given: Tree) -> Any:
    """`fun` of each member of a saved batch, in NumPy arrays of the saved precision."""
    wide = any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(given))
    with jax.enable_x64(jax.enable_x64.value or wide):
        return jax.device_get(jax.jit(control.for_each(fun, version))(*given))


def _pack(follows: bool, optimizer: Any, trail: Any, region: Any) -> PackedState:
    optimizer = optimizer._replace(version=np.int32(FORMAT))
    if isinstance(optimizer, AutoState):
        new = optax_shell.around(optimizer)
        return optax_shell.pack(new._replace(trail=trail or new.trail, region=region or new.region))
    new = packed.around(optimizer, follows)
    own = not hasattr(optimizer.tuning.estimator, "log_ratios")
    return packed.pack(new._replace(trail=trail or new.trail), packed.blank(own))


def in_loop(optimizer: Any, trail: Any = None, region: Any = None, follows: bool = True) -> Any:
    """From a method's state, with the trail and the trust region that it had from format 4."""
    parts = trees.unboxed((optimizer, trail, region))
    new = converted(functools.partial(_pack, follows), parts[0].version, *parts)

    # NNX holds each array in a box.
    def boxed(like: Tree, tree: Tree) -> Tree:
        return jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(tree))

    vectors = {
        name: boxed(optimizer.last_step, getattr(new, name))
        for name in ("last_step", "last_grad", "point")[: 2 + follows]
    }
    return jax.tree.map(functools.partial(boxed, optimizer.version), new)._replace(**vectors)


def unpacked(state: PackedState) -> Unpacked:
    """The parts of a state, or of a batch of them."""
    state = trees.unboxed(state)
    opened = functools.partial(packed.unpack, like=optax_shell.blank_of(state))
    return converted(opened, state.version, state)


def standalone(state: Any) -> Any:
    """A pickled method's state as an optax optimiser's, if that is what it may have been.

    A pickle is opened from the inside out, so a solver's state has yet to undo this with `held`.
    From format 4 only the published form had no state around it.
    """
    early = bool(np.all(np.asarray(trees.unboxed(state.version)) < 4))
    if isinstance(state, MomentumState):
        return in_loop(state, follows=early)
    return in_loop(state) if early and len(state.metrics) < 2 and not state.mirror else state


def held(state: Any) -> Any:
    """The inverse of `standalone`."""
    if not isinstance(state, PackedState):
        return state
    own = unpacked(state).optimizer
    if isinstance(own, AutoState) and own.dense:
        own = own._replace(diagonal=None)
    boxes = dict(version=state.version, last_step=state.last_step, last_grad=state.last_grad)
    return own._replace(**boxes)


def following(_: Any, optimizer: Any, trail: Any, region: Any) -> PackedState:
    """From the pickled fields of formats 4 and 5."""
    return in_loop(held(optimizer), trail, region)
