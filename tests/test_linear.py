import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose

from adaptax import solve

A = 3 * np.eye(20, dtype=int) - np.eye(20, k=1, dtype=int) - np.eye(20, k=-1, dtype=int)
B = np.arange(20)


@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csr_array, sparse.BCOO.fromdense, lambda a: lambda x: a @ x]
)
def test_every_form_of_matrix(form, dtype):
    result = solve(form(A), B)
    assert result.success and result.x.dtype == dtype
    assert_allclose(result.x, np.linalg.solve(A, B), atol=2e-3)


def test_a_preconditioner_saves_steps(x64):
    scale = np.geomspace(1, 100, 20)
    a = scale[:, None] * A * scale
    plain, helped = solve(a, B), solve(a, B, preconditioner=lambda r: r / np.diag(a))
    assert helped.success and 10 * helped.steps < plain.steps
    assert np.linalg.norm(a @ helped.x - B) <= 1e-8 * np.linalg.norm(B)


def test_bad_systems():
    assert not solve(np.diag([1.0, -1.0]), np.ones(2)).success
    for arguments in ((A[:3], B), (A, B[:3]), (A, B, B[:3])):
        with pytest.raises(ValueError, match="shape"):
            solve(*arguments)
