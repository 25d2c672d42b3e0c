"""A mixture on a transformed scale, seen in the caller's units."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from rootmix_jax.backend import xp
from rootmix_jax.densities.arguments import MAX_ROUNDING_SHIFT, precision_advice
from rootmix_jax.densities.base import Mixture, PointFunction
from rootmix_jax.densities.batching import always_compiled, compiled
from rootmix_jax.densities.gaussian.checks import as_axes
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.scores.modulated import ModulatedMixture
from rootmix_jax.densities.summaries.integrals import Answer
from rootmix_jax.densities.summaries.moments import moments_of
from rootmix_jax.densities.transforms import Axes, Log, Logit, Transform, as_transforms, each_axis, log_huge
from rootmix_jax.inputs import Rule, enforce, is_traced, replaced
from rootmix_jax.kernels.mixtures import totals
from rootmix_jax.kernels.moments import Order


class TransformedMixture(Mixture):
    """The density of x, where y = `transform.forward(x)` follows `base`. It has no mass outside the bounds.

    Args:
        base: a mixture on the transformed scale, or a batch of them.
        transform: `Log` or `Logit`. In D dimensions, one of them or `None` for each axis, or one for all;
            the attribute is then a tuple of D.

    >>> from rootmix_jax import Log
    >>> lognormal = TransformedMixture(GaussianMixture([1], [0], [2]), Log())
    >>> [round(float(value), 4) for value in (lognormal.quantile(0.5), lognormal.mean(), lognormal.cdf(0))]
    [1.0, 2.7183, 0.0]
    """

    base: Mixture
    transform: Any

    def __init__(self, base: Mixture, transform: Transform | Sequence[Transform | None] | None):
        if not isinstance(base, Mixture) or isinstance(base, TransformedMixture):
            raise TypeError(
                "`base` must be a mixture without a transform (a root has `expand()`), "
                f"got {type(base).__name__}"
            )
        if base._turn is not None:
            raise TypeError("`base` must be a density on the line, not on a circle")
        axes = as_transforms(transform, base.event_shape)
        batch, dtype = base.batch_shape, base._first_field.dtype

        def for_batch(axis: Transform) -> Transform:
            if (own := np.shape(jax.tree.leaves(axis)[0])) not in ((), batch):
                raise ValueError(f"`transform` has batch shape {own}, but `base` has {batch}")
            with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
                return jax.tree.map(
                    lambda x: xp.broadcast_to(xp.asarray(x, dtype), batch + np.shape(x)[len(own) :]), axis
                )

        held = tuple(axis and for_batch(axis) for axis in axes)
        self.base, self.transform = base, held if base.event_shape else held[0]
        if not batch and not is_traced((base, axes)):
            bounds = np.abs(np.array(jax.tree.leaves(_with_given_bounds(axes)), np.float64))
            overflows = (bounds > float(xp.finfo(dtype).max) / 2).any()
            is_valid = not overflows and not _is_unresolved(base, axes, dtype)
            enforce(
                [Rule(is_valid, f"Bounds so large beside the density's spread {precision_advice(dtype)}")]
            )

    @property
    def event_shape(self) -> tuple[int, ...]:
        """`()` for a scalar density, `(D,)` for a vector one."""
        return self.base.event_shape

    @compiled
    def mean(self) -> Float[Array, "*event"]:
        """E[x]."""
        return self._moments(orders=self._powers(1), central=False).reshape(self.event_shape)

    @compiled
    def variance(self) -> Float[Array, "*event"]:
        """The variance of each axis."""
        return self._moments(orders=self._powers(2), central=True).reshape(self.event_shape)

    @compiled
    def covariance(self) -> Float[Array, "..."]:
        """The covariance matrix, or the variance of a scalar density."""
        units = np.array(self._powers(1))
        return self.moment((units[:, None] + units).reshape(self.event_shape * 3), central=True)

    @compiled
    def entropy(self) -> Float[Array, ""]:
        """−∫ f log f in nats: the entropy of `base`, plus E[log dx/dy]."""
        entropy = self.base.entropy()
        for index, axis in enumerate(self._axes):
            if axis is not None:
                marginal = self._gaussian.marginal(index) if self.event_shape else self.base
                entropy = entropy + marginal.expectation(axis._log_slope)
        return entropy

    @always_compiled
    def fisher_information(self) -> Float[Array, ""]:
        """∫ |∇f|² / f in the caller's units, by cubature. A solve minimises that of `base` instead."""

        def log_slopes(y: Array) -> Array:
            return self._each_axis(lambda axis, y: axis._log_slope(y), y, xp.zeros_like)

        def squared_score(y: Array) -> Array:
            score = jax.grad(lambda y: self.base._log_prob(y) - log_slopes(y).sum())(y)
            # At the outermost nodes the square could overflow, although they weigh nothing.
            return (score * xp.exp(xp.minimum(-log_slopes(y), log_huge(y) / 2 - 5))).ravel() ** 2

        cost = sum(leaf.size for leaf in jax.tree.leaves(self.base))
        return self.base._expectation(squared_score, True, cost).sum()

    def marginal(self, axes: int | Sequence[int]) -> Mixture:
        """The density of some axes: scalar for one number. If none is transformed, a plain mixture."""
        chosen = [self._axes[axis] for axis in as_axes(axes, self.event_shape)]
        return _transformed_if_needed(self._gaussian.marginal(axes), chosen)

    def condition(self, axes: int | Sequence[int], values: ArrayLike) -> Mixture:
        """The vector density of the other axes, in their order, given `x[axes] = values`.

        Many values, of shape `(..., len(axes))`, or of any shape for one axis, give a batch.
        """
        chosen, values = self._gaussian._as_conditions(axes, values)
        for position, index in enumerate(chosen):
            if (axis := self._axes[index]) is not None and not is_traced((axis, values)):
                lower, upper = (np.asarray(end)[..., None] for end in (axis.lower, axis.upper))
                value = np.asarray(values)[..., position].ravel()
                is_outside = (value <= lower) | (upper <= value)  # Both are NaN after a failed solve.
                enforce([Rule(~is_outside, "`values` must lie strictly within the bounds", value)])
        return self._condition(values, axes=chosen)

    def given(self, axis: int, values: ArrayLike) -> Mixture:
        """Of two axes: the scalar density of the other, given `x[axis] = values`. Many give a batch."""
        return self._gaussian._other_given(self, axis, values)

    def project(self, direction: ArrayLike) -> GaussianMixture:
        """The scalar density of `direction · x`, such as a total cost, from 65,536 quasi-random points.

        Its distribution function is accurate to about 0.002. It is smooth, so it blurs a point mass.
        """
        if not self.event_shape:
            raise ValueError("`project` needs a vector density; use `affine` for a scalar one")
        return self._project(self._gaussian._as_direction(direction))

    def with_full_covariances(self) -> Self:
        """The same density, with the covariances of `base` written out as matrices."""
        return type(self)(self.base.with_full_covariances(), self.transform)

    @property
    def _axes(self) -> tuple[Transform | None, ...]:
        return self.transform if self.event_shape else (self.transform,)

    @property
    def _runs_on_numpy(self) -> bool:
        return self.base._runs_on_numpy and (self.transform is None or self.transform._runs_on_numpy)

    @property
    def _numpy_costs(self) -> tuple[int, int]:
        return self.base._numpy_costs

    @property
    def _gaussian(self) -> GaussianMixture:
        """The base of a vector density."""
        assert isinstance(self.base, GaussianMixture)
        return self.base

    def _powers(self, power: int) -> tuple[Order, ...]:
        return tuple(map(tuple, (power * np.eye(len(self._axes), dtype=int)).tolist()))

    def _each_axis(
        self, fn: Callable[[Transform, Array], Array], points: Array, otherwise: PointFunction = lambda x: x
    ) -> Array:
        """`fn` on the transformed axes of points that broadcast to `(..., *event_shape)`."""
        if not self.event_shape:
            return otherwise(points) if self.transform is None else fn(self.transform, points)
        points = xp.broadcast_to(points, xp.broadcast_shapes(points.shape, self.event_shape))
        return each_axis(self._axes, fn, points, otherwise)

    def _forward(self, x: Array) -> Array:
        return self._each_axis(Transform.forward, x)

    def _finite_forward(self, x: Array) -> tuple[Array, Array]:
        """A finite y, and the log-Jacobian of each point, which is −∞ where there is no density."""
        y = self._each_axis(lambda axis, x: axis._at_point(x)[0], x)
        logs = self._each_axis(Transform.log_jacobian, x, xp.zeros_like)
        logs = xp.where(xp.isinf(y), -xp.inf, logs)
        return xp.where(xp.isinf(y), 0, y), logs.sum(-1) if self.event_shape else logs

    def _pdf(self, x: Array) -> Array:
        y, log_jacobian = self._finite_forward(x)
        if any(
            axis and not given for axis, given in zip(self._axes, _with_given_bounds(self._axes), strict=True)
        ):
            # Far out on scores, one factor underflows and the other overflows.
            return xp.exp(self._log_prob(x))
        return self.base._pdf(y) * xp.exp(xp.minimum(log_jacobian, log_huge(y)))

    def _log_prob(self, x: Array) -> Array:
        y, log_jacobian = self._finite_forward(x)
        return xp.where(log_jacobian == -xp.inf, 0, self.base._log_prob(y)) + log_jacobian

    def _tail_mass(self, x: Array, *, above: bool) -> Array:
        return self.base._tail_mass(self._forward(x), above=above)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self.base._tails(self._forward(x))

    def _crps(self, y: Array) -> Answer:
        return self.base._crps_as_base(self, y)

    def _mass_inside(self, lower: Array, upper: Array) -> Array:
        return self.base._mass_inside(self._forward(lower), self._forward(upper))

    def _mass_outside(self, lower: Array, upper: Array) -> Array:
        return self.base._mass_outside(self._forward(lower), self._forward(upper))

    def _quantile(self, p: Array) -> Array:
        return self._each_axis(Transform.inverse, self.base._quantile(p))

    def _upper_quantile(self, q: Array) -> Array:
        return self._each_axis(Transform.inverse, self.base._upper_quantile(q))

    def _point_beyond(self, tail: Array, is_upper: Array) -> Array:
        return self._each_axis(Transform.inverse, self.base._point_beyond(tail, is_upper))

    def _landmarks(self, levels: Array) -> Array:
        if isinstance(self.base, ModulatedMixture):
            return self._each_axis(Transform.inverse, self.base._landmarks(levels))
        return self._quantile(levels)

    def _for_searches(self) -> Self:
        return replaced(self, base=self.base._for_searches())

    @property
    def _cuts(self) -> int:
        return self.base._cuts

    @property
    def _peaks(self) -> tuple[Array, Array]:
        starts, stops = self._each_axis(Transform.inverse, xp.stack(self.base._peaks))
        return starts, stops

    def _expectation(self, fn: PointFunction, refined: bool, cost: int = 1) -> Array:
        return self.base._expectation(lambda y: fn(self._from_draws(y)), refined, cost)

    def _draws(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return compiled(TransformedMixture._from_draws, True)(self, self.base._draws(key, shape))

    def _draws_at(self, levels: Array, *, dtype: Any) -> Array:
        x = self._from_draws(self.base._quantile(levels))
        if (axis := self.transform) is None:
            return x
        is_on_bound = (x == axis.lower) | (x == axis.upper)
        return xp.where(is_on_bound, x, axis._off_bounds(x.astype(dtype)))

    def _from_draws(self, y: Array) -> Array:
        return self._each_axis(lambda axis, y: axis._inner_inverse(y), y)

    def _moments(self, *, orders: tuple[Order, ...], central: bool) -> Array:
        return moments_of(self, orders, central)

    def _affine(self, shift: Array, scale: Array) -> Self:
        shifts, scales = (xp.unstack(xp.broadcast_to(v, (len(self._axes),))) for v in (shift, scale))
        moves = [
            (None, shift, scale) if axis is None else axis._affine(shift, scale)
            for axis, shift, scale in zip(self._axes, shifts, scales, strict=True)
        ]
        axes, *on_base = zip(*moves, strict=True)
        return type(self)(self.base._affine(*(xp.stack(v).reshape(self.event_shape) for v in on_base)), axes)

    @compiled
    def _project(self, direction: Array) -> GaussianMixture:
        y, weights = totals.quasi_random(self._gaussian._components)
        return GaussianMixture(*totals.smoothed(self._from_draws(y) @ direction, weights))

    @compiled
    def _condition(self, values: Array, *, axes: tuple[int, ...]) -> Mixture:
        if values.ndim > 1:
            return jax.vmap(lambda own: self._condition(own, axes=axes))(values)
        given = zip((self._axes[index] for index in axes), values.ravel(), strict=True)
        y = xp.stack([value if axis is None else axis.forward(value) for axis, value in given])
        others = [axis for index, axis in enumerate(self._axes) if index not in axes]
        return _transformed_if_needed(self._gaussian.condition(axes, y), others)

    def _float32_obstacle(self) -> str | None:
        if _is_unresolved(self.base, self._axes, np.float32):
            return "its bounds are too large beside its spread"
        return self.base._float32_obstacle()


def untransformed(mixture: Any) -> tuple[Any, Axes | None]:
    """The mixture on the scale that it was solved on, and the transform of each axis if it has any."""
    return (mixture.base, mixture._axes) if isinstance(mixture, TransformedMixture) else (mixture, None)


def _transformed_if_needed(base: Mixture, axes: list[Transform | None]) -> Mixture:
    return base if all(axis is None for axis in axes) else TransformedMixture(base, axes)


def _with_given_bounds(axes: Sequence[Transform | None]) -> list[Transform | None]:
    """Those that a caller makes. A solve has judged the precision of the others."""
    return [axis if isinstance(axis, Log | Logit) else None for axis in axes]


def _is_unresolved(base: Mixture, axes: Sequence[Transform | None], dtype: Any) -> bool:
    """Whether numbers of this precision lie too far apart at a bound to resolve the density."""
    return any(
        np.any(ratio * xp.finfo(dtype).eps / 2 > MAX_ROUNDING_SHIFT)
        for ratio in _bounds_over_spreads(base, axes)
    )


def _bounds_over_spreads(base: Mixture, axes: Sequence[Transform | None]) -> Iterator[np.ndarray]:
    for index, axis in enumerate(_with_given_bounds(axes)):
        if axis is None or (axis.is_exponential and not np.any(axis.lower)):
            continue
        with jax.enable_x64(True), jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            axis = jax.tree.map(lambda bound: np.asarray(bound, np.float64), axis)
            centre, variance = (
                np.asarray(moment, np.float64).reshape(*base.batch_shape, -1)[..., index]
                for moment in (base.mean(), base.variance())
            )
            low, high = (np.asarray(axis.inverse(centre + side * np.sqrt(variance))) for side in (-1, 1))
            ratio = np.minimum(np.abs(low), np.abs(high)) / (high - low)
        yield ratio
