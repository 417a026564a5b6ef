"""The built-in methods, one file each, written for L = 1.

In their equations g is the gradient, g' the one before it, v the last step and r the rate.
"""

from adaptax._momentum.method import Method
from adaptax._momentum.methods.aor_hb import AOR_HB
from adaptax._momentum.methods.c2m import C2M
from adaptax._momentum.methods.gd import GD
from adaptax._momentum.methods.hb import HB
from adaptax._momentum.methods.item import ITEM
from adaptax._momentum.methods.nag import NAG
from adaptax._momentum.methods.tmm import TMM

NAMED = dict(gd=GD, nag=NAG, hb=HB, tmm=TMM, hnag=TMM, c2m=C2M, item=ITEM, aor_hb=AOR_HB)

# SciPy's names, and what the default does in their place.
_SCIPY = {
    "bfgs l-bfgs-b l-bfgs lbfgs cg newton-cg tnc dogleg trust-ncg trust-krylov trust-exact": (
        "learns a quasi-Newton metric and takes bounds"
    ),
    "slsqp trust-constr cobyla cobyqa": "takes the same bounds and constraints",
    "nelder-mead powell": "uses the gradient that JAX computes",
    "lm trf dogbox": "fits residuals r if fun returns jnp.sum(r**2)",
}


def resolve(method: str | Method) -> Method:
    """The method that a user's argument stands for."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in NAMED:
        return NAMED[method]
    for names, job in _SCIPY.items():
        if isinstance(method, str) and method.lower() in names.split():
            raise ValueError(
                f"Unknown method {method!r}, which is SciPy's. Leave method out: minimize's "
                f'default, "auto", {job}.'
            )
    raise ValueError(
        f"Unknown method {method!r}. Use one of {', '.join(NAMED)}, an adaptax.Method or, where "
        "mu and L are not given, auto."
    )
