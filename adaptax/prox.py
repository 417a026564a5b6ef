"""Proximal operators for `minimize(..., prox=...)`.

A new weight needs no new compilation, and has a derivative. A weight is a
scalar, or a pytree like x whose zeros leave those parameters unpenalised.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._api import box
from adaptax._api.objective import Variables
from adaptax._arrays import checks, reduce, trees
from adaptax._arrays.reduce import LOCAL, InnerProduct
from adaptax._arrays.trees import Scalar, Tree, fresh
from adaptax._bounds import Kinks

__all__ = ["elastic_net", "group_lasso", "l1", "projection"]


def _checked(name: str, weight: Tree) -> Tree:
    for leaf in jax.tree.leaves(weight) or [np.nan]:
        if not checks.is_traced(leaf) and not np.all((np.asarray(leaf) >= 0) & np.isfinite(leaf)):
            raise ValueError(f"{name} must be non-negative and finite, got {weight}.")
    return weight


def _fitted(weight: Tree, like: Tree) -> Tree:
    return jax.tree.map(trees.spread_like, box.spread("A prox weight", weight, like), like)


def _over(weight: Tree, variables: Variables) -> Tree:
    return jax.tree.map(fresh, box.spread("A prox weight", variables.only(weight), variables.start))


def _shrink(x: Array, size: Array, threshold: Array) -> Array:
    """Shorten `x`, whose length is `size`, by `threshold`, to exactly zero at the least."""
    threshold = threshold.astype(size.dtype)
    alive = ~(size <= threshold) | (threshold == 0)
    direction = x / jnp.where(size > 0, size, 1).astype(x.dtype)
    return jnp.where(alive, x - threshold.astype(x.dtype) * direction, 0)


class _Penalty(abc.ABC):
    @abc.abstractmethod
    def _terms(self, x: Tree) -> Tree: ...

    def _local(self, x: Tree) -> Array:
        """Inside `shard_map`, the share of the value that is this device's."""
        return LOCAL.sums(lambda term: [term], self._terms(x))[0]

    def penalty(self, x: Tree) -> Array:
        return InnerProduct(frozenset()).sums(lambda term: [term], self._terms(x))[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _ElasticNet(_Penalty):
    l1: Tree
    l2: Tree
    separable = True

    def __call__(self, x: Tree, step: Scalar) -> Tree:
        def leaf(x: Array, l1: Array, l2: Array) -> Array:
            t = jnp.asarray(step, l1.dtype)
            return _shrink(x, jnp.abs(x), t * l1) / (1 + t * l2).astype(x.dtype)

        return jax.tree.map(leaf, x, _fitted(self.l1, x), _fitted(self.l2, x))

    def _spread(self, variables: Variables) -> "_ElasticNet":
        return _ElasticNet(_over(self.l1, variables), _over(self.l2, variables))

    def _kinks(self, x: Tree, grad: Tree) -> Kinks:
        smooth = jax.tree.map(lambda g, x, l2: g + l2 * x, grad, x, _fitted(self.l2, x))
        return Kinks(smooth, _fitted(self.l1, x), *jax.tree.map(jnp.abs, (x, smooth)))

    def _terms(self, x: Tree) -> Tree:
        def leaf(x: Array, l1: Array, l2: Array) -> Array:
            return (l1 + l2 * jnp.abs(x) / 2) * jnp.abs(x)

        return jax.tree.map(leaf, x, _fitted(self.l1, x), _fitted(self.l2, x))


def l1(weight: Tree) -> Callable:
    """The penalty `weight * sum(|x|)`.

    >>> l1(2.0)(jnp.array([3.0, -0.5]), 0.5).tolist()
    [2.0, 0.0]
    """
    return _ElasticNet(_checked("weight", weight), 0.0)


def elastic_net(l1_weight: Tree, l2_weight: Tree) -> Callable:
    """The penalty `l1_weight * sum(|x|) + l2_weight / 2 * sum(|x|^2)`."""
    return _ElasticNet(_checked("l1_weight", l1_weight), _checked("l2_weight", l2_weight))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _GroupLasso(_Penalty):
    weight: Tree
    axis: int | None = dataclasses.field(metadata={"static": True})

    def _sizes(self, x: Tree) -> Tree:
        def leaf(x: Array) -> Array:
            axis = self.axis if x.ndim else None
            return trees.sqrt(reduce.product(x, x).sum(axis, keepdims=True))

        return jax.tree.map(leaf, x)

    def __call__(self, x: Tree, step: Scalar) -> Tree:
        sizes = self._sizes(x)
        thresholds = jax.tree.map(
            lambda w: jnp.asarray(step, w.dtype) * w, _fitted(self.weight, sizes)
        )
        return jax.tree.map(_shrink, x, sizes, thresholds)

    def _spread(self, variables: Variables) -> "_GroupLasso":
        return _GroupLasso(jax.tree.map(fresh, variables.only(self.weight)), self.axis)

    def _kinks(self, x: Tree, grad: Tree) -> Kinks:
        sizes = self._sizes(x)
        return Kinks(grad, _fitted(self.weight, sizes), sizes, self._sizes(grad))

    def _terms(self, x: Tree) -> Tree:
        sizes = self._sizes(x)
        return jax.tree.map(jnp.multiply, _fitted(self.weight, sizes), sizes)


def group_lasso(weight: Tree, *, axis: int | None = -1) -> Callable:
    """The penalty `weight * sum of the groups' Euclidean norms`.

    A group is a slice of a leaf along `axis`, so by default a row; with None it is a whole leaf.
    """
    return _GroupLasso(_checked("weight", weight), axis)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Projection:
    project: Callable = dataclasses.field(metadata={"static": True})
    args: tuple
    kwargs: dict

    def __call__(self, x: Tree, step: Scalar) -> Tree:
        return self.project(x, *self.args, **self.kwargs)

    def penalty(self, x: Tree) -> float:
        return 0.0


def projection(project: Callable, *args: Any, **kwargs: Any) -> Callable:
    """A constraint, from `project(x, *args, **kwargs)` such as one of `optax.projections`."""
    if not callable(project):
        raise TypeError(f"project must be a function, got {project!r}.")
    return _Projection(project, args, kwargs)
