"""Gradient descent: the paper's Algorithm 1."""

from adaptax._arrays.trees import Scalar
from adaptax._momentum.estimator import Window
from adaptax._momentum.method import Coefficients, Method
from adaptax._momentum.optax_shell import Optimizer, adaptive

GD = Method(
    rate=lambda mu: (1 - mu) / (1 + mu),
    mu=lambda rate: (1 - rate) / (1 + rate),
    coefficients=lambda rate: Coefficients(step=1 + rate),
    stacked=False,
)


def adaptive_gd(
    lipschitz: Scalar | None = None, *, window: Window = 5, safeguard: bool = True
) -> Optimizer:
    """Gradient descent that tunes its step. The arguments are those of `adaptive`.

        v <- -(1 + r) g / L

    >>> optimizer = adaptive_gd(lipschitz=4.0)
    >>> updates, state = optimizer.update(2.0, optimizer.init(1.0))
    >>> float(updates)
    -0.5
    """
    return adaptive(GD, lipschitz, window=window, safeguard=safeguard)
