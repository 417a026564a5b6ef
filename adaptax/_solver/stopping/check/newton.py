"""The Newton step d = -H^-1 g, from conjugate columns or by conjugate gradients."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.vectors import Vector
from adaptax._metric.iterate import Iterate, Trial
from adaptax._metric.probing import probes
from adaptax._metric.probing.difference import Shape
from adaptax._metric.state import Phase, QuasiNewtonState, Report, State, WithDense, WithDiagonal
from adaptax._momentum import conjugate
from adaptax._solver.stopping.check.state import NewtonCG

RESIDUAL = 0.01  # Conjugate gradients stop when the residual has fallen to this share of g,
DISCREPANCY = 0.3  # or of the error in g, beyond which they would only fit noise.
RANDOM = 7.0  # They start with a random residual so many times that, to meet a saddle's way down.
PATIENCE = 20  # After so many probes, plus a quarter of the steps, all that error is allowed.
BUDGET = 1000  # The probes that they may take, beyond one for each step so far.


def whitened(state: State, at: Iterate, gradient: Vector) -> Vector:
    """C^T g, where C C^T is the best inverse Hessian at hand: from J, or from the scales."""
    if state.dense and state.columns and not state.diagonal:
        return trees.select(state.columns.conjugated, gradient @ state.dense.factor, 0)
    return _if_dense(state, at, lambda factor: gradient @ factor, gradient * scales(state))


def precondition(state: State, at: Iterate, gradient: Vector) -> Vector:
    """C C^T g."""
    w = whitened(state, at, gradient)
    if state.dense and not state.diagonal:
        return state.dense.factor @ w
    return _if_dense(state, at, lambda factor: factor @ w, w * scales(state))


def _if_dense(state: State, at: Iterate, fun: Callable, otherwise: Vector) -> Vector:
    """`fun(J)`, if that is the metric in use.

    A float32 J is too rough, since in a narrow valley it can hide the way down.
    """
    if not (dense := state.dense) or dense.factor.dtype != jnp.float64:
        return otherwise
    in_use = at.branch.given((state.method == Phase.DENSE) & dense.scaled)
    return in_use.apply(lambda _: fun(dense.factor), otherwise)


def observe_column(state: WithDense, at: Iterate, trial: Trial) -> tuple[State, Report]:
    """After a check's last column, J is the inverse Hessian's factor."""
    state, report = probes.observe_column(state, at, trial)
    done = at.checking & (state.phase != Phase.COLUMNS)
    dense = state.dense._replace(scaled=state.dense.scaled | done)
    return state._replace(phase=trees.where(done, Phase.NEWTON, state.phase), dense=dense), report


def observe_diagonal(old: WithDiagonal, at: Iterate, trial: Trial) -> tuple[State, Report]:
    """After a check's last round, start conjugate gradients from a multiple of its last probe."""
    state, report = probes.observe_diagonal(old, at, trial)
    g, vectors = at.face.slope, (at.face.slope, old.check.noise.evaluation, trial.change)
    slope, error, response = at.space.norms(*(whitened(state, at, v) for v in vectors))
    # A variable that never had a slope may be on a saddle by itself, so its own part must show.
    poised = (g == 0) & (trial.change != 0) & ((at.x == at.start) | (at.x == 0))
    poised, n = at.space.sums(poised, at.face.free)
    share = trees.divide(RANDOM * trees.where(poised > 0, jnp.sqrt(n), 1), response)
    size = jnp.maximum(RESIDUAL * slope, DISCREPANCY * error)
    residual = -vec.divide(g, size) - share * trial.change
    solver = conjugate.begin(
        old.check.cg.solver, residual, partial(precondition, state, at), at.space.inner
    )
    noise, size = trees.divide(error, size), trees.where(slope > 0, size, 0)
    step = size * share * trial.step
    cg = NewtonCG(solver, step, step, solver.square, size, noise)
    done = at.checking & (state.phase != Phase.DIAGONAL)
    phase = trees.first_of(
        [(done & (report.shape == Shape.OPEN), Phase.CG), (done, Phase.NEWTON)], state.phase
    )
    return state._replace(phase=phase, check=state.check._replace(cg=cg)), report


def propose_cg(state: WithDiagonal, at: Iterate) -> tuple[State, Vector]:
    """Probe along the next direction, by a root of eps in the scaled variables."""
    cg, s = state.check.cg, state.diagonal.scales
    p = cg.solver.direction
    size, length = at.space.sums(abs(at.x / s), abs(p / s))
    shortest = at.space.eps**0.5 * trees.divide(size, length)
    new, x = probes.along(state, at, p, abs(at.x), jnp.zeros_like(size), shortest)
    return state._replace(difference=new), x


def observe_cg(state: State, at: Iterate, trial: Trial) -> tuple[State, Report]:
    """Take a step of conjugate gradients, once a probe has given H p."""
    cg, findings = state.check.cg, state.check.findings
    p, product = cg.solver.direction, trial.change / state.difference.length
    (curvature,) = at.space.sums(p * product)
    new, shape, _ = probes.take_in(state, at, trial, (curvature, curvature), confirm=False)
    curved = shape == Shape.CURVED
    product = vec.where(curved, product, 0)
    solver, gain = conjugate.step(
        cg.solver, product, partial(precondition, state, at), curved, at.space.inner
    )
    iterate = cg.iterate + cg.size * gain.length * p
    # Minimal residual smoothing: weigh each iterate by its residual's inverse square.
    weight = trees.where(curved, trees.divide(cg.square, cg.square + solver.square), 0)
    step, square = cg.step + weight * (iterate - cg.step), (1 - weight) * cg.square
    cg = NewtonCG(solver, iterate, step, square, cg.size, cg.noise)

    # Noise along a null direction can never be fitted, so more of it is allowed as time passes.
    elapsed = findings.trials.astype(square.dtype) / (state.pace.steps / 4 + PATIENCE)
    going = (shape == Shape.OPEN) | (curved & (square > jnp.maximum(1, cg.noise * elapsed) ** 2))
    exhausted = going & (findings.trials > BUDGET + state.pace.steps.astype(jnp.int32))
    state = state._replace(
        phase=trees.where(going & ~exhausted, state.phase, Phase.NEWTON),
        difference=new,
        check=state.check._replace(cg=cg, findings=findings._replace(trials=findings.trials + 1)),
    )
    return state, Report.of(curvature, shape=trees.where(exhausted, Shape.UNRESOLVED, shape))


def scales(state: QuasiNewtonState) -> Vector:
    """About 1 / sqrt(H_ii), and 0 where that was not measured."""
    if state.diagonal:
        return state.diagonal.scales
    return trees.divide(1.0, trees.sqrt(state.columns.diagonal))


def propose_newton(state: State, at: Iterate) -> tuple[State, Vector]:
    """x + d."""
    step = state.check.cg.step if state.diagonal else -precondition(state, at, at.face.slope)
    return state, at.face.clip(at.x + step)
