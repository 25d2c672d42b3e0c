"""A density from quantiles."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from rootmix_jax.backend import xp
from rootmix_jax.densities.scores.laws import SinhArcsinh
from rootmix_jax.densities.scores.transform import Scores
from rootmix_jax.inputs import Rule, as_floats, enforce, is_traced, replaced
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.solver.reference import ReferenceLike, as_reference
from rootmix_jax.solver.reports.caller import NOT_FINITE
from rootmix_jax.solver.solution import Solution
from rootmix_jax.specs.bands import Band, TargetLike, limits, typical
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.masses.quantile import level_rule
from rootmix_jax.specs.moments import Mean, Variance
from rootmix_jax.specs.reading import as_specs
from rootmix_jax.specs.unimodal import Mode, Unimodal
from rootmix_jax.statement.conditions import Points
from rootmix_jax.statement.draws import estimated_count
from rootmix_jax.statement.fitting import Moments, Reference, fit_to_numbers, rough_units, with_room_for_tails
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
from rootmix_jax.workflows.one_call.cells import as_quantile, cells_of, given_cells, steps_in
from rootmix_jax.workflows.one_call.table import solve_table

_FEW = 9
"""Up to this many quantiles, "auto" may ask for one peak. More determine the shape themselves."""
_MOMENTS = "mean", "variance"


def from_quantiles(
    p: ArrayLike,
    x: TargetLike,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    rounding: ArrayLike | None = None,
    samples: ArrayLike | Literal["auto"] | None = None,
    mean: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    missing: Literal["refuse", "skip"] = "refuse",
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
        p: the levels, of shape `(K,)`, or `(..., K)` if they differ between rows.
        x: the quantiles, of shape `(..., K)`. Leading axes make a batch. It may be a band: `Between`,
            `AtLeast` or `AtMost`, in which equal limits are exact.
        lower, upper: bounds on the quantity, one for all rows or one each. Quantiles on a bound are a point
            mass there, which `cdf`, `quantile` and `sample` show. `pdf` is that of the rest.
        rounding: the step that `x` was rounded to. It broadcasts against `x`. With 1 and `lower=0`, counts.
        samples: the number of draws that the quantiles were read off, as for `Quantile`. "auto" estimates
            it from how uneven their gaps are, which needs four or more.
        mean, variance: one for all rows or one each.
        missing: with "skip", a NaN in `p`, `x`, `mean` or `variance` states nothing. The solution's `specs`
            then repeat a row's last quantile, and hold the answer's own value for a moment that it lacks.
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
    if missing not in ("refuse", "skip"):
        raise ValueError(f'`missing` must be "refuse" or "skip", got {missing!r:.80}')
    if (estimates_samples := isinstance(samples, str)) and samples != "auto":
        raise ValueError(f'`samples` must be a count or "auto", got {samples!r:.80}')
    p, reference, skips = as_floats(p, "p"), as_reference(reference), missing == "skip"  # pyright: ignore[reportAssignmentType]
    x, most = limits(x) if isinstance(x, Band) else (as_floats(x, "x"), None)
    if not p.ndim or not p.shape[-1] or x.shape[-1:] != p.shape[-1:]:
        raise ValueError(f"`p` and `x` must both have shape (..., K), got {p.shape} and {x.shape}")
    if p.ndim == 1 or not is_traced(p):  # A table in percent is wrong as a whole.
        enforce([_unless(level_rule(p), (p != p) & (skips or p.ndim > 1))])
    if rounding is not None and (rounding := as_floats(rounding, "rounding")).shape[-1:] not in (
        (),
        (1,),
        p.shape[-1:],
    ):
        raise ValueError(f"`rounding` must broadcast against `x` of shape {x.shape}, got {rounding.shape}")
    is_named = isinstance(reference, str | None)
    is_plain = not (skips or most is not None or is_traced(p))
    call = _Quantiles(
        as_specs(specs),
        count=p.shape[-1],
        is_plain=is_plain and bool((np.diff(p) > 0).all() and (((p > 0) & (p < 1)).sum(-1) > 1).all()),
        reference_density=None if is_named else reference,
        reference_name=reference if is_named else None,
        is_sorted=crossing == "sort",
        skips=skips,
        estimates_samples=estimates_samples,
        unimodal=unimodal if unimodal == "auto" else bool(unimodal),
    )
    columns = {"p": (p, 1), "x": (x, 1), "most": (most, 1), "rounding": (rounding, min(np.ndim(rounding), 1))}  # pyright: ignore[reportArgumentType]
    columns |= {"lower": (lower, 0), "upper": (upper, 0), "mean": (mean, 0), "variance": (variance, 0)}
    columns |= {"samples": (None if estimates_samples else samples, 0)}
    return solve_table(call, columns, progress)


class _Quantiles(Call):
    """A row's `x` holds the lower limits of any bands, and `most` the upper ones."""

    count: int = eqx.field(static=True)
    is_plain: bool = eqx.field(static=True)
    """Whether `p` is known to increase and to hold two inner levels, which leaves less to compile."""
    reference_density: Any
    reference_name: Any = eqx.field(static=True)
    is_sorted: bool = eqx.field(static=True)
    skips: bool = eqx.field(static=True)
    estimates_samples: bool = eqx.field(static=True)
    unimodal: bool | str = eqx.field(static=True)

    name = "from_quantiles"

    @property
    def fits_reference(self) -> bool:
        # One quantile takes its scale from the further knowledge, all kinds of which only `solve` can read.
        return self.reference_name is not None and (self.count > 1 or not self.specs)

    @property
    def given_reference(self) -> Any:
        return self.reference_name or self.reference_density

    @property
    def prefers_one_peak(self) -> bool:
        return self.unimodal == "auto" and self.count >= 2 and (self.count <= _FEW or self.skips)

    def may_lack_mean(self, row: Row) -> bool:
        return row["variance"] is not None and (row["mean"] is None or self.skips)

    def is_direct(self, row: Row) -> bool:
        may_skip = self.skips and (row["mean"] is not None or row["variance"] is not None)
        # A higher moment would be taken about a stand-in.
        return super().is_direct(row) and not (may_skip and any(spec.needs() for spec in self.specs))

    def rules(self, row: Row) -> Iterator[Rule]:
        p, least, steps, (lower, upper) = row["p"], row["x"], steps_in(row), bounds_in(row)
        most, is_given = least if row["most"] is None else row["most"], given_cells(row, self.skips)
        yield order_rule(lower, upper)
        of_cells = [
            *(() if self.is_plain else [level_rule(p)]),
            Rule(
                xp.isfinite(least) if most is least else (least < np.inf) & (most > -np.inf),
                NOT_FINITE,
                least,
            ),
            Rule((steps >= 0) & (steps < np.inf), "`rounding` must be finite and not negative", steps),
        ]
        if not self.is_sorted:
            is_below = (most + steps / 2)[:, None] < least - steps / 2
            advice = 'For the output of a quantile regression, use crossing="sort"'
            falls, differs = (is_below & xp.stack([p[:, None] > p, p[:, None] == p])).any(2)
            of_cells += [
                Rule((most >= lower) & (least <= upper), "`x` must lie from `lower` to `upper`", least),
                Rule(~falls, f"`x` must not fall as `p` rises. {advice}", least),
                Rule(~differs, "`p` has one level with two values of `x`", p),
            ]
        if is_given is True:
            yield from of_cells
        else:
            yield Rule(is_given.any(), "`x` must state at least one quantile")
            yield from (_unless(rule, ~is_given) for rule in of_cells)
        may_be_nan, mean, variance = self.skips or "centre" in row, row["mean"], row["variance"]
        advice = 'A NaN states nothing with missing="skip"'
        if variance is not None:
            rule = Rule(
                (variance > 0) & (variance < np.inf), f"`variance` must be positive. {advice}", variance
            )
            yield _unless(rule, xp.isnan(variance) & may_be_nan)
        if mean is not None:
            message = f"`mean` must be finite, and lie between any `lower` and `upper`. {advice}"
            yield _unless(Rule((mean > lower) & (mean < upper), message, mean), xp.isnan(mean) & may_be_nan)

    def pose(self, row: Row) -> Posed:
        cells = cells_of(row, given_cells(row, self.skips), self.is_plain, self.is_sorted)
        lacking = [xp.isnan(row[name]) for name in _MOMENTS if row[name] is not None]
        is_alone = functools.reduce(operator.and_, lacking, not self.specs)
        quantiles, transform, is_on_bound = as_quantile(cells, row, is_alone)
        x = typical(quantiles.target)
        likely = x + quantiles.ties.offsets
        if self.estimates_samples:
            y = likely if transform is None else xp.where(is_on_bound, np.inf, transform._to_line(likely))
            quantiles = replaced(quantiles, samples=estimated_count(quantiles.p, y))
        points = Points(likely, quantiles._levels())
        specs: list[Spec] = [quantiles]
        conditions: dict[int, Any] = {}
        has_peak = xp.array(self.unimodal is True)
        if self.unimodal is True:
            specs.append(Unimodal())
        elif self.prefers_one_peak:
            has_peak = bins_show_one_peak(points, *bounds_in(row))[0]
            # Bins beside quantiles that crossed show little.
            has_peak = has_peak if cells.was_moved is None else has_peak | cells.was_moved.any()
            has_peak = (
                has_peak if cells.is_own is True else has_peak & (cells.stated >= 2) & (cells.stated <= _FEW)
            )
            specs.append(Mode())
            conditions[1] = Peak(is_preferred=has_peak)
        # Ties on a bound belong to its point mass, and need no fine mesh. Equal values have no offsets.
        rough = points._replace(x=xp.where(is_on_bound | ~xp.isfinite(points.x), x, points.x))
        needs_room = len(specs) > 1 and self.count > 2 and has_peak & ~is_on_bound.any() & (cells.stated > 2)

        def reference_for(moments: Moments) -> Reference:
            all_points, all_moments = with_further(points, moments, self.specs)
            name = self.reference_name
            law, levels, has_scale = fit_to_numbers(all_points, all_moments, transform, name, self.is_plain)
            if needs_room is not False and name != "gaussian" and isinstance(law, SinhArcsinh):
                law = with_room_for_tails(law, transform, points, needs_room, cells.stated)
            if name == "tempered":
                is_local = not moments and all(spec.is_local for spec in self.specs)
                law = tempered(law, levels, all_moments, transform, is_local)
            # Beside a point mass, the margin is a scale.
            return Reference(Scores.of(law, transform), has_scale | is_on_bound.any())

        moments, is_skipped = self._moments(row, rough)
        reference = _chosen(reference_for, moments, is_skipped) if self.fits_reference else None
        indices = {order: len(specs) + index for index, order in enumerate(moments)}
        specs += [unchecked((Mean, Variance)[order - 1], value) for order, value in moments.items()]
        skipped = {indices[order]: flag for order, flag in is_skipped.items()}
        return Posed(
            specs, conditions, rough, reference, None if reference else transform, skipped, cells.is_own
        )

    def _moments(self, row: Row, points: Points) -> tuple[Moments, dict[int, Array]]:
        """By order: the mean and the variance, with a stand-in for a NaN; and whether each is one."""
        given = {order: row[name] for order, name in enumerate(_MOMENTS, 1) if row[name] is not None}
        if not given or not (self.skips or "centre" in row):
            return given, {}
        x, (lower, upper) = points.x, bounds_in(row)
        centre, spread = rough_units(x, points.below, x[np.array([0, -1])], None)
        margin = xp.minimum(positive_or(spread, 1.0), upper - lower) / 1e3
        centre = (
            xp.clip(centre, lower + margin, upper - margin) if row.get("centre") is None else row["centre"]
        )
        stand_ins = {1: centre, 2: positive_or(spread, 1.0) ** 2}
        is_skipped = {order: xp.isnan(value) for order, value in given.items()}
        return {k: xp.where(is_skipped[k], stand_ins[k], value) for k, value in given.items()}, is_skipped


def _chosen(
    reference_for: Callable[[Moments], Reference], moments: Moments, is_skipped: dict[int, Array]
) -> Reference:
    """The reference for the moments that a row does state. A variance has its centre for a mean."""
    if not is_skipped:
        return reference_for(moments)
    scores, has_scale, *_ = reference_for({})
    for order, skipped in is_skipped.items():
        stated = reference_for({k: value for k, value in moments.items() if k <= order})
        scores, has_scale = jax.tree.map(
            functools.partial(xp.where, skipped), (scores, has_scale), stated[:2]
        )
    return Reference(scores, has_scale)


def _unless(rule: Rule, is_exempt: Any) -> Rule:
    return rule._replace(holds=rule.holds | is_exempt)
