"""The one step under every interface: measure, weigh the evidence, choose weights, move.

The maths is in the modules that this one calls. Here each stage is made one compiled kernel.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import branches, fences, trees
from adaptax._arrays.reduce import LOCAL, InnerProduct
from adaptax._arrays.trees import Scalar, Tree
from adaptax._momentum import (
    backtrack,
    estimator,
    guarded,
    lipschitz,
    published,
    retest,
    safeguard,
    secant,
    takeover,
    update,
)
from adaptax._momentum.backtrack import Look
from adaptax._momentum.dynamic import Dynamic, chosen, code_of
from adaptax._momentum.estimator import Window
from adaptax._momentum.following.motion import Motion
from adaptax._momentum.method import Method
from adaptax._momentum.noise import Noise
from adaptax._momentum.preconditioning import IDENTITY, Metric
from adaptax._momentum.secant import Secant, Sizes
from adaptax._momentum.state import MomentumState, TunerState, initial
from adaptax._momentum.update import Move, Weights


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
        reach = fences.fence(lipschitz.reach(inner.norm(params)))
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
        active: Array | None = None,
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
            active: Where this is false the state stands still.
            motion: What an optax loop did with the last step, for the safeguard.
            steps: Those since the last call, if a solver has taken some without tuning.
        """
        grad = trees.cast_like(metric.lift(grad), state.last_grad)
        scales = _scales(state.tuning)
        vectors = secant.Vectors(state.last_step, grad, state.last_grad, residual)
        sums = secant.measure(vectors, metric, scales, watch)
        active = None if active is np.True_ else active
        known = state.reach, fixed, value, active, motion, steps
        weights, tuning, norm, watched, doubted = fences.noted(
            self._decide(residual is not None, state.tuning, sums, *known)
        )
        change, state = advance(state._replace(tuning=tuning), grad, weights)
        length = secant.sizes(sums, scales).length
        return Step(metric.primal(change), state, weights, norm, watched, length, doubted)

    @functools.partial(jax.jit, static_argnums=1)
    def _decide(
        self,
        mapped: bool,
        old: TunerState,
        sums: list[Array],
        reach: Array,
        fixed: Scalar | None,
        value: Scalar,
        active: Array | None,
        motion: Motion | None,
        steps: Array | None,
    ) -> tuple[Weights, TunerState, Array, list[Array], Array]:
        """All of a step's scalar logic. It sees no trees, so one trace serves every problem."""
        old, (reading, watched) = fences.fence((old, secant.read(sums, value)))
        norm, no = reading.norm, jnp.asarray(False)
        # Without a gradient to size the first step by, wait for one.
        waiting = (old.estimator.seen == 0) & old.lipschitz.probing & (norm == 0) & (fixed is None)
        if not self.safeguard:
            weights, new = self._published(old, reach, reading, fixed)
            return *fences.fence(_unless(waiting, active, old, weights, new)), norm, watched, no

        # With L fixed every step is the method's own, as the proof of convergence assumes.
        look = None
        if fixed is None:
            steepness = jnp.maximum(norm, watched[-1]) if mapped else norm
            look = fences.fence(_look(old, secant.sizes(sums, _scales(old)), steepness, motion))
        followed, evidence = self._weighed(old, reach, reading, fixed, motion, steps)
        retreat, keep = evidence.verdict.retreat, evidence.verdict.keep
        refused = guarded.retreated(followed, evidence.secant.norm, keep)
        stands, holds, enabled = trees.where(retreat, refused, followed), retreat, no
        if look:
            enabled = takeover.is_due(followed, evidence) & ~look.holds
            enabled = enabled if active is None else enabled & active
            stands = trees.where(enabled, followed, stands)
            stands = trees.where(look.holds, guarded.looked(followed, reading, look), stands)
            holds, keep = retreat | look.holds | waiting, trees.where(look.holds, look.keep, keep)
        evidence, enabled, holds, keep = fences.fence((evidence, enabled, holds, keep))

        weights, new = guarded.step(self.method, followed, evidence, fixed is not None, steps)
        weights = update.hold(weights, holds, keep)
        weights = guarded.boosted(weights, motion) if motion else weights
        new = trees.where(holds | enabled, stands, new)
        if look:
            new = new._replace(backtrack=look.state)
        if active is not None:
            weights, new = _unless(no, active, old, weights, new)
        weights, new = fences.fence((weights, new))
        if look:
            weights, new = _despite_noise(enabled, weights, new, evidence, sums, reach)
        return weights, new, norm, watched, look.doubts if look else no

    def _published(
        self, old: TunerState, reach: Array, reading: Secant, fixed: Scalar | None
    ) -> tuple[Weights, TunerState]:
        bound = old.lipschitz
        if fixed is not None:
            bound = lipschitz.fix(bound, fixed)
        elif not self.given:
            first, lowest = old.estimator.seen == 0, bound.constant / backtrack.LEAP
            bound = fences.fence(lipschitz.track(bound, reading, reach, first, lowest))
        return published.step(self.method, old, self._estimate(old, reading.norm), bound)

    def _estimate(self, old: TunerState, norm: Array, steps: Array | None = None) -> Any:
        if self.dynamic:
            return self.dynamic.update(old.estimator, norm, steps)
        return estimator.update(old.estimator, norm, self.window, self.method.stacked, steps)

    def _weighed(
        self,
        old: TunerState,
        reach: Array,
        reading: Secant,
        fixed: Scalar | None,
        motion: Motion | None,
        steps: Array | None,
    ) -> tuple[TunerState, guarded.Evidence]:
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


def _look(old: TunerState, sizes: Sizes, norm: Array, motion: Motion | None) -> Look:
    """A step can be looked along if it was taken, and if the loop lets it be taken back."""
    moved = (sizes.length > 0) & (norm < jnp.inf)
    if motion:
        moved &= ~(motion.jumped | (motion.bent & (old.backtrack.looks > 0)))
    seen = backtrack.Gradients(old.estimator.norm, sizes.change, norm)
    return backtrack.look(old.backtrack, lax.stop_gradient(seen), guarded.is_first(old), moved)


def _unless(
    waiting: Array, active: Array | None, old: TunerState, weights: Weights, new: TunerState
) -> tuple[Weights, TunerState]:
    """The state stands still while `waiting`, and the parameters too unless `active`."""
    if active is not None:
        weights, waiting = update.hold(weights, ~active), waiting | ~active
    return weights, trees.where(waiting, old, new)


def _despite_noise(
    enabled: Array,
    weights: Weights,
    tuning: TunerState,
    evidence: guarded.Evidence,
    sums: list[Array],
    reach: Array,
) -> tuple[Weights, TunerState]:
    """The step that `noise` takes, where `enabled`. Exact gradients seldom take this branch."""
    known = retest.Scales(lipschitz.start_size(reach), tuning.steepest)
    evidence, sums, known = lax.stop_gradient((evidence, sums, known))

    def decide(carry: tuple, enabled: Array) -> tuple:
        own, (array, *rest) = carry
        old = own, takeover.Shared(Noise.of(array), *rest)
        _, shared = fixed = lax.stop_gradient(old)
        scales = secant.Scales(shared.norm, shared.lipschitz, shared.noise.alpha)
        new = takeover.step(*fixed, evidence, fences.fence(secant.sizes(sums, scales)), known)
        weights, (now, *rest) = fences.fence(trees.where(enabled, new, old))
        return weights, (jnp.stack(now), *rest)

    weights, parts = branches.when(enabled, decide, (weights, takeover.shared(tuning)))
    return weights, takeover.merged(tuning, parts)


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
    later = weights._replace(accepted=fences.after(weights.accepted, moved.last_step))
    return moved._replace(last_grad=update.move(later, *vectors).last_grad)


def advance(state: MomentumState, grad: Tree, weights: Weights) -> tuple[Tree, MomentumState]:
    """The update to the parameters, and the state with its two trees moved on in place."""
    leaf = functools.partial(_move_leaf, weights)
    moves = jax.tree.map(leaf, state.last_step, state.last_grad, grad)
    moved = Move(*(jax.tree.map(lambda _, m, i=i: m[i], grad, moves) for i in range(3)))
    return moved.update, state._replace(last_step=moved.last_step, last_grad=moved.last_grad)
