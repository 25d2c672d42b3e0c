"""A boundary correction for fits with free edges.

The Fisher information makes a density level at a free edge, which biases a steep one there. Subtracting
2 g f(edge) from it changes that natural boundary condition to f′ / f = g, outwards, with g from the samples.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from rootmix_jax.families.family import Family
from rootmix_jax.inputs import as_floats
from rootmix_jax.specs.bands import limits
from rootmix_jax.specs.base import Candidate, Frame, Loss, Shape, Spec
from rootmix_jax.specs.samples import points_and_widths
from rootmix_jax.workflows.fit.data import Table

_FEWEST_SAMPLES = 15
"""Near an edge. With fewer, the third that checks their slope is under five samples."""
_AGREEMENT = 2.5
"""In standard errors. Slopes that differ by more show that log f bends near the edge."""
_MOST_ASYMMETRY = 0.8
"""Keeps the slope finite where samples pile up on the edge."""


class EdgeSlopes(Spec):
    """Adds −2 Σ slopes · f(x) to the Fisher information. `Solution.achieved` holds that term."""

    x: Float[Array, " E"]
    slopes: Float[Array, " E"]
    """Of log f, outwards."""
    target: None = eqx.field(static=True, default=None)

    def __init__(self, x: list[float], slopes: list[float]):
        self.x, self.slopes, self.target = as_floats(x, "x"), as_floats(slopes, "slopes"), None

    def event_shapes(self) -> dict[Shape, Shape]:
        return {(): ()}

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, ""]:
        return self.loss(frame).measure(candidate)

    def constraint(self, frame: Frame) -> None:
        return None

    def loss(self, frame: Frame) -> Loss:
        return Loss(Partial(_edge_term, frame.standardise(self.x), self.slopes / frame.scale), jnp.zeros(()))


def _edge_term(z: Array, slopes: Array, candidate: Candidate) -> Float[Array, ""]:
    return -2 * slopes @ candidate.pdf(z)


def edge_corrections(table: Table, family: Family) -> tuple[EdgeSlopes, ...]:
    """The correction, if the family has free edges."""
    ends = family.free_edges()
    if not ends:
        return ()
    samples = table.samples
    points = np.asarray(points_and_widths(samples.x)[0][:, 0])
    counts = np.asarray(samples.weights) * table.effective_size / samples.weights.sum()
    is_censored = np.isinf(np.stack(limits(samples.x))).max(0)
    slopes = []
    for edge, far_end in ends:
        depths = (points - edge) * math.copysign(1.0, far_end - edge)
        rows = np.flatnonzero((depths >= 0) & (depths <= abs(far_end - edge)) & (counts > 0))
        rows = rows[np.argsort(depths[rows], kind="stable")]
        slopes.append(_outward_slope(depths[rows], counts[rows], is_censored[rows]))
    return (EdgeSlopes([edge for edge, _ in ends], slopes),)


def _outward_slope(depths: np.ndarray, counts: np.ndarray, is_censored: np.ndarray) -> float:
    """Of the samples near the edge, in order of depth. Shrunk towards zero by its standard error."""
    total = counts.sum()
    # The window shrinks as n^(-1/5), like a kernel's bandwidth, and stays clear of the far edge.
    wanted = total * min(0.6, 1.7 * max(total, 1.0) ** -0.2)
    near, nearer = np.searchsorted(np.cumsum(counts), [wanted, wanted / 3]) + 1
    if wanted < _FEWEST_SAMPLES or near < 2 or near >= len(depths) or is_censored[:near].any():
        return 0.0
    slope, error = _log_linear_slope(depths, counts, near)
    local, local_error = _log_linear_slope(depths, counts, nearer)
    if abs(slope - local) > _AGREEMENT * local_error:
        slope = float(np.median([slope, local, 0.0]))
    return slope * (1 - (error / slope) ** 4) if abs(slope) > error else 0.0


def _log_linear_slope(depths: np.ndarray, counts: np.ndarray, rows: int) -> tuple[float, float]:
    """The likeliest rate of an exponential that is cut after these rows, and about its standard error."""
    depths, counts, width = depths[:rows], counts[:rows], depths[rows - 1 : rows + 1].mean()
    asymmetry = np.clip(1 - 2 * np.average(depths, weights=counts) / width, -_MOST_ASYMMETRY, _MOST_ASYMMETRY)
    # That is the Langevin function of rate · width / 2. This is Cohen's approximation of its inverse.
    rate = 2 * asymmetry * (3 - asymmetry**2) / (1 - asymmetry**2) / width
    return float(rate), math.sqrt((12 / width**2 + rate**2 / 2) / counts.sum())
