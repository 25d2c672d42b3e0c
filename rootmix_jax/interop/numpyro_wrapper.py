"""A NumPyro distribution that calls a density's own methods, and its support. It imports NumPyro."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints, transforms
from numpyro.distributions.batch_util import promote_batch_shape

from rootmix_jax.densities.arguments import as_field
from rootmix_jax.densities.base import Mixture
from rootmix_jax.densities.transformed import untransformed
from rootmix_jax.inputs import is_traced
from rootmix_jax.interop.numpyro_axes import AxisConstraints


class WrappedDensity(Distribution):
    """Any mixture, or a batch of them. At a point mass `log_prob` has only the continuous part."""

    pytree_data_fields = ("mixture", "_support")
    has_rsample = True  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]

    def __init__(self, mixture: Mixture):
        self.mixture, self._support = mixture, _support(mixture)
        super().__init__(mixture.batch_shape, mixture.event_shape)

    @constraints.dependent_property(is_discrete=False)  # pyright: ignore[reportArgumentType]
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self._support

    @property
    def mean(self) -> Any:
        return self.mixture.mean()

    @property
    def variance(self) -> Any:
        return self.mixture.variance()

    def entropy(self) -> Any:
        return self.mixture.entropy()

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        rank = len(self.batch_shape)
        draws = self.mixture.sample(key, tuple(sample_shape))
        return jnp.moveaxis(draws, range(rank), range(len(sample_shape), len(sample_shape) + rank))

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        return self._paired(type(self.mixture).log_prob, value)

    def cdf(self, value: Any) -> Any:
        return self._paired(type(self.mixture).cdf, value)

    def icdf(self, q: Any) -> Any:
        return self._paired(type(self.mixture).quantile, q)

    def _paired(self, method: Callable[..., Any], value: Any) -> Any:
        """NumPyro broadcasts points against the batch from the right. Here a batch comes first."""
        value, own = as_field(value, "value"), self.batch_shape
        shape = jnp.broadcast_shapes(value.shape[: value.ndim - len(self.event_shape)], own)
        batch, first = shape[len(shape) - len(own) :], range(len(own))
        last = range(len(shape) - len(own), len(shape))
        mixture = jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape[len(own) :]), self.mixture)
        points = jnp.moveaxis(jnp.broadcast_to(value, shape + self.event_shape), last, first)
        return jnp.moveaxis(method(mixture, points, paired=True), first, last)


@promote_batch_shape.register  # pyright: ignore[reportCallIssue, reportArgumentType]
def _with_scanned_axes(wrapped: WrappedDensity) -> WrappedDensity:
    """NumPyro's `scan` stacks the arrays of each step, and leaves the stored shape as it was."""
    promoted = copy.copy(wrapped)
    promoted._batch_shape = wrapped.mixture.batch_shape
    return promoted


class Bounds(constraints.Constraint):
    """An interval of which it is not known in advance, or not alike in a batch, which ends are finite."""

    def __init__(self, lower: Any, upper: Any):
        self.lower, self.upper = lower, upper

    def __call__(self, x: Any) -> Any:
        return (x >= self.lower) & (x <= self.upper)

    def feasible_like(self, prototype: Any) -> Any:
        return IntoBounds(self)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> Any:
        return (self.lower, self.upper), (("lower", "upper"), {})


class IntoBounds(transforms.Transform):
    """For each entry, NumPyro's own map onto an interval, a half-line or the line."""

    def __init__(self, support: Bounds):
        self.support = support

    @property
    def codomain(self) -> Any:
        return self.support

    def __call__(self, x: Any) -> Any:
        return self._chosen(lambda onto, x: onto(x), x)

    def _inverse(self, y: Any) -> Any:
        return self._chosen(lambda onto, y: onto.inv(y), y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return self._chosen(lambda onto, x: onto.log_abs_det_jacobian(x, onto(x)), x)

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})

    def _chosen(self, fn: Callable[[Any, Any], Any], points: Any) -> Any:
        lower, upper, result = self.support.lower, self.support.upper, 0
        for has_lower, has_upper in np.ndindex(2, 2):
            applies = (jnp.isfinite(lower) == has_lower) & (jnp.isfinite(upper) == has_upper)
            # Where a map does not apply it gets harmless numbers, so that derivatives stay finite.
            ends = jnp.where(applies, lower, -1), jnp.where(applies, upper, 1)
            onto = transforms.biject_to(_standard(*ends, bool(has_lower), bool(has_upper)))
            result = jnp.where(applies, fn(onto, jnp.where(applies, points, 0)), result)
        return result


transforms.biject_to.register(Bounds, IntoBounds)


def _standard(lower: Any, upper: Any, has_lower: bool, has_upper: bool) -> Any:
    if has_lower:
        return constraints.interval(lower, upper) if has_upper else constraints.greater_than_eq(lower)
    return constraints.less_than_eq(upper) if has_upper else constraints.real


def _between(lower: Any, upper: Any) -> Any:
    if not is_traced((lower, upper)):
        finite = [np.isfinite(end) for end in (lower, upper)]
        if all(flags.all() == flags.any() for flags in finite):
            return _standard(lower, upper, finite[0].all(), finite[1].all())
    return Bounds(lower, upper)


def _support(mixture: Mixture) -> Any:
    if mixture.event_shape:
        axes = untransformed(mixture)[1] or (None,) * mixture.event_shape[0]
        parts = (constraints.real if axis is None else _between(axis.lower, axis.upper) for axis in axes)
        return AxisConstraints(tuple(parts))
    return _between(*jnp.unstack(mixture.quantile(np.array([0.0, 1.0])), axis=-1))
