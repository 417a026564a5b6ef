"""An optax optimiser's metric under rounding, noise and drift."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space
from adaptax._arrays.vectors import Vector
from adaptax._metric import search
from adaptax._metric.search import Trial
from adaptax._metric.state import Phase, State
from adaptax._momentum import backtrack, lipschitz, noise, retest
from adaptax._momentum.noise import Baseline, Noise
from adaptax._momentum.secant import Sizes

# Following an objective that changes at every step, as under a ramp of its weights.
# Every second gradient is taken at the iterate again. The difference d from the one before is the
# drift, and g + d is what the iterate's gradient will be when the next point is evaluated. Steps
# and secants are taken from that, so the metric sees an objective that stands still.


class Drift(enum.IntEnum):
    """What the next gradient is for. Checkpoints hold these codes."""

    NONE = 0
    TRIAL = 1  # A point that the metric has named.
    REPEAT = 2  # The iterate.


def next_drift(old: Array, found: Array, observed: Array, still: Array) -> Array:
    """The next turn, once a drift is `found`, a trial is `observed` or the gradient is `still`."""
    repeated = old == Drift.REPEAT
    cases = [
        (found | (repeated & ~still), Drift.TRIAL),
        (repeated, Drift.NONE),
        (observed & (old == Drift.TRIAL), Drift.REPEAT),
    ]
    return trees.first_of(cases, old)


def search_resumed(state: State, changed: Array, begins: Array) -> State:
    """Search afresh where the objective has `changed`, and no longer compare its values.

    Where a drift `begins`, the last secants were wrong, and those to come will all lie along the
    minimum's path. So the diagonal is probed, which a drift in other variables cannot upset.
    """
    old = state.search
    line = old._replace(
        length=trees.where(search.is_first(old), old.length, 1),
        noise=jnp.full_like(old.noise, jnp.inf),
        backtracks=jnp.zeros_like(old.backtracks),
    )
    if state.dense and state.diagonal:
        scales = trees.select(begins, abs(state.dense.factor).max(axis=1), state.diagonal.scales)
        state = state._replace(diagonal=state.diagonal._replace(scales=scales))
    length = trees.where(begins, 0, state.difference.length)
    return state._replace(
        phase=trees.where(begins, Phase.DIAGONAL, state.phase),
        search=trees.where(changed, line, state.search),
        difference=state.difference._replace(length=length),
    )


# What keeps the metric of an optax optimiser from learning a secant that cannot be believed.
# A step s may be too long, as in `backtrack`, or within the rounding of x. When the norm stops
# falling or the curvature leaps, a step is tested as in `retest`. Under noise heavy ball then takes
# over, and under a `Drift` the metric is kept.

ROUNDINGS = 4.0  # A step of fewer roundings of x than this shows no curvature.
CANCELLED = 0.85  # A sum that has fallen to this power of eps, of its terms, is rounding error.
PATIENCE = 20.0  # The steps with no fall in the norm before a first test. Each test doubles them.
FADING = 0.9  # The share of the highest curvature so far, or of a floor, that each step keeps.
SURPRISE = 300.0  # A curvature of this many times that one is tested at once.


class Stall(NamedTuple):
    """The evidence that progress has ended."""

    idle: Array  # The steps since the norm last fell by `noise.FALL`.
    patience: Array
    floor: Array  # A norm that rounding has been seen to explain, or 0.


def init(like: Array) -> Stall:
    """None."""
    return Stall(jnp.zeros_like(like), jnp.full_like(like, PATIENCE), jnp.zeros_like(like))


class Watch(NamedTuple):
    """What is known of the gradient's source."""

    drift: Array
    tested: Array  # Whether the last step has been tested already.
    greatest: Vector  # The greatest size of each entry of the gradient so far.


def watch(like: Array, vector: Vector) -> Watch:
    """Nothing."""
    drift, tested = jnp.full_like(like, Drift.NONE, jnp.int32), jnp.zeros_like(like, bool)
    return Watch(drift, tested, trees.zeros_like(vector))


class StepReading(NamedTuple):
    """What a step s, over which the gradient changed by y, shows."""

    sizes: Sizes
    weighted: backtrack.Gradients  # Each entry by |s_i| / |s|, so that no variable's unit matters.
    end_slope: Array  # As in `search.judge`.
    rounded: Array  # Whether s is within the rounding of x, or is so wherever y is large.
    greatest: Array  # `Watch.greatest` and x, weighted likewise.
    size: Array

    @property
    def curvature(self) -> Array:
        return trees.divide(self.sizes.change, self.sizes.length)


def read(
    before: State, trial: Trial, grad: Vector, space: Space, x: Vector, greatest: Vector
) -> StepReading:
    """That of a step which the state `before` proposed, and which led to x and `grad`."""
    unit = trees.where(trial.norm > 0, trial.norm, 1)
    direction, y = vec.divide(trial.step, trial.length), trial.change
    blur = ROUNDINGS * space.eps * x
    fall, along, square, blurred, clear, sloped = space.sums(
        *(-direction * before.last_grad, direction * y, (y / unit) ** 2),
        *(blur * abs(y), abs(trial.step) > blur, grad != 0),
    )
    weighted = before.last_grad, y, grad, greatest, x
    old, change, new, *scales = space.sums(*(abs(direction * v) for v in weighted))
    return StepReading(
        Sizes(unit * trees.sqrt(square), along, trial.length, trial.length),
        backtrack.Gradients(old, change, trees.where(sloped == 0, 0, trees.clamp(new))),
        trees.divide(along, fall) - 1,
        trial.finite & ((change * trial.length < blurred) | (clear == 0)),
        *scales,
    )


def is_lost(state: State, secant: StepReading, steepest: Array, eps: float) -> Array:
    """Whether the gradient along the step is only the rounding error of what it once was.

    Such a slope can be steady, and would lead for ever along a direction that has no effect. After
    a start on a steep wall its terms are smaller than they were, as the curvature now shows.
    """
    size = jnp.maximum(secant.size, lipschitz.start_size(state.reach))
    share = trees.divide(jnp.minimum(state.tuning.baseline.curvature * size, steepest), steepest)
    error, (before, _, after) = eps**CANCELLED * secant.greatest, secant.weighted
    return (before <= share * error) & (after <= noise.FALL * error) & (secant.sizes.length > 0)


def is_singular(state: State, trial: Trial, secant: StepReading, eps: float) -> Array:
    """A step within rounding has used up its slope, and yet rounding cannot explain the gradient.

    So M has all but lost that direction, as it can while another optimiser moves other variables.
    """
    size = jnp.maximum(secant.size, lipschitz.start_size(state.reach))
    unexplained = trial.norm / (10 * ROUNDINGS * eps * size) > state.tuning.baseline.curvature
    return (secant.end_slope >= -0.5) & unexplained


def past_rounding(
    old: Stall, before: State, trial: Trial, secant: StepReading, lost: Array
) -> tuple[Stall, Array]:
    """After a step that is `rounded`, the next one's multiple of the quasi-Newton step.

    M may just be too small, so steps grow until one changes the slope. If that too is within
    rounding, or the gradient is `lost`, it is as small as it can be made, and steps stay short.
    That floor fades unless it is confirmed, since another optimiser may have moved the slope.
    """
    flat = (secant.end_slope < -0.5) & (trial.norm > 0)
    floor = trees.where(flat, FADING * old.floor, jnp.maximum(old.floor, trial.norm))
    settled = (trial.norm <= noise.FALL * floor) | lost
    longest = trees.where(settled, jnp.full_like(floor, 0.5), 1e12)
    return old._replace(floor=floor), jnp.minimum(search.EXPANSION * before.search.length, longest)


def watched(
    old: Stall, base: Baseline, trial: Trial, secant: StepReading
) -> tuple[Stall, Baseline]:
    """Take in a step that is not `rounded`. The baseline has the curvature before a stall."""
    unset = base.is_unset
    falls = unset | (trial.norm < base.norm / noise.FALL)
    idle, curvature = trees.where(falls, 0, old.idle + 1), trees.clamp(secant.curvature)
    highest = trees.where(unset, curvature, jnp.maximum(curvature, FADING * base.curvature))
    new = Baseline(
        trees.where(falls, trial.norm, base.norm),
        trees.where(idle < PATIENCE / 4, highest, base.curvature),
    )
    return old._replace(idle=idle, floor=old.floor / 2), new


class Turn(NamedTuple):
    """What is to be done about the last step. Unless it `counts`, the metric does not see it."""

    counts: Array
    rounded: Array  # Accept it but learn nothing,
    length: Array  # and make the next this multiple of the quasi-Newton step.
    keep: Array  # The multiple of it to look at next.
    tests: Array  # Whether it begins a test, or belongs to one.
    repeats: Array  # Whether it measures a drift.
    busy: Array  # Whether heavy ball is testing for noise, or stepping under it.
    singular: Array


def assess(
    state: State,
    old: Stall,
    known: Watch,
    trial: Trial,
    secant: StepReading,
    steepest: Array,
    eps: float,
) -> tuple[State, Stall, Watch, Turn]:
    """Decide whether the last step is one to learn from."""
    line, tuning, first = state.search, state.tuning, search.is_first(state.search)
    busy, repeats = Noise.of(tuning.noise).stage != noise.Stage.EXACT, known.drift == Drift.REPEAT
    learning = (state.phase == state.method) & (state.method != Phase.MOMENTUM) & ~repeats
    searching = learning & ~busy & (line.backtracks >= 0) & trial.finite
    still = searching & (trial.length > 0) & (known.drift == Drift.NONE)
    # A first step that a test has cleared, and that was then rejected, is short enough.
    doubted = still & ~(first & known.tested)
    look = backtrack.look(tuning.backtrack, secant.weighted, first, doubted)
    holds = learning & look.holds
    searching &= ~holds
    slight = trial.norm <= eps**0.75 * steepest  # Rounding errors in its terms can be as large.
    lost = slight & is_lost(state, secant, steepest, eps)
    blurred = secant.rounded | lost
    rounded, clear = searching & blurred & ~first, searching & ~blurred

    # Noise can shrink the steps to the size of rounding, and pass for a floor that rounding sets.
    collapsed = rounded & (trial.norm > eps**0.5 * steepest)
    # It can also pass for what is lost after a far start, but it shows the usual curvature.
    collapsed |= rounded & ~secant.rounded & (secant.curvature > tuning.baseline.curvature / 30)
    stalled = (clear | collapsed) & (old.idle >= old.patience) & (line.backtracks == 0)
    surprised = secant.curvature / SURPRISE > tuning.baseline.curvature
    surprised |= first & tuning.backtrack.is_settled
    surprised &= still & ~holds & ~known.tested
    begins = (stalled | surprised) & (secant.sizes.change > noise.FLAT * trial.norm)
    rounded &= ~begins
    clear &= ~begins | tuning.baseline.is_unset

    settled, length = past_rounding(
        old._replace(floor=trees.where(collapsed, 0, old.floor)), state, trial, secant, lost
    )
    new, base = trees.where(
        clear, watched(old, tuning.baseline, trial, secant), (old, tuning.baseline)
    )
    new = trees.where(rounded, settled._replace(idle=trees.plus(old.idle, collapsed)), new)
    new = new._replace(patience=trees.where(begins & stalled, 2 * old.idle, old.patience))
    known = known._replace(tested=begins | (known.tested & (busy | holds | first)))
    looked = trees.where(learning & ~busy & ~begins, look.state, tuning.backtrack)
    state = state._replace(
        search=line._replace(backtracks=trees.where(rounded, -1, line.backtracks)),
        tuning=tuning._replace(baseline=base, backtrack=looked),
    )
    tests, keep = begins | (learning & busy & ~holds), trees.where(holds, look.keep, 1)
    counts = ~tests & ~holds & ~repeats
    singular = rounded & ~slight & is_singular(state, trial, secant, eps)
    turn = Turn(counts, rounded, length, keep, tests, repeats, busy & ~learning, singular)
    return state, new, known, turn


def test(
    state: State, stall: Stall, trial: Trial, secant: StepReading, steepest: Array
) -> tuple[retest.Finding, Baseline]:
    """Begin a test or go on with it. A curvature that proves true becomes the baseline."""
    old, base = Noise.of(state.tuning.noise), state.tuning.baseline
    scales = retest.Scales(lipschitz.start_size(state.reach), steepest)
    # Noise in one stiff variable can fill |y| and still leave a metric all that it needs.
    # The longer a stall lasts, the more of y has to go when the step is shortened.
    doubt = trees.where(old.is_at(noise.Stage.TEST), trees.clip(stall.idle / PATIENCE, 1, 8), 1)
    seen = retest.Observation(
        doubt * secant.weighted.change, secant.sizes, trial.finite, base, scales
    )
    # The rounding of x itself makes the gradient jump, and must not count as a rise in L.
    found = retest.advance(old, seen, trees.where(secant.rounded, 0, secant.curvature))
    cleared = (old.stage == noise.Stage.TEST) & (found.noise.stage == noise.Stage.EXACT)
    highest = jnp.maximum(base.curvature, trees.where(cleared, old.lipschitz, 0))
    return found, base._replace(curvature=highest)


def handed_over(state: State, condition: Array, norm: Array) -> State:
    """Where `condition` holds, make heavy ball ready for its first step under noise."""
    old, found = state.tuning, Noise.of(state.tuning.noise)
    estimate = old.estimator._replace(
        seen=jnp.maximum(old.estimator.seen, 1), norm=jnp.maximum(norm, found.level)
    )
    tuning = old._replace(estimator=estimate, lipschitz=lipschitz.init(found.lipschitz, False))
    method, tuning = trees.where(condition, (Phase.MOMENTUM, tuning), (state.method, old))
    return state._replace(method=method, tuning=tuning)
