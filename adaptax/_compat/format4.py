"""From formats 1 to 4 to today's.

That has gained a few scalars, has renamed a few fields, and keeps the check beside the optimiser.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaptax._arrays.trees import Tree, unboxed
from adaptax._compat import format5
from adaptax._metric import inexact
from adaptax._metric.probing.columns import Conjugation
from adaptax._metric.probing.diagonal import Diagonal
from adaptax._metric.probing.difference import Line
from adaptax._metric.region import TrustRegion
from adaptax._metric.search import Search
from adaptax._metric.state import AutoState
from adaptax._momentum import backtrack, noise
from adaptax._momentum.following.trail import Groups, Scaling
from adaptax._momentum.lipschitz import LipschitzState
from adaptax._momentum.state import TunerState
from adaptax._solver.states import Block, SolveState
from adaptax._solver.stopping.check.state import CheckState, Stage

# Each class's old and new name for a field that `optax.tree.get` took for another link's.
_RENAMED: dict[type, tuple[str, str]] = {
    LipschitzState: ("value", "constant"),
    TunerState: ("mu", "convexity"),
    Search: ("value", "objective"),
    Diagonal: ("scale", "scales"),
    Conjugation: ("done", "conjugated"),
    Line: ("slope", "derivative"),
}
# The fields that each class has gained, given one of its old scalars.
_GAINED: dict[type, tuple[str, Callable[[Any], dict[str, Tree]]]] = {
    TunerState: (
        "rate",
        lambda x: dict(
            baseline=noise.baseline(x.dtype),
            noise=noise.init(x.dtype),
            backtrack=backtrack.init(jnp.zeros((), x.dtype)),
            steepest=jnp.zeros((), x.dtype),
        ),
    ),
    Scaling: ("gain", lambda x: dict(groups=jnp.zeros(len(Groups._fields), x.dtype))),
    Conjugation: ("repeats", lambda x: dict(concave=jnp.zeros((), x.dtype))),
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
        fields = _made(make, unboxed(fields[name])) | fields
    if kind is SolveState and isinstance(old := fields["optimizer"], Mapping) and "check" in old:
        fields["optimizer"], fields["check"] = _separated(old)
    return fields


def _made(make: Callable, scalar: Any) -> Any:
    """`make(scalar)` in NumPy arrays, with any axes that `vmap` has given to the scalar."""
    like = np.asarray(scalar) if isinstance(scalar, list | float | int) else scalar
    with jax.enable_x64(jax.enable_x64.value or like.dtype == np.float64):
        made = jax.device_get(make(like))
    return jax.tree.map(lambda x: np.broadcast_to(x, like.shape + x.shape).copy(), made)


def _separated(optimizer: Mapping) -> tuple[dict, dict | None]:
    """The fields of "auto" and of its check, whose stages were among its phases."""
    fields = dict(optimizer)
    if not (check := fields.pop("check")):
        return fields, None
    check, phase = dict(check), fields["phase"]
    active = check.pop("active")
    fields["phase"] = np.where(active, fields["method"], phase)
    stage = np.where(active, phase, np.int32(Stage.IDLE))
    return fields, check | dict(stage=stage, workspace=None)


def with_room(ratios: Any, capacity: int) -> np.ndarray:
    """A ring buffer with this capacity, as an injected window has."""
    old = np.asarray(ratios)
    return np.pad(old, [(0, 0)] * (old.ndim - 1) + [(0, max(capacity - old.shape[-1], 0))])


def from_fields(kind: Any, *fields: Tree) -> Tree:
    """Today's class from the fields that a pickle holds, which are its first ones."""
    return kind(**upgraded(kind, dict(zip(kind._fields, fields, strict=False))))


class Checked(NamedTuple):
    """An unpickled state of "auto" with its check, until the solver's state around it is made."""

    optimizer: AutoState
    check: CheckState


def check_fields(active: Tree, *rest: Tree) -> dict:
    """A pickled check, which `auto_state` completes."""
    return dict(zip(CheckState._fields[1:], rest, strict=False), active=active)


def auto_state(*fields: Tree) -> Any:
    """From the pickled fields of "auto", the last of which was its check."""
    own, check = _separated(dict(zip([*AutoState._fields, "check"], fields, strict=True)))
    state = AutoState(**own)
    return Checked(state, CheckState(**check)) if check else format5.standalone(state)


def solver_state(x: Tree, optimizer: Any, *rest: Tree) -> SolveState:
    """From the pickled fields of a solver, which had no block before format 5."""
    optimizer, check = optimizer if isinstance(optimizer, Checked) else (optimizer, None)
    optimizer, block = format5.held(optimizer), None
    if hasattr(optimizer, "tuning"):
        block = _made(lambda x: Block.first(jnp.zeros((), x.dtype)), optimizer.reach)
    return SolveState._make([x, optimizer, *rest, block, check][: len(SolveState._fields)])
