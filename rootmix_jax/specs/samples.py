"""Samples as a specification: Good and Gaskins' penalised likelihood."""

import math
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.inputs import MAX_DIMENSION, Rule, as_floats, enforce, is_traced, namespace
from rootmix_jax.kernels.components import map_in_blocks
from rootmix_jax.specs.bands import Band, Between, Target, limits, shape_of, target_rules, typical
from rootmix_jax.specs.base import Candidate, Context, Frame, Loss, Shape, Spec
from rootmix_jax.specs.hints import COARSEST_RESOLUTION, Hints, LocalMasses
from rootmix_jax.specs.samples_summary import REMOTE, SOLE_SHARE, Summary, summarise

_NUMBERS_A_BOX = 64
"""Roughly the array entries that the mass of a box takes, for each component and axis beyond the first."""
_UNDERFLOW_POWER = 0.4
"""A mass below `tiny` to this power counts as underflowed: under ½, so that 1 / mass² stays finite."""


class Samples(Spec):
    """Draws from the density: minimise  smoothing · I − Σ w log f(x)  (Good and Gaskins 1971).

    `Solution.achieved` holds the log-likelihood Σ w log f(x). `fit` chooses the smoothing for you.

    Args:
        x: shape `(N,)` for a scalar density, or `(N, D)`; rows are always samples. For rounded or censored
            data, `Between(lower, upper)`: a row then counts with the mass of its interval or box, whose
            ends may be infinite, or with the density if they are equal.
        weights: shape `(N,)`, by default ones. Whole numbers count as repeats.
        smoothing: in the squared units of `x`, one number or one for each axis (which weighs that axis's
            part of I). It adds about 2 · smoothing / Σ w to the variance. By default it is
            Σ w · s² / n^0.8 on each axis, where s is a robust standard deviation of a typical cluster,
            given the other axes, and n the effective number of samples. So units do not matter.

    >>> import rootmix_jax as rmx
    >>> exact = rmx.Samples([1.2, 0.7, 3.1, 2.2])
    >>> rounded_or_censored = rmx.Samples(rmx.Between([0.5, 1.5, 3.0], [1.5, 2.5, float("inf")]))
    """

    x: Target
    weights: Float[Array, " N"]
    smoothing: Float[Array, "*event"]
    _summary: Summary
    _is_admitted: Float[Array, ""]
    """Zero once `prepared` has found no spread in traced data, and no resolution to stand in for it."""
    target: None = eqx.field(static=True, default=None)

    def __init__(self, x: ArrayLike | Band | Any, weights: Any = None, smoothing: Any = None):
        self.x = Between(*limits(x)) if isinstance(x, Band) else as_floats(x, "x")
        self.target = None  # Left unset, it would give an unpickled copy another pytree structure.
        shape = shape_of(self.x)
        if len(shape) not in (1, 2) or 0 in shape:
            raise ValueError(f"Samples: `x` must have shape (N,) or (N, D), and not be empty, got {shape}")
        if math.prod(shape[1:]) > MAX_DIMENSION:
            raise ValueError(
                f"Samples: `x` has {shape[1]} columns, above the limit of {MAX_DIMENSION}; rows are samples"
            )
        self.weights = np.ones(shape[0]) if weights is None else as_floats(weights, "weights")  # pyright: ignore[reportAttributeAccessIssue]
        if self.weights.shape != shape[:1]:
            raise ValueError(f"Samples: `weights` must have shape {shape[:1]}, got {self.weights.shape}")
        enforce(self._data_rules())
        points, widths = points_and_widths(self.x)
        self._summary = summarise(points, widths, self.weights, _precision(x))
        self._is_admitted = np.ones(())  # pyright: ignore[reportAttributeAccessIssue]
        if smoothing is None:
            self.smoothing = self._default_smoothing().reshape(shape[1:])
        else:
            self.smoothing = as_floats(smoothing, "smoothing")
            if self.smoothing.shape not in ((), shape[1:]):
                raise ValueError(
                    f"Samples: `smoothing` must be one number or one an axis, got {self.smoothing.shape}"
                )
            enforce([Rule(self.smoothing < np.inf, "Samples: `smoothing` must be finite", self.smoothing)])

    def _default_smoothing(self) -> Float[Array, " D"]:
        """Infinite on an axis without spread."""
        summary = self._summary
        scale = namespace(summary).where(summary.smoothing_scale > 0, summary.smoothing_scale, np.inf)
        return self.weights.sum() * scale**2 / summary.effective_size**0.8

    def _data_rules(self) -> Iterator[Rule]:
        if isinstance(self.x, Band):
            yield from target_rules(self.x)
            is_exact = _as_rows(self.x.lower == self.x.upper)  # pyright: ignore[reportAttributeAccessIssue]
            message = "Samples: each row of `x` must be a point or a box, so give its exact entries a width"
            yield Rule(is_exact.all(1) | ~is_exact.any(1), message, is_exact.sum(1))
        else:
            yield Rule(namespace(self.x).isfinite(self.x), "Samples: `x` must be finite", self.x)
        is_weight = (self.weights >= 0) & (self.weights < np.inf)
        yield Rule(is_weight, "Samples: `weights` must be finite and not negative", self.weights)
        yield Rule((self.weights > 0).any(), "Samples: `weights` must not all be zero")

    def rules(self) -> Iterator[Rule]:
        yield from self._data_rules()
        yield Rule(self.smoothing > 0, "Samples: `smoothing` must be positive", self.smoothing)
        is_refused = not is_traced(self) and not self._is_admitted
        yield Rule(self._is_admitted > 0, self._no_spread() if is_refused else "")

    def event_shapes(self) -> dict[Shape, Shape]:
        return {shape_of(self.x)[1:]: ()}

    def prepared(self, context: Context) -> Self:
        summary = self._summary
        if context.resolution is None:
            if is_traced(summary):
                is_admitted = summary.has_spread * jnp.isfinite(self.smoothing).all()
                return eqx.tree_at(lambda spec: spec._is_admitted, self, is_admitted)
            if not summary.has_spread:
                raise ValueError(self._no_spread())
            return self
        xp = namespace((summary, self.smoothing, context.resolution))
        least = xp.broadcast_to(context.resolution, summary.scale.shape)
        scales = {name: getattr(summary, name) for name in ("scale", "local_scale", "smoothing_scale")}
        summary = summary._replace(**{name: xp.where(s > 0, s, least) for name, s in scales.items()})
        # An axis without spread has no default smoothing. This adds only resolution² / 50 to its variance.
        least_smoothing = self.weights.sum() * least.reshape(context.event_shape) ** 2 / 100
        smoothing = (
            xp.where(self.smoothing < np.inf, self.smoothing, least_smoothing)
            if self._has_axes
            else self.smoothing
        )
        return eqx.tree_at(lambda spec: (spec._summary, spec.smoothing), self, (summary, smoothing))

    @property
    def _has_axes(self) -> bool:
        """Whether `smoothing` has an entry for each axis."""
        return self.smoothing.shape == shape_of(self.x)[1:]

    def _no_spread(self) -> str:
        return (
            f"Samples: `x` has no spread{self._flat_direction()}, so no density fits it best. Give the "
            "family a `resolution`, as in GaussianFamily(resolution=...)"
        )

    def _flat_direction(self) -> str:
        summary = self._summary
        if self.weights.max() >= SOLE_SHARE * self.weights.sum():
            return " in any direction (all its weight is on one sample)"
        if not summary.scale.any():
            return " in any direction (the samples are all equal, up to rounding)"
        if not summary.scale.all():
            return f" along axes {np.flatnonzero(summary.scale == 0).tolist()} (those columns are constant)"
        is_involved = (
            abs(summary.flattest * summary.scale) > 1e-6 * abs(summary.flattest * summary.scale).max()
        )
        direction = np.where(is_involved, summary.flattest, 0.0)
        direction = direction / direction[np.argmax(abs(direction))]
        listed = ", ".join(f"{entry + 0.0:.4g}" for entry in direction)
        return f" in the direction ({listed}) (its columns are linearly dependent; rows are samples)"

    def notes(self) -> Iterator[str]:
        if isinstance(self.x, Band):
            return
        weights = np.asarray(self.weights, float) / np.sum(self.weights)
        for axis, column in enumerate(_as_rows(np.asarray(self.x)).T):  # pyright: ignore[reportArgumentType]
            values, groups = np.unique(column, return_inverse=True)
            shares = np.bincount(groups, weights)
            first, second = np.sort(np.append(shares, 0.0))[[-1, -2]]
            # Rounding gives neighbouring values similar shares, and a point mass does not. Empirical limits.
            if first > 0.5 or (first > 0.2 and first > 3 * second):
                where = f" on axis {axis}" if self.x.ndim > 1 else ""
                yield (
                    f"{100 * first:.0f} % of the samples are exactly {values[shares.argmax()]:.6g}{where}, "
                    "which a density can only blur. If they were rounded or lie below a limit, give them as "
                    "`Between(lower, upper)`; if they are a point mass, fit the others alone."
                )

    def hints(self, event_shape: Shape) -> Hints:
        summary = self._summary
        # A width of 1 % of its distance extends the reach past an outlier, so that this bound is not active.
        offsets = abs(summary.places - summary.centre)
        widths = jnp.where(offsets > REMOTE * summary.scale, offsets / 100, 0.0)
        local_masses = LocalMasses.around(summary.places, widths, summary.masses)
        return Hints(
            local_masses=(local_masses,),
            finest=(summary.resolution,),
            bulk=((summary.centre, jnp.maximum(summary.scale, summary.resolution / COARSEST_RESOLUTION)),),
            rounded=(summary.is_rounded,),
            correlations=(summary.correlation,) if len(summary.scale) > 1 else (),
            invites_narrow_bumps=True,
        )

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, ""]:
        x = jax.tree.map(frame.standardise, self.x)
        exact_weight = self.weights @ exact_rows(self.x)
        return _weighted_sum(x, self.weights, candidate) - exact_weight * jnp.log(frame.scale).sum()

    def constraint(self, frame: Frame) -> None:
        return None

    def loss(self, frame: Frame) -> Loss:
        """−Σ w log f / the least smoothing, up to a constant. Other axes add their excess of I."""
        least = jnp.min(self.smoothing)
        excess = (self.smoothing / least - 1) / frame.scale**2 if self.smoothing.size > 1 else None
        total = self.weights.sum()
        x = jax.tree.map(frame.standardise, self.x)
        return Loss(Partial(_loss, x, self.weights / total, total / least, excess), total / least)


def _loss(x: Target, shares: Array, size: Array, excess: Array | None, candidate: Candidate) -> Array:
    loss = -size * _weighted_sum(x, shares, candidate)
    if excess is None:
        return loss
    assert candidate.root is not None
    return loss + excess @ candidate.root.tandem().axis_fisher


def _weighted_sum(x: Target, weights: Float[Array, " N"], candidate: Candidate) -> Float[Array, ""]:
    # A row without weight may lie where the density is zero, so the heaviest row takes its place.
    is_used = (weights > 0).reshape(-1, *[1] * (len(shape_of(x)) - 1))
    x = jax.tree.map(lambda rows: jnp.where(is_used, rows, rows[jnp.argmax(weights)]), x)
    return weights @ log_likelihoods(x, candidate)


def log_likelihoods(x: Target, candidate: Candidate) -> Float[Array, " N"]:
    """For each row, the logarithm of the density at its point or of the mass in its box."""
    if not isinstance(x, Band):
        return candidate.log_prob(x)
    mixture, dimension = candidate.mixture, math.prod(shape_of(x)[1:])
    middle = jax.lax.stop_gradient(mixture.mean())

    def of_row(box: tuple[Array, Array]) -> Array:
        lower, upper = box
        is_exact = (lower == upper).all()
        mass = mixture.probability(lower, jnp.where(is_exact, jnp.inf, upper))
        # Where the mass underflows, log f at the box's nearest point still gives a direction of ascent.
        tiny = jnp.finfo(mass.dtype).tiny
        has_mass = ~is_exact & (mass > tiny**_UNDERFLOW_POWER)
        nearest = candidate.log_prob(jnp.clip(middle, lower, upper))
        fallback = jnp.where(is_exact, nearest, jnp.minimum(nearest, _UNDERFLOW_POWER * np.log(tiny)))
        return jnp.where(has_mass, jnp.log(jnp.where(has_mass, mass, 1.0)), fallback)

    numbers = max(leaf.size for leaf in jax.tree.leaves(mixture)) * _NUMBERS_A_BOX ** min(dimension - 1, 2)
    return map_in_blocks(of_row, limits(x), numbers)


def exact_rows(x: Target) -> Float[Array, " N"]:
    """One for each row that is a point, and zero for each box."""
    lower, upper = limits(x)
    return _as_rows(lower == upper).all(1).astype(float)


def _as_rows(x: Array) -> Array:
    return x.reshape(len(x), -1)


def points_and_widths(x: Target) -> tuple[Float[Array, "N D"], Float[Array, "N D"]]:
    """A point that stands for each row, and the finite widths of the boxes."""
    points = _as_rows(typical(x))
    if not isinstance(x, Band):
        return points, np.zeros((1, points.shape[1]))  # pyright: ignore[reportReturnType]
    xp, (lower, upper) = namespace(x), (_as_rows(edge) for edge in limits(x))
    is_finite, has_limit = xp.isfinite(lower) & xp.isfinite(upper), xp.isfinite(lower) | xp.isfinite(upper)
    mean = points.sum(0) / xp.maximum(has_limit.sum(0), 1)
    return xp.where(has_limit, points, mean), xp.where(is_finite, upper, 0.0) - xp.where(
        is_finite, lower, 0.0
    )


def _precision(x: Any) -> float:
    """The relative difference below which two samples are the same number, by the type they came in."""
    leaves = jax.tree.leaves(x) if isinstance(x, Band) or is_traced(x) else [np.asarray(x)]
    is_single = any(getattr(leaf, "dtype", None) == np.float32 for leaf in leaves)
    # Float64 has digits to spare for the error of earlier arithmetic, and float32 has none.
    return 2 * float(np.finfo(np.float32).eps) if is_single else 500 * float(np.finfo(np.float64).eps)
