"""Newton steps on the KKT conditions of the active set, which is read from x and y alone.

They end what the barrier began: variables land exactly on their bounds, and the multipliers of
slack constraints at exactly zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._constrained import rounding
from adaptax._constrained.newton.program import Model, Program
from adaptax._constrained.newton.state import Point, Units

ROUNDINGS = 4.0  # A residual within so many roundings of its terms is taken as zero.


class ActiveSet(NamedTuple):
    """What is held at an end, and the residuals of the KKT conditions with it held."""

    held: Array
    dual: Array
    primal: Array

    @property
    def sigma(self) -> Array:
        return jnp.where(self.held, jnp.inf, jnp.zeros_like(self.dual))

    def on_it(self, dw: Array, dy: Array) -> tuple[Array, Array]:
        """dx and dy, with exact zeros for the active bounds and the slack constraints."""
        n = len(dw) - len(dy)
        return jnp.where(self.held, 0, dw)[:n], jnp.where(self.held[n:], dy, 0)


def identify(program: Program, model: Model) -> ActiveSet:
    """A bound is active if x presses on it; a constraint if it has a multiplier or is violated."""
    n, error = program.n, ROUNDINGS * program.eps
    slope = model.slope[:n]
    slope = jnp.where(abs(slope) > error * (model.forces + model.bending), slope, 0)
    lower, upper = program.ends[:, :n]
    # The slope was taken just inside the bounds. What comes only of that move presses on nothing.
    nudge = program.inside(model.x) - model.x
    force = slope - model.hessian @ nudge
    force = jnp.where(abs(force) > error * abs(model.hessian) @ abs(nudge), force, 0)
    pressed = ((model.x <= lower) & (jnp.minimum(slope, force) > 0)) | (
        (model.x >= upper) & (jnp.maximum(slope, force) < 0)
    )
    gap = model.c - program.ranges.active_end(model.c, model.y)
    gap = jnp.where(abs(gap) > rounding.ROUNDINGS * program.eps * model.scales, gap, 0)
    held = jnp.concatenate([pressed, (model.y != 0) | (gap != 0)]) | program.fixed
    return ActiveSet(held, jnp.where(held, 0, jnp.concatenate([slope, model.y])), gap)


def moved(program: Program, at: Point, dx: Array, dy: Array, units: Units) -> Point:
    """The point after a step. Whatever is within the step's own error of zero or a bound, is at it.

    A multiplier that no end allows is dropped, which frees its constraint.
    """
    n, share = program.n, program.eps**0.5 / 10
    unit_x, unit_y = units.w[:n], units.f / units.w[n:]
    error = share * abs(dx / unit_x).max()
    x, y = at.w[:n] + dx, at.y + dy
    x = jnp.where(abs(x) <= error * unit_x, 0, x)
    lower, upper = program.ends[:, :n]
    near = error * unit_x + ROUNDINGS * program.eps * abs(x)
    x = jnp.where(x <= lower + near, lower, jnp.where(x >= upper - near, upper, x))

    clear = abs(y) > jnp.maximum(error, share * abs(dy / unit_y).max()) * unit_y
    side = jnp.where(at.y != 0, at.y, y)
    end = jnp.where(y > 0, program.ends[0, n:], program.ends[1, n:])
    allowed = program.fixed[n:] | (((y > 0) == (side > 0)) & jnp.isfinite(end))
    return at._replace(w=at.w.at[:n].set(x), y=jnp.where(clear & allowed, y, 0))
