"""Fourier and Hermite densities against their definitions, integrated by SciPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import rootmix_jax as rmx


def hermite_pdf(weights, x):
    z = (x - 1) / 2
    polynomial = np.polynomial.hermite_e.hermeval(z, weights / special.factorial(np.arange(7)) ** 0.5)
    return stats.norm.pdf(z) / 2 * polynomial**2 / (weights @ weights)


def fourier_pdf(weights, x):
    phases = np.multiply.outer(np.radians(x + 30), [1, 2, 3])
    root = weights[0] + 2**0.5 * (np.cos(phases) @ weights[1::2] + np.sin(phases) @ weights[2::2])
    return root**2 / (weights @ weights) / 360


KINDS = {
    "hermite": (lambda w: rmx.HermiteRootMixture(w, 1, 2), hermite_pdf, -30, 32),
    "fourier": (lambda w: rmx.FourierRootMixture(w, 360, -30), fourier_pdf, -30, 330),
}


@pytest.mark.thorough(but=["float32-hermite"])
@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 10**6))
def test_signed_series_agree_with_quadrature(kind, precision, seed):
    (build, pdf, low, high), random = KINDS[kind], np.random.default_rng(seed)
    weights, p = random.normal(size=7), np.sort(random.uniform(0.01, 0.99, 2))
    root, tol = build(weights), 1e-7 if precision == "float64" else 1e-3
    mixture, grid = root.expand(), np.linspace(low, high, 20_001)
    x, heights = np.asarray(mixture.quantile(p), float), pdf(weights, grid)
    masses = [integrate.quad(lambda x: pdf(weights, x), low, end, limit=200)[0] for end in x]
    for found, exact in [
        (masses, p),
        (np.exp(root.log_prob(x)), pdf(weights, x)),
        (mixture.sf(x), 1 - p),
        (mixture.probability(*x), p[1] - p[0]),
        (mixture.probability_outside(*x), 1 - p[1] + p[0]),
        (mixture.moment(2), integrate.simpson(grid**2 * heights, x=grid)),
    ]:
        np.testing.assert_allclose(found, exact, tol, tol / 100)
    slopes = np.diff(np.asarray(root.amplitude(grid[::10]), float)) / np.diff(grid[::10])
    information = 4 * (slopes**2).sum() * (grid[10] - grid[0]) / (weights @ weights)
    assert root.fisher_information() == pytest.approx(information, 2e-3)


def test_a_circle_has_no_seam():
    weights, x = np.array([2, 1, -0.5, 0.3, 0.2, 0, 0.4]), np.arange(360.0)
    mixture = rmx.FourierMixture(weights, 360, -30)
    np.testing.assert_allclose(mixture.pdf(x - 720), fourier_pdf(weights, x))
    arc = integrate.quad(lambda x: fourier_pdf(weights, x), 300, 400)[0]
    np.testing.assert_allclose(mixture.probability([300, -60], [400, 40]), arc)
    orders = np.array([1, -2, 6, 7, 50])
    exact = np.exp(1j * orders[:, None] * np.radians(x)) @ fourier_pdf(weights, x)
    np.testing.assert_allclose(mixture.circular_moment(orders), exact, atol=1e-12)
    first = mixture.resultant_length() * np.exp(1j * np.radians(mixture.circular_mean()))
    assert first == pytest.approx(exact[0])


def test_far_hermite_tails_keep_their_digits():
    normal, x = rmx.HermiteMixture(-np.eye(100)[0]), np.array([-1e6, 30.0, np.inf])
    np.testing.assert_allclose(normal.log_prob(x), stats.norm.logpdf(x))
    np.testing.assert_allclose(normal.sf(x), stats.norm.sf(x), 1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_series_are_saved_and_are_no_gaussian_mixtures(kind, tmp_path):
    batch = jax.vmap(KINDS[kind][0])(np.random.default_rng(0).normal(size=(2, 7)))
    for density in batch, batch[0], batch[1].expand():
        rmx.save(tmp_path / "series", density)
        loaded = rmx.load(tmp_path / "series")
        assert type(loaded) is type(density)
        np.testing.assert_array_equal(loaded.pdf(0.3), density.pdf(0.3))
    with pytest.raises(TypeError, match="must be a GaussianMixture"):
        rmx.interop.to_sklearn(loaded)
