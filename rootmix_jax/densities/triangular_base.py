"""What triangular root mixtures and their squares share: their fields and checks."""

from collections.abc import Iterator
from typing import Any, Self, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.densities.arguments import MAX_ROUNDING_SHIFT, as_field, field_dtype, precision_advice
from rootmix_jax.densities.batching import compiled
from rootmix_jax.densities.density import Density
from rootmix_jax.inputs import MAX_COMPONENTS, Rule, as_count, enforce, is_traced
from rootmix_jax.kernels import hats
from rootmix_jax.kernels.line import log_abs


class HatSum(Density):
    """r(x) = Σ hᵢ hatᵢ(x) on the connected cells, and zero elsewhere.

    `pdf` costs O(log R) a point, and is the limit from inside at an end of the support. Where it is zero,
    `log_prob` is −∞ with a zero gradient.
    """

    knots: Float[Array, " R"]
    heights: Float[Array, " R"]
    connected: Float[Array, " R-1"]
    """1 for a cell of the support and 0 for a gap. Floats, so that `jax.grad` accepts the whole density."""

    def _set_fields(self, knots: Any, heights: Any, connected: Any) -> None:
        arrays = [as_field(knots, "knots"), as_field(heights, "heights")]
        dtype = field_dtype(*arrays)
        if arrays[0].ndim != 1:
            raise ValueError(f"`knots` must have shape (R,), got {arrays[0].shape}; use `vmap` for a batch")
        size = as_count(len(arrays[0]), "len(knots)", least=2, limit=MAX_COMPONENTS)
        arrays.append(as_field(np.ones(size - 1) if connected is None else connected, "connected"))
        for name, array, shape in (("heights", arrays[1], (size,)), ("connected", arrays[2], (size - 1,))):
            if array.shape != shape:
                raise ValueError(f"`{name}` must have shape {shape} to match `knots`, got {array.shape}")
        known = (None if is_traced(array) else np.asarray(array, np.float64) for array in arrays)
        enforce(_value_rules(dtype, *known))
        self.knots, self.heights, self.connected = (jnp.asarray(array, dtype) for array in arrays)

    @compiled
    def fisher_information(self) -> Float[Array, ""]:
        """∫ f′² / f over the support, in closed form. A jump at an end of the support costs nothing."""
        return hats.fisher_information(self._unit_cells)

    @property
    def _cells(self) -> hats.Cells:
        return hats.cells_of(self.knots, self.heights, self.connected)

    @property
    def _unit_cells(self) -> hats.Cells:
        """The cells of r / √Z."""
        return hats.cells_of(self.knots, self.heights * hats.normalising_factor(self._cells), self.connected)

    @property
    def _live_widths(self) -> Float[Array, "... R-1"]:
        return jnp.where(self.connected != 0, jnp.diff(self.knots), 0)

    def _affine(self, shift: Array, scale: Array) -> Self:
        return cast(Any, type(self))(shift + scale * self.knots, self.heights, self.connected)

    def _affine_rules(self, shift: Array, scale: Array) -> Iterator[Rule]:
        yield from super()._affine_rules(shift, scale)
        if not is_traced((self.knots, shift, scale)):
            knots, offset, factor = (np.asarray(value, np.float64) for value in (self.knots, shift, scale))
            if np.isnan(knots).any():  # Failed solves stay NaN.
                knots = knots[~np.isnan(knots).any(-1)]
            yield from _knot_precision_rules(offset + factor * knots, self.knots.dtype)

    def _float32_obstacle(self) -> str | None:
        single, knots, widths = np.finfo(np.float32), np.abs(self.knots), np.diff(self.knots)
        rounding = np.maximum(single.eps / 2 * np.maximum(knots[..., :-1], knots[..., 1:]), single.tiny)
        is_lost = (widths > 0) & (rounding > MAX_ROUNDING_SHIFT * widths)
        return "its knots are too close together for their size" if is_lost.any() else None

    def _pdf(self, x: Array) -> Array:
        return hats.amplitude(self._unit_cells, x) ** 2

    def _log_prob(self, x: Array) -> Array:
        return 2 * log_abs(hats.amplitude(self._unit_cells, x))


def _knot_precision_rules(knots: Any, dtype: Any) -> Iterator[Rule]:
    moved, widths = np.abs(knots.astype(dtype) - knots), np.diff(knots)
    yield Rule(np.isfinite(moved), f"`knots` {precision_advice(dtype)}", knots)
    is_kept = np.maximum(moved[..., :-1], moved[..., 1:]) <= MAX_ROUNDING_SHIFT * widths
    is_kept &= widths >= jnp.finfo(dtype).tiny
    yield Rule(
        is_kept | (widths == 0), f"`knots` so close together {precision_advice(dtype)}", knots[..., 1:]
    )


def _value_rules(dtype: Any, knots: Any, heights: Any = None, connected: Any = None) -> Iterator[Rule]:
    """The rules for those fields that are concrete. A traced one is `None`."""
    if knots is not None:
        yield Rule(np.isfinite(knots), "`knots` must be finite", knots)
        yield Rule(np.diff(knots, prepend=knots[0]) >= 0, "`knots` must not decrease", knots)
        yield from _knot_precision_rules(knots, dtype)
    if heights is not None:
        yield Rule(np.isfinite(heights), "`heights` must be finite", heights)
        yield Rule(heights >= 0, "`heights` must not be negative", heights)
        yield Rule(heights.max() > 0, "`heights` must not all be zero")
        tiny = jnp.finfo(dtype).tiny
        yield Rule(tiny <= heights.max() <= 1 / float(tiny), f"`heights` {precision_advice(dtype)}")
    if connected is not None:
        yield Rule(
            (connected == 0) | (connected == 1), "`connected` must hold only True and False", connected
        )
    if knots is not None and heights is not None and connected is not None:
        has_mass = (connected == 1) & (np.diff(knots) > 0) & (heights[:-1] + heights[1:] > 0)
        yield Rule(has_mass.any(), "`heights` must be positive somewhere on a `connected` cell of some width")
