"""The dense metric, and its self-scaled Broyden update."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, matrices, trees
from adaptax._arrays.reduce import LOCAL
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Flag
from adaptax._metric import search
from adaptax._metric.search import Decision, Iterate, Search, Trial
from adaptax._momentum import backtrack, lipschitz

# The self-scaled Broyden update, in product form.
# The choice of theta and tau is that of Urbán, Stefanou and Pons (arXiv:2405.04230).
# In the variables w, the Hessian's approximation is the identity, the step is |w| u, and the
# gradient changes by z. Split z = (u.z) (u + r), with r orthogonal to u, and let
#     a = r.r,    b = |w| / u.z,    sigma = 1 + theta a.
# Then the member theta of the Broyden class (0 is BFGS and 1 is DFP), applied to M / tau, maps
#     J u  to  sqrt(b) J u,
#     J r  to  (J r - a J u) / sqrt(sigma tau),
# and divides J by sqrt(tau) in all directions that are orthogonal to both.

LIMIT = 100.0  # The most by which one secant scales M, through either sigma or tau.
GROWTH = 1.4  # The most by which tau scales it up, unless z shows it to be too small as well.
FLAT = 10.0  # A step with a greater b has found a flat direction, and says little of the others.
FEWEST = 10  # With fewer variables BFGS soon visits every direction, and theta = 0 is as good.


class Scaling(NamedTuple):
    """The factors 1 / sqrt(sigma) and 1 / sqrt(tau)."""

    across: Array
    overall: Array


def lengthening(ratio: Array) -> Array:
    """1 / sqrt(tau) for BFGS: Oren and Luenberger's ratio w.z / z.z, where it lengthens steps."""
    return jnp.sqrt(trees.clip(ratio, 1, LIMIT))


def self_scaling(a: Array, b: Array, n: Array) -> Scaling:
    """Urbán, Stefanou and Pons's for n variables, within limits.

    Their tau also inflates M along flat directions, where no secant corrects it. Unchecked, that
    throws variables such as outlying atoms far away.
    """
    a, b = jnp.minimum(a, 1 / float(jnp.finfo(a.dtype).eps) ** 2), trees.clamp(b)
    # theta = (1 - b) / b would be the symmetric rank-one update, which can make M indefinite.
    least = jnp.minimum(1, 1 / (b * (1 + trees.sqrt(a / (1 + a)))))
    sigma = jnp.maximum(least, 1 + a * jnp.minimum(1 / trees.clamp(least), (1 - b) / b))
    sigma = trees.clip(sigma, 1 / LIMIT, LIMIT)
    rho, spread = jnp.minimum(1, 1 / b), sigma ** (-1 / jnp.maximum(n - 1, 1))
    tau = trees.where(
        sigma > 1,
        rho * jnp.minimum(spread, trees.divide(a, sigma - 1)),
        jnp.minimum(rho * spread, sigma),
    )
    plain = Scaling(jnp.ones_like(a), lengthening(b / (1 + a)))
    overall = jnp.maximum(1 / jnp.sqrt(jnp.maximum(tau, 1 / GROWTH)), plain.overall)
    return trees.where(b > FLAT, plain, Scaling(1 / jnp.sqrt(sigma), overall))


# The dense metric, in product form: M = J J^T, which rounding cannot make indefinite.
# In the variables w, where a step is J w, the metric is the identity and the gradient is J^T g.

BLIND = 4.0  # A step whose gain the values cannot show moves no variable by more spans than this.


class DenseMetric(NamedTuple):
    """J, and the last step in its terms."""

    factor: Array  # J.
    scaled: Array  # Whether J has been given a scale. At first it has only proportions.
    alone: Array  # The variables that are known to be decoupled in J from all the others.
    sizes: Array  # |x0|.
    direction: Array  # The unit vector u along the last step's w.
    column: Array  # J u, or the column of J that is being probed.
    length: Array  # |w|.


def init(sizes: Array, factor: Array | None) -> DenseMetric:
    """Start from a user's `factor`, or from the variables' sizes."""
    alone = jnp.full(len(sizes), factor is None)
    factor = jnp.diag(_units(sizes)) if factor is None else factor
    step = jnp.zeros_like(sizes), jnp.zeros_like(sizes), jnp.zeros((), sizes.dtype)
    return DenseMetric(factor, jnp.asarray(False), alone, sizes, *step)


def propose(old: DenseMetric, line: Search, at: Iterate) -> tuple[DenseMetric, Search, Array]:
    """The trial point x - t J J^T g."""
    gradient = at.face.slope @ old.factor
    size = LOCAL.norm(gradient)
    line = search.bounded(line, size**2)
    direction = trees.divide(-gradient, size)
    column = old.factor @ direction
    if at.absolute:  # On a plateau, the slightest curvature would ask for a step of any length.
        unseen = line.length * size**2 <= search.ROUNDINGS**2 * at.space.eps * abs(at.value)
        excess = line.length * size * at.space.peaks(column / at.span)[0] / BLIND
        line = line._replace(length=line.length / trees.where(unseen & (excess > 1), excess, 1))
    length = line.length * size
    x = at.x + length * column
    if at.face.bounded:
        (crossed,) = at.space.sums(at.face.free & (x != at.face.clip(x)))
        blocked = (crossed > 0) & (line.backtracks >= 0)

        def project(_: tuple) -> tuple:
            x, w = _projected_path(old.factor, -line.length * gradient, at)
            length = LOCAL.norm(w)
            direction = trees.divide(w, length)
            return x, direction, old.factor @ direction, length

        x, direction, column, length = control.when(
            blocked, project, (x, direction, column, length)
        )
        # If the step is rejected, the next must be shorter than the one really taken.
        line = line._replace(length=jnp.minimum(line.length, trees.divide(length, size)))
    return old._replace(direction=direction, column=column, length=length), line, x


def observe(
    old: DenseMetric, line: Search, at: Iterate, trial: Trial, seed: Callable[[], Array] | None
) -> tuple[DenseMetric, Decision, Array]:
    """Judge a trial, and learn from it. Also returns the decrease that was predicted.

    J's first diagonal is what `seed` returns, unless that is None or zero.
    """
    u, z = old.direction, trial.change @ old.factor
    fall, curvature, square, free = at.space.sums(
        -at.face.slope * old.column, z * u, trees.divide(z, old.length) ** 2, at.face.free
    )
    step = search.Slopes(
        fall * old.length,
        trees.divide(curvature, fall) - 1,
        trees.divide(trees.sqrt(square) * old.length, fall),
    )
    decision = search.judge(
        line, trial, step, at.space.eps, unscaled=~old.scaled, looked=not at.absolute
    )
    # Shrinking M is a change of the variables w, after which the usual update applies.
    shrink = trees.where(decision.sufficient, _shrinking(line, step, at.drifts), 1)
    root, line = jnp.sqrt(shrink), line._replace(length=line.length / shrink)
    old = old._replace(column=root * old.column, length=old.length / root)
    z, curvature, square = root * z, root * curvature, shrink**2 * square

    # With no upward curvature there is nothing to match, and M is stretched along the step.
    # A step that only a bound has shortened says nothing against M's full length.
    curved, whole = curvature > 0, (line.backtracks == 0) & (line.radius == jnp.inf)
    length = trees.where(whole, 1, line.length) if at.face.bounded else line.length
    b = trees.where(curved, trees.divide(old.length, curvature), search.EXPANSION * length)
    learns = decision.sufficient & (fall > 0) & (b > 0) & (b < jnp.inf)
    secant = trees.select(learns & curved, trees.divide(z, curvature), u)
    along = trees.where(learns, trees.sqrt(b), 1)
    if len(u) < FEWEST:
        growth = lengthening(trees.divide(curvature, old.length * square))
        growth = trees.where(learns & curved, growth, 1)
        terms = [(old.column, along * u - growth * secant)]
    else:
        r = trees.select(learns & curved, secant - u, 0)
        (a,) = at.space.sums(r * r)
        across, growth = self_scaling(a, trees.where(learns & curved, b, 1), free)
        turned = growth * (
            trees.divide(across - 1, a) * root * (old.factor @ r) - across * old.column
        )
        terms = [((along - growth) * old.column, u), (turned, r)]
    first, growth = decision.accepted & ~old.scaled, root * growth

    def first_growth(growth: Array) -> Array:
        scale = _first_scale(old, at.space, trial.face.slope)
        if seed is not None:
            seeded = seed() / _units(old.sizes)
            scale = trees.select(seeded > 0, seeded, scale)[:, None]
        return jnp.broadcast_to(scale, growth.shape)

    if seed is not None or at.face.bounded:
        # No secant corrects an active variable's row, so it must not grow with the others.
        growth = trees.select(jnp.broadcast_to(at.face.free, u.shape), growth, 1)[:, None]
    growth = control.when(first, first_growth, growth)
    factor = growth * old.factor
    for column, row in terms:
        factor += jnp.outer(trees.select(learns, column, 0), trees.select(learns, row, 0))
    room = float(jnp.finfo(z.dtype).max) ** 0.7
    new = old._replace(
        factor=trees.clip(factor, -room, room),
        scaled=old.scaled | first,
        alone=old.alone & ~(learns & at.face.free),
    )
    if at.face.bounded:
        # A projected step is a descent direction, unless J is so nearly singular that it is all
        # rounding error. Nothing is learned from such a step, so it would be repeated for ever.
        new = control.when(decision.sufficient & (fall < 0), uncorrelated, new)
    return new, decision, step.predicted


def _shrinking(line: Search, step: search.Slopes, drifts: Flag) -> Array:
    """The factor on all of M, where one secant has to speak for the directions that it missed.

    A first step's does, since M's scale was a guess. So does each under a drift, since they all lie
    along one path, while the curvature may be rising everywhere.
    """
    curvature = jnp.maximum(abs(step.end_slope + 1), backtrack.SLIGHT)
    least = float(jnp.finfo(curvature.dtype).eps)  # Any shorter step is lost to rounding.
    factor, first = trees.clip(line.length / curvature, least, 1), search.is_first(line)
    rising = drifts & (step.end_slope > -1)
    return trees.where(first, factor, trees.where(rising, jnp.maximum(factor, 0.25), 1))


def _first_scale(old: DenseMetric, space: Space, slope: Array) -> Array:
    """The multiple of J whose step moves the variables by a small share of their sizes."""
    (steepest,) = space.peaks(slope)
    step = old.factor @ (trees.divide(slope, steepest) @ old.factor)
    known, whole = space.peaks(trees.divide(step, old.sizes), step)
    size = trees.where(known > 0, known, whole) * steepest
    return lipschitz.FIRST_STEP**0.5 / jnp.sqrt(trees.clamp(trees.select(size > 0, size, 1)))


def uncorrelated(old: DenseMetric) -> DenseMetric:
    """Keep only the size of each row of J."""
    axes = jnp.eye(len(old.sizes), dtype=bool)
    diagonal = trees.select(axes, abs(old.factor).max(axis=1, keepdims=True), 0)
    return old._replace(factor=diagonal, alone=jnp.ones_like(old.alone))


def forgotten(old: DenseMetric) -> DenseMetric:
    """Start again from the variables' sizes."""
    return init(old.sizes, None)


def _units(sizes: Array) -> Array:
    """The sizes. A variable that starts at zero gets the mean of the others, or 1 if less."""
    total, sized = LOCAL.sums(lambda x: (x, (x > 0).astype(x.dtype)), sizes)
    mean = trees.where(sized > 0, trees.clip(trees.divide(total, sized), lipschitz.SMALLEST, 1), 1)
    return trees.select(sizes > 0, sizes, mean)


@jax.default_matmul_precision("highest")
def decouple(old: DenseMetric, mask: Array) -> DenseMetric:
    """Give each variable in `mask` a column of its own, and the rest their M with it held fixed."""

    def one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, left = carry
        i = jnp.argmax(left)
        axis, row = trees.one_hot(len(left), i), matrices.row(factor, i)
        size = LOCAL.norm(row)
        # A Householder reflection turns row i onto axis i, and leaves J J^T as it is.
        normal = trees.divide(row, size)
        v = normal + trees.select(axis, jnp.copysign(1.0, normal), 0)
        factor -= jnp.outer(factor @ v, v / (1 + abs(normal[i])))
        across, down = axis[:, None], axis[None, :]
        return trees.select(
            across | down, trees.select(across & down, size, 0), factor
        ), left & ~axis

    def any_left(carry: tuple[Array, Array]) -> Array:
        _, left = carry
        return left.any()

    factor, _ = control.loop(any_left, one, (old.factor, mask & ~old.alone))
    return old._replace(factor=factor, alone=old.alone | mask)


class _Path(NamedTuple):
    x: Array
    taken: Array  # In the variables w, as is `ahead`.
    ahead: Array
    factor: Array  # J, less the directions that would move a stopped variable.
    stopped: Array
    blocked: Array


def _projected_path(factor: Array, w: Array, at: Iterate) -> tuple[Array, Array]:
    """The point that a step leads to within the bounds, and the w really taken.

    A variable that meets a bound stops exactly there, and the rest go on to the lowest point that
    the metric predicts for them: the primal active-set method, with no variable let go.
    """
    lower, upper = at.face.lower, at.face.upper

    def to_next_bound(path: _Path) -> _Path:
        move = trees.select(path.stopped, 0, path.factor @ path.ahead)
        bound = trees.select(move > 0, upper, lower)
        shares = trees.select(
            move == 0, jnp.inf, (bound - path.x) / trees.select(move == 0, 1, move)
        )
        first, share = jnp.argmin(shares), trees.clip(shares.min(), 0, 1)
        blocked = shares.min() < 1
        hit = blocked & trees.one_hot(len(move), first)
        x = trees.select(hit, bound, trees.clip(path.x + share * move, lower, upper))
        normal = trees.divide(path.factor[first], LOCAL.norm(path.factor[first]))
        ahead = (1 - share) * (path.ahead - normal * (normal @ path.ahead))
        rest = path.factor - jnp.outer(path.factor @ normal, normal)
        return _Path(x, path.taken + share * path.ahead, ahead, rest, path.stopped | hit, blocked)

    start = _Path(at.x, jnp.zeros_like(w), w, factor, ~at.face.free, jnp.asarray(True))
    end = control.loop(lambda path: path.blocked, to_next_bound, start)
    return end.x, end.taken
