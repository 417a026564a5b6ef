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


@jax.jit
def _logged(state: PackedState) -> tuple[Array, Array, Array]:
    def member(state: PackedState) -> tuple[Array, Array, Array]:
        whole = unpack(state, blank_of(state))
        size, momentum = whole.trail.step_size, whole.logged.momentum
        size, momentum = (jnp.where(size > 0, weight, jnp.nan) for weight in (size, momentum))
        return whole.logged.residual, size, momentum

    return control.for_each(member, state.version)(state)


def _of_a_loop(state: Tree) -> tuple[Array, Array, Array]:
    if not isinstance(found := _find(state), PackedState):
        raise TypeError("This is a solver's state. Read result.grad_norm, or pass history=True.")
    return _logged(found)


def get_residual(state: Tree) -> Array:
    """The norm that vanishes at the loop's own fixed point. It is infinite before any gradient.

    That is the gradient's norm, less what bounds, a freeze or a projection hold back. It belongs to
    the last point kept, so no probe or retreat changes it. When it is small, take `get_iterate`.
    """
    return _of_a_loop(state)[0]


def get_step_size(state: Tree) -> Array:
    """The weight of the gradient in the last momentum step, or NaN if a metric took the step."""
    return _of_a_loop(state)[1]


def get_momentum(state: Tree) -> Array:
    """The weight that the last momentum step gave the one before, or NaN likewise."""
    return _of_a_loop(state)[2]


def get_iterate(state: Tree, params: Tree) -> Tree:
    """The method's iterate, given the point where the next gradient is to be taken.

    For a look-ahead method this is the gradient step from the last gradient point, and with a
    learned metric the last point kept. For others it is `params`, as it is wherever a later link
    or a projection changed the last update. Only an optimiser that is given `params` can tell that.
    """
    found = _find(state)
    return params if isinstance(found, ConjugateState) else _read(_iterate, found, params)


def _carried_on(series: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Rows in which each entry after a member's last is that one again."""
    places = np.minimum(np.arange(ends.max()), ends[:, None] - 1)
    return np.take_along_axis(series, places, axis=1)


def plot_history(result: Result) -> Any:
    """Plot a solve's norm, rate and value, and any tracked scalars, and return the figure.

    A batch is drawn as its median, with a band from the 10th to the 90th percentile. A member that
    has ended keeps its last value in both.
    """
    if (history := result.history) is None:
        raise ValueError("This result has no history. Solve with history=True.")
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot_history needs matplotlib: pip install matplotlib") from error
    shape = np.shape(history.rate)
    columns = {"gradient norm": history.grad_norm, "rate": history.rate, "value": history.value}
    for path, leaf in jax.tree.leaves_with_path(history.tracked):
        if leaf.shape == shape and not jnp.iscomplexobj(leaf):
            columns["tracked" + jax.tree_util.keystr(path)] = leaf
    rows = {label: np.asarray(c, float).reshape(-1, shape[-1]) for label, c in columns.items()}
    filled = ~np.all(np.isnan(list(rows.values())), axis=0)
    ends = np.max(filled * np.arange(1, shape[-1] + 1), axis=1, initial=1)

    figure, axes = pyplot.subplots(
        1, len(rows), figsize=(3.7 * len(rows), 3.2), layout="constrained"
    )
    for axis, (label, series) in zip(axes, rows.items(), strict=True):
        series = np.nan_to_num(_carried_on(series, ends), nan=np.inf, posinf=np.inf, neginf=-np.inf)
        low, median, high = np.quantile(series, [0.1, 0.5, 0.9], axis=0, method="nearest")
        axis.plot(median)
        if len(shape) > 1:
            axis.fill_between(np.arange(len(median)), low, high, alpha=0.3, linewidth=0)
        axis.set(xlabel="step", ylabel=label)
        if (
            label not in ("rate", "value")
            and np.all(series >= 0)
            and np.any(np.isfinite(series) & (series > 0))
        ):
            axis.set_yscale("log")
    return figure
