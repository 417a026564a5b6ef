"""The check from end to end: shake, find the Newton step, take it, and judge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.space import Space, count
from adaptax._arrays.trees import Tree
from adaptax._solver import tolerances
from adaptax._solver.check import newton
from adaptax._solver.check.line import CLEAR, CURVED, FLAT, LOWER, SLOPED, Ground
from adaptax._solver.check.site import ULPS, open_site, shake
from adaptax._solver.problem import Problem
from adaptax._solver.stopping import Point

# A variable below this share of the typical one, both raw and scaled, is judged as if that big.
SLIGHT = 0.03
CHEAP = 32  # Up to this many variables, measuring every direction costs little.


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


@jax.default_matmul_precision("highest")
def examine(problem: Problem, space: Space, claim: Claim, active: Array) -> Verdict:
    """Judge a claim, where it is `active`."""
    tolerance, eps = tolerances.of(claim.x), trees.epsilon(claim.x)
    site, opening = open_site(problem, space, claim.x, claim.lipschitz)
    noise, shaking = shake(site, claim.steps)
    start, value = space.vector(claim.start), site.centre.value
    span = jax.tree.map(lambda x, x0: jnp.maximum(jnp.maximum(abs(x), abs(x0)), 1), site.x, start)
    ground = Ground(site, noise, span, tolerance.loose)

    def excess(step: Tree, compliance: Tree) -> Tree:
        """A step over each variable's size, or over what the others' sizes force on it."""

        def totals(x: Array, compliance: Array) -> list[Array]:
            return [jnp.ones_like(x), abs(x), trees.divide(abs(x), trees.sqrt(compliance))]

        def leaf(step: Array, x: Array, shaken: Array, compliance: Array) -> Array:
            typical = jnp.minimum(plain, scaled * trees.sqrt(compliance)) / n
            forced = jnp.minimum(
                abs(shaken) * compliance / (ULPS * eps), scaled * trees.sqrt(compliance)
            )
            size = abs(x) + forced + SLIGHT * typical
            return jnp.where(step == 0, 0, abs(step) / size)

        n, plain, scaled = space.sums(totals, site.x, compliance)
        return jax.tree.map(leaf, step, site.x, noise.long, compliance)

    def far(step: Tree, compliance: Tree) -> Array:
        return ~claim.stalled & (
            space.largest(abs, excess(step, compliance)) > CLEAR**2 * tolerance.loose
        )

    probing = active & jnp.isfinite(value)
    if space.flat:
        found = newton.complete(ground, claim.metric, probing)
    else:
        ones = jax.tree.map(lambda x: x + 1, trees.zeros_like(site.x))
        known, budget = ones if claim.metric is None else claim.metric, 1000 + claim.steps
        found = newton.partial(ground, known, 64 * claim.steps, budget, far, probing)

    # A variable that cannot be told from zero has no size to be judged by, so zero itself is tried.
    sizes, origin = (
        excess(found.step, found.compliance),
        tolerance.loose * space.largest(abs, start),
    )
    vanishing = jax.tree.map(
        lambda x, d, e: (
            (x != 0) & (e > tolerance.tight) & (abs(x) <= jnp.maximum(CLEAR * abs(d), origin))
        ),
        *(site.x, found.step, sizes),
    )

    def attempt(old: _Attempt) -> _Attempt:
        zeroing = old.zeroing
        move = jax.tree.map(
            lambda x, d, v: jnp.where(v & zeroing, -x, d), site.x, found.step, vanishing
        )
        there = site.visit(move)
        slope = there.face.slope
        exact = zeroing & ~space.any(lambda g, v: v & (g != 0), slope, vanishing)
        point = Point(there.x, there.value, space.norm(slope))
        fine = (there.value <= value + noise.resolution) & (point.norm < jnp.inf)
        done = ~zeroing | (exact & fine)
        return _Attempt(point, found.norm(slope), fine, exact & fine, done, old.evals + 1)

    here = Point(site.centre.x, value, space.norm(site.centre.face.slope))
    before, no = found.norm(site.slope), jnp.asarray(False)
    zeroing = (found.shape != LOWER) & space.any(lambda v: v, vanishing)
    idle = ~probing | ~(zeroing | space.any(lambda d: d != 0, found.step))
    first = _Attempt(here, before, no, zeroing, idle, jnp.zeros((), jnp.int32))
    tried = control.while_loop(lambda a: ~a.done, attempt, first)
    zeroed = tried.fine & tried.zeroing

    gain = -space.dot(site.slope, found.step) / 2
    settled = gain <= tolerance.value * abs(value)
    # The zeros are checked in their turn, where that is cheap.
    exempt = zeroed & (not space.flat or count(claim.x) > CHEAP)
    left = space.largest(lambda e, v: jnp.where(v & exempt, 0, e), sizes, vanishing)
    # The step, once taken, leaves about as much of the distance as it does of the gradient.
    credit = jnp.where(tried.fine, jnp.clip(trees.divide(tried.norm, before), 1 / CLEAR, 1), 1)
    shortfall = left * credit / jnp.where(settled, tolerance.loose, tolerance.tight)
    unnoticed = gain <= noise.resolution
    # A long step that promises nothing runs along level ground, and what it finds there is luck.
    earnest = tried.fine & ~(unnoticed & (left > CLEAR))
    helped = earnest & (tried.norm < before / 2)
    # A step can also fail for being too long, so something else must point to rounding.
    drowned = before <= CLEAR * (found.norm(noise.short) + found.norm(noise.long))
    minute = (left <= CLEAR * tolerance.loose) | (gain <= (ULPS * eps) ** 2 * abs(value))
    floor = claim.stalled & unnoticed & ~helped & (drowned | minute)

    def stranded(
        compliance: Array, g: Array, shaken: Array, x: Array, x0: Array, free: Array
    ) -> Array:
        """Whether a variable has come to where its gradient is zero all around, or underflows."""
        felt = jnp.maximum(abs(g), abs(shaken) / (ULPS * eps))
        faint = (felt > 0) & (felt < float(jnp.finfo(g.dtype).tiny) ** 0.85)
        return (faint | ((compliance == 0) & (g == 0))) & (x != x0) & (free != 0)

    free = site.centre.face.only_free(span)
    level = (found.shape == FLAT) & space.any(lambda f: f != 0, free)
    level |= space.any(stranded, found.compliance, site.slope, noise.long, site.x, start, free)
    plateau = probing & ((found.shape == SLOPED) | (level & (not site.opaque)))
    sound = probing & ((found.shape == CURVED) | (found.shape == FLAT))
    minimum = sound & ~plateau & ((shortfall <= 1) | floor) & (claim.stalled | ~found.partial)
    escape = tried.fine & (zeroed | (found.shape == LOWER))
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


class _Attempt(NamedTuple):
    point: Point
    norm: Array  # Of its slope, in the metric measured.
    fine: Array  # Whether it is finite, and no higher than the point claimed.
    zeroing: Array
    done: Array
    evals: Array
