"""From what orbax restores without a template to today's states."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaptax._arrays import control
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Tree
from adaptax._compat import format2, format4
from adaptax._constrained.newton import state as newton
from adaptax._constrained.newton.state import NewtonState, Stage
from adaptax._constrained.state import ConstrainedState, InteriorState
from adaptax._metric import layout, optax_shell
from adaptax._metric.state import AutoState
from adaptax._momentum.estimator import CAPACITY, EstimatorState
from adaptax._momentum.following import trail
from adaptax._momentum.state import FORMAT, AdaptiveState
from adaptax._solver.report.result import History
from adaptax._solver.states import Block, SolverState
from adaptax._solver.stopping.check import state as checks


def migrate(restored: Any, template: Tree) -> Tree:
    """Turn a checkpoint of any released format into today's state.

    Args:
        restored: What orbax restores when it is given no template: dictionaries, lists and arrays.
            Or an unpickled state, if an optimiser from an earlier release is to follow `params`.
        template: A tree like the one that was saved, as this release makes it. For an optimiser
            that is what `init` gives, and for a solver the `state` of the same call with
            `max_steps=0`. It may hold any number of states, among other things.

    Returns:
        The checkpoint's contents, in the containers and with the sharding of `template`.

    >>> import adaptax
    >>> template = dict(rates=adaptax.rate_estimator(window=1).init())
    >>> saved = dict(log_ratios=[-0.7], seen=2, norm=1.0, earlier_norm=2.0, rate=0.5)
    >>> float(migrate(dict(rates=saved), template)["rates"].rate)
    0.5
    """
    return jax.tree.map(_placed, _rebuilt(restored, template, "restored"), template)


def _placed(leaf: Any, like: Any) -> Any:
    if not isinstance(like, jax.Array | jax.ShapeDtypeStruct):
        return leaf
    leaf = jnp.asarray(leaf, like.dtype)
    return (
        leaf
        if like.sharding is None or not getattr(like, "committed", True)
        else jax.device_put(leaf, like.sharding)
    )


def _rebuilt(saved: Any, like: Tree, path: str) -> Tree:
    """`saved`, in the containers of `like`."""
    if isinstance(saved, History):
        saved = saved._asdict() | vars(saved)
    if hasattr(saved, "_asdict"):
        saved = saved._asdict()
    if isinstance(saved, Mapping):
        saved = format4.upgraded(type(like), saved)
    if isinstance(like, EstimatorState) and like.log_ratios.shape[-1] == CAPACITY:
        saved = format4.with_room(saved, CAPACITY)
    if isinstance(like, History) and isinstance(saved, Mapping):
        saved = dict.fromkeys(History.NAMES, np.full(np.shape(like.rate), np.nan)) | dict(saved)
    if isinstance(like, SolverState) and isinstance(saved, Mapping):
        block = like.block and Block.first(jnp.zeros(like.steps.shape))
        check = like.check and checks.forgotten(like.check, jnp.asarray(True))
        saved = dict(block=block, check=check) | {k: v for k, v in saved.items() if v is not None}
    if isinstance(like, trail.Following) and isinstance(saved, Mapping) and "trail" not in saved:
        return _followed(_rebuilt(saved, like.optimizer, path))
    if isinstance(like, AutoState) and isinstance(saved, Mapping) and "learned" in saved:
        return _from_format2(saved, like, path)
    if isinstance(like, InteriorState) and isinstance(saved, Mapping) and "newton" not in saved:
        old = jax.tree.map(jnp.asarray, _rebuilt(saved, like.lagrangian, path))
        return InteriorState(_handed_over(old), old)
    if isinstance(like, AdaptiveState | AutoState | trail.Following | NewtonState):
        version = np.asarray(_child(saved, "version", path))
        if np.any(version > FORMAT):
            raise ValueError(f"{path} was saved by a later release of adaptax. Upgrade to open it.")
        saved = {**saved, "version": np.full_like(version, FORMAT)}
    if jax.tree_util.all_leaves([like]):
        if isinstance(saved, Mapping) or np.shape(saved) != np.shape(like):
            found = "a dictionary" if isinstance(saved, Mapping) else f"shape {np.shape(saved)}"
            raise ValueError(f"{path} has {found}, where the template has shape {np.shape(like)}.")
        return np.asarray(saved) if isinstance(saved, list) else saved
    children, structure = jax.tree.flatten_with_path(like, is_leaf=lambda node: node is not like)
    parts = []
    for (key,), child in children:
        name = next(getattr(key, kind) for kind in ("name", "key", "idx") if hasattr(key, kind))
        empty = not jax.tree.leaves(child)
        parts.append(
            child if empty else _rebuilt(_child(saved, name, path), child, f"{path}[{name!r}]")
        )
    return jax.tree.unflatten(structure, parts)


def _followed(state: Tree) -> trail.Following:
    """An optimiser's state of format 1 or 3, with no point known."""
    wrap = optax_shell.following if isinstance(state, AutoState) else trail.following
    return control.for_each(wrap, state.version)(jax.tree.map(jnp.asarray, state))


def _handed_over(old: ConstrainedState) -> NewtonState:
    """The state of Newton steps that have left a solve of format 3 to the augmented Lagrangian."""

    def member(old: ConstrainedState) -> NewtonState:
        x, y = Space(old.inner.best.x, True).vector(old.inner.best.x), old.outer.multipliers
        new = newton.init(x, y)
        return new._replace(
            point=new.point._replace(y=y),
            phase=jnp.full_like(new.phase, Stage.HANDED_OVER),
            steps=jnp.maximum(old.inner.steps, 0),
            grad_evals=old.inner.grad_evals,
            status=old.outer.status,
        )

    return control.for_each(member, old.outer.status)(old)


def _child(saved: Any, name: Any, path: str) -> Any:
    if dataclasses.is_dataclass(saved):
        saved = vars(saved)
    if isinstance(saved, Mapping):
        if found := [saved[key] for key in (name, str(name)) if key in saved]:
            return found[0]
    elif isinstance(saved, list | tuple) and isinstance(name, int) and name < len(saved):
        return saved[name]
    raise ValueError(
        f"{path} has no {name!r}, which the template has. Make the template with the same "
        'parameters and options. For a solver state of format 1, name method="hb".'
    )


def _from_format2(saved: Mapping, like: AutoState, path: str) -> AutoState:
    learned = saved["learned"]
    last_step, last_grad = (
        _rebuilt(saved[k], like.last_step, f"{path}[{k!r}]") for k in ("last_step", "last_grad")
    )
    tuning = "tuning" in learned and _rebuilt(learned["tuning"], like.tuning, f"{path}['learned']")
    state = format2.from_fields(saved, last_step, last_grad, tuning)
    if not tuning:
        state = state._replace(tuning=like.tuning)
    if not set(state.metrics) <= set(like.metrics):
        raise ValueError(
            f"{path} holds another metric than the template. Leave metric out of that."
        )

    def fit(state: AutoState, like: AutoState) -> AutoState:
        state = state._replace(
            dense=state.dense or like.dense, columns=state.columns or like.columns
        )
        return layout.fitted(state, like, layout.space_of(like))

    return control.for_each(fit, state.version)(*jax.tree.map(jnp.asarray, (state, like)))
