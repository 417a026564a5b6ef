"""Gradients on a bound, where a formula such as 0 log 0 or sqrt(0) has a value but no slope."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Flag, Tree
from adaptax._problem.problem import Problem


def nudge(x: Array) -> Array:
    """The least move that can be relied on to register, even when squared."""
    info = jnp.finfo(x.dtype)
    return jnp.maximum(2 * float(info.eps) * abs(x), float(info.tiny) ** (1 / 3))


def inside(x: Tree, lower: Tree, upper: Tree) -> Tree:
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


def is_lost(grad: Tree, x: Tree, nudged: Tree, inner: InnerProduct) -> Array:
    """Whether a gradient is not finite, and x is on a bound."""

    def terms(g: Array, x: Array, nudged: Array) -> list[Array]:
        return [(~jnp.isfinite(g)).astype(g.dtype), (x != nudged).astype(g.dtype)]

    broken, moved = inner.sums(terms, grad, x, nudged)
    return (broken > 0) & (moved > 0)


def evaluate(problem: Problem, x: Tree, inner: InnerProduct) -> tuple[Array, Tree, Flag]:
    """The value and the gradient at x; or if that `is_lost`, the gradient from just inside.

    Also returns whether it took that second evaluation. The loop has the objective compiled once.
    """
    if problem.inside is None:
        return *problem.evaluate(x), np.False_
    nudged = problem.inside(x)

    def attempt(old: tuple) -> tuple:
        tries, again, first, _ = old
        value, grad = problem.evaluate(trees.where(again, nudged, x))
        lost = jnp.isfinite(value) & is_lost(grad, x, nudged, inner)
        again, value = trees.where(tries == 0, (lost, value), (again, first))
        return tries + 1, again, value, grad

    def unfinished(carry: tuple) -> Array:
        tries, again, *_ = carry
        return tries <= control.batch_max(again.astype(jnp.int32))

    none = jnp.zeros((), jnp.int32), jnp.asarray(False), jnp.zeros((), trees.scalar_dtype(x))
    _, again, value, grad = control.while_loop(unfinished, attempt, (*none, x))
    return value, grad, again
