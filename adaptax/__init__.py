"""First-order optimisers for JAX that tune themselves."""

from adaptax import methods, prox
from adaptax._api.covariance import covariance
from adaptax._api.minimize import minimize
from adaptax._api.readers import (
    get_iterate,
    get_lipschitz,
    get_momentum,
    get_mu,
    get_noise,
    get_rate,
    get_residual,
    get_step_size,
    plot_history,
)
from adaptax._api.solve import solve
from adaptax._api.spectrum import estimate_lipschitz, estimate_mu
from adaptax._api.steppers import adaptive, adaptive_auto, classical, optimal_rate, stepper
from adaptax._compat import pickles as _pickles
from adaptax._compat.migrate import migrate
from adaptax._momentum.estimator import rate_estimator
from adaptax._momentum.methods import (
    adaptive_aor_hb,
    adaptive_c2m,
    adaptive_gd,
    adaptive_hb,
    adaptive_hnag,
    adaptive_item,
    adaptive_nag,
    adaptive_tmm,
)
from adaptax._momentum.update import Coefficients, Method
from adaptax._solver.record import Status
from adaptax._solver.results import Result

__version__ = "0.1.0"

_pickles.register()

__all__ = [
    "Coefficients",
    "Method",
    "Result",
    "Status",
    "adaptive",
    "adaptive_aor_hb",
    "adaptive_auto",
    "adaptive_c2m",
    "adaptive_gd",
    "adaptive_hb",
    "adaptive_hnag",
    "adaptive_item",
    "adaptive_nag",
    "adaptive_tmm",
    "classical",
    "covariance",
    "estimate_lipschitz",
    "estimate_mu",
    "get_iterate",
    "get_lipschitz",
    "get_momentum",
    "get_mu",
    "get_noise",
    "get_rate",
    "get_residual",
    "get_step_size",
    "methods",
    "migrate",
    "minimize",
    "optimal_rate",
    "plot_history",
    "prox",
    "rate_estimator",
    "solve",
    "stepper",
]
