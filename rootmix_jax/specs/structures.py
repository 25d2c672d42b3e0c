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
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.convex.programme import OUTWARDS, Chain, Order, unlimited
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import hats, loops

Limits = Float[Array, "2 K"]
LogSlope = Callable[[Array], Array]
"""log dx/dz up to a constant, for the caller's variable x and the basis's z."""

_SUM_ROUNDING = 16
"""In epsilons: what a running sum near one may lose. Bands on it are narrowed by as much."""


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


class Part(NamedTuple):
    """One constraint's share of a programme."""

    forms: Float[Array, "M B N"] | None = None
    limits: Limits | None = None
    multipliers: Callable[[Array, Array], Array] | None = None
    """Those of the constraint's entries, from those of these dense rows and of the chain. By default zero."""
    chain: Chain | None = None
    """It fixes the total mass too, with the help of `forms`."""
    order: Order | None = None
    is_free: Bool[Array, " N"] | bool = True
    """Where the weights need not be zero."""
    own_forms: Float[Array, "M 2 E"] | None = None
    own_guess: Float[Array, " E"] | None = None
    """Weights that the constraint adds to the basis's. Those at odd indices are constants."""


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


def _nearest(places: Float[Array, " N"], points: Float[Array, " P"]) -> Int[Array, " P"]:
    return hats.search(places[1:] / 2 + places[:-1] / 2, points, "left")


class Tails(Structure):
    """Each entry is the mass below or above a point: a row on the running sum of the cells' masses."""

    is_upper: Bool[Array, " K"]

    def part(self, basis: Bumps, limits: Limits, guess: Guess, rung: Array) -> Part:
        size, is_upper = len(guess.weights), self.is_upper
        knots = _nearest(basis.places, self.points.ravel())
        # As (−lower, upper) on the distribution function, so that the tightest at each knot is a minimum.
        stated = OUTWARDS * jnp.where(is_upper, 1 - limits[::-1], limits)
        total = np.where(np.arange(size) == size - 1, OUTWARDS.astype(float), np.inf)
        merged = jnp.asarray(total, stated.dtype).at[:, knots].min(stated)
        lower, upper = OUTWARDS * merged
        # Restarting the sum at each equality avoids cancellation, in it and in the multipliers.
        restarts = lower == upper
        origins = loops.scan(
            lambda level, row: (jnp.where(row[0], row[1], level), level), 0 * lower[-1], (restarts, lower)
        )[1]
        lower = jnp.where(
            restarts,
            lower,
            jnp.minimum(lower * (1 + _SUM_ROUNDING * epsilon()), lower / 2 + jnp.minimum(upper, 1.0) / 2),
        )
        chain = Chain(basis.cell_masses(), restarts, jnp.stack([lower, upper]) - origins)  # pyright: ignore[reportArgumentType]

        def multipliers(_: Array, local: Array) -> Array:
            potentials = chain.potentials(local)
            jumps = jnp.where(restarts, local - potentials, local)[knots]
            # A knot's multiplier is shared equally among the entries whose limit is active there.
            is_active = stated == merged[:, knots]
            is_active = jnp.where(jumps > 0, is_active[1], is_active[0])
            shares = jnp.zeros(size).at[knots].add(is_active.astype(float))[knots]
            return jnp.where(is_active, jnp.where(is_upper, -jumps, jumps) / jnp.maximum(shares, 1), 0.0)

        return Part(multipliers=multipliers, chain=chain)


class Bins(Structure):
    """The entries are the masses between the points, and last the mass outside, as for `Histogram`."""

    is_empty: Bool[Array, " K"]
    """These entries share one leak, and the others are shares of what does not leak."""

    def part(self, basis: Bumps, limits: Limits, guess: Guess, rung: Array) -> Part:
        size, knots, cells = len(guess.weights), _nearest(basis.places, self.points), basis.cell_masses()
        assert cells is not None
        own = jnp.where(self.is_empty, unlimited(), limits)
        # A bin outside the support has no cell, and conflicts if it needs mass.
        has_cells = knots[1:] > knots[:-1]
        stated = jnp.where(has_cells, OUTWARDS * own[:, :-1], jnp.where(own[0, :-1] > 0, -1.0, np.inf))
        merged = jnp.full((2, size), np.inf).at[:, knots[1:]].min(stated)
        chain = Chain(cells, jnp.zeros(size, bool).at[knots].set(True), merged * OUTWARDS)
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
