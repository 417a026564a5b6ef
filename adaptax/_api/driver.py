"""What `minimize` and `solve` share: their options, one compiled call and the result."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._api.objective import traced
from adaptax._arrays import checks, compiler, control
from adaptax._arrays.kernel import kernel
from adaptax._arrays.matrices import precise
from adaptax._arrays.trees import Scalar, Tree, fresh, scalar_dtype
from adaptax._constrained import attempt as attempts
from adaptax._constrained.attempt import Attempt
from adaptax._constrained.outer import solve_after
from adaptax._constrained.state import ConstrainedState, InteriorState
from adaptax._constrained.verdict import Constraints, Ranges
from adaptax._derivatives import implicit, kkt
from adaptax._derivatives.implicit import Solution
from adaptax._metric import cost
from adaptax._metric.auto import Auto, auto_rule, refuse_metric, refuse_tuning
from adaptax._metric.state import Phase
from adaptax._momentum import methods
from adaptax._momentum.estimator import RateEstimator, Window
from adaptax._momentum.rule import Rule
from adaptax._momentum.state import MomentumState
from adaptax._momentum.update import Method
from adaptax._problem import Problem
from adaptax._solver import estimates, linear
from adaptax._solver.call import Call, Estimator, Settings, Start, run_call
from adaptax._solver.messages import traits_of
from adaptax._solver.record import Interim, Limits, Status, reported
from adaptax._solver.results import Result
from adaptax._solver.states import SolveState
from adaptax._tracing import jaxprs
from adaptax._tracing.capture import Captured, with_derivative_order

OUTLINES = 256  # Code is kept for so many lists of operations,
VARIANTS = 4  # and for so many versions of each, which differ in a callback or inside a loop.


def _jit(fun: Callable) -> Callable:
    return jax.jit(fun, static_argnums=0)


def _anew(fun: Callable, jit: Callable) -> Callable:
    """`jit(fun)` with a cache of its own, which is freed with it."""

    def own(*arguments: Tree) -> Tree:
        with precise():  # JAX traces a user's derivative rules only now.
            return fun(*arguments)

    own.__name__ = fun.__name__
    return jit(own)


@functools.lru_cache(OUTLINES)
def _variants(fun: Callable, jit: Callable, outline: Hashable) -> Callable:
    return functools.lru_cache(VARIANTS)(lambda programs: _anew(fun, jit))


def _with_derivative_order(inputs: Any, order: int | None) -> Any:
    """Objectives and constraints know how often the solve itself differentiates them."""

    def convert(part: Any) -> Any:
        if isinstance(part, Captured):
            return with_derivative_order(part, order)
        return part.with_derivative_order(order) if hasattr(part, "with_derivative_order") else part

    return jax.tree.map(
        convert,
        inputs,
        is_leaf=lambda part: isinstance(part, Captured) or hasattr(part, "with_derivative_order"),
    )


def reusing_caller(inputs: Any, *data: Tree, further: int = 0) -> Callable:
    """`call(fun, static, *rest)`, which compiles and runs `fun(static, inputs, *data, *rest)`.

    It may differentiate the functions among the inputs `further` times beyond their gradients.
    """
    order = jaxprs.differentiations((inputs, data))
    with precise():
        inputs, data = _with_derivative_order(
            (inputs, data), None if order is None else order + further
        )
    parts = jax.tree.leaves((inputs, data), is_leaf=lambda part: isinstance(part, Captured))
    programs = tuple(p for part in parts if isinstance(part, Captured) for p in part.programs())

    def call(fun: Callable, static: object, *rest: Tree, jit: Callable = _jit) -> Any:
        if not all(program.description.is_complete for program in programs):
            return _anew(fun, jit)(static, inputs, *data, *rest)
        outline = tuple(program.outline for program in programs)
        return _variants(fun, jit, outline)(programs)(static, inputs, *data, *rest)

    return call


def _solved(settings: Settings, problem: Problem, start: Start, limits: Limits) -> tuple:
    """The last state, the history and the diagnosis."""
    if (system := problem.system) is not None:
        inner = problem.inner(start.x0)
        limits = linear.relative_to(system.b, limits, inner)
        if isinstance(settings.rule, Auto):
            reports = settings.reports(problem)
            work = cost.work(problem, Phase.MOMENTUM, start.x0, settings.progress)
            run = kernel(
                lambda: linear.run(system, start.x0, start.state, limits, inner, reports, work),
                cost.runs_in_order(problem, start.x0),
            )
            return *run(), None
    return run_call(settings, Call.finish, problem, start, limits)


def unconstrained_fields(
    settings: Settings, problem: Problem, start: Start, limits: Limits
) -> dict:
    """Those of a problem with at most bounds and a prox."""
    state, history, diagnosis = _solved(settings, *lax.stop_gradient((problem, start, limits)))
    found = Solution(state.best.x, state.best.value, state.status == Status.CONVERGED)
    if limits.rtol is not None:  # A stall short of it may be only a matter of rounding.
        found = found._replace(
            stalled=state.status == Status.STALLED, start=lax.stop_gradient(start.x0)
        )
    if problem.opaque:
        bound = state.optimizer.tuning.lipschitz
        found = found._replace(lipschitz=jnp.where(bound.probing, 0, bound.constant))
    x, value = implicit.differentiable(problem, found)
    return dict(
        x=x,
        value=value,
        grad_norm=state.best.norm,
        steps=state.steps,
        grad_evals=state.grad_evals,
        status=reported(state.status),
        history=history,
        state=state,
        _diagnosis=diagnosis,
        **estimates.read(state.optimizer)._asdict(),
    )


def constrained_fields(
    settings: Settings,
    problem: Problem,
    constraints: Constraints,
    start: Start,
    limits: Limits,
    attempt: Attempt | None,
) -> dict:
    """Those of one with constraints, after any `attempt` at Newton steps."""
    inner = problem.inner(start.x0)
    still, fixed, start, limits = lax.stop_gradient((problem, constraints, start, limits))
    ranges = Ranges.of(fixed, start.x0, inner)
    end = solve_after(settings, still, ranges, start, limits, attempt)
    if attempt is None:
        method = kkt.by_multipliers(end.state.outer.penalty)
    else:
        method = kkt.by_factoring(end.x, end.multipliers)

    # No derivative is known through a prox whose kinks are not.
    sound: Array = (end.status == Status.CONVERGED) & (not problem.opaque)
    found = Solution((end.x, end.multipliers), end.value, sound, method=method)
    smooth = problem._replace(prox=None) if problem.opaque else problem
    moving = Ranges.of(constraints, start.x0, inner)
    (x, multipliers), value = kkt.differentiable(smooth, moving, found)
    unmet = ranges.space.tree(jax.tree.map(lambda mask: mask.astype(value.dtype), end.unmet))
    return dict(
        x=x,
        value=value,
        grad_norm=end.grad_norm,
        steps=end.steps,
        grad_evals=end.grad_evals,
        status=end.status,
        history=end.history,
        state=end.state,
        multipliers=ranges.space.tree(multipliers),
        violation=ranges.space.maxima(end.violation)[0],
        _diagnosis=end.diagnosis._replace(unmet=jax.tree.map(jnp.bool_, unmet)),
        **end.estimates._asdict(),
    )


MAX_STEPS = 100_000
LONGEST_HISTORY = 10**8  # Its arrays then take gigabytes.


class _Unnamed(int):
    """A default that can be told from the same number given."""


DEFAULT_WINDOW = 5
WINDOW: Any = _Unnamed(DEFAULT_WINDOW)


def is_zero(atol: Any) -> bool:
    return isinstance(atol, numbers.Real) and atol == 0


def tracker(history: bool | Callable, whole: Callable, x: Tree) -> Captured | None:
    """The function of x that a history records, if any. Integers become floats, to allow NaN."""
    if not callable(history):
        return None

    def floats(x: Tree) -> Tree:
        with jax.numpy_dtype_promotion("standard"):
            return jax.tree.map(lambda leaf: jnp.asarray(leaf) * 1.0, history(whole(x)))

    return traced("history", floats, x)


class Inputs(Protocol):
    """A user's problem as a pytree."""

    @property
    def constraints(self) -> Constraints | None: ...

    def problem(self, x0: Tree) -> Problem:
        """The problem, with every array that it uses as a leaf."""

    def describe(self, x: Tree) -> dict[str, Tree]:
        """The fields of a result that follow from x alone."""


def _inner(state: Any) -> Any:
    """A state without what it holds for constraints."""
    state = state.lagrangian if isinstance(state, InteriorState) else state
    return state.inner if isinstance(state, ConstrainedState) else state


class Options(NamedTuple):
    """The keywords that `minimize` documents."""

    method: str | Method | None
    lipschitz: Scalar | None
    window: Window
    safeguard: bool
    rtol: Scalar | None
    atol: Scalar
    max_steps: int
    history: bool | Callable
    progress: bool
    state: SolveState | None
    metric: str | None = None
    estimator: RateEstimator | None = None

    def rule(self) -> Rule | Auto:
        """The step that these options choose."""
        state = _inner(self.state)
        if state is not None and not isinstance(state, SolveState):
            kind = type(self.state).__name__
            raise TypeError(f"state must be an earlier result's .state, got {kind}.")
        method, given = self.method, self.lipschitz is not None
        if method is None:
            has_momentum = state is not None and isinstance(state.optimizer, MomentumState)
            tuned = given or self.safeguard is not True or self.estimator is not None
            tuned |= self.window is not WINDOW and self.metric is None and state is None
            method = "hb" if has_momentum or tuned else "auto"
        window = self.window if self.window is not WINDOW else DEFAULT_WINDOW
        if method != "auto":
            refuse_metric(self.metric)
            return Rule.of(methods.resolve(method), window, self.estimator, self.safeguard, given)
        refuse_tuning(self.lipschitz, self.safeguard, self.estimator)
        return auto_rule(window, self.metric)

    def limits(self) -> Limits:
        """The checked limits."""
        checks.scalar("rtol", self.rtol, zero=True)
        for name, value in (("atol", self.atol), ("max_steps", self.max_steps)):
            if value is None:
                raise TypeError(f"{name} must be a number, got None.")
            checks.scalar(name, value, zero=True)
        max_steps = self.max_steps
        if not checks.is_traced(max_steps):
            if int(max_steps) != max_steps:
                raise ValueError(f"max_steps must be a whole number, got {max_steps}.")
            max_steps = min(int(max_steps), 2**31 - 1)
            if self.history and max_steps > LONGEST_HISTORY:
                raise ValueError(
                    "history=True sizes its arrays by max_steps, which must then be at most "
                    f"{LONGEST_HISTORY:,}; got {int(self.max_steps):,}."
                )
        elif self.history:
            raise TypeError(
                "history=True sizes its arrays by max_steps, which must then not be traced."
            )
        rtol = 0.0 if self.rtol is None and not is_zero(self.atol) else self.rtol
        return Limits(_floating(rtol), _floating(self.atol), max_steps)


def _floating(number: Scalar | None) -> Scalar:
    """An int as a float, so that the two share compiled code."""
    return float(number) if isinstance(number, numbers.Real) else number


def _attempt(
    static: tuple[Settings, int], inputs: Any, start: Start, limits: Limits
) -> tuple[Attempt | None, jax.Array | bool]:
    """The Newton steps of a constrained solve, and whether any member needs more than those."""
    (settings, equalities), problem = static, inputs.problem(start.x0)
    start = start._replace(x0=problem.feasible(start.x0))
    attempt = attempts.run(settings, problem, inputs.constraints, start, limits, equalities)
    return attempt, attempt is None or control.for_any(attempt.state.status == Interim.RUNNING)


def _run(
    settings: Settings, inputs: Inputs, start: Start, limits: Limits, attempt: Attempt | None
) -> Result:
    problem = inputs.problem(start.x0)
    start = start._replace(x0=problem.feasible(start.x0))
    if inputs.constraints is not None:
        found = constrained_fields(settings, problem, inputs.constraints, start, limits, attempt)
    else:
        start = start._replace(state=_inner(start.state))
        found = unconstrained_fields(settings, problem, start, limits)
    success = found["status"] == Status.CONVERGED
    kind = traits_of(settings.rule, problem, limits, inputs.constraints is not None)
    # No derivative is known for what depends on the steps. A success has a norm of zero.
    names = "rate", "mu", "lipschitz", "history"
    given = problem, inputs.constraints, start.lipschitz, start.estimator
    found |= implicit.unknown(given, {name: found[name] for name in names}, success & False)
    found["grad_norm"] = implicit.unknown(given, found["grad_norm"], success)
    found |= inputs.describe(found["x"])
    return Result(**found, success=success, _traits=jnp.int32(kind.value))


def _may_hold(flag: jax.Array) -> bool:
    """A flag's value, or True if that is not known until a traced computation has run."""
    try:
        return bool(flag)
    except jax.errors.ConcretizationTypeError:
        return True


def _apart(rule: Rule | Auto, x0: Tree, own: bool) -> tuple[Rule | Auto, Estimator | None]:
    """A rule that is all static, and any estimator that was not, captured as it is now."""
    if isinstance(rule, Auto):
        momentum, estimator = _apart(rule.momentum, x0, own)
        return dataclasses.replace(rule, momentum=cast(Rule, momentum)), estimator
    if rule.dynamic is None:
        return rule, None
    norm = jnp.zeros((), scalar_dtype(x0))
    first = rule.dynamic.init(norm.dtype)
    update = rule.dynamic.update
    if own:  # It is the user's code, and not ours with a traced window.
        update = traced("the estimator", update, first, norm, None, advice="pass a window")
    return dataclasses.replace(rule, dynamic=None), Estimator(first, update)


def drive(inputs: Inputs, x0: Tree, rule: Rule | Auto, options: Options) -> Result:
    """Solve a problem in one compiled call, or with constraints in two."""
    checks.scalar("lipschitz", options.lipschitz)
    limits = options.limits()
    rows = int(limits.max_steps) + 1 if options.history else 0
    rule, estimator = _apart(rule, x0, own=options.estimator is not None)
    blocks = options.estimator is None and options.window is WINDOW
    settings = Settings(rule, rows, bool(options.progress), blocks=blocks)
    start = jax.tree.map(fresh, Start(x0, _floating(options.lipschitz), options.state, estimator))
    if inputs.constraints is None:
        return reusing_caller(inputs, start, limits)(_run, settings, None)
    call = reusing_caller(inputs, start, limits, further=1)  # For the Hessian of the Lagrangian.
    attempt, pending = call(
        _attempt, (settings, inputs.constraints.equalities), jit=compiler.jit_legacy_codegen
    )
    return call(_run, dataclasses.replace(settings, rounds=_may_hold(pending)), attempt)
