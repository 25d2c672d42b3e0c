"""Hints about x, restated as hints about y = transform.forward(x)."""

from collections.abc import Callable, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.densities.base import Mixture
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.densities.transforms import Axes, Transform, each_axis
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.specs.hints import CdfPoints, Hints, LocalMasses, least_positive


def jacobian(axes: Axes, x: Float[Array, "... D"]) -> Float[Array, "... D"]:
    """dy/dx, or zero on and past a bound."""
    return jnp.exp(each_axis(axes, Transform.log_jacobian, x, jnp.zeros_like))


def _finite_forward(
    axes: Axes, x: Float[Array, "... D"]
) -> tuple[Float[Array, "... D"], Bool[Array, "... D"]]:
    """y, which is zero where it would be infinite, and where it is not."""
    y = each_axis(axes, Transform.forward, x)
    return jnp.where(jnp.isfinite(y), y, 0.0), jnp.isfinite(y)


def hints_of_y(hints: Hints, axes: Axes) -> Hints:
    """Points are mapped, and lengths are scaled by dy/dx."""
    cdf_points, local_masses, bulk = [], [], []
    for points in hints.cdf_points:
        y, is_inside = _finite_forward(axes, points.x)
        cdf_points.append(points._replace(x=y, stated=points.stated & is_inside))
        bulk.append(_bulk_if_unresolved(points.x, y, points.stated & is_inside))
    for local in hints.local_masses:
        local, one_sided = _masses_of_y(local, axes)
        local_masses.append(local)
        cdf_points += one_sided
    # Lengths that come without a place shrink as the finest of the places do.
    before, after = _finest(hints.local_masses, len(axes)), _finest(local_masses, len(axes))
    ratio = jnp.where(before > 0, after / positive_or(before, 1.0), np.array([not axis for axis in axes]))
    jacobians = [jacobian(axes, local.middles).max(0) for local in hints.local_masses]
    volume_ratio = jnp.prod(jacobians[0]) ** (1 / len(axes)) if hints.volumes and jacobians else 1.0
    return hints._replace(
        cdf_points=tuple(cdf_points),
        local_masses=tuple(local_masses),
        confinements=tuple(
            part._replace(ends=each_axis(axes, Transform.forward, part.ends[:, None])[:, 0])
            for part in hints.confinements
        ),
        finest=tuple(ratio * length for length in hints.finest),
        volumes=tuple(volume_ratio * volume for volume in hints.volumes),
        bulk=(*bulk, *((_finite_forward(axes, x)[0], scale * jacobian(axes, x)) for x, scale in hints.bulk)),
        probes=tuple((partial(_probe, axes, measure), target) for measure, target in hints.probes),
        beyond_covariance=True,
    )


def _bulk_if_unresolved(x: Array, y: Array, stated: Array) -> tuple[Array, Array]:
    """Where distinct x round to one y: that y, and a scale so small that `LOW_PRECISION` follows."""
    (x_low, x_high), (low, high) = (
        (jnp.where(stated, v, jnp.inf).min(0), jnp.where(stated, v, -jnp.inf).max(0)) for v in (x, y)
    )
    is_lost = (x_low < x_high) & (low == high)
    return jnp.where(is_lost, low, 0.0), jnp.where(is_lost, jnp.finfo(y.dtype).eps, 0.0)


def _probe(axes: Axes, measure: Callable[[Mixture], Array], mixture: Mixture) -> Array:
    return measure(TransformedMixture(mixture, axes))


def _masses_of_y(local: LocalMasses, axes: Axes) -> tuple[LocalMasses, list[CdfPoints]]:
    """On a line, an interval that reaches a bound becomes a point of the distribution function."""
    (start, end), (has_start, has_end) = _finite_forward(axes, local.edges)
    is_closed, is_cut = local.stated & has_start & has_end, local.stated & (has_start != has_end)
    cuts, is_kept = [], is_closed
    if len(axes) == 1:
        cuts = [CdfPoints(start + end, jnp.where(has_end, local.mass, 1 - local.mass), is_cut)]
    else:
        is_kept = is_closed | is_cut
        # An infinite end is put a nominal 2 from the other, so that the box still gives a place and a width.
        start, end = jnp.where(has_start, start, end - 2), jnp.where(has_end, end, start + 2)
    fields = start, end, local.mass, local.widest * jacobian(axes, local.middles)
    lower, upper, mass, widest = jnp.where(is_kept, jnp.stack(fields), 0.0)
    return LocalMasses(lower, upper, is_kept, mass, widest), cuts


def _finest(parts: Sequence[LocalMasses], dimension: int) -> Float[Array, " D"]:
    """The least width among some places, or else the least gap between them."""
    lengths = [jnp.zeros((1, dimension))]
    for local in parts:
        gaps = jnp.diff(jnp.sort(local.middles, axis=0), axis=0)
        lengths += [local.stds, local.widest, jnp.where((local.stds > 0).any(0), 0.0, gaps)]
    return least_positive(jnp.concatenate(lengths))
