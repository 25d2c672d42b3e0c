"""What a constraint tells the convex core besides its measure: that it is local, or what rows stand for it.

A structure names its places in `points`, so a change of variable moves those and nothing else.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.convex.programme import unlimited
from rootmix_jax.kernels import hats
from rootmix_jax.statement.parts import Limits, Part, chain_of_bins, distribution_rows, nearest
from rootmix_jax.statement.peak import LogSlope


class Bumps(Protocol):
    """What a structure may ask of a `LocalBasis`, which documents these."""

    @property
    def places(self) -> Float[Array, " N"]: ...

    def pair_measures(self, measure: Callable[[Any], Array]) -> Float[Array, "M B N"]: ...

    def cell_masses(self) -> Float[Array, "3 N"] | None: ...

    def monotone_ratios(self, log_slope: LogSlope) -> Float[Array, "3 N"]: ...


class Guess(NamedTuple):
    """What is known of the answer beforehand."""

    weights: Float[Array, " N"]
    """Zero where pinned."""
    bins: Float[Array, "3 K"]
    """The two ends and the mass of each closed bin that is stated. Other entries have no mass."""


class Structure(eqx.Module):
    """A way to state a constraint on a local basis."""

    points: Float[Array, "..."]

    tolerances: ClassVar[tuple[float, ...]] = (0.0,)
    """For each rung, a successively relaxed set of rows: the violation that they allow."""

    @abc.abstractmethod
    def part(self, basis: Bumps, limits: Limits, guess: Guess, rung: Array) -> Part:
        """The rows for these limits on the entries, at this index of `tolerances`."""

    def moved(self, forward: Callable[[Array], Array], log_slope: LogSlope) -> Self:
        """In the variable `forward(x)`."""
        return dataclasses.replace(self, points=forward(self.points))


class Tails(Structure):
    """Each entry is the mass below or above a point: a row on the running sum of the cells' masses."""

    is_upper: Bool[Array, " K"]

    def part(self, basis: Bumps, limits: Limits, guess: Guess, rung: Array) -> Part:
        knots, cells, is_upper = (
            nearest(basis.places, self.points.ravel()),
            basis.cell_masses(),
            self.is_upper,
        )
        assert cells is not None
        rows: Any = distribution_rows(cells, knots, jnp.where(is_upper, 1 - limits[::-1], limits))
        return rows._replace(multipliers=lambda *duals: jnp.where(is_upper, -1, 1) * rows.multipliers(*duals))


class Bins(Structure):
    """The entries are the masses between the points, and last the mass outside, as for `Histogram`."""

    is_empty: Bool[Array, " K"]
    """These entries share one leak, and the others are shares of what does not leak."""

    def part(self, basis: Bumps, limits: Limits, guess: Guess, rung: Array) -> Part:
        size, knots, cells = len(guess.weights), nearest(basis.places, self.points), basis.cell_masses()
        assert cells is not None
        own = jnp.where(self.is_empty, unlimited(), limits)
        chain, has_cells = chain_of_bins(cells, knots, own[:, :-1]), knots[1:] > knots[:-1]
        entries = (hats.search(knots, np.arange(size), "right") - 1) % len(knots)
        leaks = self.is_empty[entries]
        groups = jnp.stack([~leaks, entries == len(knots) - 1, leaks])
        most_leak = jnp.where(self.is_empty, limits[1], np.inf).min()
        # Exact bins with nothing outside fix the total, and a redundant row would make the system singular.
        is_fixed = self.is_empty[-1] & ((own[0] == own[1]) | (own[1] == np.inf)).all()
        group_limits = jnp.stack(
            [jnp.where(is_fixed, unlimited()[:, 0], 1.0), own[:, -1], jnp.stack([-np.inf, most_leak])], 1
        )

        def multipliers(dense: Array, local: Array) -> Array:
            return jnp.append(has_cells * local[knots[1:]], dense[1])

        return Part(jnp.stack([chain.form(group) for group in groups]), group_limits, multipliers, chain)
