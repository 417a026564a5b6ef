"""Read an optimiser's estimates out of any state that holds it."""

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import checks, control, trees
from adaptax._arrays.trees import Tree
from adaptax._arrays.vectors import Blocks
from adaptax._metric import optax_shell
from adaptax._metric.state import AutoState, Phase
from adaptax._momentum import stored
from adaptax._momentum.conjugate import ConjugateState
from adaptax._momentum.following import follow
from adaptax._momentum.following.trail import Following, Trail
from adaptax._momentum.noise import Noise
from adaptax._momentum.state import AdaptiveState
from adaptax._solver.report import estimates
from adaptax._solver.report.estimates import OptimizerState
from adaptax._solver.stopping.check.state import CheckState


def _find(state: Tree) -> OptimizerState:
    return _find_with_trail(state)[0]


def _find_with_trail(state: Tree) -> tuple[OptimizerState, Trail | None]:
    kinds = OptimizerState | Following
    # A check's conjugate gradients are not an optimiser.
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kinds | CheckState))
    found = [node for node in nodes if isinstance(node, kinds)]
    if len(found) != 1:
        advice = "Pass the part of it that holds the one you mean." if found else "Pass its state."
        raise ValueError(
            f"Expected one adaptax optimiser in the state, found {len(found)}. {advice}"
        )
    node = _unboxed(found[0])
    learns = isinstance(node, Following) and isinstance(node.optimizer, AutoState)
    node = optax_shell.opened(node) if learns else stored.opened(node)
    return (node.optimizer, node.trail) if isinstance(node, Following) else (node, None)


def _unboxed(node: Tree) -> Tree:
    """A state without the boxes that a library such as NNX puts around arrays and their trees."""
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return type(node)(*map(_unboxed, node))
    if isinstance(node, Blocks):
        return Blocks(list(map(_unboxed, node.parts)))
    leaves = jax.tree.leaves(node)
    return leaves[0] if len(leaves) == 1 and hasattr(node, "get_metadata") else node


def _estimates(state: Tree) -> estimates.Estimates:
    found = _find(state)
    return control.for_each(estimates.read, found.version)(found)


def get_rate(state: Tree) -> Array:
    """The estimated factor by which the gradient norm falls at each step."""
    return estimates.rate(_find(state))


def get_mu(state: Tree) -> Array:
    """The estimated strong convexity constant, in the problem's own units."""
    return _estimates(state).mu


def get_lipschitz(state: Tree) -> Array:
    """The L in use or, where a metric is learned, the estimated one in the problem's own units."""
    return _estimates(state).lipschitz


def get_noise(state: Tree) -> Array:
    """The root mean square norm of the noise detected in the gradient, or 0 if there is none.

    Rounding counts as noise, so after a run has converged this can be of that size.
    """
    found = _find(state)
    if isinstance(found, ConjugateState):
        return jnp.zeros_like(found.rate)
    return Noise.of(found.tuning.noise).detected


def get_iterate(state: Tree, params: Tree) -> Tree:
    """The method's iterate, given the point where the next gradient is to be taken.

    For a look-ahead method this is the gradient step from the last gradient point, and with a
    learned metric the last point kept. For others it is `params`, as it is wherever a later link
    or a projection changed the last update. Only an optimiser that is given `params` can tell that.
    """
    found, trail = _find_with_trail(state)
    if isinstance(found, ConjugateState):
        return params
    last_step, last_grad = (
        checks.like("params", params, "the optimiser's parameters", tree)
        for tree in (found.last_step, found.last_grad)
    )

    def iterate(
        found: AdaptiveState | AutoState, params: Tree, last_step: Tree, last_grad: Tree
    ) -> Tree:
        anchor = trees.combine((1, params), (-1, last_step))
        if isinstance(found, AutoState):
            return trees.where(found.phase == Phase.MOMENTUM, params, anchor)
        bound = found.tuning.lipschitz
        begun = (found.tuning.estimator.seen > 0) | ~bound.probing
        behind = trees.combine((1, anchor), (-1 / bound.constant, last_grad))
        return trees.where(
            found.lookahead & begun & ~Noise.of(found.tuning.noise).is_noisy, behind, params
        )

    point = control.for_each(iterate, found.version)(found, params, last_step, last_grad)
    if trail is None:
        return point
    kept = checks.like("params", params, "the optimiser's parameters", trail.point)

    def unless_changed(trail: Trail, point: Tree, params: Tree, last_step: Tree) -> Tree:
        changed = follow.changed(trail, trees.cast_like(params, last_step), last_step)
        return trees.where(changed, params, point)

    trail = trail._replace(point=kept)
    return control.for_each(unless_changed, found.version)(trail, point, params, last_step)
