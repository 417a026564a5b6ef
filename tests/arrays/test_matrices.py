"""Our factorisations, against JAX's own."""

import jax
import numpy as np
import pytest

from adaptax._arrays.matrices import LU

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("n", [1, 2, 7, 33])
def test_the_permutation_of_an_lu_factorisation_is_that_of_its_swaps(n):
    matrices = np.random.default_rng(n).standard_normal((20, n, n))
    found = jax.jit(jax.vmap(LU.of))(matrices).permutation
    np.testing.assert_array_equal(found, jax.lax.linalg.lu(matrices)[2])
