"""What is ambiguous is refused, and a derived number is right or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import quadratic

import adaptax
from adaptax._arrays import mesh

SPECTRUM = np.geomspace(1, 100, 20)


@pytest.mark.parametrize(
    "x0", [dict(w=[0, 0], b=0.0), ([[1, 2]], np.ones(2))], ids=["dict", "nested"]
)
def test_a_list_of_integers_among_floats_is_refused_with_both_spellings(x0):
    with pytest.raises(TypeError, match=r"floats to optimise it, as in \[.*\.0.* np\.array\(\["):
        adaptax.minimize(optax.tree.sum, x0)


@pytest.mark.parametrize(
    "bounds",
    [
        [[0, 1], [0, 1]],
        ((0, 1), (0, 1)),
        ((0, 0), (1, 2)),
        np.array([[0, 1], [2, 3]]),
        [[0, None], [1, 2]],
    ],
)
def test_bounds_with_two_readings_are_refused_with_both_spellings(bounds):
    with pytest.raises(ValueError, match=r"write \(\[0, .*\]\), and for .* \[\(0, "):
        adaptax.minimize(jnp.sum, jnp.ones(2), bounds=bounds)


def test_so_is_a_traced_square_of_them():
    with pytest.raises(ValueError, match="two ways"):
        jax.eval_shape(lambda b: adaptax.minimize(jnp.sum, jnp.ones(2), bounds=b), jnp.eye(2))


def test_a_collective_under_pmap_is_refused():
    def solve(a):
        return adaptax.minimize(lambda x: jax.lax.psum((x - a) ** 2, "d"), 0.0).x

    with pytest.raises(ValueError, match="collective over the axis 'd'"):
        jax.pmap(solve, axis_name="d")(jnp.ones(1))


def test_a_given_window_runs_heavy_ball_tuned_at_every_step():
    grad, options = jax.grad(quadratic), dict(args=SPECTRUM, rtol=0, max_steps=60, history=True)
    result = adaptax.minimize(quadratic, jnp.zeros(20), window=5, **options)
    optimizer, x, norms = adaptax.adaptive_hb(window=5), jnp.zeros(20), []
    state = optimizer.init(x)
    for _ in range(61):
        norms.append(jnp.linalg.norm(g := grad(x, SPECTRUM)))
        updates, state = optimizer.update(g, state)
        x = optax.apply_updates(x, updates)
    assert np.allclose(result.history.grad_norm, norms, rtol=0.01, atol=1e-3)

    def steps(window):
        return adaptax.minimize(
            quadratic, jnp.zeros(4), args=SPECTRUM[::5], rtol=1e-5, window=window
        )

    swept = jax.vmap(steps)(jnp.array([1, 5, jnp.inf, 100]))
    assert len(set(swept.steps[:3].tolist())) == 3 and swept.success.tolist() == [1, 1, 1, 0]
    assert "1 of 4: A traced window must be" in swept.message


def test_the_derivative_at_a_stall_is_nan_at_a_kink_and_right_at_rounding():
    @jax.jit
    @jax.value_and_grad
    def answer(a, weight):
        return adaptax.minimize(
            lambda x: weight * abs(x - a) + (3 * x - a) ** 2 / 10, 0.0, rtol=1e-12
        ).x

    x, slope = answer(1.0, 2.0)
    assert np.isclose(x, 1) and np.isnan(slope)
    assert np.allclose([answer(a, 0.0)[1] for a in np.linspace(1, 2, 10, dtype="f")], 1 / 3)


def test_what_depends_on_the_steps_has_no_known_derivative():
    def fields(lipschitz):
        r = adaptax.minimize(
            quadratic, jnp.zeros(20), args=SPECTRUM, lipschitz=lipschitz, rtol=0, max_steps=5
        )
        return jnp.stack([r.grad_norm, r.rate, r.mu, r.lipschitz])

    assert np.isnan(jax.jacfwd(fields)(150.0)).all()


def test_a_value_that_a_custom_rule_closes_over_is_followed_or_refused():
    def answer(a):
        shifted = jax.custom_jvp(lambda x: x + a)
        shifted.defjvp(lambda primals, dots: (shifted(*primals), *dots))
        return adaptax.minimize(lambda x: (a * shifted(x)) ** 2, 0.0, method="hb", rtol=1e-6).x

    assert np.isclose(jax.grad(answer)(2.0), -1)
    with pytest.raises(NotImplementedError, match="closes over"):
        jax.jit(jax.grad(answer))(2.0)


def test_a_mixed_second_derivative_passes_through_relu():
    def answer(a, b):
        return adaptax.minimize(
            lambda x: (x - a * b) ** 2 + jax.nn.relu(x) ** 2, 0.0, method="hb", rtol=1e-6
        ).x

    assert np.isclose(jax.grad(jax.grad(answer), 1)(1.0, 2.0), 0.5)


def test_errors_are_nan_after_a_failure_and_on_a_bound():
    def fun(x):
        return quadratic(x, SPECTRUM[:3], jnp.array([-1.0, 1, 1]))

    fits = (adaptax.minimize(fun, jnp.full(3, 5.0), bounds=(0, None), max_steps=n) for n in (1, 99))
    failed, bounded = (adaptax.covariance(fun, fit) for fit in fits)
    assert np.isnan(failed.matrix).all() and "not a success" in failed.message
    assert np.allclose(bounded.standard_errors, [np.nan, *SPECTRUM[1:3] ** -0.5], equal_nan=True)


def test_errors_after_a_projection_are_refused():
    prox, args = adaptax.prox.projection(optax.projections.projection_simplex), SPECTRUM[:3]
    fit = adaptax.minimize(quadratic, jnp.zeros(3), args=args, prox=prox, rtol=1e-4)
    with pytest.raises(ValueError, match="as bounds or constraints"):
        adaptax.covariance(quadratic, fit, args=args)
    assert np.isnan(
        jax.jit(lambda r: adaptax.covariance(quadratic, r, args=args).matrix)(fit)
    ).all()


@pytest.mark.parametrize("least", [1.0, -1.0, 1e-9])
def test_mu_is_right_or_nan(least, dtype):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 50)))[0].astype(dtype)
    spectrum = np.r_[least, np.geomspace(1.2, 1e4, 49)].astype(dtype)

    def estimate(**options):
        return adaptax.estimate_mu(
            lambda x: quadratic(axes @ x, spectrum), np.ones(50, dtype), **options
        )

    found = estimate()
    assert np.isclose(found, least, rtol=0.01) or (np.isnan(found) and least == 1e-9)
    assert np.isnan(estimate(max_steps=20))


def cube_root(x):
    def newton(f, y):
        return jax.lax.fori_loop(0, 30, lambda _, y: y - f(y) / (3 * y * y + 1), y)

    return jax.lax.custom_root(lambda y: y**3 + y - x, x, newton, lambda g, y: y / g(1.0))


@pytest.mark.core
def test_estimates_and_roots_compile_once(compilations):
    def both():
        found = adaptax.minimize(lambda x: (cube_root(x) - 1) ** 2, 0.0, method="hb", rtol=1e-5).x
        return found, adaptax.estimate_lipschitz(lambda x: x**4, 1.0)

    both()
    compilations.clear()
    found = both()
    assert not compilations and np.allclose(found, [2, 12], atol=1e-3)


@pytest.mark.core
def test_a_sweep_runs_with_a_collective_inside_custom_root():
    def root(x):
        def gap(y):
            return y - x * jax.lax.pmean(1 + 0 * x, "all")

        return jax.lax.custom_root(gap, x, lambda f, y: y - f(y), lambda g, y: y / g(1.0))

    def solve(a):
        return adaptax.minimize(lambda x: (root(x) - a) ** 2, 0.0, method="hb", rtol=1e-6).x

    assert np.allclose(
        jax.vmap(solve, axis_name="all")(jnp.arange(300.0)), np.arange(300), rtol=1e-5
    )


def test_and_with_one_in_the_stop_when_of_a_constrained_solve():
    def solve(a):
        return adaptax.minimize(
            lambda x: jnp.sum((x - a) ** 2),
            jnp.zeros(2),
            constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
            stop_when=lambda best: jax.lax.pmean(best.steps, "all") > 1000,
        ).x

    assert np.allclose(jax.vmap(solve, axis_name="all")(jnp.linspace(0, 3, 300)), 0.5, atol=1e-3)


def test_migrate_takes_a_solvers_template_from_eval_shape():
    def solve(steps, state=None):
        return adaptax.minimize(
            quadratic, jnp.zeros(20), args=SPECTRUM, max_steps=steps, state=state
        )

    saved = solve(3).state
    state = adaptax.migrate(saved, jax.eval_shape(lambda: solve(0).state))
    assert jax.tree.all(jax.tree.map(np.array_equal, state, saved))


def test_products_in_derivative_rules_are_lowered_at_the_highest_precision():
    A = np.eye(5, dtype="f") + 1
    times = jax.custom_vjp(lambda x: A @ x)
    times.defvjp(lambda x: (A @ x, None), lambda _, c: (A.T @ c,))

    def total(b):
        flat = {"type": "eq", "fun": lambda x: times(x)[0]}
        return adaptax.minimize(
            lambda x: jnp.sum((times(x) - b) ** 2), 0 * b, constraints=flat
        ).x.sum()

    text = jax.jit(jax.grad(total)).trace(jnp.ones(5)).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_axes_are_summed_over_in_one_order():
    assert mesh.ordered(frozenset("hgfedcba")) == tuple("abcdefgh")
