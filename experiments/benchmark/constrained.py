"""Constrained problems beside SciPy: portfolios, a control problem and a large nonlinear one."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array

import adaptax
from experiments import runs
from experiments.benchmark import measure

LIMIT = 30.0  # The seconds after which a peer is stopped on the large problem.


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def _ours(solve: Callable, data: Any) -> tuple[Any, float, float]:
    """The result, the run time and the compile time."""
    compiled, compiling = measure.compile_cold(jax.jit(solve), data)
    return compiled(data), measure.seconds({0: lambda: compiled(data)})[0], compiling


def portfolios(count: int, n: int, mixed: bool) -> list[list]:
    """Long-only mean-variance portfolios of a three-factor market, each with its own forecast.

    The assets are shares, by the year, or if `mixed` anything from cash to shares, by the day.
    """
    rng = np.random.default_rng(0)
    loadings = rng.normal([0.15, 0, 0], 0.05, (n, 3))
    risk = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.4, n) ** 2)
    forecasts, x0 = rng.normal(0.06, 0.02, (count, n)), np.full(n, 1 / n)
    if mixed:
        deviations = np.geomspace(1e-5, 3e-2, n)
        scale = deviations / np.sqrt(np.diag(risk))
        risk, forecasts = risk * scale * scale[:, None], forecasts * deviations / 30

    def loss(w: Any, returns: Any) -> Any:
        return 2 * w @ risk @ w - returns @ w

    def solve(returns: Array) -> tuple:
        budget = dict(type="eq", fun=lambda w: w.sum() - 1)
        result = adaptax.minimize(loss, x0, args=(returns,), bounds=(0, None), constraints=budget)
        return result.x, result.success

    def slsqp(returns: np.ndarray) -> np.ndarray:
        return scipy.optimize.minimize(
            loss,
            x0,
            args=(returns,),
            jac=lambda w, returns: 4 * risk @ w - returns,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(0, np.inf),
            constraints=dict(type="eq", fun=lambda w: w.sum() - 1, jac=lambda w: np.ones(n)),
            options=dict(ftol=1e-10, maxiter=1000),
        ).x

    (x, success), ours, compiling = _ours(jax.vmap(solve), forecasts)
    theirs, taken = _timed(lambda: np.array(list(map(slsqp, forecasts))))
    values = [np.array(list(map(loss, np.asarray(w), forecasts))) for w in (x, theirs)]
    excess = [np.max(v - np.minimum(*values)) / np.abs(values).max() for v in values]
    broken = [np.abs(np.sum(w, axis=1) - 1).max() for w in (x, theirs)]
    name = f"{count:,} portfolios of {n} {'mixed assets' if mixed else 'shares'}"
    return [
        [
            name,
            f"adaptax, {int(success.sum()):,} succeed",
            1.0,
            excess[0],
            broken[0],
            compiling / ours,
        ],
        [name, "a loop of SLSQP", taken / ours, excess[1], broken[1], np.nan],
    ]


def leash(links: int) -> list[list]:
    """A smooth path of points in the plane that follows noisy fixes, at a limited speed."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, links)
    fixes = np.c_[links * t, 0.02 * links * np.sin(40 * t)] * 0.7 + 0.3 * rng.normal(
        size=(links, 2)
    )

    def loss(x: Any) -> Any:
        return ((x - fixes.ravel()) ** 2).sum() / 2

    def moves(x: Any) -> Any:
        points = x.reshape(links, 2)
        return points - jnp.concatenate([jnp.zeros((1, 2)), points[:-1]])

    def spare(x: Any) -> Any:
        return 1 - (moves(x) ** 2).sum(axis=1)

    steps = scipy.sparse.kron(
        scipy.sparse.eye(links) - scipy.sparse.eye(links, k=-1), scipy.sparse.eye(2), "csr"
    )
    pairs = scipy.sparse.kron(scipy.sparse.eye(links), np.ones((1, 2)), "csr")

    def on_host(x: np.ndarray) -> np.ndarray:
        return 1 - pairs @ (steps @ x) ** 2

    def jacobian(x: np.ndarray) -> Any:
        return -2 * pairs @ scipy.sparse.diags(steps @ x) @ steps

    def hessian(x: np.ndarray, weights: np.ndarray) -> Any:
        return -2 * steps.T @ scipy.sparse.diags(np.repeat(weights, 2)) @ steps

    def peer(method: str, **options: Any) -> np.ndarray:
        deadline = time.perf_counter() + LIMIT

        def watch(intermediate_result: Any) -> None:
            if time.perf_counter() > deadline:
                raise StopIteration

        def slope(x: np.ndarray) -> np.ndarray:
            return x - fixes.ravel()

        return scipy.optimize.minimize(
            loss, x0, jac=slope, method=method, callback=watch, **options
        ).x

    x0 = fixes.ravel()
    peers: dict[str, Any] = {
        "SLSQP": dict(
            constraints=dict(type="ineq", fun=on_host, jac=lambda x: jacobian(x).toarray()),
            options=dict(ftol=1e-10, maxiter=1000),
        ),
        "trust-constr": dict(
            hess=lambda x: scipy.sparse.eye(2 * links),
            constraints=scipy.optimize.NonlinearConstraint(on_host, 0, np.inf, jacobian, hessian),
        ),
    }
    result, ours, compiling = _ours(
        lambda x0: adaptax.minimize(loss, x0, constraints=dict(type="ineq", fun=spare)), x0
    )
    ends = {f"adaptax, {adaptax.Status(int(result.status)).name}": (np.asarray(result.x), ours)}
    ends |= {name: _timed(functools.partial(peer, name, **peers[name])) for name in peers}
    name, least = f"{2 * links:,} variables, {links:,} constraints", float(result.value)
    return [
        [
            name,
            solver + (", stopped" if taken > LIMIT else ""),
            taken / ours,
            loss(x) / least - 1,
            max(-on_host(x).min(), 0),
            np.nan if solver in peers else compiling / ours,
        ]
        for solver, (x, taken) in ends.items()
    ]


def swing_up(steps: int) -> list[list]:
    """The least effort that raises a pendulum with a weak motor, by the trapezoid rule."""
    h, limit = 6 / steps, np.tile([np.inf, np.inf, 4.0], steps + 1)
    ends = np.array([[0, 0], [np.pi, 0]])
    z0 = np.c_[np.linspace(ends[0], ends[1], steps + 1), np.zeros(steps + 1)].ravel()

    def effort(z: Any) -> Any:
        return h * (z[2::3] ** 2).sum()

    def defects(z: Array) -> Array:
        angle, speed, torque = z.reshape(-1, 3).T
        x = jnp.stack([angle, speed], 1)
        slopes = jnp.stack([speed, torque - 9.81 * jnp.sin(angle) - 0.1 * speed], 1)
        gaps = jnp.diff(x, axis=0) - h * (slopes[1:] + slopes[:-1]) / 2
        return jnp.concatenate([gaps, x[::steps] - ends]).ravel()

    bounds, dynamics = scipy.optimize.Bounds(-limit, limit), dict(type="eq", fun=defects)
    result, ours, compiling = _ours(
        lambda z0: adaptax.minimize(effort, z0, bounds=bounds, constraints=dynamics), z0
    )
    slsqp = functools.partial(
        scipy.optimize.minimize,
        effort,
        z0,
        jac=lambda z: 2 * h * z * np.tile([0, 0, 1], steps + 1),
        method="SLSQP",
        bounds=bounds,
        constraints=dict(type="eq", fun=jax.jit(defects), jac=jax.jit(jax.jacfwd(defects))),
        options=dict(ftol=1e-10, maxiter=1000),
    )
    z, taken = slsqp().x, float(np.median([_timed(slsqp)[1] for _ in range(3)]))
    name = f"a swing-up in {steps} steps"
    status, excess = adaptax.Status(int(result.status)).name, effort(z) / float(result.value) - 1
    return [
        [name, f"adaptax, {status}", 1.0, 0.0, float(result.violation), compiling / ours],
        [name, "SLSQP", taken / ours, excess, float(abs(defects(z)).max()), np.nan],
    ]


def constraints(out: Path, quick: bool) -> None:
    """Constrained problems beside SLSQP and trust-constr."""
    rows = (
        leash(4)
        if quick
        else [
            *portfolios(1000, 60, False),
            *portfolios(1000, 60, True),
            *swing_up(60),
            *leash(1000),
        ]
    )
    header = [
        "problem",
        "solver",
        "run time / ours",
        "excess value",
        "violation",
        "compile time / run time",
    ]
    cells = (
        [
            name,
            solver,
            f"{run:.1f}",
            f"{excess:.0e}",
            f"{broken:.0e}",
            f"{compiling:.0f}".replace("nan", ""),
        ]
        for name, solver, run, excess, broken, compiling in rows
    )
    runs.table(out / "constrained.md", header, cells)
