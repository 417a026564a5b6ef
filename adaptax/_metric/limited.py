"""Limited-memory BFGS over a diagonal, in the compact form of Byrd, Nocedal and Schnabel."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import matrices, reduce, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space
from adaptax._arrays.vectors import Vector
from adaptax._metric import search
from adaptax._metric.search import Decision, Iterate, Search, Trial

MEMORY = 4  # Secant pairs. Each costs two vectors.
QUADRATIC = 1e-3  # The asymmetry of two pairs below which one Hessian is taken to explain both.
FORGETTING = 0.1  # The weight of the last pair in `misfit`.


class Pairs(NamedTuple):
    """A ring of steps S and of the changes Y in the gradient over them, stacked on a first axis."""

    steps: Vector
    changes: Vector
    curvatures: Array  # s_i . y_i, and 0 in an empty slot.
    inverse: Array  # Of R, where R_ij = s_i . y_j unless i is newer than j.
    newest: Array


class LimitedMetric(NamedTuple):
    """The pairs, and the matrix H0 that they correct: `gain` times the diagonal or the identity."""

    pairs: Pairs
    unit: Array  # A power of two that gradients are multiplied by, to keep products in range.
    gain: Array  # s.y / y.H0.y for the last pair (Nocedal and Wright, 7.20); 0 before there is one.
    misfit: Array  # The mean log of how much worse the diagonal fits the pairs than the identity.
    highest: Array  # The curvatures met of late, in the problem's own units.
    lowest: Array


def init(space: Space, like: Vector) -> LimitedMetric:
    """The identity."""

    def stack() -> Vector:
        zeros = trees.zeros_like(like)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (MEMORY, *x.shape)), zeros)

    table = jnp.zeros(MEMORY, space.dtype), jnp.zeros((MEMORY, MEMORY), space.dtype)
    pairs = Pairs(stack(), stack(), *table, jnp.zeros((), jnp.int32))
    return LimitedMetric(pairs, *(jnp.full((), x, space.dtype) for x in (0, 0, 0, 0, jnp.inf)))


def _diagonal(at: Iterate, scale: Vector, v: Vector) -> Vector:
    """A user's preconditioner takes the diagonal's place."""
    return at.precondition(v) if at.precondition else scale * (scale * v)


def root(metric: LimitedMetric, scale: Vector) -> Vector:
    """The square root of H0, in the problem's own units."""
    return jnp.sqrt(metric.gain) * jnp.sqrt(metric.unit) * vec.where(metric.misfit > 0, 1, scale)


def propose(
    old: LimitedMetric, line: Search, at: Iterate, scale: Vector, reach: Array
) -> tuple[Search, Vector]:
    """The trial point x - t M g, projected onto the face. `reach` is the first step's length."""
    g, face = old.unit * at.face.slope, at.face

    def initial(v: Vector) -> Vector:
        v = face.only_free(v)
        return trees.select(old.gain > 0, old.gain, 1) * vec.where(
            old.misfit > 0, v, _diagonal(at, scale, v)
        )

    p = face.only_free(_apply(at.space, old.pairs, initial, g))
    square, fall = at.space.sums(p * p, p * g)
    first = trees.where(old.gain > 0, 1, trees.divide(reach, trees.sqrt(square)))
    line = search.bounded(line, trees.divide(first * fall, old.unit))
    return line, face.clip(at.x - line.length * first * p)


def observe(
    old: LimitedMetric, line: Search, at: Iterate, trial: Trial, scale: Vector
) -> tuple[LimitedMetric, Decision, Array]:
    """Judge a trial, and learn from it. Also returns the decrease that was predicted."""
    space = at.space
    unit = trees.where((old.unit == 0) & trial.finite, reduce.inverse_scale(trial.norm), old.unit)
    s, y = trial.step, unit * trial.change
    fall, sy, ss, yy, scaled_ss, scaled_yy = space.sums(
        *(-at.face.slope * unit * s, s * y, s * s, y * y),
        *((s / scale) ** 2, y * _diagonal(at, scale, y)),
    )
    # A step that was lost to rounding is lengthened, and one that bounds turned uphill is rejected.
    end_slope = trees.where((fall > 0) | (ss == 0), trees.divide(sy, fall) - 1, 3)
    predicted = trees.divide(fall, unit)
    step = search.Slopes(predicted, end_slope, trees.divide(trees.sqrt(yy) * trees.sqrt(ss), fall))
    decision = search.judge(
        line, trial, step, space.eps, unscaled=old.gain == 0, looked=not at.absolute
    )

    learns = decision.sufficient & (sy > 0) & (scaled_yy > 0) & jnp.isfinite(ss + yy + scaled_yy)
    flat = decision.sufficient & ~learns & ((fall > 0) | ((ss == 0) & (trial.norm > 0)))
    longer = jnp.minimum(line.length * search.EXPANSION, 1 / space.eps**2)
    line = decision.search._replace(length=trees.where(flat, longer, decision.search.length))

    ratio = trees.divide(scaled_yy, yy) * trees.divide(scaled_ss, ss)
    misfit = 0 if at.precondition else jnp.log(trees.clamp(trees.where(learns, ratio, 1)))
    misfit = old.misfit + FORGETTING * (misfit - old.misfit)
    fading = 1 + FORGETTING / 10
    learned = old._replace(
        gain=trees.divide(sy, trees.where(misfit > 0, yy, scaled_yy)),
        misfit=misfit,
        highest=jnp.maximum(trees.divide(yy, sy * unit), old.highest / fading),
        lowest=jnp.minimum(trees.divide(sy, ss * unit), old.lowest * fading),
    )
    pairs = _add(space, old.pairs, s, y, sy, learns)
    new = trees.where(learns, learned, old)._replace(pairs=pairs, unit=unit)
    return new, decision._replace(search=line), predicted


def rescaled(old: LimitedMetric, space: Space, scale: Vector, done: Array) -> LimitedMetric:
    """Where the scales are `done`, take their squares for the inverse Hessian's diagonal."""
    stiffest, softest = space.maxima(1 / scale, scale)
    new = old._replace(
        gain=1 / old.unit,
        misfit=jnp.zeros_like(old.misfit),
        highest=jnp.maximum(old.highest, stiffest**2),
        lowest=jnp.minimum(old.lowest, 1 / softest**2),
    )
    return trees.where(done, new, old)


def uncorrelated(old: LimitedMetric, condition: Array) -> LimitedMetric:
    """Where `condition` holds, empty the ring, which leaves H0."""
    curvatures, inverse = (
        trees.select(condition, 0, x) for x in (old.pairs.curvatures, old.pairs.inverse)
    )
    return old._replace(pairs=old.pairs._replace(curvatures=curvatures, inverse=inverse))


def forgotten(old: LimitedMetric, condition: Array) -> LimitedMetric:
    """Where `condition` holds, go back to the identity, until the diagonal proves to fit better."""
    gain, misfit = trees.where(condition, (0, 1), (old.gain, old.misfit))
    return uncorrelated(old, condition)._replace(gain=gain, misfit=misfit)


def _add(space: Space, pairs: Pairs, s: Vector, y: Vector, sy: Array, wanted: Array) -> Pairs:
    """Put a pair in place of the oldest, if it is `wanted`.

    Where the objective is quadratic, the pair is first made conjugate to the last one. The steps
    are then those of conjugate gradients, with no exact line search.
    """
    last_s, last_y = jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, pairs.newest, 0, False, allow_negative_indices=False),
        (pairs.steps, pairs.changes),
    )
    last = pairs.curvatures[pairs.newest]
    a, b = space.sums(last_s * y, last_y * s)
    left = sy - a * trees.divide(b, last)
    symmetric = abs(a - b) < QUADRATIC * trees.sqrt(last) * trees.sqrt(abs(sy))
    conjugate = symmetric & (left > QUADRATIC * sy)
    s = s - trees.where(conjugate, trees.divide(b, last), 0) * last_s
    y = y - trees.where(conjugate, trees.divide(a, last), 0) * last_y
    sy = trees.where(conjugate, left, sy)

    # An unwanted pair is replaced by the newest, which is written over itself.
    newest = trees.where(
        wanted, trees.where(pairs.newest + 1 == MEMORY, 0, pairs.newest + 1), pairs.newest
    )
    s, y = trees.where(wanted, (s, y), (last_s, last_y))
    steps, changes = matrices.with_row((pairs.steps, pairs.changes), (s, y), newest)
    slot = trees.one_hot(MEMORY, newest)
    rest = trees.select(slot[:, None] | slot[None, :], 0, pairs.inverse)
    column = trees.divide(trees.select(slot, 1, -rest @ space.inner.dots(steps, y)), sy)
    inverse = trees.select(
        wanted, trees.select(slot[None, :], column[:, None], rest), pairs.inverse
    )
    return Pairs(steps, changes, trees.select(wanted & slot, sy, pairs.curvatures), inverse, newest)


def _apply(space: Space, pairs: Pairs, initial: Callable[[Vector], Vector], g: Vector) -> Vector:
    """M g = r + S R^-T (D a - Y^T r), where a = R^-1 S^T g and r = H0 (g - Y a)."""
    a = pairs.inverse @ space.inner.dots(pairs.steps, g)
    r = initial(g - trees.mix(a, pairs.changes))
    b = (pairs.curvatures * a - space.inner.dots(pairs.changes, r)) @ pairs.inverse
    return r + trees.mix(b, pairs.steps)
