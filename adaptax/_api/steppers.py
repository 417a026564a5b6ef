"""Any method as an optax optimiser, or as a pure `(state, grad) -> state` step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax import _habits
from adaptax._api import box
from adaptax._api.objective import Variables
from adaptax._arrays import checks, trees
from adaptax._arrays.reduce import LOCAL
from adaptax._arrays.trees import Scalar, Tree
from adaptax._bounds import Box, clip
from adaptax._metric import auto
from adaptax._metric.auto import auto_rule, refuse_metric, refuse_tuning
from adaptax._momentum import methods, optax_shell
from adaptax._momentum.estimator import RateEstimator, Window
from adaptax._momentum.optax_shell import Optimizer
from adaptax._momentum.rule import Rule, advance
from adaptax._momentum.state import Logged, PackedState, blank, pack, unpack
from adaptax._momentum.update import Method, weigh


@_habits.redirected(_habits.OPTIMIZER)
def adaptive(
    method: str | Method,
    lipschitz: Scalar | None = None,
    *,
    window: Window = 5,
    safeguard: bool = True,
    estimator: RateEstimator | None = None,
) -> Optimizer:
    """Make a self-tuning optax optimiser of any `Method`.

    Args:
        method: How a rate maps to mu and to coefficients, or a built-in method's name.
        lipschitz: The gradient's Lipschitz constant L. None estimates it from the gradients.
            With the safeguard on, a given L is where that estimate starts.
        window: How many norm ratios the rate estimator averages. None or inf averages them all.
            It may be traced, and is then infinity or at most 64. Any other makes the steps NaN.
        safeguard: False, with L given, is the published algorithm, which can diverge.
        estimator: Your own, in place of the window: `init(dtype) -> state` and
            `update(state, norm) -> state`, where `state` is a pytree with a scalar `rate`.

    Returns:
        A transformation whose updates carry the minus sign and need no learning rate. Pass its
        `update` the `params` if a later link or a projection can change the update: with the
        safeguard on, it then follows them. `update` takes the keyword `lipschitz`, an L for that
        step, and ignores all others. Otherwise the safeguard also tells noise from curvature, and
        averages noisy gradients.
    """
    if not isinstance(method, str | Method):
        raise TypeError(f"method must be a name or an adaptax.Method, got {method!r}.")
    if method == "auto":
        raise ValueError('"auto" is no momentum method. Its optimiser is adaptive_auto().')
    return optax_shell.adaptive(
        methods.resolve(method), lipschitz, window=window, safeguard=safeguard, estimator=estimator
    )


@_habits.redirected(_habits.OPTIMIZER)
def adaptive_auto(
    *, window: Window = 5, metric: str | None = None, bounds: Any = None
) -> Optimizer:
    """An optimiser that learns the problem's scaling as well as its step, from gradients alone.

        v <- -M g

    Up to 128 variables M is dense, and the method is a quasi-Newton one. With more it starts as
    `adaptive_hb`, and learns a diagonal plus low-rank M if the estimated rate is slow. Some steps
    are short probes, and some take back the step before: `get_iterate` gives the last point kept.

    Its `update` follows `params` as `adaptive`'s does. Under a projection, with parameters
    frozen by a later link, or on noisy gradients, it is heavy ball. If `update` is given `value`,
    the objective at the parameters, that judges each step.

    Args:
        window: That of its heavy ball, as in `adaptive`.
        metric: "dense" or "limited" uses that one from the start, at any size. A dense one takes
            n^2 numbers, and pays where a gradient is costly.
        bounds: As in `minimize`, with the parameters for `x0`. `update` then needs `params`, and
            keeps them inside. If they start outside, the first update brings them in.

    >>> import optax
    >>> optimizer = adaptive_auto()
    >>> params = jnp.zeros(2)
    >>> state = optimizer.init(params)
    >>> for _ in range(20):
    ...     updates, state = optimizer.update(jnp.array([1e-4, 1e4]) * (params - 3), state)
    ...     params = optax.apply_updates(params, updates)
    >>> bool(jnp.allclose(params, 3))
    True
    """
    box_for = None if bounds is None else functools.partial(_box_for, bounds)
    return auto.optimizer(auto_rule(window, metric), box_for)


def _box_for(bounds: Any, params: Tree) -> Box:
    return jax.tree.map(trees.fresh, box.prepare(bounds, Variables("params", params), None))


class StepState(NamedTuple):
    """`x` is where to take the next gradient. Read the rest with `get_rate` and its kin."""

    x: Tree
    optimizer: PackedState


class Stepper(NamedTuple):
    """`init(x0) -> state` and `step(state, grad) -> state`, with `grad` as `jax.grad` gives it."""

    init: Callable[[Tree], StepState]
    step: Callable[..., StepState]


def _stepper(init_optimizer: Callable, update: Callable, bounds: Any = None) -> Stepper:
    def init(x0: Tree) -> StepState:
        x0 = checks.point("x0", x0)
        x0 = x0 if bounds is None else clip(x0, *_box_for(bounds, x0))
        return StepState(x0, init_optimizer(x0))

    @jax.jit
    def compiled(state: StepState, grad: Tree, constants: dict[str, Scalar]) -> StepState:
        change, optimizer = update(trees.conj(grad), state.optimizer, state.x, **constants)
        return StepState(trees.combine((1, state.x), (1, change)), optimizer)

    def step(state: StepState, grad: Tree, **constants: Scalar) -> StepState:
        for name, value in constants.items():
            if name != "value":
                checks.scalar(name, value)
        return compiled(state, grad, constants)

    return Stepper(init, step)


@_habits.redirected(_habits.OPTIMIZER)
def stepper(
    method: str | Method = "hb",
    lipschitz: Scalar | None = None,
    *,
    window: Window = 5,
    safeguard: bool = True,
    metric: str | None = None,
    estimator: RateEstimator | None = None,
    bounds: Any = None,
) -> Stepper:
    """An adaptive method as a pure step. The arguments are those of `adaptive` and `adaptive_auto`.

    `step` takes the keyword `lipschitz`, an L for that step, or for "auto" `value`, the objective
    at `x`. It follows an `x` that is projected or replaced between steps.

    >>> init, step = stepper("nag")
    >>> state = init(0.0)
    >>> for _ in range(30):
    ...     state = step(state, 2 * (state.x - 3))
    >>> round(float(state.x), 4)
    3.0
    """
    if method == "auto":
        refuse_tuning(lipschitz, safeguard, estimator)
        learner = adaptive_auto(window=window, metric=metric, bounds=bounds)

        def learn(grad: Tree, state: Tree, x: Tree, *, value: Scalar | None = None) -> tuple:
            return learner.update(grad, state, x, value=value)

        return _stepper(learner.init, learn, bounds)
    refuse_metric(metric)
    if bounds is not None:
        raise ValueError(
            'bounds are for method="auto". With any other, clip state.x after each step.'
        )
    optimizer = optax_shell.adaptive(
        methods.resolve(method), lipschitz, window=window, safeguard=safeguard, estimator=estimator
    )

    def update(grad: Tree, state: Tree, x: Tree, *, lipschitz: Scalar | None = None) -> tuple:
        return optimizer.update(grad, state, x, lipschitz=lipschitz)

    return _stepper(optimizer.init, update)


def _check_constants(mu: Scalar, lipschitz: Scalar) -> None:
    for name, value in (("mu", mu), ("lipschitz", lipschitz)):
        if value is None:
            raise TypeError(f"A classical method needs {name}, got None.")
        checks.scalar(name, value)
    if not checks.is_traced((mu, lipschitz)) and float(mu) > float(lipschitz):
        raise ValueError(f"mu cannot exceed lipschitz, got mu={mu} and lipschitz={lipschitz}.")


def optimal_rate(method: str | Method, mu: Scalar, lipschitz: Scalar) -> Array:
    """The factor by which a method tuned to `mu` and `lipschitz` cuts the error at each step.

    >>> round(float(optimal_rate("hb", 1.0, 9.0)), 4)
    0.5
    """
    _check_constants(mu, lipschitz)
    return methods.resolve(method).rate(jnp.asarray(mu / lipschitz))


def classical(method: str | Method, mu: Scalar, lipschitz: Scalar) -> Stepper:
    """A method with the fixed, optimal parameters for a known `mu` and `lipschitz`.

    `step` takes the keywords `mu` and `lipschitz`, which replace the constants for that step.

    >>> init, step = classical("gd", mu=1.0, lipschitz=3.0)
    >>> float(step(init(1.0), 1.0).x)
    0.5
    """
    _check_constants(mu, lipschitz)
    rule = Rule(methods.resolve(method), window=1, safeguard=False, given=True)

    def update(
        grad: Tree, given: PackedState, x: Tree, *, mu: Scalar = mu, lipschitz: Scalar = lipschitz
    ) -> tuple:
        checks.same_shapes("The gradient", grad, "the parameters", given.last_grad)
        whole = unpack(given, blank(False))
        state, old = whole.optimizer, whole.optimizer.tuning
        mu, lipschitz = (trees.as_scalar(c, old.rate) for c in (mu, lipschitz))
        rate = rule.method.rate(mu / lipschitz)
        coefficients, memory = rule.method._at(rate, old.memory)
        bound = old.lipschitz._replace(constant=lipschitz)
        state = state._replace(
            tuning=old._replace(lipschitz=bound, memory=memory, rate=rate, convexity=mu)
        )
        weights = weigh(coefficients, lipschitz, old.lipschitz.constant)
        change, state = advance(state, grad, weights)
        trail = whole.trail._replace(step_size=weights.step)
        logged = Logged(LOCAL.norm(grad).astype(rate.dtype), weights.momentum)
        return change, pack(
            whole._replace(optimizer=state, trail=trail, logged=logged), blank(False)
        )

    return _stepper(lambda x0: optax_shell.first_state(rule, x0, lipschitz), update)
