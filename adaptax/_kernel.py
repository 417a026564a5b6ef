"""The one step under every interface: gradient, norm, rate, coefficients, update."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax import _checks, _lipschitz, _safeguard, _secant, _tree
from adaptax._estimator import EstimatorState, RateEstimator, rate_estimator
from adaptax._method import Coefficients, Method
from adaptax._tree import Scalar, Tree

FORMAT = 1  # Checkpoints hold this layout. A change needs a new number and a migration.


class Tuning(NamedTuple):
    """The scalars from which a step's coefficients come."""

    estimator: EstimatorState
    lipschitz: _lipschitz.LipschitzState
    safeguard: _safeguard.SafeguardState
    memory: Array  # The method's own scalar.
    rate: Array
    mu: Array


class AdaptiveState(NamedTuple):
    """An optimiser's state: two parameter-sized trees and a few scalars."""

    version: Array
    last_step: Tree  # From the last accepted gradient point to the next one.
    last_grad: Tree
    tuning: Tuning
    reach: Array  # The length of the first step, when L is not given.
    lookahead: Array  # Whether the method's iterate differs from the gradient point.


class Weights(NamedTuple):
    """A step's coefficients in the problem's own units.

    v <- momentum * v - step * g - correction * (g - rescale * g')
    """

    momentum: Array
    step: Array
    correction: Array
    rescale: Scalar
    accepted: Array  # If not, the gradient is dropped, and v is measured from the old point.


def as_scalar(value: Scalar, like: Array) -> Array:
    """A user's number in the state's dtype. `inject_hyperparams` may have made it complex."""
    return jnp.real(jnp.asarray(value)).astype(like.dtype)


def weigh(coefficients: Coefficients, lipschitz: Array, last_lipschitz: Array | None) -> Weights:
    """Put L into coefficients. With `last_lipschitz`, each gradient is divided by its own L."""
    step, momentum, correction = (jnp.asarray(c, lipschitz.dtype) for c in coefficients)
    rescale = 1.0 if last_lipschitz is None else lipschitz / last_lipschitz
    return Weights(momentum, step / lipschitz, correction / lipschitz, rescale, jnp.asarray(True))


def move(state: AdaptiveState, grad: Tree, weights: Weights) -> tuple[Tree, AdaptiveState]:
    """The update to the parameters, and the state with its two trees advanced."""
    weights = _tree.fence(weights, grad)
    grad = _tree.where(weights.accepted, _tree.cast_like(grad, state.last_grad), state.last_grad)
    change = _tree.combine((1, grad), (-weights.rescale, state.last_grad))
    step = _tree.combine(
        (weights.momentum, state.last_step), (-weights.step, grad), (-weights.correction, change)
    )
    # A retreat goes from the old step's end to the new one's. Written in terms of the new step
    # alone, it lets XLA overwrite the old one in place.
    kept = jnp.where(weights.accepted, 1, weights.momentum)
    update = _tree.combine((jnp.where(weights.accepted, 1, 1 - 1 / kept), step))
    return update, state._replace(last_step=step, last_grad=grad)


def hold(weights: Weights, condition: Array, keep: Scalar = 1.0) -> Weights:
    """Where `condition` holds, drop the gradient and keep only a share of the last step."""
    return Weights(
        momentum=jnp.where(condition, keep, weights.momentum),
        step=jnp.where(condition, 0, weights.step),
        correction=jnp.where(condition, 0, weights.correction),
        rescale=weights.rescale,
        accepted=weights.accepted & ~condition,
    )


def _plain_if(condition: Array, coefficients: Coefficients) -> Coefficients:
    """Gradient descent with step 1 / L where `condition` holds."""
    return Coefficients(*_tree.where(condition, (1.0, 0.0, 0.0), tuple(coefficients)))


@dataclasses.dataclass(frozen=True)
class Rule:
    """The static choices that define an optimiser."""

    method: Method
    window: int | None
    safeguard: bool
    given: bool  # Whether the user gave L.

    def __post_init__(self) -> None:
        _checks.window(self.window)
        if not isinstance(self.safeguard, bool):
            raise TypeError(f"safeguard must be True or False, got {self.safeguard!r}.")

    @property
    def estimator(self) -> RateEstimator:
        """The rate estimator that suits the method."""
        return rate_estimator(self.window, stacked=self.method.stacked)

    def init(
        self, params: Tree, lipschitz: Scalar, batch: frozenset | None = None
    ) -> AdaptiveState:
        """The state before any gradient. `batch` is as in `_tree.sums`."""
        dtype = _tree.scalar_dtype(params)
        reach = _lipschitz.reach(_tree.norm(params, batch))
        first = as_scalar(lipschitz, reach) if self.given else jnp.ones((), dtype)
        tuning = Tuning(
            self.estimator.init(dtype),
            _lipschitz.init(first + 0, probing=not self.given),  # A buffer of the state's own.
            _safeguard.init(dtype),
            *(jnp.full((), x, dtype) for x in (1, 0, 0)),
        )
        zeros = [
            jax.tree.map(lambda x: jnp.zeros_like(x, jnp.result_type(x)), params) for _ in "vg"
        ]
        return AdaptiveState(
            jnp.asarray(FORMAT, jnp.int32),
            zeros[0],
            zeros[1],
            _tree.vary(tuning, _tree.varying(reach)),
            reach,
            jnp.asarray(self.method.lookahead),
        )

    def tune(
        self, state: AdaptiveState, secant: _secant.Secant, lipschitz: Scalar = None
    ) -> tuple[Weights, Tuning]:
        """Choose the next step's weights. A `lipschitz` overrides the estimate for this step."""
        old = state.tuning
        first = old.estimator.seen == 0
        verdict = _safeguard.judge(old.safeguard, secant, old.estimator.norm)
        stale = self.safeguard & verdict.stale & ~first
        # The first gradient has no secant, and one that vanishes or is stale has a useless one.
        blind = first | stale | (secant.norm == 0)
        secant = secant._replace(high=jnp.where(blind, 0, secant.high))

        bound = old.lipschitz
        if lipschitz is not None:
            bound = bound._replace(
                value=as_scalar(lipschitz, bound.value), probing=jnp.asarray(False)
            )
        elif self.safeguard or not self.given:
            bound = _tree.where(blind, bound, _lipschitz.update(bound, secant.high))
            guess = _lipschitz.first_guess(secant.norm, state.reach)
            bound = bound._replace(
                value=jnp.where(first & bound.probing, guess, bound.value),
                probing=bound.probing | stale,
            )

        estimator = self.estimator.update(old.estimator, secant.norm)
        rate = reported = estimator.rate
        mu = self.method.mu(rate)
        if self.safeguard:
            count = old.estimator.seen.astype(rate.dtype)
            rate = _safeguard.limit(self.method, rate, secant, count)
            # One step's rate is noisy, so report a mean over about the last quarter of the run.
            # It is taken of sqrt(mu) in the problem's units, which a change of L leaves alone.
            before, now = _tree.sqrt(old.mu / bound.value), _tree.sqrt(self.method.mu(rate))
            mu = jnp.minimum(before + (now - before) * 4 / (count + 4), 1) ** 2
            reported = self.method.rate(mu)
        coefficients, memory = self.method._at(rate, old.memory)

        plain, safeguard = first | bound.probing, old.safeguard
        if self.safeguard:
            coefficients, safeguard, stuck = _safeguard.temper(safeguard, coefficients, secant)
            plain |= stuck
            if lipschitz is None:
                bound = _tree.where(stuck, _lipschitz.double(bound), bound)
        last_value = None if self.safeguard else old.lipschitz.value
        weights = weigh(_plain_if(plain, coefficients), bound.value, last_value)
        new = Tuning(
            estimator,
            bound,
            safeguard,
            jnp.where(plain, 1, memory),
            reported,
            mu * bound.value,
        )

        # Without a gradient to size the first step by, wait for one.
        waiting = first & bound.probing & (secant.norm == 0)
        if not self.safeguard:
            return weights, _tree.where(waiting, old, new)
        finite = secant.norm < jnp.inf
        retreat = jnp.where(first, ~finite, verdict.retreat)
        raised = old.lipschitz._replace(
            value=_tree.clamp(old.lipschitz.value / verdict.keep), probing=~finite
        )
        retreated = old._replace(
            lipschitz=_tree.where(first, old.lipschitz, raised),
            safeguard=old.safeguard._replace(
                trust=jnp.zeros_like(rate), refused=jnp.where(finite, secant.norm, jnp.inf)
            ),
        )
        new = _tree.where(waiting, old, _tree.where(retreat, retreated, new))
        return hold(weights, retreat, verdict.keep), new

    def update(
        self, state: AdaptiveState, grad: Tree, lipschitz: Scalar = None
    ) -> tuple[Tree, AdaptiveState]:
        """The update to the parameters and the next state, given the direction of ascent."""
        _checks.same_shapes("The gradient", grad, "the parameters", state.last_grad)
        _checks.scalar("lipschitz", lipschitz)
        weights, tuning = self.tune(state, read(state, grad), lipschitz)
        return move(state._replace(tuning=tuning), grad, weights)


def read(
    state: AdaptiveState, grad: Tree, *, residual: Tree = None, paired: bool = False
) -> _secant.Secant:
    """Measure a gradient against the state's last one."""
    return _secant.read(
        _tree.cast_like(grad, state.last_grad),
        state.last_grad,
        state.last_step,
        state.tuning.estimator.norm,
        state.tuning.lipschitz.value,
        residual=residual,
        paired=paired,
    )
