"""Each numbered inequality of docs/guarantee.md, at every step, on generated functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adaptax

COUNT, N, STEPS = 200, 5, 60


class Functions:
    """f(x) = mu |x|^2 / 2 + (L - mu) sum(h(A x)), with |A| = 1 and 0 <= h'' <= 1.

    h is quadratic between two random knots, which may be infinite, and linear beyond them. Its
    least value is h(0) = 0, so x* = 0 and f* = 0. Arrays hold the steps, the functions and then x.
    """

    def __init__(self):
        rng = np.random.default_rng(0)
        a = rng.normal(size=(COUNT, N + 2, N)) * 10 ** rng.uniform(-2, 0, (COUNT, 1, N))
        self.a = a / np.linalg.norm(a, 2, axis=(1, 2), keepdims=True)
        knots = 10 ** rng.uniform(-3, 1, (2, COUNT, N + 2))
        self.knots = np.where(rng.random((COUNT, 1)) < 0.2, np.inf, knots)
        self.lipschitz, self.q = 10 ** rng.uniform(-3, 3, COUNT), 10 ** rng.uniform(-4, 0, COUNT)
        self.mu, self.x0 = self.q * self.lipschitz, rng.normal(size=(COUNT, N))

    def _parts(self, x):
        r = np.einsum("cij,...cj->...ci", self.a, x)
        return r, np.clip(r, -self.knots[0], self.knots[1])

    def value(self, x):
        r, slope = self._parts(x)
        curved = np.sum(slope * (r - slope / 2), -1)
        return self.mu / 2 * square(x) + (self.lipschitz - self.mu) * curved

    def grad(self, x):
        curved = np.einsum("cij,...ci->...cj", self.a, self._parts(x)[1])
        return self.mu[:, None] * x + (self.lipschitz - self.mu)[:, None] * curved


F = Functions()


def square(x):
    return np.sum(x**2, -1)


def points(make, misled, dtype):
    """Where the gradients are taken. A `misled` estimator reads rates from 0 to far above 1."""

    def update(grad, state, x, bound):
        return make(bound).update(grad, state, x, lipschitz=bound)

    rng, bound, path = np.random.default_rng(1), F.lipschitz.astype(dtype), [F.x0.astype(dtype)]
    state, step = jax.vmap(lambda x, b: make(b).init(x))(path[0], bound), jax.jit(jax.vmap(update))
    for _ in range(STEPS):
        if misled:
            noise = jnp.asarray(rng.normal(0.3, 1, (COUNT, 1)) * np.ones(5), dtype)
            state = state._replace(ratios=noise)
        change, state = step(F.grad(path[-1]).astype(dtype), state, path[-1], bound)
        path.append(path[-1] + np.asarray(change))
    return np.float64(path)


def holds(left, right, size, dtype):
    """left <= right, but for the rounding of terms of this size, and short of underflow."""
    info = np.finfo(dtype)
    return np.all(left <= right + 100 * info.eps * size + info.tiny**0.5)


def recent(sizes):
    """The greatest of each size and the two before it, whose rounding it carries."""
    padded = np.r_[sizes[:1], sizes[:1], sizes]
    return np.maximum.reduce([padded[:-2], padded[1:-1], padded[2:]])


@pytest.mark.parametrize("form", ["safeguarded", "misled", "published"])
def test_gradient_descent(form, dtype):
    def make(bound):
        published = dict(lipschitz=bound, safeguard=False) if form == "published" else {}
        return adaptax.adaptive_gd(**published)

    x = points(make, form == "misled", dtype)
    g, q = F.grad(x), F.q
    norm, size = np.sqrt(square(g)), F.lipschitz * np.sqrt(square(x[:-1]))
    length = F.lipschitz * np.sqrt(square(np.diff(x, axis=0)))  # (1 + r) |g|.
    assert holds(norm[:-1], length, size, dtype)
    assert holds(norm[1:], np.maximum((1 - q) * norm[:-1], length - norm[:-1]), size, dtype)  # (1)
    rate = 1 - q / 3 if form == "misled" else 1 - q
    assert holds(length, (1 + rate) * norm[:-1], size, dtype)  # (2)
    assert holds(norm[1:], rate * norm[:-1], size, dtype)


@pytest.mark.parametrize("misled", [False, True])
def test_nesterov(misled, dtype):
    y = points(lambda _: adaptax.adaptive_nag(), misled, dtype)
    lipschitz, mu, q, t = F.lipschitz, F.mu, F.q, F.q / 3
    iterates = np.r_[y[:1], y[:1], y - F.grad(y) / lipschitz[:, None]]
    last, x, new = iterates[:-2], iterates[1:-1], iterates[2:]
    size = lipschitz * recent(square(x) + square(y))

    def check(left, right):
        assert holds(left, right, size, dtype)

    # y = x + beta d with beta in [0, 1]. The first gradient's step is plain, so beta_1 = 0.
    d, z = x - last, (1 - t[:, None]) * x
    beta = np.sum((y - x) * d, -1) / np.maximum(square(d), 1e-300)
    ahead = x + beta.clip(0, 1)[..., None] * d
    assert holds(np.sqrt(square(y - ahead)), 0, np.sqrt(size / lipschitz), dtype)
    assert np.median(beta) > 0.3

    for point in (z, x):  # (3)
        left = F.value(new) + lipschitz / 2 * square(new - point)
        check(left, F.value(point) + (lipschitz - mu) / 2 * square(y - point))
    check(F.value(z), (1 - t) * F.value(x) - mu * t * (1 - t) / 2 * square(x))  # (4)
    w = d + t[:, None] * last
    right = (1 - t) * (lipschitz * square(w) + mu * t * square(x))
    check((lipschitz - mu) * square(y - z), right)  # (5)
    energy = F.value(x) + lipschitz / 2 * square(w)
    check(F.value(new) + lipschitz / 2 * square(new - z), (1 - t) * energy)  # (6)
    check(F.value(x), (1 + q / 9) * (1 - t) ** np.arange(len(x))[:, None] * F.value(x[0]))
    check(F.value(new) + lipschitz / 2 * square(new - x), F.value(x) + lipschitz / 2 * square(d))


def test_the_factor_of_cauchy_schwarz_over_its_whole_range():
    q, beta = np.meshgrid(np.geomspace(1e-9, 1, 200), np.linspace(0, 1, 101))
    theta = beta / (1 - q / 3)
    assert np.all((1 - q) * (theta**2 + (1 - theta) ** 2 / 3) <= 1 - q / 3 + 1e-15)
