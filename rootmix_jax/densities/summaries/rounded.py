"""The mass that rounds to a count, and its logarithm."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.densities.arguments import MAX_ROUNDING_SHIFT

if TYPE_CHECKING:
    from rootmix_jax.densities.base import Mixture

_HALF = np.r_[np.linspace(0, 0.4, 7), 0.45, 0.475, 0.49, 0.499, 0.49999]
_PLACES = np.r_[-_HALF[:0:-1], _HALF]
"""In steps from the count. They are closest at the ends of its cell, where a steep tail has all its mass."""


def cell(k: Any, step: Any) -> tuple[Any, Any, Any]:
    """The ends of what rounds to `k`, and whether the precision keeps them a step apart."""
    lower, upper = k - step / 2, k + step / 2
    return lower, upper, ~(abs(upper - lower - step) > MAX_ROUNDING_SHIFT * step)


def mass(density: "Mixture", k: Array, step: Array) -> Array:
    lower, upper, is_resolved = cell(k, step)
    return xp.where(is_resolved & (step > 0), density._mass_inside(lower, upper), xp.nan)


def log_mass(density: "Mixture", k: Array, step: Array) -> Array:
    """From the density's logarithm where the mass underflows, or is lost in a difference of two tails."""
    lower, upper, is_resolved = cell(k, step)
    own, info = density._mass_inside(lower, upper), xp.finfo(xp.result_type(k, step))
    tail = xp.minimum(*stop_gradient(density)._tails(stop_gradient(upper)))
    is_held = is_resolved & (own > float(info.tiny) ** 0.6) & (own > float(info.eps) ** 0.5 * tail)
    places = _PLACES.astype(info.dtype)
    logs = density._far_log_prob(k[..., None] + step * places)
    found = xp.where(is_held, xp.log(xp.where(is_held, own, 1)), _log_integral(logs, places) + xp.log(step))
    return xp.where((step > 0) & ~xp.isnan(k), found, xp.nan)


def _log_integral(logs: Array, places: np.ndarray) -> Array:
    """Of a function whose logarithm is linear between the places."""
    is_inside = logs > -np.inf
    top = stop_gradient(xp.where(is_inside.any(-1), logs.max(-1), 0))[..., None]
    is_used, logs = is_inside[..., 1:] & is_inside[..., :-1], xp.where(is_inside, logs - top, 0)
    falls = abs(xp.diff(logs))
    shares = xp.where(falls < 1e-4, 1 - falls / 2, -xp.expm1(-falls) / xp.maximum(falls, 1e-4))
    total = (is_used * shares * xp.exp(xp.maximum(logs[..., 1:], logs[..., :-1])) * np.diff(places)).sum(-1)
    return xp.where(total > 0, top[..., 0] + xp.log(xp.where(total > 0, total, 1)), -np.inf)
