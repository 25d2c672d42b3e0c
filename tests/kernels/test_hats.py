"""The mass and stiffness matrices against known spectra and sums."""

import jax
import numpy as np
import pytest
from scipy import linalg

from rootmix_jax.kernels import hats

matrices = jax.jit(lambda *grid: (hats.stiffness_matrix(*grid), hats.mass_matrix(*grid)))


def test_least_fisher_information_with_zero_ends_is_pi_squared():
    stiffness, mass = map(np.asarray, matrices(np.linspace(-1, 1, 201), np.ones(200, bool)))
    least = linalg.eigh(4 * stiffness[1:-1, 1:-1], mass[1:-1, 1:-1], eigvals_only=True)[0]
    assert np.pi**2 < least < np.pi**2 * (1 + 1e-4)


def test_gaps_and_cells_of_no_width_add_nothing():
    knots = np.array([0.0, 1, 1, 2, 5, 7])
    stiffness, mass = map(np.asarray, matrices(knots, np.array([1, 1, 1, 0, 1], bool)))
    # With r(x) = x on [0, 2] and [5, 7].
    assert knots @ stiffness @ knots == pytest.approx(4)
    assert knots @ mass @ knots == pytest.approx((2**3 + 7**3 - 5**3) / 3)
