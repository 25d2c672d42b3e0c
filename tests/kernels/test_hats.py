"""Integrals over cells against known spectra and sums."""

import jax
import numpy as np
import pytest

from rootmix_jax.kernels import hats


@jax.jit
def mass_and_information(knots, heights, connected):
    cells = hats.cells_of(knots, heights, connected)
    unit = hats.cells_of(knots, heights * hats.normalising_factor(cells), connected)
    return cells.masses.sum(), hats.fisher_information(unit)


def test_the_cosine_has_just_above_the_least_fisher_information_with_zero_ends():
    knots = np.linspace(-1, 1, 201)
    information = mass_and_information(knots, np.cos(np.pi * knots / 2), np.ones(200, bool))[1]
    assert np.pi**2 < information < np.pi**2 * (1 + 1e-4)


def test_gaps_and_cells_of_no_width_add_nothing():
    knots = np.array([0.0, 1, 1, 2, 5, 7])
    mass, information = mass_and_information(knots, knots, np.array([1, 1, 1, 0, 1], bool))
    # With r(x) = x on [0, 2] and [5, 7].
    assert mass == pytest.approx((2**3 + 7**3 - 5**3) / 3)
    assert information * mass / 4 == pytest.approx(4)
