"""Generated problems in three variables that a solve cannot confirm, each for a known reason."""

import jax
import jax.numpy as jnp
import numpy as np

ROWS = 25


def hashed(x):
    """Noise of unit size, which any change in x changes."""
    bits = jax.lax.bitcast_convert_type(x, jnp.uint32).sum(dtype=jnp.uint32)
    bits += jnp.arange(3, dtype=jnp.uint32)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F):
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    return (bits >> 8).astype(x.dtype) / 2**23 - 1


def squares(x, a, y):
    return jnp.sum((a @ x - y) ** 2) / 2


def bowl(x, y):
    return jnp.sum((x[:2] - y[:2]) ** 2)


def separated(x, a, y):
    rare = jnp.arange(ROWS) < 4
    z = a[:, :2] @ x[:2] + rare * x[2]
    return jnp.sum(jnp.logaddexp(0, jnp.where(rare | (y > 0), -z, z)))


def collinear(x, a, y):
    design = a[:, :1] + 3e-5 * a
    return squares(x, design, design @ y[:3] + y / 10)


def meyer(x, a, y):
    """The model of NIST's MGH10, with each variable in units of its start."""
    t, b = jnp.linspace(50, 125, ROWS), jnp.array([0.02, 4000, 250]) * (1 + x / 100)
    data = 5.6e-3 * jnp.exp(6181 / (t + 345)) + 2.5 * y
    return jnp.sum((b[0] * jnp.exp(b[1] / (t + b[2])) - data) ** 2)


def smooth(fun):
    return jax.value_and_grad(fun)


def noisy(in_value, in_gradient):
    def both(x, a, y):
        value, grad = smooth(squares)(x, a, y)
        return value + in_value * hashed(x)[0], grad + in_gradient * hashed(2 * x)

    return both


def stepwise(x, a, y):
    """As from an inner solver that stops early: the gradient is that of a nearby problem."""
    return squares(x, a, y), jax.grad(squares)(x, a, y * (1 + jnp.sin(1e3 * x.sum()) / 5))


# Each takes x, a matrix and a vector, and returns the value and the gradient.
KINDS = {
    "kink": [
        smooth(lambda x, a, y: jnp.sum(abs(x - y[:3]))),
        smooth(lambda x, a, y: jnp.sum(abs(a @ x - y))),
        smooth(lambda x, a, y: jnp.max(abs(a @ x - y))),
        smooth(lambda x, a, y: bowl(x, y) + abs(x[2] - y[2])),
        smooth(lambda x, a, y: squares(x, a, y) + 30 * abs(x[2])),
        smooth(lambda x, a, y: jnp.sum(jnp.maximum(0, 1 - jnp.sign(y) * (a @ x))) + x @ x / 10),
    ],
    "no minimum": [
        smooth(separated),
        smooth(lambda x, a, y: bowl(x, y) + jnp.exp(-x[2])),
        smooth(lambda x, a, y: bowl(x, y) + 1 / (1 + x[2] ** 2)),
        smooth(lambda x, a, y: bowl(x, y) - x[2]),
        smooth(lambda x, a, y: bowl(x, y) - jnp.log1p(x[2] ** 2)),
    ],
    "plateau": [
        smooth(lambda x, a, y: -jnp.exp(-jnp.sum((x - 40) ** 2))),
        smooth(lambda x, a, y: jnp.minimum(jnp.sum((x - 40) ** 2), 1.0)),
        smooth(lambda x, a, y: jnp.sum((jnp.tanh(x + 30) - 0.5) ** 2)),
    ],
    "noise": [noisy(0, 0.3), noisy(0.03, 0.3), stepwise],
    "digits": [smooth(collinear), smooth(meyer)],
}
