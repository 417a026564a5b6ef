"""Probing the Hessian: along one line, along each column of J, or at random for its diagonal."""

import itertools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import matrices, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.trees import Scalar
from adaptax._arrays.vectors import Vector
from adaptax._metric import columns, diagonal, difference
from adaptax._metric.columns import Conjugation
from adaptax._metric.dense import DenseMetric
from adaptax._metric.diagonal import Diagonal
from adaptax._metric.difference import CLEAR, Difference, Shape
from adaptax._metric.search import Iterate, Trial


class Mirror(NamedTuple):
    """The part of a probe that is beyond a bound, which is measured backwards."""

    step: Vector
    change: Vector  # In the gradient, over that step.
    pending: Array  # Whether the point named is that part's, and not the probe's own.
    measured: Array
    finite: Array


def no_mirror(x: Vector) -> Mirror:
    """That of no probe."""
    return Mirror(trees.zeros_like(x), trees.zeros_like(x), *(jnp.asarray(False) for _ in range(3)))


def propose_mirrored(old: Mirror, at: Iterate, named: Vector) -> tuple[Mirror, Vector]:
    """The point to evaluate: the outer part reflected, and once that is known, the inner part."""
    inner = at.face.clip(named)
    reflected = at.face.clip(at.x + (inner - named))
    pending = ~old.measured & (at.space.sums(reflected != at.x)[0] > 0)
    return old._replace(pending=pending), vec.where(pending, reflected, inner)


def observe_mirrored(old: Mirror, trial: Trial) -> tuple[Mirror, Trial]:
    """The mirror after a trial, and unless it was `pending`, the whole probe."""
    whole = trial._replace(
        step=trial.step - vec.where(old.measured, old.step, 0),
        change=trial.change - vec.where(old.measured, old.change, 0),
        finite=trial.finite & (old.finite | ~old.measured),
    )
    return Mirror(trial.step, trial.change, jnp.asarray(False), old.pending, trial.finite), whole


DenseT = TypeVar("DenseT", bound=DenseMetric | None, covariant=True)
ColumnsT = TypeVar("ColumnsT", bound=Conjugation | None, covariant=True)
DiagonalT = TypeVar("DiagonalT", bound=Diagonal | None, covariant=True)


class Workspace(NamedTuple, Generic[DenseT, ColumnsT, DiagonalT]):
    """The probe under way, and the model of the Hessian that probes refine: J, scales or both."""

    difference: Difference
    dense: DenseT
    columns: ColumnsT
    diagonal: DiagonalT
    mirror: Mirror | None  # Where there are bounds.

    def restarted(self, condition: Array) -> Self:
        """Where `condition` holds, abandon the probes under way but keep the model."""

        def uncounted(part: Any) -> Any:
            return part and part._replace(probes=trees.where(condition, 0, part.probes))

        return self._replace(
            difference=uncounted(self.difference),
            diagonal=uncounted(self.diagonal),
            mirror=self.mirror and self.mirror._replace(measured=self.mirror.measured & ~condition),
        )


AnyWorkspace: TypeAlias = Workspace[DenseMetric | None, Conjugation | None, Diagonal | None]
ForColumns: TypeAlias = Workspace[DenseMetric, Conjugation, Diagonal | None]
ForDiagonal: TypeAlias = Workspace[DenseMetric | None, Conjugation | None, Diagonal]


class Accuracy(NamedTuple):
    """The constants of the search for a probe's length."""

    first: Scalar  # The least relative change in x that the first probe makes.
    turn: Scalar  # A bend counts once it is a third of this multiple of the slope, plus noise.
    margin: Scalar  # The bend to try for, as a multiple of the least that counts.
    growth: Scalar  # The most by which one probe is longer or shorter than the last.
    tries: Scalar  # The most probes on one line.
    confirm: Array | bool  # Whether a curvature needs a second reading that agrees with it.

    def typed(self, dtype: np.dtype) -> "Accuracy":
        """With arrays for Python's numbers, whose types are weak."""
        kinds: list = [dtype, dtype, dtype, dtype, np.int32, bool]
        return Accuracy._make(np.asarray(x, kind) for x, kind in zip(self, kinds, strict=True))


class Request(NamedTuple):
    """How to probe. A scalar may stand for a vector whose entries are all equal."""

    accuracy: Accuracy
    sizes: Vector  # Of the variables. All are positive.
    span: Vector  # The furthest that each may be moved.
    resolution: Scalar  # The least change in value that means something; infinite to ignore values.
    harmless: Scalar  # The greatest decrease in value that noise may hide.
    seed: Array
    errors: tuple[Vector, ...] = ()  # Samples of the error in the gradient.


def either_request(condition: Array, a: Request, b: Request) -> Request:
    """`a` where the condition holds, and `b` elsewhere."""
    fields = (vec.where(condition, *pair) for pair in zip(a[1:-1], b[1:-1], strict=True))
    pairs = itertools.zip_longest(a.errors, b.errors, fillvalue=0)
    errors = tuple(vec.where(condition, *pair) for pair in pairs)
    return Request._make([trees.where(condition, a.accuracy, b.accuracy), *fields, errors])


class Outcome(NamedTuple):
    """What a probe completes."""

    shape: Array  # That of the line which it ends, or `Shape.OPEN`.
    done: Array  # Whether it was the last of all.


class Caller(NamedTuple):
    """The two functions that the owner of a state supplies, to have probes made."""

    request: Callable  # (state, iterate) -> request
    take_in: Callable  # (state, iterate, trial, outcome) -> state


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
    old: Difference,
    at: Iterate,
    request: Request,
    trial: Trial,
    whole: Array,
    own: Array,
    trusted: Array,
) -> tuple[Difference, Array, Array]:
    """`difference.observe`, for a probe that showed p.H.p = `whole`, of which `own` is new."""
    accuracy, zero = request.accuracy, jnp.zeros_like(whole)
    bend = trees.where(trial.finite, abs(old.length) * whole, zero + jnp.nan)
    rise = zero if at.value is None else trial.value - at.value
    asked = request.resolution, accuracy.confirm, accuracy.growth, accuracy.tries
    demands = difference.Demands(*map(jnp.asarray, asked))
    return difference.observe(old, difference.Probe(bend, own, rise, trusted), demands)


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
    spent = ~found.conjugate & (old.columns.repeats >= columns.REPEATS)
    # A bend that shows only far off may be that of stiff variables which p still holds.
    trusted = ~(confirm & (spent | found.conjugate) & before.line.negligible & before.is_remote)
    new, shape, usable = take_in(before, at, request, trial, found.curvature, curvature, trusted)

    coupled = confirm & usable & before.is_first_side & ~found.conjugate & (shape != Shape.TAIL)
    again = coupled & ~spent
    abandoned = [(coupled & before.line.negligible, Shape.RISING), (coupled, Shape.UNRESOLVED)]
    shape = trees.first_of([(again, Shape.OPEN), *abandoned], shape)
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
