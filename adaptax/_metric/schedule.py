"""When to go on to a costlier method, and when to probe: by the predicted times."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._metric.state import Pace, Phase, State

# When to go on to a costlier method, and when to probe: by the predicted times.
# The paper's estimator, fed the lowest norm so far, predicts the steps that the method in use
# needs.

HANDFUL = 10  # With fewer variables, a dense step costs about what heavy ball's does.
FEW = 128  # Up to this many the metric is dense, and beyond that it starts as a limited one.
MOST = 4096  # The most variables for a dense metric, unless the user names it.
SAVING = 10.0  # A dense metric seldom saves more than this factor of the limited one's steps.
LIMITED_STEPS = 180.0  # The steps that a limited metric is expected to take, with its probes.
# The fewest steps over which a rate is judged. Later it is an eighth of the run, or a quarter for
# heavy ball, whose norms swing widely.
WINDOW = 15
# Early rates are pessimistic, so a method first runs for this share of the time that the next
# would take. The share is small for heavy ball, since in raw units a metric can gain any factor.
TRIAL = {Phase.MOMENTUM: 1 / 12, Phase.LIMITED: 1 / 3}
BACK_OFF = 3  # The run grows by this factor between sets of probes.

_GOAL = math.log(1e8)  # The most by which the norm is taken to have yet to fall.


def dense_steps(n: int, rounds: int = 1) -> int:
    """Those expected of a dense metric, which needs so many rounds over its n columns."""
    return rounds * n + 2 * WINDOW


@dataclasses.dataclass(frozen=True)
class Plan:
    """The methods that a run may use, in order, and the time of a whole step of each."""

    methods: tuple[Phase, ...]
    times: tuple[float, ...]
    n: int  # The number of variables, if there is a dense metric.
    probes: bool = True  # Whether the metric may be probed. A user's preconditioner is not.
    precise: bool = True  # Whether the variables are float64.
    bounded: bool = False  # Whether variables can become active, at bounds or kinks.

    @property
    def probes_columns(self) -> bool:
        """Whether a dense metric begins by probing every column.

        A problem that a limited one finds hard is too ill-conditioned for differences in float32.
        """
        return self.probes and (self.precise or Phase.LIMITED not in self.methods)

    def price(self, method: Phase) -> float:
        """The steps of a method that take as long as a whole solve by the next.

        A dense metric is expected to take about n steps, after any probes. Early in a run it must
        also stop and decouple each variable that has yet to become active, at the cost of two more.
        """
        rounds = 1 + self.probes_columns + 2 * (self.bounded and method == Phase.MOMENTUM)
        k, dense = self.methods.index(method), dense_steps(self.n, rounds)
        steps = LIMITED_STEPS if self.methods[k + 1] == Phase.LIMITED else dense
        return steps * self.times[k + 1] / self.times[k]

    def trial(self, method: Phase) -> float:
        """The steps of the run, earlier methods' too, before a method's rate is believed.

        A limited metric has shown its rate after a few hundred steps, whatever the next would cost.
        So once the price is higher than that, its trial grows only as the square root.
        """
        price = self.price(method)
        if method == Phase.LIMITED:
            price = min(price, math.sqrt(3 * LIMITED_STEPS * price))
        k = self.methods.index(method)
        return TRIAL[method] * price + (self.trial(self.methods[k - 1]) if k else 0)

    def after(self, method: Array) -> Array:
        """The next method, or the last."""
        later = [(method < m, m) for m in self.methods]
        return trees.first_of(later, self.methods[-1])


def init(dtype: np.dtype) -> Pace:
    """Before any step."""
    numbers = (jnp.full((), x, dtype) for x in (jnp.inf, jnp.inf, 0, jnp.inf, 0, 0))
    return Pace(*numbers)


class Stride(NamedTuple):
    """What the schedule is told of a step."""

    norm: Array
    counts: Array  # Whether it is a method's, and tells of its rate.
    accepted: Array
    goal: Array | None = None  # The norm at which the solve ends, if that is known.
    steps: Array | None = None  # Those since the last, if there can be more than one.


def review(plan: Plan, old: Pace, method: Array, step: Stride) -> tuple[Pace, Array, Array]:
    """Take in a step. Returns whether to change method, and to probe the diagonal."""
    lowest = trees.where(step.counts & (step.norm < old.lowest), step.norm, old.lowest)
    first = trees.where(old.first < jnp.inf, old.first, lowest)
    counts = step.counts & (lowest < jnp.inf)
    taken = counts if step.steps is None else trees.where(counts, step.steps, 0)
    steps, window = trees.plus(old.steps, taken), trees.plus(old.window, taken)
    # The product of the ratios telescopes. At this speed, a fall of e^k takes k / speed steps.
    speed = trees.divide(_log_ratio(first, lowest), window)
    least = jnp.maximum(WINDOW, trees.where(method == Phase.MOMENTUM, steps / 4, steps / 8))
    over = counts & step.accepted & (step.norm > 0) & (window > least)
    left = _GOAL if step.goal is None else jnp.minimum(_log_ratio(lowest, step.goal), _GOAL)

    change = probe = jnp.asarray(False)
    for m, _ in itertools.pairwise(plan.methods):
        slow = speed * plan.price(m) < left
        change |= over & (method == m) & slow & (steps > plan.trial(m))
    if plan.probes and Phase.LIMITED in plan.methods:
        probe = over & (method == Phase.LIMITED) & ~change & (speed * LIMITED_STEPS < left)
        probe &= steps >= old.next_probes
    later = trees.where(probe, BACK_OFF * steps, old.next_probes)
    first, window = trees.where(over, (lowest, 0), (first, window))
    return trees.where(counts, Pace(first, lowest, window, speed, steps, later), old), change, probe


def _log_ratio(a: Array, b: Array) -> Array:
    return jnp.log(trees.clamp(trees.clamp(a) / trees.clamp(b)))


def paced(plan: Plan, state: State, step: Stride) -> tuple[State, Array]:
    """Let the schedule see a step, and begin any probes. Returns whether to `escalate`."""
    # Heavy ball has no rate until it has found L.
    counts = step.counts & ~((state.method == Phase.MOMENTUM) & state.tuning.lipschitz.probing)
    pace, change, probe = review(plan, state.pace, state.method, step._replace(counts=counts))
    state = state._replace(pace=pace)
    if state.limited:
        state = state._replace(phase=trees.where(probe, Phase.DIAGONAL, state.phase))
    return plan_columns(plan, state, change & (plan.after(state.method) == Phase.DENSE)), change


def plan_columns(plan: Plan, state: State, condition: Array) -> State:
    """Where `condition` holds, give the dense metric the columns that it begins by probing."""
    if not (state.columns and plan.probes_columns):
        return state
    return state._replace(columns=state.columns._replace(todo=state.columns.todo | condition))


def escalate(plan: Plan, state: State, condition: Array) -> State:
    """Where `condition` holds, go on to the next method."""
    method = trees.where(condition, plan.after(state.method), state.method)
    return state._replace(method=method).restarted(condition)
