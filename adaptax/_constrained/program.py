"""The problem as Newton steps see it, in units that leave those steps with none."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import matrices, mesh, trees
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Tree
from adaptax._bounds import nudge
from adaptax._constrained.state import Units
from adaptax._constrained.verdict import Ranges
from adaptax._problem import Problem
from adaptax._tracing import jaxprs

INWARDS = np.array([[1], [-1]], np.float32)  # The way into the range, from each end.
MEMORY = 2**24  # The entries of the largest array that the columns of a Hessian may share.


class Model(NamedTuple):
    """The problem to second order at x. Entries of the matrices that were not finite are zero."""

    x: Array
    y: Array
    value: Array
    grad: Array
    c: Array
    jacobian: Array
    hessian: Array  # That of the Lagrangian f - y.c.
    finite: Array  # Whether all was finite that the KKT conditions read.

    @property
    def slope(self) -> Array:
        """The Lagrangian's gradient in w."""
        return jnp.concatenate([self.grad - self.y @ self.jacobian, self.y])

    @property
    def forces(self) -> Array:
        """The size of the terms of its gradient in x."""
        return abs(self.grad) + abs(self.y) @ abs(self.jacobian)

    @property
    def scales(self) -> Array:
        """The change in each constraint when every variable changes by its own size."""
        return abs(self.jacobian) @ abs(self.x)

    @property
    def bending(self) -> Array:
        """The same change in the Lagrangian's gradient."""
        return abs(self.hessian) @ abs(self.x)


class Program:
    """A problem with bounds or none, and no other prox."""

    def __init__(self, problem: Problem, ranges: Ranges, x0: Tree, widest: int) -> None:
        self.problem, self.ranges = problem, ranges
        self.space = space = Space(x0, True, ranges.space.inner)
        self.x0 = x = space.vector(x0)
        self.n, self.eps, self.tiny = len(x), space.eps, float(jnp.finfo(x.dtype).tiny) ** 0.5
        self._columns = max(MEMORY // widest, 1)
        far = -np.inf, np.inf
        box = (space.vector(problem.feasible(space.tree(jnp.full_like(x, end)))) for end in far)
        sides = zip(box, (ranges.lower, ranges.upper), strict=True)
        self.ends = jnp.stack([jnp.concatenate(side) for side in sides])
        self.fixed = self.ends[0] == self.ends[1]
        self.barred = jnp.isfinite(self.ends) & ~self.fixed  # The ends that have a barrier.
        self._exact = jaxprs.if_supported(self._by_products, x, jnp.zeros_like(ranges.lower))

    def clip(self, w: Array) -> Array:
        """The nearest point between the ends, for w or for x alone."""
        return trees.clip(w, *self.ends[:, : len(w)])

    def gaps(self, w: Array) -> Array:
        """The distance to each end that has a barrier, at least a rounding; and 1 for the rest."""
        least = self.eps * abs(self.ends) + self.tiny
        return jnp.where(self.barred, jnp.maximum(INWARDS * (w - self.ends), least), 1)

    def values(self, x: Array) -> tuple[Array, Array]:
        """f and c."""
        return self.problem.value_and_grad(self.space.tree(x))[0], self.constraints(x)

    def slope(self, x: Array, y: Array) -> Array:
        """The Lagrangian's gradient in x."""
        grad, pull, _ = self._gradients(self.inside(x), y)
        return grad - pull

    def model(self, x: Array, y: Array, sizes: Array) -> Model:
        """On a bound, where a slope may be infinite, derivatives are taken just inside."""
        derivatives = self._exact or functools.partial(self._by_differences, sizes)
        grad, objective, bent, jacobian = derivatives(self.inside(x), y)
        value, c = self.values(x)
        # A constraint that is slack may have a kink, as a norm does at zero.
        used = jnp.where((y != 0).any(), bent, 0), jnp.where((y != 0)[:, None], jacobian, 0)
        finite = jnp.isfinite(jnp.concatenate([grad[None], objective + used[0], used[1]])).all()
        finite &= jnp.isfinite(value + c.sum())
        hessian, jacobian = _finite(objective) - _finite(bent), _finite(jacobian)
        return Model(x, y, value, grad, c, jacobian, hessian, finite)

    def inside(self, x: Array) -> Array:
        inside = self.problem.inside
        return x if inside is None else self.space.vector(inside(self.space.tree(x)))

    def constraints(self, x: Array) -> Array:
        return self.ranges.values(self.space.tree(x))

    def _gradients(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """g, J^T y and c."""
        c, pull_back = jax.vjp(self.constraints, x)
        grad = self.space.vector(self.problem.value_and_grad(self.space.tree(x))[1])
        return grad, pull_back(mesh.alike(y, c))[0], c

    def _each(self, fun: Callable, like: Array, together: int | None = None) -> Tree:
        """`fun` of each column of the identity."""
        columns = matrices.identity(like)
        if together and together >= len(like):
            return jax.vmap(fun)(columns)
        return lax.map(fun, columns, batch_size=together)

    def _by_products(self, x: Array, y: Array) -> tuple[Array, ...]:
        """g, the Hessians of f and of y.c, and J, by forward differentiation of the gradients."""
        (grad, *_), product = jax.linearize(lambda x: self._gradients(x, y), x)
        objective, bent, transposed = self._each(product, x, self._columns)
        return grad, objective, bent, transposed.T

    def _by_differences(self, sizes: Array, x: Array, y: Array) -> tuple[Array, ...]:
        """The same for functions that have only a gradient, from steps that stay in the bounds."""
        (grad, pull, _), (c, pull_back) = self._gradients(x, y), jax.vjp(self.constraints, x)
        length = self.eps**0.5 * jnp.maximum(abs(x), sizes)
        up, down = self.clip(x + length) - x, self.clip(x - length) - x
        steps = jnp.where(up >= -down, up, down)

        def difference(column: Array) -> list[Array]:
            moved, step = self._gradients(self.clip(x + column * steps), y), column @ steps
            pairs = (moved[0], grad), (moved[1], pull)
            return [jnp.sign(step) * trees.divide(new - old, abs(step)) for new, old in pairs]

        return grad, *((h + h.T) / 2 for h in self._each(difference, x)), *self._each(pull_back, c)


def _finite(matrix: Array) -> Array:
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


FADE = 4.0  # The objective's unit falls by at most this in a step, or at x = 0 it would have none.


def _share(model: Model, scales: Array) -> Array:
    """The greatest share of its scale by which a unit move of each variable changes a c_i."""
    return (abs(model.jacobian) * trees.divide(1.0, scales)[:, None]).max(axis=0)


def mean_work(model: Model) -> Array:
    """The mean change in the Lagrangian's terms when a variable changes by its own size."""
    return (abs(model.x) * (model.forces + model.bending)).mean()


def _resistance(model: Model, f: Array) -> Array:
    """The share of an amount f of work that a unit move of each variable does."""
    return trees.divide(model.forces + jnp.sqrt(f) * jnp.sqrt(abs(model.hessian.diagonal())), f)


def first_units(model: Model, ends: Array) -> Units:
    """A variable that starts at zero gets its size from the constraints, f or its bounds."""
    n, f = len(model.x), mean_work(model)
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
    f = mean_work(model._replace(x=span))
    w = jnp.concatenate([span, jnp.where(distance > 0, distance, 1)])
    return Units(w, jnp.where(f > 0, f, 1), span)


def noticed_sizes(model: Model, span: Array, f: Array | None = None) -> Array:
    """|x|, or if it is more, the move that the Lagrangian would notice, within reason."""
    f = mean_work(model) if f is None else f
    reach = jnp.maximum(span, trees.divide(1.0, _share(model, model.scales)))
    noticed = 1 / jnp.maximum(_resistance(model, f), 1 / reach)
    return jnp.maximum(abs(model.x), jnp.where(f > 0, noticed, 0))


def updated_units(old: Units, model: Model) -> Units:
    """The units at a new point."""
    f, span = mean_work(model), jnp.maximum(old.span, abs(model.x))
    f = jnp.where(f > 0, jnp.maximum(f, old.f / FADE), old.f)
    x = noticed_sizes(model, span, f)
    s = abs(model.jacobian) @ x
    return Units(jnp.concatenate([x, jnp.where(s > 0, s, old.w[len(x) :])]), f, span)
