"""An optax optimiser's state as users hold it, on which a wrapper may do arithmetic.

`optax.lookahead` resets a state by adding 0 times it to 1 times a new one. That would make integers
of booleans and NaN of infinities, so such a state holds its flags as bytes, and no infinity.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import fences, trees

T = TypeVar("T")


def closed(state: T) -> T:
    """With flags as bytes."""
    return jax.tree.map(lambda x: x.astype(np.uint8) if x.dtype == bool else x, state)


def opened(state: T) -> T:
    """With flags as booleans."""
    return jax.tree.map(lambda x: x != 0 if x.dtype == np.uint8 else x, state)


def closed_like(given: T, old: T, new: T) -> T:
    """`new` in the types of the state `given`, which was opened as `old`.

    An earlier release's state holds booleans, and a loop needs the same types back.
    """
    cast = jax.tree.map(lambda g, o, n: g if n is o else jnp.asarray(n, g.dtype), given, old, new)
    return fences.fence(cast, given)


def finite(x: Array) -> Array:
    """With the largest number for infinity."""
    return jnp.minimum(x, trees.largest(x.dtype))


def unbounded(x: Array) -> Array:
    """The inverse of `finite`."""
    return trees.select(x == trees.largest(x.dtype), jnp.inf, x)
