"""What `minimize` and `solve` share: their options, one compiled call and the result."""

import functools
import numbers
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from adaptax import _methods
from adaptax._arrays import checks
from adaptax._arrays.trees import Scalar, Tree
from adaptax._methods.auto import Auto, auto_rule, refuse_metric, refuse_tuning
from adaptax._solver import batch, derivatives, linear
from adaptax._solver.call import Call, Settings, Start
from adaptax._solver.loop import Carry
from adaptax._solver.problem import Problem
from adaptax._solver.result import Result
from adaptax._solver.state import SolverState
from adaptax._solver.status import UNCHECKED, Status
from adaptax._solver.stopping import Limits
from adaptax._step import estimates
from adaptax._step.method import Method
from adaptax._step.rule import Rule
from adaptax._step.state import AdaptiveState

MAX_STEPS = 100_000


class Inputs(Protocol):
    """A user's problem as a pytree."""

    def problem(self, x0: Tree) -> Problem:
        """The problem, with every array that it uses as a leaf."""

    def aux(self, x: Tree) -> Tree:
        """What the objective returns beside its value."""


class Options(NamedTuple):
    """The keywords that `minimize` documents."""

    method: str | Method | None
    lipschitz: Scalar | None
    window: int | None
    safeguard: bool
    rtol: Scalar | None
    atol: Scalar
    max_steps: int
    history: bool
    progress: bool
    state: SolverState | None
    metric: str | None = None

    def rule(self) -> Rule | Auto:
        """The step that these options choose."""
        if self.state is not None and not isinstance(self.state, SolverState):
            kind = type(self.state).__name__
            raise TypeError(f"state must be an earlier result's .state, got {kind}.")
        method, given = self.method, self.lipschitz is not None
        if method is None:
            rolling = self.state is not None and isinstance(self.state.optimizer, AdaptiveState)
            method = "hb" if rolling or given or self.safeguard is not True else "auto"
        if method != "auto":
            refuse_metric(self.metric)
            return Rule(_methods.resolve(method), self.window, self.safeguard, given)
        refuse_tuning(self.lipschitz, self.safeguard)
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
        elif self.history:
            raise TypeError(
                "history=True sizes its arrays by max_steps, which must then not be traced."
            )
        return Limits(_floating(self.rtol), _floating(self.atol), max_steps)


def _floating(number: Scalar | None) -> Scalar:
    """An int as a float, so that the two share compiled code."""
    return float(number) if isinstance(number, numbers.Real) else number


def _finish(call: Call, carry: Carry) -> tuple:
    state, history = call.finish(carry)
    return state, (history, estimates.read(state.optimizer))


def _solve(settings: Settings, problem: Problem, start: Start, limits: Limits) -> tuple:
    """The last state, with the history and the estimates."""
    if (system := problem.system) is not None:
        limits = linear.relative_to(system.b, limits)
        if isinstance(settings.rule, Auto):
            reports = settings.history, settings.progress
            state, history = linear.run(system, start.x0, start.state, limits, *reports)
            return state, (history, estimates.read(state.optimizer))
    return batch.staged(settings, _finish, problem, start, limits)


@functools.partial(jax.jit, static_argnums=0)
def _run(settings: Settings, inputs: Inputs, start: Start, limits: Limits) -> Result:
    problem, solve = inputs.problem(start.x0), functools.partial(_solve, settings)
    start = lax.stop_gradient(start._replace(x0=problem.feasible(start.x0)))
    state, (history, learned) = derivatives.differentiable(solve)(problem, start, limits)
    return Result(
        x=state.best.x,
        value=state.best.value,
        grad_norm=state.best.norm,
        steps=state.steps,
        grad_evals=state.grad_evals,
        status=jnp.where(state.status == UNCHECKED, int(Status.MAX_STEPS), state.status),
        success=state.status == Status.CONVERGED,
        rate=learned.rate,
        mu=learned.mu,
        lipschitz=learned.lipschitz,
        aux=inputs.aux(state.best.x),
        history=history,
        state=state,
    )


def drive(inputs: Inputs, x0: Tree, rule: Rule | Auto, options: Options) -> Result:
    """Solve a problem in one compiled call."""
    checks.scalar("lipschitz", options.lipschitz)
    limits = options.limits()
    rows = int(limits.max_steps) + 1 if options.history else 0
    start = Start(x0, _floating(options.lipschitz), options.state)
    return _run(Settings(rule, rows, bool(options.progress)), inputs, start, limits)
