"""Dependence between the axes, as a specification."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.inputs import Rule, namespace
from rootmix_jax.kernels.mixtures.concordance import kendall_tau
from rootmix_jax.kernels.small_matrices import MATRIX_ROUNDING, SINGULAR_EPSILONS
from rootmix_jax.specs.bands import Band, Target, TargetLike, as_target, limits, shape_of
from rootmix_jax.specs.base import Candidate, Constraint, Frame, Shape, Spec
from rootmix_jax.specs.hints import Hints

_MOST_TRIANGLE_AXES = 32
"""Up to this dimension, every three axes are checked together. The cost grows as D³."""
_KENDALL_ACCURACY = 1e-4
"""How far the search's quadrature may differ from the finer one of the last check."""


class Correlation(Spec):
    """The correlation between the axes is `target`: one number for two axes, a matrix, or a band of them.

    Args:
        target: between −1 and 1. A band acts entry by entry.
        kind: Kendall's τ, which no far sliver can supply and no increasing transform changes, or Pearson's
            correlation, which needs stated variances to mean much.

    >>> import rootmix_jax as rmx
    >>> two_axes = rmx.Correlation(0.5)
    >>> three_axes = rmx.Correlation([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]], kind="pearson")
    """

    target: Target
    kind: str = eqx.field(static=True)

    def __init__(self, target: TargetLike, kind: Literal["kendall", "pearson"] = "kendall"):
        if not isinstance(kind, str) or kind not in ("kendall", "pearson"):
            raise ValueError(f'Correlation: `kind` must be "kendall" or "pearson", got {kind!r:.80}')
        self.target, self.kind = as_target(target), kind
        shape = shape_of(self.target)
        if shape and (len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2):
            raise ValueError(
                "Correlation: `target` must be one number for two axes, or a square matrix of two or more "
                f"rows, got shape {shape}"
            )

    @property
    def _dimension(self) -> int:
        return (shape_of(self.target) or (2,))[0]

    @property
    def is_local(self) -> bool:
        return self.kind == "kendall"

    def _edges(self) -> tuple[Float[Array, " P"], Float[Array, " P"]]:
        """The limits for each pair of axes."""
        pairs = np.triu_indices(self._dimension, 1)
        lower, upper = (
            edge[pairs] / 2 + edge.T[pairs] / 2 if edge.ndim else edge[None] for edge in limits(self.target)
        )
        return lower, upper

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        xp, (lower, upper) = namespace(self.target), limits(self.target)
        is_diagonal = np.eye(len(lower), dtype=bool) if lower.ndim else np.False_
        nearest = xp.clip(1.0 * is_diagonal, lower, upper)
        message = "Correlation: `target` must lie strictly between -1 and 1, since no density has either"
        yield Rule(is_diagonal | (abs(nearest) < 1), message, nearest)
        if not lower.ndim:
            return
        message = "Correlation: `target` must have a diagonal of ones; Covariance takes a covariance matrix"
        yield Rule(~is_diagonal | (abs(nearest - 1) <= MATRIX_ROUNDING), message, nearest)
        for edge in (lower, upper):
            yield Rule(
                (edge == edge.T) | (abs(edge - edge.T) <= MATRIX_ROUNDING),
                "Correlation: `target` must be symmetric",
            )
        if not isinstance(self.target, Band):
            least = xp.linalg.eigvalsh(upper)[0]
            message = "Correlation: `target` must be positive definite, judged by its least eigenvalue"
            yield Rule(least > SINGULAR_EPSILONS * xp.finfo(upper.dtype).eps, message, least)
        if self.kind == "kendall" and 3 <= len(lower) <= _MOST_TRIANGLE_AXES:
            yield _triangle_rule(lower, upper)

    def event_shapes(self) -> dict[Shape, Shape]:
        return {(self._dimension,): shape_of(self.target)}

    def count(self, event_shape: Shape) -> int:
        return math.comb(self._dimension, 2)

    def label(self) -> str:
        return f"Correlation({self.kind})"

    def _matrix(self, pairs: Float[Array, " P"]) -> Float[Array, "D D"]:
        above = jnp.zeros((self._dimension,) * 2).at[np.triu_indices(self._dimension, 1)].set(pairs)
        return above + above.T + jnp.eye(self._dimension)

    def hints(self, event_shape: Shape) -> Hints:
        """Those of the Gaussian that meets the target, shrunk to a least eigenvalue of 0.05 if none does."""
        pairs = jnp.clip(0.0, *self._edges())
        pairs = jnp.sin(np.pi / 2 * pairs) if self.kind == "kendall" else pairs
        least = jnp.linalg.eigvalsh(jax.lax.stop_gradient(self._matrix(pairs)))[0]
        return Hints(correlations=(self._matrix(pairs * jnp.where(least > 0, 1.0, 0.95 / (1 - least))),))

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "..."]:
        pairs = _MEASURES[self.kind](candidate)
        return self._matrix(pairs) if shape_of(self.target) else pairs[0]

    def constraint(self, frame: Frame) -> Constraint:
        accuracy = _KENDALL_ACCURACY if self.kind == "kendall" else 0.0
        lower, upper = map(jnp.asarray, self._edges())
        return Constraint(Partial(_MEASURES[self.kind]), lower, upper, accuracy=accuracy)


def _triangle_rule(lower: Float[Array, "D D"], upper: Float[Array, "D D"]) -> Rule:
    """Any three signs have ab + ac + bc ≥ −1, also with one flipped. Equality needs a singular density."""
    a, b, c = np.array(list(itertools.combinations(range(len(lower)), 3))).T
    same = [upper[pair] for pair in ((a, b), (a, c), (b, c))]
    flipped = [-lower[pair] for pair in ((a, b), (a, c), (b, c))]
    sums = [sum(same), *(same[k] + flipped[k - 1] + flipped[k - 2] for k in range(3))]
    least = namespace((lower, upper)).stack(sums).min()
    return Rule(
        least > -1,
        "Correlation: no density has these values of Kendall's tau. For any three axes, in either direction, "
        "the three values must sum to more than -1",
        least,
    )


def _kendall(candidate: Candidate) -> Float[Array, " P"]:
    mixture: Any = candidate.mixture
    gaussians: Any = mixture.base if isinstance(mixture, TransformedMixture) else mixture
    return kendall_tau(gaussians._components, refined=candidate.is_final)


def _pearson(candidate: Candidate) -> Float[Array, " P"]:
    covariance = candidate.mixture.covariance()
    scales = jax.lax.rsqrt(covariance.diagonal())
    return (scales[:, None] * covariance * scales)[np.triu_indices(len(scales), 1)]


_MEASURES = {"kendall": _kendall, "pearson": _pearson}
