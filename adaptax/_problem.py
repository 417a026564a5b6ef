"""A problem with its bounds and penalty, as a pytree that can cross `jit` and be differentiated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Flag, Tree
from adaptax._bounds import Face, FaceAt, is_lost_on_bound, whole_space
from adaptax._momentum.secant import IDENTITY, Metric, Preconditioner
from adaptax._tracing.capture import Captured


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
            penalty = jnp.asarray(self.penalty(x), value.dtype)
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
