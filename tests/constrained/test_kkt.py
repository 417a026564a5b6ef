"""Statuses and multipliers, on generated problems whose answers are known.

All are instances of one program, so that each method and precision compiles once.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

from adaptax import Status, minimize

INF, N, M, BATCH = np.inf, 6, 4, 100
METHODS = dict(newton={}, lagrangian=dict(metric="dense"))


class Program(NamedTuple):
    """constant + x.H.x / 2 + q.x, with (x, A x + bend |x|^2) between `lower` and `upper`."""

    hessian: np.ndarray
    q: np.ndarray
    a: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    constant: float = 0.0
    bend: np.ndarray = np.zeros(M)


@functools.partial(jax.jit, static_argnums=0)
def _solve(method, programs):
    def value(ends, q, p):
        result = minimize(
            lambda x: p.constant + x @ p.hessian @ x / 2 + q @ x,
            p.x0,
            bounds=(p.lower[:N], p.upper[:N]),
            constraints=NonlinearConstraint(lambda x: p.a @ x + p.bend * (x @ x), *ends),
            max_steps=3000,
            **METHODS[method],
        )
        return result.value, result

    def member(p):
        return jax.grad(value, (0, 1), has_aux=True)((p.lower[N:], p.upper[N:]), p.q, p)

    return jax.vmap(member)(programs)


@pytest.fixture(params=["newton-float32", "newton-float64", "lagrangian-float32"])
def solve(request):
    """The results of a family, and the slopes of their values in the ends and in q."""
    method, dtype = request.param.split("-")

    def run(make):
        programs = jax.tree.map(lambda *x: np.array(x, dtype), *map(make, range(BATCH)))
        (ends, costs), result = jax.device_get(_solve(method, programs))
        return programs, result, sum(ends), costs

    run.newton, run.tolerance = method == "newton", 1e-3 if dtype == "float32" else 1e-6
    with jax.enable_x64(dtype == "float64"):
        yield run


def nearest(a, rows, lower, upper, x0=0.0, box=(-INF, INF), bend=0.0, constant=0.0):
    """The nearest point to a. The variables and the constraints left over are fixed and free."""
    n, m = len(a), len(rows)

    def ends(bound, end, free):
        return np.r_[np.broadcast_to(bound, n), np.zeros(N - n), end, [free] * (M - m)]

    return Program(
        2 * np.eye(N),
        np.pad(-2.0 * np.array(a), (0, N - n)),
        np.pad(np.array(rows, float), [(0, M - m), (0, N - n)]),
        ends(box[0], lower, -INF),
        ends(box[1], upper, INF),
        np.pad(np.broadcast_to(x0, n), (0, N - n)),
        constant,
        np.pad(np.broadcast_to(bend, m), (0, M - m)),
    )


def planted(kind, seed):
    """A program in random units with a point and multipliers that meet its KKT conditions."""
    rng = np.random.default_rng(seed)
    x, root = rng.normal(size=N), rng.normal(size=(N, N))
    a = np.linalg.qr(rng.normal(size=(N, N)))[0][:M]
    # Free, on the lower end, on the upper one, or equal to both.
    held = np.r_[1, 2, 0, 0, 0, 0, rng.integers(0, 4, M - 1), 0]
    if kind != "qp":
        held[N:] = rng.integers(1, 4, M)
    if kind == "degenerate":
        a[-1], held[2:4], held[[N, N + 1, -1]] = a[0] + a[1], (1, 2), 3
        x, a = np.round(8 * x) / 8, np.round(8 * a) / 8
        a[-1] = a[0] + a[1]
    elif np.linalg.cond(a[:, 2:]) > 10:
        return planted(kind, seed + BATCH)
    hessian = np.eye(N) + root.T @ root / N if kind == "qp" else np.zeros((N, N))
    w, y = np.r_[x, a @ x], rng.uniform(0.5, 2, N + M) * np.array([0, 1, -1, 1])[held]
    room = np.where(rng.random((2, N + M)) < 0.5, INF, rng.uniform(1, 3, (2, N + M)))
    lower, upper = w - np.where(held % 2, 0, room[0]), w + np.where(held > 1, 0, room[1])
    q, x0 = y[:N] + y[N:] @ a - hessian @ x, seed % 2 * rng.normal(size=N)
    units, (scale,) = np.split(2.0 ** rng.integers(-8, 9, N + M + 1), [N + M])
    u, v = units[:N], units[N:]
    scaled = scale * hessian / u / u[:, None], scale * q / u, v[:, None] * a / u
    return Program(*scaled, units * lower, units * upper, u * x0), x, y[N:], u, scale / v


@pytest.mark.parametrize("kind", ["qp", "lp", "degenerate"])
def test_planted_solutions_and_multipliers(solve, kind):
    known = [planted(kind, seed) for seed in range(BATCH)]
    x, y, unit, rate = (np.array([case[i] for case in known]) for i in range(1, 5))
    p, result, slopes, costs = solve(lambda seed: known[seed][0])
    ok = result.success
    assert ok.all() if solve.newton else ok.mean() >= 0.9
    assert not (result.status == Status.INFEASIBLE).any()
    assert_allclose((result.x / unit)[ok], x[ok], atol=10 * solve.tolerance)
    assert_allclose((costs / unit)[ok], x[ok], atol=10 * solve.tolerance)
    if kind != "degenerate":
        assert (result.x[ok, 0] == p.lower[ok, 0]).all() and (
            result.x[ok, 1] == p.upper[ok, 1]
        ).all()
        assert ((result.multipliers == 0) == (y == 0))[ok].all()
        for found in (result.multipliers, slopes):
            assert_allclose((found / rate)[ok], y[ok], atol=10 * solve.tolerance)


def test_constraints_that_contradict_one_another(solve):
    def opposed(seed):
        rng = np.random.default_rng(seed)
        w = rng.integers(1, 6, 2) * rng.choice([-1, 1], 2)
        return nearest(rng.integers(-9, 10, 2), [w, w], [1, -INF], [INF, -1])

    def farkas(seed):
        """The rows add up to zero, and their lower ends to more."""
        rng = np.random.default_rng(seed)
        rows = rng.integers(-4, 5, (M - 1, N))
        rows, ends = np.r_[rows, -rows.sum(0)[None]], rng.integers(1, 4, M)
        return nearest(rng.normal(size=N), rows, ends, [INF] * M, rng.normal(size=N))

    def beyond_the_box(seed):
        return nearest(np.random.default_rng(seed).normal(size=3), [[1, 1, 1]], 4, 4, box=(0, 1))

    def crossed(seed):
        return nearest([seed, 0], [[1, 1]], 2, 1)

    for family in (opposed, farkas, beyond_the_box, crossed):
        result = solve(family)[1]
        assert (result.status == Status.INFEASIBLE).all(), family.__name__
        assert result.grad_evals.max() < 1500


def test_a_constant_or_a_far_start_loosens_nothing(solve):
    def disc(seed):
        a = 2 + np.random.default_rng(seed).random(2)
        large = 1e12 if jax.config.jax_enable_x64 else 1e8
        far = dict(constant=large) if seed % 2 else dict(x0=large**0.5 * a[::-1])
        return nearest(a, [[0, 0]], -INF, 1, bend=1, **far)

    p, result, *_ = solve(disc)
    ok, a = result.success, -p.q[:, :2]
    # Rounds are checked by their values, and a constant takes all the digits of those.
    unresolved = np.isin(result.status, [Status.PLATEAU, Status.STALLED])
    assert np.all(ok | (not solve.newton) & (p.constant > 0) & unresolved) and ok.mean() > 0.85
    assert result.violation[ok].max() <= solve.tolerance / 5
    right = a / np.linalg.norm(a, axis=1, keepdims=True)
    assert_allclose(result.x[ok, :2], right[ok], atol=10 * solve.tolerance)


def test_each_balance_is_met_on_its_own_scale(solve):
    def balances(seed):
        a = np.random.default_rng(seed).random(4) * [1, 1, 1e-8, 1e-8]
        ends = [2, 1e-8]
        return nearest(a, [[1, 1, 0, 0], [0, 0, 1, 1]], ends, ends, x0=seed % 2)

    result = solve(balances)[1]
    ok = result.success
    assert ok.all()
    assert not (result.status == Status.INFEASIBLE).any()
    assert_allclose(result.x[ok, 2:4].sum(1), 1e-8, rtol=10 * solve.tolerance)


def test_multipliers_where_a_constraint_holds_a_variable_at_zero(solve):
    """The first is the nearest point to (-4, -8), with multipliers (2, 6) for |x - a|^2."""
    shifts = np.array([divmod(seed, 10) for seed in range(BATCH)])
    a = np.c_[-4 - shifts.sum(1), -8 - shifts[:, 0]]
    _, result, slopes, _ = solve(lambda i: nearest(a[i], [[1, 0], [1, 1]], [0, -5], [INF, INF]))
    assert result.success.all()
    second = 2 * (-5 - a[:, 1])
    for found in (result.multipliers, slopes):
        assert_allclose(found[:, :2], np.c_[-2 * a[:, 0] - second, second], rtol=solve.tolerance)


def test_vertices_of_the_simplex(solve):
    def vertex(seed):
        a = np.random.default_rng(seed).uniform(-1, 0.4, 3)
        return nearest(
            np.r_[1.5, a[1:]] if seed else [1.5, -0.7, 0.4], [[1, 1, 1]], 1, 1, box=(0, 1)
        )

    result = solve(vertex)[1]
    assert result.success.mean() >= (1 if solve.newton else 0.9)
    assert_allclose(
        result.x[:, :3], [[1, 0, 0]] * BATCH, atol=0 if solve.newton else solve.tolerance
    )
