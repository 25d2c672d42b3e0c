"""A density from quantiles."""

from collections.abc import Iterable, Iterator
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from rootmix_jax.backend import ndtri, stop_gradient, xp
from rootmix_jax.densities.scores.laws import SinhArcsinh
from rootmix_jax.densities.scores.transform import Clipped, Scores
from rootmix_jax.inputs import Rule, as_floats, default_tolerance, enforce, epsilon, is_traced
from rootmix_jax.kernels.line import masked_range, positive_or
from rootmix_jax.solver.reference import ReferenceLike, as_reference
from rootmix_jax.solver.solution import Solution
from rootmix_jax.specs.bands import typical
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.masses.quantile import Quantile, Ties, level_rule, read_ties
from rootmix_jax.specs.reading import as_specs
from rootmix_jax.specs.unimodal import Mode, Unimodal
from rootmix_jax.statement.conditions import Points
from rootmix_jax.statement.fitting import Reference, fit_to_numbers, with_room_for_tails
from rootmix_jax.statement.peak import Peak, bins_show_one_peak
from rootmix_jax.statement.tempering import tempered
from rootmix_jax.workflows.one_call.call import (
    Call,
    Posed,
    Row,
    bounds_in,
    order_rule,
    unchecked,
    with_further,
)
from rootmix_jax.workflows.one_call.table import solve_table

_FEW = 9
"""Up to this many quantiles, "auto" may ask for one peak. More determine the shape themselves."""
_DISTANT = 1e3
"""In ranges of the quantiles. From so far a logarithm is straight, and would only cost digits."""
_NOISY_GAP = 0.4
"""Of the gap that its neighbours suggest. A sorted quantile in a narrower one may move by up to that."""


def from_quantiles(
    p: ArrayLike,
    x: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    rounding: ArrayLike | None = None,
    samples: ArrayLike | None = None,
    crossing: Literal["refuse", "sort"] = "refuse",
    unimodal: bool | Literal["auto"] = "auto",
    reference: ReferenceLike = "tempered",
    specs: Spec | Iterable[Spec] = (),
    progress: bool | None = None,
) -> Solution:
    """The density with these quantiles that is most like a skewed Gaussian with tempered tails.

    One problem that fails raises. In a table it fails alone: `success` tells, and its density is NaN.
    Outside JAX's transforms it computes in float64, and for up to 500 rows on NumPy, with nothing compiled.

    Args:
        p: the levels, of shape `(K,)`.
        x: the quantiles, of shape `(..., K)`. Leading axes make a batch.
        lower, upper: bounds on the quantity, one for all rows or one each. Quantiles on a bound are a point
            mass there, which `cdf`, `quantile` and `sample` show. `pdf` is that of the rest.
        rounding: the step that `x` was rounded to. It broadcasts against `x`. With 1 and `lower=0`, counts.
        samples: the number of draws that the quantiles were read off, as for `Quantile`.
        crossing: "sort" is for the output of a quantile regression. It sorts each row, clips it to the
            bounds, and reads nearly tied neighbours as noise.
        unimodal: "auto" asks for one peak if there are at most nine quantiles and their bins' heights have
            one. That is a switch, so use False where the answer must be smooth in its inputs.
        reference: as for `solve`. It sets the tails, and "skewed" leaves them as that law has them.
        specs: further knowledge, for every row.
        progress: whether a table draws a bar on standard error. By default one of 20,000 rows or more does.

    >>> import rootmix_jax as rmx
    >>> rain = rmx.from_quantiles([0.3, 0.7, 0.9], [0, 4.0, 13.0], lower=0).mixture
    >>> float(rain.quantile(0.2)), round(float(rain.quantile(0.7)), 3)
    (0.0, 4.0)
    """
    if crossing not in ("refuse", "sort"):
        raise ValueError(f'`crossing` must be "refuse" or "sort", got {crossing!r:.80}')
    if not isinstance(unimodal, bool | np.bool_) and unimodal != "auto":
        raise ValueError(f'`unimodal` must be True, False or "auto", got {unimodal!r:.80}')
    p, x, reference = as_floats(p, "p"), as_floats(x, "x"), as_reference(reference)  # pyright: ignore[reportAssignmentType]
    if p.ndim != 1 or not p.size or x.shape[-1:] != p.shape:
        raise ValueError(f"`p` must have shape (K,) and `x` shape (..., K), got {p.shape} and {x.shape}")
    enforce([level_rule(p)])
    if rounding is not None and (rounding := as_floats(rounding, "rounding")).shape[-1:] not in (
        (),
        (1,),
        p.shape,
    ):
        raise ValueError(f"`rounding` must broadcast against `x` of shape {x.shape}, got {rounding.shape}")
    is_named = isinstance(reference, str | None)
    call = _Quantiles(
        as_specs(specs),
        p,
        not is_traced(p) and bool((np.diff(p) > 0).all() and ((p > 0) & (p < 1)).sum() > 1),
        None if is_named else reference,
        reference if is_named else None,
        crossing == "sort",
        unimodal if unimodal == "auto" else bool(unimodal),
    )
    columns = {"x": (x, 1), "rounding": (rounding, min(np.ndim(rounding), 1))}  # pyright: ignore[reportArgumentType]
    columns |= {"lower": (lower, 0), "upper": (upper, 0), "samples": (samples, 0)}
    return solve_table(call, columns, progress)


class _Quantiles(Call):
    p: Float[Array, " K"]
    is_plain: bool = eqx.field(static=True)
    """Whether `p` is known to increase and to hold two inner levels, which leaves less to compile."""
    reference_density: Any
    reference_name: Any = eqx.field(static=True)
    is_sorted: bool = eqx.field(static=True)
    unimodal: bool | str = eqx.field(static=True)

    name = "from_quantiles"

    @property
    def fits_reference(self) -> bool:
        # One quantile takes its scale from the further knowledge, all kinds of which only `solve` can read.
        return self.reference_name is not None and (len(self.p) > 1 or not self.specs)

    @property
    def given_reference(self) -> Any:
        return self.reference_name or self.reference_density

    @property
    def prefers_one_peak(self) -> bool:
        return self.unimodal == "auto" and 2 <= len(self.p) <= _FEW

    def _steps(self, row: Row) -> Float[Array, " K"]:
        return xp.zeros(self.p.shape) + (0.0 if row["rounding"] is None else row["rounding"])

    def rules(self, row: Row) -> Iterator[Rule]:
        p, x, steps, (lower, upper) = self.p, row["x"], self._steps(row), bounds_in(row)
        yield order_rule(lower, upper)
        yield Rule(xp.isfinite(x), "`x` must be finite", x)
        yield Rule((steps >= 0) & (steps < np.inf), "`rounding` must be finite and not negative", steps)
        if not self.is_sorted:
            yield Rule((x >= lower) & (x <= upper), "`x` must lie from `lower` to `upper`", x)
            is_below = (x + steps / 2)[:, None] < x - steps / 2
            advice = 'For the output of a quantile regression, use crossing="sort"'
            falls, differs = (is_below & xp.stack([p[:, None] > p, p[:, None] == p])).any(2)
            yield Rule(~falls, f"`x` must not fall as `p` rises. {advice}", x)
            yield Rule(~differs, "`p` has one level with two values of `x`", p)

    def pose(self, row: Row) -> Posed:
        quantiles, transform, is_on_bound = self._quantiles(row)
        x = typical(quantiles.target)
        points = Points(x + quantiles.ties.offsets, quantiles._levels())
        specs: list[Spec] = [quantiles]
        conditions: dict[int, Any] = {}
        has_peak = xp.array(self.unimodal is True)
        if self.unimodal is True:
            specs.append(Unimodal())
        elif self.prefers_one_peak:
            has_peak = bins_show_one_peak(points, *bounds_in(row))[0]
            specs.append(Mode())
            conditions[1] = Peak(is_preferred=has_peak)
        # Ties on a bound belong to its point mass, and need no fine mesh. Equal values have no offsets.
        rough = points._replace(x=xp.where(is_on_bound | ~xp.isfinite(points.x), x, points.x))
        if not self.fits_reference:
            return Posed(specs, conditions, rough, None, transform)

        is_skewed = self.reference_name != "gaussian"
        all_points, moments = with_further(points, {}, self.specs)
        law, levels, has_scale = fit_to_numbers(
            all_points, moments, transform, self.reference_name, self.is_plain
        )
        if len(specs) > 1 and len(self.p) > 2 and is_skewed and isinstance(law, SinhArcsinh):
            law = with_room_for_tails(law, transform, points, has_peak & ~is_on_bound.any())
        if self.reference_name == "tempered":
            law = tempered(law, levels, moments, transform, all(spec.is_local for spec in self.specs))
        # Beside a point mass, the margin is a scale.
        reference = Reference(Scores.of(law, transform), has_scale | is_on_bound.any())
        return Posed(specs, conditions, rough, reference)

    def _quantiles(self, row: Row) -> tuple[Quantile, Clipped | None, Bool[Array, " K"]]:
        """In increasing order; the transform for any bounds; and which quantiles lie on one."""
        order = slice(None) if self.is_plain else xp.argsort(self.p, stable=True)
        lower, upper = bounds_in(row)
        p, x, steps = (xp.asarray(column)[order] for column in (self.p, row["x"], self._steps(row)))
        if self.is_sorted:
            x = xp.where(xp.isfinite(x).all(), xp.clip(xp.sort(x), lower, upper), x)
        bounds = xp.stack([lower, upper])[:, None]
        # A quantile at p = 0 or 1 on its bound is only the end of the support.
        on_bounds = (x == bounds) & ((x == bounds) & (p != np.array([[0], [1]]))).any(1, keepdims=True)
        is_on_bound, rounding = on_bounds.any(0), None if row["rounding"] is None else steps
        if self.is_sorted:
            rounding = steps + _noise(p, x, is_on_bound)
        if row["lower"] is None and row["upper"] is None:
            transform, ties = None, read_ties(p, x, rounding)
        else:
            transform = Clipped(lower, upper, *_margins(x, bounds, on_bounds, steps))
            p, ties = _with_point_masses(p, x, rounding, on_bounds & (steps == 0), transform, not self.specs)
        return unchecked(Quantile, x, p=p, ties=ties, samples=row["samples"]), transform, is_on_bound


def _margins(
    x: Array, bounds: Float[Array, "2 1"], is_on: Bool[Array, "2 K"], steps: Array
) -> Float[Array, "2"]:
    """Room past each bound for its point mass: half the typical distance from it, which avoids a pole.

    If the bounds are distant it is infinite, so that they only clip.
    """
    distances = abs(x - xp.where(xp.isinf(bounds), 0.0, bounds))
    logs = xp.log(positive_or(distances, 1.0))
    logs, others = xp.where(is_on, 0.0, xp.stack([logs, xp.ones_like(logs)])).sum(-1)
    step, least = steps.max(), x[0]
    span = x[-1] - least
    typical = xp.where(others > 0, xp.exp(logs / xp.maximum(others, 1)), positive_or(2 * step, 1.0))
    is_distant = (span > 0) & (abs(least - bounds).min() > _DISTANT * span)
    return xp.where(is_distant, np.inf, xp.maximum((others < len(x)) * typical, step) / 2)


def _with_point_masses(
    p: Array, x: Array, rounding: Any, on_bounds: Bool[Array, "2 K"], transform: Clipped, is_alone: bool
) -> tuple[Float[Array, " K"], Ties]:
    """Of the quantiles on a bound the innermost implies the rest: at least its level lies on that bound."""
    low, high = on_bounds
    least_levels, most_levels = masked_range(p[None], xp.stack([low, ~low, high, ~high]))
    last, first = xp.maximum(most_levels[0], 0.0), xp.minimum(least_levels[2], 1.0)
    inner, outer = least_levels[1], most_levels[3]  # The nearest levels off each bound.
    # A little more, so that the quantile is the bound itself in spite of the tolerance.
    spare = 10 * default_tolerance()
    last = last + xp.minimum(spare, abs(inner - last) / 4)
    first = first - xp.minimum(spare, abs(first - outer) / 4)
    if is_alone:  # If nothing is known to lie off a bound, all of the mass is on it.
        last, first = xp.where(inner > 1, 1 - spare, last), xp.where(outer < 0, spare, first)
    p = xp.where(low, last, xp.where(high, first, p))
    ties = read_ties(p, x, rounding)
    margins = xp.where(low, transform.lower_margin, transform.upper_margin)
    # A band about the bound is open on its outer side, where the transform is infinite.
    least = xp.where(
        low | high, default_tolerance() / 100 * margins + 16 * epsilon() * (abs(x) + margins), 0.0
    )
    half_widths = xp.maximum(ties.half_widths, stop_gradient(least))
    # It is infinite on the upper bound too, so the reference is fitted to a point just inside.
    inside = xp.where(x == transform.upper, -half_widths / 2, xp.inf)
    return p, Ties(half_widths, xp.where(ties.offsets < inside, ties.offsets, inside), ties.step)


def _noise(p: Array, x: Array, is_on_bound: Array) -> Float[Array, " K"]:
    """For sorted quantiles, a `rounding` that lets nearly tied ones come apart. It is zero for the others."""
    w, index = ndtri(xp.clip(p, 1e-4, 1 - 1e-4)), np.arange(len(p) - 1)

    def slope(start: Any, stop: Any) -> Array:
        start, stop = np.maximum(start, 0), np.minimum(stop, len(p) - 1)
        return (x[stop] - x[start]) / positive_or(w[stop] - w[start], 1.0)

    before, after = slope(index - 2, index), slope(index + 1, index + 3)
    # A gap is a needle only if it is narrow beside both sides. An outer one may just be a short tail.
    local = xp.where((index == 0) | (index == len(p) - 2), (before + after) / 2, xp.minimum(before, after))
    expected = xp.maximum(local, slope(0, len(p)) / 10) * xp.diff(w)
    lack = xp.pad(xp.maximum(_NOISY_GAP * expected - xp.diff(x), 0.0), 1)
    return xp.where(is_on_bound, 0.0, 2 * xp.maximum(lack[1:], lack[:-1]))
