import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from rootmix_jax.kernels import small_matrices


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_factors_and_solves_match_numpy(size):
    rng = np.random.default_rng(size)
    factors, vectors = rng.normal(size=(7, size, size)), rng.normal(size=(7, size))
    matrices = factors @ factors.mT + 0.1 * np.eye(size)
    cholesky, inverses = np.linalg.cholesky(matrices), np.linalg.inv(matrices)
    solutions = np.einsum("nab,nb->na", inverses, vectors)

    whitening, log_determinant = jax.jit(small_matrices.whitening)(matrices)
    assert_allclose(jax.jit(small_matrices.cholesky)(matrices), cholesky, atol=1e-12)
    assert_allclose(whitening, np.linalg.inv(cholesky), atol=1e-12)
    assert_allclose(log_determinant, -np.linalg.slogdet(matrices)[1] / 2)
    assert_allclose(jax.jit(small_matrices.matvec)(inverses, vectors), solutions)

    solved = small_matrices.solve_planes(jax.jit(small_matrices.to_planes)(matrices), list(vectors.T))
    assert_allclose(np.transpose(solved.inverse), inverses)
    assert_allclose(np.transpose(solved.solution), solutions)
    assert_allclose(solved.quadratic_form, (solutions * vectors).sum(1))
    assert_allclose(np.prod(solved.pivots, axis=0), np.linalg.det(matrices))
