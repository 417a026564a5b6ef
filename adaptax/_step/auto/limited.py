"""The metric for many variables: a probed diagonal, corrected by the last few secants."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import reduce, trees
from adaptax._arrays.space import Space, scatter
from adaptax._arrays.trees import Tree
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
    made: Array  # Probes so far; 0 between sets.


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
    ones = trees.ones_like(like)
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
    space: Space, old: Limited, trial: Trial, seed: Array, active: Array, when: Callable
) -> tuple[Tree, Limited]:
    """Take in a probe, and return the next. The set is complete when `made` is back at zero.

    The trial that a set begins with is a step, which lends the first probes its length.
    """
    probing, unit, face = old.probing, old.reckoning.unit, trial.anchor_face
    begins = active & (probing.made == 0)
    ends = active & ~begins & (probing.made % diagonal.PROBES == 0)
    y = trees.combine((unit, face.only_free(face.change(trial.face))))
    meant = _probe_move(old.scale, probing.length, seed - 1)  # Walls may have cut it short.
    response = diagonal.note(probing.response, old.scale, meant, y)
    response = jax.tree.map(
        lambda r: jnp.where(begins, 0, r), trees.where(active, response, probing.response)
    )
    square, n = space.sums(
        lambda x, a, s: [((x - a) / s) ** 2, jnp.ones_like(x)], trial.x, trial.anchor, old.scale
    )
    length = jnp.where(begins, trees.sqrt(square / n), probing.length)
    new = old._replace(probing=Probing(response, length, trees.plus(probing.made, active)))
    new = when(
        ends, lambda new, due: _end_round(space, new, trees.combine((unit, face.slope)), due), new
    )
    move = _probe_move(new.scale, new.probing.length, seed)
    return face.clip(trees.combine((1, trial.anchor), (1, move))), new


def _end_round(space: Space, old: Limited, slope: Tree, due: Array) -> Limited:
    """Rescale, and either size the next round's probes or end the set."""
    (response, length, count), before = old.probing, old.reckoning
    found = diagonal.rescale(space, response, old.scale, slope, count > 2 * diagonal.PROBES)
    scale = trees.where(due, found.scale, old.scale)

    def logs(s: Array, g: Array) -> list[Array]:
        return [jnp.log(trees.clamp(jnp.where(g != 0, abs(s * g), 1))), (g != 0).astype(s.dtype)]

    typical = jnp.exp(trees.divide(*space.sums(logs, scale, slope)))
    length = jnp.where(due, PROBE * jnp.where(found.found, typical, length), length)
    done = due & (found.even | (count > diagonal.PROBES * diagonal.ROUNDS))
    response = jax.tree.map(lambda r: jnp.where(due, 0, r), response)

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
    return Limited(
        scale, old.pairs, reckoning, Probing(response, length, jnp.where(done, 0, count))
    )
