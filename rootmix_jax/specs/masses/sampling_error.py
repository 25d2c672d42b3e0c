"""The limit on χ² for quantiles of draws, as a constraint of the general solver."""

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from rootmix_jax.specs.base import Candidate, Constraint
from rootmix_jax.specs.structures import Bumps, Guess, Structure
from rootmix_jax.statement.conditions import Column
from rootmix_jax.statement.draws import chi_square, chi_square_accuracy, chi_square_rows, squared_radius
from rootmix_jax.statement.parts import Limits, Part


class ChiSquare(Structure):
    """χ² over its limit. Each quantile is put where χ² is least, within the two limits that `points` hold."""

    p: Column
    """Increasing."""
    squared_radius: Float[Array, ""]

    @staticmethod
    def of(p: Column, lower: Column, upper: Column, samples: Array) -> "ChiSquare":
        """From quantiles in any order."""
        p, order = jnp.asarray(p), jnp.argsort(p)
        return ChiSquare(jnp.stack([lower, upper])[:, order], p[order], squared_radius(p, samples))

    def constraint(self) -> Constraint:
        """χ² is at most its degrees of freedom."""
        measure = Partial(lambda structure, candidate: structure(candidate), self)
        return Constraint(
            measure, jnp.array(-jnp.inf), jnp.ones(()), accuracy=chi_square_accuracy(), structure=self
        )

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
        return chi_square(self.p, *jnp.where(self._is_upper, 1 - tails, tails)) / self.squared_radius

    def part(self, basis: Bumps, limits: Limits, guess: Guess, rung: Array) -> Part:
        tails, is_exact = basis.pair_measures(self._tails), self.points[0] == self.points[1]
        return chi_square_rows(self.p, self.squared_radius, tails, is_exact, limits)
