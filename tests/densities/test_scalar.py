"""A new scalar family, written as the base classes invite, gets every method right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from rootmix_jax.densities import storage
from rootmix_jax.densities.base import Density
from rootmix_jax.densities.scalar import ScalarMixture, ScalarRoot
from rootmix_jax.kernels.line import clamp, log_abs


class SineSeries(Density):
    """r = Σ cₖ sin(kπt), with t running from 0 to 1 across the support."""

    weights: jax.Array
    start: jax.Array
    width: jax.Array

    def __init__(self, weights, start, width):
        self.weights, self.start, self.width = (jnp.asarray(v, float) for v in (weights, start, width))

    def _amplitude(self, x):
        t = (clamp(x, self.start, self.start + self.width) - self.start) / self.width
        waves = jnp.sin(jnp.pi * t[..., None] * jnp.arange(1, len(self.weights) + 1))
        return jnp.where((t <= 0) | (t >= 1), 0, waves @ self.weights)

    @property
    def _log_mass(self):
        return jnp.log(self.width / 2 * (self.weights**2).sum())

    def _affine(self, shift, scale):
        return type(self)(self.weights, shift + scale * self.start, scale * self.width)


class SineMixture(SineSeries, ScalarMixture):
    def _log_prob(self, x):
        return 2 * log_abs(self._amplitude(x)) - self._log_mass

    @property
    def _window(self):
        return self.start, self.start + self.width


class SineRoot(SineSeries, ScalarRoot):
    def expand(self):
        return SineMixture(self.weights, self.start, self.width)


@pytest.mark.thorough(but=["False"])
@pytest.mark.parametrize("x64", [True, False])
def test_one_term_is_the_raised_cosine(x64):
    truth, x, p = stats.cosine(2, 1 / np.pi), np.array([-np.inf, 0, 1.2, 2, 2.7, 4]), [0, 1e-4, 0.3, 0.9, 1]
    with jax.enable_x64(x64):
        root = SineRoot([-3, 0, 0], 0, 1).affine(1, 2)
        mixture, fisher, log_mass = root.tandem()
        pairs = [
            (root.pdf(x[1:]), truth.pdf(x[1:])),
            (mixture.cdf(x), truth.cdf(x)),
            (mixture.sf(x), truth.sf(x)),
            (mixture.quantile(p), truth.ppf(p)),
            (mixture.probability(x[:-1], x[1:]), np.diff(truth.cdf(x))),
            (mixture.probability_outside(1.2, 2.7), truth.cdf(1.2) + truth.sf(2.7)),
            ([mixture.mean(), mixture.variance(), mixture.moment(3)], [2, truth.var(), truth.moment(3)]),
            ([mixture.entropy(), mixture.expectation(jnp.log)], [truth.entropy(), truth.expect(np.log)]),
            ([fisher, root.fisher_matrix(), log_mass], [np.pi**2, np.pi**2, np.log(9)]),
        ]
        for found, exact in pairs:
            np.testing.assert_allclose(found, exact, 1e-9 if x64 else 2e-5)
        assert stats.kstest(mixture.sample(jax.random.key(0), 300), truth.cdf).pvalue > 0.01


@pytest.mark.thorough
@given(st.integers(0, 10**6))
def test_signed_series_agree_with_quadrature(seed):
    random = np.random.default_rng(seed)
    weights, p = random.normal(size=40), random.uniform(size=2)
    mixture = SineMixture(weights, 0, 1)

    def pdf(x):
        return 2 * (np.sin(np.pi * x * np.arange(1, 41)) @ weights) ** 2 / (weights @ weights)

    masses = [integrate.quad(pdf, 0, x, limit=200)[0] for x in np.asarray(mixture.quantile(p))]
    np.testing.assert_allclose(masses, p, 1e-9)
    exact = 4 * np.pi**2 * np.average(np.arange(1, 41) ** 2, weights=weights**2)
    assert mixture.fisher_information() == pytest.approx(exact, 1e-9)


@pytest.mark.thorough
def test_quantiles_differentiate_in_every_field():
    def quantiles(v):
        return SineMixture(v[:3], v[3], v[4]).quantile(jnp.array([0, v[5], 0.9, 1]))

    v, compiled = np.array([1, 0.3, -0.2, 1, 2, 0.2]), jax.jit(quantiles)
    differences = [(compiled(v + step) - compiled(v - step)) / 2e-6 for step in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(jax.jit(jax.jacrev(quantiles))(v).T, differences, atol=1e-7)


def test_storage_needs_only_a_registration(tmp_path, monkeypatch):
    monkeypatch.setitem(
        storage.kinds.FLAT, "SineRoot", storage.kinds._Flat(SineRoot, ("weights", "start", "width"))
    )
    batch = jax.vmap(lambda width: SineRoot([1, -0.5], 0, width))(jnp.array([1.0, 2]))
    for density in (batch, batch[1]):
        storage.save(tmp_path / "series", density)
        np.testing.assert_array_equal(storage.load(tmp_path / "series").pdf(0.3), density.pdf(0.3))
