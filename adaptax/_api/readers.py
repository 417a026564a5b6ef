"""Reading an optimiser's state, and plotting a result's history."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import checks, control, trees
from adaptax._arrays.trees import Tree
from adaptax._metric.auto import blank_of
from adaptax._metric.state import AutoState, Phase
from adaptax._momentum.conjugate import ConjugateState
from adaptax._momentum.following import Trail
from adaptax._momentum.noise import Noise
from adaptax._momentum.optax_shell import _was_changed
from adaptax._momentum.state import MomentumState, PackedState, unpack
from adaptax._solver import estimates
from adaptax._solver.check.state import CheckState
from adaptax._solver.estimates import OptimizerState
from adaptax._solver.results import Result


def _find(state: Tree) -> OptimizerState | PackedState:
    kinds = OptimizerState | PackedState
    # A check's conjugate gradients are not an optimiser.
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kinds | CheckState))
    found = [node for node in nodes if isinstance(node, kinds)]
    if len(found) != 1:
        advice = "Pass the part of it that holds the one you mean." if found else "Pass its state."
        raise ValueError(
            f"Expected one adaptax optimiser in the state, found {len(found)}. {advice}"
        )
    return trees.unboxed(found[0])


def _opened(found: OptimizerState | PackedState) -> tuple[OptimizerState, Trail | None]:
    if not isinstance(found, PackedState):
        return found, None
    whole = unpack(found, blank_of(found))
    return whole.optimizer, None if found.point is None else whole.trail


@functools.partial(jax.jit, static_argnums=0)
def _read(reader: Callable, found: OptimizerState | PackedState, *rest: Tree) -> Any:
    """`reader(optimizer, trail, *rest)`, for each member of a batch."""

    def member(found: OptimizerState | PackedState, *rest: Tree) -> Any:
        return reader(*_opened(found), *rest)

    return control.for_each(member, found.version)(found, *rest)


def _rate(state: OptimizerState, _: Trail | None) -> Array:
    return estimates.rate(state)


def _estimates(state: OptimizerState, _: Trail | None) -> estimates.Estimates:
    return estimates.read(state)


def _noise(state: OptimizerState, _: Trail | None) -> Array:
    if isinstance(state, ConjugateState):
        return jnp.zeros_like(state.rate)
    return Noise.of(state.tuning.noise).detected


def _iterate(state: MomentumState | AutoState, trail: Trail | None, params: Tree) -> Tree:
    last_step, last_grad, point = (
        tree if tree is None else checks.like("params", params, "the optimiser's parameters", tree)
        for tree in (state.last_step, state.last_grad, trail and trail.point)
    )
    tuning, anchor = state.tuning, trees.combine((1, params), (-1, last_step))
    if isinstance(state, AutoState):
        behind, lags = anchor, state.phase != Phase.MOMENTUM
    else:
        behind = trees.combine((1, anchor), (-1 / tuning.lipschitz.constant, last_grad))
        begun = (tuning.estimator.seen > 0) | ~tuning.lipschitz.probing
        lags = state.lookahead & begun & ~Noise.of(tuning.noise).is_noisy
    lags &= ~tuning.backtrack.is_settled
    if trail:
        trail = trail._replace(point=point)
        lags &= ~_was_changed(trail, trees.cast_like(params, last_step), last_step)
    return trees.where(lags, behind, params)


def get_rate(state: Tree) -> Array:
    """The estimated factor by which the gradient norm falls at each step."""
    return _read(_rate, _find(state))


def get_mu(state: Tree) -> Array:
    """The estimated strong convexity constant, in the problem's own units."""
    return _read(_estimates, _find(state)).mu


def get_lipschitz(state: Tree) -> Array:
    """The L in use or, where a metric is learned, the estimated one in the problem's own units."""
    return _read(_estimates, _find(state)).lipschitz


def get_noise(state: Tree) -> Array:
    """The root mean square norm of the noise detected in the gradient, or 0 if there is none.

    Rounding counts as noise, so after a run has converged this can be of that size.
    """
    return _read(_noise, _find(state))


def get_iterate(state: Tree, params: Tree) -> Tree:
    """The method's iterate, given the point where the next gradient is to be taken.

    For a look-ahead method this is the gradient step from the last gradient point, and with a
    learned metric the last point kept. For others it is `params`, as it is wherever a later link
    or a projection changed the last update. Only an optimiser that is given `params` can tell that.
    """
    found = _find(state)
    return params if isinstance(found, ConjugateState) else _read(_iterate, found, params)


def plot_history(result: Result) -> Any:
    """Plot the norm, rate and value of a solve, or of each in a batch, and return the figure."""
    if result.history is None:
        raise ValueError("This result has no history. Solve with history=True.")
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot_history needs matplotlib: pip install matplotlib") from error
    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    length = int(np.max(result.grad_evals))
    for axis, label, series in zip(
        axes, ("gradient norm", "rate", "value"), jax.tree.leaves(result.history)[:3], strict=True
    ):
        axis.plot(np.asarray(series).reshape(-1, series.shape[-1])[:, :length].T)
        axis.set(xlabel="step", ylabel=label)
    if np.any(np.asarray(result.history.grad_norm) > 0):
        axes[0].set_yscale("log")
    return figure
