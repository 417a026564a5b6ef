"""Units for the variables, the constraints and the objective, so that no step has any."""

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._constrained.newton.program import Model
from adaptax._constrained.newton.state import Units
from adaptax._problem.boundary import nudge

FADE = 4.0  # The objective's unit falls by at most this in a step, or at x = 0 it would have none.


def _share(model: Model, scales: Array) -> Array:
    """The greatest share of its scale by which a unit move of each variable changes a c_i."""
    return (abs(model.jacobian) * trees.divide(1.0, scales)[:, None]).max(axis=0)


def work(model: Model) -> Array:
    """The mean change in the Lagrangian's terms when a variable changes by its own size."""
    return (abs(model.x) * (model.forces + model.bending)).mean()


def _resistance(model: Model, f: Array) -> Array:
    """The share of an amount f of work that a unit move of each variable does."""
    return trees.divide(model.forces + jnp.sqrt(f) * jnp.sqrt(abs(model.hessian.diagonal())), f)


def first(model: Model, ends: Array) -> Units:
    """A variable that starts at zero gets its size from the constraints, f or its bounds."""
    n, f = len(model.x), work(model)
    distance = abs(model.c - ends[:, n:]).min(axis=0)
    distance = jnp.where(distance < jnp.inf, distance, 0)
    # At x = 0 it is the fall that H predicts, but for a slope that only comes of leaving a bound.
    real = model.forces > 2 * abs(model.hessian) @ nudge(model.x)
    falls = model.forces * trees.divide(model.forces, abs(model.hessian.diagonal()))
    by_objective = _resistance(model, jnp.where(f > 0, f, jnp.where(real, falls, 0).max()))
    by_bounds = trees.divide(1.0, ends[1, :n] - ends[0, :n])
    share = jnp.maximum(
        _share(model, model.scales + distance), jnp.maximum(by_objective, by_bounds)
    )
    span = jnp.maximum(abs(model.x), trees.divide(1.0, share))
    span = jnp.where(span > 0, span, jnp.where(span.max() > 0, span.mean(), 1))
    f = work(model._replace(x=span))
    w = jnp.concatenate([span, jnp.where(distance > 0, distance, 1)])
    return Units(w, jnp.where(f > 0, f, 1), span)


def sizes(model: Model, span: Array, f: Array | None = None) -> Array:
    """|x|, or if it is more, the move that the Lagrangian would notice, within reason."""
    f = work(model) if f is None else f
    reach = jnp.maximum(span, trees.divide(1.0, _share(model, model.scales)))
    noticed = 1 / jnp.maximum(_resistance(model, f), 1 / reach)
    return jnp.maximum(abs(model.x), jnp.where(f > 0, noticed, 0))


def updated(old: Units, model: Model) -> Units:
    """The units at a new point."""
    f, span = work(model), jnp.maximum(old.span, abs(model.x))
    f = jnp.where(f > 0, jnp.maximum(f, old.f / FADE), old.f)
    x = sizes(model, span, f)
    s = abs(model.jacobian) @ x
    return Units(jnp.concatenate([x, jnp.where(s > 0, s, old.w[len(x) :])]), f, span)
