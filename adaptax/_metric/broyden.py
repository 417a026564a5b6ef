"""The self-scaled Broyden update, in product form.

The choice of theta and tau is that of Urbán, Stefanou and Pons (arXiv:2405.04230).

In the variables w, the Hessian's approximation is the identity, the step is |w| u, and the gradient
changes by z. Split z = (u.z) (u + r), with r orthogonal to u, and let

    a = r.r,    b = |w| / u.z,    sigma = 1 + theta a.

Then the member theta of the Broyden class (0 is BFGS and 1 is DFP), applied to M / tau, maps

    J u  to  sqrt(b) J u,
    J r  to  (J r - a J u) / sqrt(sigma tau),

and divides J by sqrt(tau) in all directions that are orthogonal to both.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adaptax._arrays import trees

LIMIT = 100.0  # The most by which one secant scales M, through either sigma or tau.
GROWTH = 1.4  # The most by which tau scales it up, unless z shows it to be too small as well.
FLAT = 10.0  # A step with a greater b has found a flat direction, and says little of the others.
FEWEST = 10  # With fewer variables BFGS soon visits every direction, and theta = 0 is as good.


class Scaling(NamedTuple):
    """The factors 1 / sqrt(sigma) and 1 / sqrt(tau)."""

    across: Array
    overall: Array


def lengthening(ratio: Array) -> Array:
    """1 / sqrt(tau) for BFGS: Oren and Luenberger's ratio w.z / z.z, where it lengthens steps."""
    return jnp.sqrt(trees.clip(ratio, 1, LIMIT))


def scaling(a: Array, b: Array, n: Array) -> Scaling:
    """Urbán, Stefanou and Pons's for n variables, within limits.

    Their tau also inflates M along flat directions, where no secant corrects it. Unchecked, that
    throws variables such as outlying atoms far away.
    """
    a, b = jnp.minimum(a, 1 / float(jnp.finfo(a.dtype).eps) ** 2), trees.clamp(b)
    # theta = (1 - b) / b would be the symmetric rank-one update, which can make M indefinite.
    least = jnp.minimum(1, 1 / (b * (1 + trees.sqrt(a / (1 + a)))))
    sigma = jnp.maximum(least, 1 + a * jnp.minimum(1 / trees.clamp(least), (1 - b) / b))
    sigma = trees.clip(sigma, 1 / LIMIT, LIMIT)
    rho, spread = jnp.minimum(1, 1 / b), sigma ** (-1 / jnp.maximum(n - 1, 1))
    tau = trees.where(
        sigma > 1,
        rho * jnp.minimum(spread, trees.divide(a, sigma - 1)),
        jnp.minimum(rho * spread, sigma),
    )
    plain = Scaling(jnp.ones_like(a), lengthening(b / (1 + a)))
    overall = jnp.maximum(1 / jnp.sqrt(jnp.maximum(tau, 1 / GROWTH)), plain.overall)
    return trees.where(b > FLAT, plain, Scaling(1 / jnp.sqrt(sigma), overall))
