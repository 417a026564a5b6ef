"""What `minimize` and `solve` share: their options, one compiled call and the result."""

import dataclasses
import numbers
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp

from adaptax._api import fields, reuse
from adaptax._api.objective import traced
from adaptax._arrays import checks, compiler, control
from adaptax._arrays.trees import Scalar, Tree, fresh, scalar_dtype
from adaptax._constrained.newton import attempt as attempts
from adaptax._constrained.newton.attempt import Attempt
from adaptax._constrained.ranges import Constraints
from adaptax._constrained.state import ConstrainedState, InteriorState
from adaptax._metric.auto import Auto, auto_rule, refuse_metric, refuse_tuning
from adaptax._momentum import methods
from adaptax._momentum.estimator import RateEstimator, Window
from adaptax._momentum.method import Method
from adaptax._momentum.rule import Rule
from adaptax._momentum.state import MomentumState
from adaptax._problem.problem import Problem
from adaptax._solver.call import Estimator, Settings, Start
from adaptax._solver.report import traits
from adaptax._solver.report.result import Result
from adaptax._solver.states import SolveState
from adaptax._solver.stopping.record import Limits
from adaptax._solver.stopping.status import Interim, Status

MAX_STEPS = 100_000
LONGEST_HISTORY = 10**8  # Its arrays then take gigabytes.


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
    history: bool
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
            method = "hb" if has_momentum or tuned else "auto"
        if method != "auto":
            refuse_metric(self.metric)
            return Rule.of(
                methods.resolve(method), self.window, self.estimator, self.safeguard, given
            )
        refuse_tuning(self.lipschitz, self.safeguard, self.estimator)
        return auto_rule(self.window, self.metric)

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
        return Limits(_floating(self.rtol), _floating(self.atol), max_steps)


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
        found = fields.constrained(settings, problem, inputs.constraints, start, limits, attempt)
    else:
        start = start._replace(state=_inner(start.state))
        found = fields.unconstrained(settings, problem, start, limits)
    success = found["status"] == Status.CONVERGED
    kind = traits.of(settings.rule, problem, limits, inputs.constraints is not None)
    found |= inputs.describe(found["x"])
    return Result(**found, success=success, _traits=jnp.int32(kind.value))


def _may_hold(flag: jax.Array) -> bool:
    """A flag's value, or True if that is not known until a traced computation has run."""
    try:
        return bool(flag)
    except jax.errors.ConcretizationTypeError:
        return True


def _apart(rule: Rule | Auto, x0: Tree, blocks: bool) -> tuple[Rule | Auto, Estimator | None]:
    """A rule that is all static, and any estimator that was not, captured as it is now."""
    if isinstance(rule, Auto):
        momentum, estimator = _apart(rule.momentum, x0, blocks)
        return dataclasses.replace(rule, momentum=cast(Rule, momentum)), estimator
    if rule.dynamic is None:
        return rule, None
    norm = jnp.zeros((), scalar_dtype(x0))
    first = rule.dynamic.init(norm.dtype)
    update = rule.dynamic.update
    if not blocks:  # It is the user's code, and not ours with a traced window.
        update = traced("the estimator", update, first, norm, None, advice="pass a window")
    return dataclasses.replace(rule, dynamic=None), Estimator(first, update)


def drive(inputs: Inputs, x0: Tree, rule: Rule | Auto, options: Options) -> Result:
    """Solve a problem in one compiled call, or with constraints in two."""
    checks.scalar("lipschitz", options.lipschitz)
    limits = options.limits()
    rows = int(limits.max_steps) + 1 if options.history else 0
    rule, estimator = _apart(rule, x0, blocks=options.estimator is None)
    settings = Settings(rule, rows, bool(options.progress), blocks=options.estimator is None)
    start = jax.tree.map(fresh, Start(x0, _floating(options.lipschitz), options.state, estimator))
    if inputs.constraints is None:
        return reuse.caller(inputs, start, limits)(_run, settings, None)
    call = reuse.caller(inputs, start, limits, further=1)  # For the Hessian of the Lagrangian.
    attempt, pending = call(
        _attempt, (settings, inputs.constraints.equalities), jit=compiler.jit_legacy_codegen
    )
    return call(_run, dataclasses.replace(settings, rounds=_may_hold(pending)), attempt)
