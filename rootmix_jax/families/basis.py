"""Families of fixed basis functions, r = Σ vᵢ bᵢ, of which only the weights are solved for."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.backend import xp
from rootmix_jax.densities.base import Mixture, Root, Tandem
from rootmix_jax.families.family import Attempt, Bounds, Chart, Family, Normal, Parameters
from rootmix_jax.kernels import banded
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.specs.base import Shape
from rootmix_jax.specs.hints import Hints
from rootmix_jax.statement.peak import LogSlope
from rootmix_jax.units.details import Bins, bins_of, guessed_density
from rootmix_jax.units.scaling import Scaling

Band = Float[Array, "B N"]
"""A symmetric matrix over the basis, laid out as in `kernels.banded`."""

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
_LEAST_WARM_SHARE = 1e-3
"""A warm start keeps this share of the first guess: where a root is zero, nothing has a gradient."""


class Basis(eqx.Module):
    """Fixed functions bᵢ in standard units."""

    __getattribute__ = object.__getattribute__  # as for Spec

    @abc.abstractmethod
    def root(self, weights: Float[Array, " N"]) -> Root:
        """Σ weightsᵢ bᵢ."""

    @abc.abstractmethod
    def pair_integrals(self) -> tuple[Band, Band]:
        """The overlaps ∫ bᵢ bⱼ, and 4 ∫ bᵢ′ bⱼ′, whose ratio as quadratic forms is the Fisher information."""

    @abc.abstractmethod
    def weights_for(self, amplitude: Callable[[Array], Array]) -> Float[Array, " N"]:
        """The weights of a root near this function of points, up to a factor."""

    def tandem(self, root: Root) -> Tandem:
        """The mixture and Fisher information by which a root is judged."""
        return root.tandem()

    def potential(self) -> Band | float:
        """∫ V bᵢ bⱼ, laid out as the Fisher form, for a V that grows in the tails. It speeds descents."""
        return 0.0

    def taper(self) -> Float[Array, " N"] | float:
        """A factor on the weights of a first guess."""
        return 1.0

    def guess(self, bins: Bins, shift: Array | float = 0.0, width: Array | float = 1.0) -> Float[Array, " N"]:
        """The weights of a root with about the masses of these bins, or of one moved and widened."""
        return self.taper() * self.weights_for(lambda z: jnp.sqrt(guessed_density(bins, (z - shift) / width)))

    def bounds(self, weights: Float[Array, " N"]) -> Bounds:
        """The limits that the basis sets, and whether they are active at these weights."""
        return Bounds(jnp.zeros(1), jnp.full(1, jnp.inf), jnp.array(False), jnp.array(False))

    def loosened(self, level: Int[Array, ""]) -> "Basis":
        """The basis with its default limits eased `level` times."""
        return self

    def restored(self, density: Any, centre: Array, scale: Array) -> Any:
        """A root or mixture in the caller's units."""
        return density.affine(centre, scale)


class LocalBasis(Basis):
    """Bumps in order, each overlapping a few others. Weights are about the root's heights, never negative.

    With linear specifications the problem is then convex in the density, and the convex core solves it.
    The basis is an `Integrator`: for each measure it gives a band with the values on the products bᵢ bⱼ.
    """

    levels: ClassVar[int] = 1
    """How many bases `loosened` gives."""
    is_relative: ClassVar[bool] = False
    """Whether the weights are heights relative to a reference."""

    def eases_resolution(self) -> bool:
        """Whether those differ in more than their reach."""
        return False

    if TYPE_CHECKING:  # which would take abstract fields for arguments of every constructor

        @property
        def places(self) -> Float[Array, " N"]: ...

        @property
        def is_pinned(self) -> Bool[Array, " N"]: ...

        @property
        def holds_cuts(self) -> bool: ...

    else:
        places: eqx.AbstractVar[Float[Array, " N"]]
        is_pinned: eqx.AbstractVar[Bool[Array, " N"]]
        """The weights that are held at zero."""
        holds_cuts: eqx.AbstractVar[bool]
        """Whether only neighbours overlap, and every cut is among the `places`. It has `cell_masses`."""

    @property
    def overlaps(self) -> Band:
        """The first of `pair_integrals`."""
        return self.pair_integrals()[0]

    def unit_guess(self, bins: Bins) -> Float[Array, " N"]:
        """The `guess`, at unit mass."""
        guess = self.guess(bins)
        return guess * jax.lax.rsqrt(banded.values_of(self.overlaps, guess))

    @abc.abstractmethod
    def pdf(self, w: Float[Array, " M"]) -> Float[Array, "B N M"]: ...

    @abc.abstractmethod
    def probability(self, lower: Array, upper: Array) -> Float[Array, "B N M"]: ...

    def probability_outside(self, lower: Array, upper: Array) -> Float[Array, "B N M"]:
        far = xp.full_like(lower, np.inf)
        return self.probability(-far, lower) + self.probability(upper, far)

    def expectation(self, fn: Callable[[Array], Array]) -> Float[Array, "B N M"]:
        return self._integrals(lambda z: fn(z.ravel()).reshape(-1, *z.shape))

    def expectation_between(self, fn: Callable[[Array], Array], lower: Array, upper: Array) -> Array:
        return self._integrals(lambda z: fn(z.reshape(len(z), -1)).reshape(z.shape), lower, upper)

    @abc.abstractmethod
    def _integrals(self, fn: Callable[[Array], Array], *ends: Array) -> Float[Array, "B N M"]:
        """∫ fn bᵢ bⱼ between any ends. `fn` takes all nodes, and its result has a first axis of M."""

    @abc.abstractmethod
    def monotone_ratios(self, log_slope: LogSlope) -> Float[Array, "3 N"]:
        """log(vᵢ₊₁ / vᵢ) where the caller's density is about flat, surely rises, and surely falls.

        The last two are infinite where no ratio would do.
        """

    def fisher_form(self) -> Band:
        """The second of `pair_integrals`, with its row sums in place of its diagonal."""
        return banded.with_row_sums(self.pair_integrals()[1])

    def relative_form(self, reference: Normal) -> Band:
        """The same for the information relative to N(m, C): C I + E (z − m)² / C − 2, and the edges' term."""
        mean, variance = reference
        squares = self.expectation(lambda z: (z[None] - mean) ** 2)[..., 0]
        potential = squares / variance - 2 * self.overlaps
        potential = potential.at[0].add(2 * self.edge_sides * (self.places - mean))
        fisher = variance * self.fisher_form()
        return fisher.at[: len(potential)].add(banded.with_row_sums(potential))

    @property
    def edge_sides(self) -> Float[Array, " N"] | float:
        """−1 at the places where the support begins, and 1 where it ends, if the root may jump there."""
        return 0.0

    def weights_for(self, amplitude: Callable[[Array], Array]) -> Float[Array, " N"]:
        return jnp.where(self.is_pinned, 0.0, amplitude(self.places))


class BasisChart(Chart):
    """The weights themselves as the parameters."""

    basis: Basis
    bins: Bins
    functions: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.functions

    @property
    def default_starts(self) -> int:
        # Fisher information is convex in the density, so linear specifications leave one minimum.
        return self.fewest_starts

    @property
    def fewest_starts(self) -> int:
        # Signed weights add false minima, where the root crosses zero. Later starts undo those crossings.
        return _SIGNED_STARTS if self.local_basis is None else 1

    @property
    def local_basis(self) -> LocalBasis | None:
        return self.basis if isinstance(self.basis, LocalBasis) else None

    def _weights(self, parameters: Parameters) -> Float[Array, " N"]:
        return parameters

    def _parameters(self, weights: Float[Array, " N"]) -> Parameters:
        return weights

    def decode(self, parameters: Parameters) -> Root:
        return self.basis.root(self._weights(parameters))

    def tandem(self, root: Root) -> Tandem:
        return self.basis.tandem(root)

    def encode(self, root: Root, guess_share: float = _LEAST_WARM_SHARE) -> Parameters:
        weights, guess = (
            self.basis.weights_for(lambda z: jnp.exp(root.log_prob(z) / 2)),
            self.basis.guess(self.bins),
        )
        weights = jnp.nan_to_num(weights / positive_or(abs(weights).max(), 1.0))
        return self._parameters(weights + guess_share * guess / abs(guess).max())

    def start(self, attempt: Attempt) -> Parameters:
        return self.basis.guess(self.bins)

    def natural_steps(self, parameters: Parameters) -> Parameters:
        return _NATURAL_STEP * self.size**0.5 * parameters

    def bounds(self, parameters: Parameters) -> Bounds:
        return self.basis.bounds(self._weights(parameters))

    def restored(self, density: Any, centre: Array, scale: Array) -> Any:
        return self.basis.restored(density, centre, scale)

    def edge_term(self, mixture: Mixture, origin: Array) -> Array | float:
        if (basis := self.local_basis) is None or not np.ndim(sides := basis.edge_sides):
            return 0.0
        return (sides * (basis.places - origin) * mixture.pdf(basis.places)).sum()

    def loosened(self, level: Int[Array, ""]) -> Chart:
        return dataclasses.replace(self, basis=self.basis.loosened(level))

    def preconditioned(self) -> Chart:
        return _PreconditionedChart(self.basis, self.bins, self.size)


class _PreconditionedChart(BasisChart):
    """Parameters p in which the roughness is well conditioned, so that a finer basis slows no optimiser down.

    Let T be the Fisher form, S the overlaps, and V a guess at the potential that the multipliers will make,
    which grows away from the mass. With T + S V = L Lᵀ the weights are L⁻ᵀ p, and for a local basis about
    its absolute value.
    """

    factor: banded.Factor
    overlaps: Float[Array, "2*B-1 N"]
    is_free: Bool[Array, " N"]

    def __init__(self, basis: Basis, bins: Bins, size: int):
        self.basis, self.bins, self.functions = basis, bins, size
        # Any factor gives the same roots, so no derivative needs to pass through it.
        basis, bins = jax.lax.stop_gradient((basis, bins))
        overlaps, fisher = basis.pair_integrals()
        fisher += basis.potential()
        potential, self.is_free = 1.0, jnp.ones(size, bool)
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

    def _weights(self, parameters: Parameters) -> Float[Array, " N"]:
        u = jnp.where(self.is_free, self.factor.backward(parameters * jax.lax.rsqrt(self.factor.pivots)), 0.0)
        return u if self.local_basis is None else u**2 * jax.lax.rsqrt(u**2 + _ABS_SMOOTHING**2)

    def _parameters(self, weights: Float[Array, " N"]) -> Parameters:
        u = weights * jax.lax.rsqrt(weights @ banded.matvec(self.overlaps, weights))
        if self.local_basis is not None:
            u = jnp.sqrt(u * (u + jnp.sqrt(u**2 + 4 * _ABS_SMOOTHING**2)) / 2)
        return jnp.sqrt(self.factor.pivots) * (
            self.factor.columns.T * banded.neighbours(u, self.factor.columns.shape[1])
        ).sum(0)

    def start(self, attempt: Attempt) -> Parameters:
        shift, log_width = (2 * attempt.uniform((2,)) - 1) * ((attempt.number > 0) | (attempt.seed > 0))
        fresh = self._parameters(self.basis.guess(self.bins, shift / 2, jnp.exp(log_width)))
        if self.local_basis is not None:
            return fresh
        fresh += _JITTER * shift * (attempt.uniform((self.size,)) - 0.5) / self.size**0.5
        # |r| has the same density as r, but no sign change to trap the descent.
        folded = self.encode(self.decode(jnp.where(attempt.has_best, attempt.best, fresh)), _RESTART_SHARE)
        return jnp.where(attempt.has_best & (attempt.number > 0), folded, fresh)

    def natural_steps(self, parameters: Parameters) -> Parameters:
        return jnp.full(self.size, _NATURAL_STEP)

    def loosened(self, level: Int[Array, ""]) -> Chart:
        basis = self.basis.loosened(level)
        return self if basis is self.basis else _PreconditionedChart(basis, self.bins, self.size)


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
        basis = self.basis(scaling, components)
        return BasisChart(basis, bins_of(scaling), len(basis.weights_for(jnp.ones_like)))
