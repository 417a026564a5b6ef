"""The check from end to end: shake, find the Newton step, take it, and judge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.space import Space, count
from adaptax._arrays.trees import Tree
from adaptax._solver import tolerances
from adaptax._solver.check.descent import descend
from adaptax._solver.check.line import CLEAR, FLAT, LOWER, SLOPED, Ground
from adaptax._solver.check.newton import Newton
from adaptax._solver.check.site import ULPS, open_site, shake
from adaptax._solver.check.sweep import sweep
from adaptax._solver.problem import Problem
from adaptax._solver.stopping import Point

# A variable below this share of the typical one, both raw and scaled, is judged as if that big.
SLIGHT = 0.03
CHEAP = 32  # Up to this many variables, measuring every direction costs little.
BUDGET = 1000  # The probes that conjugate gradients may take, beyond one for each step so far.


class Claim(NamedTuple):
    """What a solve brings to the check."""

    x: Tree
    start: Tree
    metric: Tree | None  # The method's J or scales, if it has any.
    lipschitz: Array  # The L for a prox that hides its face.
    stalled: Array  # Whether the method can get no further.
    steps: Array


class Verdict(NamedTuple):
    """What the check makes of it."""

    minimum: Array  # Whether `point` is one.
    plateau: Array  # If not, whether that is for want of curvature.
    point: Point  # The point claimed, or a better one.
    small_move: Array  # Whether it is a better one that only corrects the last digits.
    escape: Array  # Whether it is a better one that steps would not have found.
    moved: Array  # Whether it is a better one at all.
    shortfall: Array  # The distance left, over the tolerance.
    resolution: Array  # The least difference in value that means something.
    metric: Tree  # J or scales, as measured.
    measured: Array  # Whether those are sound.
    evals: Array


class _Attempt(NamedTuple):
    """The objective at the end of the Newton step."""

    point: Point
    norm: Array  # Of its slope, in the metric measured.
    fine: Array  # Whether it is finite, and no higher than the point claimed.
    zeroing: Array  # Whether it has, or is yet to be tried with, zeros for vanishing variables.
    done: Array
    evals: Array


@jax.default_matmul_precision("highest")
def examine(problem: Problem, space: Space, claim: Claim, active: Array) -> Verdict:
    """Judge a claim, where it is `active`."""
    tolerance, eps = tolerances.of(claim.x), trees.epsilon(claim.x)
    site, opening = open_site(problem, space, claim.x, claim.lipschitz)
    noise, shaking = shake(site, claim.steps)
    start, value = space.vector(claim.start), site.centre.value
    span = jax.tree.map(lambda x, x0: jnp.maximum(jnp.maximum(abs(x), abs(x0)), 1), site.x, start)
    ground, probing = Ground(site, noise, span, tolerance.loose), active & jnp.isfinite(value)
    found = _newton(ground, claim, probing)

    # A variable that cannot be told from zero has no size to be judged by, so zero itself is tried.
    def vanishes(x: Array, d: Array, excess: Array) -> Array:
        small = abs(x) <= jnp.maximum(CLEAR * abs(d), origin)
        return (x != 0) & (excess > tolerance.tight) & small

    origin = tolerance.loose * space.largest(abs, start)
    excess = _excess(ground, found.step, found.compliance)
    vanishing = jax.tree.map(vanishes, site.x, found.step, excess)
    here, before = (
        Point(site.centre.x, value, space.norm(site.centre.face.slope)),
        found.norm(site.slope),
    )
    tried = _take(ground, found, vanishing, here, probing)
    zeroed = tried.fine & tried.zeroing

    # The zeros are checked in their turn, where that is cheap.
    exempt = zeroed & (not space.flat or count(claim.x) > CHEAP)
    left = space.largest(lambda e, v: jnp.where(v & exempt, 0, e), excess, vanishing)
    gain = -space.dot(site.slope, found.step) / 2
    allowed = jnp.where(gain <= tolerance.value * abs(value), tolerance.loose, tolerance.tight)
    # The step, once taken, leaves about as much of the distance as it does of the gradient.
    credit = jnp.where(tried.fine, jnp.clip(trees.divide(tried.norm, before), 1 / CLEAR, 1), 1)
    shortfall = left * credit / allowed

    unnoticed = gain <= noise.resolution
    # A long step that promises nothing runs along level ground, and what it finds there is luck.
    earnest = tried.fine & ~(unnoticed & (left > CLEAR))
    helped = earnest & (tried.norm < before / 2)
    # A step can also fail for being too long, so something else must point to rounding.
    drowned = before <= CLEAR * (found.norm(noise.short) + found.norm(noise.long))
    minute = (left <= CLEAR * tolerance.loose) | (gain <= (ULPS * eps) ** 2 * abs(value))
    floor = claim.stalled & unnoticed & ~helped & (drowned | minute)

    plateau = probing & ((found.shape == SLOPED) | _is_level(ground, found, start))
    sound = probing & ~plateau & (found.shape != LOWER) & (claim.stalled | ~found.partial)
    minimum = sound & ((shortfall <= 1) | floor)
    escape = zeroed | (tried.fine & (found.shape == LOWER))
    moved = escape | helped | (earnest & (tried.point.value < value - noise.resolution))
    return Verdict(
        minimum=minimum,
        plateau=plateau,
        point=trees.where(moved | (minimum & tried.fine & ~floor), tried.point, here),
        small_move=moved & unnoticed,
        escape=escape,
        moved=moved,
        shortfall=shortfall,
        resolution=noise.resolution,
        metric=found.metric,
        measured=probing,
        evals=opening + shaking + found.evals + tried.evals,
    )


def _newton(ground: Ground, claim: Claim, active: Array) -> Newton:
    space = ground.site.space
    if space.flat:
        return sweep(ground, claim.metric, active)

    def far(step: Tree, compliance: Tree) -> Array:
        worst = space.largest(abs, _excess(ground, step, compliance))
        return ~claim.stalled & (worst > CLEAR**2 * ground.loose)

    known = trees.ones_like(ground.site.x) if claim.metric is None else claim.metric
    return descend(ground, known, 64 * claim.steps, BUDGET + claim.steps, far, active)


def _excess(ground: Ground, step: Tree, compliance: Tree) -> Tree:
    """A step over each variable's size, which includes what the others' sizes force on it."""
    site = ground.site
    shaken_by = ULPS * trees.epsilon(site.space.like)

    def totals(x: Array, compliance: Array) -> list[Array]:
        return [jnp.ones_like(x), abs(x), trees.divide(abs(x), trees.sqrt(compliance))]

    def leaf(step: Array, x: Array, shaken: Array, compliance: Array) -> Array:
        everything = scaled * trees.sqrt(compliance)
        forced = jnp.minimum(abs(shaken) * compliance / shaken_by, everything)
        size = abs(x) + forced + SLIGHT * jnp.minimum(plain, everything) / n
        return jnp.where(step == 0, 0, abs(step) / size)

    n, plain, scaled = site.space.sums(totals, site.x, compliance)
    return jax.tree.map(leaf, step, site.x, ground.noise.long, compliance)


def _take(ground: Ground, found: Newton, vanishing: Tree, here: Point, active: Array) -> _Attempt:
    """Take the step with zeros for the vanishing variables and, unless they are exact, without."""
    site, space = ground.site, ground.site.space

    def attempt(old: _Attempt) -> _Attempt:
        def entry(x: Array, d: Array, vanishing: Array) -> Array:
            return jnp.where(vanishing & old.zeroing, -x, d)

        there = site.visit(jax.tree.map(entry, site.x, found.step, vanishing))
        slope = there.face.slope
        point = Point(there.x, there.value, space.norm(slope))
        fine = (there.value <= here.value + ground.noise.resolution) & (point.norm < jnp.inf)
        exact = old.zeroing & fine & ~space.any(lambda g, v: v & (g != 0), slope, vanishing)
        return _Attempt(point, found.norm(slope), fine, exact, ~old.zeroing | exact, old.evals + 1)

    zeroing = (found.shape != LOWER) & space.any(lambda v: v, vanishing)
    idle = ~active | ~(zeroing | space.any(lambda d: d != 0, found.step))
    first = _Attempt(here, here.norm, jnp.asarray(False), zeroing, idle, jnp.zeros((), jnp.int32))
    return control.while_loop(lambda tried: ~tried.done, attempt, first)


def _is_level(ground: Ground, found: Newton, start: Tree) -> Array:
    """Whether nothing curves, or a variable has moved to where its gradient fades all around."""
    site, space = ground.site, ground.site.space
    if site.opaque:  # Its prox makes level ground of all that it projects away.
        return jnp.asarray(False)
    shaken_by, faint = ULPS * trees.epsilon(space.like), float(jnp.finfo(space.dtype).tiny) ** 0.85

    def stranded(compliance: Array, g: Array, shaken: Array, *place: Array) -> Array:
        (x, x0, free), felt = place, jnp.maximum(abs(g), abs(shaken) / shaken_by)
        moved = (x != x0) & (free != 0)
        return (((felt > 0) & (felt < faint)) | ((compliance == 0) & (g == 0))) & moved

    free = site.centre.face.only_free(ground.span)
    flat = (found.shape == FLAT) & space.any(lambda span: span != 0, free)
    return flat | space.any(
        stranded, found.compliance, site.slope, ground.noise.long, site.x, start, free
    )
