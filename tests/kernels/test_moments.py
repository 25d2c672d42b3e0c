import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from rootmix_jax.kernels.components import Components
from rootmix_jax.kernels.moments import component_moments

MEAN = np.array([0.3, -1.0, 0.7])
FULL = np.array([[1.0, 0.4, -0.3], [0.4, 0.8, 0.1], [-0.3, 0.1, 0.5]])


@pytest.mark.parametrize("covariance", [FULL, np.diag(FULL)], ids=["full", "diagonal"])
@pytest.mark.parametrize("highest", [2, 5], ids=["unrolled", "by degree"])
def test_mixed_moments_match_gauss_hermite(covariance, highest):
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    index = np.indices((8, 8, 8)).reshape(3, -1).T
    matrix = covariance if covariance.ndim == 2 else np.diag(covariance)
    points = MEAN + nodes[index] @ np.linalg.cholesky(matrix).T
    orders = tuple(itertools.product(range(highest + 1), repeat=3))
    expected = (weights / weights.sum())[index].prod(1) @ (points[:, None] ** np.array(orders)).prod(-1)
    components = Components(np.ones(1), MEAN[None], covariance[None])
    assert_allclose(
        jax.jit(component_moments, static_argnums=1)(components, orders)[:, 0], expected, rtol=1e-10
    )
