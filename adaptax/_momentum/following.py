"""Following the parameters, in an optax loop that may change each update."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import mesh, reduce, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Tree


class Scaling(NamedTuple):
    """How the loop scales an update."""

    factor: Array  # The multiple of its update by which the loop last moved.
    gain: Array  # A steady factor that updates are divided by, since it is only a change of unit.
    drag: Array  # A further one that comes from a clip, which only the momentum is divided by.
    groups: Array  # The fields of a `Groups`.


class Groups(NamedTuple):
    """How the loop scales single entries of an update, as it does for a group's own rate."""

    least: Array  # The extreme factors of the last step that it changed.
    greatest: Array
    lower: Array  # The same if they have proved steady, and otherwise 0.
    upper: Array


class Trail(NamedTuple):
    """The last point kept, where the state's last gradient was taken, and the step from it."""

    point: Tree
    known: Array  # Whether `params` was given there.
    direct: Array  # Whether the last update set out from there, and not from a point refused.
    length: Array  # Of the longest earlier step whose rounding the next one carries.
    step_size: Array  # The weight of the gradient in that step, or 0 if it is a metric's.
    response: Scaling


def no_trail(optimizer: Any, follows: bool) -> Trail:
    """That of a method's state, with no point known. Unless it `follows`, it has room for none."""
    dtype = optimizer.reach.dtype
    ones = (jnp.ones((), dtype) for _ in range(3))
    trail = Trail(
        point=None,
        known=jnp.asarray(False),
        direct=jnp.asarray(False),
        length=jnp.zeros((), dtype),
        step_size=jnp.zeros((), dtype),
        response=Scaling._make([*ones, jnp.zeros(len(Groups._fields), dtype)]),
    )
    point = trees.zeros_like(optimizer.last_step) if follows else None
    return mesh.alike(trail, optimizer.reach)._replace(point=point)


class Departure(NamedTuple):
    """How an optimiser left the point where a gradient was taken."""

    accepted: Array  # If not, it went back towards the last point kept.
    norm: Array  # Of the gradient there, and NaN if the point was not finite.
    length: Array  # Of the step that led to the point.
    step_size: Array
    momentum: Array


def extended(old: Trail, params: Tree | None, departure: Departure) -> Trail:
    """The trail after an update from `params`."""
    accepted, _, length, step_size, _ = departure
    old = old._replace(step_size=trees.where(accepted, step_size, old.step_size))
    if params is None:
        return old._replace(known=jnp.zeros_like(old.known))
    length = lax.stop_gradient(trees.where(length < jnp.inf, length, 0))
    return old._replace(
        point=trees.where(accepted, params, old.point),
        known=old.known | accepted,
        direct=accepted,
        length=trees.where(old.direct, length, jnp.maximum(length, old.length)),
    )


# Where the parameters really went, when a later link or the user's loop changes an update.
# Here u is the step that was proposed from the last point kept, and v the step that was taken, to
# x.
# A variable has moved if its entry of v is not zero. See docs/maintainers/following.md.

ROUNDINGS = 4.0  # An entry of v that is this many roundings from u's was applied as given.
FAINT = 30.0  # A changed step of fewer roundings than this shows no curvature.
BENT = 0.05  # The relative change in any one entry that a learned metric can bear.
JUMP = 2.0  # No clip or projection makes v this many times as long as u.
STEADY = 0.03  # The most by which a schedule's factor changes in one step, if it is to be followed.
CONSTANT = 1e-3  # The relative precision with which a group's factor is measured.


class Motion(NamedTuple):
    """What the loop did with u. Unless it `changed` it, the other fields say nothing."""

    changed: Array
    bent: Array  # Some entry of v is not within BENT of u's.
    jumped: Array  # |v| > JUMP |u|, as when the parameters are replaced.
    faint: Array  # |v| is within FAINT roundings of x.
    blocked: Array  # So little of u got through that a longer step would be wasted.
    length: Array  # |v|.
    residual: Array  # |g + (u - v) / step size|, which vanishes at the loop's fixed point.
    descent: Array  # -g.v / |v|, which shows the slope left where a clip has hidden it from that.
    drag: Array  # As in `Scaling`.


def as_given(trail: Trail) -> tuple[Motion, Scaling]:
    """What a step shows if the loop did not change it."""
    no, zero, gain = jnp.zeros_like(trail.known), jnp.zeros_like(trail.length), trail.response.gain
    scaling = trail.response._replace(factor=gain, drag=zero + 1)
    return Motion(no, no, no, no, no, zero, zero, zero, zero + 1), scaling


def _rounding(trail: Trail, x: Array, u: Array) -> Array:
    info, length = jnp.finfo(x.dtype), trail.length.astype(x.real.dtype)
    return ROUNDINGS * float(info.eps) * (abs(x) + abs(u) + length) + float(info.tiny)


def departs(trail: Trail, x: Array, point: Array, u: Array, share: float = 0.0) -> Array:
    """The entries where x - point differs from u by more than rounding and a `share` of u.

    An infinite entry never does.
    """
    rounding = _rounding(trail, x, u)
    allowed = rounding + share * abs(u) if share else rounding
    return trail.known & (abs(x - point - u) > allowed)


def _factors(v: Array, u: Array) -> Array:
    """v / u, entry by entry."""
    size = abs(u)
    return trees.divide(reduce.product(v, u / jnp.where(size > 0, size, 1).astype(u.dtype)), size)


def step_taken(trail: Trail, x: Array, point: Array, u: Array) -> Array:
    """v. Where u was applied as given it is u itself, whose digits x may not hold.

    So it is where u was scaled by a group's steady factor, which only changes the variable's unit.
    """
    *_, lower, upper = (trail.response.groups / trail.response.gain).astype(x.real.dtype)
    factor = trees.clip(_factors(x - point, u), (1 - STEADY) * lower, (1 + STEADY) * upper)
    scaled = factor.astype(u.dtype) * u
    grouped = (lower > 0) & (abs(x - point - scaled) <= (1 + factor) * _rounding(trail, x, scaled))
    return jnp.where(departs(trail, x, point, u) & ~grouped, x - point, u)


class Vectors(NamedTuple):
    """Each is a list of arrays, laid out alike."""

    x: list[Array]
    point: list[Array]
    proposed: list[Array]
    grad: list[Array]

    def each(self, fun: Callable, trail: Trail, *rest: float) -> list[Array]:
        """Apply `departs` or `step_taken`."""
        arrays = zip(self.x, self.point, self.proposed, strict=True)
        return [fun(trail, *three, *rest) for three in arrays]


def bearing(trail: Trail, vectors: Vectors) -> tuple[Array, Array]:
    """Whether the loop turned u round wherever rounding lets that show, and u's greatest entry."""

    def signs(trail: Trail, x: Array, point: Array, u: Array) -> Array:
        clear = abs(u) > 2 * _rounding(trail, x, u)
        return jnp.where(clear, _factors(x - point, u), 0).astype(trail.length.dtype)

    factors = vectors.each(signs, trail)
    sizes = [abs(u).astype(trail.length.dtype) for u in vectors.proposed]
    inner = InnerProduct.giving(trail.length)
    forwards, backwards, longest = inner.maxima(factors, [-f for f in factors], sizes)
    return (backwards > 0) & (forwards == 0), longest


def unfolded(turned: Array, longest: Array, x: Array, point: Array, u: Array) -> Array:
    """Where x would be, had the loop neither `turned` u round nor wrapped an entry.

    A later link's sign is the user's word, and asks for a maximum. An entry has wrapped if it
    jumped far, and not along u. That lands on an equivalent point, so the step goes on.
    """
    v = x - point
    far = abs(v) > JUMP * longest.astype(v.real.dtype)
    wrapped = far & (reduce.product(v, u) <= CONSTANT * reduce.product(v, v))
    return jnp.where(turned & jnp.isfinite(v), point - v, jnp.where(wrapped, point + u, x))


class Sums(NamedTuple):
    """The products are in a unit near |v|."""

    vv: Array
    vu: Array
    uu: Array
    moved_uu: Array  # Over the variables that moved.
    changed_xx: Array  # Over those whose step was changed.
    diverted: Array  # The number that did both.
    bent: Array  # The number whose step was changed by more than BENT.
    gv: Array
    length: Array
    residual: Array


def measure_motion(trail: Trail, vectors: Vectors) -> Sums:
    """All that `interpret` needs."""
    v, inner = vectors.each(step_taken, trail), InnerProduct.giving(trail.length)
    length = inner.norm(v)
    unit = reduce.inverse_scale(trees.where(length > 0, length, 1))
    stiffness = trees.divide(1.0, trail.step_size)

    def terms(v: Array, u: Array, x: Array, g: Array, changed: Array, bent: Array) -> list[Array]:
        # For a projection, (u - v) / step size lies in the normal cone at x.
        residual, moved = g + (u - v) * stiffness.astype(g.dtype), v != 0
        v, u, x = (w * unit.astype(w.dtype) for w in (v, u, x))
        vv, vu, uu, xx = (reduce.product(*pair) for pair in ((v, v), (v, u), (u, u), (x, x)))
        return [
            *(vv, vu, uu, jnp.where(moved, uu, 0)),
            *(
                jnp.where(changed > 0, xx, 0),
                jnp.where(moved, changed, 0),
                bent,
                reduce.product(g, v),
            ),
            *reduce.norm_terms(residual, residual),
        ]

    masks = list(map(jnp.not_equal, v, vectors.proposed)), vectors.each(departs, trail, BENT)
    *sums, shrunk, plain, grown = inner.sums(
        terms, v, vectors.proposed, vectors.x, vectors.grad, *masks
    )
    return Sums._make([*sums, length, reduce.norm_from(shrunk, plain, grown)])


def regrouped(trail: Trail, vectors: Vectors) -> Groups:
    """Take in the extreme factors v / u, over the entries where rounding does not blur them.

    A group's factor stays the same while u changes. That of a clip or a projection does not.
    """

    def legible(trail: Trail, x: Array, point: Array, u: Array) -> Array:
        clear = CONSTANT * abs(x - point) > _rounding(trail, x, u)
        return jnp.where(clear, _factors(x - point, u), 0).astype(trail.length.dtype)

    inner, old = InnerProduct.giving(trail.length), Groups(*trail.response.groups)
    factors = vectors.each(legible, trail)
    inverses = [jnp.where(f < 0, jnp.inf, trees.divide(1.0, f)) for f in factors]
    greatest, inverse = inner.maxima(factors, inverses)
    least, greatest = (trail.response.gain * f for f in (trees.divide(1.0, inverse), greatest))
    spread, before = trees.divide(greatest, least), trees.divide(old.greatest, old.least)
    steady = (abs(spread - before) <= 4 * CONSTANT * before) & (spread > 1 + 2 * STEADY)
    steady &= abs(least - old.least) <= STEADY * old.least
    within = (least >= (1 - STEADY) * old.lower) & (greatest <= (1 + STEADY) * old.upper)
    found = trees.where(steady, (least, greatest), (0, 0))
    # Near the answer, rounding hides the steps of whole groups, so the known range is kept.
    new = Groups(least, greatest, *trees.where(within | (inverse == 0), old[2:], found))
    return trees.where(trail.direct & (greatest < jnp.inf), new, old)


def interpret(trail: Trail, sums: Sums, eps: float) -> tuple[Motion, Scaling]:
    """What a changed step shows."""
    noise = trees.where(sums.diverted > 0, eps**2 * sums.changed_xx, 0)
    faint = sums.vv <= FAINT**2 * noise
    wasted = (sums.vv <= eps * sums.moved_uu) & (sums.moved_uu >= sums.changed_xx)
    # Momentum below the rounding of x can keep v from ever being exactly zero.
    stopped = sums.vv <= eps**4 * sums.uu
    parallel = (sums.vu > 0) & (sums.vu**2 >= ((1 - 20 * eps) * sums.vv - noise) * sums.moved_uu)
    # The rounding error of projecting a long u can also be parallel to u.
    parallel &= sums.vv > (FAINT * eps) ** 2 * sums.uu
    response = _respond(trail.response, sums, parallel, eps)
    legible = trail.direct & ~faint & (response.factor < jnp.inf)
    response = trees.where(legible, response, trail.response)
    motion = Motion(
        changed=jnp.asarray(True),
        bent=sums.bent > 0,
        jumped=~faint & ~(sums.vv <= JUMP**2 * sums.uu),
        faint=faint,
        blocked=stopped | wasted,
        length=sums.length,
        residual=sums.residual,
        descent=trees.where(faint, 0, trees.divide(-sums.gv, trees.sqrt(sums.vv))),
        drag=response.drag,
    )
    return motion, response


def _respond(old: Scaling, sums: Sums, parallel: Array, eps: float) -> Scaling:
    """Take in a step that was, or was not, `parallel` to u in the variables that moved.

    A gain below 1 lapses unless it is confirmed, and one above 1 stays: either errs towards short
    steps. Where most of u presses on variables that cannot move, a clip of its norm scales the
    rest for good, and a longer update would only be clipped harder.
    """
    stretch = trees.sqrt(trees.divide(sums.vv, sums.moved_uu))
    factor = old.gain * stretch
    steady = (abs(factor - old.factor) <= STEADY * old.factor) & (factor > eps**2)
    gain = trees.where(steady & (parallel | (stretch > 1)), factor, jnp.maximum(old.gain, 1))
    clipped = parallel & (sums.uu > 2 * sums.moved_uu) & (stretch < 1 - STEADY)
    clipped &= stretch > eps**0.5
    gain, drag = trees.where(clipped, (old.gain, stretch), (gain, 1))
    return Scaling(factor, gain, drag, old.groups)
