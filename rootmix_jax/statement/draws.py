"""How far a density is from the quantiles or the counts of N draws: χ² over their bins.

It is taken in the form of Freeman and Tukey, 4N Σ (√mass − √share)². That lies between Pearson's and
Neyman's, divides by no small mass, and is a quadratic form in the roots of the masses.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import cummax, cummin, ndtri, stop_gradient, xp
from rootmix_jax.inputs import epsilon, namespace
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.statement.conditions import Column, Condition, Finding, Mesh
from rootmix_jax.statement.parts import Part
from rootmix_jax.statement.survey import Survey

_COUNTS = 10.0, 1e6
"""Limits on an estimated number of draws. Quantiles with the second are as good as exact."""
_FEW_COUNTS = 2.5
"""Fitted to the mean of 4 (√n − √λ)² for Poisson counts n."""
_VALLEY_BINS, _FEWEST_APART, _LEAST_DEPTH, _LEAST_EXCESS = 2, 6, 1.0, 1.5
"""A valley takes this many bins on each side, leaves this many, and is this deep in the logarithm. It counts
less once it raises the noise by this factor, and from twice that not at all."""


def squared_radius(p: Column, samples: Array) -> Float[Array, ""]:
    """The limit on Σ (√mass − √share)². χ² has one degree of freedom for each distinct p."""
    repeats = (p[:, None] == p).sum(1).astype(p.dtype)
    return (1 / repeats).sum() / (4 * samples)


def plausible_range(p: Column, lower: Column, upper: Column, samples: Array) -> tuple[Column, Column]:
    """For each quantile, the nearest stated values that the limit on χ² does not let it pass."""
    xp = namespace((p, lower, upper, samples))
    # Merging bins only lowers χ², and for two bins it is a chord of the circle on which √p and √(1 − p) lie.
    angles = xp.arcsin(xp.sqrt(xp.clip(p, 0.0, 1.0)))
    apart = angles[:, None] - angles
    is_far = 4 * xp.sin(apart / 2) ** 2 > squared_radius(p, samples)
    return (
        xp.where(is_far & (apart > 0), lower, -np.inf).max(1),
        xp.where(is_far & (apart < 0), upper, np.inf).min(1),
    )


def estimated_count(p: Column, y: Column) -> Float[Array, ""]:
    """The number of draws that would make the gaps between these increasing quantiles as uneven as they are.

    Each bin has a slope against the normal score, whose logarithm has the variance 1 / (N share). A smooth
    density would put it on the line through those of its neighbours.
    """
    if len(p) < 4:
        return xp.asarray(_COUNTS[1])
    is_inner = xp.isfinite(y) & (p > 0) & (p < 1)
    w = ndtri(xp.where(is_inner, p, 0.5))
    sizes = xp.diff(xp.stack([p, w, xp.where(is_inner, y, 0.0)]))
    is_bin = is_inner[1:] & is_inner[:-1] & (sizes > 0).all(0)
    shares, runs, rises = xp.where(is_bin, sizes, 1.0)
    logs, is_used = xp.log(rises / runs), is_bin[:-2] & is_bin[1:-1] & is_bin[2:]
    after = (runs[:-2] + runs[1:-1]) / (runs[:-2] + 2 * runs[1:-1] + runs[2:])
    bends = (1 - after) * logs[:-2] - logs[1:-1] + after * logs[2:]
    variances = (1 - after) ** 2 / shares[:-2] + 1 / shares[1:-1] + after**2 / shares[2:]
    terms = is_used * bends**2 / variances
    # A valley between two modes bends the line too. It is left out if it far exceeds the noise elsewhere.
    heights = stop_gradient(xp.where(is_bin, -logs, -np.inf))
    depths = xp.where(is_bin, xp.minimum(cummax(heights), cummax(heights, reverse=True)) + logs, 0.0)
    is_apart = is_used & (abs(np.arange(1, len(p) - 2) - depths.argmax()) > _VALLEY_BINS)
    whole, apart = ((terms * used).sum() / xp.maximum(used.sum(), 1) for used in (is_used, is_apart))
    is_valley = (depths.max() > _LEAST_DEPTH) & (is_apart.sum() >= _FEWEST_APART)
    excess = whole / xp.maximum(apart, 1 / _COUNTS[1])
    inverse = whole + is_valley * (apart - whole) * xp.clip(excess / _LEAST_EXCESS - 1, 0.0, 1.0)
    return 1 / xp.clip(inverse, 1 / _COUNTS[1], 1 / _COUNTS[0])


class Draws(Condition):
    """χ² is at most its degrees of freedom, with each quantile where χ² is least within its limits."""

    levels: Column
    """In any order."""
    lower: Column
    upper: Column
    samples: Float[Array, ""]

    @property
    def places(self) -> Float[Array, " 2*K"]:
        return xp.stack([self.lower, self.upper])[:, xp.argsort(self.levels)].ravel()

    @property
    def _is_upper(self) -> Bool[Array, " 2*K"]:
        return xp.tile(xp.sort(self.levels) > 0.5, 2)

    def ratio(self, tails: Float[Array, " 2*K"]) -> Float[Array, ""]:
        """χ² over its limit, from the smaller tail at each place."""
        p, below = xp.sort(self.levels), xp.where(self._is_upper, 1 - tails, tails)
        least, most = below.reshape(2, -1)
        masses = xp.stack([_nearest_masses(p, least, most), xp.diff(p, prepend=0.0, append=1.0)])
        roots = xp.sqrt(xp.maximum(masses, epsilon() ** 2))
        return ((roots[0] - roots[1]) ** 2).sum() / squared_radius(p, self.samples)

    def measure(self, survey: Survey, transform: Any, w: Float[Array, " 2*K"]) -> Float[Array, ""]:
        """That ratio, for the augmented Lagrangian."""
        return self.ratio(survey.probability_beyond(w, self._is_upper))

    def part(self, mesh: Mesh, w: Float[Array, " 2*K"]) -> Part:
        p, (lower, upper) = xp.sort(self.levels), w.reshape(2, -1)
        tails = xp.moveaxis(mesh.basis.probability_beyond(w, self._is_upper), -1, 0)
        return _chi_square_rows(p, squared_radius(p, self.samples), tails, lower == upper)

    def values(self, survey: Survey, w: Float[Array, " 2*K"]) -> Column:
        """The quantiles."""
        return survey.transform._inverse(survey.base._quantile(self.levels))

    def finding(self, survey: Survey, w: Float[Array, " 2*K"], duals: Float[Array, " 2*K"]) -> Finding:
        (tails, heights), ranks = survey.tails(w, self._is_upper), xp.argsort(xp.argsort(self.levels))
        multipliers = -(duals * heights).reshape(2, -1).sum(0)[ranks]
        excess = xp.maximum(self.ratio(tails) - 1, 0.0)
        return Finding(self.values(survey, w), multipliers, excess, chi_square_accuracy())


class Counts(Condition):
    """The same limit on χ², for the shares of N draws in bins that span the support."""

    edges: Float[Array, " K+1"]
    shares: Column
    samples: Float[Array, ""]

    @property
    def places(self) -> Float[Array, " K+1"]:
        return self.edges

    @property
    def squared_radius(self) -> Float[Array, ""]:
        """That at which the true density lies on average.

        A bin with few counts adds more than one to χ², and makes up for empty bins, which add nothing here.
        """
        terms = (self.shares > 0) * (1 + _FEW_COUNTS / xp.maximum(self.shares * self.samples, 1.0) ** 2)
        return xp.maximum(terms.sum() - 1, 1.0) / (4 * self.samples)

    def part(self, mesh: Mesh, w: Float[Array, " K+1"]) -> Part:
        """Rows: each bin's mass less the square of its own weight, and χ². The weights are as for `Draws`."""
        count, radius, is_seen = len(self.shares), self.squared_radius, self.shares > 0
        forms = xp.pad(xp.moveaxis(mesh.basis.probability(w[:-1], w[1:]), -1, 0), ((0, 1), (0, 0), (0, 0)))
        on_masses = xp.vstack([-xp.eye(count), xp.ones((1, count)) / radius])
        on_shares = xp.pad(is_seen[None] / radius, ((count, 0), (0, 0)))
        own = xp.stack([on_masses, on_shares, -on_shares, 0 * on_shares], 1)
        own = own.reshape(len(own), 2, 2, -1).mT.reshape(len(own), 2, -1)
        # An empty bin may lie beyond the knots. Its weight only has to cover its mass.
        lower = xp.append(xp.where(is_seen, 0.0, -np.inf), -np.inf)
        limits = xp.stack([lower, xp.append(xp.zeros(count), 1.0)])
        guess = xp.repeat(xp.sqrt(xp.where(is_seen, self.shares, radius / count)), 2)
        return Part(forms, limits, lambda dense, _: dense[:count], own_forms=own, own_guess=guess)

    def finding(self, survey: Survey, w: Float[Array, " K+1"], duals: Column) -> Finding:
        masses = survey.probability(w[:-1], w[1:])
        roots = xp.sqrt(xp.maximum(xp.stack([masses, self.shares]), epsilon() ** 2))
        excess = xp.maximum(((roots[0] - roots[1]) ** 2).sum() / self.squared_radius - 1, 0.0)
        return Finding(masses, duals, excess, chi_square_accuracy())


def chi_square_accuracy() -> float:
    """Of χ² over its limit. It squares small differences, which magnifies rounding."""
    return 1e-4 if epsilon() < 1e-10 else 1e-2


def _chi_square_rows(
    p: Column, radius: Array, tails: Float[Array, "2*K B N"], is_exact: Bool[Array, " K"]
) -> Part:
    """From the forms of the smaller tail at each lower limit, and then at each upper one.

    Its own weights alternate: the root of a bin's mass, and the constant root of its share.
    """
    count, is_upper, shares = len(p), p > 0.5, xp.diff(p, prepend=0.0, append=1.0)
    is_in_tail = (np.arange(count + 1) <= np.arange(count)[:, None]) != is_upper[:, None]
    # Rows: each limit's tail less the bins in it, signed as the distribution function; the total; χ².
    signs, ones = xp.tile(xp.where(is_upper, -1.0, 1.0), 2)[:, None], xp.ones((1, count + 1))
    on_masses = xp.vstack(
        [-signs * xp.tile(is_in_tail & (shares > 0), (2, 1)), ones * (shares > 0), 0 * ones]
    )
    on_shares = xp.pad(ones / radius, ((2 * count + 1, 0), (0, 0)))
    own = xp.stack([on_masses + on_shares, on_shares, -on_shares, 0 * on_shares], 1)
    own = own.reshape(len(own), 2, 2, -1).mT.reshape(len(own), 2, -1)
    forms = xp.pad(signs[:, None] * tails, ((0, 2), (0, 0), (0, 0)))
    # An exact value needs one equality, and its second row has no limits.
    unbounded = xp.full(count, xp.inf)
    lower = [xp.where(is_exact, 0.0, -unbounded), xp.where(is_exact, -unbounded, 0.0), 1.0, -np.inf]
    upper = [xp.zeros(count), unbounded, 1.0, 1.0]
    return Part(
        forms,
        xp.stack([xp.hstack(lower), xp.hstack(upper)]),
        lambda dense, _: dense[: 2 * count],
        own_forms=own,
        own_guess=xp.repeat(xp.sqrt(positive_or(shares, 1 / count)), 2),
    )


def _nearest_masses(p: Column, least: Column, most: Column) -> Float[Array, " K+1"]:
    """The bins' masses whose running sums lie within these limits and that are nearest the shares.

    This is the taut-string problem, whose solution is the same for every convex φ in Σ share φ(mass / share).
    """
    levels, least, most = (xp.append(column, 1.0) for column in (p, least, most))
    index = np.arange(len(levels))

    def rise(point: tuple[Array, Array], row: tuple[Array]) -> tuple[tuple[Array, Array], Array]:
        (level,), run = row, levels - point[0]
        low = xp.where(run > 0, (least - point[1]) / positive_or(run, 1.0), -xp.inf)
        high = xp.where(run > 0, (most - point[1]) / positive_or(run, 1.0), xp.inf)
        contact = xp.argmax(xp.minimum(low, cummin(stop_gradient(high))))
        slope = xp.minimum(low[contact], xp.where(index <= contact, high, xp.inf).min())
        mass = (level - point[0]) * xp.where(level > point[0], slope, 0.0)
        return (level, point[1] + mass), mass

    return loops.scan(rise, (xp.zeros(()), xp.zeros(())), (levels,))[1]
