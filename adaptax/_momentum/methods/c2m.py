"""C2-momentum."""

import math

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees
from adaptax._arrays.trees import Scalar
from adaptax._momentum.estimator import Window
from adaptax._momentum.method import Coefficients, Method
from adaptax._momentum.methods.hb import HB
from adaptax._momentum.optax_shell import Optimizer, adaptive

# C2-momentum is heavy ball down to this mu. Its rate jumps there, from 0.618 to 0.666.
_C2M_MU = 1 / (9 + 4 * math.sqrt(5))
_C2M_LOW, _C2M_HIGH = (math.sqrt(5) - 1) / 2, 1 - math.sqrt(2 * _C2M_MU)


def _c2m_mu(rate: Array) -> Array:
    return jnp.where(rate < _C2M_HIGH, HB.mu(jnp.minimum(rate, _C2M_LOW)), (1 - rate) ** 2 / 2)


def _c2m(rate: Array) -> Coefficients:
    mu = (1 - rate) ** 2 / 2
    momentum = rate / (1 - mu) * (mu - (1 - 3 * rate) / (1 + rate))
    lookahead = rate / (1 - mu) * ((1 + rate) / 2 - 1 / (1 + rate))
    heavy_ball = HB.coefficients(jnp.minimum(rate, _C2M_LOW))
    return trees.where(rate < _C2M_HIGH, heavy_ball, Coefficients(2.0, momentum, 2 * lookahead))


C2M = Method(
    rate=lambda mu: jnp.where(mu > _C2M_MU, HB.rate(mu), 1 - jnp.sqrt(2 * mu)),
    mu=_c2m_mu,
    coefficients=_c2m,
)


def adaptive_c2m(
    lipschitz: Scalar | None = None, *, window: Window = 5, safeguard: bool = True
) -> Optimizer:
    """C2-momentum, tuning itself. The arguments are those of `adaptive`.

    It is heavy ball while L / mu < 9 + 4 sqrt(5), and beyond that has rate 1 - sqrt(2 mu / L).
    """
    return adaptive(C2M, lipschitz, window=window, safeguard=safeguard)
