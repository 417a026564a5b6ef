"""The step for many variables, which is heavy ball's, a probe or the limited metric's."""

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import reduce, trees
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Tree
from adaptax._step.auto import limited, pairs, schedule, search
from adaptax._step.auto.schedule import BALL, PROBES, SECANTS
from adaptax._step.auto.state import Advance, AutoState, Many, Setting, Visit, trial_of
from adaptax._step.rule import Rule
from adaptax._step.state import AdaptiveState


def step(
    ball: Rule, space: Space, state: AutoState, visit: Visit, setting: Setting, active: Array
) -> Advance:
    """Take the step that the phase calls for, and then review the phase."""
    old = _learned(state)
    phase = old.schedule.phase
    if not setting.suits_ball:
        phase = jnp.where(phase == BALL, SECANTS, phase)
        state = state._replace(learned=old._replace(schedule=old.schedule._replace(phase=phase)))
    out = _roll(ball, space, state, visit, setting, active & (phase == BALL))
    out = setting.when(
        active & (phase == PROBES), lambda out, due: _probe(space, out, visit, setting, due), out
    )
    # The last probe of a set is followed at once by a step.
    out = setting.when(
        active & (_learned(out.state).schedule.phase == SECANTS),
        lambda out, due: _secants(space, out, visit, setting, due, phase == SECANTS),
        out,
    )
    return _reviewed(out, visit, setting, active & (phase != PROBES))


def _learned(state: AutoState) -> Many:
    assert isinstance(state.learned, Many)
    return state.learned


def _roll(
    ball: Rule, space: Space, state: AutoState, visit: Visit, setting: Setting, due: Array
) -> Advance:
    """Heavy ball's step where it is `due`, and in any case the norms of the slope and of x."""
    old, value = _learned(state), 0.0 if visit.value is None else visit.value
    if setting.suits_ball:
        vectors = state.last_step, state.last_grad
        own = AdaptiveState(state.version, *vectors, old.tuning, state.reach, jnp.asarray(False))
        new = ball.step(own, visit.grad, value=value, watch=(visit.x,), active=due)
        x, kept = trees.combine((1, visit.x), (1, new.update)), new.weights.accepted
        norm, size, learned = new.norm, new.watched[0], old._replace(tuning=new.state.tuning)
        state = AutoState(
            state.version, new.state.last_step, new.state.last_grad, state.reach, learned
        )
    else:
        norm = reduce.norm(setting.face_at(visit.x, visit.grad).slope, space.batch)
        x, kept, size = visit.x, due, reduce.norm(visit.x, space.batch)
        norm = jnp.where(jnp.isfinite(size) & jnp.isfinite(value), norm, jnp.nan)
    distance = _learned(state).tuning.distance(norm)
    phase = old.schedule.phase
    return Advance(
        x, state, kept, phase != BALL, phase == PROBES, norm, size, distance, norm * distance
    )


def _moved(space: Space, out: Advance, due: Array, x: Tree, anchor: Tree, learned: Many) -> Advance:
    """`out`, with `x` as the next point where `due`."""
    move = space.tree(trees.combine((1, x), (-1, anchor)))
    x, move = trees.where(due, (space.tree(x), move), (out.x, out.state.last_step))
    return out._replace(x=x, state=out.state._replace(last_step=move, learned=learned))


def _probe(space: Space, out: Advance, visit: Visit, setting: Setting, due: Array) -> Advance:
    old, trial = _learned(out.state), trial_of(space, out.state, visit, setting)
    seed = old.schedule.steps * 64 + old.metric.probing.made
    x, metric = limited.probe(space, old.metric, trial, seed, due, setting.when)
    done = due & (metric.probing.made == 0)
    plan = old.schedule._replace(phase=jnp.where(done, SECANTS, old.schedule.phase))
    out = _moved(space, out, due, x, trial.anchor, old._replace(metric=metric, schedule=plan))
    return out._replace(distance=jnp.where(due, jnp.inf, out.distance))


def _secants(
    space: Space, out: Advance, visit: Visit, setting: Setting, due: Array, judged: Array
) -> Advance:
    old, trial = _learned(out.state), trial_of(space, out.state, visit, setting)
    given = setting.precondition
    new = limited.step(
        space,
        old.metric,
        trial,
        given=given and (lambda v: space.vector(given(space.tree(v)))),
        reach=out.state.reach,
        finite=out.norm < jnp.inf,
        judged=due & judged,
        eps=trees.epsilon(visit.x),
        norm=out.norm,
    )
    reckoning = trees.where(due, new.learned.reckoning, old.metric.reckoning)
    metric = new.learned._replace(reckoning=reckoning)
    last_grad = trees.where(new.kept, visit.grad, out.state.last_grad)
    out = out._replace(state=out.state._replace(last_grad=last_grad))
    out = _moved(space, out, due, new.x, new.anchor, old._replace(metric=metric))
    steps_left = 1 / jnp.clip(1 - old.schedule.pace.rate, 0.01, 1)
    distance = steps_left * reduce.norm(out.state.last_step, space.batch)
    distance = jnp.where(new.promise < jnp.inf, distance, jnp.inf)
    return out._replace(
        kept=jnp.where(due, new.kept, out.kept),
        distance=jnp.where(due, distance, out.distance),
        promise=jnp.where(due, steps_left * new.promise, out.promise),
    )


def _reviewed(out: Advance, visit: Visit, setting: Setting, due: Array) -> Advance:
    """`out`, after the schedule has seen the step. A new phase takes over the step proposed."""
    old = _learned(out.state)
    before, bound = old.metric.reckoning, old.tuning.lipschitz
    plan = schedule.review(
        old.schedule,
        out.norm,
        bound,
        kept=out.kept,
        needed=(before.misfit < -limited.FORGETTING) | (not setting.suits_ball),
        probes=setting.precondition is None,
    )
    plan = trees.where(due, plan, old.schedule)
    leaves = (old.schedule.phase == BALL) & (plan.phase != BALL)
    returns = (old.schedule.phase != BALL) & (plan.phase == BALL)
    value = before.search.value if visit.value is None else visit.value
    anchored = search.init(value.dtype)._replace(value=value, misses=jnp.zeros_like(plan.phase))
    unit = jnp.where(before.unit == 0, reduce.inverse_scale(out.norm), before.unit)
    taken_over = before._replace(
        search=anchored,
        unit=unit,
        gain=1 / (unit * bound.value),
        highest=bound.value,
        misfit=jnp.maximum(before.misfit, 0),
    )
    metric = old.metric._replace(
        pairs=pairs.forget(old.metric.pairs, leaves),
        reckoning=trees.where(leaves, taken_over, before),
    )
    bound = bound._replace(value=jnp.where(returns, trees.clamp(before.highest), bound.value))
    learned = Many(old.tuning._replace(lipschitz=bound), plan, metric)
    return out._replace(state=out.state._replace(learned=learned), anchored=out.anchored | leaves)
