"""Starts with one component more or fewer than a fitted root. In NumPy and standard units.

The amplitude of a component is its weight once it has been scaled so that its square has unit mass.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from rootmix_jax.kernels.components import Components
from rootmix_jax.kernels.on_host import log_terms
from rootmix_jax.specs.samples_summary import REMOTE
from rootmix_jax.workflows.fit.likelihood import pair_terms

_CENTRES = 40
"""New components are tried at this many samples, so that a cluster with 2.5 % of the mass gets one,"""
_WORST_FITTED = 3
"""and at the least likely samples, which may be outliers."""
_MOST_ROWS = 1024
"""Enough rows to rank the new components, which a descent then fits to all."""
_WIDTHS = np.array([0.12, 0.3, 0.65, 1.8])
"""Relative to the component that dominates there: from a spike to a tail, within a descent's easy reach."""
_AMPLITUDES = np.array([0.03, 0.1, 0.3, 0.8])
"""From one sample in a thousand to nearly half of the mass."""
_ALIKE = 0.7
"""Components that overlap by more would descend to the same minimum."""


class StandardSamples(NamedTuple):
    """The samples in standard units, and what a new component must respect."""

    points: Float[np.ndarray, "N D"]
    shares: Float[np.ndarray, " N"]
    resolution: Float[np.ndarray, " D"]
    cluster: Float[np.ndarray, "D D"]
    """The covariance of a root that squares to a typical cluster."""


def unit_weights(covariances: Any) -> Float[np.ndarray, " R"]:
    """The weights of components with an amplitude of one."""
    return np.exp(np.linalg.slogdet(4 * np.pi * covariances)[1] / 4)


def with_amplitudes(amplitudes: Any, means: Any, covariances: Any) -> Components:
    """Root components with these amplitudes."""
    return Components(amplitudes * unit_weights(covariances), means, covariances)


def amplitudes_of(root: Components) -> Float[np.ndarray, " R"]:
    """The inverse of `with_amplitudes`."""
    return np.asarray(root.weights) / unit_weights(root.covariances)


def _overlaps(first: Components, second: Components) -> Float[np.ndarray, "R S"]:
    """The integral of the product of each two weighted components."""
    return np.outer(first.weights, second.weights) * np.exp(pair_terms(first, second)[2])


def _normalised(root: Components) -> Components:
    """The same density, with ∫ r² = 1."""
    amplitudes = amplitudes_of(root)
    root = with_amplitudes(np.maximum(amplitudes / amplitudes.max(), 1e-30), *root[1:])  # for the logarithm
    return root._replace(weights=root.weights / np.sqrt(_overlaps(root, root).sum()))


def _joined(first: Components, second: Components) -> Components:
    return jax.tree.map(lambda *fields: np.concatenate(fields), first, second)


def single(samples: StandardSamples) -> Components:
    """The root of the Gaussian with the samples' mean and covariance."""
    mean = samples.shares @ samples.points
    offsets = samples.points - mean
    covariance = 2 * (offsets.T * samples.shares) @ offsets
    floor = samples.resolution**2 + 1e-6 * np.diag(covariance)  # or an outlier could make it singular
    return with_amplitudes(1.0, mean[None], (covariance + np.diag(floor))[None])


def with_one_more(
    root: Components, samples: StandardSamples, smoothing: np.ndarray, phase: float
) -> list[Components]:
    """The root plus each of the two unlike components that most improve the objective as they stand.

    `smoothing` is for each axis and unit of weight. `phase`, from 0 to 1, varies the places that are tried.
    """
    root = _normalised(root)
    points, shares = _thinned(root, samples, phase)
    terms = log_terms(root, points)
    log_root = np.asarray(logsumexp(terms, axis=0))
    rows = np.append(_evenly(shares, _CENTRES, phase), np.argsort(log_root, kind="stable")[:_WORST_FITTED])
    shapes = root.covariances[terms[:, rows].argmax(0), None] * _WIDTHS[:, None, None] ** 2
    shapes = np.concatenate([shapes, np.broadcast_to(samples.cluster, shapes[:, :1].shape)], 1)
    covariances = np.concatenate(shapes) + np.diag(samples.resolution**2)
    news = with_amplitudes(1.0, np.repeat(points[rows], shapes.shape[1], 0), covariances)

    ratios = np.exp(np.minimum(log_terms(news, points) - log_root, 600.0))  # short of overflow
    amplitudes = _AMPLITUDES[:, None]
    masses = 1 + 2 * amplitudes * _overlaps(news, root).sum(1) + amplitudes**2
    roughness = 2 * np.diagonal(np.linalg.inv(covariances), axis1=1, axis2=2) @ smoothing
    gains = 2 * np.log1p(amplitudes[..., None] * ratios) @ shares - np.log(masses)
    gains -= amplitudes**2 / masses * roughness

    first = np.atleast_1d(gains.max(0).argmax())
    is_alike = _overlaps(news, news.take(first))[:, 0] > _ALIKE
    second = np.atleast_1d(np.where(is_alike, -np.inf, gains.max(0)).argmax())
    news = news._replace(weights=news.weights * _AMPLITUDES[gains.argmax(0)])
    return [_joined(root, news.take(index)) for index in (first, second)]


def with_split(root: Components, count: int) -> list[Components]:
    """The root with each of its `count` heaviest components in turn split along its longest axis."""
    starts, amplitudes = [], amplitudes_of(root)
    for index in np.argsort(-amplitudes, kind="stable")[:count]:
        values, vectors = np.linalg.eigh(root.covariances[index])
        # An eigenvector's sign is arbitrary, and must not follow rounding.
        axis = np.sqrt(values[-1]) * vectors[:, -1] * np.sign(vectors[:, -1].sum() + 1e-3)
        # Together about as wide as their parent, and unequal, since a symmetric split is a saddle point.
        halves = with_amplitudes(
            amplitudes[index] * np.array([0.55, 0.5]),
            root.means[index] + np.outer([-0.6, 0.6], axis),
            np.stack(2 * [root.covariances[index] - 0.55 * np.outer(axis, axis)]),
        )
        starts.append(_joined(root.take(np.arange(root.size) != index), halves))
    return starts


def without_one(root: Components, samples: StandardSamples) -> Components:
    """The root less the component whose loss the likelihood feels least."""
    root = _normalised(root)
    points, shares = _thinned(root, samples, 0.5)
    terms, overlaps, rests = log_terms(root, points), _overlaps(root, root), ~np.eye(root.size, dtype=bool)
    fits = [2 * (logsumexp(terms[rest], 0) @ shares) - np.log(rest @ overlaps @ rest) for rest in rests]
    return root.take(rests[np.argmax(fits)])


def tightened(root: Components, samples: StandardSamples) -> list[Components]:
    """The root with its giant components moved onto the rows that they explain, if it has any.

    A component that has stretched to reach an outlier would need thousands of steps to go there.
    """
    is_giant = np.diagonal(root.covariances, axis1=1, axis2=2).max(1) > REMOTE**2
    if len(is_giant) == 1 or not is_giant.any():
        return []
    root = _normalised(root)
    owners = log_terms(root, samples.points).argmax(0)
    amplitudes, means, covariances = amplitudes_of(root), np.array(root.means), np.array(root.covariances)
    for index in np.intersect1d(np.flatnonzero(is_giant), owners):
        points, shares = samples.points[owners == index], samples.shares[owners == index]
        own = single(samples._replace(points=points, shares=shares / shares.sum()))
        amplitudes[index], means[index] = np.sqrt(shares.sum()), own.means[0]
        covariances[index] = own.covariances[0] + samples.cluster
    return [with_amplitudes(amplitudes, means, covariances)]


def _evenly(shares: np.ndarray, count: int, phase: float) -> np.ndarray:
    """Rows at equal steps of weight."""
    below = np.cumsum(shares)
    return np.searchsorted(below, (np.arange(count) + phase) / count * below[-1]).clip(max=len(shares) - 1)


def _thinned(root: Components, samples: StandardSamples, phase: float) -> tuple[np.ndarray, np.ndarray]:
    """Few enough rows to try many components on, with the one that is fitted worst."""
    points, shares = (field[samples.shares > 0] for field in samples[:2])
    if len(points) <= _MOST_ROWS:
        return points, shares
    worst = log_terms(with_amplitudes(1.0, *root[1:]), points).max(0).argmin()
    rows = np.append(_evenly(shares, _MOST_ROWS, phase), worst)
    return points[rows], np.append(np.full(_MOST_ROWS, 1 / _MOST_ROWS), shares[worst])
