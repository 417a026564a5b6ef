"""Accelerated over-relaxation heavy ball."""

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Scalar
from adaptax._momentum.estimator import Window
from adaptax._momentum.method import Coefficients, Method
from adaptax._momentum.optax_shell import Optimizer, adaptive


def _aor_hb_rate(mu: Array) -> Array:
    """The spectral radius on quadratics. The proven bound is far looser."""
    root = jnp.sqrt(mu)
    return 1 - ((jnp.sqrt(5 * mu + 4 * root) - root) / (2 * (1 + root))) ** 2


def _aor_hb_root(rate: Array) -> Array:
    """The square root of the mu that gives this radius, which is 3/4 even at mu = 1."""
    rate = jnp.clip(rate, 0.75, 1)
    return (1 - rate) / (rate - trees.sqrt(1 - rate))


AOR_HB = Method(
    rate=_aor_hb_rate,
    mu=lambda rate: _aor_hb_root(rate) ** 2,
    coefficients=lambda rate: Coefficients(*[1 / (1 + _aor_hb_root(rate)) ** 2] * 3),
)


def adaptive_aor_hb(
    lipschitz: Scalar | None = None, *, window: Window = 5, safeguard: bool = True
) -> Optimizer:
    """Accelerated over-relaxation heavy ball, tuning itself. The arguments are those of `adaptive`.

    v <- (v - (2 g - g') / L) / (1 + sqrt(mu / L))^2
    """
    return adaptive(AOR_HB, lipschitz, window=window, safeguard=safeguard)
