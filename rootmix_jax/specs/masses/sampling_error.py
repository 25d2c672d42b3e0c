"""How far a density is from quantiles that were read off N draws: χ² over the bins between them.

It is taken in the form of Freeman and Tukey, 4N Σ (√mass − √share)². That lies between Pearson's and
Neyman's, divides by no small mass, and is a quadratic form in the roots of the masses.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from rootmix_jax.inputs import epsilon, namespace
from rootmix_jax.kernels import loops
from rootmix_jax.specs.base import Candidate, Constraint
from rootmix_jax.specs.hints import positive_or
from rootmix_jax.specs.structures import Bumps, Guess, Limits, Part, Structure

Column = Float[Array, " K"]


def _squared_radius(p: Column, samples: Array) -> Float[Array, ""]:
    """The limit on Σ (√mass − √share)². χ² has one degree of freedom for each distinct p."""
    repeats = (p[:, None] == p).sum(1).astype(p.dtype)
    return (1 / repeats).sum() / (4 * samples)


def plausible_range(p: Column, lower: Column, upper: Column, samples: Array) -> tuple[Column, Column]:
    """For each quantile, the nearest stated values that the limit on χ² does not let it pass."""
    xp = namespace((p, lower, upper, samples))
    # Merging bins only lowers χ², and for two bins it is a chord of the circle on which √p and √(1 − p) lie.
    angles = xp.arcsin(xp.sqrt(xp.clip(p, 0.0, 1.0)))
    apart = angles[:, None] - angles
    is_far = 4 * xp.sin(apart / 2) ** 2 > _squared_radius(p, samples)
    return (
        xp.where(is_far & (apart > 0), lower, -np.inf).max(1),
        xp.where(is_far & (apart < 0), upper, np.inf).min(1),
    )


class ChiSquare(Structure):
    """χ² over its limit. Each quantile is put where χ² is least, within the two limits that `points` hold."""

    p: Column
    """Increasing."""
    squared_radius: Float[Array, ""]

    @staticmethod
    def of(p: Column, lower: Column, upper: Column, samples: Array) -> "ChiSquare":
        """From quantiles in any order."""
        p, order = jnp.asarray(p), jnp.argsort(p)
        return ChiSquare(jnp.stack([lower, upper])[:, order], p[order], _squared_radius(p, samples))

    def constraint(self) -> Constraint:
        """χ² is at most its degrees of freedom. It squares small differences, which magnifies rounding."""
        measure = Partial(lambda chi_square, candidate: chi_square(candidate), self)
        accuracy = 1e-4 if epsilon() < 1e-10 else 1e-2  # float64, float32
        return Constraint(measure, jnp.array(-jnp.inf), jnp.ones(()), accuracy=accuracy, structure=self)

    @property
    def _shares(self) -> Float[Array, " K+1"]:
        return jnp.diff(self.p, prepend=0.0, append=1.0)

    @property
    def _is_upper(self) -> Bool[Array, " K"]:
        return self.p > 0.5

    def _tails(self, candidate: Candidate) -> Float[Array, " 2*K"]:
        """The mass beyond each edge on the side of the smaller tail, which avoids cancellation."""
        start, end = (
            jnp.where(self._is_upper, self.points, -jnp.inf),
            jnp.where(self._is_upper, jnp.inf, self.points),
        )
        return candidate.mixture.probability(start, end).ravel()

    def __call__(self, candidate: Candidate) -> Float[Array, ""]:
        tails = self._tails(candidate).reshape(2, -1)
        masses = _nearest_masses(self.p, *jnp.where(self._is_upper, 1 - tails, tails))
        roots = jnp.sqrt(jnp.maximum(jnp.stack([masses, self._shares]), epsilon() ** 2))
        return ((roots[0] - roots[1]) ** 2).sum() / self.squared_radius

    def part(self, basis: Bumps, limits: Limits, guess: Guess, rung: Array) -> Part:
        """Its own weights alternate: the root of a bin's mass, and the constant root of its share."""
        count, is_upper, shares = len(self.p), self._is_upper, self._shares
        is_in_tail = (np.arange(count + 1) <= np.arange(count)[:, None]) != is_upper[:, None]
        # Rows: each limit's tail less the bins in it, signed as the distribution function; the total; χ².
        signs, ones = jnp.tile(jnp.where(is_upper, -1.0, 1.0), 2)[:, None], jnp.ones((1, count + 1))
        on_masses = jnp.vstack(
            [-signs * jnp.tile(is_in_tail & (shares > 0), (2, 1)), ones * (shares > 0), 0 * ones]
        )
        on_shares = jnp.pad(ones / self.squared_radius, ((2 * count + 1, 0), (0, 0)))
        own = jnp.stack([on_masses + on_shares, on_shares, -on_shares, 0 * on_shares], 1)
        own = own.reshape(len(own), 2, 2, -1).mT.reshape(len(own), 2, -1)
        forms = jnp.pad(signs[:, None] * basis.pair_measures(self._tails), ((0, 2), (0, 0), (0, 0)))
        # An exact value needs one equality, and its second row has no limits.
        is_exact, unbounded = self.points[0] == self.points[1], jnp.full(count, jnp.inf)
        lower = [jnp.where(is_exact, 0.0, -unbounded), jnp.where(is_exact, -unbounded, 0.0), 1.0, limits[0]]
        upper = [jnp.zeros(count), unbounded, 1.0, limits[1]]
        return Part(
            forms,
            jnp.stack([jnp.hstack(lower), jnp.hstack(upper)]),
            lambda dense, _: dense[-1:],
            own_forms=own,
            own_guess=jnp.repeat(jnp.sqrt(positive_or(shares, 1 / count)), 2),
        )


def _nearest_masses(p: Column, least: Column, most: Column) -> Float[Array, " K+1"]:
    """The bins' masses whose running sums lie within these limits and that are nearest the shares.

    This is the taut-string problem, whose solution is the same for every convex φ in Σ share φ(mass / share).
    """
    levels, least, most = (jnp.append(column, 1.0) for column in (p, least, most))
    index = np.arange(len(levels))

    def rise(point: tuple[Array, Array], level: Array) -> tuple[tuple[Array, Array], Array]:
        run = levels - point[0]
        low = jnp.where(run > 0, (least - point[1]) / positive_or(run, 1.0), -jnp.inf)
        high = jnp.where(run > 0, (most - point[1]) / positive_or(run, 1.0), jnp.inf)
        contact = jnp.argmax(jnp.minimum(low, jax.lax.cummin(jax.lax.stop_gradient(high))))
        slope = jnp.minimum(low[contact], jnp.where(index <= contact, high, jnp.inf).min())
        mass = (level - point[0]) * jnp.where(level > point[0], slope, 0.0)
        return (level, point[1] + mass), mass

    return loops.scan(rise, (jnp.zeros(()), jnp.zeros(())), levels)[1]
