"""Banded products and factors against NumPy's dense ones."""

import jax
import numpy as np
import pytest

from rootmix_jax.kernels import banded


@jax.jit
def results(band, vector):
    full = banded.full_band(band)
    factor = banded.factorise(banded.with_row_sums(band))
    solved = factor.backward(factor.forward(vector[None])[0] / factor.pivots)
    return banded.matvec(full, vector), banded.values_of(band, vector), solved


@pytest.mark.parametrize(("diagonals", "size"), [(1, 1), (1, 9), (2, 97), (7, 20), (40, 130)])
def test_diagonal_narrow_and_wide_bands(diagonals, size):
    rng = np.random.default_rng(0)
    band = rng.uniform(-1, 1, (diagonals, size)) * (np.arange(diagonals)[:, None] + np.arange(size) < size)
    band[0] += 2 * diagonals
    upper, vector = sum(np.diag(row[: size - b], b) for b, row in enumerate(band)), rng.normal(size=size)
    matrix = upper + np.triu(upper, 1).T
    expected = matrix @ vector, vector @ matrix @ vector, np.linalg.solve(matrix, vector)
    for found, truth in zip(results(band, vector), expected, strict=True):
        np.testing.assert_allclose(found, truth, rtol=1e-10, atol=1e-12)
