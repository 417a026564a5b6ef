"""The information-theoretic exact method."""

import jax.numpy as jnp
from jax import Array

from adaptax._arrays.trees import Scalar
from adaptax._momentum.estimator import Window
from adaptax._momentum.method import Coefficients, Method
from adaptax._momentum.methods.tmm import TMM
from adaptax._momentum.optax_shell import Optimizer, adaptive


class _Item(Method):
    """ITEM, whose coefficients follow a schedule A that starts at 0 and tends to `coefficients`."""

    def _at(self, rate: Array, memory: Array) -> tuple[Coefficients, Array]:
        q = jnp.clip(self.mu(rate), jnp.finfo(rate.dtype).eps ** 2, 1)

        def schedule(w: Array) -> tuple[Array, Array, Array]:
            """ITEM's weights b and d and the next w, where w = 1 / (1 + A) cannot overflow."""
            root = jnp.sqrt(w + q * (1 - w))
            growth, shrunk = (1 + q) * (1 - w) + 2 * w + 2 * root, w * (1 - q) ** 2
            return (1 - w) * (1 - q) / growth, (w + root) / (w + q), shrunk / (shrunk + growth)

        b, d, memory = schedule(memory)
        ahead = 1 - schedule(memory)[0]
        momentum = ahead * (1 - q * d) * b / (1 - b)
        return Coefficients(1 + ahead * (d - 1) - momentum, momentum, momentum), memory


ITEM = _Item(rate=TMM.rate, mu=TMM.mu, coefficients=TMM.coefficients, lookahead=True)


def adaptive_item(
    lipschitz: Scalar | None = None, *, window: Window = 5, safeguard: bool = True
) -> Optimizer:
    """The information-theoretic exact method, tuning itself. The arguments are those of `adaptive`.

    Its coefficients change from step to step, and tend to those of triple momentum.
    """
    return adaptive(ITEM, lipschitz, window=window, safeguard=safeguard)
