"""Refusing fields and arguments that no Gaussian density can take."""

from collections.abc import Iterator
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rootmix_jax.densities.arguments import MAX_LOADING_LOSS, MAX_ROUNDING_SHIFT, precision_advice
from rootmix_jax.inputs import MAX_DIMENSION, Rule, as_count, is_traced


def check_shapes(
    weights: tuple[int, ...], means: tuple[int, ...], covariances: tuple[int, ...], limit: int
) -> None:
    """Refuse shapes that match no covariance form, and more than `limit` components."""
    if len(weights) != 1 or weights == (0,):
        raise ValueError(f"`weights` must have shape (R,) with R ≥ 1, got {weights}; use `vmap` for a batch")
    size = as_count(weights[0], "len(weights)", limit=limit)
    if len(means) not in (1, 2) or means[0] != size:
        raise ValueError(f"`means` must have shape ({size},) or ({size}, D) to match `weights`, got {means}")
    allowed = [weights]
    if len(means) == 2:
        allowed = [(*means, as_count(means[1], "means.shape[1]", limit=MAX_DIMENSION)), means, weights]
    if covariances not in allowed:
        shapes = " or ".join(map(str, allowed))
        raise ValueError(f"`covariances` must have shape {shapes} to match `means`, got {covariances}")


def rounding_tolerance(values: np.ndarray | Array) -> float:
    """How far rounding may have moved these numbers, relatively; more if they have been float32."""
    return 1e-4 if np.array_equal(values, values.astype(np.float32)) else 1e-6


def value_rules(weights: Array, means: Array, covariances: Array, dtype: Any) -> Iterator[Rule]:
    """The rules for those fields that are concrete."""
    given = {"weights": weights, "means": means, "covariances": covariances}
    known = {name: np.asarray(value, np.float64) for name, value in given.items() if not is_traced(value)}
    advice = precision_advice(dtype)
    tiny = jnp.finfo(dtype).tiny
    for name, values in known.items():
        yield Rule(np.isfinite(values), f"`{name}` must be finite", cast(Array, values))
        yield Rule(np.isfinite(values.astype(dtype)), f"`{name}` {advice}", cast(Array, values))
    if "weights" in known:
        yield Rule(known["weights"] >= 0, "`weights` must not be negative", cast(Array, known["weights"]))
        yield Rule(known["weights"].max() > 0, "`weights` must not all be zero")
        yield Rule(known["weights"].max() >= tiny, f"`weights` {advice}")
    if "covariances" not in known:
        return
    values = known["covariances"]
    variances = np.diagonal(values, axis1=1, axis2=2) if values.ndim == 3 else values
    yield Rule(variances > 0, "`covariances` must have positive variances", cast(Array, variances))
    yield Rule(variances >= tiny, f"`covariances` {advice}", cast(Array, variances))
    stds = np.sqrt(variances).reshape(len(values), -1)
    if values.ndim == 3:
        correlations = values / stds[:, :, None] / stds[:, None, :]
        asymmetry = np.abs(correlations - correlations.mT).max((1, 2))
        yield Rule(asymmetry <= rounding_tolerance(values), "`covariances` must be symmetric", asymmetry)
        least = np.linalg.eigvalsh(correlations)[:, 0]
        message = (
            "`covariances` must be positive definite, judged by the least eigenvalue of each correlation"
        )
        yield Rule(least > np.finfo(np.float64).eps, message, cast(Array, least))
        yield Rule(least > jnp.finfo(dtype).eps, f"`covariances` so near to singular {advice}")
    if "means" in known:
        moved = np.abs(known["means"].astype(dtype) - known["means"]).reshape(len(values), -1)
        yield Rule(moved <= MAX_ROUNDING_SHIFT * stds, f"`means` so large beside their spread {advice}")


def as_axes(axes: Any, event_shape: tuple[int, ...]) -> tuple[int, ...]:
    """Distinct axes, counted from the first."""
    if not event_shape:
        raise ValueError("`axes` needs a vector density, and this one is scalar")
    (size,) = event_shape
    given = axes if np.ndim(axes) else [axes]
    chosen = tuple(as_count(axis, "axes", least=-size, limit=size - 1) % size for axis in given)
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"`axes` must name at least one axis, and none twice, got {axes}")
    return chosen


def float32_obstacle(weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> str | None:
    """Why rounding to float32 would harm a density or a batch, if it would. NaN passes every comparison."""
    unit, tiny = float(np.finfo(np.float32).eps) / 2, float(np.finfo(np.float32).tiny)
    is_full = covariances.ndim == weights.ndim + 2
    variances = np.diagonal(covariances, axis1=-2, axis2=-1) if is_full else covariances
    if ((variances > 0) & (variances < tiny)).any():
        return "`covariances` would underflow"
    stds = np.sqrt(variances if variances.ndim == means.ndim else variances[..., None])
    if (unit * np.abs(means) > MAX_LOADING_LOSS * stds).any():
        return "its means are too large beside their spread"
    if is_full:
        correlations = covariances / stds[..., None] / stds[..., None, :]
        correlations = correlations[np.isfinite(correlations).all((-2, -1))]
        if (MAX_LOADING_LOSS * np.linalg.eigvalsh(correlations) < unit).any():
            return "its covariances are too near to singular"
    return None
