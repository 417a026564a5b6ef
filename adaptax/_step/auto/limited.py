"""The metric for many variables: a probed diagonal, corrected by the last few secants."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import reduce, trees
from adaptax._arrays.space import Space, scatter
from adaptax._arrays.trees import Tree
from adaptax._step import lipschitz
from adaptax._step.auto import diagonal, pairs, search
from adaptax._step.auto.search import Search, Trial

FORGETTING = 0.1  # The weight of the last secant in the running means and extremes below.
PROBE = 0.01  # A probe's length, as a share of a typical step of the metric.


class Reckoning(NamedTuple):
    """The metric's scalars."""

    search: Search
    unit: Array  # A power of two that gradients are multiplied by, to keep products in range.
    gain: Array  # The multiple of the diagonal that fits the last secant; 0 before there is one.
    misfit: Array  # The mean log of how much worse the diagonal fits secants than the identity.
    highest: Array  # The curvatures seen of late, in the problem's own units.
    lowest: Array


class Probing(NamedTuple):
    """A set of probes under way."""

    response: Tree  # The round's estimate of the row norms.
    length: Array  # In the scaled variables.
    count: Array  # Probes made; 0 between sets.


class Limited(NamedTuple):
    """What is learned."""

    scale: Tree  # s, where the diagonal is s^2.
    pairs: pairs.Pairs
    reckoning: Reckoning
    probing: Probing


class Proposal(NamedTuple):
    """A step's results."""

    x: Tree
    anchor: Tree
    learned: Limited
    kept: Array
    promise: Array  # The fall in value that the next step's slope predicts.


def init(space: Space, like: Tree) -> Limited:
    """The identity."""

    def number(x: float) -> Array:
        return jnp.full((), x, space.dtype)

    reckoning = Reckoning(search.init(space.dtype), *map(number, (0, 0, 0, 0, jnp.inf)))
    probing = Probing(trees.zeros_like(like), number(0), jnp.zeros((), jnp.int32))
    ones = jax.tree.map(lambda x: x + 1, trees.zeros_like(like))
    return Limited(ones, pairs.init(space, like), reckoning, probing)


def step(
    space: Space,
    old: Limited,
    trial: Trial,
    *,
    given: Callable[[Tree], Tree] | None,
    reach: Array,
    finite: Array,
    judged: Array,
    eps: float,
    norm: Array,
) -> Proposal:
    """Learn from a trial if it is to be `judged`, and propose the next.

    A user's preconditioner, if `given`, takes the diagonal's place. `reach` is the length of the
    first step, and `norm` that of the trial's slope.
    """
    before = old.reckoning
    unit = trees.where((before.unit == 0) & finite, reduce.inverse_scale(norm), before.unit)

    def diagonal_of(y: Tree) -> Tree:
        return given(y) if given else jax.tree.map(lambda s, y: s * (s * y), old.scale, y)

    v = trees.combine((1, trial.x), (-1, trial.anchor))
    y = trial.anchor_face.only_free(trial.anchor_face.change(trial.face))
    y = jax.tree.map(lambda y: jnp.where(finite, y * unit, 0), y)
    fall, curvature, vv, yy, scaled_vv, scaled_yy = space.sums(
        lambda g, v, y, s, dy: [-g * unit * v, v * y, v * v, y * y, (v / s) ** 2, y * dy],
        *(trial.anchor_face.slope, v, y, old.scale, diagonal_of(y)),
    )
    # A step that was lost to rounding is lengthened, and one that walls turned uphill is refused.
    end_slope = jnp.where((fall > 0) | (vv == 0), trees.divide(curvature, fall) - 1, 3)
    promise = trees.divide(fall, unit)
    ruling = search.judge(
        before.search, trial.value, finite, promise=promise, end_slope=end_slope, eps=eps
    )
    kept, informative = judged & ruling.kept, judged & ruling.informative
    learns = informative & (curvature > 0) & (scaled_yy > 0) & jnp.isfinite(vv + yy + scaled_yy)
    ring = pairs.forget(pairs.add(space, old.pairs, v, y, curvature, learns), judged & ruling.lost)

    ratio = trees.divide(scaled_yy, yy) * trees.divide(scaled_vv, vv)
    misfit = jnp.log(trees.clamp(jnp.where(learns & (given is None), ratio, 1)))
    misfit = before.misfit + jnp.where(learns, FORGETTING, 0) * (misfit - before.misfit)
    plain = misfit > 0
    gain = trees.divide(curvature, jnp.where(plain, yy, scaled_yy))
    now = trees.where(judged, ruling.search, before.search)
    flat = informative & ~learns & (fall > 0) | informative & (vv == 0) & (norm > 0)
    longer = jnp.minimum(before.search.length * search.STRETCH, 1 / eps**2)
    now = now._replace(length=jnp.where(flat, longer, now.length))
    high, low = trees.divide(yy, curvature * unit), trees.divide(curvature, vv * unit)
    extremes = (
        jnp.maximum(high, before.highest / (1 + FORGETTING / 10)),
        jnp.minimum(low, before.lowest * (1 + FORGETTING / 10)),
    )
    extremes = trees.where(learns, extremes, (before.highest, before.lowest))

    anchor, face = trees.where(kept, (trial.x, trial.face), (trial.anchor, trial.anchor_face))
    slope = trees.combine((unit, face.slope))
    gain = jnp.where(learns, gain, before.gain)

    def base(g: Tree) -> Tree:
        g = face.only_free(g)
        return trees.combine((jnp.where(gain > 0, gain, 1), trees.where(plain, g, diagonal_of(g))))

    direction = face.only_free(pairs.apply(space, ring, base, slope))
    square, fall = space.sums(lambda d, g: [d * d, d * g], direction, slope)
    first = jnp.where(gain > 0, 1, trees.divide(reach, trees.sqrt(square)))
    now = search.trusted(now, trees.divide(first * fall, unit))
    x = face.clip(trees.combine((1, anchor), (-now.length * first, direction)))
    learned = old._replace(pairs=ring, reckoning=Reckoning(now, unit, gain, misfit, *extremes))
    promise = jnp.where(now.misses < 0, jnp.inf, trees.divide(now.length * first * fall, unit))
    return Proposal(trees.where(now.misses < 0, trial.x, x), anchor, learned, kept, promise)


def _probe_move(scale: Tree, length: Array, seed: Array) -> Tree:
    return jax.tree.map(lambda z, s: length * z * s, scatter(scale, seed), scale)


def probe(
    space: Space, old: Limited, trial: Trial, seed: Array, active: Array
) -> tuple[Tree, Limited, Array]:
    """Take in a probe. Return the next one, what is learned, and whether the set is complete.

    The trial that a set begins with is a step, which lends the first probes its length.
    """
    probing, before, face = old.probing, old.reckoning, trial.anchor_face
    v = trees.combine((1, trial.x), (-1, trial.anchor))
    y = trees.combine((before.unit, face.only_free(face.change(trial.face))))
    y = jax.tree.map(lambda y: jnp.where(active, y, 0), y)
    slope = trees.combine((before.unit, face.slope))
    begins, ends = probing.count == 0, (probing.count > 0) & (probing.count % diagonal.PROBES == 0)
    meant = _probe_move(old.scale, probing.length, seed - 1)  # Walls may have cut it short.
    response = diagonal.note(probing.response, old.scale, meant, y)
    found = diagonal.rescale(space, response, old.scale, slope, probing.count > diagonal.PROBES)
    scale = trees.where(ends & active, found.scale, old.scale)

    def typical(v: Array, s: Array, g: Array) -> list[Array]:
        some = g != 0
        log = jnp.log(trees.clamp(jnp.where(some, abs(s * g), 1)))
        return [(v / s) ** 2, jnp.ones_like(v), log, some.astype(v.dtype)]

    square, n, logs, sloped = space.sums(typical, v, scale, slope)
    length = jnp.where(ends, PROBE * jnp.exp(trees.divide(logs, sloped)), probing.length)
    length = jnp.where(ends & ~found.found, lipschitz.FIRST_STEP * probing.length, length)
    length = jnp.where(begins, trees.sqrt(square / n), length)
    done = active & ends & (found.even | (probing.count >= diagonal.PROBES * diagonal.ROUNDS))
    response = jax.tree.map(lambda r: jnp.where(active & (begins | ends), 0, r), response)
    count = jnp.where(done, 0, trees.plus(probing.count, active))
    probing = Probing(response, jnp.where(active, length, probing.length), count)

    # The scales are now those of the inverse Hessian, so they bound its curvatures.
    highest = space.largest(lambda s: 1 / s, scale) ** 2 / before.unit
    lowest = 1 / space.largest(lambda s: s, scale) ** 2 / before.unit
    rescaled = before._replace(
        search=before.search._replace(length=jnp.ones_like(length)),
        gain=jnp.ones_like(length),
        misfit=jnp.zeros_like(length),
        highest=jnp.maximum(before.highest, highest),
        lowest=jnp.minimum(before.lowest, lowest),
    )
    reckoning = trees.where(done & found.found, rescaled, before)
    move = _probe_move(scale, length, seed)
    x = face.clip(trees.combine((1, trial.anchor), (1, move)))
    return x, Limited(scale, old.pairs, reckoning, probing), done
