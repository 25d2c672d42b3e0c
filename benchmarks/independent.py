"""Gaussian mixtures in NumPy and SciPy alone, to check answers without any of the library's code."""

import itertools

import numpy as np
from scipy import integrate, optimize, special, stats


class Mixture:
    """Σ wᵢ N(x; mᵢ, Cᵢ). Points are vectors, also in one dimension."""

    def __init__(self, weights, means, covariances):
        self.weights = np.asarray(weights, float)
        self.means = np.asarray(means, float).reshape(len(self.weights), -1)
        self.dimension = self.means.shape[1]
        self.covariances = np.asarray(covariances, float).reshape(-1, self.dimension, self.dimension)

    @classmethod
    def of(cls, density):
        return cls(density.weights, density.means, density.covariances)

    def __iter__(self):
        return zip(self.weights, self.means, self.covariances, strict=True)

    def squared(self):
        """Read as a root: its normalised square, and that square's Fisher information."""
        parts, information = [], 0.0
        for (v, m, p), (w, n, q) in itertools.product(self, repeat=2):
            inverse = np.linalg.inv(p + q)
            slope = inverse @ (m - n)
            overlap = v * w * np.exp(-slope @ (m - n) / 2) / np.sqrt(np.linalg.det(2 * np.pi * (p + q)))
            parts.append((overlap, m - p @ slope, p @ inverse @ q))
            information += 4 * overlap * (np.trace(inverse) - slope @ slope)
        weights, means, covariances = map(np.array, zip(*parts, strict=True))
        return Mixture(weights / weights.sum(), means, covariances), information / weights.sum()

    def _terms(self, x):
        offsets = np.asarray(x, float) - self.means
        slopes = np.linalg.solve(self.covariances, offsets[..., None])[..., 0]
        norms = np.sqrt(np.linalg.det(2 * np.pi * self.covariances))
        return self.weights * np.exp(-(slopes * offsets).sum(1) / 2) / norms, slopes

    def pdf(self, x):
        return self._terms(x)[0].sum()

    def gradient(self, x):
        values, slopes = self._terms(x)
        return -values @ slopes

    def expectation(self, fn, nodes=24):
        """E[fn(x)] by a Gauss-Hermite product rule, for `fn` of rows of points."""
        z, w = special.roots_hermitenorm(nodes)
        z = np.array(list(itertools.product(z, repeat=self.dimension)))
        w = np.prod(list(itertools.product(w / w.sum(), repeat=self.dimension)), axis=1)
        return sum(weight * w @ fn(mean + z @ np.linalg.cholesky(cov).T) for weight, mean, cov in self)

    def mean(self):
        return self.weights @ self.means

    def covariance(self):
        offsets = self.means - self.mean()
        return np.tensordot(self.weights, self.covariances + offsets[:, :, None] * offsets[:, None], 1)

    def moment(self, exponents, central=False):
        origin = self.mean() if central else 0.0
        return self.expectation(lambda x: np.prod((x - origin) ** exponents, 1), sum(exponents) // 2 + 1)

    def project(self, direction):
        return Mixture(self.weights, self.means @ direction, direction @ self.covariances @ direction)

    def probability(self, lower, upper):
        lower, upper = np.asarray(lower, float), np.asarray(upper, float)
        return sum(
            weight * _box(lower - mean, upper - mean, cov) for weight, mean, cov in self if weight > 1e-16
        )

    def quantile(self, p):
        centre, std = self.mean()[0], np.sqrt(self.covariance()[0, 0])
        return centre + std * optimize.brentq(
            lambda z: self.probability([-np.inf], [centre + std * z]) - p, -1e4, 1e4, xtol=1e-14
        )


def _box(lower, upper, covariance):
    """The mass of a box under a centred normal, by adaptive quadrature over its first axis."""
    stds = np.sqrt(covariance.diagonal())
    lower, upper, correlation = lower / stds, upper / stds, covariance / np.outer(stds, stds)
    if len(lower) == 1:
        sign = -1 if lower[0] > 0 else 1
        return abs(special.ndtr(sign * upper[0]) - special.ndtr(sign * lower[0]))
    if len(lower) == 2:
        return stats.multivariate_normal.cdf(upper, cov=correlation, lower_limit=lower, allow_singular=True)
    slope = correlation[1:, 0]
    rest = correlation[1:, 1:] - np.outer(slope, slope)

    def conditional(z):
        return stats.norm.pdf(z) * _box(lower[1:] - slope * z, upper[1:] - slope * z, rest)

    return integrate.quad(conditional, *np.clip([lower[0], upper[0]], -9, 9), epsabs=1e-10, limit=200)[0]
