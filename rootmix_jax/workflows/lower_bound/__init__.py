"""A number below the Fisher information of every density that meets the specifications."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from rootmix_jax.densities.transforms import TransformLike, transforms_if_any
from rootmix_jax.families.triangular.family import TriangularFamily
from rootmix_jax.inputs import Rule, as_floats, default_tolerance, enforce, is_traced
from rootmix_jax.solver.reference import ReferenceLike, as_reference, resolved
from rootmix_jax.specs import bands
from rootmix_jax.specs.base import Context, Shape, Spec
from rootmix_jax.specs.moments import Mean
from rootmix_jax.specs.reading import as_specs, check_together, common_event_shape, with_full_target
from rootmix_jax.specs.transformed import rules_within
from rootmix_jax.workflows.lower_bound.certificate import Problem
from rootmix_jax.workflows.lower_bound.refinement import least_information
from rootmix_jax.workflows.lower_bound.window import NoBoundError, prepared, window_for

MAX_NUMBERS = 1000


class ConflictError(ValueError):
    """No density on the window was found to meet the specifications."""


class LowerBound(NamedTuple):
    """The result of `lower_bound`, in the caller's units, or on the scale of a `transform`.

    Attributes:
        value: no density on the window that meets the specifications has less Fisher information.
        error: an estimate of the discretisation error, which has already been taken off `value`.
        window: `(lower, upper)`, or one such pair for each interval. None for a vector density, whose bound
            holds on the whole space.
    """

    value: float
    error: float
    window: Any


def lower_bound(
    specs: Spec | Iterable[Spec],
    window: ArrayLike | Sequence[Any] | None = None,
    *,
    edges: str | Sequence[str] | Sequence[Sequence[str]] = "free",
    transform: TransformLike = None,
    reference: ReferenceLike = None,
    tol: float | None = None,
) -> LowerBound:
    """How low the Fisher information can go, over all densities and not only mixtures.

    For specifications ∫ gₖ f = cₖ and any multipliers λ, I(f) ≥ E₀(λ) − λ·c, where E₀ is the lowest
    eigenvalue of −4 d²/dx² + Σ λₖ gₖ(x). This returns the largest such bound, which is the least I since I
    is convex in f. For a mean and a covariance C in D dimensions it is tr C⁻¹.

    It runs in float64 and adapts its grid on the host, so it cannot be traced or differentiated.

    Args:
        specs: moments, values, masses, quantiles, histograms, supports and expectations of a scalar density,
            as equalities or bands. Central moments need a fixed mean, and standardised ones a fixed variance.
        window: where the densities live, given like the `support` of a `TriangularFamily`. By default, and in
            place of an infinite end, it extends to five times the default reach of free Gaussians.
        edges: "zero" narrows the bound to densities that vanish at the finite ends of `window`.
        transform: as for `solve`, for a scalar density. The result, `window` and `edges` are then on the
            transformed scale, like a solution's `fisher_information` and a family's bounds.
        reference: as for `solve`, for a scalar density. The bound is then on the relative information, and
            the result's `window` is in the reference's normal scores.
        tol: the bound also covers densities that miss the specifications by this much, as in `solve`.

    Raises:
        ValueError: if no bound is known for these specifications, or no density on the window meets them.

    >>> import rootmix_jax as rmx
    >>> bound = rmx.lower_bound([rmx.Moment(4, 1.0)])
    >>> round(bound.value, 3), bound.error < 1e-4
    (1.681, True)
    """
    return covering_bound(as_specs(specs), window, edges, tol, None, transform, reference)


def covering_bound(
    specs: Sequence[Spec],
    window: Any,
    edges: Any,
    tol: Any,
    cover: tuple[float, float] | None,
    transform: Any = None,
    reference: Any = None,
) -> LowerBound:
    """`lower_bound`, with the window's infinite ends cut no nearer than the ends of `cover`."""
    if is_traced((specs, window, tol, transform, reference)):
        raise TypeError("`lower_bound` needs concrete numbers; call it outside `jit`, `vmap` and `grad`")
    reference = as_reference(reference)
    slack, event_shape = _slack(tol), common_event_shape(specs, getattr(reference, "event_shape", None))
    axes = transforms_if_any(transform, event_shape)
    if event_shape:
        if axes or reference is not None:
            raise NoBoundError(
                "no lower bound is known for a vector density with a `transform` or a `reference`"
            )
        if window is not None:
            raise ValueError(f"`window` is for scalar densities, but `specs` have event shape {event_shape}")
        with jax.enable_x64(True):
            return _gaussian_bound([with_full_target(spec, event_shape) for spec in specs], event_shape)
    family = _as_family((-np.inf, np.inf) if window is None else window, edges)
    with jax.enable_x64(True):
        # Under a transform no specification is indifferent to a shift.
        may_shift = not axes and reference is None and bool(np.isinf(family.support).all())
        specs, is_mean_free = prepared(specs, may_shift)
        check_together(specs, ())
        enforce(rules_within(specs, axes, ()))
        specs, axes, family, reference = jax.tree.map(_in_float64, (specs, axes, family, reference))
        if reference is not None:
            reference = resolved(reference, specs, axes, Context((), lambda: family.example(17, ()), []))
            if not np.all(reference.has_scale):
                raise NoBoundError(
                    "`specs` fix no scale to fit a `reference` to. Add one that limits the spread"
                )
            axes, family = reference.axes, jax.device_get(family.moved(reference.score_of))
        if (count := sum(spec.count(()) for spec in specs)) > MAX_NUMBERS:
            raise NoBoundError(
                f"`specs` state {count} numbers, above the lower bound's limit of {MAX_NUMBERS}"
            )
        found = window_for(specs, axes, family, cover, reference is not None)
        specs = (*specs, Mean(found.transform.centre)) if is_mean_free else specs
        return _scalar_bound(Problem(specs, found, reference is not None, *slack))


def _in_float64(leaf: Any) -> Any:
    return np.asarray(leaf, float) if getattr(leaf, "dtype", None) == np.float32 else leaf


def _slack(tol: Any) -> tuple[float, float]:
    """The `miss` and the `tol` of a `Problem`."""
    if tol is None:
        return 1e-6, default_tolerance()
    tol = as_floats(tol, "tol")
    enforce([Rule(tol.shape == () and 0 < tol < 1, "`tol` must be one number between 0 and 1")])
    return float(tol), float(tol)


def _as_family(window: Any, edges: Any) -> TriangularFamily:
    try:
        return TriangularFamily(window, edges)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("`support`", "`window`")) from None


def _gaussian_bound(specs: Sequence[Spec], event_shape: Shape) -> LowerBound:
    """The Cramér-Rao inequality: the Fisher matrix is at least C⁻¹."""
    values = [0.0]
    for index, spec in enumerate(specs):
        moments = spec.statistics(event_shape).moments
        kinds = [(moment.order, moment.kind) for moment in moments if moment.stated.all()]
        is_known = kinds in ([(1, "raw")], [(2, "central")])
        correlations = jax.tree.map(_in_float64, spec).hints(event_shape).correlations if is_known else ()
        if not is_known or not (correlations or spec.count(event_shape) == event_shape[0]):
            raise NoBoundError(
                f"`specs[{index}]`: no lower bound is known with this {spec.label()}. For a vector density "
                "the bound takes only Mean, Variance and a Covariance that is not a band"
            )
        if moments[0].order == 2:
            inflation = np.linalg.inv(correlations[0]).diagonal() if correlations else 1.0
            values.append((inflation / np.asarray(bands.limits(moments[0].target)[1], float)).sum())
    return LowerBound(float(max(values)), 0.0, None)


def _scalar_bound(problem: Problem) -> LowerBound:
    (value, error), window = least_information(problem), problem.window.ends
    scale = 1.0 if problem.is_relative else float(problem.window.transform.scale)
    stated = tuple(map(tuple, window.tolist())) if len(window) > 1 else tuple(window[0].tolist())
    if not np.isfinite(value + error):
        raise ConflictError(
            f"`specs`: no density on the window {stated} was found to meet them. They conflict, need a wider "
            "`window`, or ask for detail finer than the bound's grid"
        )
    return LowerBound(max(value - error, 0.0) / scale**2, error / scale**2, stated)
