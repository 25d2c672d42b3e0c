"""A density from quantiles."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.densities.scores.transform import Clipped
from rootmix_jax.inputs import Rule, as_floats, default_tolerance, enforce, epsilon, namespace
from rootmix_jax.solver.reference import ReferenceLike, as_reference
from rootmix_jax.solver.reference.fitting import OnePeak
from rootmix_jax.solver.request import Request, make_request
from rootmix_jax.solver.solution import Solution
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.hints import positive_or
from rootmix_jax.specs.masses.quantile import Quantile
from rootmix_jax.specs.unimodal import Unimodal, UnimodalIfPossible
from rootmix_jax.workflows.one_call.table import Builder, bounds_of, order_rule, solve_table

_FEW = 9
"""Up to this many quantiles, "auto" may ask for one peak. More determine the shape themselves."""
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
    reference: ReferenceLike = "skewed",
    specs: Spec | Iterable[Spec] = (),
    progress: bool | None = None,
) -> Solution:
    """The density with these quantiles that is most like a skewed Gaussian, after any bounds.

    One problem that fails raises. In a table it fails alone: `success` tells, and its density is NaN.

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
        reference: as for `solve`.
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
    enforce([Rule((p >= 0) & (p <= 1), "`p` must lie from 0 to 1 (a probability, not a percentage)", p)])
    if rounding is not None and (rounding := as_floats(rounding, "rounding")).shape[-1:] not in (
        (),
        (1,),
        p.shape,
    ):
        raise ValueError(f"`rounding` must broadcast against `x` of shape {x.shape}, got {rounding.shape}")
    shared: dict[str, Any] = {"p": p}
    options: dict[str, Any] = {"is_sorted": crossing == "sort", "unimodal": unimodal}
    (options if isinstance(reference, str | None) else shared)["reference"] = reference
    columns = {"x": (x, 1), "rounding": (rounding, min(np.ndim(rounding), 1))}  # pyright: ignore[reportArgumentType]
    columns |= {"lower": (lower, 0), "upper": (upper, 0), "samples": (samples, 0)}
    return solve_table(Builder(_request, _rules, shared, tuple(options.items())), columns, specs, progress)


def _rules(
    *, p: Array, x: Array, lower: Any, upper: Any, rounding: Any, is_sorted: bool, **_: Any
) -> Iterator[Rule]:
    xp, (lower, upper) = namespace((p, x, lower, upper, rounding)), bounds_of(lower, upper)
    steps = xp.zeros(p.shape) + (0.0 if rounding is None else rounding)
    yield order_rule(lower, upper)
    yield Rule(xp.isfinite(x), "`x` must be finite", x)
    yield Rule((steps >= 0) & (steps < np.inf), "`rounding` must be finite and not negative", steps)
    if not is_sorted:
        yield Rule((x >= lower) & (x <= upper), "`x` must lie from `lower` to `upper`", x)
        falls = (p[:, None] > p) & ((x + steps / 2)[:, None] < x - steps / 2)
        advice = 'For the output of a quantile regression, use crossing="sort"'
        yield Rule(~falls.any(1), f"`x` must not fall as `p` rises. {advice}", x)


def _request(
    *,
    p: Array,
    x: Array,
    lower: Any,
    upper: Any,
    rounding: Any,
    samples: Any,
    is_sorted: bool,
    unimodal: Any,
    reference: Any,
    specs: tuple[Spec, ...],
) -> Request:
    is_bounded, xp = lower is not None or upper is not None, namespace((p, x, lower, upper, rounding))
    lower, upper = bounds_of(lower, upper)
    steps = xp.zeros(p.shape) + (0.0 if rounding is None else rounding)
    order = xp.argsort(p)
    p, x, steps = (xp.asarray(column)[order] for column in (p, x, steps))
    if is_sorted:
        x = xp.where(xp.isfinite(x).all(), xp.clip(xp.sort(x), lower, upper), x)
    on_bounds = [(x == bound) & ((x == bound) & (p != end)).any() for bound, end in ((lower, 0), (upper, 1))]
    is_on_bound, given = on_bounds[0] | on_bounds[1], None if rounding is None else steps
    if is_sorted:
        given = steps + _noise(p, x, is_on_bound)
    if is_bounded:
        margins = [_margin(x, bound, on, steps) for bound, on in zip((lower, upper), on_bounds, strict=True)]
        transform = Clipped(*map(jnp.asarray, (lower, upper, *margins)))
        quantiles = _with_point_masses(
            p, x, given, samples, [on & (steps == 0) for on in on_bounds], transform
        )
    else:
        transform, quantiles = None, Quantile(p, x, given, samples)
    shape = [Unimodal()] if unimodal and unimodal != "auto" else []
    if unimodal == "auto" and 2 <= len(p) <= _FEW:
        shape = [_one_peak_if_shown(quantiles, lower, upper, on_bounds)]
    peak = None
    if shape and len(p) > 2:
        is_wanted = (getattr(shape[0], "is_wanted", 1.0) > 0) & ~is_on_bound.any()
        peak = OnePeak(quantiles.p, quantiles.target + quantiles.ties.offsets, is_wanted)  # pyright: ignore[reportOperatorIssue]
    request = make_request([quantiles, *shape, *specs], transform=transform, reference=reference, peak=peak)
    if request.reference is None:
        return request
    # Beside a point mass, the margin is a scale.
    has_scale = request.reference.has_scale | is_on_bound.any()
    return dataclasses.replace(request, reference=request.reference._replace(has_scale=has_scale))


def _margin(x: Array, bound: Array, is_on: Array, steps: Array) -> Float[Array, ""]:
    """Room past a bound for its point mass: half the typical distance from it, so that there is no pole."""
    distances = positive_or(abs(x - jnp.where(jnp.isinf(bound), 0.0, bound)), 1.0)
    typical = jnp.exp(jnp.where(is_on, 0.0, jnp.log(distances)).sum() / jnp.maximum((~is_on).sum(), 1))
    typical = jnp.where(is_on.all(), positive_or(2 * steps.max(), 1.0), typical)
    return jnp.maximum(is_on.any() * typical, steps.max()) / 2


def _with_point_masses(
    p: Array, x: Array, rounding: Any, samples: Any, on_bounds: list[Array], transform: Clipped
) -> Quantile:
    """Of the quantiles on a bound the innermost implies the rest: at least its level lies on that bound."""
    low, high = on_bounds
    inner, outer = jnp.where(low, 1.0, p).min(), jnp.where(high, 0.0, p).max()
    last, first, spare = jnp.where(low, p, 0.0).max(), jnp.where(high, p, 1.0).min(), 10 * default_tolerance()
    # A little more, so that the quantile is the bound itself in spite of the tolerance.
    last = jnp.where(low.all(), 1 - spare, last + jnp.minimum(spare, abs(inner - last) / 4))
    first = jnp.where(high.all(), spare, first - jnp.minimum(spare, abs(first - outer) / 4))
    quantiles = Quantile(jnp.where(low, last, jnp.where(high, first, p)), x, rounding, samples)
    margins = jnp.where(low, transform.lower_margin, transform.upper_margin)
    # A band about the bound is open on its outer side, where the transform is infinite.
    least = jnp.where(
        low | high, default_tolerance() / 100 * margins + 16 * epsilon() * (abs(x) + margins), 0.0
    )
    half_widths = jnp.maximum(quantiles.ties.half_widths, jax.lax.stop_gradient(least))
    # It is infinite on the upper bound too, so the reference is fitted to a point just inside.
    inside = jnp.where(x == transform.upper, -half_widths / 2, jnp.inf)
    offsets = jnp.where(quantiles.ties.offsets < inside, quantiles.ties.offsets, inside)
    return eqx.tree_at(
        lambda spec: (spec.ties.half_widths, spec.ties.offsets), quantiles, (half_widths, offsets)
    )


def _noise(p: Array, x: Array, is_on_bound: Array) -> Float[Array, " K"]:
    """For sorted quantiles, a `rounding` that lets nearly tied ones come apart. It is zero for the others."""
    w, index = ndtri(jnp.clip(p, 1e-4, 1 - 1e-4)), np.arange(len(p) - 1)

    def slope(start: Any, stop: Any) -> Array:
        start, stop = np.maximum(start, 0), np.minimum(stop, len(p) - 1)
        return (x[stop] - x[start]) / positive_or(w[stop] - w[start], 1.0)

    before, after = slope(index - 2, index), slope(index + 1, index + 3)
    # A gap is a needle only if it is narrow beside both sides. An outer one may just be a short tail.
    local = jnp.where((index == 0) | (index == len(p) - 2), (before + after) / 2, jnp.minimum(before, after))
    expected = jnp.maximum(local, slope(0, len(p)) / 10) * jnp.diff(w)
    lack = jnp.pad(jnp.maximum(_NOISY_GAP * expected - jnp.diff(x), 0.0), 1)
    return jnp.where(is_on_bound, 0.0, 2 * jnp.maximum(lack[1:], lack[:-1]))


def _one_peak_if_shown(quantiles: Quantile, lower: Array, upper: Array, on_bounds: list[Array]) -> Spec:
    """Wanted if the bins' heights, with those next to the bounds, have no valley."""
    edges = jnp.concatenate([lower[None], quantiles.target + quantiles.ties.offsets, upper[None]])  # pyright: ignore[reportOperatorIssue]
    masses, widths = jnp.diff(quantiles.p, prepend=0.0, append=1.0), jnp.diff(edges)
    heights = jax.lax.stop_gradient(jnp.where(widths > 0, masses / jnp.where(widths > 0, widths, 1.0), 0.0))
    lesser_peaks = jnp.minimum(jax.lax.cummax(heights), jax.lax.cummax(heights, reverse=True))
    slack = 10 * default_tolerance()
    # The density falls to zero at a bound, so of equally high bins, one beside a bound has the peak.
    top = (heights * (1 + slack * np.isin(np.arange(len(masses)), [0, len(masses) - 1]))).argmax()
    near = jnp.where(heights[top] > 0, edges[top] / 2 + edges[top + 1] / 2, edges[1])
    # An upper bound itself is infinitely far on the transformed scale.
    inside = 64 * epsilon() * (abs(edges[-2]) + abs(edges[1]))
    ends = (
        jnp.where(on_bounds[0].any(), lower, -jnp.inf),
        jnp.where(on_bounds[1].any(), upper - inside, jnp.inf),
    )
    is_wanted = ((widths <= 0) | (heights >= lesser_peaks * (1 - slack))).all()
    return UnimodalIfPossible(is_wanted, jax.lax.stop_gradient(jnp.stack([near, *ends])))
