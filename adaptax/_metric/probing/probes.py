"""Probing the Hessian: along one line, along each column of J, or at random for its diagonal."""

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import matrices, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.trees import Scalar
from adaptax._arrays.vectors import Vector
from adaptax._metric.iterate import Iterate, Trial
from adaptax._metric.probing import columns, diagonal, difference
from adaptax._metric.probing.difference import CLEAR, Difference, Shape
from adaptax._metric.probing.request import Outcome, Request
from adaptax._metric.probing.workspace import ForColumns, ForDiagonal

GROWTH = 1e3  # A random probe is lengthened by this if its difference was below rounding error,
SHORT = 0.01  # and shortened to this share if it was not finite.
NOTICED = 0.1  # Where x is not known, it is at least this share of a diagonal Newton step.


def closeness(eps: float) -> float:
    """The relative move that is too short to matter, being a few dozen times the tolerance."""
    return eps ** (1 / 3) / 2


def along(
    old: Difference, at: Iterate, request: Request, p: Vector, expected: Array, shortest: Scalar
) -> tuple[Difference, Vector]:
    """The next probe along p, whose curvature is `expected` unless that is 0.

    The first probe of a line is at least `shortest` times p.
    """
    space, face, eps, accuracy = at.space, at.face, at.space.eps, request.accuracy
    terms = [p * face.slope, *(p * error for error in request.errors)]
    if face.bounded:
        terms += [vec.where(at.x <= face.lower, p, 0) - vec.where(at.x >= face.upper, p, 0)]
    slope, *sums = space.sums(*terms)
    inward = sums.pop() if face.bounded else jnp.zeros_like(slope)
    noise = sum(map(abs, sums), jnp.zeros_like(slope))
    least = (eps**-0.2 * noise + accuracy.turn * abs(slope)) / 3

    room = vec.maximum(face.upper - at.x, at.x - face.lower) if face.bounded else jnp.inf
    relative, limit = space.maxima(
        abs(p) / request.sizes, vec.divide(abs(p), vec.minimum(request.span, room))
    )
    harmless = (abs(slope) + noise) / relative <= request.harmless
    line = difference.Line(
        derivative=slope,
        noise=noise,
        least=least,
        aim=accuracy.margin * least,
        expected=expected,
        close=closeness(eps) / relative,
        own=1 / relative,
        limit=trees.where(limit > 0, trees.divide(1.0, limit), jnp.inf),
        negligible=(abs(slope) <= CLEAR * noise) & harmless,
    )
    shortest = jnp.maximum(shortest, accuracy.first / relative)
    forward = trees.where(inward == 0, slope <= 0, inward > 0)
    new = difference.begin(old, line, trees.where(forward, shortest, -shortest))
    return new, at.x + new.length * p


def take_in(
    old: Difference, at: Iterate, request: Request, trial: Trial, whole: Array, own: Array
) -> tuple[Difference, Array, Array]:
    """`difference.observe`, for a probe that showed p.H.p = `whole`, of which `own` is new."""
    accuracy, zero = request.accuracy, jnp.zeros_like(whole)
    bend = trees.where(trial.finite, abs(old.length) * whole, zero + jnp.nan)
    rise = zero if at.value is None else trial.value - at.value
    asked = request.resolution, accuracy.confirm, accuracy.growth, accuracy.tries
    demands = difference.Demands(*map(jnp.asarray, asked))
    return difference.observe(old, difference.Probe(bend, own, rise), demands)


def propose_column(old: ForColumns, at: Iterate, request: Request) -> tuple[ForColumns, Vector]:
    """Probe along the next column of J. If J is right its curvature is 1, which can confirm it."""
    p = matrices.column(old.dense.factor, columns.current(old.columns, at.face.free))
    expected = old.dense.scaled & request.accuracy.confirm & (old.columns.repeats == 0)
    new, x = along(old.difference, at, request, p, expected.astype(p.dtype), 0.0)
    return old._replace(difference=new, dense=old.dense._replace(column=p)), x


def observe_column(
    old: ForColumns, at: Iterate, request: Request, trial: Trial
) -> tuple[ForColumns, Outcome]:
    """Conjugate J against that column once its probes agree."""
    factor, before, confirm = old.dense.factor, old.difference, request.accuracy.confirm
    p, product = old.dense.column, trial.change / before.length
    found = columns.overlaps(old.columns, factor, p, product)
    # What the earlier columns account for is taken out, which leaves the Schur complement.
    curvature = found.curvature - found.shared
    new, shape, usable = take_in(before, at, request, trial, found.curvature, curvature)

    coupled = confirm & usable & before.is_first_side & ~found.conjugate
    again = coupled & (old.columns.repeats < columns.REPEATS)
    abandoned = coupled & ~again
    shapes = [
        (again, Shape.OPEN),
        (abandoned & before.line.negligible, Shape.LEVEL),
        (abandoned, Shape.UNRESOLVED),
    ]
    shape = trees.first_of(shapes, shape)
    # A pivot that is not confirmed is taken to be no less than its rounding error.
    floor = trees.select(confirm, 0, at.space.eps**0.5 * found.uncoupled)
    if not at.absolute:
        # Such long probes cannot tell a narrow valley from a direction that has no effect at all.
        floor = trees.where(found.conjugate, floor, found.uncoupled)
    column = trees.one_hot(len(p), columns.current(old.columns, at.face.free)), p
    left, factor = columns.absorb(
        old.columns, factor, column, product, found, (shape, again, floor)
    )
    alone = old.dense.alone & ~(left.conjugated | ~left.todo)
    workspace = old._replace(
        difference=new._replace(probes=trees.where(coupled, 0, new.probes)),
        columns=left,
        dense=old.dense._replace(factor=factor, alone=alone),
    )
    return workspace, Outcome(shape, ~(left.todo & at.face.free).any())


def propose_diagonal(old: ForDiagonal, at: Iterate, request: Request) -> tuple[ForDiagonal, Vector]:
    """Probe at random. A length of zero in the workspace asks for one to suit the scales."""
    s, eps = old.diagonal.scales, at.space.eps
    sizes, inverse, n = at.space.sums(abs(at.x / s), 1 / s, s > 0)
    length = eps**0.5 * trees.where(sizes > 0, sizes, inverse) / n
    if not at.absolute:
        (newton,) = at.space.norms(s * at.face.slope)
        length = trees.where(newton > 0, NOTICED * newton / jnp.sqrt(n), length)
    length = trees.where(old.difference.length > 0, old.difference.length, length)
    size = vec.minimum(length * s, eps**0.25 * request.span)
    move = at.face.only_free(size * diagonal.signs(old.diagonal, 64 * request.seed))
    return old._replace(difference=old.difference._replace(length=length)), at.x + move


def observe_diagonal(
    old: ForDiagonal, at: Iterate, request: Request, trial: Trial
) -> tuple[ForDiagonal, Outcome]:
    """Add to the row norms. Repeat a round whose differences were all zero, or not finite."""
    product = vec.where(trial.finite, trial.change, jnp.nan)
    new, found = diagonal.observe(old.diagonal, at.space, trial.step, product, at.face.slope)
    length = old.difference.length
    retry = trees.where(found.finite, length * GROWTH, length * SHORT)
    length = trees.where(found.round, trees.where(found.sound, 0, retry), length)
    shape = trees.first_of([(found.over & ~found.sound, Shape.UNRESOLVED)], Shape.OPEN)
    workspace = old._replace(difference=old.difference._replace(length=length), diagonal=new)
    return workspace, Outcome(shape, found.over)
