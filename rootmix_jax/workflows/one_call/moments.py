"""A density from its first two to four moments."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from rootmix_jax.densities.scores.transform import Clipped, Scores
from rootmix_jax.families.triangular.modulated import ModulatedFamily
from rootmix_jax.inputs import Rule, namespace
from rootmix_jax.solver.reference import Reference
from rootmix_jax.solver.reference.fitting import fitted
from rootmix_jax.solver.request import Request, make_request
from rootmix_jax.solver.solution import Solution
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.moments import ExcessKurtosis, Mean, Skewness, Variance
from rootmix_jax.specs.reading import check_together
from rootmix_jax.workflows.one_call.table import Builder, bounds_of, order_rule, solve_table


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

    Two moments give a Gaussian, or within bounds a lognormal or a logit-normal. With more, a bound is a free
    edge. The arguments broadcast to a batch, in which a problem fails alone. `specs` and `progress` are as
    for `from_quantiles`.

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
    return solve_table(Builder(_request, _rules), columns, specs, progress)


def _stated(mean: Array, variance: Array, skewness: Any, excess_kurtosis: Any) -> list[Spec]:
    given = (Mean, mean), (Variance, variance), (Skewness, skewness), (ExcessKurtosis, excess_kurtosis)
    return [kind(x) for kind, x in given if x is not None]


def _request(*, lower: Any, upper: Any, specs: tuple[Spec, ...], **moments: Any) -> Request:
    own = _stated(**moments)
    if lower is None and upper is None:
        return make_request([*own, *specs], reference="skewed")
    ends, has_shape = jnp.stack(bounds_of(lower, upper)), len(own) > 2
    first = Clipped(*ends, *jnp.full(2, np.inf if has_shape else 0.0))
    if not has_shape:
        return make_request([*own, *specs], transform=first, reference="gaussian")
    (curve,), correlation, has_scale = fitted(own, None, (), True)
    scores = Scores.of(curve.law, first)
    family = ModulatedFamily(jnp.where(jnp.isinf(ends), ends, scores._at_point(ends)[0]))
    reference = Reference((scores,), correlation, has_scale, jnp.array(True))
    return make_request([*own, *specs], family=family, reference=reference)


def _rules(*, lower: Any, upper: Any, **moments: Any) -> Iterator[Rule]:
    check_together(_stated(**moments), ())  # The solve does so for traced ones.
    if lower is not None or upper is not None:
        lower, upper = bounds_of(lower, upper)
        yield order_rule(lower, upper)
        yield from _bound_rules(**moments, lower=lower, upper=upper)


def _bound_rules(
    mean: Any, variance: Any, skewness: Any, excess_kurtosis: Any, lower: Any, upper: Any
) -> Iterator[Rule]:
    """E[q(x)² (x − lower)], E[q(x)² (upper − x)] and E[q(x)² (x − lower)(upper − x)] are positive."""
    xp, impossible = (
        namespace((mean, variance, skewness, excess_kurtosis, lower, upper)),
        "No density has these moments",
    )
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
