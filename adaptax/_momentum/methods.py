"""The built-in methods, written for L = 1, and their optimisers.

Gradient descent, Nesterov's method and heavy ball are the paper's Algorithms 1 to 3. In the
equations g is the gradient, g' the one before it, v the last step and r the rate.
"""

import math

import jax.numpy as jnp
from jax import Array

from adaptax import _habits
from adaptax._arrays import trees
from adaptax._arrays.trees import Scalar
from adaptax._momentum.estimator import Window
from adaptax._momentum.optax_shell import Optimizer, adaptive
from adaptax._momentum.update import Coefficients, Method

GD = Method(
    rate=lambda mu: (1 - mu) / (1 + mu),
    mu=lambda rate: (1 - rate) / (1 + rate),
    coefficients=lambda rate: Coefficients(step=1 + rate),
    stacked=False,
)


@_habits.redirected(_habits.OPTIMIZER)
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


NAG = Method(
    rate=lambda mu: 1 - jnp.sqrt(mu),
    mu=lambda rate: (1 - rate) ** 2,
    coefficients=lambda rate: Coefficients(1.0, rate / (2 - rate), rate / (2 - rate)),
    lookahead=True,
)


@_habits.redirected(_habits.OPTIMIZER)
def adaptive_nag(
    lipschitz: Scalar | None = None, *, window: Window = 5, safeguard: bool = True
) -> Optimizer:
    """Nesterov's method, tuning its momentum. The arguments are those of `adaptive`.

        x+ = y - g(y) / L,    y+ = x+ + r / (2 - r) (x+ - x)

    The parameters hold y, and `get_iterate` gives x.
    """
    return adaptive(NAG, lipschitz, window=window, safeguard=safeguard)


HB = Method(
    rate=lambda mu: GD.rate(jnp.sqrt(mu)),
    mu=lambda rate: GD.mu(rate) ** 2,
    coefficients=lambda rate: Coefficients(step=(1 + rate) ** 2, momentum=rate**2),
)


@_habits.redirected(_habits.OPTIMIZER)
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


def _triple_momentum(rate: Array) -> Coefficients:
    momentum = rate**2 / (2 - rate)
    return Coefficients(1 + rate, momentum, momentum)


TMM = Method(rate=NAG.rate, mu=NAG.mu, coefficients=_triple_momentum, lookahead=True)


@_habits.redirected(_habits.OPTIMIZER)
def adaptive_tmm(
    lipschitz: Scalar | None = None, *, window: Window = 5, safeguard: bool = True
) -> Optimizer:
    """The triple momentum method, tuning itself. The arguments are those of `adaptive`.

    v <- r^2 / (2 - r) (v - (g - g') / L) - (1 + r) g / L
    """
    return adaptive(TMM, lipschitz, window=window, safeguard=safeguard)


@_habits.redirected(_habits.OPTIMIZER)
def adaptive_hnag(
    lipschitz: Scalar | None = None, *, window: Window = 5, safeguard: bool = True
) -> Optimizer:
    """HNAG+, which is `adaptive_tmm`: eliminating its second sequence leaves triple momentum."""
    return adaptive_tmm(lipschitz, window=window, safeguard=safeguard)


# C2-momentum is heavy ball down to this mu. Its rate jumps there, from 0.618 to 0.666.
_C2M_MU = 1 / (9 + 4 * math.sqrt(5))
_C2M_LOW, _C2M_HIGH = (math.sqrt(5) - 1) / 2, 1 - math.sqrt(2 * _C2M_MU)


def _c2m_mu(rate: Array) -> Array:
    return jnp.where(rate < _C2M_HIGH, HB.mu(jnp.minimum(rate, _C2M_LOW)), (1 - rate) ** 2 / 2)


def _c2m(rate: Array) -> Coefficients:
    mu = (1 - rate) ** 2 / 2
    momentum = rate / (1 - mu) * (mu - (1 - 3 * rate) / (1 + rate))
    lookahead = rate / (1 - mu) * ((1 + rate) / 2 - 1 / (1 + rate))
    heavy_ball = HB.coefficients(jnp.minimum(rate, _C2M_LOW))
    return trees.where(rate < _C2M_HIGH, heavy_ball, Coefficients(2.0, momentum, 2 * lookahead))


C2M = Method(
    rate=lambda mu: jnp.where(mu > _C2M_MU, HB.rate(mu), 1 - jnp.sqrt(2 * mu)),
    mu=_c2m_mu,
    coefficients=_c2m,
)


@_habits.redirected(_habits.OPTIMIZER)
def adaptive_c2m(
    lipschitz: Scalar | None = None, *, window: Window = 5, safeguard: bool = True
) -> Optimizer:
    """C2-momentum, tuning itself. The arguments are those of `adaptive`.

    It is heavy ball while L / mu < 9 + 4 sqrt(5), and beyond that has rate 1 - sqrt(2 mu / L).
    """
    return adaptive(C2M, lipschitz, window=window, safeguard=safeguard)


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


@_habits.redirected(_habits.OPTIMIZER)
def adaptive_item(
    lipschitz: Scalar | None = None, *, window: Window = 5, safeguard: bool = True
) -> Optimizer:
    """The information-theoretic exact method, tuning itself. The arguments are those of `adaptive`.

    Its coefficients change from step to step, and tend to those of triple momentum.
    """
    return adaptive(ITEM, lipschitz, window=window, safeguard=safeguard)


def _aor_hb_rate(mu: Array) -> Array:
    """The spectral radius on quadratics. The proven bound is far looser."""
    root = jnp.sqrt(mu)
    return 1 - ((jnp.sqrt(5 * mu + 4 * root) - root) / (2 * (1 + root))) ** 2


def _aor_hb_root(rate: Array) -> Array:
    """The square root of the mu that gives this radius, which is 3/4 even at mu = 1."""
    rate = jnp.clip(rate, 0.75, 1)
    return (1 - rate) / (rate - trees.sqrt(1 - rate))


AOR_HB = Method(
    rate=_aor_hb_rate,
    mu=lambda rate: _aor_hb_root(rate) ** 2,
    coefficients=lambda rate: Coefficients(*[1 / (1 + _aor_hb_root(rate)) ** 2] * 3),
)


@_habits.redirected(_habits.OPTIMIZER)
def adaptive_aor_hb(
    lipschitz: Scalar | None = None, *, window: Window = 5, safeguard: bool = True
) -> Optimizer:
    """Accelerated over-relaxation heavy ball, tuning itself. The arguments are those of `adaptive`.

    v <- (v - (2 g - g') / L) / (1 + sqrt(mu / L))^2
    """
    return adaptive(AOR_HB, lipschitz, window=window, safeguard=safeguard)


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
