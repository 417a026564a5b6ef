"""What the caller of a probe asks for, and what it is told."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.trees import Scalar
from adaptax._arrays.vectors import Vector


class Accuracy(NamedTuple):
    """The constants of the search for a probe's length."""

    first: Scalar  # The least relative change in x that the first probe makes.
    turn: Scalar  # A bend counts once it is a third of this multiple of the slope, plus noise.
    margin: Scalar  # The bend to try for, as a multiple of the least that counts.
    growth: Scalar  # The most by which one probe is longer or shorter than the last.
    tries: Scalar  # The most probes on one line.
    confirm: Array | bool  # Whether a curvature needs a second reading that agrees with it.

    def typed(self, dtype: np.dtype) -> "Accuracy":
        """With arrays for Python's numbers, whose types are weak."""
        kinds: list = [dtype, dtype, dtype, dtype, np.int32, bool]
        return Accuracy._make(np.asarray(x, kind) for x, kind in zip(self, kinds, strict=True))


class Request(NamedTuple):
    """How to probe. A scalar may stand for a vector whose entries are all equal."""

    accuracy: Accuracy
    sizes: Vector  # Of the variables. All are positive.
    span: Vector  # The furthest that each may be moved.
    resolution: Scalar  # The least change in value that means something; infinite to ignore values.
    harmless: Scalar  # The greatest decrease in value that noise may hide.
    seed: Array
    errors: tuple[Vector, ...] = ()  # Samples of the error in the gradient.


def either(condition: Array, a: Request, b: Request) -> Request:
    """`a` where the condition holds, and `b` elsewhere."""
    fields = (vec.where(condition, *pair) for pair in zip(a[1:-1], b[1:-1], strict=True))
    pairs = itertools.zip_longest(a.errors, b.errors, fillvalue=0)
    errors = tuple(vec.where(condition, *pair) for pair in pairs)
    return Request._make([trees.where(condition, a.accuracy, b.accuracy), *fields, errors])


class Outcome(NamedTuple):
    """What a probe completes."""

    shape: Array  # That of the line which it ends, or `Shape.OPEN`.
    done: Array  # Whether it was the last of all.


class Caller(NamedTuple):
    """The two functions that the owner of a state supplies, to have probes made."""

    request: Callable  # (state, iterate) -> request
    take_in: Callable  # (state, iterate, trial, outcome) -> state
