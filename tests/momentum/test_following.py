"""Optimisers in loops that change their updates, against NumPy's and SciPy's answers."""

import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import METHODS, quadratic, train
from numpy.testing import assert_allclose

import adaptax

COUNT, N, STEPS = 24, 6, 1500
RNG = np.random.default_rng(0)
A = RNG.normal(size=(COUNT, 24, N)) * np.logspace(0, 1, N)
Y = np.einsum("kij,kj->ki", A, 10 * RNG.normal(size=(COUNT, N))) + RNG.normal(size=(COUNT, 24))
X0 = np.where(np.arange(COUNT)[:, None] % 3, 1.0, np.zeros(N))
TRAINED = np.arange(N) < 4
project = optax.projections


def same(x, *_):
    return x


def mean_square(r):
    return jnp.mean(r**2)


def shortened(u, *_):
    return u / jnp.maximum(1, jnp.linalg.norm(u))


def least_squares(a, y):
    return np.linalg.lstsq(a, y)[0]


def ridge(a, y):
    return np.linalg.solve(a.T @ a + len(y) / 2 * np.eye(N), a.T @ y)


def frozen(a, y):
    return np.r_[least_squares(a[:, :4], y - a[:, 4:].sum(1)), 1, 1]


def non_negative(a, y):
    return scipy.optimize.nnls(a, y)[0]


def in_ball(a, y):
    def solution(multiplier):
        return np.linalg.solve(a.T @ a + multiplier * np.eye(N), a.T @ y)

    return solution(scipy.optimize.brentq(lambda m: np.linalg.norm(solution(m)) - 5, 0, 1e9))


def on_simplex(a, y):
    return non_negative(np.r_[a, np.full((1, N), 1e6)], np.r_[y, 20e6])


def robust(a, y):
    x = least_squares(a, y)
    for _ in range(300):  # Iteratively reweighted least squares.
        root = np.sqrt(np.tanh(a @ x - y) / (a @ x - y))
        x = least_squares(root[:, None] * a, root * y)
    return x


def case(answer=least_squares, before=same, after=same, loop=same, loss=mean_square):
    """`before(g, x)` and `after(u, k)` are links, and `loop(x, k)` acts on the new parameters."""
    return dict(answer=answer, before=before, after=after, loop=loop, loss=loss)


def log_cosh(r):
    return optax.log_cosh(r).mean()


def keep_frozen(x, k):
    return jnp.where(TRAINED, x, 1)


CASES = {
    "clip the gradient's norm": case(before=shortened),
    "clip its entries": case(before=lambda g, x: jnp.clip(g, -1, 1)),
    "decay": case(ridge, before=lambda g, x: g + x),
    "clip the update's norm": case(after=shortened),
    "clip the update's entries": case(after=lambda u, k: jnp.clip(u, -0.3, 0.3)),
    "shrink": case(after=lambda u, k: u / 100),
    "stretch": case(after=lambda u, k: 3 * u),
    "warm up late": case(after=lambda u, k: u * jnp.clip(k / 100 - 1, 0, 1)),
    "freeze": case(frozen, after=lambda u, k: u * TRAINED, loop=keep_frozen),
    "clip and freeze": case(frozen, after=lambda u, k: 9 * shortened(u / 9), loop=keep_frozen),
    "non-negative": case(non_negative, loop=lambda x, k: project.projection_non_negative(x)),
    "ball": case(in_ball, loop=lambda x, k: project.projection_l2_ball(x, 5.0)),
    "simplex": case(on_simplex, loop=lambda x, k: project.projection_simplex(x, 20.0)),
    "replace": case(loop=lambda x, k: jnp.where((k == 9) | (k == 600), -40.0, x)),
    "log cosh": case(robust, loss=log_cosh),
    "clipped log cosh": case(robust, after=shortened, loss=log_cosh),
    "log of the mean square": case(loss=lambda r: jnp.log(mean_square(r))),
}


@functools.cache
def answers(name):
    return np.array([CASES[name]["answer"](a, y) for a, y in zip(A, Y, strict=True)])


def path(optimizer, valued, index, a, y, x0):
    """The last points of the loop in one of the cases, which all share a compilation."""

    def chosen(fun, *arguments):
        branches = [functools.partial(fun, case) for case in CASES.values()]
        return jax.lax.switch(index, branches, *arguments)

    def evaluate(case, x):
        value, grad = jax.value_and_grad(lambda x: case["loss"](a @ x - y))(x)
        return value, case["before"](grad, x)

    def apply(case, x, update, k):
        return case["loop"](x + case["after"](update, k).astype(x.dtype), k)

    def step(carry, k):
        x, state = carry
        value, grad = chosen(evaluate, x)
        update, state = optimizer.update(grad, state, x, value=value if valued else None)
        x = chosen(apply, x, update, k)
        return (x, state), x

    return jax.lax.scan(step, (x0, optimizer.init(x0)), jnp.arange(STEPS))[1][-20:]


OPTIMIZERS = {
    "hb": adaptax.adaptive_hb(),
    "nag": adaptax.adaptive_nag(),
    "dense": adaptax.adaptive_auto(),
    "limited": adaptax.adaptive_auto(metric="limited"),
}


@pytest.mark.parametrize(
    ("name", "valued", "kind"),
    [
        *((name, False, "float32") for name in ("hb", "limited")),
        pytest.param("dense", False, "float32", marks=pytest.mark.core),
        *((name, True, "float64") for name in ("nag", "dense")),
    ],
)
def test_converges_to_the_fixed_point_of_the_whole_loop(name, valued, kind, optimised):
    with jax.enable_x64(kind == "float64"):
        run = jax.jit(jax.vmap(functools.partial(path, OPTIMIZERS[name], valued), (None, 0, 0, 0)))
        for index, label in enumerate(CASES):
            ends, right = run(index, *(z.astype(kind) for z in (A, Y, X0))), answers(label)
            errors = abs(np.asarray(ends) - right[:, None]).max((1, 2)) / (1 + abs(right).max(1))
            assert np.all(errors < (1e-6 if kind == "float64" else 1e-3)), label


S = np.geomspace(1, 100, N, dtype=np.float32)
CENTRE = np.array([30, -2, 5, -7, 1, 9], np.float32)


def slope(x):
    return S.astype(x.dtype) * (x - CENTRE.astype(x.dtype))


@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_every_method_is_clipped_and_projected_on_a_mixed_tree(method, strict):
    links = optax.clip_by_global_norm(9.0), optax.keep_params_nonnegative()
    optimizer = optax.chain(getattr(adaptax, f"adaptive_{method}")(), *links)

    def grad(p):
        return dict(a=slope(p["a"]), b=[2 * (p["b"][0] + 1), None])

    x, state, _ = train(optimizer, grad, dict(a=jnp.ones(N), b=[jnp.ones((2, 2)), None]), 3000)
    for found in (x, adaptax.get_iterate(state, x)):
        assert_allclose(found["a"], CENTRE.clip(0), atol=2e-3)
        assert not found["b"][0].any()


@pytest.mark.parametrize("method", ["gd", "nag", "hb"])
def test_updates_applied_as_given_are_those_without_params(method, dtype):
    """From afar on a flat function, which makes for retreats, and on past convergence."""
    optimizer = getattr(adaptax, f"adaptive_{method}")()
    blind = optax.GradientTransformation(optimizer.init, lambda g, s, _: optimizer.update(g, s))

    def run(optimizer, x0):
        return train(optimizer, lambda x: jnp.exp(x) - S.astype(dtype), x0, 300)[2]

    starts = -np.random.default_rng(0).uniform(0, 30, (20, N)).astype(dtype)
    followed, plain = (jax.vmap(functools.partial(run, o))(starts) for o in (optimizer, blind))
    np.testing.assert_array_equal(followed, plain)


def test_the_published_form_does_not_follow():
    optimizer = adaptax.adaptive_hb(100.0, safeguard=False)
    x = jnp.zeros(N)
    state = optimizer.update(slope(x), optimizer.init(x), x)[1]
    chex.assert_trees_all_equal(*(optimizer.update(slope(x), state, p) for p in (x + 7, None)))


def test_a_projected_loop_is_as_quick_as_the_solver(x64):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(200, 200)))[0]
    a = np.geomspace(1, 100, 200)[:, None] * axes
    y = a @ (rng.normal(size=200) + 1)

    def fun(x):
        return jnp.sum((a @ x - y) ** 2) / 2

    x0, right = jnp.ones(200), non_negative(a, y)
    solved = adaptax.minimize(fun, x0, method="hb", bounds=(0, None), rtol=1e-10)
    path = train(adaptax.adaptive_hb(), jax.grad(fun), x0, 2000, None, jax.nn.relu)[2]
    as_close = np.linalg.norm(path - right, axis=1) <= np.linalg.norm(solved.x - right)
    assert solved.success and as_close[: int(1.25 * solved.grad_evals)].any()


@pytest.mark.parametrize("make", [adaptax.adaptive_hb, adaptax.adaptive_auto])
def test_recovers_when_parameters_that_were_not_finite_are_replaced(make):
    def spoil(x):
        return jnp.where(x[0] > 3, jnp.nan, x)

    x, state, _ = train(make(), slope, jnp.zeros(N), 40, None, spoil)
    assert jnp.isnan(x).any()
    assert_allclose(train(make(), slope, jnp.ones(N), 400, state)[0], CENTRE, atol=1e-3)


@pytest.mark.parametrize("method", ["hb", "auto"])
def test_a_stepper_follows_a_projected_x(method):
    init, step = adaptax.stepper(method)
    state = init(jnp.ones(N))
    for _ in range(200):
        value = dict(value=quadratic(state.x, S, CENTRE) - 1e4) if method == "auto" else {}
        state = step(state, slope(state.x), **value)
        state = state._replace(x=jax.nn.relu(state.x))
    assert_allclose(state.x, CENTRE.clip(0), atol=1e-3)


def test_a_value_rejects_a_step_that_the_gradients_would_accept():
    optimizer, x = adaptax.adaptive_auto(), jnp.ones(1)
    update = jax.jit(optimizer.update)
    state = optimizer.init(x)
    for _ in range(5):  # Past the first step, which gradients alone have to vouch for.
        kept, (change, state) = x, update(x, state, x, value=x[0] ** 2 / 2)
        x = x + change
    x, true = kept, (kept[0] + change[0]) ** 2 / 2
    for value, kept in ((true, x + change), (6.0, x), (jnp.nan, x)):
        back, new = update(x + change, state, x + change, value=value)
        assert_allclose(adaptax.get_iterate(new, x + change + back), kept, rtol=1e-6)


@pytest.mark.core
def test_in_multi_steps_with_donation():
    chain = optax.chain(adaptax.adaptive_hb(), optax.clip_by_global_norm(1.0))
    optimizer = optax.MultiSteps(chain, 2)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(x, state, noise):
        update, state = optimizer.update(slope(x) + noise, state, x)
        return jax.nn.relu(x + update), state

    x = jnp.ones(N)
    state = optimizer.init(x)
    for k in range(1000):
        x, state = step(x, state, (-1.0) ** k)
    assert_allclose(x, CENTRE.clip(0), atol=1e-3)


def test_params_may_be_a_whole_equinox_model():
    model, optimizer = eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0)), adaptax.adaptive_hb()
    arrays = eqx.filter(model, eqx.is_array)
    updates, state = optimizer.update(arrays, optimizer.init(arrays), model)
    chex.assert_trees_all_equal(state.point, arrays)
    chex.assert_trees_all_close(optimizer.update(arrays, optimizer.init(arrays))[0], updates)


@pytest.mark.parametrize("make", [adaptax.adaptive_nag, adaptax.adaptive_auto])
def test_the_derivative_of_a_projected_loop_matches_differences(make, x64):
    def end(centre):
        def grad(x):
            return S * (x - centre)

        return train(make(), grad, jnp.ones(N), 30, None, jax.nn.relu)[0].sum()

    centre, direction = np.float64(CENTRE), np.random.default_rng(0).normal(size=N)
    value_and_grad = jax.jit(jax.value_and_grad(end))
    (up, _), (down, _) = (value_and_grad(centre + h * direction) for h in (1e-4, -1e-4))
    assert_allclose(value_and_grad(centre)[1] @ direction, (up - down) / 2e-4, rtol=1e-2)


def test_l_is_held_where_a_clip_and_a_bound_leave_nothing_to_move(optimised):
    """Or it halves until the update overflows."""
    links = optax.clip_by_global_norm(9.0), optax.keep_params_nonnegative()
    optimizer = optax.chain(adaptax.adaptive_nag(), *links)

    def run(x0):
        return train(optimizer, lambda x: jnp.r_[slope(x[:N]), 2 * (x[N:] + 1)], x0, 3000)[0]

    starts = 1 + np.random.default_rng(0).random((300, N + 4), np.float32) / 10
    assert abs(jax.jit(jax.vmap(run))(starts)[:, :N] - CENTRE.clip(0)).max() < 2e-3


def test_the_rounding_of_a_projection_is_not_taken_for_a_scaled_step(dtype, optimised):
    """At a solution on the simplex, rounding moves all of the support along the update."""
    rng = np.random.default_rng(0)
    centres = np.c_[30 + rng.random((400, 2)) / 2, -rng.uniform(30, 90, (400, 4))].astype(dtype)

    def run(centre):
        x0, onto = jnp.full(N, 1 / N, dtype), project.projection_simplex
        return train(adaptax.adaptive_hb(), lambda x: x - centre, x0, 600, None, onto)[2][200:]

    first = (1 + centres[:, 0] - centres[:, 1]) / 2
    assert abs(jax.jit(jax.vmap(run))(centres)[:, :, 0] - first[:, None]).max() < 1e-3
