"""Specifications of moments."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.densities.base import Mixture
from rootmix_jax.inputs import MAX_MOMENT_ORDER, Rule, as_floats, is_traced, namespace
from rootmix_jax.kernels import small_matrices
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.kernels.small_matrices import MATRIX_ROUNDING, SINGULAR_EPSILONS
from rootmix_jax.specs.bands import (
    Band,
    Target,
    TargetLike,
    as_target,
    flat_limits,
    limits,
    shape_of,
    typical,
)
from rootmix_jax.specs.base import Candidate, Constraint, Frame, Shape, Spec, fitting, scaled_edges
from rootmix_jax.specs.hints import Hints
from rootmix_jax.specs.statistics import AxisMoment, Statistics
from rootmix_jax.statement.integrals import Integrals


def _on_every_axis(order: int, kind: str, target: Target) -> Statistics:
    per_axis = jax.tree.map(lambda x: x.reshape(-1), target)
    moment = AxisMoment(order, kind, per_axis, np.ones(shape_of(per_axis), bool))
    return Statistics(moments=(moment,))


def _variance(mean: Array | None, candidate: Candidate) -> Float[Array, "*event"]:
    """About a mean that is fixed, it is linear in the density."""
    mixture = candidate.mixture
    return mixture.variance() if mean is None else mixture.variance() + (mixture.mean() - mean) ** 2


def _variance_constraint(target: Target, frame: Frame) -> Constraint:
    lower, upper = scaled_edges(target, frame.scale**-2)
    mean = frame.fixed_mean()
    return Constraint(Partial(_variance, mean), lower, upper, 0.0, relative=True, linear=mean is not None)


def _powers(orders: list[int], origins: list[Any], target: Target, offsets: Any = 0.0) -> Integrals:
    """offset + E[(x − origin)^order], in a unit of x whose powers do not overflow."""
    sizes = abs(xp.ravel(typical(target)) - offsets) ** (1 / np.maximum(orders, 1))
    unit = stop_gradient(positive_or(sizes.max(), 1.0)) if max(orders) > 1 else 1.0

    def integrand(x: Array) -> Array:
        return xp.stack([((x - origin) / unit) ** k for k, origin in zip(orders, origins, strict=True)])

    return Integrals(integrand, *flat_limits(target), offsets, xp.asarray([unit**order for order in orders]))


class _PerAxis(Spec):
    """A statement with one number for each axis."""

    target: Any  # a Target; type checkers give subclasses a constructor made from this annotation

    runs_on_numpy: ClassVar[bool] = True

    def __init__(self, target: TargetLike):
        self.target = as_target(target)
        if len(shape_of(self.target)) > 1:
            raise ValueError(
                f"{self.label()}: `target` must be a number or hold one number for each axis, "
                f"got shape {shape_of(self.target)}"
            )

    def event_shapes(self) -> dict[Shape, Shape]:
        return {shape_of(self.target): shape_of(self.target)}


class Mean(_PerAxis):
    """E[x] is `target`: a number for a scalar density, a vector for a vector one.

    >>> import rootmix_jax as rmx
    >>> scalar, vector = rmx.Mean(3.0), rmx.Mean([0.0, 1.0])
    """

    def statistics(self, event_shape: Shape) -> Statistics:
        return _on_every_axis(1, "raw", self.target)

    def hints(self, event_shape: Shape) -> Hints:
        return Hints(beyond_covariance=False)

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "*event"]:
        return frame.centre + frame.scale * candidate.mixture.mean()

    def constraint(self, frame: Frame) -> Constraint:
        lower, upper = scaled_edges(self.target, 1 / frame.scale, frame.centre)
        return Constraint(Partial(lambda candidate: candidate.mixture.mean()), lower, upper, linear=True)

    def needs(self) -> set[int] | None:
        return set()

    def condition(self, frame: Frame) -> Integrals:
        return _powers([1], [0.0], self.target)


class Variance(_PerAxis):
    """The variance of each axis is `target`."""

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        upper = limits(self.target)[1]
        yield Rule(upper > 0, "Variance: `target` must be positive", upper)

    def statistics(self, event_shape: Shape) -> Statistics:
        return _on_every_axis(2, "central", self.target)

    def hints(self, event_shape: Shape) -> Hints:
        return Hints(beyond_covariance=False)

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "*event"]:
        return frame.scale**2 * candidate.mixture.variance()

    def constraint(self, frame: Frame) -> Constraint:
        return _variance_constraint(self.target, frame)

    def needs(self) -> set[int] | None:
        return {1}

    def condition(self, frame: Frame) -> Integrals:
        return _powers([2], [frame.mean], self.target)


class Covariance(Spec):
    """The covariance matrix is `target`, symmetric and positive definite. A band acts entry by entry.

    >>> import rootmix_jax as rmx
    >>> spec = rmx.Covariance([[2.0, 0.5], [0.5, 1.0]])
    """

    target: Target

    runs_on_numpy: ClassVar[bool] = True

    def __init__(self, target: TargetLike):
        self.target = as_target(target)
        shape = shape_of(self.target)
        if shape and (len(shape) != 2 or shape[0] != shape[1]):
            raise ValueError(
                f"Covariance: `target` must be a square matrix, got shape {shape}; Variance takes "
                "one number an axis"
            )

    def _matrices(self) -> Target:
        return jax.tree.map(lambda x: x.reshape(x.shape or (1, 1)), self.target)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        xp = namespace(self.target)
        lower, upper = limits(self._matrices())
        variances = xp.diagonal(upper)
        yield Rule(variances > 0, "Covariance: `target` must be positive definite, with a positive diagonal")
        sizes = xp.sqrt(xp.where(xp.isfinite(variances), variances, 1.0))
        for edge in (lower, upper):
            is_close = (edge == edge.T) | (abs(edge - edge.T) <= MATRIX_ROUNDING * xp.outer(sizes, sizes))
            yield Rule(is_close, "Covariance: `target` must be symmetric")
        if not isinstance(self.target, Band):
            least = xp.linalg.eigvalsh(upper / xp.outer(sizes, sizes))[0]
            message = "Covariance: `target` must be positive definite, judged by its least eigenvalue"
            yield Rule(least > SINGULAR_EPSILONS * xp.finfo(upper.dtype).eps, message, least)

    def event_shapes(self) -> dict[Shape, Shape]:
        return {shape_of(self.target)[:1]: shape_of(self.target)}

    def count(self, event_shape: Shape) -> int:
        return math.comb(math.prod(event_shape) + 1, 2)

    def statistics(self, event_shape: Shape) -> Statistics:
        return _on_every_axis(2, "central", jax.tree.map(lambda x: x.diagonal(), self._matrices()))

    def hints(self, event_shape: Shape) -> Hints:
        if isinstance(self.target, Band) or not event_shape:
            return Hints(beyond_covariance=False)
        sizes = jnp.sqrt(self.target.diagonal())
        return Hints(correlations=(self.target / jnp.outer(sizes, sizes),), beyond_covariance=False)

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "..."]:
        return candidate.mixture.covariance() * jnp.tensordot(frame.scale, frame.scale, 0)

    def constraint(self, frame: Frame) -> Constraint:
        if not frame.scale.ndim:
            return _variance_constraint(self.target, frame)
        scale = frame.scale.reshape(-1)
        symmetric = jax.tree.map(lambda x: x / 2 + x.T / 2, self._matrices())
        lower, upper = scaled_edges(symmetric, 1 / jnp.outer(scale, scale))
        triangle = np.triu_indices(scale.size)
        whitening = identity = jnp.eye(scale.size)
        if not isinstance(self.target, Band):
            # Whitened, every eigenvalue of an ill-conditioned target is met to the same relative accuracy.
            whitening = small_matrices.whitening(upper)[0]
            lower = upper = identity

        def measure(whitening: Array, candidate: Candidate) -> Array:
            return (whitening @ jnp.atleast_2d(candidate.mixture.covariance()) @ whitening.T)[triangle]

        return Constraint(Partial(measure, whitening), lower[triangle], upper[triangle])

    def needs(self) -> set[int] | None:
        return {1}

    def condition(self, frame: Frame) -> Integrals:
        return _powers([2], [frame.mean], self.target)


class _Standardised(_PerAxis):
    """E[((x - mean) / std)^order] less the Gaussian's value, for each axis."""

    _order: ClassVar[int]
    _gaussian: ClassVar[float]

    @classmethod
    def _measure(cls, candidate: Candidate) -> Float[Array, "*event"]:
        mixture = candidate.mixture
        orders = cls._order * (np.eye(*mixture.event_shape, dtype=int) if mixture.event_shape else 1)
        return mixture.moment(orders, central=True) / mixture.variance() ** (cls._order / 2) - cls._gaussian

    @classmethod
    def _linear_measure(cls, mean: Array, variance: Array, candidate: Candidate) -> Float[Array, ""]:
        moment = candidate.mixture.affine(-mean, 1.0).moment(cls._order)
        return moment / variance ** (cls._order / 2) - cls._gaussian

    def statistics(self, event_shape: Shape) -> Statistics:
        return _on_every_axis(
            self._order, "standardised", jax.tree.map(lambda x: x + self._gaussian, self.target)
        )

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "*event"]:
        return self._measure(candidate)

    def constraint(self, frame: Frame) -> Constraint:
        unit = jnp.maximum(_normal_absolute_moment(self._order), abs(typical(self.target)))
        if frame.variance is None:
            return Constraint(Partial(self._measure), *limits(self.target), unit=unit)
        measure = Partial(self._linear_measure, frame.fixed_mean(), frame.variance / frame.scale**2)
        return Constraint(measure, *limits(self.target), unit=unit, linear=True)

    def needs(self) -> set[int] | None:
        return {1, 2}

    def condition(self, frame: Frame) -> Integrals:
        def powers(x: Array) -> Array:
            z = (x[None] - frame.mean) / cast(Array, frame.variance) ** 0.5
            return z**self._order - self._gaussian

        return Integrals(powers, *flat_limits(self.target))


class Skewness(_Standardised):
    """E[(x - mean)³] / std³ of each axis is `target`."""

    _order = 3
    _gaussian = 0.0


class ExcessKurtosis(_Standardised):
    """E[(x - mean)⁴] / std⁴ - 3 of each axis is `target`, which must exceed skewness² - 2.

    Any kurtosis above the Gaussian's can be had from a sliver of mass far out, so the family's `reach`
    usually shapes the tails, and `Solution.at_reach` says so.
    """

    _order = 4
    _gaussian = 3.0

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        upper = limits(self.target)[1]
        yield Rule(upper > -2, "ExcessKurtosis: `target` must exceed skewness² - 2, and so -2", upper)


class Moment(Spec):
    """E[x^order] is `target`, or E[(x - mean)^order] if `central`.

    For a scalar density `order` is a whole number, or an array of them with one target each. In D
    dimensions it is a tuple of D exponents, or an array of shape `(K, D)`. Orders set the shape of the
    computation, so they cannot be traced.

    >>> import rootmix_jax as rmx
    >>> first_four = rmx.Moment([1, 2, 3, 4], [0.0, 1.0, 0.6, 2.8])
    >>> mixed = rmx.Moment((2, 2), 1.5, central=True)  # E[(x - mean x)² (y - mean y)²]
    """

    order: Any = eqx.field(static=True)
    target: Target
    central: bool = eqx.field(static=True)

    runs_on_numpy: ClassVar[bool] = True

    def __init__(self, order: Any, target: TargetLike, central: bool = False):
        if is_traced(order):
            raise TypeError("Moment: `order` cannot be traced; pass Python or NumPy integers")
        orders = as_floats(order, "order")
        if orders.ndim > 2 or orders.size == 0 or not np.all((orders >= 0) & (orders == np.round(orders))):
            raise ValueError(
                f"Moment: `order` must hold whole numbers that are not negative, got {order!r:.80}"
            )
        self.target = as_target(target)
        self.central = bool(central)
        is_exponents = orders.ndim == 2 or (orders.ndim == 1 and not shape_of(self.target))
        highest = (orders.sum(-1) if is_exponents else orders).max()
        if highest > MAX_MOMENT_ORDER:
            raise ValueError(f"Moment: `order` is {highest:.0f}, above the limit of {MAX_MOMENT_ORDER}")
        self.order = _nested_tuples(orders.astype(int).tolist())
        self.event_shapes()

    def _exponents(self, event_shape: Shape) -> np.ndarray:
        return np.array(self.order).reshape(-1, math.prod(event_shape))

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        event_shape, shape = next(iter(self.event_shapes().items()))
        exponents = self._exponents(event_shape)
        is_even = (exponents % 2 == 0).all(-1).reshape(shape)
        upper = limits(self.target)[1]
        yield Rule(~is_even | (upper > 0), "Moment: `target` must be positive for an even order", upper)

    def event_shapes(self) -> dict[Shape, Shape]:
        shape = np.shape(self.order)
        readings = {shape[-1:]: shape[:-1]} | ({(): shape} if len(shape) == 1 else {})
        return fitting(self.target, readings, "Moment")

    def label(self) -> str:
        return f"Moment({self.order}{', central' if self.central else ''})"

    def statistics(self, event_shape: Shape) -> Statistics:
        exponents = self._exponents(event_shape)
        moments = []
        for row, powers in enumerate(exponents):
            order = int(powers.sum())
            if np.count_nonzero(powers) == 1 and (order > 1 or not self.central):
                target = jax.tree.map(
                    lambda x, row=row: x.reshape(-1)[[row] * exponents.shape[1], ...], self.target
                )
                moments.append(AxisMoment(order, "central" if self.central else "raw", target, powers > 0))
        return Statistics(moments=tuple(moments))

    def hints(self, event_shape: Shape) -> Hints:
        return Hints(beyond_covariance=bool(self._exponents(event_shape).sum(-1).max() > 2))

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "..."]:
        exponents = self._exponents(frame.scale.shape)
        origin = 0.0 if self.central else frame.centre / frame.scale
        moments = self._moments(candidate.mixture.affine(origin, 1.0), exponents)
        return (moments * _monomials(frame.scale, exponents)).reshape(shape_of(self.target))

    def _moments(self, mixture: Mixture, exponents: np.ndarray) -> Float[Array, " K"]:
        return mixture.moment(exponents.reshape(-1, *mixture.event_shape), central=self.central)

    def constraint(self, frame: Frame) -> Constraint:
        exponents = self._exponents(frame.scale.shape)
        factor = 1 / _monomials(frame.scale, exponents)
        unit = jnp.asarray([math.prod(_normal_absolute_moment(k) for k in powers) for powers in exponents])
        terms = [[] if self.central else _lower_order_terms(powers, frame) for powers in exponents]
        offset = jnp.stack([-sum(row or [], jnp.zeros(())) for row in terms])
        largest = jnp.stack([jnp.max(abs(jnp.asarray(row or [0.0]))) for row in terms])
        target = jax.tree.map(jnp.ravel, self.target)
        lower, upper = scaled_edges(target, factor, offset)
        about_origin = np.array([row is None for row in terms])
        origin = frame.centre / frame.scale

        mean = frame.fixed_mean() if self.central else None

        def measure(origin: Array, mean: Array | None, candidate: Candidate) -> Array:
            if mean is not None:
                return candidate.mixture.affine(-mean, 1.0).moment(exponents[:, 0])
            if about_origin.all():
                return self._moments(candidate.mixture.affine(origin, 1.0), exponents)
            about_centre = self._moments(candidate.mixture, exponents)
            if not about_origin.any():
                return about_centre
            shifted = self._moments(candidate.mixture.affine(origin, 1.0), exponents)
            return jnp.where(about_origin, shifted, about_centre)

        size = abs(typical(target) - offset) * factor
        if about_origin.any():
            # Far from the origin a raw moment is huge, but only its change across the density matters.
            distance = abs(origin)
            change = _monomials(distance + 1, exponents) - _monomials(distance, exponents)
            size = jnp.where(about_origin, change, size)
            largest = jnp.where(about_origin, abs(typical(target)), largest)
        unit = jnp.maximum(unit, positive_or(size, 0.0))
        rounding = jnp.finfo(factor.dtype).eps / 2 * largest * factor
        return Constraint(
            Partial(measure, origin, mean),
            lower,
            upper,
            unit=unit,
            rounding=rounding,
            linear=not self.central or mean is not None,
        )

    def needs(self) -> set[int] | None:
        return {1} if self.central else set()

    def condition(self, frame: Frame) -> Integrals:
        exponents, mean = self._exponents(()), frame.mean
        orders = exponents[:, 0].tolist()
        if self.central or mean is None:
            return _powers(orders, [mean if self.central else 0.0] * len(orders), self.target)
        about_mean = frame._replace(centre=stop_gradient(xp.asarray(mean)))
        terms = [_lower_order_terms(powers, about_mean) for powers in exponents]
        offsets = xp.stack([-sum(row or [], xp.zeros(())) for row in terms])
        origins = [0.0 if row is None else about_mean.centre for row in terms]
        return _powers(orders, origins, self.target, offsets)


def _lower_order_terms(powers: np.ndarray, frame: Frame) -> list[Array] | None:
    """The terms that turn E[x^k] into E[(x - centre)^k], or None unless all lower moments are fixed.

    Far from the origin the gradients of raw moments are nearly collinear; about the centre they are not.
    """
    if np.count_nonzero(powers) != 1:
        return None
    axis, order = int(powers.argmax()), int(powers.max())
    if not all(k in frame.raw_moments and frame.raw_moments[k][1][axis] for k in range(1, order)):
        return None
    known = [1.0] + [frame.raw_moments[k][0][axis] for k in range(1, order)]
    centre = frame.centre.reshape(-1)[axis]
    return [math.comb(order, k) * (-centre) ** (order - k) * moment for k, moment in enumerate(known)]


def _monomials(x: Float[Array, "*event"], exponents: np.ndarray) -> Float[Array, " K"]:
    x = x.reshape(-1)
    return jnp.stack(
        [
            math.prod((x[a] ** int(k) for a, k in enumerate(powers) if k), start=jnp.ones(()))
            for powers in exponents
        ]
    )


def _normal_absolute_moment(order: int) -> float:
    """E|z|^order for a standard normal z, but at least one."""
    return max(1.0, 2 ** (order / 2) * math.gamma((order + 1) / 2) / math.sqrt(math.pi))


def _nested_tuples(value: Any) -> Any:
    return tuple(_nested_tuples(entry) for entry in value) if isinstance(value, list) else value
