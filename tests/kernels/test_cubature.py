"""Standard normal rules against exact expectations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from rootmix_jax.kernels.cubature import standard_normal_rule


def normal_moment(order):
    return 0 if order % 2 else special.factorial2(order + 1) / (order + 1)


def kink_error(x, weights):
    strikes = np.linspace(-3, 3, 61)
    exact = stats.norm.pdf(strikes) - strikes * stats.norm.sf(strikes)
    return np.abs(weights @ np.maximum(x[:, None] - strikes, 0) - exact).max()


@pytest.mark.parametrize(
    ("dimension", "degree"),
    [(1, 32), (2, 12), (3, 15), (4, 15), (5, 9), (6, 7), (7, 5), (9, 5), (32, 5), (50, 5), (65, 3), (100, 3)],
)
@given(seed=st.integers(0, 10**6))
def test_polynomials_in_any_direction_are_exact(dimension, degree, seed):
    direction = np.random.default_rng(seed).normal(size=dimension)
    for refined in (False, True):
        nodes, weights = standard_normal_rule(dimension, refined)
        x, terms = np.einsum("kd,d", nodes, direction) / np.linalg.norm(direction), weights
        for order in range(degree + 1):
            assert abs(terms.sum() - normal_moment(order)) <= 1e-11 * np.abs(terms).sum()
            terms = terms * x


def test_one_dimension_reaches_rounding_error_on_smooth_functions():
    nodes, weights = standard_normal_rule(1)
    for rate in (0.5, 1, 4):
        assert weights @ np.exp(rate * nodes[:, 0]) == pytest.approx(np.exp(rate**2 / 2), rel=1e-14)
    for rate in (1, 3, 20):
        assert weights @ np.cos(rate * nodes[:, 0]) == pytest.approx(np.exp(-(rate**2) / 2), abs=1e-14)


@pytest.mark.parametrize(("dimension", "tolerance"), [(1, 3e-5), (2, 3e-5), (3, 2e-3), (4, 4e-3), (16, 1e-2)])
def test_kinks_and_the_refined_rule(dimension, tolerance):
    (nodes, weights), (fine, fine_weights) = (standard_normal_rule(dimension, r) for r in (False, True))
    assert kink_error(nodes[:, 0], weights) < tolerance
    assert kink_error(fine[:, 0], fine_weights) < tolerance
    assert len(nodes) <= 4096
    assert len(fine) > 3 * len(nodes)
    assert len(np.intersect1d(nodes[:, 0], fine[:, 0])) <= 2
    assert weights.min() > 0


def test_rules_are_cached_read_only_and_limited():
    nodes, _ = standard_normal_rule(3)
    assert standard_normal_rule(3)[0] is nodes
    with pytest.raises(ValueError, match="read-only"):
        nodes[0] = 0
    with pytest.raises(ValueError, match="limit of 256"):
        standard_normal_rule(257)
