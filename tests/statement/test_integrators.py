"""A basis, a survey and point masses all give a condition's measures. Each is held against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import ndtri

import rootmix_jax as rmx
from rootmix_jax.families.triangular.hats import Hats
from rootmix_jax.families.triangular.modulated import ModulatedHats
from rootmix_jax.kernels import banded
from rootmix_jax.specs.reading import conditions_of
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.statement.standardised import Standardised
from rootmix_jax.statement.survey import PointMasses, Survey
from rootmix_jax.units.scaling import scale_axes

inf = np.inf
CENTRE, SCALE = 0.3, 0.25
TRANSFORM = Standardised(jnp.array(CENTRE), jnp.array(SCALE), rmx.Log(1.0))
CUTS = np.array([1.9, 2.2, 2.45, 3.0])
W_CUTS = (np.log(CUTS - 1) - CENTRE) / SCALE
EDGES = np.union1d(np.linspace(-14, 14, 280_001), W_CUTS)
W = EDGES[1:] / 2 + EDGES[:-1] / 2
X = 1 + np.exp(CENTRE + SCALE * W)


def inside(lower, upper):
    return 1.0 * ((lower < X) & (upper >= X))


# Each with the integrands of its measures.
CASES = [
    (rmx.Quantile([0.2, 0.9], CUTS[::3]), [inside(0, 1.9), inside(3, inf)] * 2),
    (rmx.Histogram(CUTS[:3], [30, 70]), [inside(1.9, 2.2), inside(2.2, 2.45), 1 - inside(1.9, 2.45)]),
    (rmx.Probability(1.9, 3.0, rmx.AtLeast(0.9)), [1 - inside(1.9, 3)]),
    (rmx.Support(CUTS[::2], CUTS[1::2], union=True), [1 - inside(1.9, 2.2) - inside(2.45, 3)]),
    (rmx.MeanBetween([2.2], [inf], [2.45]), [(X - 2.45) * inside(2.2, inf)]),
    (rmx.Mean(2.4), [X - 2.4]),
    (rmx.Variance(0.25), [((X - 2.4) / 0.5) ** 2 - 1]),
    (rmx.Expectation(jnp.sin, 0.5), [np.sin(X) - 0.5]),
]
SPECS, INTEGRANDS = [case[0] for case in CASES], np.vstack([case[1] for case in CASES])


def hats(knots, holds_cuts):
    connected = ~jnp.isclose(knots[:-1], 0.6)  # The support has a gap from 0.6 to 1.
    return Hats(knots, knots, connected, np.zeros(len(knots), bool), knots[:0], jnp.zeros(2), holds_cuts)


EVEN = jnp.array(np.round(np.r_[np.linspace(-3, 0.6, 10), np.linspace(1, 3, 6)], 1))
WITH_CUTS = jnp.sort(jnp.append(EVEN, W_CUTS))
BASES = {
    "hats": lambda: hats(EVEN, False),
    "hats on the cuts": lambda: hats(WITH_CUTS, True),
    "modulated hats": lambda: ModulatedHats.of(2 * EVEN, jnp.ones(2), jnp.ones(16), False),
    "modulated hats on the cuts": lambda: ModulatedHats.of(WITH_CUTS, jnp.array([0.0, 1.0]), jnp.ones(20)),
    "grid": lambda: rmx.GridFamily(reach=4.0).basis(
        scale_axes(Statistics(), rmx.Quantile([0.2, 0.8], [-1, 1]).hints(()), 1), 24
    ),
}


def measures(on, specs=SPECS):
    conditions = conditions_of(specs)
    return jnp.concatenate([c.measure(on, TRANSFORM, TRANSFORM._to_line(c.places)) for c in conditions], -1)


@jax.jit
def by_basis_and_by_survey(basis, weights):
    root, specs = basis.root(weights), [*SPECS, rmx.Value(2.3, 0.1), rmx.Derivative(2.3, 0.1)]
    forms, mixture = jnp.moveaxis(measures(basis, specs), -1, 0), basis.tandem(root).mixture
    found = banded.values_of(forms, weights) / banded.values_of(basis.overlaps, weights)
    beside = 2.3 + 1e-6 * np.array([-1, 0, 1])
    heights = root.pdf(TRANSFORM._to_line(beside)) / (SCALE * (beside - 1))
    return found, measures(Survey(mixture, TRANSFORM), specs), root.pdf(W), heights


@pytest.mark.thorough
@pytest.mark.parametrize("name", BASES)
@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_forms_and_surveys_agree_with_quadrature(name, seed):
    basis = jax.jit(BASES[name])()
    weights = np.random.default_rng(seed).uniform(0.5, 2, len(basis.places))
    found, surveyed, f, heights = by_basis_and_by_survey(basis, weights)
    expected = [*INTEGRANDS @ (f * np.diff(EDGES)), heights[1], (heights[2] - heights[0]) / 2e-6]
    assert_allclose(found, expected, rtol=2e-5, atol=1e-6)
    assert_allclose(surveyed, expected, rtol=2e-5, atol=1e-6)


def test_point_masses_give_the_integrands():
    assert_allclose(jax.jit(measures)(PointMasses(W[::997])), INTEGRANDS[:, ::997].T, atol=1e-9)


DENSITIES = {
    "two far modes": lambda: rmx.GaussianMixture([0.3, 0.7], [-50.0, 20.0], [1e-4, 9.0]),
    "triangles with a gap": lambda: rmx.TriangularMixture(
        [0, 1, 3, 3, 4, 7], [0, 1, 2, 2, 1, 3], [1, 0, 1, 1, 1]
    ),
    "a series": lambda: rmx.HermiteRootMixture([1.0, 0.5, 0.3], 2.0, 0.5).expand(),
    "a lognormal": lambda: rmx.TransformedMixture(rmx.GaussianMixture([1.0], [0.0], [4.0]), rmx.Log()),
}
TAILS, IS_UPPER = np.tile([1e-6, 0.01, 0.25, 0.5], 2), np.repeat([False, True], 4)


@jax.jit
def points_beyond(density, near):
    return Survey(density, TRANSFORM).point_beyond(jnp.asarray(TAILS), IS_UPPER, near)


@pytest.mark.thorough(but=["two far modes", "triangles with a gap"])
@pytest.mark.parametrize("name", DENSITIES)
@given(st.lists(st.floats(-1e6, 1e6) | st.floats(-8, 8) | st.just(-inf), min_size=8, max_size=8))
def test_a_survey_finds_quantiles_from_any_start(name, near):
    density = DENSITIES[name]()
    expected = density.quantile(np.where(IS_UPPER, 1 - TAILS, TAILS))
    assert_allclose(points_beyond(density, np.array(near)), expected, rtol=1e-8)


def test_a_surveys_quantiles_move_with_a_gaussian_and_are_nan_with_it():
    def of(mean, std):
        return points_beyond(rmx.GaussianMixture(jnp.ones(1), mean[None], std[None] ** 2), jnp.zeros(8))

    slopes = jax.jit(jax.jacrev(of, (0, 1)))(3.0, 2.0)
    assert_allclose(slopes, [np.ones(8), np.where(IS_UPPER, -1, 1) * ndtri(TAILS)], atol=1e-9)
    assert np.isnan(jax.jit(of)(np.nan, 2.0)).all()
