"""The note on a tail that a reference has assumed, and that decides the mean or the variance."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr

from rootmix_jax.backend import xp
from rootmix_jax.densities.scores.transform import Scores
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.reports.caller import Caller
from rootmix_jax.specs.masses.mean_between import MeanBetween
from rootmix_jax.specs.moments import Mean

_SCORES = np.linspace(-7.5, 7.5, 301)
"""Of a trapezoidal rule."""
_MOST = 0.5


@QuicklyCompiled
def _nodes(mixture: Any) -> tuple[Array, Any]:
    x = mixture._point_beyond(xp.asarray(ndtr(-abs(_SCORES)), float), xp.asarray(_SCORES > 0))
    return x, mixture.transform._tail_indices


def assumed_tails(solution: Any, edges: Float[np.ndarray, "2"]) -> Iterator[tuple[int, str]]:
    """Each side, 0 or -1, on which the distance past the outermost stated edge holds most of a moment."""
    specs, scores = solution.specs, solution.transform
    if not isinstance(scores, Scores) or not all(
        spec.is_local or isinstance(spec, Mean | MeanBetween) for spec in specs
    ):
        return
    x, indices = jax.device_get(_nodes(solution.mixture))
    x, weights = x.astype(float), np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
    mean, bounds = weights @ x, np.array([scores.lower, scores.upper], float)
    for end, sign, side in ((0, -1, "below"), (-1, 1, "above")):
        past, shares = np.maximum(sign * (x - edges[end]), 0.0), {}
        has_mean = any(_states_mean(spec, sign) for spec in specs)
        with np.errstate(all="ignore"):
            if not has_mean:  # A mean has parts only when it is measured from a bound.
                shares["mean"] = weights @ past / abs(mean - bounds[~end])
            shares["variance"] = min(weights @ past**2 / (weights @ (x - mean) ** 2), 1.0)
        held = " and ".join(
            f"{100 * share:.0f} % of the {name}" for name, share in shares.items() if share > _MOST
        )
        if indices is not None and indices[end] <= 2:
            held = f"a power law of index {indices[end]:.2f}, so the variance is infinite"
        if held:
            wanted = Caller.of(solution).stating("Variance" if has_mean else "Mean")
            yield (
                end,
                f"The tail {side} {edges[end]:.6g} is assumed, and holds {held}. To settle it, state a "
                f"farther quantile or edge, {wanted}, or a bound.",
            )


def _states_mean(spec: Any, sign: int) -> bool:
    if isinstance(spec, MeanBetween):
        return bool(np.isinf(spec.upper if sign > 0 else spec.lower).any())
    return isinstance(spec, Mean)
