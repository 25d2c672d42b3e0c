"""What both kinds of pool share: their fields, and evaluating every member."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import ndtr

from rootmix_jax.backend import stop_gradient, with_slope, xp
from rootmix_jax.densities.base import Mixture
from rootmix_jax.densities.batching import compiled
from rootmix_jax.densities.scalar import Univariate
from rootmix_jax.inputs import Rule, enforce
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.components import weighted_sum
from rootmix_jax.kernels.regions.cells import unit_rule

_CELL_LEVELS = ndtr(np.linspace(-5, 5, 81))
"""Quadrature panels end at these quantiles, which leave out 6e-7 of the mass."""


_COST_OF_SEARCH = 16
"""How many times a search evaluates each member, on NumPy."""


def weight_rules(weights: np.ndarray) -> Iterator[Rule]:
    """The rules for concrete weights, with the members along the first axis."""
    yield Rule(np.isfinite(weights) & (weights >= 0), "`weights` must be finite and not negative", weights)
    yield Rule(weights.sum(0) > 0, "`weights` must not all be zero", weights.sum(0))


def without_derivatives_unless(is_solved: Array, tree: Any) -> Any:
    """Selecting keeps a placeholder's NaN out of the derivatives too."""
    return jax.tree.map(lambda x: xp.where(is_solved, x, stop_gradient(x)), tree)


class Pool(Univariate):
    """A weighted average of K scalar densities, as `pool` makes it."""

    weights: Float[Array, " K"]
    is_solved: Float[Array, " K"]
    """0 for a member that failed. Its weight is zero, and its fields are placeholders."""
    groups: tuple[Mixture, ...]
    """The members in order. Neighbours of one class and size are a batch, and so are compiled once."""

    @property
    def left_out(self) -> Int[Array, ""]:
        """How many members had failed to solve, and so have no part in it."""
        return (self.is_solved == 0).sum(-1)

    @compiled
    def mean(self) -> Float[Array, ""]:
        """E[x]."""
        return self._average(lambda member: member.mean())

    @compiled
    def entropy(self) -> Float[Array, ""]:
        """−∫ f log f in nats, by quadrature."""
        return -self._integral(lambda logs, _: logs)

    @compiled
    def fisher_information(self) -> Float[Array, ""]:
        """∫ f′² / f, by quadrature. A jump costs nothing."""
        return self._integral(lambda _, slopes: slopes**2)

    @abc.abstractmethod
    def _panel_ends(self, levels: Array) -> Array:
        """Increasing points that resolve the density as well as its quantiles at these levels."""

    def _integral(self, fn: Callable[[Array, Array], Array]) -> Array:
        """∫ f fn(log f, (log f)′)."""
        dtype = self.weights.dtype
        breaks = stop_gradient(self._panel_ends(xp.asarray(_CELL_LEVELS, dtype)))
        nodes, weights = unit_rule(12, dtype)
        widths = xp.diff(breaks)[:, None]
        x = breaks[:-1, None] + widths * nodes
        logs, slopes = with_slope(self._log_prob, x, widths)
        values = fn(*(xp.where(logs == -xp.inf, 0, part) for part in (logs, slopes)))
        return (widths * weights * xp.exp(logs) * values).sum()

    def _each(self, fn: Callable[..., Array], *points: Array) -> Float[Array, "K ..."]:
        """`fn(member, *points)`, which is zero for a member that failed."""
        return xp.concatenate(self._by_group(fn, *points, otherwise=0))

    def _by_group(self, fn: Callable[..., Array], *points: Array, otherwise: float) -> list[Array]:
        def of_member(member: Mixture, is_solved: Array) -> Array:
            member, own = without_derivatives_unless(is_solved, (member, points))
            return xp.where(is_solved, fn(member, *own), otherwise)

        return [loops.vmap(of_member)(*pair) for pair in zip(self.groups, self._flags, strict=True)]

    @property
    def _flags(self) -> list[Array]:
        """For each group, which of its members are solved."""
        return xp.split(self.is_solved > 0, np.cumsum([group.batch_shape[0] for group in self.groups])[:-1])

    def _weighted(self, values: Float[Array, "K ..."]) -> Float[Array, "..."]:
        """Σ wᵢ valuesᵢ, in which an infinite value adds nothing to a derivative, or without weight at all."""
        weights, is_finite = self.weights.reshape(-1, *[1] * (values.ndim - 1)), xp.isfinite(values)
        others = xp.where(is_finite | (weights == 0), 0, stop_gradient(values)).sum(0)
        return weighted_sum(self.weights, xp.where(is_finite, values, 0)) + others

    def _average(self, fn: Callable[..., Array], *points: Array) -> Float[Array, "..."]:
        return self._weighted(self._each(fn, *points))

    @property
    def _runs_on_numpy(self) -> bool:
        return all(group._runs_on_numpy for group in self.groups)

    @property
    def _numpy_costs(self) -> tuple[int, int]:
        rows, costs = zip(*(group._numpy_costs for group in self.groups), strict=True)
        return sum(rows), _COST_OF_SEARCH * max(costs)

    def _is_brief(self, points: int, arguments: Any) -> bool:
        return False  # Its searches evaluate every member dozens of times.

    @property
    def _cuts(self) -> int:
        return super()._cuts + 2 * min(len(self.weights), 40)

    def _affine(self, shift: Array, scale: Array) -> Self:
        moved = (loops.vmap(lambda member: member._affine(shift, scale))(group) for group in self.groups)

        def finite(leaf: Array) -> Any:  # Only a placeholder's leaves can be NaN.
            return xp.where(xp.isnan(leaf), xp.ones_like(leaf), leaf)

        weights = self.weights * xp.where(xp.isnan(shift + scale), xp.nan, 1).astype(self.weights.dtype)
        return type(self)(weights, self.is_solved, jax.tree.map(finite, tuple(moved)))

    def _solved_members(self) -> list[Mixture]:
        """Those of one concrete pool."""
        members = (member for group in self.groups for member in group)
        return [member for member, is_solved in zip(members, self.is_solved, strict=True) if is_solved]

    def _float32_obstacle(self) -> str | None:
        return next(filter(None, (group._float32_obstacle() for group in self.groups)), None)


def check_pool(pool: Pool) -> None:
    """Raise `ValueError` unless the concrete fields of one pool are such as `pool` gives."""
    for group in pool.groups:
        if not isinstance(group, Mixture) or len(group.batch_shape) != 1:
            raise ValueError("`groups` must hold batches of mixtures")
        group._require_line("groups")
    weights, is_solved = np.asarray(pool.weights), np.asarray(pool.is_solved)
    if not weights.shape == is_solved.shape == (sum(group.batch_shape[0] for group in pool.groups),):
        raise ValueError("`weights` and `is_solved` must have one entry for each member")
    is_flag = (is_solved == 1) | ((is_solved == 0) & (weights == 0))
    enforce(
        [
            *weight_rules(weights),
            Rule(abs(weights.sum() - 1) < 1e-4, "`weights` must sum to one"),
            Rule(is_flag, "`is_solved` must be 1, or 0 for a member without weight", is_solved),
        ]
    )
