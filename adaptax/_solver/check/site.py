"""The point under test, and how to probe around it without leaving the feasible set."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adaptax._arrays import control, reduce, trees
from adaptax._arrays.space import Space, scatter
from adaptax._arrays.trees import Tree
from adaptax._solver.problem import Problem
from adaptax._solver.steps import gradient_mapping
from adaptax._step.auto.face import Face, whole_space

ULPS = 4.0  # The short shake moves each variable by about this many roundings.
MARGIN = 8.0  # Values count as different when this many times their noise apart.


class Sample(NamedTuple):
    """The objective at a feasible point, which is a tree like the parameters."""

    x: Tree
    value: Array
    face: Face  # Of vectors.


class Probe(NamedTuple):
    """The effect of a move from the site."""

    rise: Array  # In the value.
    change: Tree  # In the gradient.
    evals: Array


@dataclasses.dataclass(frozen=True)
class Site:
    """A point x, as a vector, and what was found there."""

    space: Space
    x: Tree
    centre: Sample
    sample: Callable[[Tree], Sample]
    slope: Tree
    opaque: bool  # Whether a prox hides the face, so that slopes are gradient mappings.

    def visit(self, move: Tree) -> Sample:
        """The objective at x + move, or as near as the walls allow."""
        return self.sample(self.centre.face.clip(trees.combine((1, self.x), (1, move))))

    def probe(self, move: Tree) -> Probe:
        """Measure a move. The part that would cross a wall is measured backwards, from inside."""
        face = self.centre.face

        def effect(move: Tree) -> Probe:
            there = self.visit(move)
            change = face.only_free(face.change(there.face))
            return Probe(there.value - self.centre.value, change, jnp.ones((), jnp.int32))

        if face.smooth is None:
            return effect(move)
        end = trees.combine((1, self.x), (1, move))
        excess = face.only_free(trees.combine((1, face.clip(end)), (-1, end)))

        def mirrored(probe: Probe, due: Array) -> Probe:
            change = trees.combine((1, probe.change), (-1, effect(excess).change))
            return trees.where(due, Probe(probe.rise, change, probe.evals + 1), probe)

        return control.when(self.space.any(lambda e: e != 0, excess), mirrored, effect(move))


class Noise(NamedTuple):
    """What shaking x at random does to the gradient and the value."""

    short: Tree  # The gradient's change over a few roundings of x.
    long: Tree  # Its change over a shake `clearance` times as long, divided by that.
    clearance: float  # How far above the noise a probe's effect should be.
    resolution: Array  # The least difference in value that means something.

    def along(self, space: Space, direction: Tree) -> Array:
        """The noise in the slope along a direction."""
        short, long = space.sums(lambda p, a, b: [p * a, p * b], direction, self.short, self.long)
        return abs(short) + abs(long)


def open_site(problem: Problem, space: Space, x: Tree, lipschitz: Array) -> tuple[Site, int]:
    """The site at a feasible x, and the gradients that it took."""

    def sample(vector: Tree) -> Sample:
        x = space.tree(vector)
        value, grad = problem.evaluate(x)
        return Sample(x, value, Face(*map(space.vector, (problem.face or whole_space)(x, grad))))

    vector = space.vector(x)
    if not problem.opaque:
        centre = sample(vector)
        return Site(space, vector, centre, sample, centre.face.slope, opaque=False), 1

    # Points are the prox's outputs, and slopes are gradient mappings there. Together these have a
    # symmetric Jacobian. The mapping takes a long step, since a short one is lost to rounding.
    prox, grad, eps = problem.prox, problem.evaluate(x)[1], trees.epsilon(x)
    assert prox is not None
    natural = trees.divide(reduce.norm(grad, space.batch), reduce.norm(x, space.batch))
    bound = jnp.clip(natural, lipschitz * eps ** (1 / 3), lipschitz)

    def mapped(vector: Tree) -> Sample:
        x = prox(trees.combine((1, space.tree(vector)), (-1 / lipschitz, grad)), 1 / lipschitz)
        value, there = problem.evaluate(x)
        return Sample(x, value, Face(space.vector(gradient_mapping(prox, x, there, bound))))

    # A slope below the mapping's rounding is unknown, which is not to say zero.
    centre = mapped(vector)
    slope = trees.combine((1, centre.face.slope), (eps * bound, space.vector(centre.x)))
    return Site(space, vector, centre, mapped, slope, opaque=True), 2


class _Shaking(NamedTuple):
    short: Tree
    long: Tree
    blur: Array
    round: Array
    evals: Array


def shake(site: Site, seed: Array) -> tuple[Noise, Array]:
    """The noise at a site, and the gradients that it took."""
    space, eps = site.space, trees.epsilon(site.space.like)
    clearance = eps**-0.25

    def once(old: _Shaking) -> _Shaking:
        factor = jnp.where(old.round == 0, 1, clearance).astype(space.dtype)
        noise = scatter(site.x, 2 * seed + old.round)
        move = jax.tree.map(lambda z, x: factor * ULPS * eps * z * x, noise, site.x)
        move = site.centre.face.only_free(move)
        rise, change, evals = site.probe(move)
        slope, bend = space.sums(lambda v, g, y: [v * g, v * y], move, site.slope, change)
        blur = jnp.maximum(old.blur, abs(rise - slope - bend / 2) + abs(bend) / factor**2)
        change = jax.tree.map(lambda y: jnp.where(jnp.isfinite(y), y / factor, 0), change)
        return _Shaking(old.long, change, blur, old.round + 1, old.evals + evals)

    zeros, none = trees.zeros_like(site.x), jnp.zeros((), jnp.int32)
    start = _Shaking(zeros, zeros, jnp.zeros((), space.dtype), none, none)
    short, long, blur, _, evals = control.while_loop(lambda s: s.round < 2, once, start)
    rounding = eps * abs(site.centre.value)
    resolution = MARGIN * (rounding + jnp.where(jnp.isfinite(blur), blur, 0))
    return Noise(short, long, clearance, resolution), evals
