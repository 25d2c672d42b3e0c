"""The moments of a `TransformedMixture` in the caller's units."""

import math
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.scores.laws import OfDensity
from rootmix_jax.densities.scores.modulated import ModulatedMixture
from rootmix_jax.inputs import replaced
from rootmix_jax.kernels import mixtures
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.kernels.mixtures import lognormal
from rootmix_jax.kernels.moments import Order

_TABLE_SIZE, _TABLE_REACH = 2048, 8.0
"""A table has this many scores, which pass every Gaussian by this many of its standard deviations."""


def moments_of(density: Any, orders: tuple[Order, ...], central: bool) -> Float[Array, " M"]:
    """Each is taken on the marginal of the axes that it involves."""
    density = _with_tables(density)
    axes = density._axes
    origin = density.mean().ravel() if central else xp.zeros(len(axes), density._first_field.dtype)
    groups: dict[tuple[int, ...], list[Order]] = {}
    for order in dict.fromkeys(orders):
        groups.setdefault(tuple(a for a, power in enumerate(order) if power) or (0,), []).append(order)
    found = {}
    for used, group in groups.items():
        part = density
        if density.event_shape:
            part = type(density)(density.base.marginal(used), [axes[a] for a in used])
        values = _about(part, origin[np.array(used)], [tuple(order[a] for a in used) for order in group])
        found.update(zip(group, xp.unstack(values), strict=True))
    return xp.stack([found[order] for order in orders])


class _Table(eqx.Module):
    """Stands in for a law where only its `value` is needed."""

    centre: Float[Array, ""]
    """A number must come first, since a transform's batch shape is read from its first leaf."""
    offsets: Float[Array, " T"]
    values: Float[Array, " T"]

    runs_on_numpy: ClassVar[bool] = False
    tail_indices: ClassVar[None] = None

    def value(self, w: Array) -> Array:
        return xp.interp(w - self.centre, self.offsets, self.values)


def _is_of_density(axis: Any) -> bool:
    return isinstance(getattr(axis, "law", None), OfDensity)


def _with_tables(density: Any) -> Any:
    """The inverse of a density's scores is a search, too slow for every node of a lattice's Gaussians."""
    base = density.base
    is_large = isinstance(base, GaussianMixture) and len(base.weights) >= mixtures.MANY
    if not is_large or not any(map(_is_of_density, density._axes)):
        return density
    components = stop_gradient(base)._components

    def tabulated(index: int, axis: Any) -> Any:
        if not _is_of_density(axis):
            return axis
        marginal = mixtures.marginal(components, (index,))
        means, reaches = marginal.means[:, 0], _TABLE_REACH * xp.sqrt(marginal.variances[:, 0])
        centre = marginal.weights @ means
        ends = xp.arcsinh(xp.stack([(means - reaches).min(), (means + reaches).max()]) - centre)
        offsets = xp.sinh(xp.linspace(ends[0], ends[1], _TABLE_SIZE))
        return replaced(axis, law=_Table(centre, offsets, axis.law.value(centre + offsets)))

    axes = tuple(tabulated(index, axis) for index, axis in enumerate(density._axes))
    return replaced(density, transform=axes if density.event_shape else axes[0])


def _about(density: Any, origin: Float[Array, " D"], orders: list[Order]) -> Float[Array, " M"]:
    moments, (scores, *others) = _by_cubature(density, origin, orders), density._axes
    gaussians = density.base._gaussians
    if others or not _is_of_density(scores) or not gaussians or len(gaussians[0]) > 1:
        return moments
    # With standard normal scores this is a marginal of `joint`, which knows its own moments. Cubature
    # would not: between two modes the quantile function is almost a jump.
    law = scores.law
    own = replaced(density, base=law.density._affine(law.loc, law.scale), transform=scores.first)
    is_standard = (gaussians[1] == 0).all() & (gaussians[2] == 1).all()
    with_fixed_scores = replaced(stop_gradient(density), base=density.base)
    of_base = _by_cubature(with_fixed_scores, stop_gradient(origin), orders)
    change = xp.where(xp.isfinite(of_base), of_base - stop_gradient(of_base), 0)
    return xp.where(is_standard, _by_cubature(own, origin, orders) + change, moments)


def _by_cubature(density: Any, origin: Float[Array, " D"], orders: list[Order]) -> Float[Array, " M"]:
    """Or in closed form, for lognormal components."""
    base, axes = density.base, density._axes
    if isinstance(base, GaussianMixture) and all(axis is None or axis.is_exponential for axis in axes):
        origin = origin - xp.stack([0 if axis is None else axis.lower for axis in axes])
        return lognormal.moments(base._components, tuple(axis is not None for axis in axes), origin, orders)

    def products(x: Array) -> Array:
        offsets = xp.unstack(x.ravel() - origin) if x.shape == density.event_shape else [x - origin]
        return xp.stack([math.prod(d**n for d, n in zip(offsets, order, strict=True)) for order in orders])

    is_costly = len(axes) == 2 and any(isinstance(getattr(axis, "law", None), _Table) for axis in axes)
    moments = density._expectation(products, len(axes) > 1, mixtures.MANY if is_costly else len(orders))
    indices = axes[0]._tail_indices if len(axes) == 1 and axes[0] and max(orders)[0] > 1 else None
    return moments if indices is None else moments + _of_far_tails(density, origin, np.ravel(orders), indices)


def _of_far_tails(density: Any, origin: Array, orders: np.ndarray, indices: Float[Array, "2"]) -> Array:
    """What power laws add past the last node to each higher moment: infinity, from their index on."""
    base, orders = density.base, orders.astype(indices.dtype)[:, None]
    is_finite, parts = orders < indices, xp.zeros(2, indices.dtype)
    if isinstance(base, ModulatedMixture):
        ends = base._breaks[np.array([0, -1])]
        masses = xp.stack(base._tails(ends)).diagonal()
        is_counted = is_finite & (indices < np.inf) & (orders > 1) & (masses > 0)
        # In logarithms, since the power alone may overflow.
        logs = xp.log(positive_or(masses, 1.0))
        logs = logs + orders * xp.log(positive_or(abs(density._from_draws(ends) - origin), 1.0))
        parts = xp.exp(xp.where(is_counted, logs, -np.inf)) / xp.where(is_counted, 1 - orders / indices, 1.0)
    return (xp.where(is_finite, parts, np.inf) * np.array([-1, 1], orders.dtype) ** orders).sum(1)
