"""Where the parameters really went, when a later link or the user's loop changes an update.

Here u is the step that was proposed from the last point kept, and v the step that was taken. See
docs/chains.md.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import compiler, reduce, trees
from adaptax._arrays.trees import Tree

FORMAT = 4  # Checkpoints hold this layout. A change needs a new number and a migration.

ROUNDINGS = 4.0  # An entry of v that is this many roundings from u's was applied as given.
FAINT = 30.0  # A changed step of fewer roundings than this shows no curvature.
BENT = 0.05  # The relative change in any one entry that a learned metric can bear.
JUMP = 2.0  # No clip or projection makes v this many times as long as u.
STEADY = 0.03  # The most by which a schedule's factor changes in one step, if it is to be followed.


class Response(NamedTuple):
    """How the loop scales a whole update."""

    factor: Array  # The multiple of its update by which the loop last moved.
    gain: Array  # A steady factor that updates are divided by, since it is only a change of unit.
    drag: Array  # A further one that comes from a clip, which only the momentum is divided by.


class Trail(NamedTuple):
    """What an optimiser remembers of the parameters, and of the loop that moves them."""

    point: Tree  # The last one kept, where the state's last gradient was taken.
    known: Array  # Whether `params` was given there.
    direct: Array  # Whether the last update set out from there, and was no retreat.
    length: Array  # The longest step whose rounding the parameters carry.
    step_size: Array  # The weight of the gradient in u, or 0 if that was a metric's step.
    response: Response


class Following(NamedTuple):
    """An optax optimiser's state: its method's, whose fields it also shows, and the trail."""

    version: Array
    optimizer: Any
    trail: Trail
    region: Any = None  # That of "auto".

    def __getattr__(self, name: str) -> Any:
        return getattr(self.optimizer, name)


class Motion(NamedTuple):
    """What the loop did with u. If it did not change it, no other flag is set."""

    changed: Array
    bent: Array  # Some entry of v is not within BENT of u's.
    jumped: Array  # |v| > JUMP |u|, as when the parameters are replaced.
    faint: Array  # |v| is within FAINT roundings of x.
    blocked: Array  # So little of u got through that a longer step would be wasted.
    residual: Array  # |g - (v - u) / step size|, which vanishes at the loop's fixed point.
    drag: Array  # As in `Response`.


def init(optimizer: Any, region: Any = None) -> Following:
    """The state around a method's own, with no point known."""
    dtype = optimizer.reach.dtype
    trail = Trail(
        point=None,
        known=jnp.asarray(False),
        direct=jnp.asarray(False),
        length=jnp.zeros((), dtype),
        step_size=jnp.zeros((), dtype),
        response=Response(*(jnp.ones((), dtype) for _ in Response._fields)),
    )
    trail, region = trees.vary((trail, region), trees.varying(optimizer.reach))
    trail = trail._replace(point=trees.zeros_like(optimizer.last_step))
    return Following(jnp.asarray(FORMAT, jnp.int32), optimizer, trail, region)


def as_given(trail: Trail) -> Motion:
    """The motion of a step that the loop did not change."""
    no = jnp.zeros_like(trail.known)
    return Motion(no, no, no, no, no, jnp.zeros_like(trail.length), jnp.ones_like(trail.length))


def _departs(trail: Trail, x: Array, point: Array, u: Array, share: float = 0.0) -> Array:
    """The entries where x - point differs from u by more than rounding and a `share` of u."""
    info, length = jnp.finfo(x.dtype), trail.length.astype(x.real.dtype)
    rounding = ROUNDINGS * float(info.eps) * (abs(x) + abs(u) + length) + float(info.tiny)
    return trail.known & ~(abs(x - point - u) <= rounding + share * abs(u))


def _taken(trail: Trail, x: Array, point: Array, u: Array) -> Array:
    """v. Where u was applied as given it is u itself, whose digits x may not hold."""
    return jnp.where(_departs(trail, x, point, u), x - point, u)


def _packed(*vectors: Tree) -> list[list[Array]]:
    return list(map(compiler.packer(vectors[0], compiler.SMALL), lax.stop_gradient(vectors)))


def glance(trail: Trail, params: Tree, proposed: Tree) -> tuple[Array, Array]:
    """Whether the loop changed u, and |v|."""
    vectors = _packed(params, trail.point, proposed)
    taken, departs = ([f(trail, *x) for x in zip(*vectors, strict=True)] for f in (_taken, _departs))
    count, *squares = reduce.sums(
        lambda v, departs: [departs, *reduce.norm_terms(v, v)],
        *(taken, departs),
        batch=trees.varying(trail.length),
    )
    return count > 0, reduce.norm_from(*squares)


class _Sums(NamedTuple):
    """Squares are in units of |v|. A variable has moved if its entry of v is not zero."""

    vv: Array
    vu: Array
    uu: Array
    moved_uu: Array  # Over the variables that moved.
    changed_xx: Array  # Over those whose step was changed.
    diverted: Array  # The number that did both.
    bent: Array  # The number whose step was changed by more than BENT.
    residual: Array


def _measure(trail: Trail, vectors: tuple[Tree, Tree, Tree], length: Array) -> _Sums:
    params, proposed, grad = vectors
    x, point, u, g = _packed(params, trail.point, proposed, grad)
    unit, stiffness = reduce.inverse_scale(length), trees.divide(1.0, trail.step_size)

    def each(fun: Any, *rest: float) -> list[Array]:
        return [fun(trail, *leaves, *rest) for leaves in zip(x, point, u, strict=True)]

    def terms(v: Array, u: Array, x: Array, g: Array, changed: Array, bent: Array) -> list[Array]:
        # For a projection, (u - v) / step size lies in the normal cone at x.
        residual = g + (u - v) * stiffness.astype(g.dtype)
        v, u, x, moved = *(w * unit.astype(w.dtype) for w in (v, u, x)), v != 0
        uu, vu = reduce.product(u, u), jnp.where(moved, reduce.product(v, u), 0)
        return [
            *(reduce.product(v, v), vu, uu, jnp.where(moved, uu, 0)),
            *(jnp.where(changed > 0, reduce.product(x, x), 0), jnp.where(moved, changed, 0), bent),
            *reduce.norm_terms(residual, residual),
        ]

    operands = each(_taken), u, x, g, each(_departs), each(_departs, BENT)
    *sums, shrunk, plain, grown = reduce.sums(terms, *operands, batch=trees.varying(length))
    return _Sums._make([*sums, reduce.norm_from(shrunk, plain, grown)])


def _interpret(trail: Trail, sums: _Sums, eps: float) -> tuple[Motion, Response]:
    """What a changed step shows."""
    noise = trees.where(sums.diverted > 0, eps**2 * sums.changed_xx, 0)
    faint = sums.vv <= FAINT**2 * noise
    wasted = (sums.vv <= eps * sums.moved_uu) & (sums.moved_uu >= sums.changed_xx)
    parallel = (sums.vu > 0) & (sums.vu**2 >= ((1 - 20 * eps) * sums.vv - noise) * sums.moved_uu)
    response = _respond(trail.response, sums, parallel, eps)
    legible = trail.direct & ~faint & (response.factor < jnp.inf)
    response = trees.where(legible, response, trail.response)
    motion = Motion(
        changed=jnp.asarray(True),
        bent=sums.bent > 0,
        jumped=~faint & ~(sums.vv <= JUMP**2 * sums.uu),
        faint=faint,
        blocked=(sums.vv == 0) | wasted,
        residual=sums.residual,
        drag=response.drag,
    )
    return motion, response


def _respond(old: Response, sums: _Sums, parallel: Array, eps: float) -> Response:
    """Take in a step that was, or was not, `parallel` to u in the variables that moved.

    A gain below 1 lapses unless it is confirmed, and one above 1 stays: either errs towards short
    steps. Where most of u presses on variables that cannot move, a clip of its norm scales the
    rest steadily, and a longer update would only be clipped harder.
    """
    stretch = trees.sqrt(trees.divide(sums.vv, sums.moved_uu))
    factor = old.gain * stretch
    steady = (abs(factor - old.factor) <= STEADY * old.factor) & (factor > eps**2)
    scaled, pressed = steady & parallel, sums.uu > 2 * sums.moved_uu
    gain = trees.where(scaled | (steady & (stretch > 1)), factor, jnp.maximum(old.gain, 1))
    clipped = parallel & pressed & (stretch < 1 - STEADY)
    return Response(factor, *trees.where(clipped, (old.gain, stretch), (gain, 1)))


def observe(trail: Trail, params: Tree, proposed: Tree, grad: Tree) -> tuple[Tree, Motion, Trail]:
    """v, what the loop did, and the trail with what that shows of the loop."""
    changed, length = compiler.fence(glance(trail, params, proposed))

    def look(old: tuple, due: Array, trail: Trail, params: Tree, grad: Tree, length: Array) -> Tree:
        sums = compiler.fence(_measure(trail, (params, old[0], grad), length))
        found = _interpret(trail, sums, trees.epsilon(params))
        taken = jax.tree.map(
            lambda *leaves: _taken(trail, *leaves[:2], compiler.after(leaves[2], sums.vv)),
            *(params, trail.point, old[0]),
        )
        return taken, trees.where(due, found, old[1])

    gain = trail.response.gain
    unchanged = as_given(trail), Response(gain, gain, jnp.ones_like(gain))
    taken, (motion, response) = compiler.when_rare(
        changed, look, (proposed, unchanged), trail, params, grad, length
    )
    carried = trees.where(length < jnp.inf, length, 0)
    carried = trees.where(trail.direct, carried, jnp.maximum(carried, trail.length))
    return taken, motion, trail._replace(length=carried, response=response)


def extended(trail: Trail, params: Tree | None, accepted: Array, step_size: Array) -> Trail:
    """The trail after a step, which set out from `params` if that point was `accepted`."""
    trail = trail._replace(
        direct=accepted, step_size=lax.stop_gradient(trees.where(accepted, step_size, trail.step_size))
    )
    if params is None:
        return trail._replace(known=jnp.zeros_like(trail.known))
    return trail._replace(
        point=trees.where(accepted, params, trail.point), known=trail.known | accepted
    )


def compensated(update: Tree, trail: Trail) -> Tree:
    """The update that the loop will turn into this one."""
    # The parameters are overwritten only once the trail, which reads them, is known.
    return jax.tree.map(
        lambda u, point: trees.combine((compiler.after(1 / trail.response.gain, point), u)),
        *(update, trail.point),
    )
