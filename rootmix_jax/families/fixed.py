"""Families of fixed functions, and the chart in which the augmented Lagrangian finds their weights."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.densities.base import Mixture, Root, Tandem
from rootmix_jax.families.basis import Basis, LocalBasis
from rootmix_jax.families.family import Attempt, Bounds, Chart, Family, Parameters
from rootmix_jax.kernels import banded
from rootmix_jax.specs.base import Shape
from rootmix_jax.specs.hints import Hints
from rootmix_jax.units.details import RoughBins, bins_of
from rootmix_jax.units.scaling import Scaling

_CURVATURE = 1.5
"""The cost's Hessian is about this multiple of the matrix that `_PreconditionedChart` factorises."""
_NATURAL_STEP = 0.25
"""Of a preconditioned parameter: it changes the cost by a few per cent."""
_ABS_SMOOTHING = 1e-2
"""ε in u² / √(u² + ε²), a smooth |u|, so that a weight of zero, as in an empty bin, is a smooth minimum."""
_FAR = 20.0
"""The distance from the mass, in scales, at which the guessed potential stops growing."""
_SIGNED_STARTS = 3
"""A warm start if there is one, the first guess, and then the absolute value of the best root so far."""
_RESTART_SHARE = 0.05
"""The share of the first guess that is added to that absolute value, whose series would ripple below zero."""
_JITTER = 0.5
"""The size of the noise on later starts of signed weights, whose symmetry could hold them on a saddle."""


class BasisChart(Chart):
    """Parameters p in which the roughness is well conditioned, so that a finer basis slows no optimiser down.

    Let T be the Fisher form, S the overlaps, and V a guess at the potential that the multipliers will make,
    which grows away from the mass. With T + S V = L Lᵀ the weights are L⁻ᵀ p, and for a local basis about
    its absolute value.
    """

    basis: Basis
    bins: RoughBins
    factor: banded.Factor
    overlaps: Float[Array, "2*B-1 N"]
    is_free: Bool[Array, " N"]

    def __init__(self, basis: Basis, bins: RoughBins):
        self.basis, self.bins = basis, bins
        # Any factor gives the same roots, so no derivative needs to pass through it.
        basis, bins = jax.lax.stop_gradient((basis, bins))
        overlaps, fisher = basis.pair_integrals()
        fisher += basis.potential()
        potential, self.is_free = 1.0, jnp.ones(overlaps.shape[1], bool)
        if isinstance(basis, LocalBasis):
            offsets = abs(basis.places[:, None] - (bins.left / 2 + bins.right / 2))
            distances = jnp.where(bins.mass + bins.point_mass > 0, offsets, _FAR).min(1, initial=_FAR)
            potential = (1 + jnp.minimum(distances, abs(basis.places)) ** 2 / 4) ** 1.5
            self.is_free = ~basis.is_pinned
        self.overlaps = banded.full_band(overlaps)
        # Rounding must not leave the matrix indefinite.
        diagonal = potential * abs(self.overlaps).sum(0) + 16 * jnp.finfo(fisher.dtype).eps * fisher[0]
        fisher = jnp.where(self.is_free & (banded.neighbours(self.is_free, len(fisher)) > 0), fisher, 0.0)
        self.factor = banded.factorise(
            banded.with_row_sums(_CURVATURE * fisher.at[0].add(jnp.where(self.is_free, diagonal, 1.0)))
        )

    @property
    def size(self) -> int:
        return len(self.is_free)

    @property
    def _is_local(self) -> bool:
        return isinstance(self.basis, LocalBasis)

    @property
    def default_starts(self) -> int:
        # Fisher information is convex in the density, so linear specifications leave one minimum.
        return self.fewest_starts

    @property
    def fewest_starts(self) -> int:
        # Signed weights add false minima, where the root crosses zero. Later starts undo those crossings.
        return 1 if self._is_local else _SIGNED_STARTS

    def _weights(self, parameters: Parameters) -> Float[Array, " N"]:
        u = jnp.where(self.is_free, self.factor.backward(parameters * jax.lax.rsqrt(self.factor.pivots)), 0.0)
        return u**2 * jax.lax.rsqrt(u**2 + _ABS_SMOOTHING**2) if self._is_local else u

    def _parameters(self, weights: Float[Array, " N"]) -> Parameters:
        u = weights * jax.lax.rsqrt(weights @ banded.matvec(self.overlaps, weights))
        if self._is_local:
            u = jnp.sqrt(u * (u + jnp.sqrt(u**2 + 4 * _ABS_SMOOTHING**2)) / 2)
        columns = self.factor.columns.T
        return jnp.sqrt(self.factor.pivots) * (columns * banded.neighbours(u, len(columns))).sum(0)

    def decode(self, parameters: Parameters) -> Root:
        return self.basis.root(self._weights(parameters))

    def tandem(self, root: Root) -> Tandem:
        return self.basis.tandem(root)

    def encode(self, root: Root) -> Parameters:
        return self._parameters(self.basis.weights_near(root, self.bins))

    def start(self, attempt: Attempt) -> Parameters:
        shift, log_width = (2 * attempt.uniform((2,)) - 1) * ((attempt.number > 0) | (attempt.seed > 0))
        fresh = self._parameters(self.basis.guess(self.bins, shift / 2, jnp.exp(log_width)))
        if self._is_local:
            return fresh
        fresh += _JITTER * shift * (attempt.uniform((self.size,)) - 0.5) / self.size**0.5
        # |r| has the same density as r, but no sign change to trap the descent.
        best = self.decode(jnp.where(attempt.has_best, attempt.best, fresh))
        folded = self._parameters(self.basis.weights_near(best, self.bins, _RESTART_SHARE))
        return jnp.where(attempt.has_best & (attempt.number > 0), folded, fresh)

    def natural_steps(self, parameters: Parameters) -> Parameters:
        return jnp.full(self.size, _NATURAL_STEP)

    def bounds(self, parameters: Parameters) -> Bounds:
        return self.basis.bounds(self._weights(parameters))

    def restored(self, density: Any, centre: Array, scale: Array) -> Any:
        return self.basis.restored(density, centre, scale)

    def edge_term(self, mixture: Mixture, origin: Array) -> Array | float:
        basis = self.basis
        if not isinstance(basis, LocalBasis) or not np.ndim(basis.edge_sides):
            return 0.0
        return (basis.edge_sides * (basis.places - origin) * mixture.pdf(basis.places)).sum()

    def loosened(self, level: Int[Array, ""]) -> Chart:
        basis = self.basis.loosened(level)
        return self if basis is self.basis else BasisChart(basis, self.bins)


class BasisFamily(Family):
    """A scalar family of fixed functions. A new one gives `default_components` and `basis`."""

    least_components: ClassVar[int] = 1

    @abc.abstractmethod
    def basis(self, scaling: Scaling, components: int) -> Basis:
        """The functions for one problem, in the standard units of `scaling`."""

    def required_event_shape(self) -> Shape:
        return ()

    def check(self, components: int, event_shape: Shape, init: Root | None) -> None:
        name = type(self).__name__
        if event_shape:
            raise ValueError(f"{name} is scalar, but `specs` or `init` have shape {event_shape}")
        if components < self.least_components:
            raise ValueError(
                f"`components` must be at least {self.least_components} for this {name}, got {components}"
            )
        if init is not None and jax.tree.leaves(init)[0].ndim > 1:
            raise ValueError("`init` must be one root, not a batch")
        if init is not None and init._turn is not None and not self.is_periodic:
            raise ValueError("`init` is a density on a circle, so pass `family=FourierFamily(period)` too")

    def example(self, components: int, event_shape: Shape) -> Mixture:
        zero, one = jnp.zeros(1), jnp.ones(1)
        basis = self.basis(Scaling(zero, one, one > 0, zero, zero, None, Hints()), components)
        return basis.tandem(basis.root(basis.weights_for(lambda z: jnp.exp(-(z**2) / 4)))).mixture

    def chart(self, scaling: Scaling, components: int, event_shape: Shape) -> BasisChart:
        return BasisChart(self.basis(scaling, components), bins_of(scaling))
