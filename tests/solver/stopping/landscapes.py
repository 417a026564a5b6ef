"""Generated objectives whose least values are known. Each has a bowl in its other variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import adaptax

T = np.linspace(0, 10, 24)


class Data(NamedTuple):
    c: np.ndarray  # Numbers from 0.5 to 2.
    curvatures: np.ndarray
    centre: np.ndarray
    normal: np.ndarray  # Of a reflection, which mixes the variables.


def bowl(x, data, used):
    return data.curvatures[used:] @ (x[used:] - data.centre[used:]) ** 2


def mixed(x, data):
    return x - 2 * data.normal * (data.normal @ x)


def product(degree, sign=1):
    def fun(x, data):
        k = min(degree, len(x))
        return (sign * data.c[0] * jnp.prod(x[:k]) - data.c[1]) ** 2 + bowl(x, data, k)

    return fun


def network(x, data):
    """Single units in a row, of which all but the last have a bias."""
    layers, t = min(len(x) // 2, 5), jnp.asarray(T / 10 - 0.3, x.dtype)
    truth = jnp.stack([data.c[:layers], data.c[-layers:] / 8], axis=1).ravel()

    def apply(p):
        h = t
        for i in range(layers - 1):
            h = jnp.tanh(p[2 * i] * h + p[2 * i + 1])
        return p[2 * layers - 2] * h + p[2 * layers - 1]

    return jnp.mean((apply(x) - apply(truth)) ** 2) + bowl(x, data, 2 * layers)


def ridge(x, data):
    """A double well with a gentle hump, along a line that is no axis."""
    y = mixed(x, data)
    return 2.5e-4 * data.c[0] * (y[0] ** 2 - 1) ** 2 + bowl(y, data, 1)


def quartic(x, data):
    """It rises along both axes, and falls between them."""
    a, b = x[0] ** 2, x[1] ** 2
    return (a - b) ** 2 + (a * b - data.c[0]) ** 2 + bowl(x, data, 2)


def inflection(x, data):
    return (x[0] ** 3 + data.c[0]) ** 2 + bowl(x, data, 1)


def peak(x, data):
    """It starts at 25, where it has no effect on the data."""
    t = jnp.asarray(T, x.dtype)
    model = (x[0] + 1) * jnp.exp(-((t - x[1]) ** 2))
    return jnp.sum((model - data.c[0] * jnp.exp(-((t - 4 - data.c[1]) ** 2))) ** 2) + bowl(
        x, data, 2
    )


def tail(x, data):
    return jnp.exp(-data.c[0] * (x[0] + x[1])) + (x[1] - x[0] - data.c[1]) ** 2 + bowl(x, data, 2)


def collinear(x, data):
    return (x[0] + data.c[0] * x[1] - data.c[1]) ** 2 + bowl(x, data, 2)


def softmax(x, data):
    """Its least value is the entropy of the shares."""
    k = min(len(x), 4)
    shares = data.c[:k] / data.c[:k].sum()
    return bowl(x, data, k) - shares @ jax.nn.log_softmax(x[:k])


def gauge(x, data):
    k = min(len(x) // 2, 3)
    table = jnp.outer(data.c[:k], data.c[-k:])
    return jnp.sum((jnp.outer(x[:k] + 1, x[k : 2 * k] + 0.5) - table) ** 2) + bowl(x, data, 2 * k)


def unread(x, data):
    return bowl(x, data, 1 + len(x) // 4)


def singular(x, data):
    return bowl(mixed(x, data), data, 1 + len(x) // 4)


# Each of these starts on a saddle, and has no local minimum but one of value 0.
TRAPS = [product(2), product(3), product(4), product(4, -1), ridge, quartic, inflection]
DEGENERATE = [collinear, softmax, gauge, unread, singular]
KINDS = [*TRAPS, network, peak, tail, *DEGENERATE]


@jax.jit
def landscape(x, kind, data, floor):
    return floor + jax.lax.switch(kind, KINDS, x, data)


def solved(n, dtype, members, **options):
    """The values above the least, the statuses and the gradients, with a row for each kind."""
    rng, shape = np.random.default_rng(n), (len(KINDS), members)
    normal = rng.normal(size=(*shape, n))
    data = Data(
        2 ** rng.uniform(-1, 1, (*shape, 6)),
        10 ** rng.uniform(-2, 0, (*shape, n)),
        rng.normal(size=(*shape, n)),
        normal / np.linalg.norm(normal, axis=-1, keepdims=True),
    )
    data = jax.tree.map(lambda a: a.reshape(-1, a.shape[-1]).astype(dtype), data)
    kinds, floors = np.repeat(np.arange(len(KINDS)), members), np.resize([0, 1], len(data.c))
    starts = np.zeros((len(kinds), n), dtype)
    starts[kinds == KINDS.index(peak), 1] = 25

    def solve(member):
        x0, *args = member
        result = adaptax.minimize(landscape, x0, args=tuple(args), max_steps=5000, **options)
        shares = args[1].c[: min(n, 4)] / args[1].c[: min(n, 4)].sum()
        least = args[2] - jnp.where(args[0] == KINDS.index(softmax), shares @ jnp.log(shares), 0)
        return result.value - least, result.status, result.grad_evals

    found = jax.lax.map(solve, (starts, kinds, data, floors.astype(dtype)))
    return np.reshape(found, (3, *shape))
