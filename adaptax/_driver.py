"""What `minimize` and `solve` share: their options, one compiled call and the result."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from adaptax import _checks, _implicit, _kernel, _loop, _methods
from adaptax._method import Method
from adaptax._problem import Packed, Problem
from adaptax._result import Result, Status
from adaptax._tree import Scalar, Tree

MAX_STEPS = 100_000

# (inputs, x0) -> (problem, feasible start, x -> aux or None, norm that rtol refers to or None)
Build = Callable[[Any, Tree], tuple[Problem, Tree, Callable | None, Any]]


@dataclasses.dataclass(frozen=True)
class _Plan:
    build: Build
    rule: _kernel.Rule
    history: int
    progress: bool


@functools.partial(jax.jit, static_argnums=0)
def _run(
    plan: _Plan, inputs: Packed, x0: Tree, lipschitz: Scalar, limits: _loop.Limits, state: Any
) -> Result:
    problem, x0, aux, reference = plan.build(inputs.unpack(), x0)
    if reference is not None:
        rtol, atol = jnp.where(reference > 0, 0, limits.rtol), limits.atol + limits.rtol * reference
        limits = _loop.Limits(rtol, atol, limits.max_steps)
    fresh = _loop.start(problem, plan.rule, lax.stop_gradient(x0), lax.stop_gradient(lipschitz))
    if state is not None:
        _checks.same_shapes("state", state, "this solve's state (same x0 and window)", fresh)
    state = fresh if state is None else _loop.resume(state, limits)

    def run(problem: Problem, state: _loop.SolverState, limits: _loop.Limits) -> tuple:
        return _loop.run(
            problem, plan.rule, state, limits, history=plan.history, progress=plan.progress
        )

    state, history = _implicit.differentiable(run)(problem, state, limits)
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
        state=state,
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
    max_steps: Any,
    history: bool,
    progress: bool,
    state: Any,
) -> Result:
    """Check the options, and solve the problem that `build` makes of `inputs`."""
    rule = _kernel.Rule(_methods.resolve(method), window, safeguard, given=lipschitz is not None)
    _checks.scalar("lipschitz", lipschitz)
    for name, value in (("rtol", rtol), ("atol", atol), ("max_steps", max_steps)):
        if value is None:
            raise TypeError(f"{name} must be a number, got None.")
        _checks.scalar(name, value, zero=True)
    if not _checks.is_traced(max_steps):
        if int(max_steps) != max_steps:
            raise ValueError(f"max_steps must be a whole number, got {max_steps}.")
        max_steps = min(int(max_steps), 2**31 - 1)
    elif history:
        raise TypeError(
            "history=True sizes its arrays by max_steps, which must then not be traced."
        )
    if state is not None and not isinstance(state, _loop.SolverState):
        raise TypeError(f"state must be an earlier result's .state, got {type(state).__name__}.")
    rtol, atol, lipschitz = (
        float(x) if isinstance(x, numbers.Real) else x for x in (rtol, atol, lipschitz)
    )
    plan = _Plan(build, rule, max_steps + 1 if history else 0, bool(progress))
    return _run(plan, Packed.of(inputs), x0, lipschitz, _loop.Limits(rtol, atol, max_steps), state)
