"""The step of "auto": a dense metric for few variables; for many, heavy ball or a limited one."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.space import Space, is_small
from adaptax._arrays.trees import Tree
from adaptax._step.auto import dense, limited, many, schedule
from adaptax._step.auto.dense import Dense
from adaptax._step.auto.state import FORMAT, Advance, AutoState, Many, Setting, Visit, trial_of
from adaptax._step.rule import Rule


@dataclasses.dataclass(frozen=True)
class Auto:
    """The static choices of "auto", which are those of its heavy ball."""

    ball: Rule

    def init(self, params: Tree, setting: Setting, batch: frozenset | None = None) -> AutoState:
        """The state before any gradient. `batch` is as in `reduce.sums`."""
        ball = self.ball.init(params, batch=batch)
        space = Space(params, is_small(params, batch), batch)
        learned: Dense | Many
        if not jax.tree.leaves(params):
            # With nothing to learn, one leaf stands in, and is a prefix of any other layout.
            learned = ball.reach  # type: ignore[assignment]
        elif space.flat:
            learned = dense.init(space.magnitudes(params), _factor(space, setting.precondition))
        else:
            plan = schedule.init(space.dtype)
            learned = Many(ball.tuning, plan, limited.init(space, space.vector(params)))
        learned = trees.vary(learned, trees.varying(ball.reach))
        version = jnp.asarray(FORMAT, jnp.int32)
        return AutoState(version, ball.last_step, ball.last_grad, ball.reach, learned)

    @jax.default_matmul_precision("highest")
    def step(self, state: AutoState, visit: Visit, setting: Setting, active: Array) -> Advance:
        """Take in a direction of ascent. Where `active` is false the state stands still."""
        visit = visit._replace(grad=trees.cast_like(visit.grad, state.last_grad))
        few = isinstance(state.learned, Dense)
        space = Space(state.last_step, few, trees.varying(state.reach))
        if isinstance(state.learned, Many):
            return many.step(self.ball, space, state, visit, setting, active)
        trial = trial_of(space, state, visit, setting)
        probed = state.learned.survey.axis >= 0
        out = dense.step(state.learned, trial, trees.epsilon(visit.x), active)
        x, move = space.tree(out.x), out.x - out.anchor
        last_grad = trees.where(out.kept, visit.grad, state.last_grad)
        state = state._replace(last_step=space.tree(move), last_grad=last_grad, learned=out.learned)
        distance = jnp.where(out.promise < jnp.inf, space.norm(move), jnp.inf)
        size, anchored = space.norm(trial.x), jnp.asarray(True)
        return Advance(x, state, out.kept, anchored, probed, out.norm, size, distance, out.promise)


def _factor(space: Space, precondition: Callable | None) -> Array | None:
    """A J for a user's M."""
    if precondition is None:
        return None
    axes = jnp.eye(len(space.vector(space.like)), dtype=space.dtype)
    return jnp.linalg.cholesky(
        jax.lax.map(lambda e: space.vector(precondition(space.tree(e))), axes)
    )
