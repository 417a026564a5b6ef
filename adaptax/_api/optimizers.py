"""The optax optimiser of any method."""

from adaptax._arrays.trees import Scalar
from adaptax._momentum import methods, optax_shell
from adaptax._momentum.estimator import RateEstimator, Window
from adaptax._momentum.method import Method
from adaptax._momentum.optax_shell import Optimizer


def adaptive(
    method: str | Method,
    lipschitz: Scalar | None = None,
    *,
    window: Window = 5,
    safeguard: bool = True,
    estimator: RateEstimator | None = None,
) -> Optimizer:
    """Make a self-tuning optax optimiser of any `Method`.

    Args:
        method: How a rate maps to mu and to coefficients, or a built-in method's name.
        lipschitz: The gradient's Lipschitz constant L. None estimates it from the gradients.
            With the safeguard on, a given L is where that estimate starts.
        window: How many norm ratios the rate estimator averages. None or inf averages them all.
            It may be traced, and is then infinity or at most 64. Any other makes the steps NaN.
        safeguard: False, with L given, is the published algorithm, which can diverge.
        estimator: Your own, in place of the window: `init(dtype) -> state` and
            `update(state, norm) -> state`, where `state` is a pytree with a scalar `rate`.

    Returns:
        A transformation whose updates carry the minus sign and need no learning rate. Pass its
        `update` the `params` if a later link or a projection can change the update: with the
        safeguard on, it then follows them. `update` takes the keyword `lipschitz`, an L for that
        step, and ignores all others. Otherwise the safeguard also tells noise from curvature, and
        averages noisy gradients.
    """
    if not isinstance(method, str | Method):
        raise TypeError(f"method must be a name or an adaptax.Method, got {method!r}.")
    if method == "auto":
        raise ValueError('"auto" is no momentum method. Its optimiser is adaptive_auto().')
    return optax_shell.adaptive(
        methods.resolve(method), lipschitz, window=window, safeguard=safeguard, estimator=estimator
    )
