"""The average of quantile functions (Vincent 1912), worked in the normal score z = Φ⁻¹(level)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Bool

from rootmix_jax.backend import stop_gradient, with_slope, xp
from rootmix_jax.densities.base import PointFunction
from rootmix_jax.densities.pools.base import Pool
from rootmix_jax.densities.summaries import integrals
from rootmix_jax.kernels import line, loops
from rootmix_jax.kernels.components import map_in_blocks, weighted_sum
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.kernels.moments import Order
from rootmix_jax.kernels.monotone.quadrature import Mesh, integrate
from rootmix_jax.kernels.monotone.search import as_root, first_float
from rootmix_jax.kernels.regions.interval import log_normal_pdf, normal_cdf, normal_pdf

_SCORES = {32: (1, 2, 3.5, 5, 7, 9, 11, 12.5), 64: (1, 2, 3.5, 5, 8, 14, 26, 30)}
"""The ends of panels. The mass beyond the last counts as none."""
_SURE = 8.0
"""Past this score, a level is 0 or 1 to within rounding."""


class QuantilePool(Pool):
    """Q = Σ wᵢ Qᵢ."""

    def _quantile(self, p: Array) -> Array:
        return self._average(lambda member, p: member._quantile(p), p)

    def _upper_quantile(self, q: Array) -> Array:
        return self._average(lambda member, q: member._upper_quantile(q), q)

    def _panel_ends(self, levels: Array) -> Array:
        return self._quantile(levels)

    def _at_score(self, z: Array) -> Array:
        """Q(Φ(z)), from the nearer tail."""
        tail = normal_cdf(xp.where(z > 0, -z, z))
        return self._average(lambda member, tail: member._point_beyond(tail, z > 0), tail)

    def _with_slope(self, z: Array) -> tuple[Array, Array]:
        return with_slope(self._at_score, z, 10.0)

    def _score(self, x: Array) -> tuple[Array, Bool[Array, "..."], Bool[Array, "..."]]:
        """The score at which Q passes x, whether it is short of the outermost, and whether f(x) > 0."""
        x = x.astype(xp.result_type(x, self.weights))
        (fixed, place), info = stop_gradient((self, x)), xp.finfo(x.dtype)
        far = xp.full_like(x, _SCORES[info.bits][-1])
        z = first_float(lambda z: fixed._at_score(z) > place, -far, far)
        is_inner = abs(z) < far
        reached, slope = fixed._with_slope(xp.where(is_inner, z, 1))
        is_reached = abs(reached - place) <= info.eps**0.5 * slope + 16 * info.eps * abs(place)
        is_dense = is_inner & is_reached & (slope > 0)
        target = xp.where(is_dense, x, reached)
        root = as_root(lambda z: self._at_score(z) - target, xp.where(is_inner, z, 1))
        return xp.where(is_dense, root, z), is_inner, is_dense

    def _tails(self, x: Array) -> tuple[Array, Array]:
        z, is_inner, _ = self._score(x)
        z = xp.where(xp.isnan(x), xp.nan, xp.where(is_inner, z, xp.where(z > 0, xp.inf, -xp.inf)))
        return normal_cdf(z), normal_cdf(-z)

    def _tail_mass(self, x: Array, *, above: bool) -> Array:
        return self._tails(x)[above]

    def _mass_inside(self, lower: Array, upper: Array) -> Array:
        below, above = self._tails(xp.stack(xp.broadcast_arrays(lower, upper)))
        return line.clamp(xp.where(below[0] > 0.5, above[0] - above[1], below[1] - below[0]), 0.0, 1.0)

    def _log_prob(self, x: Array) -> Array:
        z, _, is_dense = self._score(x)
        z = xp.where(is_dense, z, 1)
        logs = log_normal_pdf(z) - xp.log(xp.where(is_dense, self._with_slope(z)[1], 1))
        return xp.where(is_dense, logs, xp.where(xp.isnan(x), xp.nan, -xp.inf))

    def _far_log_prob(self, x: Array) -> Array:
        """Past the last panel it falls as the members do on average, if each goes out in proportion."""
        logs = self._log_prob(x)
        far = xp.asarray(_SCORES[xp.finfo(logs.dtype).bits][-2], logs.dtype)
        side = xp.where(x > self._at_score(0 * far), 1, 0).astype(np.int8)
        scores = xp.stack([-far, far])

        def marks(density: Any) -> Array:
            """By side: the median, the quantile at the last panel, and the end of the support."""
            inner = density._quantile(xp.asarray([0.5, 0.5, 0, 1], logs.dtype))
            return xp.stack(
                [inner[:2], density._point_beyond(normal_cdf(-abs(scores)), scores > 0), inner[2:]]
            )

        median, last, end = stop_gradient(self._average(marks))[:, side]
        is_far = (logs == -np.inf) & (xp.where(side > 0, (x > last) & (x < end), (x < last) & (x > end)))
        origin = xp.where(xp.isinf(end), median, end)
        ratio = xp.where(is_far, x - origin, 1) / xp.where(is_far, last - origin, 1)

        def fall(member: Any, ratio: Array) -> Array:
            median, last, own_end = stop_gradient(marks(member))[:, side]
            origin = xp.where(xp.isinf(end), median, own_end)
            moves = xp.isinf(own_end) == xp.isinf(end)
            before, after = member._far_log_prob(
                xp.stack([last, xp.where(moves, origin + ratio * (last - origin), last)])
            )
            return xp.where(xp.isfinite(before) & xp.isfinite(after), after - before, 0)

        at_last = log_normal_pdf(far) - xp.log(positive_or(self._with_slope(scores)[1], 1.0))
        return xp.where(is_far, at_last[side] + self._average(fall, ratio), logs)

    def _expectation(self, fn: PointFunction, refined: bool, cost: int = 1) -> Array:
        far = xp.asarray(9, self.weights.dtype)
        z, weights = line.panel_rule(-far, far, 72 if refined else 24)
        return weighted_sum(weights * normal_pdf(z), map_in_blocks(fn, self._at_score(z), cost))

    def _over_scores(self, fn: Callable[..., Any], parameters: Any, kink: Array) -> integrals.Answer:
        """∫ fn(parameters, z, z > kink) dz. `fn` gives the integrand, and then its magnitude."""
        half = np.array(_SCORES[xp.finfo(kink.dtype).bits], kink.dtype)
        marks = np.concatenate([-half[::-1], half[:1] * 0, half])
        breaks = xp.concatenate([xp.minimum(marks, kink), kink[None], xp.maximum(marks, kink)])
        mesh = Mesh(breaks, xp.zeros_like(kink), xp.full_like(kink, 1e3))
        values, error = integrate(
            lambda held, z, at: fn(held, z, at >= len(marks)), parameters, mesh, self._cuts
        )
        size = values[-1].sum()
        rounding = 16 * xp.finfo(kink.dtype).eps * abs(stop_gradient(self._quantile(kink * 0 + 0.5)))
        diverges = ~(values[-1, 0] + values[-1, -1] <= integrals.MOST_LEFT_OUT * size)
        return integrals.answer(
            values[0].sum(), False, diverges, error > integrals.MOST_ERROR * size + rounding
        )

    def _moments(self, *, orders: tuple[Order, ...], central: bool) -> Array:
        zero = xp.zeros((), self.weights.dtype)

        def moment(order: int) -> Array:
            def powers(parameters: Any, z: Array, _: Array) -> tuple[Array, Array]:
                pool, origin = parameters
                # The root of the weight goes inside, so that a far quantile's power does not overflow.
                values = ((pool._at_score(z) - origin) * xp.exp(log_normal_pdf(z) / order)) ** order
                return values, abs(values)

            return self._over_scores(powers, (self, self.mean() if central else zero), zero).values

        return xp.stack([moment(order) if order else zero + 1 for (order,) in orders])

    def _crps(self, y: Array) -> integrals.Answer:
        """The pinball loss is linear in the members' quantiles, once the level p of the outcome is known.

        So it is the average of their scores at their own p-quantiles, plus (Q(p) − y)(1 − 2p).
        """
        y = y.astype(xp.result_type(y, self.weights))
        place = xp.where(xp.isfinite(y), y, 0)
        (fixed, goal), far = stop_gradient((self, place)), xp.full_like(place, _SURE)
        # The score is stationary in p, so half of the digits suffice.

        def halve(count: Any, z: Array) -> Array:
            return z + xp.sign(goal - fixed._at_score(z)) * far * xp.exp2(-xp.asarray(count, z.dtype))

        z = loops.fori_loop(1, 32, halve, 0 * far)
        tail = normal_cdf(-abs(z))

        def scored(member: Any) -> Array:
            own = member._point_beyond(tail, z > 0)
            score, *flags = member._crps(own)
            return xp.stack([own, score, *(xp.broadcast_to(flag, own.shape) for flag in flags)])

        reached, score, *flags = self._average(scored)
        score = score + (reached - place) * (normal_cdf(-z) - normal_cdf(z))
        return integrals.Answer(xp.where(xp.isfinite(y), score, abs(y)), *(flag > 0 for flag in flags))
