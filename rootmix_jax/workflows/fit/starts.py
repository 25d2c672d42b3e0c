"""Starts with one component more or fewer than a fitted root. In NumPy and standard units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from rootmix_jax.specs.samples_summary import REMOTE

_CENTRES = 40
_WORST_FITTED = 3
_MOST_ROWS = 1024
_WIDTHS = np.array([0.12, 0.3, 0.65, 1.8])
"""Of a new component, relative to the one that dominates at its centre."""
_AMPLITUDES = np.array([0.03, 0.1, 0.3, 0.8])


class Bumps(NamedTuple):
    """The root Σ aᵢ gᵢ(x), where gᵢ is N(x; meanᵢ, covarianceᵢ) scaled so that its square has unit mass."""

    amplitudes: Float[np.ndarray, " R"]
    means: Float[np.ndarray, "R D"]
    covariances: Float[np.ndarray, "R D D"]

    def take(self, index: np.ndarray | slice) -> "Bumps":
        """Some of the components."""
        return Bumps(*(field[index] for field in self))

    def joined(self, other: "Bumps") -> "Bumps":
        """The components of both."""
        return Bumps(*(np.concatenate(fields) for fields in zip(self, other, strict=True)))

    def log_norms(self) -> Float[np.ndarray, " R"]:
        """log (gᵢ / N(x; meanᵢ, covarianceᵢ))."""
        return np.linalg.slogdet(4 * np.pi * self.covariances)[1] / 4

    def log_shapes(self, points: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "R N"]:
        """log gᵢ at the points."""
        whitened = np.linalg.inv(np.linalg.cholesky(self.covariances)) @ (points.T - self.means[..., None])
        return -(whitened**2).sum(1) / 2 - np.linalg.slogdet(np.pi * self.covariances)[1][:, None] / 4

    def overlaps(self, other: "Bumps") -> Float[np.ndarray, "R S"]:
        """∫ gᵢ gⱼ."""
        sums, offsets = self.covariances[:, None] + other.covariances, self.means[:, None] - other.means
        distances = (offsets * np.linalg.solve(sums, offsets[..., None])[..., 0]).sum(-1)
        log_densities = -(distances + np.linalg.slogdet(2 * np.pi * sums)[1]) / 2
        return np.exp(log_densities + self.log_norms()[:, None] + other.log_norms())

    def normalised(self) -> "Bumps":
        """The same density, with ∫ r² = 1."""
        amplitudes = np.maximum(self.amplitudes / self.amplitudes.max(), 1e-30)
        return self._replace(amplitudes=amplitudes / np.sqrt(amplitudes @ self.overlaps(self) @ amplitudes))


class Cloud(NamedTuple):
    """The samples, and what a new component must respect."""

    points: Float[np.ndarray, "N D"]
    shares: Float[np.ndarray, " N"]
    resolution: Float[np.ndarray, " D"]
    cluster: Float[np.ndarray, "D D"]
    """The covariance of a root that squares to a typical cluster."""


def single(cloud: Cloud) -> Bumps:
    """The root of the Gaussian with the samples' mean and covariance."""
    mean = cloud.shares @ cloud.points
    offsets = cloud.points - mean
    covariance = 2 * (offsets.T * cloud.shares) @ offsets
    floor = cloud.resolution**2 + 1e-6 * np.diag(covariance)
    return Bumps(np.ones(1), mean[None], (covariance + np.diag(floor))[None])


def with_bump(root: Bumps, cloud: Cloud, smoothing: np.ndarray, phase: float, count: int) -> list[Bumps]:
    """The root plus each of the `count` unlike components that most improve the objective as they stand.

    `smoothing` is for each axis and unit of weight. `phase`, from 0 to 1, varies the places that are tried.
    """
    root = root.normalised()
    points, shares = _thinned(root, cloud, phase)
    terms = np.log(root.amplitudes)[:, None] + root.log_shapes(points)
    log_root = np.asarray(logsumexp(terms, axis=0))
    rows = np.append(_evenly(shares, _CENTRES, phase), np.argsort(log_root, kind="stable")[:_WORST_FITTED])
    shapes = root.covariances[terms[:, rows].argmax(0), None] * _WIDTHS[:, None, None] ** 2
    shapes = np.concatenate([shapes, np.broadcast_to(cloud.cluster, shapes[:, :1].shape)], 1)
    covariances = np.concatenate(shapes) + np.diag(cloud.resolution**2)
    news = Bumps(np.ones(len(covariances)), np.repeat(points[rows], shapes.shape[1], 0), covariances)

    ratios = np.exp(np.minimum(news.log_shapes(points) - log_root, 600.0))
    amplitudes = _AMPLITUDES[:, None]
    masses = 1 + 2 * amplitudes * (news.overlaps(root) @ root.amplitudes) + amplitudes**2
    roughness = 2 * np.diagonal(np.linalg.inv(covariances), axis1=1, axis2=2) @ smoothing
    gains = 2 * np.log1p(amplitudes[..., None] * ratios) @ shares - np.log(masses)
    gains -= amplitudes**2 / masses * roughness
    news, gains = news._replace(amplitudes=_AMPLITUDES[gains.argmax(0)]), gains.max(0)

    starts = []
    for _ in range(count):
        best = news.take(np.array([gains.argmax()]))
        starts.append(root.joined(best))
        gains = np.where(news.overlaps(best)[:, 0] > 0.7, -np.inf, gains)
    return starts


def with_split(root: Bumps, count: int) -> list[Bumps]:
    """The root with each of its `count` heaviest components in turn split along its longest axis."""
    starts = []
    for index in np.argsort(-root.amplitudes, kind="stable")[:count]:
        values, vectors = np.linalg.eigh(root.covariances[index])
        axis = np.sqrt(values[-1]) * vectors[:, -1] * np.sign(vectors[:, -1].sum() + 1e-3)
        halves = Bumps(
            root.amplitudes[index] * np.array([0.55, 0.5]),
            root.means[index] + np.outer([-0.6, 0.6], axis),
            np.stack(2 * [root.covariances[index] - 0.55 * np.outer(axis, axis)]),
        )
        starts.append(root.take(np.arange(len(root.means)) != index).joined(halves))
    return starts


def without_one(root: Bumps, cloud: Cloud, count: int) -> list[Bumps]:
    """The root less each of the `count` components whose loss the likelihood feels least."""
    root = root.normalised()
    points, shares = _thinned(root, cloud, 0.5)
    rests = [root.take(np.arange(len(root.means)) != index).normalised() for index in range(len(root.means))]
    fits = [
        logsumexp(np.log(rest.amplitudes)[:, None] + rest.log_shapes(points), 0) @ shares for rest in rests
    ]
    return [rests[index] for index in np.argsort(fits, kind="stable")[::-1][:count]]


def tightened(root: Bumps, cloud: Cloud) -> list[Bumps]:
    """The root with its giant components moved onto the rows that they explain, if it has any.

    A component that has stretched to reach an outlier would need thousands of steps to go there.
    """
    is_giant = np.diagonal(root.covariances, axis1=1, axis2=2).max(1) > REMOTE**2
    if len(is_giant) == 1 or not is_giant.any():
        return []
    root = root.normalised()
    owners = (np.log(root.amplitudes)[:, None] + root.log_shapes(cloud.points)).argmax(0)
    amplitudes, means, covariances = (field.copy() for field in root)
    for index in np.intersect1d(np.flatnonzero(is_giant), owners):
        points, shares = cloud.points[owners == index], cloud.shares[owners == index]
        own = single(cloud._replace(points=points, shares=shares / shares.sum()))
        amplitudes[index], means[index] = np.sqrt(shares.sum()), own.means[0]
        covariances[index] = own.covariances[0] + cloud.cluster
    return [Bumps(amplitudes, means, covariances)]


def _evenly(shares: np.ndarray, count: int, phase: float) -> np.ndarray:
    """Rows at equal steps of weight."""
    below = np.cumsum(shares)
    return np.searchsorted(below, (np.arange(count) + phase) / count * below[-1]).clip(max=len(shares) - 1)


def _thinned(root: Bumps, cloud: Cloud, phase: float) -> tuple[np.ndarray, np.ndarray]:
    """Few enough rows to try many components on, with the one that is fitted worst."""
    if len(cloud.points) <= _MOST_ROWS:
        return cloud.points, cloud.shares
    nearest = np.max(
        [root.take(slice(i, i + 1)).log_shapes(cloud.points)[0] for i in range(len(root.means))], 0
    )
    rows = np.append(_evenly(cloud.shares, _MOST_ROWS, phase), nearest.argmin())
    return cloud.points[rows], np.append(np.full(_MOST_ROWS, 1 / _MOST_ROWS), cloud.shares[rows[-1]])
