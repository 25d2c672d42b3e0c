"""Plackett's identity: closed-form derivatives of a normal box mass, and the mass as their integral.

The derivative of the mass with respect to a correlation ρᵢⱼ is a signed sum, over the four corners of
axes i and j, of the bivariate density times the conditional mass of the other axes (Plackett 1954).
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.kernels.regions.cells import unit_rule
from rootmix_jax.kernels.regions.interval import normal_pdf, standard_mass, standardize


class Box(NamedTuple):
    """Boxes under normal densities of zero mean and unit variances. Bounds are finite; the batch is last."""

    lower: Float[Array, "D *batch"]
    upper: Float[Array, "D *batch"]
    correlation: Float[Array, "D D *batch"]


BoxRule = Callable[[Box], Array]


def residual_std(correlation: Float[Array, "..."]) -> Float[Array, "..."]:
    """√(1 − ρ²), kept positive where rounding has made |ρ| reach one."""
    return jnp.sqrt(jnp.maximum((1 - correlation) * (1 + correlation), jnp.finfo(correlation.dtype).eps))


def correlation_integral(box: Box, nodes: int) -> tuple[Float[Array, " B"], Float[Array, " B"]]:
    """The mass minus that under independent axes, and the sum of the magnitudes of its terms.

    Integrates along the correlations t ρ for t from 0 to 1. With t = 1 − u³ the nodes crowd towards the
    end, where a nearly singular matrix makes the integrand steep.
    """
    dimension, batch = box.lower.shape
    u, weights = unit_rule(nodes)
    t, weights = (jnp.asarray(v, box.lower.dtype) for v in (1 - u**3, 3 * u**2 * weights))
    path = Box(
        jnp.repeat(box.lower, nodes, axis=-1),
        jnp.repeat(box.upper, nodes, axis=-1),
        (box.correlation[..., None] * t).reshape(dimension, dimension, -1),
    )
    terms = _corner_terms(path, functools.partial(plackett_mass, nodes=nodes)).reshape(4, -1, batch, nodes)
    terms = terms * (_pairs(box.correlation)[..., None] * weights)
    return terms.sum((0, 1, 3)), jnp.abs(terms).sum((0, 1, 3))


def plackett_mass(box: Box, nodes: int) -> Float[Array, " B"]:
    """The mass, to an absolute accuracy that `nodes` sets."""
    return standard_mass(box.lower, box.upper).prod(0) + correlation_integral(box, nodes)[0]


def mass_tangent(box: Box, tangent: Box, rule: BoxRule | None = None) -> Float[Array, " B"]:
    """The derivative of the mass along `tangent`. `rule` serves conditional boxes of two axes or more."""
    faces = _lead_with(box, 1)
    ends = jnp.stack([faces.lower[0], faces.upper[0]])
    slopes = normal_pdf(ends) * _conditional_mass(_given_first(faces, ends), rule)
    by_bounds = (slopes[1] * tangent.upper - slopes[0] * tangent.lower).sum(0)
    return by_bounds + (_corner_terms(box, rule).sum(0) * _pairs(tangent.correlation)).sum(0)


def _corner_terms(box: Box, rule: BoxRule | None) -> Float[Array, "4 pairs B"]:
    edges = _lead_with(box, 2)
    first_is_upper, second_is_upper = np.indices((2, 2), bool).reshape(2, 4, 1, 1)
    first = jnp.where(first_is_upper, edges.upper[0], edges.lower[0])
    rest = _given_first(edges, first)
    second = jnp.where(second_is_upper, rest.upper[0], rest.lower[0])
    density = jnp.exp(-0.5 * (first**2 + second**2)) / (2 * np.pi * residual_std(edges.correlation[0, 1]))
    if len(box.lower) > 2:
        density = density * _conditional_mass(_given_first(rest, second), rule)
    return jnp.where(first_is_upper == second_is_upper, density, -density)


def _conditional_mass(box: Box, rule: BoxRule | None) -> Float[Array, "V P B"]:
    dimension, *shape = box.lower.shape
    if dimension == 1:
        return standard_mass(box.lower[0], box.upper[0])
    assert rule is not None
    correlation = jnp.broadcast_to(box.correlation[:, :, None], (dimension, dimension, *shape))
    flat = (leaf.reshape(*leaf.shape[:-3], -1) for leaf in (box.lower, box.upper, correlation))
    return rule(Box(*flat)).reshape(shape)


def _given_first(box: Box, values: Float[Array, "V P B"]) -> Box:
    """The other axes, standardised again, given each of V values of the first.

    The correlations do not depend on the value and gain no axis. Their diagonal is never read.
    """
    rho = box.correlation[0, 1:]
    stds = residual_std(rho)
    partial = (box.correlation[1:, 1:] - rho * rho[:, None]) / (stds * stds[:, None])
    lower, upper = (
        standardize(bound[1:].reshape(len(rho), -1, *values.shape[1:]), rho[:, None] * values, stds[:, None])
        for bound in (box.lower, box.upper)
    )
    return Box(lower, upper, jnp.clip(partial, -1, 1))


def _lead_with(box: Box, count: int) -> Box:
    """A copy of the box for each choice of `count` axes, with those first, along a new batch axis."""
    order = _orders(len(box.lower), count)
    return Box(box.lower[order], box.upper[order], box.correlation[order[:, None], order])


@functools.cache
def _orders(dimension: int, count: int) -> np.ndarray:
    choices = itertools.combinations(range(dimension), count)
    orders = [[*lead, *(i for i in range(dimension) if i not in lead)] for lead in choices]
    return np.array(orders, np.int32).T  # One integer type, whether or not x64 is on.


def _pairs(matrix: Float[Array, "D D B"]) -> Float[Array, "pairs B"]:
    return matrix[np.triu_indices(len(matrix), 1)]
