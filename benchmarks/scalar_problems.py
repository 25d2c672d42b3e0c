"""Seeded scalar problems in the style of published forecasts and income tables, with an independent check."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtr
from scipy.stats import norm

import rootmix_jax as rmx

LAYOUTS = [
    *(("quantiles", count, 0) for count in (3, 7, 23, 99)),
    *(("quantiles", count, moments) for count, moments in ((9, 1), (23, 1), (5, 2), (39, 2))),
    *(("bins", count, 0) for count in (5, 16, 99)),
    *(("bins", count, moments) for count, moments in ((16, 1), (3, 2), (40, 2))),
]
"""The kind and the count of numbers, and how many moments go with them. Each compiles once."""
FORECAST_LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]


class Problem(NamedTuple):
    specs: list
    points: np.ndarray
    """Pairs of points, of shape (2, K)."""
    masses: np.ndarray
    """The least and the most mass between each pair, of shape (2, K)."""
    moments: np.ndarray
    description: str

    def miss(self, mixture):
        """The greatest miss of a mass, of the mean in deviations, and of the variance relatively."""
        measure = _of_hats if hasattr(mixture, "knots") else _of_gaussians
        measure = _on_scores if hasattr(mixture, "transform") else measure
        below, mean, variance, defect = measure(mixture, self.points)
        masses = below[1] - below[0]
        misses = [abs(masses - np.clip(masses, *self.masses)).max(), defect]
        if len(self.moments):
            misses.append(abs(mean - self.moments[0]) / np.sqrt(variance))
        if len(self.moments) > 1:
            misses.append(abs(variance / self.moments[1] - 1))
        return np.nan_to_num(np.max(misses), nan=np.inf)


def _of_gaussians(mixture, points):
    """The distribution function at the points, the mean, the variance, and how far it is from a density."""
    weights, means, variances = (
        np.asarray(x, float) for x in (mixture.weights, mixture.means, mixture.covariances)
    )
    below, mean = ndtr((points[..., None] - means) / np.sqrt(variances)) @ weights, weights @ means
    return (
        below,
        mean,
        weights @ (variances + (means - mean) ** 2),
        max(abs(weights.sum() - 1), -weights.min()),
    )


def _of_hats(mixture, points):
    """The same, by Gauss's rule between the knots and the points, which is exact there."""
    knots, heights = np.asarray(mixture.knots, float), np.asarray(mixture.heights, float)
    points = np.clip(points, knots[0], knots[-1])
    edges, (nodes, shares) = np.union1d(knots, points), np.polynomial.legendre.leggauss(3)
    x = edges[:-1, None] + np.diff(edges)[:, None] * (1 + nodes) / 2
    weights = np.diff(edges)[:, None] * shares / 2 * np.interp(x, knots, heights) ** 2
    below, mean = np.append(0.0, np.cumsum(weights.sum(1))), (weights * x).sum()
    return below[np.searchsorted(edges, points)], mean, (weights * (x - mean) ** 2).sum(), abs(below[-1] - 1)


def _on_scores(mixture, points):
    """The same for a Gaussian times a squared factor. Only the transform is the library's."""
    knots, heights, loc, scale, _ = (np.asarray(x, float) for x in jax.tree.leaves(mixture.base))
    with jax.enable_x64(True):
        transform = jax.tree.map(lambda x: np.asarray(x, float), mixture.transform)
        ends = np.linspace(knots[0] - 4, knots[-1] + 4, 200)
        points = np.clip(_forward(transform, points), ends[0], ends[-1])
        edges, (nodes, shares) = (
            np.sort(np.r_[knots, ends, points.ravel()]),
            np.polynomial.legendre.leggauss(6),
        )
        w = edges[:-1, None] + np.diff(edges)[:, None] * (1 + nodes) / 2
        x = np.asarray(_inverse(transform, w))
    weights = (
        np.diff(edges)[:, None] * shares / 2 * np.interp(w, knots, heights) ** 2 * norm.pdf(w, loc, scale)
    )
    below, mean = np.append(0.0, np.cumsum(weights.sum(1))), (weights * x).sum()
    return below[np.searchsorted(edges, points)], mean, (weights * (x - mean) ** 2).sum(), abs(below[-1] - 1)


_forward, _inverse = jax.jit(lambda axis, x: axis.forward(x)), jax.jit(lambda axis, w: axis.inverse(w))


def draws(rng, count):
    """From a skewed, heavy-tailed, bounded or multimodal law of random shape."""
    kind = rng.choice(["lognormal", "gamma", "student", "beta", "modes", "skewed modes"])
    modes = rng.choice(3, count, p=rng.dirichlet([2, 2, 2]))
    x = {
        "lognormal": lambda: rng.lognormal(0, rng.uniform(0.1, 1.5), count),
        "gamma": lambda: rng.gamma(np.exp(rng.uniform(-0.3, 3)), size=count),
        "student": lambda: rng.standard_t(rng.uniform(3, 15), count),
        "beta": lambda: rng.beta(*rng.uniform(0.8, 6, 2), count),
        "modes": lambda: rng.normal(rng.normal(0, 3, 3)[modes], rng.lognormal(-0.3, 0.5, 3)[modes]),
        "skewed modes": lambda: rng.lognormal(rng.normal(0, 1, 3)[modes], rng.uniform(0.1, 0.7, 3)[modes]),
    }[kind]()
    return x, str(kind)


def scalar_problem(layout, draw, seed=0):
    """Every number is read off one sample, so some density has them all. Small samples make them noisy."""
    kind, count, moment_count = LAYOUTS[layout]
    rng = np.random.default_rng([seed, layout, draw])
    size = int(np.exp(rng.uniform(np.log(200 + 8 * count), np.log(20_000))))
    x, law = draws(rng, size)
    spread = np.subtract(*np.quantile(x, [0.9, 0.1]))
    is_rounded = kind == "quantiles" and rng.random() < 0.4
    if is_rounded:  # to whole numbers, of which 3 to 100 span the bulk
        x = np.round(x / spread * np.exp(rng.uniform(np.log(3), np.log(100))))
    else:
        x = (x / spread + rng.choice([0, 1]) * rng.normal(0, 3)) * 10 ** rng.uniform(-3, 5)
    spec, points, masses = (_quantiles if kind == "quantiles" else _bins)(rng, x, count)
    moments = np.array([x.mean(), x.var()])[:moment_count]
    specs = [spec, *(state(value) for state, value in zip((rmx.Mean, rmx.Variance), moments, strict=False))]
    description = f"{count} {kind}, {moment_count} moments, {size} {law} draws" + ", rounded" * is_rounded
    return Problem(specs, np.array(points), np.array(masses), moments, description)


def _quantiles(rng, x, count):
    p = FORECAST_LEVELS if count == 23 else np.arange(1, count + 1) / (count + 1)
    q = np.quantile(x, p, method="inverted_cdf")
    gaps = np.diff(q)
    half = 0.0 if gaps.all() else (0.5 + 1e-6) * (gaps[gaps > 0].min() if gaps.any() else 1.0)
    spec = rmx.Quantile(p, q, rounding=None if gaps.any() else 1.0)
    return (
        spec,
        [np.full(2 * count, -np.inf), np.r_[q - half, q + half]],
        [np.r_[0 * p, p], np.r_[p, 1 + 0 * p]],
    )


def _bins(rng, x, count):
    """Even or widening bins, of which the last may be open. A fifth of the tables give exact shares."""
    is_open, is_exact = rng.random() < 0.5, rng.random() < 0.2
    first, last = x.min(), np.quantile(x, rng.uniform(0.9, 0.995)) if is_open else x.max()
    steps = np.linspace(0, 1, count + 1 - is_open) ** rng.choice([1, 1.5])
    edges = first + (last - first) * (1.02 * steps - 0.01)
    edges = np.append(edges, np.inf) if is_open else edges
    counts = np.histogram(x, edges)[0]
    shares = counts / len(x)
    errors = (not is_exact) * np.sqrt(np.maximum(counts * (1 - shares), 1)) / len(x)
    spec = rmx.Histogram(edges, shares if is_exact else counts)
    # The last pair spans all bins: at most one observation's share may lie beyond them.
    points = [np.r_[edges[:-1], edges[0]], np.r_[edges[1:], edges[-1]]]
    return spec, points, [np.r_[shares - errors, 1 - (not is_exact) / len(x)], np.r_[shares + errors, 1]]
