"""A Gaussian times the square of a piecewise linear factor: the answer on a reference's normal scores."""

from typing import Any, Self, cast

import jax
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.densities.batching import compiled
from rootmix_jax.densities.density import Density
from rootmix_jax.densities.scalar import ScalarMixture, ScalarRoot
from rootmix_jax.densities.summaries import integrals
from rootmix_jax.kernels import hats
from rootmix_jax.kernels.line import clamp, log_abs
from rootmix_jax.kernels.regions import modulated
from rootmix_jax.kernels.regions.cells import NODES, unit_rule
from rootmix_jax.kernels.regions.interval import log_normal_pdf, normal_pdf


class _Modulated(Density):
    """r(x)² = N(x; loc, scale²) h(x)², with h linear between the knots."""

    knots: Float[Array, " R"]
    heights: Float[Array, " R"]
    loc: Float[Array, ""]
    scale: Float[Array, ""]
    tails: Float[Array, "2"]
    """1 at an end past which h stays constant, and 0 where the support ends."""

    def _check(self) -> None:
        """Of values read from a file."""
        shapes = [x.shape for x in (self.heights, self.loc, self.scale, self.tails)]
        if shapes != [self.knots.shape, (), (), (2,)] or len(self.knots) < 2:
            raise ValueError("it needs two or more `knots`, a height at each, and two `tails`")
        if (
            not all(np.isfinite(x).all() for x in jax.tree.leaves(self))
            or not np.isin(self.tails, (0, 1)).all()
        ):
            raise ValueError("its numbers must be finite, and each of `tails` 0 or 1")
        if (np.diff(self.knots) < 0).any() or self.scale <= 0 or not self.heights.any():
            raise ValueError("`knots` must not decrease, `scale` must be positive, and some height not zero")

    @property
    def _runs_on_numpy(self) -> bool:
        return True

    def _standardised(self, x: Array) -> Array:
        return xp.where(xp.isinf(x), x, (xp.where(xp.isinf(x), 0.0, x) - self.loc) / self.scale)

    def _cells_to(self, tail: float) -> modulated.NormalCells:
        tails = tail * stop_gradient(self.tails)
        return modulated.cells_of((self.knots - self.loc) / self.scale, self.heights, tails)

    @property
    def _cells(self) -> modulated.NormalCells:
        return self._cells_to(modulated.TAIL)

    def _log_root(self, x: Array) -> Array:
        knots, heights = self.knots, self.heights
        inside = clamp(x, knots[0], knots[-1])
        # A point on a closed end must not fall outside it by rounding.
        rounding = xp.finfo(knots.dtype).eps ** 0.75 * (abs(inside) + knots[-1] - knots[0])
        is_outside = xp.isinf(x) | ((xp.where(x < inside, *self.tails) == 0) & (abs(x - inside) > rounding))
        factor = hats.amplitude(hats.cells_of(knots, heights, xp.ones(len(knots) - 1, bool)), inside)
        u = self._standardised(xp.where(is_outside, inside, x))
        return xp.where(is_outside, -xp.inf, log_abs(factor) + (log_normal_pdf(u) - xp.log(self.scale)) / 2)

    def _affine(self, shift: Array, scale: Array) -> Self:
        knots, loc = shift + scale * self.knots, shift + scale * self.loc
        return cast(Any, type(self))(knots, self.heights, loc, scale * self.scale, self.tails)


def _mass(density: _Modulated) -> Float[Array, ""]:
    return density._cells.masses.sum()


class ModulatedMixture(_Modulated, ScalarMixture):
    """r² itself, for heights that give it unit mass."""

    @compiled
    def fisher_information(self) -> Float[Array, ""]:
        """∫ f′² / f over the support, by quadrature."""
        cells, u, weights, heights = self._nodes(NODES)
        slopes = 2 * ((cells.right - cells.left) / cells.widths)[:, None] - u * heights
        return (weights * slopes**2).sum() / self.scale**2

    def _check(self) -> None:
        super()._check()
        if abs(compiled(_mass)(self) - 1) > 1e-3:
            raise ValueError("`heights` must give a density of unit mass")

    def _log_prob(self, x: Array) -> Array:
        return 2 * self._log_root(x)

    @property
    def _window(self) -> tuple[Array, Array]:
        return self.knots[0], self.knots[-1]

    @property
    def _support(self) -> tuple[Array, Array]:
        lower, upper = self._window
        return xp.where(self.tails[0] > 0, -xp.inf, lower), xp.where(self.tails[1] > 0, xp.inf, upper)

    @property
    def _kinks(self) -> Array:
        return self.knots

    @property
    def _breaks(self) -> Array:
        past = modulated.RULE_TAIL * self.scale * self.tails
        return xp.concatenate([self.knots[:1] - past[0], self.knots, self.knots[-1:] + past[1]])

    def _nodes(self, count: int) -> tuple[hats.Cells, Array, Array, Array]:
        """The cells, and on each the standardised nodes, their weights under φ, and h."""
        cells, (t, weights) = self._cells_to(modulated.RULE_TAIL), unit_rule(count, self.knots.dtype)
        widths = (cells.stops - cells.starts)[:, None]
        u = cells.starts[:, None] + widths * t
        return (
            cells,
            u,
            widths * weights * normal_pdf(u),
            cells.left[:, None] * (1 - t) + cells.right[:, None] * t,
        )

    def _rule(self, refined: bool) -> tuple[Array, Array]:
        _, u, weights, heights = self._nodes(modulated.RULE_NODES * (2 if refined else 1))
        return self.loc + self.scale * u, weights * heights**2

    def _mass_inside(self, lower: Array, upper: Array) -> Array:
        return hats.interval_masses(self._cells, self._standardised(lower), self._standardised(upper))

    def _tail_mass(self, x: Array, *, above: bool) -> Array:
        return self._tails(x)[above]

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return hats.tail_masses(self._cells, self._standardised(x))

    def _for_searches(self) -> "_Tabulated":
        table = modulated.tail_table(self._cells)
        return _Tabulated(self.knots, self.heights, self.loc, self.scale, self.tails, table)

    def _crps_as_base(self, transformed: Any, y: Array) -> integrals.Answer:
        """By a fixed rule on the cells, so that scoring a table costs less than building it."""
        if (transform := transformed.transform) is None:
            return self._crps(y)
        y = y.astype(xp.result_type(y, self.loc))
        knots = self._standardised(self._breaks).astype(y.dtype)
        heights = xp.pad(self.heights, 1, "edge").astype(y.dtype)

        def at(y: Array) -> integrals.Answer:
            outcome = xp.where(xp.isfinite(y), y, 0.0)
            # A point mass begins at the score of its bound.
            kinks = transform._at_point(xp.stack([outcome, transform.lower, transform.upper]))[0]
            score = modulated.crps(
                knots,
                heights,
                self._standardised(kinks),
                lambda u: transform._inverse(self.loc + self.scale * u) - outcome,
            )
            return integrals.answer(
                xp.where(xp.isfinite(y), score, abs(y)), False, xp.isinf(score), xp.array(False)
            )

        return integrals.at_each(at, self, y)

    def _quantile(self, p: Array) -> Array:
        (lower, upper), is_inner = self._support, (p > 0) & (p < 1)
        tail = xp.where(is_inner, xp.where(p > 0.5, 1 - p, p), 0.5).astype(xp.result_type(p, self.loc))
        inner = self.loc + self.scale * modulated.quantile(self._cells, tail, p > 0.5)
        return xp.where(is_inner, inner, xp.where(p == 0, lower, xp.where(p == 1, upper, xp.nan)))

    def _upper_quantile(self, q: Array) -> Array:
        tail = xp.where(q > 0.5, 1 - q, q).astype(xp.result_type(q, self.loc))
        return self.loc + self.scale * modulated.quantile(self._cells, tail, q <= 0.5)

    def _point_beyond(self, tail: Array, is_upper: Array) -> Array:
        tail = tail.astype(xp.result_type(tail, self.loc))
        return self.loc + self.scale * modulated.quantile(self._cells, tail, is_upper)


class _Tabulated(ModulatedMixture):
    """With what `_tails` needs of each cell, which XLA would work out again in each step of a loop."""

    table: Float[Array, "R+1 8"]

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return modulated.tabulated_tails(self.table, self._standardised(x))

    def _landmarks(self, levels: Array) -> Array:
        inner = self.loc + self.scale * xp.interp(levels, self.table[1:, 1], self.table[1:, 0])
        return xp.where(levels == 0, self._support[0], xp.where(levels == 1, self._support[1], inner))


class ModulatedRoot(_Modulated, ScalarRoot):
    """The density r² / Z."""

    @compiled
    def expand(self) -> ModulatedMixture:
        """r² / Z."""
        heights = self.heights * xp.exp(-self._log_mass / 2)
        return ModulatedMixture(self.knots, heights, self.loc, self.scale, self.tails)

    def _log_amplitude(self, x: Array) -> Array:
        return self._log_root(x)

    def _amplitude(self, x: Array) -> Array:
        return xp.exp(self._log_root(x))

    @property
    def _log_mass(self) -> Float[Array, ""]:
        return xp.log(_mass(self))
