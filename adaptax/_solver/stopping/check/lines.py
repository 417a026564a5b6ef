"""What the check asks of its probes."""

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays import vectors as vec
from adaptax._metric.iterate import Iterate
from adaptax._metric.probing.difference import CLEAR
from adaptax._metric.probing.request import Accuracy, Request
from adaptax._solver.stopping.check.state import CheckState, Run

VANISHED = 1e-14  # The share of the first value below which no further decrease matters.
BURIED = 30.0  # Nor does it matter if the noise in the value is this many times its size.


def has_vanished(value: Array, first: Array, noise: Array) -> Array:
    """|f| <= 1e-14 |f0|, or a thirtieth of its own noise."""
    return abs(value) <= jnp.maximum(VANISHED * abs(first), noise / BURIED)


def request(run: Run, check: CheckState, at: Iterate) -> Request:
    """Probes that start short, and grow until the slope has turned upwards clear of its noise."""
    eps, size, noise = at.space.eps, abs(at.x), check.noise
    vanished = has_vanished(at.value, run.record.first_value, noise.value)
    accuracy = Accuracy(
        first=eps**0.75, turn=CLEAR, margin=2, growth=eps**-0.25, tries=40, confirm=not check.cg
    )
    return Request(
        accuracy.typed(at.space.dtype),
        sizes=vec.where(size > 0, size, eps**0.5 * at.span),
        span=at.span,
        resolution=noise.value,
        harmless=trees.where(vanished, jnp.inf, eps**0.5 * abs(at.value)),
        seed=run.steps.astype(jnp.int32),
        errors=(noise.evaluation, noise.rounding),
    )
