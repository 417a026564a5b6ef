"""The one step under every interface: measure, weigh the evidence, choose weights, move.

The maths is in the modules that this one calls. Most steps take only the common path.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import compiler, control, trees
from adaptax._arrays.reduce import LOCAL, InnerProduct
from adaptax._arrays.trees import Scalar, Tree
from adaptax._momentum import (
    backtrack,
    estimator,
    guarded,
    lipschitz,
    published,
    safeguard,
    secant,
    update,
)
from adaptax._momentum.backtrack import Look
from adaptax._momentum.estimator import Dynamic, Window, chosen, code_of
from adaptax._momentum.following import Motion
from adaptax._momentum.guarded import despite_noise, noise_is_due
from adaptax._momentum.noise import Noise
from adaptax._momentum.secant import IDENTITY, Metric, Secant, Sizes
from adaptax._momentum.state import MomentumState, TunerState, initial
from adaptax._momentum.update import Method, Move, Weights


class Seen(NamedTuple):
    """All that the safeguard is told of a gradient."""

    secant: Secant
    sizes: Sizes
    steepness: Array  # The gradient's norm, which under a prox is not the secant's.
    motion: Motion | None
    steps: Array | None


class Step(NamedTuple):
    """A step's results."""

    update: Tree
    state: MomentumState
    weights: Weights
    norm: Array  # Of the gradient in the metric, and NaN if the point was not finite.
    watched: list[Array]  # The norms that the caller asked for.
    length: Array  # Of the last step.
    doubted: Array  # Whether a shorter step has yet to show that the point can be believed.

    @property
    def step_size(self) -> Array:
        """The weight of the gradient in the step, which a projection or a prox has to match."""
        return Noise.of(self.state.tuning.noise).step_size(self.weights.step)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Rule:
    """The choices that define a momentum optimiser. All are static but the `dynamic` estimator."""

    method: Method
    window: int | None
    safeguard: bool
    given: bool  # Whether the user gave L.
    dynamic: Dynamic | None = None  # In place of the `window`.
    code: Hashable = None  # What a user's functions compute now, which `jit` cannot tell.

    @staticmethod
    def of(method: Method, window: Window, own: Any, safeguard: bool, given: bool) -> "Rule":
        """From a user's arguments, of which `own` is an estimator or None."""
        fixed, dynamic = chosen(window, own, method.stacked, safeguard)
        return Rule(method, fixed, safeguard, given, dynamic, code_of(method))

    def tree_flatten(self) -> tuple[tuple, "Rule"]:
        return (self.dynamic,), dataclasses.replace(self, dynamic=None) if self.dynamic else self

    @staticmethod
    def tree_unflatten(static: "Rule", children: tuple) -> "Rule":
        return dataclasses.replace(static, dynamic=children[0]) if children[0] else static

    def __post_init__(self) -> None:
        if not isinstance(self.safeguard, bool):
            raise TypeError(f"safeguard must be True or False, got {self.safeguard!r}.")

    def __hash__(self) -> int:
        # `jit` hashes a rule, and a user's method need not be hashable.
        return hash((self.window, self.safeguard, self.given))

    def init(
        self,
        params: Tree,
        given: Scalar | None = None,
        *,
        metric: Metric = IDENTITY,
        inner: InnerProduct = LOCAL,
    ) -> MomentumState:
        """The state before any gradient."""
        reach = lipschitz.reach(inner.norm(params))
        zeros = trees.zeros_like(metric.lift(trees.zeros_like(params)))
        begin = (
            self.dynamic.init if self.dynamic else functools.partial(estimator.init, self.window)
        )
        state = initial(zeros, reach, given, begin(reach.dtype), self.method.lookahead)
        if self.given or not self.safeguard or metric is not IDENTITY:
            return state
        bound = state.tuning.lipschitz._replace(constant=_shortening(params, reach, inner))
        return state._replace(tuning=state.tuning._replace(lipschitz=bound))

    def step(
        self,
        state: MomentumState,
        grad: Tree,
        fixed: Scalar | None = None,
        *,
        metric: Metric = IDENTITY,
        residual: Tree | None = None,
        value: Scalar = 0.0,
        watch: Sequence[Tree] = (),
        motion: Motion | None = None,
        steps: Array | None = None,
    ) -> Step:
        """Take in a direction of ascent.

        Args:
            fixed: An L for this step, in place of the estimate.
            residual: The vector whose norm measures progress, if not the gradient.
            value: The objective's value. The point is refused unless it is finite.
            watch: Trees whose Euclidean norms are taken in the same pass, and must be finite too.
                With a `residual`, the last is the gradient.
            motion: What an optax loop did with the last step, for the safeguard.
            steps: Those since the last call, if a solver has taken some without tuning.
        """
        grad = trees.cast_like(metric.lift(grad), state.last_grad)
        vectors = secant.Vectors(state.last_step, grad, state.last_grad, residual)
        sums = secant.measure(vectors, metric, _scales(state.tuning), watch)
        reading, watched = secant.read(sums, value)
        sizes = secant.sizes(sums, _scales(state.tuning))
        steepness = reading.norm if residual is None else jnp.maximum(reading.norm, watched[-1])
        if self.safeguard:
            seen = Seen(reading, sizes, steepness, motion, steps)
            weights, tuning, doubted = self._guarded(state.tuning, state.reach, seen, fixed)
        else:
            weights, tuning = self._published(state.tuning, state.reach, reading, fixed)
            doubted = jnp.asarray(False)
        change, state = advance(state._replace(tuning=tuning), grad, weights)
        change = metric.primal(change)
        return Step(change, state, weights, reading.norm, watched, sizes.length, doubted)

    def _guarded(
        self, before: TunerState, reach: Array, seen: Seen, fixed: Scalar | None
    ) -> tuple[Weights, TunerState, Array]:
        """The weights, the new scalars, and whether the point is in doubt."""
        old, evidence = self._weighed(before, reach, seen, fixed)
        weights, new = guarded.step(self.method, old, evidence, fixed is not None, seen.steps)
        own = guarded.boosted(weights, seen.motion) if seen.motion else weights, new
        verdict, no = evidence.verdict, jnp.asarray(False)

        def retreated(_: tuple) -> tuple:
            refused = guarded.retreated(old, evidence.secant.norm, verdict.keep)
            return update.held(weights, verdict.keep), refused

        if fixed is not None:  # Every step is then the method's own, as the proof assumes.
            weights, new = trees.where(verdict.retreat, retreated(own), own)
            return weights, new, no
        gradients = backtrack.Gradients(before.estimator.norm, seen.sizes.change, seen.steepness)
        noisy, waiting = noise_is_due(old, evidence), _is_waiting(old, seen.secant)
        suspect = backtrack.is_suspect(old.backtrack, gradients, guarded.is_first(old))

        def unusual(common: tuple) -> tuple:
            look = _look(old, gradients, seen)
            weights, new = control.when(verdict.retreat, retreated, common[:2])
            weights, new = control.when(
                noisy & ~look.holds,
                lambda own: despite_noise(own[0], old, evidence, seen.sizes, reach),
                (weights, new),
                constant=True,
            )
            weights, new = control.when(
                look.holds | waiting,
                lambda own: (
                    update.held(own[0], look.keep),
                    guarded.looked(old, seen.secant, look),
                ),
                (weights, new),
            )
            return weights, new._replace(backtrack=look.state), look.doubts

        return control.when(verdict.retreat | noisy | suspect | waiting, unusual, (*own, no))

    def _published(
        self, old: TunerState, reach: Array, reading: Secant, fixed: Scalar | None
    ) -> tuple[Weights, TunerState]:
        bound = old.lipschitz
        if fixed is not None:
            bound = lipschitz.fix(bound, fixed)
        elif not self.given:
            first, lowest = old.estimator.seen == 0, bound.constant / backtrack.LEAP
            bound = lipschitz.track(bound, reading, reach, first, lowest)
        weights, new = published.step(self.method, old, self._estimate(old, reading.norm), bound)
        return weights, trees.where(_is_waiting(old, reading) & (fixed is None), old, new)

    def _estimate(self, old: TunerState, norm: Array, steps: Array | None = None) -> Any:
        if self.dynamic:
            return self.dynamic.update(old.estimator, norm, steps)
        return estimator.update(old.estimator, norm, self.window, self.method.stacked, steps)

    def _weighed(
        self, old: TunerState, reach: Array, seen: Seen, fixed: Scalar | None
    ) -> tuple[TunerState, guarded.Evidence]:
        reading, _, _, motion, steps = seen
        first = fresh = old.estimator.seen == 0
        if motion:
            old, reading = guarded.followed(old, reading, motion)
            fresh |= motion.jumped
        verdict = safeguard.judge(old.safeguard, reading, old.estimator.norm, fresh)
        if fixed is not None:
            bound = lipschitz.fix(old.lipschitz, fixed)
            old = old._replace(noise=jnp.zeros_like(old.noise))
        else:
            bound = guarded.tracked(old, reading, reach, verdict.stale, steps)
            bound = guarded.held(old.lipschitz, bound, motion) if motion else bound
        evidence = guarded.Evidence(
            secant.believed(reading, first | verdict.stale),
            verdict,
            bound,
            self._estimate(old, reading.norm, steps),
            fresh,
        )
        return old, evidence


def _is_waiting(old: TunerState, reading: Secant) -> Array:
    """There is no gradient yet to size the first step by."""
    return (old.estimator.seen == 0) & old.lipschitz.probing & (reading.norm == 0)


def _look(old: TunerState, gradients: backtrack.Gradients, seen: Seen) -> Look:
    """A step can be looked along if it was taken, and if the loop lets it be taken back."""
    moved = (seen.sizes.length > 0) & (seen.steepness < jnp.inf)
    if motion := seen.motion:
        moved &= ~(motion.jumped | (motion.bent & (old.backtrack.looks > 0)))
    return backtrack.look(old.backtrack, lax.stop_gradient(gradients), guarded.is_first(old), moved)


def _scales(tuning: TunerState) -> secant.Scales:
    alpha = Noise.of(tuning.noise).alpha
    return secant.Scales(tuning.estimator.norm, tuning.lipschitz.constant, alpha)


def _shortening(params: Tree, reach: Array, inner: InnerProduct) -> Array:
    """The ratio of `reach` to the first step's length. A zero or infinite variable has size 1."""
    if not jax.tree.leaves(params):
        return jnp.ones_like(reach)
    least = lipschitz.SMALLEST * jnp.minimum(lipschitz.start_size(reach), 1)

    def terms(x: Array) -> list[Array]:
        size = trees.where((x != 0) & jnp.isfinite(x), jnp.maximum(abs(x), least), 1)
        return [jnp.ones_like(size), 1 / size]

    return trees.clamp(reach / lipschitz.first_length(*inner.sums(terms, params)))


@jax.jit
def _move_leaf(weights: Weights, last_step: Array, last_grad: Array, grad: Array) -> Move:
    vectors = last_step, last_grad, jnp.asarray(grad, last_grad.dtype)
    moved = update.move(weights, *vectors)
    # The last gradient is overwritten only once the new step, which reads it, is known.
    later = weights._replace(accepted=compiler.after(weights.accepted, moved.last_step))
    return moved._replace(last_grad=update.move(later, *vectors).last_grad)


def advance(state: MomentumState, grad: Tree, weights: Weights) -> tuple[Tree, MomentumState]:
    """The update to the parameters, and the state with its two trees moved on in place."""
    leaf = functools.partial(_move_leaf, weights)
    moves = jax.tree.map(leaf, state.last_step, state.last_grad, grad)
    moved = Move(*(jax.tree.map(lambda _, m, i=i: m[i], grad, moves) for i in range(3)))
    return moved.update, state._replace(last_step=moved.last_step, last_grad=moved.last_grad)
