"""Other methods that tune themselves, as optax optimisers over one array."""

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array


def _optimizer(init: Any, update: Any) -> Any:
    return optax.GradientTransformation(init, update)


def _probe(x: Array, grad: Array) -> Array:
    """A step size small enough for the first secant to be the curvature at the start."""
    return 1e-6 * jnp.maximum(jnp.linalg.norm(x), 1) / jnp.linalg.norm(grad)


def _curvature(x: Array, grad: Array, last_x: Array, last_grad: Array) -> Array:
    return jnp.linalg.norm(grad - last_grad) / jnp.linalg.norm(x - last_x)


def nag_free() -> Any:
    """Nesterov's method, with the least and greatest curvature seen as mu and L.

    Cavalcanti, Lessard and Wilson, arXiv:2506.13033.
    """

    def update(grad: Array, state: tuple, x: Array) -> tuple:
        first, last_x, last_grad, last_y, mu, top = state
        seen = jnp.where(first, jnp.nan, _curvature(x, grad, last_x, last_grad))
        mu, top = jnp.fmin(mu, seen), jnp.fmax(top, seen)
        y = x - jnp.where(first, _probe(x, grad), 1 / top) * grad
        momentum = jnp.where(first, 0, (top**0.5 - mu**0.5) / (top**0.5 + mu**0.5))
        return y + momentum * (y - last_y) - x, (False, x, grad, y, mu, top)

    return _optimizer(lambda x: (True, x, x, x, jnp.nan, jnp.nan), update)


def gradient_restart(lipschitz: Any) -> Any:
    """Nesterov's convex schedule, told L, begun again after a step uphill (O'Donoghue, Candes)."""

    def update(grad: Array, state: tuple, x: Array) -> tuple:
        last_y, t = state
        y = x - grad / lipschitz
        t = jnp.where(jnp.vdot(grad, y - last_y) > 0, 1, t)
        later = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        return y + (t - 1) / later * (y - last_y) - x, (y, later)

    return _optimizer(lambda x: (x, 1.0), update)


def adgd() -> Any:
    """Gradient descent with a step from the last secant (Malitsky, Mishchenko)."""

    def update(grad: Array, state: tuple, x: Array) -> tuple:
        first, last_x, last_grad, last_size, growth = state
        safe = 1 / (2 * _curvature(x, grad, last_x, last_grad))
        size = jnp.where(first, _probe(x, grad), jnp.minimum((1 + growth) ** 0.5 * last_size, safe))
        return -size * grad, (False, x, grad, size, size / last_size)

    return _optimizer(lambda x: (True, x, x, 0.0, 0.0), update)
