"""Each condition's share of a `Programme`, and the programme that the shares make."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.backend import add_at, min_at, set_at, set_rows, xp
from rootmix_jax.convex.programme import OUTWARDS, Chain, Order, Programme, Rows, Weights
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import hats, loops

Limits = Float[Array, "2 K"]

_SUM_ROUNDING = 16
"""In epsilons: what a running sum near one may lose. Bands on it are narrowed by as much."""


class Part(NamedTuple):
    """One condition's share of a programme."""

    forms: Float[Array, "M B N"] | None = None
    limits: Limits | None = None
    multipliers: Callable[[Array, Array], Array] | None = None
    """Those of the condition's entries, from those of these dense rows and of the chain. By default zero."""
    chain: Chain | None = None
    """It fixes the total mass too, with the help of `forms`."""
    order: Order | None = None
    is_free: Bool[Array, " N"] | bool = True
    """Where the weights need not be zero."""
    own_forms: Float[Array, "M 2 E"] | None = None
    own_guess: Float[Array, " E"] | None = None
    """Weights that the condition adds to the basis's. Those at odd indices are constants."""


def nearest(places: Float[Array, " N"], points: Float[Array, " P"]) -> Int[Array, " P"]:
    """For each point, the index of the nearest of some increasing places."""
    return hats.count_below(places[1:] / 2 + places[:-1] / 2, points)


def distribution_rows(cells: Float[Array, "3 N"], knots: Int[Array, " K"], limits: Limits) -> Part:
    """Limits on the distribution function at some knots, as rows on the running sum of the cells' masses."""
    size = cells.shape[1]
    # As (−lower, upper), so that the tightest at each knot is a minimum.
    stated = OUTWARDS * limits
    whole = np.where(np.arange(size) == size - 1, OUTWARDS.astype(stated.dtype), np.inf)
    merged = min_at(whole, (slice(None), knots), stated)
    lower, upper = OUTWARDS * merged
    # Restarting the sum at each equality avoids cancellation, in it and in the multipliers.
    restarts = lower == upper
    carries, levels = 1 - restarts.astype(lower.dtype), xp.where(restarts, lower, 0.0)
    origins = loops.scan(
        lambda level, row: (row[0] * level + row[1], level), 0 * levels[-1], (carries, levels)
    )[1]
    narrowed = xp.minimum(lower * (1 + _SUM_ROUNDING * epsilon()), lower / 2 + xp.minimum(upper, 1.0) / 2)
    lower = xp.where(lower < upper, narrowed, lower)
    chain = Chain(cells, restarts, xp.stack([lower, upper]) - origins)

    def multipliers(_: Array, local: Array) -> Array:
        jumps = xp.where(restarts, local - chain.potentials(local), local)[knots]
        # A knot's multiplier is shared equally among the entries whose limit is active there.
        is_active = stated == merged[:, knots]
        is_active = xp.where(jumps > 0, is_active[1], is_active[0])
        shares = add_at(xp.zeros(size), knots, is_active.astype(float))[knots]
        return xp.where(is_active, jumps / xp.maximum(shares, 1), 0.0)

    return Part(multipliers=multipliers, chain=chain)


def chain_of_bins(cells: Float[Array, "3 N"], knots: Int[Array, " K+1"], limits: Limits) -> Chain:
    """Limits on the masses between increasing knots."""
    size = cells.shape[1]
    # A bin outside the support has no cell, and conflicts if it needs mass.
    stated = xp.where(knots[1:] > knots[:-1], OUTWARDS * limits, xp.where(limits[0] > 0, -1.0, np.inf))
    merged = min_at(xp.full((2, size), np.inf), (slice(None), knots[1:]), stated)
    return Chain(cells, set_at(xp.zeros(size, bool), knots, True), merged * OUTWARDS)


def programme_from(
    parts: Sequence[Part], objective: Array, overlaps: Array, guess: Weights
) -> tuple[Programme, Callable[[Rows], list[Any]]]:
    """The programme, and the map from its multipliers to those of each part, or None where it has none."""
    chain, count = next((part.chain for part in parts if part.chain is not None), None), len(parts)
    if chain is None:
        parts = [*parts, Part(overlaps[None], xp.ones((2, 1)))]
    for part in parts:
        guess = guess if part.is_free is True else xp.where(part.is_free, guess, 0.0)
    dense: list[Any] = [part for part in parts if part.forms is not None]
    forms = _stacked([part.forms for part in dense], overlaps)
    limits = xp.concatenate([xp.zeros((2, 0)), *(part.limits for part in dense)], 1)
    starts = np.cumsum([0, *(0 if part.forms is None else len(part.forms) for part in parts)]).tolist()
    orders = [part.order for part in parts if part.order is not None]
    order = min(orders, key=lambda order: order.peak is not None, default=None)  # A stated mode comes first.
    programme = Programme(objective, overlaps, forms, limits, guess, guess > 0, chain, order)
    for part, first in zip(parts, starts, strict=False):
        if part.own_guess is not None:
            programme = _with_own_weights(programme, part, first)

    def multipliers(rows: Rows) -> list[Any]:
        dense, local, _ = programme.split(rows)
        return [
            part.multipliers and part.multipliers(dense[start:stop], local[: len(guess)])
            for part, start, stop in zip(parts[:count], starts, starts[1:], strict=False)
        ]

    return programme, multipliers


def _stacked(blocks: list[Any], filler: Array) -> Array:
    """Their concatenation, written over copies of `filler`.

    XLA would fuse the blocks' arithmetic into a concatenation, or a padding with zeros, and not vectorise it.
    """
    starts = np.cumsum([0, *map(len, blocks)])
    forms = xp.broadcast_to(filler, (starts[-1], *filler.shape))
    for start, block in zip(starts, blocks, strict=False):
        forms = set_rows(forms, block, start)
    return forms


def _with_own_weights(programme: Programme, part: Any, first_row: int) -> Programme:
    """With the auxiliary weights of a part, whose dense rows begin at `first_row`, after the basis's."""
    count, (rows, diagonals, _) = len(part.own_guess), programme.forms.shape

    def padded(array: Array, fill: Any = 0) -> Array:
        widths = [(0, 0)] * (array.ndim - 1) + [(0, count)]
        return xp.pad(array, widths, constant_values=fill)

    def widened(limits: Array) -> Array:
        return xp.stack([padded(limits[0], -np.inf), padded(limits[1], np.inf)])

    own = xp.pad(
        part.own_forms, ((first_row, rows - first_row - len(part.forms)), (0, diagonals - 2), (0, 0))
    )
    chain, order = programme.chain, programme.order
    return Programme(
        padded(programme.objective),
        padded(programme.overlaps),
        xp.concatenate([programme.forms, own], 2),
        programme.limits,
        xp.append(programme.guess, part.own_guess),
        xp.append(programme.is_free, np.arange(count) % 2 == 0),
        chain and type(chain)(padded(chain.cells), padded(chain.restarts), widened(chain.limits)),
        order and order._replace(limits=widened(order.limits)),
    )
