"""Fixed functions bᵢ, for a root r = Σ vᵢ bᵢ of which only the weights are solved for."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.densities.base import Root, Tandem
from rootmix_jax.families.family import Bounds, Normal
from rootmix_jax.inputs import Record
from rootmix_jax.kernels import banded
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.statement.peak import LogSlope
from rootmix_jax.statement.survey import half_lines
from rootmix_jax.units.details import RoughBins, guessed_density

Band = Float[Array, "B N"]
"""A symmetric matrix over the basis, laid out as in `kernels.banded`."""

_LEAST_WARM_SHARE = 1e-3
"""A warm start keeps this share of the first guess: where a root is zero, nothing has a gradient."""


class Basis(Record):
    """Fixed functions bᵢ in standard units."""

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

    def guess(
        self, bins: RoughBins, shift: Array | float = 0.0, width: Array | float = 1.0
    ) -> Float[Array, " N"]:
        """The weights of a root with about the masses of these bins, or of one moved and widened."""
        return self.taper() * self.weights_for(lambda z: jnp.sqrt(guessed_density(bins, (z - shift) / width)))

    def weights_near(
        self, root: Root, bins: RoughBins, guess_share: float = _LEAST_WARM_SHARE
    ) -> Float[Array, " N"]:
        """Those of any root's absolute value, with this share of the `guess`."""
        weights, guess = self.weights_for(lambda z: jnp.exp(root.log_prob(z) / 2)), self.guess(bins)
        weights = jnp.nan_to_num(weights / positive_or(abs(weights).max(), 1.0))
        return weights + guess_share * guess / abs(guess).max()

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
    ripple: ClassVar[float | None] = None
    """That of an `Order`. None if the ratio of two weights alone decides the slope between them."""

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

    def unit_guess(self, bins: RoughBins) -> Float[Array, " N"]:
        """The `guess`, at unit mass."""
        guess = self.guess(bins)
        return guess * jax.lax.rsqrt(banded.values_of(self.overlaps, guess))

    @abc.abstractmethod
    def pdf(self, w: Float[Array, " M"]) -> Float[Array, "B N M"]: ...

    @abc.abstractmethod
    def probability(self, lower: Array, upper: Array) -> Float[Array, "B N M"]: ...

    def probability_beyond(self, w: Array, is_upper: Any) -> Float[Array, "B N M"]:
        return self.probability(*half_lines(w, is_upper))

    def probability_outside(self, lower: Array, upper: Array) -> Float[Array, "B N M"]:
        return self.probability_beyond(lower, False) + self.probability_beyond(upper, True)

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
