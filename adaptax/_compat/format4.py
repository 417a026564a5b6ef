"""From formats 1 to 4 to today's, which has gained a few scalars and renamed a few fields."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaptax._arrays.trees import Tree
from adaptax._metric import inexact
from adaptax._metric.probing.columns import Columns
from adaptax._metric.probing.diagonal import Diagonal
from adaptax._metric.probing.difference import Line
from adaptax._metric.region import TrustRegion
from adaptax._metric.search import Search
from adaptax._momentum import noise
from adaptax._momentum.following.trail import Groups, Scaling
from adaptax._momentum.lipschitz import LipschitzState
from adaptax._momentum.state import TuningState

# Each class's old and new name for a field that `optax.tree.get` took for another link's.
_RENAMED: dict[type, tuple[str, str]] = {
    LipschitzState: ("value", "constant"),
    TuningState: ("mu", "convexity"),
    Search: ("value", "objective"),
    Diagonal: ("scale", "scales"),
    Columns: ("done", "conjugated"),
    Line: ("slope", "derivative"),
}
# The fields that each class has gained, given one of its old scalars.
_GAINED: dict[type, tuple[str, Callable[[Any], dict[str, Tree]]]] = {
    TuningState: (
        "rate",
        lambda x: dict(baseline=noise.baseline(x.dtype), noise=noise.init(x.dtype)),
    ),
    Scaling: ("gain", lambda x: dict(groups=jnp.zeros(len(Groups._fields), x.dtype))),
    TrustRegion: ("radius", lambda x: dict(stall=inexact.init(jnp.zeros((), x.dtype)))),
}


def upgraded(kind: type, saved: Mapping) -> Mapping:
    """A class's fields as any release saved them, with today's names and none missing."""
    fields = dict(saved)
    if kind in _RENAMED and _RENAMED[kind][0] in fields:
        old, new = _RENAMED[kind]
        fields[new] = fields.pop(old)
    if kind in _GAINED and _GAINED[kind][0] in fields:
        name, make = _GAINED[kind]
        like = np.asarray(fields[name]) if isinstance(fields[name], list | float) else fields[name]
        with jax.enable_x64(jax.enable_x64.value or like.dtype == np.float64):
            gained = jax.device_get(make(like))
        # Under `vmap` a scalar has the batch's axes.
        batched = jax.tree.map(lambda x: np.broadcast_to(x, like.shape + x.shape).copy(), gained)
        fields = batched | fields
    return fields


def with_room(estimator: Mapping, capacity: int) -> Mapping:
    """An estimator's fields with a ring buffer of this capacity, as an injected window now has."""
    old = np.asarray(estimator["log_ratios"])
    room = [(0, 0)] * (old.ndim - 1) + [(0, max(capacity - old.shape[-1], 0))]
    return {**estimator, "log_ratios": np.pad(old, room)}


def unpickler(name: str, kind: Any) -> type:
    """What a pickle calls by a class's old `name`, which makes today's from the old fields."""

    def new(_: type, *fields: Tree) -> Tree:
        return kind(**upgraded(kind, dict(zip(kind._fields, fields, strict=False))))

    return type(name, (), {"__new__": new})
