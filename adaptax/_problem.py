"""A problem with its bounds and penalty, as a pytree that can cross `jit` and be differentiated."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Flag, Tree
from adaptax._arrays.vectors import Vector
from adaptax._momentum.secant import IDENTITY, Metric, Preconditioner
from adaptax._tracing.capture import Captured


class Face(NamedTuple):
    """Each field is shaped like x. Without bounds or a penalty, all but `slope` are None.

    A variable that its gradient presses against a bound or a kink is active, with both of its
    bounds at it. The others are free, and that includes one with no slope on its bound.
    """

    slope: Vector  # The subgradient of least norm, which is zero where a variable is active.
    smooth: Vector = None  # The gradient of all that has no kink.
    pull: Vector = None  # The rest of the subgradient.
    kinked: Vector = None  # 1 where a variable is at a kink, and otherwise 0.
    lower: Vector = None  # The nearest bound or kink on each side.
    upper: Vector = None

    @property
    def bounded(self) -> bool:
        return self.smooth is not None

    @property
    def free(self) -> Vector:
        """The mask of the free variables."""
        if self.bounded:
            return self.lower < self.upper
        return vec.each(lambda g: jnp.ones_like(g, bool), self.slope)

    def change(self, to: "Face") -> Vector:
        """The change in the free variables' gradient, on the way to a point of this face."""
        if not self.bounded:
            return to.slope - self.slope
        return self.only_free(to.smooth - self.smooth + (1 - to.kinked) * (to.pull - self.pull))

    def clip(self, x: Vector) -> Vector:
        """The nearest point of the face."""
        return vec.clip(x, self.lower, self.upper) if self.bounded else x

    def only_free(self, vector: Vector) -> Vector:
        """A vector, or a tree like x, with zeros for the active variables."""
        if not self.bounded:
            return vector
        return jax.tree.map(lambda v, a, b: jnp.where(a < b, v, 0), vector, self.lower, self.upper)


FaceAt: TypeAlias = Callable[[Vector, Vector], Face]  # (x, gradient of the smooth part) -> face


def whole_space(x: Vector, grad: Vector) -> Face:
    """The face of a problem with no bounds and no penalty."""
    return Face(grad)


def slight_step(x: Tree) -> jax.Array:
    """A step so short that a prox only projects."""
    dtype = trees.scalar_dtype(x)
    return jnp.asarray(float(jnp.finfo(dtype).tiny) ** 0.5, dtype)


class System(NamedTuple):
    """A x = b."""

    matvec: Callable[[Tree], Tree]
    b: Tree
    precondition: Callable[[Tree], Tree] | None
    diagonal: jax.Array | None = None  # A's, if it is known.


class Progress(NamedTuple):
    """What `stop_when` is shown: the best point so far, and the steps taken."""

    x: Tree
    value: jax.Array
    grad_norm: jax.Array
    steps: jax.Array


class Problem(NamedTuple):
    """The functions a solve needs. Every array they use is a leaf."""

    value_and_grad: Any  # x -> (value, direction of ascent)
    prox: Callable | None = None  # (x, step) -> x
    penalty: Callable | None = None  # x -> value
    precondition: Callable | None = None  # gradient -> direction
    face: FaceAt | None = None  # For bounds and the built-in penalties.
    stop_when: Callable | None = None  # Progress -> bool
    inside: Callable | None = None  # x -> the nearest point that is on no bound
    system: System | None = None  # The linear system that the problem stands for, if any.
    track: Callable | None = None  # x -> what a history records

    @property
    def opaque(self) -> bool:
        """Whether there is a prox whose kinks are not known."""
        return self.prox is not None and self.face is None

    @property
    def valued(self) -> bool:
        """Whether the value is the whole objective's, as it is not under a prox with no penalty."""
        return not self.opaque or self.penalty is not None

    @property
    def ties_a_batch(self) -> bool:
        """Whether any of its functions needs the members of a batch to stay together."""
        parts = jax.tree.leaves(self, is_leaf=lambda part: isinstance(part, Captured))
        return any(isinstance(part, Captured) and part.ties_a_batch for part in parts)

    @property
    def proximal(self) -> Callable:
        """The prox, which without one is the identity."""
        return self.prox or (lambda x, step: x)

    @property
    def face_at(self) -> FaceAt:
        return self.face or whole_space

    @property
    def metric(self) -> Metric:
        """The metric that a momentum method steps in."""
        return IDENTITY if self.precondition is None else Preconditioner(self.precondition)

    def inner(self, x: Tree) -> InnerProduct:
        """That of its variables. In `shard_map`, only the value tells a sweep from shards."""
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return InnerProduct(frozenset())
        return InnerProduct.giving(jax.eval_shape(self.value_and_grad, x)[0])

    def feasible(self, x: Tree) -> Tree:
        """The nearest point that the bounds and the prox allow."""
        return x if self.prox is None else self.prox(x, slight_step(x))

    def evaluate(self, x: Tree) -> tuple[jax.Array, Tree]:
        """The value, with the penalty if it is known, and the smooth part's direction of ascent."""
        value, grad = self.value_and_grad(x)
        if self.penalty is not None:
            penalty = self.penalty(x).astype(value.dtype)
            value = value + InnerProduct.giving(value).total(penalty)
        return value, grad

    def bundled(self, pack: Callable, unpack: Callable) -> "Problem":
        """The same problem, in terms of packed trees."""

        @jax.jit  # So that it is traced once, and is never split among kernels.
        def value_and_grad(x: Tree) -> tuple[jax.Array, Tree]:
            value, grad = self.evaluate(unpack(x))
            return value, pack(grad)

        def wrap(fun: Callable | None) -> Callable | None:
            return fun and (lambda x, *rest: pack(fun(unpack(x), *rest)))

        def face(x: Tree, grad: Tree) -> Face:
            return Face(*map(pack, self.face_at(unpack(x), unpack(grad))))

        def unpacking(stops: Callable) -> Callable:
            return lambda progress: stops(progress._replace(x=unpack(progress.x)))

        track = self.track
        return Problem(
            value_and_grad,
            prox=wrap(self.prox),
            precondition=wrap(self.precondition),
            inside=wrap(self.inside),
            face=self.face and face,
            stop_when=self.stop_when and unpacking(self.stop_when),
            track=track and (lambda x: track(unpack(x))),
        )


def gradient_mapping(prox: Callable, x: Tree, grad: Tree, bound: Array) -> Tree:
    """L (x - prox(x - g / L)), which is zero exactly at a solution."""
    trial = trees.combine((1, x), (-1 / bound, grad))
    landed = prox(trial, 1 / bound)
    mapped = trees.combine((bound, trees.combine((1, x), (-1, landed))))
    # Where the prox did nothing the mapping is the gradient, even if g / L was lost to rounding.
    return jax.tree.map(lambda a, b, g, m: jnp.where(a == b, g, m), trial, landed, grad, mapped)


def nudge(x: Array) -> Array:
    """The least move that can be relied on to register, even when squared."""
    info = jnp.finfo(x.dtype)
    return jnp.maximum(2 * float(info.eps) * abs(x), float(info.tiny) ** (1 / 3))


def off_bounds(x: Tree, lower: Tree, upper: Tree) -> Tree:
    """x, nudged off any bound."""

    def leaf(x: Array, low: Array, high: Array) -> Array:
        low, high = trees.spread_like(low, x), trees.spread_like(high, x)
        move = jnp.minimum(nudge(x), (high - low) / 2)
        return jnp.where(x <= low, x + move, jnp.where(x >= high, x - move, x))

    return jax.tree.map(leaf, x, lower, upper)


def without_fixed(grad: Tree, lower: Tree, upper: Tree) -> Tree:
    """Zero for each variable whose bounds meet, since no gradient could move it."""

    def leaf(g: Array, low: Array, high: Array) -> Array:
        return jnp.where(trees.spread_like(low, g) == trees.spread_like(high, g), 0, g)

    return jax.tree.map(leaf, grad, lower, upper)


def is_lost_on_bound(grad: Tree, x: Tree, nudged: Tree, inner: InnerProduct) -> Array:
    """Whether a gradient is not finite, and x is on a bound."""

    def terms(g: Array, x: Array, nudged: Array) -> list[Array]:
        return [(~jnp.isfinite(g)).astype(g.dtype), (x != nudged).astype(g.dtype)]

    broken, moved = inner.sums(terms, grad, x, nudged)
    return (broken > 0) & (moved > 0)


def evaluate_near_bounds(
    problem: Problem, x: Tree, inner: InnerProduct
) -> tuple[Array, Tree, Flag]:
    """The value and the gradient at x; or if that is lost on a bound, the one just inside.

    Also returns whether it took that second evaluation. The loop has the objective compiled once.
    """
    if problem.inside is None:
        return *problem.evaluate(x), np.False_
    nudged = problem.inside(x)

    def attempt(old: tuple) -> tuple:
        tries, again, first, _ = old
        value, grad = problem.evaluate(trees.where(again, nudged, x))
        lost = jnp.isfinite(value) & is_lost_on_bound(grad, x, nudged, inner)
        again, value = trees.where(tries == 0, (lost, value), (again, first))
        return tries + 1, again, value, grad

    def unfinished(carry: tuple) -> Array:
        tries, again, *_ = carry
        return tries <= control.batch_max(again.astype(jnp.int32))

    none = jnp.zeros((), jnp.int32), jnp.asarray(False), jnp.zeros((), trees.scalar_dtype(x))
    _, again, value, grad = control.while_loop(unfinished, attempt, (*none, x))
    return value, grad, again
