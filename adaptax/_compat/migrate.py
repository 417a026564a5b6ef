"""From what orbax restores without a template to today's states."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaptax._arrays import control
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Tree, unboxed
from adaptax._compat import format2, format5
from adaptax._compat.format5 import upgraded, with_room
from adaptax._constrained.state import (
    ConstrainedState,
    InteriorState,
    NewtonState,
    Stage,
    newton_state,
)
from adaptax._metric.dense import forgotten
from adaptax._metric.state import AutoState, fitted_to, space_of
from adaptax._momentum.estimator import CAPACITY, EstimatorState
from adaptax._momentum.state import FORMAT, MomentumState, PackedState
from adaptax._solver.check import state as checks
from adaptax._solver.results import History
from adaptax._solver.states import Block, SolveState


def migrate(restored: Any, template: Tree) -> Tree:
    """Turn a checkpoint of any released format into today's state.

    Args:
        restored: What orbax restores when it is given no template: dictionaries, lists and arrays.
            Or an unpickled state.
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
    like = jax.tree.map(_concrete, template)
    return jax.tree.map(_placed, _rebuilt(restored, like, "restored"), template)


def _concrete(like: Any) -> Any:
    """Zeros that take no memory, for what `jax.eval_shape` gives."""
    if not isinstance(like, jax.ShapeDtypeStruct) or not isinstance(like.dtype, np.dtype):
        return like
    return np.broadcast_to(np.zeros((), like.dtype), like.shape)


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
    if hasattr(saved, "get_metadata"):  # One of NNX's boxes.
        saved = dict(value=unboxed(saved)) if hasattr(like, "get_metadata") else unboxed(saved)
    if hasattr(saved, "_asdict"):
        saved = saved._asdict()
    if isinstance(saved, Mapping):
        saved = upgraded(type(like), saved)
    if isinstance(like, EstimatorState) and like.log_ratios.shape[-1] == CAPACITY:
        saved = {**saved, "log_ratios": with_room(saved["log_ratios"], CAPACITY)}
    roomy = isinstance(like, PackedState) and getattr(like.ratios, "shape", ())[-1:] == (CAPACITY,)
    if roomy and "ratios" in saved:
        saved = {**saved, "ratios": with_room(saved["ratios"], CAPACITY)}
    if isinstance(like, History) and isinstance(saved, Mapping):
        saved = dict.fromkeys(like._fields[:-1], np.full(np.shape(like.rate), np.nan)) | dict(saved)
    if isinstance(like, SolveState) and isinstance(saved, Mapping):
        block = like.block and Block.first(jnp.zeros(like.steps.shape))
        check = like.check and checks.forgotten(like.check, jnp.asarray(True))
        saved = dict(block=block, check=check) | {k: v for k, v in saved.items() if v is not None}
    if isinstance(like, PackedState) and isinstance(saved, Mapping) and "numbers" not in saved:
        return _packed(saved, like, path)
    flat = isinstance(like, Mapping) and {"version", "numbers", "counts"} <= like.keys()
    if flat and isinstance(saved, Mapping) and "numbers" not in saved:
        return _packed_in_mapping(saved, like, path)
    if isinstance(like, AutoState) and isinstance(saved, Mapping) and "learned" in saved:
        return _from_format2(saved, like, path)
    if isinstance(like, InteriorState) and isinstance(saved, Mapping) and "newton" not in saved:
        old = jax.tree.map(jnp.asarray, _rebuilt(saved, like.lagrangian, path))
        return InteriorState(_handed_over(old), old)
    if isinstance(like, MomentumState | AutoState | PackedState | NewtonState):
        version = _child(saved, "version", path)
        if np.any(np.asarray(jax.tree.leaves(version)) > FORMAT):
            raise ValueError(f"{path} was saved by a later release of adaptax. Upgrade to open it.")
        saved = {**saved, "version": jax.tree.map(lambda v: np.full_like(v, FORMAT), version)}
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


def _packed(saved: Mapping, like: PackedState, path: str) -> PackedState:
    """From an optimiser's state of formats 1 to 5."""
    if isinstance(saved.get("version"), Mapping):  # NNX saves each array in a box.
        saved = jax.tree.map(lambda box: jax.tree.leaves(box)[0], saved, is_leaf=_is_box)
    saved = unboxed(saved)
    parts = format5.unpacked(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), like))
    own, layers = parts.optimizer, {}
    if isinstance(own, AutoState) and own.dense:
        own = own._replace(diagonal=None)
    if "trail" in saved:
        layers = _rebuilt(saved, dict(trail=parts.trail, region=parts.region), path)
        saved, path = saved["optimizer"], f"{path}['optimizer']"
    new = format5.in_loop(_rebuilt(saved, own, path), **layers, follows=like.point is not None)
    return jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(new))


def _packed_in_mapping(saved: Mapping, like: Any, path: str) -> Tree:
    """The same for `nnx.state`, which turns each named tuple into a mapping with no None in it."""
    fields: dict = dict.fromkeys(PackedState._fields) | dict(like)
    if isinstance(fields["metric"], Mapping):
        fields["metric"] = dict(fields["metric"])
    new = _packed(saved, PackedState(**fields), path)
    leaves = jax.tree.leaves({name: getattr(new, name) for name in like})
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _is_box(node: Any) -> bool:
    return isinstance(node, Mapping) and list(node) == ["value"] and hasattr(node["value"], "shape")


def _handed_over(old: ConstrainedState) -> NewtonState:
    """The state of Newton steps that have left a solve of format 3 to the augmented Lagrangian."""

    def member(old: ConstrainedState) -> NewtonState:
        x, y = Space(old.inner.best.x, True).vector(old.inner.best.x), old.outer.multipliers
        new = newton_state(x, y)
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
        empty = jax.tree.map(np.zeros_like, like.tuning.estimator)
        state = state._replace(tuning=state.tuning._replace(estimator=empty))
    if not set(state.metrics) <= set(like.metrics):
        raise ValueError(
            f"{path} holds another metric than the template. Leave metric out of that."
        )

    def fit(state: AutoState, like: AutoState) -> AutoState:
        fresh = like.dense and forgotten(like.dense)
        state = state._replace(dense=state.dense or fresh, columns=state.columns or like.columns)
        return fitted_to(state, like, space_of(like))

    return control.for_each(fit, state.version)(*jax.tree.map(jnp.asarray, (state, like)))
