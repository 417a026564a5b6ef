"""Statuses on families of problems whose answer is known by construction."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from adaptax import Status, minimize


# Each can be met if the gap is negative, and not if it is positive.
def slab(x, origin, w, gap):
    return jnp.stack([w @ origin - w @ x, w @ x - w @ origin - gap])


def cycle(x, origin, w, gap):
    return jnp.stack([x[0] - x[1] - 1, x[1] - x[2] - 1, x[0] - x[2] - 2 + jnp.maximum(gap, 0)])


def balls(x, origin, w, gap):
    other = origin + (4 + gap) * w / jnp.linalg.norm(w)
    return jnp.stack([4 - jnp.sum((x - origin) ** 2), 4 - jnp.sum((x - other) ** 2)])


def one_at_a_time(fun):
    return jax.jit(lambda *rows: jax.lax.map(lambda row: fun(*row), rows))


@pytest.mark.parametrize("over", [one_at_a_time, jax.vmap])
def test_feasible_and_contradictory_constraints_wherever_the_origin_is(dtype, over):
    rng, shifts = np.random.default_rng(0), [0, 1e2, 5e3, 1e5 if dtype is np.float32 else 1e8]
    cases = np.array(list(itertools.product(range(3), shifts, [1, -1], [0, 1], range(3))))
    kind, shift, gap, near, _ = cases.T
    target = rng.integers(-3, 4, (len(cases), 3))
    w = rng.integers(1, 4, target.shape) * rng.choice([-1, 1], target.shape)
    origin = shift[:, None] * np.ones(3)

    def solve(kind, origin, target, w, gap, x0):
        def values(x):
            """All as three inequalities and their opposites, so that one program serves."""
            first, third = (jnp.tile(c(x, origin, w, gap), 3) for c in (slab, balls))
            second = jnp.concatenate([c := cycle(x, origin, w, gap), -c])
            return jnp.where(kind == 0, first, jnp.where(kind == 1, second, third))

        def loss(x):
            return jnp.sum((x - origin - target) ** 2)

        found = minimize(loss, x0, constraints=dict(type="ineq", fun=values), max_steps=5000)
        return found.status, -values(found.x).min()

    rows = kind, origin, target, w, gap, near[:, None] * origin
    status, violation = map(np.asarray, over(solve)(*(row.astype(dtype) for row in rows)))
    assert np.all(status[gap > 0] == Status.INFEASIBLE)
    # In float32 a ball far from the origin is only a few hundred roundings wide.
    coarse = (kind == 2) & (shift > 0) & (dtype is np.float32)
    assert np.all(status[(gap < 0) & ~coarse] == Status.CONVERGED)
    assert not np.any(status[gap < 0] == Status.INFEASIBLE)
    solved = status == Status.CONVERGED
    assert np.all(violation[solved] <= 30 * np.finfo(dtype).eps * (4 + shift[solved]))


@pytest.mark.parametrize("options", [{}, dict(metric="dense")])
def test_a_constraint_that_hides_a_large_constant_is_met_to_its_own_rounding(options):
    def values(x):
        return (x @ x + 1000) - 1000 - 0.123

    found = minimize(jnp.sum, jnp.ones(2), constraints=dict(type="eq", fun=values), **options)
    assert found.success and abs(found.x @ found.x - 0.123) < 3e-4


def least_on_the_orthant(h):
    """That of x.h.x over unit vectors x >= 0, which is an eigenvalue of a principal submatrix."""
    subsets = (s for k in range(len(h)) for s in itertools.combinations(range(len(h)), k + 1))
    pairs = (np.linalg.eigh(h[np.ix_(s, s)]) for s in subsets)
    return min(
        a for w, v in pairs for a, u in zip(w, v.T, strict=True) if abs(sum(np.sign(u))) == len(u)
    )


@pytest.mark.parametrize(
    "options",
    [
        dict(bounds=(0, None), constraints=dict(type="ineq", fun=lambda x: 1 - x @ x)),
        dict(bounds=(0, 1)),
        dict(bounds=(-1, 0), metric="limited"),
    ],
)
def test_a_corner_with_no_slope_is_a_minimum_only_if_no_feasible_direction_falls(options):
    h = np.random.default_rng(0).normal(size=(100, 4, 4))
    h = h + h.mT + 1.5 * np.eye(4)
    found = jax.vmap(lambda h: minimize(lambda x: x @ h @ x, jnp.zeros(4), **options))(h)
    falls = np.array([least_on_the_orthant(each) < 0 for each in h])
    assert 10 < falls.sum() < 90 and found.success.mean() > 0.95
    assert np.all(found.value[falls] < 0) and found.success[~falls].all()


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_an_unbounded_linear_program_diverges_promptly(kind):
    """Along the ray the constraints are constant, and the objective falls."""
    rng = np.random.default_rng(0)
    a, c = rng.normal(size=(30, 3, 6)), rng.normal(size=(30, 6))
    ray, inside = rng.random((2, 30, 6))

    def solve(a, c, ray, inside):
        ray /= jnp.linalg.norm(ray)
        a, c = a - jnp.outer(a @ ray, ray), c - (c @ ray + 1) * ray
        plane = dict(type=kind, fun=lambda x: a @ (inside - x))
        return minimize(
            lambda x: c @ x, jnp.ones(6), bounds=(0, None), constraints=plane, max_steps=5000
        )

    found = jax.vmap(solve)(a, c, ray, inside)
    # In float32, about one in a hundred zigzags along a constraint instead, or stalls there.
    statuses = found.status.tolist()
    assert set(statuses) <= {Status.DIVERGED, Status.MAX_STEPS, Status.STALLED}
    assert statuses.count(Status.DIVERGED) >= 28
