"""Scalar specifications of one axis, within a strip of the other."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.backend import stop_gradient
from rootmix_jax.densities.base import Mixture
from rootmix_jax.densities.transformed import untransformed
from rootmix_jax.inputs import Rule, as_count, on_host
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.kernels.monotone.search import as_root, first_float
from rootmix_jax.kernels.regions.interval import interval_mass
from rootmix_jax.specs.bands import as_bounds
from rootmix_jax.specs.base import Candidate, Constraint, Frame, Shape, Spec, Wrapper
from rootmix_jax.specs.masses import Probability
from rootmix_jax.specs.masses.quantile import Quantile
from rootmix_jax.specs.moments import Mean

_NODES = np.linspace(-7, 7, 57)
"""Of a trapezoidal rule on each component."""
_UNIT = 0.1
"""The mass of a typical strip."""
_ACCURACY = 1e-3
"""The solver meets a product with the strip's mass, and the last check divides by that."""


class Given(Wrapper):
    """A `Mean`, `Quantile` or `Probability` of the other of two axes, where lower < x[axis] ≤ upper.

    It is linear in the density, and is checked to 1e-3: of a probability, or of the other axis's scale.

    >>> import numpy as np, rootmix_jax as rmx
    >>> long_waves = rmx.Given(0, 4.0, np.inf, rmx.Quantile(0.5, 9.0))
    """

    axis: int = eqx.field(static=True)
    lower: Float[Array, ""]
    upper: Float[Array, ""]

    def __init__(self, axis: int, lower: ArrayLike, upper: ArrayLike, spec: Spec):
        self.axis = as_count(axis, "axis", least=0, limit=1)
        self.lower, self.upper = as_bounds(lower, upper)
        if self.lower.ndim:
            raise ValueError("Given: `lower` and `upper` must be one number each; state each strip alone")
        if not isinstance(spec, Mean | Quantile | Probability) or spec.shape_for(()) is None:
            raise TypeError(f"Given: `spec` must be a scalar Mean, Quantile or Probability, got {spec!r:.80}")
        if getattr(spec, "samples", None) is not None or getattr(spec, "union", False):
            raise ValueError("Given: `spec` can have neither `samples` nor `union`")
        self.spec = on_host(spec)

    def rules(self) -> Iterator[Rule]:
        yield from self.spec.rules()
        yield Rule(self.lower < self.upper, "Given: `lower` must be less than `upper`, and neither NaN")

    def event_shapes(self) -> dict[Shape, Shape]:
        return {(2,): self.spec.shape_for(()) or ()}

    def shape_for(self, event_shape: Shape) -> Shape | None:
        return self.event_shapes().get(event_shape)

    def count(self, event_shape: Shape) -> int:
        return self.spec.count(())

    def label(self) -> str:
        return f"{self.spec.label()} given axis {self.axis}"

    def has_bands(self) -> bool:
        return True

    def notes(self) -> Iterator[str]:
        return self.spec.notes()

    def _strip(self, frame: Frame) -> "_Strip":
        def own(axis: int) -> Frame:
            return Frame(frame.centre[axis], frame.scale[axis])

        ends = own(self.axis).standardise(jnp.stack([jnp.asarray(self.lower), jnp.asarray(self.upper)]))
        return _Strip(self.axis, ends, frame.centre[1 - self.axis], frame.scale[1 - self.axis])

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "..."]:
        strip, mixture, spec = self._strip(frame), candidate.mixture, self.spec
        mass = positive_or(strip.mass(mixture), 1.0)
        if isinstance(spec, Mean):
            return strip.centre + strip.scale * strip.first_moment(mixture) / mass
        if isinstance(spec, Probability):
            return strip.masses(mixture, *map(strip.standardised, (spec.lower, spec.upper))) / mass
        assert isinstance(spec, Quantile)
        return strip.centre + strip.scale * strip.quantile(mixture, jnp.asarray(spec.p) * mass)

    def constraint(self, frame: Frame) -> Constraint:
        """Two rows for each entry: the excess over its lower limit, and that over its upper one."""
        strip, spec = self._strip(frame), self.spec
        limits = jnp.stack(
            [jnp.broadcast_to(edge, spec.shape_for(()) or ()).ravel() for edge in spec.accepted()]
        )
        is_stated, is_tight = jnp.isfinite(limits), limits[0] == limits[1]
        least = jnp.where(is_stated & np.array([[True], [False]]), 0.0, -jnp.inf)
        most = jnp.where(jnp.stack([is_tight, is_stated[1] & ~is_tight]), 0.0, jnp.inf)
        measure = Partial(_excesses, strip, spec, jnp.where(is_stated, limits, 0.0))
        return Constraint(
            measure, least.ravel(), most.ravel(), unit=_UNIT, accuracy=_ACCURACY / _UNIT, linear=True
        )


def _excesses(strip: "_Strip", spec: Any, limits: Float[Array, "2 K"], candidate: Candidate) -> Array:
    """Each has the sign of the quantity less its limit."""
    mixture = candidate.mixture
    mass = strip.mass(mixture)
    if isinstance(spec, Mean):
        excesses = strip.first_moment(mixture) - strip.standardised(limits) * mass
    elif isinstance(spec, Probability):
        ends = (strip.standardised(jnp.ravel(end)) for end in (spec.lower, spec.upper))
        excesses = strip.masses(mixture, *ends) - limits * mass
    else:
        excesses = jnp.ravel(spec.p) * mass - strip.masses(mixture, -jnp.inf, strip.standardised(limits))
    if candidate.is_final:  # An empty strip meets the linear form, and states nothing.
        return jnp.where(mass > 1e-9, excesses / positive_or(mass, 1.0), 1.0).ravel()
    return excesses.ravel()


class _Strip(eqx.Module):
    """Its ends are in standard units. The centre and the scale are those of the other axis."""

    axis: int = eqx.field(static=True)
    ends: Float[Array, "2"]
    centre: Float[Array, ""]
    scale: Float[Array, ""]

    def standardised(self, x: Any) -> Array:
        return Frame(self.centre, self.scale).standardise(jnp.asarray(x))

    def masses(self, mixture: Mixture, lower: Any, upper: Any) -> Array:
        """The mass in the strip between these points of the other axis."""
        corners = [
            jnp.stack(jnp.broadcast_arrays(*(own, other)[:: 1 - 2 * self.axis]), -1)
            for own, other in zip(self.ends, jnp.broadcast_arrays(lower, upper), strict=True)
        ]
        return mixture.probability(*corners)

    def mass(self, mixture: Any) -> Array:
        return mixture.marginal(self.axis).probability(*self.ends)

    def quantile(self, mixture: Mixture, masses: Array) -> Array:
        fixed, wanted = stop_gradient((mixture, masses))
        far = jnp.full_like(wanted, 1e12)
        x = first_float(lambda x: stop_gradient(self).masses(fixed, -jnp.inf, x) >= wanted, -far, far)
        return as_root(lambda x: self.masses(mixture, -jnp.inf, x) - masses, x)

    def first_moment(self, mixture: Mixture) -> Array:
        """E[other; strip], by quadrature of the strip's conditional mass under each Gaussian."""
        (base, axes), own, other = untransformed(mixture), self.axis, 1 - self.axis
        weights, means, covariances = base.with_full_covariances()._gaussians
        of_strip, of_other = (axes[own], axes[other]) if axes else (None, None)
        nodes = jnp.asarray(_NODES[:, None], means.dtype)
        std = jnp.sqrt(covariances[:, other, other])
        slope = covariances[:, 0, 1] / std
        x = means[:, other] + std * nodes
        x = x if of_other is None else of_other._inner_inverse(x)
        ends = self.ends if of_strip is None else of_strip._to_line(self.ends)
        inside = interval_mass(
            means[:, own] + slope * nodes, jnp.sqrt(covariances[:, own, own] - slope**2), *ends
        )
        shares = jnp.exp(-(nodes**2) / 2)
        return (shares * x * inside).sum(0) @ weights / shares.sum()
