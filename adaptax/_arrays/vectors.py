"""Real vectors, with NumPy's arithmetic whether they are one array or several."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from adaptax._arrays import trees

Vector: TypeAlias = Any  # An array, or `Blocks`.


def each(fun: Callable, *operands: Any) -> Vector:
    """Apply an elementwise function to vectors and scalars."""
    sizes = [len(x.parts) for x in operands if isinstance(x, Blocks)]
    if not sizes:
        return fun(*operands)
    parts = (x.parts if isinstance(x, Blocks) else [x] * sizes[0] for x in operands)
    return Blocks(list(map(fun, *parts)))


def _elementwise(fun: Callable) -> Callable:
    return lambda *operands: each(fun, *operands)


def _reflected(fun: Callable) -> Callable:
    return lambda a, b: each(fun, b, a)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Blocks:
    """A vector whose parts cannot be joined, being large or sharded."""

    parts: list

    __add__ = __radd__ = _elementwise(operator.add)
    __mul__ = __rmul__ = _elementwise(operator.mul)
    __and__ = __rand__ = _elementwise(operator.and_)
    __or__ = __ror__ = _elementwise(operator.or_)
    __sub__, __rsub__ = _elementwise(operator.sub), _reflected(operator.sub)
    __truediv__, __rtruediv__ = _elementwise(operator.truediv), _reflected(operator.truediv)
    __pow__, __abs__ = _elementwise(operator.pow), _elementwise(abs)
    __neg__, __invert__ = _elementwise(operator.neg), _elementwise(operator.invert)
    __lt__, __le__ = _elementwise(operator.lt), _elementwise(operator.le)
    __gt__, __ge__ = _elementwise(operator.gt), _elementwise(operator.ge)
    __eq__, __ne__ = _elementwise(operator.eq), _elementwise(operator.ne)


where = _elementwise(trees.select)
clip = _elementwise(trees.clip)
minimum = _elementwise(jnp.minimum)
maximum = _elementwise(jnp.maximum)
hypot = _elementwise(jnp.hypot)
log = _elementwise(jnp.log)
exp = _elementwise(jnp.exp)
isfinite = _elementwise(jnp.isfinite)
divide = _elementwise(trees.divide)
