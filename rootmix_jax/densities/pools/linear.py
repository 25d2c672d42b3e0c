"""The linear pool (Stone 1961): a mixture whose components are whole densities."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.densities.base import Mixture, PointFunction
from rootmix_jax.densities.pools.base import Pool, without_derivatives_unless
from rootmix_jax.densities.summaries import integrals
from rootmix_jax.inputs import replaced
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.moments import Order
from rootmix_jax.kernels.monotone.search import as_root, first_root


class LinearPool(Pool):
    """f = Σ wᵢ fᵢ."""

    def _pdf(self, x: Array) -> Array:
        return self._average(lambda member, x: member._pdf(x), x)

    def _log_prob(self, x: Array) -> Array:
        return self._log_average(self._each(lambda member, x: member._log_prob(x), x))

    def _far_log_prob(self, x: Array) -> Array:
        return self._log_average(self._each(lambda member, x: member._far_log_prob(x), x))

    def _log_average(self, logs: Float[Array, "K ..."]) -> Array:
        has_weight = (self.weights > 0).reshape(-1, *[1] * (logs.ndim - 1))
        top = stop_gradient(xp.where(has_weight, logs, -xp.inf).max(0))
        is_empty = top == -xp.inf
        # Only a member without weight can lie above the top, and it must not overflow.
        ratios = xp.exp(xp.minimum(logs - xp.where(is_empty, 0, top), 60))
        return top + xp.log(xp.where(is_empty, 1, self._weighted(ratios)))

    def _tail_mass(self, x: Array, *, above: bool) -> Array:
        mass = self._average(lambda member, x: member._tail_mass(x, above=above), x)
        return xp.where(mass > 1, 1, mass)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        masses = self._average(lambda member, x: xp.stack(member._tails(x)), x)
        below, above = xp.where(masses > 1, 1, masses)
        return below, above

    def _mass_inside(self, lower: Array, upper: Array) -> Array:
        return self._average(lambda member, *ends: member._mass_inside(*ends), lower, upper)

    def _expectation(self, fn: PointFunction, refined: bool, cost: int = 1) -> Array:
        return self._average(lambda member: member._expectation(fn, refined, cost))

    def _moments(self, *, orders: tuple[Order, ...], central: bool) -> Array:
        if not central:
            return self._average(lambda member: member._moments(orders=orders, central=False))
        powers = tuple((n,) for n in range(max(orders)[0] + 1))
        own = self._each(lambda member: member._moments(orders=powers, central=True))
        means = self._each(lambda member: member.mean())
        offsets = means - self._weighted(means)
        moved = [
            sum(math.comb(n, k) * own[:, k] * offsets ** (n - k) for k in range(n + 1)) for (n,) in orders
        ]
        return self._weighted(xp.stack(moved, -1))  # pyright: ignore[reportArgumentType]

    def _quantile(self, p: Array) -> Array:
        p = p.astype(xp.result_type(p, self.weights))
        is_inner, is_upper = (p > 0) & (p < 1), p > 0.5
        inner, (first, last) = self._search(xp.where(is_inner, xp.where(is_upper, 1 - p, p), 0.25), is_upper)
        return xp.where(is_inner, inner, xp.where(p == 0, first, xp.where(p == 1, last, xp.nan)))

    def _upper_quantile(self, q: Array) -> Array:
        return self._point_beyond(q, xp.array(True))

    def _point_beyond(self, tail: Array, is_upper: Bool[Array, "..."]) -> Array:
        return self._search(tail, is_upper)[0]

    def _search(self, tail: Array, is_upper: Bool[Array, "..."]) -> tuple[Array, tuple[Array, Array]]:
        """The point with this mass below it, or above it; and the ends of the support."""

        def excess(pool: LinearPool, tail: Array, x: Array) -> Array:
            below, above = pool._tails(x)
            return xp.where(is_upper, tail - above, below - tail)

        def log_ratio(x: Array) -> Array:
            below, above = fixed._tails(x)
            return xp.where(is_upper, -1, 1) * xp.log(xp.where(is_upper, above, below) / level)

        prepared = self._for_searches()
        (fixed, level), far = stop_gradient((prepared, tail)), xp.finfo(tail.dtype).max / 16
        # The point lies between the members' own. Theirs are taken a little farther out, against rounding.
        levels = xp.where(is_upper, 1 - level, level).ravel()
        levels = xp.concatenate(
            [levels * (1 - 1e-3), 1 - (1 - levels) * (1 - 1e-3), xp.array([0, 1], levels.dtype)]
        )
        marks, has_weight = self._each(lambda member: member._quantile(levels)), self.weights[:, None] > 0
        least, most = xp.where(has_weight, marks, xp.inf).min(0), xp.where(has_weight, marks, -xp.inf).max(0)
        low, high = least[: tail.size], most[tail.size : -2]
        x = first_root(
            log_ratio, *(xp.clip(stop_gradient(end), -far, far).reshape(tail.shape) for end in (low, high))
        )
        # On a point mass the quantile moves with the member's bound, and not with the level.
        jumps, info = prepared._jumps, xp.finfo(x.dtype)
        nearest = jumps[xp.argmin(abs(x[..., None] - jumps), -1)]
        is_on_jump = abs(x - nearest) <= 2 * info.eps * abs(x) + 4 * info.tiny
        root = as_root(lambda x: excess(prepared, tail, x), xp.where(is_on_jump, nearest, x))
        return xp.where(is_on_jump, nearest, root), (least[-2], most[-1])

    def _for_searches(self) -> "LinearPool":
        def of_member(member: Mixture, is_solved: Array) -> Mixture:
            return without_derivatives_unless(is_solved, member)._for_searches()

        return replaced(self, groups=tuple(map(loops.vmap(of_member), self.groups, self._flags)))

    def _crps(self, y: Array) -> integrals.Answer:
        return integrals.crps(self._for_searches(), y)

    def _quantiles(self, levels: Array) -> Float[Array, "K N"]:
        """Each member's landmarks. One that failed has those of the heaviest."""
        marks = self._each(lambda member: member._landmarks(levels))
        return xp.where(self.is_solved[:, None] > 0, marks, marks[xp.argmax(self.weights)])

    def _landmarks(self, levels: Array) -> Array:
        marks, middle = self._quantiles(levels), len(levels) // 2
        median = marks[xp.argmax(self.weights), middle, None]
        return xp.concatenate([marks[:, :middle].min(0), median, marks[:, middle + 1 :].max(0)])

    def _panel_ends(self, levels: Array) -> Array:
        return xp.sort(self._quantiles(levels).ravel())

    def _gathered(self, fn: Callable[[Mixture], Array]) -> Array:
        """Every member's points along the last axis, which are infinite for one that failed."""
        found = self._by_group(fn, otherwise=xp.inf)
        return xp.concatenate([xp.moveaxis(x, 0, -1).reshape(*x.shape[1:-1], -1) for x in found], -1)

    @property
    def _jumps(self) -> Array:
        def of_member(member: Mixture) -> Array:
            ends, others = member._landmarks(xp.array([0, 0.5, 1], self.weights.dtype))[::2], member._jumps
            return ends if others is None else xp.concatenate([ends, others])

        return self._gathered(of_member)

    @property
    def _peaks(self) -> tuple[Array, Array]:
        def of_member(member: Mixture) -> Array:
            marks = member._quantile(xp.asarray(np.linspace(0.01, 0.99, 9), self.weights.dtype))
            return xp.concatenate([xp.stack([marks[:-1], marks[1:]]), xp.stack(member._peaks)], -1)

        starts, stops = self._gathered(of_member)
        return starts, stops
