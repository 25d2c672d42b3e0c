"""The linear pool (Stone 1961): a mixture whose components are whole densities."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.densities.base import Mixture, PointFunction
from rootmix_jax.densities.pools.base import Pool
from rootmix_jax.kernels.moments import Order
from rootmix_jax.kernels.monotone.search import as_root, first_float


class LinearPool(Pool):
    """f = Σ wᵢ fᵢ."""

    def _pdf(self, x: Array) -> Array:
        return self._average(lambda member, x: member._pdf(x), x)

    def _log_prob(self, x: Array) -> Array:
        logs = self._each(lambda member, x: member._log_prob(x), x)
        has_weight = (self.weights > 0).reshape(-1, *[1] * x.ndim)
        top = jax.lax.stop_gradient(jnp.where(has_weight, logs, -jnp.inf).max(0))
        is_empty = top == -jnp.inf
        # Only a member without weight can lie above the top, and it must not overflow.
        ratios = jnp.exp(jnp.minimum(logs - jnp.where(is_empty, 0, top), 60))
        return top + jnp.log(jnp.where(is_empty, 1, self._weighted(ratios)))

    def _tail_mass(self, x: Array, *, above: bool) -> Array:
        mass = self._average(lambda member, x: member._tail_mass(x, above=above), x)
        return jnp.where(mass > 1, 1, mass)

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
        return self._weighted(jnp.stack(moved, -1))  # pyright: ignore[reportArgumentType]

    def _quantile(self, p: Array) -> Array:
        p = p.astype(jnp.result_type(p, self.weights))
        is_inner, is_upper = (p > 0) & (p < 1), p > 0.5
        inner = self._point_beyond(jnp.where(is_inner, jnp.where(is_upper, 1 - p, p), 0.25), is_upper)
        first, last = self._support
        return jnp.where(is_inner, inner, jnp.where(p == 0, first, jnp.where(p == 1, last, jnp.nan)))

    def _upper_quantile(self, q: Array) -> Array:
        return self._point_beyond(q, jnp.array(True))

    def _point_beyond(self, tail: Array, is_upper: Bool[Array, "..."]) -> Array:
        """The point with this mass below it, or above it."""

        def excess(pool: LinearPool, tail: Array, x: Array) -> Array:
            below, above = pool._tails(x)
            return jnp.where(is_upper, tail - above, below - tail)

        fixed, far = jax.lax.stop_gradient((self, tail)), jnp.finfo(tail.dtype).max / 16
        bracket = (jnp.full_like(tail, jnp.clip(end, -far, far)) for end in fixed[0]._support)
        x = first_float(lambda x: excess(*fixed, x) >= 0, *bracket)
        # On a point mass the quantile moves with the member's bound, and not with the level.
        jumps, info = self._jumps, jnp.finfo(x.dtype)
        nearest = jumps[jnp.argmin(abs(x[..., None] - jumps), -1)]
        is_on_jump = abs(x - nearest) <= 2 * info.eps * abs(x) + 4 * info.tiny
        root = as_root(lambda x: excess(self, tail, x), jnp.where(is_on_jump, nearest, x))
        return jnp.where(is_on_jump, nearest, root)

    def _quantiles(self, levels: Array) -> Float[Array, "K N"]:
        """Each member's landmarks. One that failed has those of the heaviest."""
        marks = self._each(lambda member: member._landmarks(levels))
        return jnp.where(self.is_solved[:, None] > 0, marks, marks[jnp.argmax(self.weights)])

    @property
    def _support(self) -> tuple[Array, Array]:
        ends = self._each(lambda member: member._quantile(jnp.array([0, 1], self.weights.dtype)))
        has_weight = self.weights > 0
        lower = jnp.where(has_weight, ends[:, 0], jnp.inf).min()
        return lower, jnp.where(has_weight, ends[:, 1], -jnp.inf).max()

    def _landmarks(self, levels: Array) -> Array:
        marks, middle = self._quantiles(levels), len(levels) // 2
        median = marks[jnp.argmax(self.weights), middle, None]
        return jnp.concatenate([marks[:, :middle].min(0), median, marks[:, middle + 1 :].max(0)])

    def _panel_ends(self, levels: Array) -> Array:
        return jnp.sort(self._quantiles(levels).ravel())

    def _gathered(self, fn: Callable[[Mixture], Array]) -> Array:
        """Every member's points along the last axis, which are infinite for one that failed."""
        found = self._by_group(fn, otherwise=jnp.inf)
        return jnp.concatenate([jnp.moveaxis(x, 0, -1).reshape(*x.shape[1:-1], -1) for x in found], -1)

    @property
    def _jumps(self) -> Array:
        def of_member(member: Mixture) -> Array:
            ends, others = member._landmarks(jnp.array([0, 0.5, 1], self.weights.dtype))[::2], member._jumps
            return ends if others is None else jnp.concatenate([ends, others])

        return self._gathered(of_member)

    @property
    def _peaks(self) -> tuple[Array, Array]:
        def of_member(member: Mixture) -> Array:
            marks = member._quantile(jnp.asarray(np.linspace(0.01, 0.99, 9), self.weights.dtype))
            return jnp.concatenate([jnp.stack([marks[:-1], marks[1:]]), jnp.stack(member._peaks)], -1)

        starts, stops = self._gathered(of_member)
        return starts, stops
