"""Read an optimiser's estimates out of any state that holds it."""

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import checks, trees
from adaptax._arrays.trees import Tree
from adaptax._step.state import AdaptiveState


def _find(state: Tree) -> AdaptiveState:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, AdaptiveState))
    found = [node for node in nodes if isinstance(node, AdaptiveState)]
    if len(found) != 1:
        advice = "Pass the part of it that holds the one you mean." if found else "Pass its state."
        raise ValueError(
            f"Expected one adaptax optimiser in the state, found {len(found)}. {advice}"
        )
    return found[0]


def get_rate(state: Tree) -> Array:
    """The estimated factor by which the gradient norm falls at each step."""
    return _find(state).tuning.rate


def get_mu(state: Tree) -> Array:
    """The strong convexity constant that the rate implies."""
    return _find(state).tuning.mu


def get_lipschitz(state: Tree) -> Array:
    """The L in use."""
    return _find(state).tuning.lipschitz.value


def get_iterate(state: Tree, params: Tree) -> Tree:
    """The method's iterate, given the point where the next gradient is to be taken.

    For a look-ahead method this is the gradient step from the last gradient point; for others it
    is `params`. It assumes that the last update was applied unscaled.
    """
    found = _find(state)
    checks.same_shapes("params", params, "the optimiser's parameters", found.last_step)

    def iterate(found: AdaptiveState, params: Tree) -> Tree:
        step = 1 / found.tuning.lipschitz.value
        behind = trees.combine((1, params), (-1, found.last_step), (-step, found.last_grad))
        return trees.where(found.lookahead, behind, params)

    for _ in range(jnp.ndim(found.lookahead)):
        iterate = jax.vmap(iterate)
    return iterate(found, params)
