"""A momentum method's steps in a solve: plain, proximal, and in blocks."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import control, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Flag, Tree
from adaptax._momentum import lipschitz
from adaptax._momentum.noise import Noise, Stage
from adaptax._momentum.rule import Step
from adaptax._momentum.secant import IDENTITY, Metric
from adaptax._momentum.state import MomentumState
from adaptax._momentum.update import Weights
from adaptax._problem import Problem, gradient_mapping
from adaptax._solver import endings
from adaptax._solver import record as records
from adaptax._solver.journal import Journal, Notes
from adaptax._solver.record import Evaluation, Reading
from adaptax._solver.results import History
from adaptax._solver.states import Block, SolveState


class Stepped(NamedTuple):
    """A step's results."""

    x: Tree
    optimizer: MomentumState
    reading: Reading
    weights: Weights


def _reading(at: Evaluation, step: Step) -> Reading:
    tuning, no = step.state.tuning, jnp.asarray(False)
    distance = tuning.distance(step.norm)
    estimates = tuning.lipschitz.constant, distance, step.norm * distance
    return Reading(
        at.value, step.norm, step.watched[0], *estimates, step.weights.accepted, step.doubted, no
    )


def plain(
    take: Callable[..., Step], metric: Metric, at: Evaluation, state: MomentumState
) -> Stepped:
    """x + v. `take` is a rule's `step`."""
    watch = (at.x,) if metric is IDENTITY else (at.x, *metric.lift(at.grad))
    step = take(state, at.grad, metric=metric, value=at.value, watch=watch)
    reading = _reading(at, step)
    if metric is not IDENTITY:
        _, direction, norm = step.watched
        reading = reading._replace(
            norm=jnp.where(step.norm < jnp.inf, norm, jnp.nan),
            # L in a metric says nothing of rounding, so any lasting lack of progress is a stall.
            stiffness=jnp.full_like(norm, jnp.inf),
            distance=step.state.tuning.distance(direction),
        )
    return Stepped(trees.combine((1, at.x), (1, step.update)), step.state, reading, step.weights)


def proximal(
    take: Callable[..., Step], prox: Callable, at: Evaluation, state: MomentumState
) -> Stepped:
    """prox(x + v), with the gradient mapping as the measure of progress."""
    used = _first_lipschitz(prox, at, state)
    mapped = gradient_mapping(prox, at.x, at.grad, used)
    # The gradient is watched since a prox can hide its not being finite.
    step = take(
        state,
        at.grad,
        residual=mapped,
        value=at.value,
        watch=(at.x, at.grad),
    )
    bound, eps = step.state.tuning.lipschitz.constant, trees.epsilon(at.x)
    # A retreat has no gradient step, but a user's prox need not accept a step of zero.
    slight = trees.clamp(float(jnp.finfo(bound.dtype).eps) ** 2 / bound)
    trial = trees.combine((1, at.x), (1, step.update))
    x = prox(trial, jnp.where(step.weights.accepted, step.step_size, slight))
    shift, absorbed = trees.combine((1, x), (-1, trial)), Noise.of(step.state.tuning.noise).absorbed
    taken = trees.combine((1, step.state.last_step), (absorbed, shift))
    # If the whole gradient step is lost to rounding, a small mapping proves nothing.
    size, steepness = step.watched
    norm = jnp.where(
        steepness < 10 * eps * used * size, jnp.maximum(step.norm, steepness), step.norm
    )
    reading = _reading(at, step)._replace(norm=norm)
    return Stepped(x, step.state._replace(last_step=taken), reading, step.weights)


def _first_lipschitz(prox: Callable, at: Evaluation, state: MomentumState) -> Array:
    """The L in use; before the first step, one for which a proximal step is suitably short."""
    bound = state.tuning.lipschitz
    inner = InnerProduct.giving(bound.constant)

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, tries, _ = carry
        mapped = trees.where(tries == 0, at.grad, gradient_mapping(prox, at.x, at.grad, value))
        norm = inner.norm(mapped)
        guess = lipschitz.first_guess(norm, state.reach)
        again = (tries == 0) | ((norm > 0) & (guess > 2 * value) & (tries < 200))
        return jnp.where(again, guess, value), tries + 1, again

    count = state.tuning.estimator.seen
    start = bound.constant, jnp.zeros_like(count), (count == 0) & bound.probing
    return control.loop(control.is_unfinished, refine, start)[0]


# Blocks of momentum steps, of which only the last is tuned. See docs/maintainers/blocks.md.
# The others are bare: they keep the last weights, and take no norms. The rate estimator needs none,
# since its product of ratios telescopes.

LONGEST = 16
SHARE = 8  # A block is at most one in so many of the steps so far, which bounds what it can waste.
GROWTH = 4  # It is at most this many times as long as the last block.
TRIAL = 5  # The most steps in the block after L is halved, which may well blow up.
SURGE = 3.0  # A block that raises L, and the norm by this factor, is taken back.


class Vectors(NamedTuple):
    """All that a bare step changes."""

    x: Tree
    last_step: Tree
    last_grad: Tree

    @staticmethod
    def of(state: SolveState) -> "Vectors":
        return Vectors(state.x, state.optimizer.last_step, state.optimizer.last_grad)


class Origin(NamedTuple):
    """Where a block began, and the bare steps that it has taken."""

    vectors: Vectors
    bare: Array

    @staticmethod
    def of(state: SolveState) -> "Origin":
        return Origin(Vectors.of(state), jnp.zeros_like(state.steps))


@dataclasses.dataclass(frozen=True)
class Blocks:
    """Those of one call."""

    problem: Problem
    metric: Metric
    journal: Journal
    valued: bool  # As for `Problem`.

    def take_bare_steps(self, state: SolveState, notes: Notes) -> tuple[SolveState, Notes, Origin]:
        """Take the bare steps. With v the last step and g' the last gradient, each is

            v <- u - (step + correction) g,    where u = momentum v + correction g'

        A block that `max_steps` cut short is taken again from its start, and not counted twice.
        """
        block, old = state.block, Vectors.of(state)
        room = self.journal.last_step - (state.steps - block.counted) - 1
        bare = jnp.maximum(jnp.minimum(block.length - 1, room), block.counted)

        def carried(more: Array, v: Tree, g: Tree) -> Tree:
            """u if there are `more` steps to take, and otherwise v."""
            momentum, correction = trees.where(more, (block.momentum, block.correction), (1, 0))
            return trees.combine((momentum, v), (correction, g))

        def step(carry: tuple) -> tuple:
            j, (x, u, last), notes = carry
            value, grad = self.problem.evaluate(x)
            notes = self._noted(notes, state, j, x, value, grad)
            g = trees.cast_like(self.metric.lift(grad), last)
            new, v = self._moved(x, trees.combine((1, u), (-weight, g)), block.step)
            return j + 1, Vectors(new, carried(j + 1 < bare, v, g), g), notes

        weight, taken = block.step + block.correction, bare - block.counted
        first = old._replace(last_step=carried(bare > 0, old.last_step, old.last_grad))
        start = jnp.zeros((), jnp.int32), first, notes
        _, new, notes = control.loop(lambda carry: carry[0] < bare, step, start)
        state = state._replace(
            x=new.x,
            optimizer=state.optimizer._replace(last_step=new.last_step, last_grad=new.last_grad),
            steps=state.steps + taken,
            grad_evals=state.grad_evals + taken,
        )
        return state, notes, Origin(old, bare)

    def _moved(self, x: Tree, v: Tree, step: Array) -> tuple[Tree, Tree]:
        """The next point, and the step really taken."""
        trial = trees.combine((1, x), (1, self.metric.primal(v)))
        if self.problem.prox is None:
            return trial, v
        new = self.problem.prox(trial, trees.clamp(step))
        taken = trees.combine((1, v), (1, trees.combine((1, new), (-1, trial))))
        return new, taken

    def _noted(self, notes: Notes, state: SolveState, j: Array, x: Tree, *found: Tree) -> Notes:
        if not self.journal.is_wanted:
            return notes
        (value, grad), block, tuning = found, state.block, state.optimizer.tuning
        bound = tuning.lipschitz.constant
        if self.problem.prox is not None:
            grad = gradient_mapping(self.problem.prox, x, grad, bound)
        norm = InnerProduct.giving(bound).norm(grad)
        entry = History(norm, tuning.rate, value, bound, block.step, block.momentum)
        new = j + 1 - block.counted
        return self.journal.note(notes, entry, state.steps + new, x, new > 0)

    def closed(self, state: SolveState, origin: Origin, new: Stepped) -> tuple[Stepped, Block]:
        """The tuned step, and the next block. The end of one taken back was only a probe."""
        old, block, tuning = state.optimizer.tuning, state.block, new.optimizer.tuning
        steps, reading = origin.bare + 1, new.reading
        raised = tuning.lipschitz.constant > old.lipschitz.constant
        surged = raised & (tuning.estimator.norm > SURGE * old.estimator.norm)
        # A steep wall can throw x to where the gradient is small, and then only the value tells.
        first, lowest = state.record.first_value, state.record.lowest_value
        if self.valued:
            surged |= reading.value - lowest > abs(first - lowest)
        failed = (origin.bare > 0) & (surged | ~reading.accepted | self._hides_overflow(state))
        cut = steps < block.length
        back = failed | cut

        def taken_back(_: tuple) -> tuple:
            learned = ~cut & reading.is_finite
            kept = old._replace(lipschitz=trees.where(learned, tuning.lipschitz, old.lipschitz))
            again = trees.where(cut, block._replace(counted=steps), Block.first(old.rate))
            return origin.vectors, kept, again

        ahead = Vectors(new.x, new.optimizer.last_step, new.optimizer.last_grad)
        (x, last_step, last_grad), tuning, following = control.when(
            back, taken_back, (ahead, tuning, self._following(state, new))
        )
        optimizer = new.optimizer._replace(last_step=last_step, last_grad=last_grad, tuning=tuning)
        reading = reading._replace(probing=back | reading.probing, steps=steps)
        return new._replace(x=x, optimizer=optimizer, reading=reading), following

    def _hides_overflow(self, state: SolveState) -> Flag:
        """A prox can make a finite point of a gradient that was not."""
        if self.problem.prox is None:
            return False
        inner = InnerProduct.giving(state.optimizer.reach)
        return ~(inner.norm(state.optimizer.last_grad) < jnp.inf)

    def _following(self, state: SolveState, new: Stepped) -> Block:
        """Blocks grow while all is calm, and otherwise have one step."""
        tuning, weights, bound = new.optimizer.tuning, new.weights, new.optimizer.tuning.lipschitz
        calm = weights.accepted & Noise.of(tuning.noise).is_at(Stage.EXACT) & ~bound.probing
        # Sparse readings can miss a new low, so they are not left to decide on a stall.
        calm &= state.record.idle < endings.patience_after(state.steps, False) >> 1
        calm &= ~records.near_floor(new.reading, state.record, trees.epsilon(state.x))
        just_halved = bound.on_trial & (bound.waited < TRIAL)
        share = jnp.maximum(lax.div(tuning.estimator.seen, jnp.int32(SHARE)), 1)
        longest = jnp.minimum(share, trees.where(just_halved, TRIAL, LONGEST))
        length = trees.where(calm, jnp.minimum(GROWTH * state.block.length, longest), 1)
        none = jnp.zeros_like(length)
        return Block(weights.momentum, weights.step, weights.correction, length, none)
