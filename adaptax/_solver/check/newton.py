"""The check's probes of the Hessian, and the Newton step d = -H^-1 g that they give."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import scatter
from adaptax._arrays.vectors import Vector
from adaptax._metric import probes
from adaptax._metric.difference import CLEAR, Shape
from adaptax._metric.probes import Accuracy, AnyWorkspace, Outcome, Request, Workspace
from adaptax._metric.search import Iterate, Trial
from adaptax._metric.state import Report
from adaptax._momentum import conjugate
from adaptax._solver.check.state import CheckState, Direct, Iterative, NewtonCG, Run, Running, Stage

VANISHED = 1e-14  # The share of the first value below which no further decrease matters.
BURIED = 30.0  # Nor does it matter if the noise in the value is this many times its size.


def has_vanished(value: Array, first: Array, noise: Array) -> Array:
    """|f| <= 1e-14 |f0|, or a thirtieth of its own noise."""
    return abs(value) <= jnp.maximum(VANISHED * abs(first), noise / BURIED)


def line_request(run: Run, check: CheckState, at: Iterate) -> Request:
    """Probes that start short, and grow until the slope has turned upwards clear of its noise."""
    eps, size, noise = at.space.eps, abs(at.x), check.noise
    vanished = has_vanished(at.value, run.record.first_value, noise.value)
    accuracy = Accuracy(
        first=eps**0.75, turn=CLEAR, margin=2, growth=eps**-0.25, tries=40, confirm=not check.cg
    )
    return Request(
        accuracy.typed(at.space.dtype),
        sizes=vec.where(size > 0, size, eps**0.5 * at.span),
        span=at.span,
        resolution=noise.value,
        harmless=trees.where(vanished, jnp.inf, eps**0.5 * abs(at.value)),
        seed=run.steps.astype(jnp.int32),
        errors=(noise.evaluation, noise.rounding),
    )


RESIDUAL = 0.01  # Conjugate gradients stop when the residual has fallen to this share of g,
DISCREPANCY = 0.3  # or of the error in g, beyond which they would only fit noise.
PATIENCE = 20  # After so many probes, plus a quarter of the steps, all that error is allowed.
BUDGET = 1000  # The probes that they may take, beyond one for each step so far.
# From a random residual they look for a line with no upward curvature, whose part cannot fall:
RANDOM = 0.003  # until the whole is this share of a typical part,
LOOKS = 40  # or for so many probes, plus a tenth of the steps.
LINES = Stage.CG, Stage.RANDOM, Stage.SILENT  # The stages that follow their directions.


def scales(model: Workspace) -> Vector:
    """About 1 / sqrt(H_ii), and 0 where that was not measured."""
    if model.diagonal:
        return model.diagonal.scales
    return trees.divide(1.0, trees.sqrt(model.columns.diagonal))


def whitened(model: AnyWorkspace, at: Iterate, gradient: Vector) -> Vector:
    """C^T g, where C C^T is the best inverse Hessian at hand: from J, or from the scales."""
    if model.dense and model.columns and not model.diagonal:
        return trees.select(model.columns.conjugated, gradient @ model.dense.factor, 0)
    return _if_dense(model, lambda factor: gradient @ factor, gradient * scales(model))


def precondition(model: AnyWorkspace, at: Iterate, gradient: Vector) -> Vector:
    """C C^T g."""
    w = whitened(model, at, gradient)
    if model.dense and not model.diagonal:
        return model.dense.factor @ w
    return _if_dense(model, lambda factor: factor @ w, w * scales(model))


def _if_dense(model: AnyWorkspace, fun: Callable, otherwise: Vector) -> Vector:
    """`fun(J)`, if a method has learned one.

    A float32 J is too inaccurate, since in a narrow valley it can hide a descent direction.
    """
    if not (dense := model.dense) or dense.factor.dtype != jnp.float64:
        return otherwise
    return control.when(dense.scaled, lambda _: fun(dense.factor), otherwise)


def after_column(check: Direct, at: Iterate, trial: Trial, outcome: Outcome) -> Direct:
    """After the last column, J is the inverse Hessian's factor."""
    done, dense = outcome.done & (check.stage == Stage.COLUMNS), check.workspace.dense
    check = check.with_workspace(dense=dense._replace(scaled=dense.scaled | done))
    return check._replace(stage=trees.where(done, Stage.NEWTON, check.stage))


def after_diagonal(check: Iterative, at: Iterate, trial: Trial, outcome: Outcome) -> Iterative:
    """After the last round, set the goal of conjugate gradients."""
    vectors = at.face.slope, check.noise.evaluation
    slope, error = at.space.norms(*(whitened(check.workspace, at, v) for v in vectors))
    size = jnp.maximum(RESIDUAL * slope, DISCREPANCY * error)
    done = outcome.done & (check.stage == Stage.DIAGONAL)
    stages = [(done & (outcome.shape == Shape.OPEN) & (slope > 0), Stage.CG), (done, Stage.NEWTON)]
    return check._replace(
        stage=trees.first_of(stages, check.stage),
        cg=check.cg._replace(
            step=trees.zeros_like(at.x), size=size, noise=trees.divide(error, size)
        ),
    )


def is_silent(check: Running, at: Iterate) -> Vector:
    """The free variables for which no probe has shown a slope."""
    return at.face.free & ~check.positive & ~check.negative & (at.face.slope == 0)


def _started(run: Run, check: Iterative, at: Iterate) -> Iterative:
    """Begin conjugate gradients from -g, or at random; or take one line of the silent variables."""
    cg, model, space, silent = check.cg, check.workspace, at.space, is_silent(check, at)
    z, heard = scatter(at.x, run.steps.astype(jnp.int32)), at.face.free & ~silent
    random = vec.where(heard, z / model.diagonal.scales, 0)
    typical = space.norms(whitened(model, at, random))[0] / trees.sqrt(space.sums(heard)[0])
    random = vec.divide(random, RANDOM * typical)
    residual = vec.where(check.stage == Stage.CG, -vec.divide(at.face.slope, cg.size), random)
    solver = conjugate.begin(cg.solver, residual, partial(precondition, model, at), space.inner)
    line = vec.where(
        check.stage == Stage.SILENT, vec.where(silent, z * at.span, 0), solver.direction
    )
    size, noise = trees.where(check.stage == Stage.CG, (cg.size, cg.noise), (0, 0))
    solver = solver._replace(direction=line)
    return check._replace(cg=NewtonCG(solver, cg.step, cg.step, solver.square, size, noise))


def propose_cg(run: Run, check: Iterative, at: Iterate) -> tuple[Iterative, Vector]:
    """Probe along the next direction, by a root of eps in the scaled variables."""
    check = control.when(check.findings.trials == 0, lambda old: _started(run, old, at), check)
    p, s = check.cg.solver.direction, check.workspace.diagonal.scales
    size, length, n = at.space.sums(abs(at.x / s), abs(p / s), s > 0)
    shortest = at.space.eps**0.5 * trees.divide(size, length)
    old, request = check.workspace.difference, line_request(run, check, at)
    # A random line need not be shortened for the sake of variables that happen to be small.
    typical = trees.where(check.stage == Stage.RANDOM, size / n, 0) * s
    request = request._replace(sizes=vec.maximum(request.sizes, vec.minimum(typical, at.span)))
    new, x = probes.along(old, at, request, p, jnp.zeros_like(size), shortest)
    return check.with_workspace(difference=new), x


def observe_cg(run: Run, check: Iterative, at: Iterate, trial: Trial) -> tuple[Iterative, Report]:
    """Take a step of conjugate gradients, once a probe has given H p."""
    cg, model, trials = check.cg, check.workspace, check.findings.trials
    p, product = cg.solver.direction, trial.change / model.difference.length
    (curvature,), request = at.space.sums(p * product), line_request(run, check, at)
    # A bend that shows only far off may be that of stiff variables which p still holds.
    local = (check.stage == Stage.CG) | ~model.difference.is_remote
    probe = trial, curvature, curvature, local & (check.stage != Stage.SILENT)
    new, shape, _ = probes.take_in(model.difference, at, request, *probe)
    curved = shape == Shape.CURVED
    product = vec.where(curved, product, 0)
    solver, gain = conjugate.step(
        cg.solver, product, partial(precondition, model, at), curved, at.space.inner
    )
    iterate = cg.iterate + cg.size * gain.length * p
    # Minimal residual smoothing: weigh each iterate by its residual's inverse square.
    weight = trees.where(curved, trees.divide(cg.square, cg.square + solver.square), 0)
    step, square = cg.step + weight * (iterate - cg.step), (1 - weight) * cg.square
    # A random line is soft, and may show a part of d that was lost in the residual's last 1%.
    (left,) = at.space.sums(-p * at.face.slope - step * product)
    shows = (
        curved & (check.stage == Stage.RANDOM) & (abs(left) > CLEAR * model.difference.line.noise)
    )
    step += trees.where(shows, trees.divide(left, curvature), 0) * p
    iterate = vec.where(check.stage == Stage.RANDOM, step, iterate)

    # Noise along a null direction can never be fitted, so more of it is allowed as time passes.
    spent = trials.astype(square.dtype)
    goal = jnp.maximum(1, cg.noise * spent / (run.steps / 4 + PATIENCE))
    enough = (check.stage == Stage.RANDOM) & (spent > LOOKS + run.steps / 10)
    going = (shape == Shape.OPEN) | (curved & (square > goal**2) & ~enough)
    exhausted = going & (spent > BUDGET + run.steps)
    check = (
        check.with_workspace(difference=new)
        .with_findings(trials=trials + 1)
        ._replace(
            stage=trees.where(going & ~exhausted, check.stage, Stage.NEWTON),
            cg=NewtonCG(solver, iterate, step, square, cg.size, cg.noise),
        )
    )
    return check, Report.of(curvature, shape=trees.where(exhausted, Shape.UNRESOLVED, shape))


def propose_newton(check: Running, at: Iterate) -> tuple[Running, Vector]:
    """x + d."""
    step = check.cg.step if check.cg else -precondition(check.workspace, at, at.face.slope)
    return check, at.face.clip(at.x + step)
