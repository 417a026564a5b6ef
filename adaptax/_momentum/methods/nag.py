"""Nesterov's accelerated gradient: the paper's Algorithm 2."""

import jax.numpy as jnp

from adaptax._arrays.trees import Scalar
from adaptax._momentum.estimator import Window
from adaptax._momentum.method import Coefficients, Method
from adaptax._momentum.optax_shell import Optimizer, adaptive

NAG = Method(
    rate=lambda mu: 1 - jnp.sqrt(mu),
    mu=lambda rate: (1 - rate) ** 2,
    coefficients=lambda rate: Coefficients(1.0, rate / (2 - rate), rate / (2 - rate)),
    lookahead=True,
)


def adaptive_nag(
    lipschitz: Scalar | None = None, *, window: Window = 5, safeguard: bool = True
) -> Optimizer:
    """Nesterov's method, tuning its momentum. The arguments are those of `adaptive`.

        x+ = y - g(y) / L,    y+ = x+ + r / (2 - r) (x+ - x)

    The parameters hold y, and `get_iterate` gives x.
    """
    return adaptive(NAG, lipschitz, window=window, safeguard=safeguard)
