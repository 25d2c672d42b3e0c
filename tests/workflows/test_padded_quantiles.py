"""Forecasts with fewer quantiles share a sweep by repeating one."""

import numpy as np
import pytest

import rootmix_jax as rmx


@pytest.mark.thorough
def test_a_repeated_quantile_states_nothing_new():
    levels, rows, x = [0.1, 0.5, 0.9], [[4.0, 7.0, 15.0], [1.0, 3.0, 8.0]], np.geomspace(0.5, 40, 30)
    padded_levels, table = np.pad(levels, (0, 4), "edge"), np.pad(rows, [(0, 0), (0, 4)], "edge")
    padded = rmx.sweep(lambda row: rmx.Quantile(padded_levels, row), table, transform=rmx.Log(), throw=True)
    for solution, row in zip(padded, rows, strict=True):
        plain = rmx.solve(rmx.Quantile(levels, row), transform=rmx.Log())
        np.testing.assert_allclose(solution.mixture.cdf(x), plain.mixture.cdf(x), atol=1e-3)
    assert padded.notes == ()
