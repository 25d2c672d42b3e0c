"""Fixed Gaussians on a graded grid: the family for many numbers about a scalar."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from rootmix_jax.backend import every, greatest, stored
from rootmix_jax.densities.base import Root, Tandem
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.gaussian_root import GaussianRootMixture
from rootmix_jax.families.basis import Band, LocalBasis
from rootmix_jax.families.family import (
    CONFINED_SENSITIVITY,
    EASING,
    LEVELS,
    PRESSING,
    Bounds,
    bound_rules,
    default_resolution,
)
from rootmix_jax.families.fixed import BasisFamily
from rootmix_jax.families.grading import GROWTH, Grading, centred_on_detail, details_of
from rootmix_jax.families.lattice import LatticeFamily
from rootmix_jax.inputs import Rule, as_floats, epsilon
from rootmix_jax.kernels import banded, loops
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.kernels.regions import cells
from rootmix_jax.kernels.regions.interval import interval_mass, normal_cdf, normal_pdf, standardize
from rootmix_jax.specs.base import Shape
from rootmix_jax.statement.peak import LogSlope
from rootmix_jax.units.scaling import Scaling

MOST_NUMBERS = 2048
"""A grid step holds an integral for each number and each pair: about 0.5 GB at this many, in float64."""
_MOST_DEFAULT_COMPONENTS = 2048
_DIAGONALS, _FISHER_DIAGONALS = 7, 14
"""A Gaussian is paired with itself and six neighbours: on an even grid the next overlaps it by 1e-7. The
Fisher information is a small difference of large terms, and on a graded grid needs twice as many."""
_WIDTH, _WIDTH_ON_FINE_GRIDS, _FINE = 0.8, 0.87, (96, 384)
"""Over the spacing. Wider Gaussians cannot follow a steep fall. Narrower ones leave a ripple, whose Fisher
information grows as the grid gets finer, so between these sizes they widen."""
_SMOOTHING = 10
"""The order of a binomial filter on the means. Kinks in their spacing would leave a ripple in the root."""
_STEEP = 0.4
"""The logarithm of the ratio of neighbouring spacings, beyond which the Gaussians are made narrower."""
_COARSENING = 1.08
"""On the default resolution: a grid has a kink at every density value, which free Gaussians smooth."""
_ZIGZAG = 0.05
"""Of the greatest weight. A smooth root has fourth differences a hundred times smaller."""
_LEAST_FALL = 2e-4
"""Of log r, from one Gaussian to the next, away from a single peak. It outweighs an even grid's ripple."""
_RIPPLE = 8.0
"""A ripple's greatest slope over its height from crest to trough is π. The rest is for uneven ones."""
_FLATTENINGS, _EDGE, _EDGE_FALL = 6, 4, 0.15
"""Fixed-point iterations for the weights of a flat density; the count of outer weights, which lack the
neighbours to make one; and the least fall of log r among those."""
_REACH, _REACH_PER_EXTENT = 10.0, 3.0
"""In scales. Masses leave exponential tails, about as long as the range of the stated points."""
_MOST_ROUNDING = 0.05
"""Of a Gaussian's width. Where rounding moves it farther, it has also moved the stated points by more than
the tolerance allows, and the check should fail."""

Gaussians = tuple[Band, Band]
"""Means and variances."""


class GridFamily(BasisFamily):
    """Fixed Gaussians on a grid that is finest where the specifications are.

    Only the weights are solved for, so one descent finds the minimum, which moves continuously with the
    specifications. The answer is a `GaussianMixture` of the overlapping pairs, about seven for each of the
    `components` on the grid.

    In two dimensions the grid is an even lattice, by default of 36 by 36 `components`, and the answer has
    about four Gaussians for each.

    Args:
        resolution: the least standard deviation of a Gaussian on the grid.
        reach: how far from the centre one may sit.

    Both bounds are in the caller's units. By default they follow from the specifications, and in one
    dimension are eased if those cannot otherwise be met. A bound that is given is never eased.

    >>> import rootmix_jax as rmx
    >>> solution = rmx.solve([rmx.Mean(0.0), rmx.Variance(4.0)], family=rmx.GridFamily())
    >>> round(float(solution.fisher_information), 4)
    0.25
    """

    resolution: Float[Array, ""] | None
    reach: Float[Array, ""] | None

    least_components: ClassVar[int] = 16
    is_local: ClassVar[bool] = True

    def __init__(self, resolution: ArrayLike | None = None, reach: ArrayLike | None = None):
        self.resolution = None if resolution is None else as_floats(resolution, "resolution")
        self.reach = None if reach is None else as_floats(reach, "reach")
        if any(bound is not None and bound.ndim for bound in (self.resolution, self.reach)):
            raise ValueError("GridFamily's `resolution` and `reach` must be one number each")

    def rules(self) -> Iterator[Rule]:
        return bound_rules(self.resolution, self.reach)

    def for_vectors(self) -> LatticeFamily:
        return LatticeFamily(self.resolution, self.reach)

    def inherited(self) -> "GridFamily":
        return GridFamily()

    def default_components(self, numbers: int, event_shape: Shape = ()) -> int:
        # The tails take about as many as a few numbers do. Round sizes let warm starts and batches match.
        return min(32 * math.ceil((64 + 4 * numbers) / 32), _MOST_DEFAULT_COMPONENTS)

    def adjusted(self, scaling: Scaling) -> Scaling:
        if self.reach is not None:
            return scaling._replace(scale=positive_or(scaling.scale, self.reach / 3))
        return centred_on_detail(scaling)

    def basis(self, scaling: Scaling, components: int) -> "_Grid":
        scale, easing = scaling.scale[0], EASING ** np.arange(LEVELS)
        places, lengths = details_of(scaling)
        reach = easing * (_REACH + _REACH_PER_EXTENT * scaling.extent[0] / scale)
        if self.reach is not None:
            reach = jnp.full(LEVELS, self.reach / scale)
        resolution = None
        if self.resolution is not None:
            resolution = jnp.full(LEVELS, self.resolution / scale)
        elif scaling.hints.invites_kinks or scaling.hints.invites_narrow_bumps:
            # Empty bins need their fine detail, whatever else is stated.
            resolution = jnp.minimum(_COARSENING * default_resolution(scaling)[0], lengths.min() / 4) / easing
        grading = Grading.of(places, lengths)
        # Where the specifications confine the density, the grid ends with it.
        ends, windows = scaling.confinement(), reach[:, None] * np.array([-1, 1])
        sensitivities = jnp.where(abs(ends) < reach[:, None], CONFINED_SENSITIVITY, 1.0)
        means, widths, is_coarse = jax.vmap(lambda *bounds: _placed(grading, components, *bounds))(
            jnp.clip(windows, *ends), resolution
        )
        is_pinned = jnp.zeros_like(is_coarse)
        if self.reach is not None and resolution is not None:
            is_pinned = abs(means) > reach[:, None]
        if resolution is not None:
            is_pinned |= (means < ends[0]) | (means > ends[1])
        layouts, is_eased = (
            _Layout(means, widths, is_pinned, is_coarse, sensitivities),
            self.resolution is None and resolution is not None,
        )
        return _Grid.at_level(layouts, 0, (scaling.centre[0], scale), is_eased)


def _placed(grading: Grading, count: int, window: Array, resolution: Array | None) -> tuple[Array, ...]:
    """Means at even steps of u, their standard deviations, and where `resolution` sets those."""
    steps = np.arange(count + 2 + _SMOOTHING) - (count + 1 + _SMOOTHING) / 2
    width = float(np.interp(math.log(count), np.log(_FINE), [_WIDTH, _WIDTH_ON_FINE_GRIDS]))
    ends = grading.level(window)
    step = (ends[1] - ends[0]) / (count + 1)
    if resolution is None:
        x = grading.place(ends.mean() + step * steps)[0]
    else:
        least = resolution / width / step
        grading = grading._replace(lengths=jnp.maximum(grading.lengths, least))
        ends = grading.level(window)
        levels = ends.mean() + step * steps
        # Gaussians that no longer fit continue past the reach, at the same spacing.
        x, lengths = grading.place(jnp.clip(levels, *ends))
        x += lengths * (levels - jnp.clip(levels, *ends))
    binomial = np.array([math.comb(_SMOOTHING, k) / 2**_SMOOTHING for k in range(_SMOOTHING + 1)], x.dtype)
    x = stored((binomial[:, None] * banded.neighbours(x, len(binomial))).sum(0)[: count + 2])
    # On a steep grading a wide Gaussian would overlap more neighbours than it is paired with.
    widths = width / 2 * (x[2:] - x[:-2]) * (1 + (GROWTH * step / _STEEP) ** 6) ** (-1 / 6)
    if resolution is None:
        return x[1:-1], widths, jnp.zeros(count, bool)
    return x[1:-1], jnp.maximum(widths, resolution), widths < 1.25 * resolution


def _squared_slope(root: GaussianRootMixture) -> Float[Array, ""]:
    """∫ r′² by Gauss-Legendre quadrature, between the means and for four cells past either end."""
    means, widths = root.means, jnp.sqrt(root.covariances)
    beyond, side = np.arange(1, 5).astype(means.dtype), _FISHER_DIAGONALS // 2 + 1
    edges = jnp.concatenate([means[0] - widths[0] * beyond[::-1], means, means[-1] + widths[-1] * beyond])
    nodes, shares = (x.astype(means.dtype) for x in np.polynomial.legendre.leggauss(4))
    halves = jnp.diff(edges) / 2
    weights, means, widths = (
        banded.neighbours(jnp.pad(field, side + 3, constant_values=fill), 2 * side)[:, : len(halves)]
        for field, fill in ((root.weights, 0.0), (means, 0.0), (widths, 1.0))
    )
    z = (edges[:-1] - means + (1 + nodes[:, None, None]) * halves) / widths
    return jnp.dot(shares, (weights / widths**2 * z * normal_pdf(z)).sum(1) ** 2) @ halves


def _pair_products(means: Float[Array, " N"], widths: Float[Array, " N"]) -> tuple[Band, Band, Gaussians]:
    """∫ bᵢ bⱼ and 4 ∫ bᵢ′ bⱼ′, and the Gaussians that the overlapping products are multiples of."""
    others, spreads = (banded.neighbours(field, _FISHER_DIAGONALS) for field in (means, widths))
    precisions, offsets = 1 / (widths**2 + spreads**2), others - means
    roots = jnp.sqrt(precisions)
    overlaps = widths * spreads / _WIDTH**2 * roots * normal_pdf(offsets * roots)
    fisher = 4 * overlaps * precisions * (1 - offsets**2 * precisions)
    shares = (widths**2 * precisions)[:_DIAGONALS]
    variances = shares * positive_or(spreads[:_DIAGONALS], 1.0) ** 2
    return overlaps, fisher, (means + shares * jnp.where(spreads > 0, offsets, 0.0)[:_DIAGONALS], variances)


def _as_returned(gaussians: Gaussians, centre: Array, scale: Array) -> Gaussians:
    """With the means as the caller's units will round them, so that the rows hold for the answer."""
    means, variances = gaussians
    shifts = jax.lax.stop_gradient((centre + scale * means - centre) / scale - means)
    return means + jnp.where(shifts**2 < _MOST_ROUNDING**2 * variances, shifts, 0.0), variances


class _Layout(NamedTuple):
    means: Float[Array, "... N"]
    widths: Float[Array, "... N"]
    is_pinned: Bool[Array, "... N"]
    is_coarse: Bool[Array, "... N"]
    """Where the resolution, more than the number of Gaussians, sets the width."""
    sensitivities: Float[Array, "... 2"]
    """A factor on dI / d(end) at each end, in the test for `at_reach`."""


class _Grid(LocalBasis):
    """bᵢ = spacingᵢ N(x; meanᵢ, widthᵢ²), so that the weights are about the root's heights."""

    layouts: _Layout
    """One for each level of easing."""
    units: tuple[Array, Array]
    """The centre and the scale."""
    _layout: _Layout
    _products: tuple[Band, Band, Gaussians]
    has_default_resolution: bool = eqx.field(static=True)

    levels: ClassVar[int] = LEVELS
    ripple: ClassVar[float | None] = 2.0
    holds_cuts: ClassVar[bool] = False  # pyright: ignore[reportIncompatibleMethodOverride]

    @staticmethod
    def at_level(layouts: _Layout, level: Array | int, units: Any, has_default_resolution: bool) -> "_Grid":
        layout = _Layout(*(jax.lax.dynamic_index_in_dim(field, level, 0, False) for field in layouts))
        overlaps, fisher, gaussians = _pair_products(layout.means, layout.widths)
        products = overlaps, fisher, _as_returned(gaussians, *units)
        return _Grid(layouts, units, layout, products, has_default_resolution)

    @property
    def places(self) -> Float[Array, " N"]:
        return self._layout.means

    @property
    def is_pinned(self) -> Bool[Array, " N"]:
        return self._layout.is_pinned

    def eases_resolution(self) -> bool:
        return self.has_default_resolution

    def loosened(self, level: Int[Array, ""]) -> "_Grid":
        return self.at_level(self.layouts, level, self.units, self.has_default_resolution)

    def root(self, weights: Float[Array, " N"]) -> GaussianRootMixture:
        means, widths, *_ = self._layout
        return GaussianRootMixture(weights * widths / _WIDTH, means, widths**2)

    def pair_integrals(self) -> tuple[Band, Band]:
        overlaps, fisher, _ = self._products
        return overlaps[:_DIAGONALS], fisher

    def _of_products(self, measure: Callable[[Band, Band], Float[Array, "M B N"]]) -> Float[Array, "B N M"]:
        """From a measure of Gaussians with given means and standard deviations."""
        overlaps, (means, variances) = self.overlaps, self._products[2]
        values = jnp.where(overlaps > 0, measure(means, jnp.sqrt(variances)), 0.0)
        return jnp.moveaxis(values * overlaps, 0, -1)

    def pdf(self, w: Array) -> Float[Array, "B N M"]:
        return self._of_products(lambda means, stds: normal_pdf((w[:, None, None] - means) / stds) / stds)

    def probability(self, lower: Array, upper: Array) -> Float[Array, "B N M"]:
        lower, upper = lower[:, None, None], upper[:, None, None]
        return self._of_products(lambda means, stds: interval_mass(means, stds, lower, upper))

    def probability_beyond(self, w: Array, is_upper: Any) -> Float[Array, "B N M"]:
        """With one `erfc` for each product, where `probability` takes two."""
        signs = jnp.where(is_upper, -1.0, jnp.ones_like(w))[:, None, None]
        w = w[:, None, None]
        return self._of_products(lambda means, stds: normal_cdf(signs * standardize(w, means, stds)))

    def _integrals(self, fn: Callable[[Array], Array], *ends: Array) -> Float[Array, "B N M"]:
        def measure(means: Band, stds: Band) -> Array:
            nodes, weights = cells.gaussian_rule(means, stds, *ends)
            return (fn(nodes) * weights).sum((-2, -1))

        return self._of_products(measure)

    def monotone_ratios(self, log_slope: LogSlope) -> Float[Array, "3 N"]:
        """Bumps in order make no more modes than their weights have, if equal weights make a flat density."""
        means, widths, *_ = self._layout
        points = jnp.stack([means, means / 2 + jnp.append(means[1:], means[-1]) / 2])
        others, spreads = (banded.window(field, 2 * _DIAGONALS - 1) for field in (means, widths))
        offsets = (points[:, None] - others) / positive_or(spreads, 1.0)
        shapes = jnp.where(spreads > 0, -(offsets**2) / 2, -jnp.inf) - log_slope(points)[:, None] / 2

        def log_heights(levels: Array) -> Array:
            return jax.nn.logsumexp(shapes + banded.window(levels, 2 * _DIAGONALS - 1), 1)

        alone = log_slope(means) / 2
        levels = loops.fori_loop(0, _FLATTENINGS, lambda _, levels: levels - log_heights(levels)[0], alone)
        heights, middles = log_heights(levels)
        ripple = jnp.maximum(abs(middles[:-1] - heights[1:]), abs(middles - heights)[:-1])
        levels = alone + jnp.pad((levels - alone)[_EDGE:-_EDGE], _EDGE, "edge")
        margins = _LEAST_FALL + jnp.pad(_RIPPLE * ripple[_EDGE:-_EDGE], _EDGE, constant_values=_EDGE_FALL)
        return jnp.pad(jnp.diff(levels) + np.array([[0], [1], [-1]]) * margins, ((0, 0), (0, 1)))

    def tandem(self, root: Root) -> Tandem:
        assert isinstance(root, GaussianRootMixture)
        overlaps, fisher, products = self._products
        weights = root.weights * _WIDTH / self._layout.widths
        counts = np.minimum(np.arange(1, _FISHER_DIAGONALS + 1), 2)[:, None].astype(weights.dtype)
        factors = counts * weights * banded.neighbours(weights, _FISHER_DIAGONALS)
        kept = np.flatnonzero(np.add.outer(np.arange(_DIAGONALS), np.arange(len(weights))) < len(weights))
        masses, means, variances = (field.ravel()[kept] for field in (factors * overlaps, *products))
        mass = masses.sum()
        mixture = GaussianMixture(masses / mass, means, variances)
        # On a fine grid the pairs cancel to a part in 1e4, which leaves float32 three digits. Slopes do not.
        roughness = (factors * fisher).sum() if epsilon() < 1e-10 else 4 * _squared_slope(root)
        return Tandem(mixture, roughness / mass, jnp.log(mass))

    def bounds(self, weights: Float[Array, " N"]) -> Bounds:
        means, widths, is_pinned, is_coarse, sensitivities = self._layout
        tandem = self.tandem(self.root(weights))
        heights = weights * jnp.exp(-tandem.log_mass / 2)
        is_absent = jnp.pad(is_pinned, 1, constant_values=True)
        is_outermost = ~is_pinned & (is_absent[:-2] | is_absent[2:])
        # Hadamard's formula: moving an end outwards lowers I at the rate 4 r′².
        rates = jnp.where(is_outermost, 4 * (heights / widths) ** 2 * abs(means), 0.0)
        rates *= jnp.where(means < 0, *sensitivities)
        # Weights that zigzag try to make detail finer than the Gaussians.
        zigzags = abs(jnp.diff(jnp.pad(heights, 1), 4, prepend=0.0, append=0.0)) > _ZIGZAG * greatest(heights)
        return Bounds(
            -greatest(-widths)[None],
            greatest(jnp.where(is_pinned, 0.0, abs(means)))[None],
            ~every(~(is_coarse & zigzags)),
            greatest(rates) > PRESSING * tandem.axis_fisher,
        )
