"""Heavy ball: the paper's Algorithm 3."""

import jax.numpy as jnp

from adaptax._arrays.trees import Scalar
from adaptax._momentum.estimator import Window
from adaptax._momentum.method import Coefficients, Method
from adaptax._momentum.methods.gd import GD
from adaptax._momentum.optax_shell import Optimizer, adaptive

HB = Method(
    rate=lambda mu: GD.rate(jnp.sqrt(mu)),
    mu=lambda rate: GD.mu(rate) ** 2,
    coefficients=lambda rate: Coefficients(step=(1 + rate) ** 2, momentum=rate**2),
)


def adaptive_hb(
    lipschitz: Scalar | None = None, *, window: Window = 5, safeguard: bool = True
) -> Optimizer:
    """Heavy ball, tuning its step and momentum. The arguments are those of `adaptive`.

        v <- r^2 v - (1 + r)^2 g / L

    >>> import jax, optax
    >>> optimizer = optax.chain(adaptive_hb())
    >>> params = jnp.zeros(2)
    >>> state, update = optimizer.init(params), jax.jit(optimizer.update)
    >>> for _ in range(100):
    ...     updates, state = update(jnp.array([1.0, 50.0]) * (params - 3), state)
    ...     params = optax.apply_updates(params, updates)
    >>> bool(jnp.allclose(params, 3))
    True
    """
    return adaptive(HB, lipschitz, window=window, safeguard=safeguard)
