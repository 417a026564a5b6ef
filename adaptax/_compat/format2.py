"""From format 2 of "auto" to today's state."""

import collections
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from adaptax._arrays import trees
from adaptax._arrays.compiler import JOINED, of_small_leaves
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Tree
from adaptax._arrays.vectors import Blocks
from adaptax._compat import format5
from adaptax._metric import machine
from adaptax._metric.limited import LimitedMetric, Pairs
from adaptax._metric.search import Search
from adaptax._metric.state import AutoState, Phase
from adaptax._momentum import estimator
from adaptax._momentum.estimator import EstimatorState
from adaptax._momentum.state import MomentumState, initial

# Its named tuples, by module. Those of heavy ball and of the estimator have not changed.
FIELDS = {
    "dense": dict(Dense="factor heading survey search pace"),
    "limited": dict(
        Limited="scale pairs reckoning probing",
        Reckoning="search unit gain misfit highest lowest",
        Probing="response length made",
    ),
    "pairs": dict(Pairs="steps changes curvatures inverse newest"),
    "schedule": dict(Schedule="phase steps pace rival stiffest next_probes on_trial dropped"),
    "state": dict(Many="tuning schedule metric"),
    "survey": dict(Survey="sizes unknown axis stretch tries spare"),
}
CLASSES: dict[str, Any] = {
    name: collections.namedtuple(name, fields)
    for classes in FIELDS.values()
    for name, fields in classes.items()
}


def auto_state(version: Any, *fields: Any) -> AutoState:
    """Today's state from the fields that a pickle holds."""
    return format5.converted(_converted, version, *fields)._replace(version=version)


def from_fields(saved: Mapping, last_step: Tree, last_grad: Tree, tuning: Any) -> AutoState:
    """The same from orbax's dictionaries, with the parts that have not changed rebuilt already."""
    search = collections.namedtuple("search", "value noise length trust misses")
    kinds: list[Any] = [search, EstimatorState, *CLASSES.values()]
    known = {frozenset(kind._fields): kind for kind in kinds}

    def named(node: Any) -> Any:
        kind: Any = isinstance(node, Mapping) and known.get(frozenset(node))
        return kind(**{name: named(part) for name, part in node.items()}) if kind else node

    learned = named({**saved["learned"], "tuning": tuning} if tuning else saved["learned"])
    return auto_state(saved["version"], last_step, last_grad, saved["reach"], learned)


def _converted(last_step: Tree, last_grad: Tree, reach: jax.Array, learned: Any) -> AutoState:
    if hasattr(learned, "factor"):
        momentum = initial(last_step, reach, None, estimator.init(5, reach.dtype), False)
        momentum = momentum._replace(last_grad=last_grad)
        return _dense(machine.init((Phase.DENSE,), momentum, Space(last_step, True)), learned)
    momentum = MomentumState(reach, last_step, last_grad, learned.tuning, reach, jnp.asarray(False))
    return _limited(machine.init((Phase.LIMITED,), momentum, Space(last_step, False)), learned)


def _dense(new: AutoState, old: Any) -> AutoState:
    """A probe that was under way is made again."""
    length = jnp.linalg.norm(old.heading)
    direction = trees.divide(old.heading, length)
    dense = new.dense._replace(
        factor=old.factor,
        scaled=old.pace.seen > 0,
        alone=jnp.zeros_like(new.dense.alone),
        sizes=jnp.where(old.survey.unknown & (old.survey.sizes == 1), 0, old.survey.sizes),
        direction=direction,
        column=old.factor @ direction,
        length=length,
    )
    new = new._replace(
        dense=dense,
        columns=new.columns._replace(todo=old.survey.unknown),
        search=Search(*old.search),
        pace=new.pace._replace(
            speed=-jnp.log(old.pace.rate), steps=old.pace.seen.astype(length.dtype)
        ),
    )
    return new.restarted(old.survey.axis >= 0)


def _limited(new: AutoState, old: Any) -> AutoState:
    """Likewise. The scales were in units of the gradient's `unit`, and are now in the problem's."""
    space, metric, phase = Space(new.last_step, False), old.metric, old.schedule.phase
    search, unit, gain, *rest = metric.reckoning

    def vector(v: Tree) -> Tree:
        """A solver held its vectors with many small leaves joined."""
        leaves = jax.tree.leaves(v)
        if len(leaves) == len(jax.tree.leaves(space.like)):
            return leaves[0] if len(leaves) == 1 else Blocks(leaves)
        layout = of_small_leaves(space.like, JOINED)
        return space.vector(layout.unpack(Space(layout.pack(space.like), False).tree(leaves)))

    root = jnp.sqrt(jnp.where(unit > 0, unit, 1))
    probed = old.schedule.next_probes > 0
    scale = vector(metric.scale) * jnp.where(probed, root, 1)
    gain = jnp.where(probed & (metric.reckoning.misfit <= 0), gain / root**2, gain)
    pairs = Pairs(*metric.pairs)._replace(
        steps=jax.vmap(vector)(metric.pairs.steps), changes=jax.vmap(vector)(metric.pairs.changes)
    )
    method = jnp.where(phase == 0, Phase.MOMENTUM, Phase.LIMITED).astype(jnp.int32)
    steps, later = (x.astype(unit.dtype) for x in (old.schedule.steps, old.schedule.next_probes))
    new = new._replace(
        method=method,
        phase=method,
        limited=LimitedMetric(pairs, unit, gain, *rest),
        diagonal=new.diagonal._replace(scales=scale),
        search=Search(*search),
        pace=new.pace._replace(
            speed=-jnp.log(old.schedule.pace.rate),
            steps=steps,
            next_probes=jnp.where(phase == 2, 0, later),
        ),
    )
    return new.restarted(phase == 2)
