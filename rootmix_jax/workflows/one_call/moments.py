"""A density from its first two to four moments."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from rootmix_jax.backend import xp
from rootmix_jax.densities.scores.transform import Clipped, Scores
from rootmix_jax.inputs import Rule
from rootmix_jax.solver.solution import Solution
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.moments import ExcessKurtosis, Mean, Skewness, Variance
from rootmix_jax.specs.reading import as_specs
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.statement.conditions import Points
from rootmix_jax.statement.fitting import Reference, fit_to_numbers, scores_of_ends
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

_KINDS = {"mean": Mean, "variance": Variance, "skewness": Skewness, "excess_kurtosis": ExcessKurtosis}


def from_moments(
    mean: ArrayLike,
    variance: ArrayLike,
    skewness: ArrayLike | None = None,
    excess_kurtosis: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    specs: Spec | Iterable[Spec] = (),
    progress: bool | None = None,
) -> Solution:
    """The density with these moments that is most like Johnson's curve, whose body shows them.

    Two moments give a Gaussian, or within bounds a lognormal or a logit-normal. With more, the density need
    not fall to zero at a bound. The arguments broadcast to a batch, in which a problem fails alone. `specs`
    and `progress` are as for `from_quantiles`.

    Flat and two-humped shapes are smooth. The excess kurtosis should lie above that of two point masses,
    skewness² − 2, by at least 0.02 (skewness² + 4).

    Raises:
        ValueError: for one problem whose moments no density has, naming the rule that they break.

    >>> import rootmix_jax as rmx
    >>> returns = rmx.from_moments(0.0, 1.0, -0.5, 2.0).mixture
    >>> round(float(returns.moment(3)), 3), round(float(returns.quantile(0.01)), 1)
    (-0.5, -2.8)
    """
    if mean is None or variance is None:
        raise TypeError("`mean` and `variance` must be given")
    given = {"mean": mean, "variance": variance, "skewness": skewness, "excess_kurtosis": excess_kurtosis}
    columns = {name: (value, 0) for name, value in (given | {"lower": lower, "upper": upper}).items()}
    return solve_table(_Moments(as_specs(specs)), columns, progress)


class _Moments(Call):
    name = "from_moments"

    def rules(self, row: Row) -> Iterator[Rule]:
        moments = {name: row[name] for name in _KINDS}
        for name, value in moments.items():
            if value is not None:
                yield Rule(xp.isfinite(value), f"`{name}` must be finite", value)
        yield Rule(row["variance"] > 0, "`variance` must be positive", row["variance"])
        yield from Statistics.merge(spec.statistics(()) for spec in _stated(row)).rules()
        if row["lower"] is not None or row["upper"] is not None:
            lower, upper = bounds_in(row)
            yield order_rule(lower, upper)
            yield from _bound_rules(**moments, lower=lower, upper=upper)

    def pose(self, row: Row) -> Posed:
        specs, no_points = _stated(row), Points(xp.zeros(0), xp.zeros(0))
        moments = Statistics.merge(spec.statistics(()) for spec in specs).first_four()
        first, edges = None, None
        if row["lower"] is not None or row["upper"] is not None:
            edges = xp.stack(bounds_in(row)) if len(specs) > 2 else None
            first = Clipped(*bounds_in(row), *xp.full(2, 0.0 if edges is None else np.inf))
        if edges is not None:  # Johnson's curve, cut off at the bounds
            points, scale_of = no_points, None
        else:
            (points, moments), scale_of = with_further(no_points, moments, self.specs), first
        name = "tempered" if scale_of is None else "gaussian"
        law, levels, has_scale = fit_to_numbers(points, moments, scale_of, name)
        law = tempered(law, levels, moments, None, False) if scale_of is None else law
        reference = Reference(Scores.of(law, first), has_scale)
        if edges is not None:
            reference = reference._replace(support=scores_of_ends(law, edges))
        return Posed(specs, {}, no_points, reference)


def _stated(row: Row) -> list[Spec]:
    return [unchecked(kind, row[name]) for name, kind in _KINDS.items() if row[name] is not None]


def _bound_rules(
    mean: Any, variance: Any, skewness: Any, excess_kurtosis: Any, lower: Any, upper: Any
) -> Iterator[Rule]:
    """E[q(x)² (x − lower)], E[q(x)² (upper − x)] and E[q(x)² (x − lower)(upper − x)] are positive."""
    impossible = "No density has these moments"
    # The standard deviation over the distance to each bound, which is zero for no bound.
    a, b = xp.sqrt(variance) / (mean - lower), xp.sqrt(variance) / (upper - mean)
    yield Rule(
        (mean > lower) & (mean < upper), f"{impossible}: the mean must lie strictly within the bounds", mean
    )
    yield Rule(a * b < 1, f"{impossible}: the variance must be below (mean - lower)(upper - mean)", variance)
    if skewness is None:
        return
    rule = "with c = std / (mean - lower), the skewness must exceed c - 1/c"
    yield Rule(a * skewness > a**2 - 1, f"{impossible}: {rule}", skewness)
    rule = "with c = std / (upper - mean), the skewness must be below 1/c - c"
    yield Rule(b * skewness < 1 - b**2, f"{impossible}: {rule}", skewness)
    if excess_kurtosis is not None:
        second = 1 + (a - b) * skewness - a * b * (excess_kurtosis + 3)
        is_held = (a * b == 0) | ((1 - a * b) * second > (a - b - a * b * skewness) ** 2)
        rule = "the excess kurtosis must be below that of masses on the two bounds and one point between them"
        yield Rule(is_held, f"{impossible}: {rule}", excess_kurtosis)
