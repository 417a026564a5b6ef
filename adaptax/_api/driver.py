"""What `minimize` and `solve` share: their options, one compiled call and the result."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from adaptax import _methods
from adaptax._arrays import checks
from adaptax._arrays.trees import Scalar, Tree
from adaptax._solver import derivatives, loop
from adaptax._solver import state as states
from adaptax._solver.problem import Packed, Problem
from adaptax._solver.result import Result, Status
from adaptax._solver.state import SolverState
from adaptax._solver.stopping import Limits
from adaptax._step.method import Method
from adaptax._step.rule import Rule

MAX_STEPS = 100_000

# (inputs, x0) -> (problem, feasible start, x -> aux or None, norm that rtol refers to or None)
Build = Callable[[Any, Tree], tuple[Problem, Tree, Callable | None, Any]]


@dataclasses.dataclass(frozen=True)
class _Plan:
    build: Build
    rule: Rule
    history: int
    progress: bool


@functools.partial(jax.jit, static_argnums=0)
def _run(
    plan: _Plan,
    inputs: Packed,
    x0: Tree,
    lipschitz: Scalar,
    limits: Limits,
    state: SolverState | None,
) -> Result:
    problem, x0, aux, reference = plan.build(inputs.unpack(), x0)
    if reference is not None:
        rtol, atol = jnp.where(reference > 0, 0, limits.rtol), limits.atol + limits.rtol * reference
        limits = Limits(rtol, atol, limits.max_steps)
    fresh = states.start(problem, plan.rule, lax.stop_gradient(x0), lax.stop_gradient(lipschitz))
    if state is not None:
        checks.same_shapes(
            "state", state, "this solve's state (same x0 and window)", states.saved(fresh)
        )
    state = fresh if state is None else states.resume(states.loaded(state, fresh), limits)

    def run(problem: Problem, state: SolverState, limits: Limits) -> tuple:
        return loop.run(
            problem, plan.rule, state, limits, history=plan.history, progress=plan.progress
        )

    state, history = derivatives.differentiable(run)(problem, state, limits)
    best, tuning = state.best, state.optimizer.tuning
    return Result(
        x=best.x,
        value=best.value,
        grad_norm=best.norm,
        steps=state.steps,
        grad_evals=state.grad_evals,
        status=state.status,
        success=state.status == Status.CONVERGED,
        rate=tuning.rate,
        mu=tuning.mu,
        lipschitz=tuning.lipschitz.value,
        aux=None if aux is None else aux(best.x),
        history=history,
        state=states.saved(state),
    )


def drive(
    build: Build,
    inputs: Any,
    x0: Tree,
    *,
    method: str | Method,
    lipschitz: Scalar,
    window: int | None,
    safeguard: bool,
    rtol: Scalar,
    atol: Scalar,
    max_steps: int,
    history: bool,
    progress: bool,
    state: SolverState | None,
) -> Result:
    """Check the options, and solve the problem that `build` makes of `inputs`."""
    rule = Rule(_methods.resolve(method), window, safeguard, given=lipschitz is not None)
    checks.scalar("lipschitz", lipschitz)
    for name, value in (("rtol", rtol), ("atol", atol), ("max_steps", max_steps)):
        if value is None:
            raise TypeError(f"{name} must be a number, got None.")
        checks.scalar(name, value, zero=True)
    if not checks.is_traced(max_steps):
        if int(max_steps) != max_steps:
            raise ValueError(f"max_steps must be a whole number, got {max_steps}.")
        max_steps = min(int(max_steps), 2**31 - 1)
    elif history:
        raise TypeError(
            "history=True sizes its arrays by max_steps, which must then not be traced."
        )
    if state is not None and not isinstance(state, SolverState):
        raise TypeError(f"state must be an earlier result's .state, got {type(state).__name__}.")
    rtol, atol, lipschitz = (
        float(x) if isinstance(x, numbers.Real) else x for x in (rtol, atol, lipschitz)
    )
    plan = _Plan(build, rule, max_steps + 1 if history else 0, bool(progress))
    return _run(plan, Packed.of(inputs), x0, lipschitz, Limits(rtol, atol, max_steps), state)
