import jax
import numpy as np
import pytest
import scipy.sparse.linalg
from jax.experimental import sparse
from numpy.testing import assert_allclose

from adaptax import Status, solve

A = 3 * np.eye(20, dtype=int) - np.eye(20, k=1, dtype=int) - np.eye(20, k=-1, dtype=int)
B = np.arange(20)


class Table:
    """What a pandas DataFrame looks like to NumPy."""

    def __init__(self, values):
        self.values, self.shape = values, values.shape

    def __array__(self, dtype=None, copy=None):
        return self.values


FORMS = dict(
    dense=np.asarray,
    table=Table,
    scipy=scipy.sparse.csr_array,
    function=lambda a: lambda x: a @ x,
    batched=lambda a: sparse.BCOO.fromdense(a, n_batch=1),
    **{kind: getattr(sparse, kind).fromdense for kind in ("BCOO", "BCSR", "CSR", "CSC", "COO")},
)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_matrix(form, dtype):
    result = solve(FORMS[form](A), B)
    assert result.success and result.x.dtype == dtype
    assert_allclose(result.x, np.linalg.solve(A, B), atol=2e-3)


def test_a_preconditioner_saves_steps(x64):
    scale = np.geomspace(1, 100, 20)
    a = scale[:, None] * A * scale
    plain = solve(a, B, method="hb")
    helped = solve(a, B, method="hb", preconditioner=lambda r: r / np.diag(a))
    assert helped.success and 10 * helped.steps < plain.steps
    assert np.linalg.norm(a @ helped.x - B) <= 1e-8 * np.linalg.norm(B)


@pytest.mark.core
def test_the_default_takes_the_steps_of_scaled_conjugate_gradients(x64):
    scale, path = np.geomspace(1e-3, 1e3, 20), []
    a = scale[:, None] * A * scale
    jacobi = np.diag(1 / np.diag(a))
    scipy.sparse.linalg.cg(a, B, M=jacobi, rtol=1e-8, callback=lambda x: path.append(x.copy()))
    part = solve(a, B, max_steps=5, history=True)
    assert part.status == Status.MAX_STEPS
    assert_allclose(part.x, path[4], rtol=1e-9)
    assert_allclose(part.history.value[1:6], [x @ a @ x / 2 - B @ x for x in path[:5]], rtol=1e-9)

    rest, other = (solve(a, b, state=part.state) for b in (B, B[::-1]))
    assert rest.success and rest.steps == len(path)
    assert_allclose([rest.x, other.x], np.linalg.solve(a, np.c_[B, B[::-1]]).T, rtol=1e-6)
    mu, top = np.linalg.eigvalsh(a)[[0, -1]]
    assert mu <= rest.mu < 3 * mu and top / 3 < rest.lipschitz <= 1.001 * top


def test_success_rests_on_the_true_residual(dtype):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((24, 30, 30)))[0]
    spectra = np.geomspace(1, 10 ** rng.uniform(1, 12, 24), 30).T * 10 ** rng.uniform(
        -9, 9, (24, 1)
    )
    a = (axes * spectra[:, None] @ axes.mT).astype(dtype)
    b = (rng.standard_normal((24, 30)) * 10 ** rng.uniform(-9, 9, (24, 1))).astype(dtype)
    result = jax.vmap(lambda a, b: solve(a, b, rtol=1e-4))(a, b)
    residual = np.linalg.norm(np.matvec(np.float64(a), result.x) - b, axis=1)
    true = residual <= 2e-4 * np.linalg.norm(np.float64(b), axis=1)
    assert np.all(true[result.success]) and np.all(
        result.success[spectra[:, -1] < 300 * spectra[:, 0]]
    )


def test_a_complex_system_and_a_zero_right_side():
    a = A + 1j * (np.eye(20, k=2) - np.eye(20, k=-2)) / 4
    assert_allclose(solve(a, B).x, np.linalg.solve(a, B), atol=2e-3)
    assert_allclose(solve(lambda x: a @ x, B).x, np.linalg.solve(a, B), atol=2e-3)
    still = solve(a, 0 * B)
    assert still.success and still.steps == 0 and not still.x.any()


def test_bad_systems():
    assert not solve(np.diag([1.0, -1.0]), np.ones(2)).success
    for arguments in ((A[:3], B), (A, B[:3]), (A, B, B[:3])):
        with pytest.raises(ValueError, match="shape"):
            solve(*arguments)
