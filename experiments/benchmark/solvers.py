"""adaptax and its peers behind one call, each stopping at the same gradient norm."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import optax
import scipy.optimize
from jax import Array, lax

import adaptax
from experiments import runs
from experiments.benchmark import rivals
from experiments.problems import Problem

RTOL = 1e-6
DENSE = 200  # The most variables that a dense BFGS is run on.


def residual(problem: Problem, x: Array, grad: Array | None = None) -> Array:
    """The norm of the gradient; with an l1 term, of the gradient mapping at the true L."""
    grad = jax.grad(problem.fun)(x) if grad is None else grad
    if problem.l1:
        trial = problem.lipschitz * x - grad
        grad += jnp.clip(trial, -problem.l1, problem.l1)
    return jnp.linalg.norm(grad)


class Task(NamedTuple):
    """What a solver is told besides the problem."""

    goal: Any  # RTOL times the residual at the start.
    limit: Any  # On evaluations.
    setting: Any


def _until(step: Callable, state: Any, norm: Callable, task: Task) -> tuple[Any, Any]:
    """Take `step(state) -> (state, evaluations)` after the first evaluation."""

    def body(carry: tuple) -> tuple:
        state, cost = step(carry[0])
        return state, carry[1] + cost

    def unfinished(carry: tuple) -> Array:
        return (carry[1] == 1) | ((norm(carry[0]) > task.goal) & (carry[1] < task.limit))

    return lax.while_loop(unfinished, body, (state, 1))


def _adaptax(problem: Problem, task: Task, method: str | None = None) -> tuple:
    prox = adaptax.prox.l1(problem.l1) if problem.l1 else None
    result = adaptax.minimize(problem.fun, problem.x0, rtol=RTOL, prox=prox, method=method)
    return result.x, result.grad_evals


def _optax_lbfgs(problem: Problem, task: Task) -> tuple:
    optimizer, cached = optax.lbfgs(), optax.value_and_grad_from_state(problem.fun)

    def step(carry: tuple) -> tuple:
        x, state = carry
        value, grad = cached(x, state=state)
        change, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=problem.fun
        )
        return (x + change, state), optax.tree.get(state, "num_linesearch_steps")

    def norm(carry: tuple) -> Array:
        return jnp.linalg.norm(optax.tree.get(carry[1], "grad"))

    (x, _), count = _until(step, (problem.x0, optimizer.init(problem.x0)), norm, task)
    return x, count


def _descent(make: Callable) -> Callable:
    """The solver for an optax optimiser `make(problem, setting)`, at one gradient a step."""
    return lambda problem, task: runs.descend(
        make(problem, task.setting), problem, RTOL, task.limit
    )


def _jaxopt_lbfgs(problem: Problem, task: Task) -> tuple:
    import jaxopt

    solver = jaxopt.LBFGS(problem.fun)

    def step(carry: Any) -> tuple:
        new = solver.update(*carry)
        return new, new.state.num_fun_eval - carry.state.num_fun_eval

    start = jaxopt.OptStep(problem.x0, solver.init_state(problem.x0))
    end, count = _until(step, start, lambda carry: carry.state.error, task)
    return end.params, count


def _jaxopt_fista(problem: Problem, task: Task) -> tuple:
    import jaxopt

    prox = jaxopt.prox.prox_lasso if problem.l1 else jaxopt.prox.prox_none

    def both(x: Array) -> tuple:
        """The gradient is also the aux, through which the stop test reads FISTA's own."""
        value, grad = jax.value_and_grad(problem.fun)(x)
        return (value, grad), grad

    solver = jaxopt.ProximalGradient(both, prox, value_and_grad=True, has_aux=True)

    def step(carry: tuple) -> tuple:
        ahead, new = carry[0].state.velocity, solver.update(*carry[0], problem.l1)
        return (new, ahead, residual(problem, ahead, new.state.aux)), 1

    start = jaxopt.OptStep(problem.x0, solver.init_state(problem.x0, problem.l1))
    (_, x, _), count = _until(step, (start, problem.x0, jnp.inf), lambda carry: carry[2], task)
    return x, count - 1


def _optimistix(name: str, problem: Problem, task: Task) -> tuple:
    import equinox
    import optimistix

    solver, scalar = getattr(optimistix, name)(0, 0), jax.ShapeDtypeStruct((), problem.x0.dtype)

    def fun(x: Array, args: None) -> tuple:
        return problem.fun(x), None

    first = solver.init(fun, problem.x0, None, {}, scalar, None, frozenset())
    arrays, rest = equinox.partition(first, equinox.is_array)

    def step(carry: tuple) -> tuple:
        x, state, _ = solver.step(
            fun, carry[0], None, {}, equinox.combine(carry[1], rest), frozenset()
        )
        return (x, equinox.filter(state, equinox.is_array)), 1

    def norm(carry: tuple) -> Array:
        return jnp.linalg.norm(carry[1].f_info.grad)

    (x, _), count = _until(step, (problem.x0, arrays), norm, task)
    return x, count - 1


def _cg(problem: Problem, task: Task, scaled: bool = False) -> tuple:
    """Conjugate gradients, written out because JAX's does not report its count."""
    weights = 1 / problem.diagonal if scaled else 1

    def step(carry: tuple) -> tuple:
        x, r, direction, square = carry
        image = problem.hessian(direction)  # type: ignore[misc]
        length = square / (direction @ image)
        r = r - length * image
        z = weights * r
        return (x + length * direction, r, z + (r @ z) / square * direction, r @ z), 1

    def norm(carry: tuple) -> Array:
        return jnp.linalg.norm(carry[1]) if scaled else jnp.sqrt(carry[3])

    r = -jax.grad(problem.fun)(problem.x0)
    end, count = _until(step, (problem.x0, r, weights * r, r @ (weights * r)), norm, task)
    return end[0], count


def _jax_bfgs(problem: Problem, task: Task) -> tuple:
    options = dict(gtol=task.goal, norm=2, maxiter=task.limit)
    result = jax.scipy.optimize.minimize(problem.fun, problem.x0, method="BFGS", options=options)
    return result.x, result.nfev


def _scipy(method: str, value_and_grad: Callable, x0: Array, task: Task) -> tuple:
    count, norm = 0, np.inf

    def fun(x: np.ndarray) -> tuple:
        nonlocal count, norm
        value, grad = map(np.asarray, value_and_grad(x.reshape(x0.shape)))
        count, norm = count + 1, float(np.linalg.norm(grad))
        return value, grad.ravel()

    def check(x: np.ndarray) -> None:
        if norm <= task.goal:
            raise StopIteration

    options = dict(gtol=0, maxiter=task.limit)
    options |= dict(ftol=0, maxfun=task.limit) if method == "L-BFGS-B" else {}
    result = scipy.optimize.minimize(
        fun, np.ravel(x0), jac=True, method=method, callback=check, options=options
    )
    return result.x.reshape(x0.shape), count


class Solver(NamedTuple):
    """`solve(problem, task) -> (x, evaluations)`, and how to treat it."""

    solve: Callable
    takes: Callable[[Problem], bool] = lambda problem: not problem.l1
    package: str = "jax"
    settings: tuple[float, ...] = (0.0,)  # Each is tried, and the best one is timed.
    timed: bool = True
    on_host: bool = False  # `solve` takes a compiled value_and_grad and x0, in place of a problem.


def _small(problem: Problem) -> bool:
    return not problem.l1 and problem.x0.size <= DENSE


def _quadratic(problem: Problem) -> bool:
    return problem.hessian is not None


SOLVERS = {
    "adaptax": Solver(_adaptax, lambda problem: True),
    "adaptax hb": Solver(partial(_adaptax, method="hb"), lambda problem: True),
    "optax L-BFGS": Solver(_optax_lbfgs),
    "tuned Nesterov": Solver(_descent(lambda problem, _: runs.tuned_nesterov(problem))),
    "best Adam": Solver(
        _descent(lambda _, rate: optax.adam(rate)), settings=(1e-4, 1e-3, 1e-2, 0.1, 1.0)
    ),
    "jaxopt L-BFGS": Solver(_jaxopt_lbfgs, package="jaxopt"),
    "jaxopt FISTA": Solver(_jaxopt_fista, lambda problem: True, package="jaxopt"),
    "optimistix L-BFGS": Solver(partial(_optimistix, "LBFGS"), package="optimistix"),
    "optimistix NCG": Solver(partial(_optimistix, "NonlinearCG"), package="optimistix"),
    "SciPy L-BFGS-B": Solver(partial(_scipy, "L-BFGS-B"), on_host=True),
    "SciPy BFGS": Solver(partial(_scipy, "BFGS"), _small, on_host=True),
    "JAX BFGS": Solver(_jax_bfgs, _small),
    "optimistix BFGS": Solver(partial(_optimistix, "BFGS"), _small, package="optimistix"),
    "CG": Solver(_cg, _quadratic),
    "CG, scaled": Solver(partial(_cg, scaled=True), _quadratic),
    "NAG-free": Solver(_descent(lambda *_: rivals.nag_free()), timed=False),
    "gradient restart": Solver(
        _descent(lambda p, _: rivals.gradient_restart(p.lipschitz)), timed=False
    ),
    "AdGD": Solver(_descent(lambda *_: rivals.adgd()), timed=False),
}
