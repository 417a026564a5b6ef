"""Triple momentum, and HNAG+, which is the same iteration."""

from jax import Array

from adaptax._arrays.trees import Scalar
from adaptax._momentum.estimator import Window
from adaptax._momentum.method import Coefficients, Method
from adaptax._momentum.methods.nag import NAG
from adaptax._momentum.optax_shell import Optimizer, adaptive


def _triple_momentum(rate: Array) -> Coefficients:
    momentum = rate**2 / (2 - rate)
    return Coefficients(1 + rate, momentum, momentum)


TMM = Method(rate=NAG.rate, mu=NAG.mu, coefficients=_triple_momentum, lookahead=True)


def adaptive_tmm(
    lipschitz: Scalar | None = None, *, window: Window = 5, safeguard: bool = True
) -> Optimizer:
    """The triple momentum method, tuning itself. The arguments are those of `adaptive`.

    v <- r^2 / (2 - r) (v - (g - g') / L) - (1 + r) g / L
    """
    return adaptive(TMM, lipschitz, window=window, safeguard=safeguard)


def adaptive_hnag(
    lipschitz: Scalar | None = None, *, window: Window = 5, safeguard: bool = True
) -> Optimizer:
    """HNAG+, which is `adaptive_tmm`: eliminating its second sequence leaves triple momentum."""
    return adaptive_tmm(lipschitz, window=window, safeguard=safeguard)
