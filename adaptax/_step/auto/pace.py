"""The paper's rate estimator over a stretch of steps, fed the lowest norm so far."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import trees
from adaptax._step import estimator
from adaptax._step.estimator import EstimatorState

_GOAL = math.log(1e-8)  # The fall in the norm that a solve is assumed to need.


def init(dtype: np.dtype) -> EstimatorState:
    """Begin a stretch."""
    return estimator.init(None, dtype)


def note(pace: EstimatorState, norm: Array, counts: Array) -> EstimatorState:
    """Take in a norm, if it `counts`. One that is not finite or not a new low is no progress."""
    lowest = trees.where((norm < pace.norm) | (pace.seen == 0), norm, pace.norm)
    counts &= lowest < jnp.inf
    new = estimator.update(pace, trees.where(counts, lowest, pace.norm), None, stacked=False)
    return trees.where(counts, new, pace)


def anew(pace: EstimatorState) -> EstimatorState:
    """Begin another stretch where this one ends."""
    return pace._replace(log_ratios=jnp.zeros_like(pace.log_ratios), seen=jnp.minimum(pace.seen, 1))


def needs_more_than(pace: EstimatorState, steps: float) -> Array:
    """Whether a solve at this pace takes more than so many steps."""
    return pace.rate > math.exp(_GOAL / steps)
