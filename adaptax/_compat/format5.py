"""From the states of formats 1 to 5 to today's."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaptax._arrays import control, trees
from adaptax._arrays.trees import Tree, unboxed
from adaptax._metric import inexact
from adaptax._metric.auto import auto_around, blank_of, pack_auto
from adaptax._metric.columns import Conjugation
from adaptax._metric.diagonal import Diagonal
from adaptax._metric.difference import Line
from adaptax._metric.region import TrustRegion
from adaptax._metric.search import Search
from adaptax._metric.state import AutoState
from adaptax._momentum import backtrack, noise
from adaptax._momentum.following import Groups, Scaling
from adaptax._momentum.lipschitz import LipschitzState
from adaptax._momentum.state import (
    FORMAT,
    MomentumState,
    PackedState,
    TunerState,
    Unpacked,
    around,
    blank,
    pack,
    unpack,
)
from adaptax._solver.check.state import CheckState, Findings, Searching, Stage, Symptoms
from adaptax._solver.states import Block, SolveState


def converted(fun: Any, version: Any, *given: Tree) -> Any:
    """`fun` of each member of a saved batch, in NumPy arrays of the saved precision."""
    wide = any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(given))
    with jax.enable_x64(jax.enable_x64.value or wide):
        return jax.device_get(jax.jit(control.for_each(fun, version))(*given))


def _pack(follows: bool, optimizer: Any, trail: Any, region: Any) -> PackedState:
    optimizer = optimizer._replace(version=np.int32(FORMAT))
    if isinstance(optimizer, AutoState):
        new = auto_around(optimizer)
        return pack_auto(new._replace(trail=trail or new.trail, region=region or new.region))
    new = around(optimizer, follows)
    own = not hasattr(optimizer.tuning.estimator, "log_ratios")
    return pack(new._replace(trail=trail or new.trail), blank(own))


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
    opened = functools.partial(unpack, like=blank_of(state))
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


# From formats 1 to 4 to today's.
# That has gained a few scalars, has renamed a few fields, and keeps the check beside the optimiser.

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
    if kind is CheckState and "search" not in fields:
        fields = _with_searches(fields)
    if kind is SolveState and isinstance(old := fields["optimizer"], Mapping) and "check" in old:
        fields["optimizer"], fields["check"] = _separated(old)
    return fields


def _made(make: Callable, scalar: Any) -> Any:
    """`make(scalar)` in NumPy arrays, with any axes that `vmap` has given to the scalar."""
    like = np.asarray(scalar) if isinstance(scalar, list | float | int) else scalar
    with jax.enable_x64(jax.enable_x64.value or like.dtype == np.float64):
        made = jax.device_get(make(like))
    return jax.tree.map(lambda x: np.broadcast_to(x, like.shape + x.shape).copy(), made)


def _with_searches(check: dict) -> dict:
    """A check's fields. One that was searching a cone, which was stage 9, begins that again."""
    noise = check["noise"] if isinstance(check["noise"], Mapping) else check["noise"]._asdict()
    vector, zero = jax.tree.map(np.zeros_like, (noise["evaluation"], noise["value"]))
    cone, findings = np.asarray(check["stage"]) == 9, check["findings"]
    if np.any(cone):
        findings = findings if isinstance(findings, Mapping) else findings._asdict()
        findings = Findings(**{**findings, "trials": findings["trials"] * ~cone})
    vector = None if check.get("cg") else vector
    search = Searching._make([vector, vector, np.where(cone, np.inf, zero)])
    stage = np.where(cone, np.int32(Stage.CONE), check["stage"])
    return check | dict(
        stage=stage, findings=findings, search=search, symptoms=Symptoms(*[zero] * 4)
    )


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
    return Checked(state, CheckState(**upgraded(CheckState, check))) if check else standalone(state)


def solver_state(x: Tree, optimizer: Any, *rest: Tree) -> SolveState:
    """From the pickled fields of a solver, which had no block before format 5."""
    optimizer, check = optimizer if isinstance(optimizer, Checked) else (optimizer, None)
    optimizer, block = held(optimizer), None
    if hasattr(optimizer, "tuning"):
        block = _made(lambda x: Block.first(jnp.zeros((), x.dtype)), optimizer.reach)
    return SolveState._make([x, optimizer, *rest, block, check][: len(SolveState._fields)])
