"""First-order optimisers for JAX that tune themselves."""

from adaptax import prox
from adaptax._estimator import rate_estimator
from adaptax._inspect import get_iterate, get_lipschitz, get_mu, get_rate
from adaptax._linear import solve
from adaptax._method import Coefficients, Method
from adaptax._methods import (
    adaptive_aor_hb,
    adaptive_c2m,
    adaptive_gd,
    adaptive_hb,
    adaptive_hnag,
    adaptive_item,
    adaptive_nag,
    adaptive_tmm,
)
from adaptax._minimize import minimize
from adaptax._optax import adaptive
from adaptax._plot import plot_history
from adaptax._result import Result, Status
from adaptax._spectrum import estimate_lipschitz, estimate_mu
from adaptax._steppers import classical, optimal_rate, stepper

__all__ = [
    "Coefficients",
    "Method",
    "Result",
    "Status",
    "adaptive",
    "adaptive_aor_hb",
    "adaptive_c2m",
    "adaptive_gd",
    "adaptive_hb",
    "adaptive_hnag",
    "adaptive_item",
    "adaptive_nag",
    "adaptive_tmm",
    "classical",
    "estimate_lipschitz",
    "estimate_mu",
    "get_iterate",
    "get_lipschitz",
    "get_mu",
    "get_rate",
    "minimize",
    "optimal_rate",
    "plot_history",
    "prox",
    "rate_estimator",
    "solve",
    "stepper",
]
