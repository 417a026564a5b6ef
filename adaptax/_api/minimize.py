"""The solver for a function."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from adaptax import _habits
from adaptax._api import box, driver
from adaptax._api import constraints as forms
from adaptax._api.objective import Objective, Variables, chosen, like_x, objective, traced
from adaptax._arrays import checks, mesh, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Scalar, Tree, fresh
from adaptax._bounds import active_mask, clip, face_of, no_kinks, off_bounds, without_fixed
from adaptax._constrained.verdict import Constraints
from adaptax._metric.auto import Auto
from adaptax._momentum.estimator import RateEstimator, Window
from adaptax._momentum.update import Method
from adaptax._problem import Problem, Progress, slight_step
from adaptax._solver.results import Result
from adaptax._solver.states import SolveState
from adaptax._tracing.capture import Captured, capture


class _Inputs(NamedTuple):
    objective: Objective
    prox: Any  # A built-in penalty, or a captured function.
    penalty: Callable | None
    bounds: tuple[Tree, Tree] | None
    precondition: Callable | None
    stop_when: Captured | None
    constraints: Constraints | None
    track: Captured | None

    def problem(self, x0: Tree) -> Problem:
        prox, bounds = self.prox, self.bounds
        smooth = capture(self._value_and_grad, x0)
        problem = Problem(
            smooth,
            None,
            self.penalty,
            self.precondition,
            stop_when=self.stop_when,
            track=self.track,
        )
        if prox is None and bounds is None:
            return problem

        def proximal(x: Tree, step: Array) -> Tree:
            landed = x if prox is None else trees.cast_like(prox(x, step), x)
            return landed if bounds is None else clip(landed, *bounds)

        step = problem.inner(x0).own(slight_step(x0))
        problem = problem._replace(prox=capture(proximal, x0, step))
        if bounds is not None:
            problem = problem._replace(inside=capture(lambda x: off_bounds(x, *bounds), x0))
        if not _shows_kinks(prox, x0):
            return problem
        kinks = no_kinks if prox is None else prox._kinks
        return problem._replace(face=capture(lambda x, g: face_of(x, kinks(x, g), bounds), x0, x0))

    def _value_and_grad(self, x: Tree) -> tuple[Array, Tree]:
        value, grad = self.objective.value_and_grad(x)
        return value, grad if self.bounds is None else without_fixed(grad, *self.bounds)

    def describe(self, x: Tree) -> dict[str, Tree]:
        aux = self.objective(x).aux if self.objective.has_aux else None
        return dict(aux=aux, active_mask=self.bounds and active_mask(x, *self.bounds))


def _shows_kinks(prox: Any, x: Tree) -> bool:
    real = not any(map(jnp.iscomplexobj, jax.tree.leaves(x)))
    return prox is None or (hasattr(prox, "_kinks") and real)


def _prox_and_penalty(
    prox: Any, variables: Variables, inner: InnerProduct
) -> tuple[Any, Callable | None]:
    if hasattr(prox, "_kinks"):
        prox = prox._spread(variables)
        return prox, Partial(type(prox)._local, prox)
    if prox is None:
        return None, None
    x0 = variables.start
    captured = like_x("prox", prox, variables, inner.own(slight_step(x0)))
    if not hasattr(prox, "penalty"):
        return captured, None
    return captured, traced("penalty", lambda x: jnp.asarray(prox.penalty(variables.whole(x))), x0)


def _times(diagonal: Tree, grad: Tree) -> Tree:
    return jax.tree.map(lambda d, g: trees.spread_like(d, g).astype(g.dtype) * g, diagonal, grad)


def _precondition(given: Any, variables: Variables) -> Callable | None:
    if given is None:
        return None
    # A module is callable, but one shaped like the start is a diagonal.
    shape = trees.flatten(variables.only(given))[1]
    if callable(given) and not (shape.children() and shape == jax.tree.structure(variables.start)):
        return like_x("preconditioner", given, variables)
    diagonal = box.spread("preconditioner", variables.only(given), variables.start)
    for leaf in jax.tree.leaves(diagonal):
        if not checks.is_traced(leaf) and not np.all((np.asarray(leaf) > 0) & np.isfinite(leaf)):
            raise ValueError("A preconditioner's entries must be positive and finite.")
    return Partial(_times, jax.tree.map(fresh, diagonal))


def _stop_when(
    condition: Callable | None, variables: Variables, inner: InnerProduct
) -> Captured | None:
    if condition is None:
        return None

    def checked(progress: Progress) -> Array:
        answer = jnp.asarray(condition(progress._replace(x=variables.whole(progress.x))))
        if answer.shape or answer.dtype != bool:
            raise TypeError(f"stop_when must return one boolean, got {jax.typeof(answer)}.")
        return answer

    number, steps = inner.own((slight_step(variables.start), jnp.int32(0)))
    return traced("stop_when", checked, Progress(variables.start, number, number, steps))


@_habits.redirected(_habits.MINIMIZE)
def minimize(
    fun: Callable,
    x0: Tree,
    *,
    args: Any = (),
    method: str | Method | None = None,
    metric: str | None = None,
    lipschitz: Scalar | None = None,
    window: Window = driver.WINDOW,
    safeguard: bool = True,
    estimator: RateEstimator | None = None,
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    max_steps: int = driver.MAX_STEPS,
    has_aux: bool = False,
    grad: Callable | None = None,
    value_and_grad: bool | Callable = False,
    prox: Callable | None = None,
    bounds: Any = None,
    constraints: Any = None,
    preconditioner: Tree | Callable | None = None,
    stop_when: Callable | None = None,
    history: bool | Callable = False,
    progress: bool = False,
    state: SolveState | None = None,
) -> Result:
    """Minimise a smooth function, with no learning rate and one gradient a step.

    By default it succeeds only at a point that it has checked to be a local minimum. It works under
    `jit` and `vmap`, and `x`, `value` and `aux` have implicit derivatives, NaN after a failure.

    Args:
        fun: `fun(x, *args)`, a real scalar. It is traced at each call, so it sees changed data.
        x0: The start: any pytree, or an Equinox or NNX module. Leaves that are not floating-point
            or complex are held fixed.
        args: More arguments for `fun`. Arrays and floats are traced, and need no new compilation
            when they change. Ints and other objects keep Python's meaning.
        method: "auto", "hb", "nag", "gd", "tmm", "hnag", "c2m", "item", "aor_hb" or a `Method`.
            None is "auto", or "hb" if `lipschitz`, `window`, `safeguard` or `estimator` is given,
            or `state` needs it.
        metric: "dense" or "limited" has "auto" use that metric from the start. None chooses by the
            predicted time.
        lipschitz: As in `adaptive`.
        window: As in `adaptive`. If it is given, every step is tuned, as the paper defines.
        safeguard: As in `adaptive`.
        estimator: As in `adaptive`. It is traced at each call, as `fun` is.
        rtol: With this or `atol`, stop at |g| <= atol + rtol * |g0| and make no check. Whichever
            is not given is 0.
        atol: See `rtol`.
        max_steps: The most steps this call may take. A check may take 32 gradients more.
        has_aux: Whether `fun` returns `(value, aux)`.
        grad: `grad(x, *args)`, in place of `jax.grad(fun)`.
        value_and_grad: True if `fun` returns what `jax.value_and_grad` would, or a function that
            does and is called in its place.
        prox: `prox(x, step) -> x` for a non-smooth term. If it has a method `penalty(x)`, `value`
            includes that.
        bounds: `(lower, upper)`, each a scalar, None or a pytree like `x0`; or either of SciPy's
            forms. `fun` is only evaluated inside them.
        constraints: One of SciPy's forms, or a list of them: `{"type": "eq" or "ineq", "fun": c,
            "args": ...}` for c(x) = 0 or c(x) >= 0, a `LinearConstraint` or a
            `NonlinearConstraint`. `c` takes the same tree as `fun`, and may return any pytree. The
            start need not meet them.
        preconditioner: An approximation of the Hessian's inverse: its diagonal as a tree like
            `x0`, or a function that applies it to a gradient.
        stop_when: `stop_when(best) -> bool`, which ends the solve as STOPPED. It is traced, and
            `best` has the `x`, `value` and `grad_norm` of the best point so far, and `steps`.
        history: Whether to record the norm, the rate, the value and the tuning at each gradient.
            A function of x does so too, and its values are recorded as `history.tracked`.
        progress: Whether to show a tqdm bar.
        state: An earlier result's `state` to go on from. If the problem has changed, it is a warm
            start that keeps what was learned.

    >>> result = minimize(lambda x, a: jnp.sum((x - a) ** 2), [0.0, 0.0], args=(3.0,))
    >>> bool(result.success), [round(float(x), 3) for x in result.x]
    (True, [3.0, 3.0])
    """
    fun = chosen(fun, grad, value_and_grad)
    checks.functions(prox=prox, stop_when=stop_when)
    variables = Variables("x0", x0)
    options = driver.Options(
        method,
        lipschitz,
        window,
        safeguard,
        rtol,
        atol,
        max_steps,
        history,
        progress,
        state,
        metric,
        estimator,
    )
    rule = options.rule()
    if isinstance(rule, Auto) and not _shows_kinks(prox, variables.start):
        if metric is not None:
            raise ValueError(
                "A metric combines only with bounds and the penalties of adaptax.prox."
            )
        rule = rule.momentum
    if (
        preconditioner is not None
        and (prox is not None or bounds is not None)
        and not isinstance(rule, Auto)
    ):
        raise ValueError(
            'A preconditioner combines with bounds or a prox only for method="auto", and only with '
            "the penalties of adaptax.prox. Rescale the variables instead."
        )

    limits = None if bounds is None else jax.tree.map(fresh, box.prepare(bounds, variables, prox))
    weights = prox if hasattr(prox, "_kinks") else None
    variables.start = mesh.alike(variables.start, (limits, weights))
    constraints = forms.listed(constraints)
    if constraints is not None and jax.sharding.get_abstract_mesh().manual_axes:
        swept = jax.eval_shape(
            lambda: (
                (c := forms.prepare(constraints, variables))
                and (c.fun(variables.start), c.lower, c.upper)
            )
        )
        variables.start = mesh.alike(variables.start, swept)
    smooth = objective(fun, variables, args, has_aux=has_aux, grad=grad, both=bool(value_and_grad))
    inner = InnerProduct(mesh.axes_of(smooth.function.shapes[0]))  # As for `Problem`.
    inputs = _Inputs(
        smooth,
        *_prox_and_penalty(prox, variables, inner),
        limits,
        _precondition(preconditioner, variables),
        _stop_when(stop_when, variables, inner),
        forms.prepare(constraints, variables),
        driver.tracker(history, variables.whole, variables.start),
    )
    result = driver.drive(inputs, variables.start, rule, options)
    return dataclasses.replace(result, x=variables.whole(result.x))
