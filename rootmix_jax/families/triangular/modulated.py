"""Hats times the root of the reference: the default family on a fitted reference's normal scores.

With f = g h², the relative Fisher information is 4 ∫ g h′². A constant h is the reference itself.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.densities.scalar import ScalarMixture
from rootmix_jax.densities.scores.modulated import ModulatedMixture, ModulatedRoot
from rootmix_jax.families.basis import Band, BasisFamily
from rootmix_jax.families.family import PRESSING, Bounds, Normal
from rootmix_jax.families.grading import centred_on_detail
from rootmix_jax.families.triangular.hats import Hats
from rootmix_jax.families.triangular.knots import default_knots, holds_cuts
from rootmix_jax.kernels.regions import modulated
from rootmix_jax.kernels.regions.interval import normal_pdf, standard_mass
from rootmix_jax.specs.base import Candidate, Frame, Shape
from rootmix_jax.statement.mesh import PAST_FARTHEST, REACH, farthest_score, knot_count
from rootmix_jax.statement.peak import LogSlope, modulated_ratios
from rootmix_jax.units.details import bins_of, guessed_density
from rootmix_jax.units.scaling import Scaling

_MOMENTS_REACH = 9.0
"""In scores: the farthest knot, unless a stated point lies beyond. A longer one admits heavier tails, but
makes the outer cells so wide that their quadrature is inexact."""


class ModulatedFamily(BasisFamily):
    """For scores w, whose reference is N(0, 1).

    Attributes:
        support: in scores. A finite end is a free edge.
    """

    support: Float[Array, "2"] = eqx.field(default_factory=lambda: np.array([-np.inf, np.inf]))

    least_components: ClassVar[int] = 16
    is_local: ClassVar[bool] = True
    needs_reference: ClassVar[bool] = True

    def inherited(self) -> "ModulatedFamily":
        return ModulatedFamily()

    def default_components(self, numbers: int, event_shape: Shape = ()) -> int:
        return knot_count(numbers)

    def example(self, components: int, event_shape: Shape) -> ModulatedMixture:
        knots = jnp.linspace(-REACH, REACH, components)
        return ModulatedMixture(knots, jnp.ones(components), jnp.zeros(()), jnp.ones(()), jnp.ones(2))

    def adjusted(self, scaling: Scaling) -> Scaling:
        return centred_on_detail(scaling)

    def basis(self, scaling: Scaling, components: int) -> "_ModulatedHats":
        frame, support = Frame(scaling.centre[0], scaling.scale[0]), jnp.asarray(self.support, float)
        reach = jnp.maximum(REACH, abs(frame.centre) + scaling.extent[0] + PAST_FARTHEST)
        cuts = abs(jnp.concatenate([jnp.zeros(1), *map(jnp.ravel, scaling.hints.cuts)]))
        needed = jnp.maximum(jnp.where(cuts < jnp.inf, cuts, 0.0).max() + PAST_FARTHEST, _MOMENTS_REACH)
        reach = jnp.minimum(jnp.minimum(reach, needed), farthest_score())
        is_open = ~(abs(support) < reach)
        ends = jnp.where(is_open, reach * np.array([-1, 1]), support)
        knots = default_knots(ends[None], scaling, components)
        places, loc, scale = frame.standardise(knots), -frame.centre / frame.scale, 1 / frame.scale
        # The first guess of h is the ratio of two guesses: from the stated masses, and from the reference's.
        bins = bins_of(scaling)
        left, right = (
            jnp.where(bins.side == side, ends[index], frame.centre + frame.scale * edge)
            for index, side, edge in ((0, -1, bins.left), (1, 1, bins.right))
        )
        masses = jnp.where(bins.right > bins.left, standard_mass(left, right) / standard_mass(*ends), 0.0)
        baseline = guessed_density(bins._replace(mass=jnp.maximum(masses, 0.0)), places)
        return _ModulatedHats(
            knots,
            places,
            jnp.ones(components - 1, bool),
            jnp.zeros(components, bool),
            1.0 * is_open,
            holds_cuts(1, scaling, components),
            loc=loc,
            scale=scale,
            baseline=jax.lax.stop_gradient(baseline),
        )


class _ModulatedHats(Hats):
    """bᵢ = √g hatᵢ, with g = N(loc, scale²). At an open end, whose sensitivity is 1, the last hat stays 1."""

    loc: Float[Array, ""] = eqx.field(kw_only=True)
    scale: Float[Array, ""] = eqx.field(kw_only=True)
    baseline: Float[Array, " R"] = eqx.field(kw_only=True)

    def root(self, weights: Float[Array, " R"]) -> Any:
        return ModulatedRoot(self.places, weights, self.loc, self.scale, self.sensitivities)

    @property
    def _scores(self) -> Float[Array, " R"]:
        return (self.places - self.loc) / self.scale

    @property
    def _cell_forms(self) -> tuple[Float[Array, "3 R"], Float[Array, " R-1"]]:
        return modulated.cell_forms(self._scores, self._widths / self.scale, self.sensitivities)

    def cell_masses(self) -> Float[Array, "3 R"] | None:
        return self._cell_forms[0] if self.holds_cuts else None

    def pair_integrals(self) -> tuple[Band, Band]:
        """With the relative information in place of the Fisher information."""
        forms, means = self._cell_forms
        widths = jnp.maximum(self._widths, jnp.finfo(means.dtype).eps * 1e-3)
        stiffness = jnp.pad(4 * jnp.where(self._widths > 0, means / self.scale, 1.0) / widths, (0, 1))
        return modulated.band_of(forms), jnp.stack([stiffness + jnp.pad(stiffness[:-1], (1, 0)), -stiffness])

    def relative_form(self, reference: Normal) -> Band:
        return self.scale**2 * self.pair_integrals()[1].at[0].set(0.0)

    @property
    def edge_sides(self) -> Float[Array, " R"]:
        return super().edge_sides * jnp.where(np.arange(len(self.places)) == 0, *(1 - self.sensitivities))

    def monotone_ratios(self, log_slope: LogSlope) -> Float[Array, "3 R"]:
        return modulated_ratios(self.places, lambda z: log_slope(z) + ((z - self.loc) / self.scale) ** 2 / 2)

    def pair_measures(self, measure: Callable[[Candidate], Array]) -> Float[Array, "M 2 R"]:
        masses, count = self.pair_integrals()[0], len(self.places)
        past = modulated.RULE_TAIL * self.scale * self.sensitivities
        z = jnp.concatenate([self.places[:1] - past[0], self.places, self.places[-1:] + past[1]])
        squares = jnp.stack([z[:-2], z[1:-1], z[2:]], 1)
        # Each product b₁ b₂ on its two cells, by its two factors at their three corners.
        factors = np.zeros((2, count, 2, 3), z.dtype)
        factors[0, :, :, 1] = factors[0, 0, :, 0] = factors[0, -1, :, 2] = 1
        factors[1, :, 0, 1] = factors[1, :, 1, 2] = 1
        corners = jnp.stack([squares, squares[:, np.array([1, 1, 2])]])
        # Those of no mass are measured as the heaviest is.
        is_real = masses > jnp.finfo(z.dtype).tiny ** 0.8
        corners = jnp.where(is_real[..., None], corners, squares[masses[0].argmax()]).reshape(-1, 3)
        sizes, factors = jnp.where(is_real, masses, 1.0).ravel(), jnp.asarray(factors.reshape(-1, 2, 3))

        def of_product(corners: Array, factors: Array, size: Array) -> Array:
            return measure(Candidate(_Product(corners, factors, self.loc, self.scale, size)))

        values = jax.vmap(of_product, out_axes=1)(corners, factors, sizes)
        return values.reshape(len(values), *masses.shape) * jnp.where(is_real, masses, 0.0)

    def weights_for(self, amplitude: Callable[[Array], Array]) -> Float[Array, " R"]:
        return amplitude(self.places) * jax.lax.rsqrt(self._reference_heights)

    @property
    def _reference_heights(self) -> Float[Array, " R"]:
        return jax.lax.stop_gradient(normal_pdf(jnp.clip(self._scores, -REACH, REACH)))

    def taper(self) -> Float[Array, " R"]:
        return jnp.sqrt(self._reference_heights / self.baseline)

    def bounds(self, weights: Float[Array, " R"]) -> Bounds:
        outer, w = np.array([0, -1]), self._scores
        mass = weights**2 @ self.pair_integrals()[0][0]
        tails = self.sensitivities * weights[outer] ** 2 * normal_pdf(w[outer])
        narrowest = jnp.where(self._widths > 0, self._widths, jnp.inf).min(keepdims=True)
        distance = abs(self.places[outer]).max(keepdims=True)
        return Bounds(narrowest, distance, jnp.array(False), (tails > PRESSING * mass).any())


class _Product(ScalarMixture):
    """bᵢ bⱼ as a density. Its measures are the entries of quadratic forms."""

    corners: Float[Array, "3"]
    factors: Float[Array, "2 3"]
    loc: Float[Array, ""]
    scale: Float[Array, ""]
    mass: Float[Array, ""]

    @property
    def _window(self) -> tuple[Array, Array]:
        return self.corners[0], self.corners[2]

    @property
    def _breaks(self) -> Array:
        return self.corners

    def _affine(self, shift: Array, scale: Array) -> "_Product":
        corners, loc = shift + scale * self.corners, shift + scale * self.loc
        return dataclasses.replace(self, corners=corners, loc=loc, scale=scale * self.scale)

    def _on_side(self, side: int, x: Array) -> Array:
        start, stop = self.corners[side], self.corners[side + 1]
        t = (x - start) / jnp.where(stop > start, stop - start, 1.0)
        first, second = (row[side] * (1 - t) + row[side + 1] * t for row in self.factors)
        return first * second * normal_pdf((x - self.loc) / self.scale) / (self.scale * self.mass)

    def _pdf(self, x: Array) -> Array:
        left, peak, right = self.corners
        inside = jnp.clip(x, left, right)
        # A point on a corner belongs to the cell after it, which decides its derivatives.
        value = jnp.where((x < peak) | (peak == right), self._on_side(0, inside), self._on_side(1, inside))
        return jnp.where((x < left) | (x > right), 0.0, value)

    def _log_prob(self, x: Array) -> Array:
        return jnp.log(self._pdf(x))

    def _between(
        self, side: int, lower: Any, upper: Any, count: int = modulated.NODES
    ) -> tuple[Array, Array]:
        low, high = (jnp.clip(x, *self.corners[side : side + 2])[..., None] for x in (lower, upper))
        t, weights = modulated.unit_rule(count, self.corners)
        nodes = low + (high - low) * t
        return nodes, jnp.maximum(high - low, 0.0) * weights * self._on_side(side, nodes)

    def _mass_inside(self, lower: Array, upper: Array) -> Array:
        # As a share of the whole by the same rule, which is not exact on an outer cell.
        part, whole = (
            self._between(0, *ends)[1].sum(-1) + self._between(1, *ends)[1].sum(-1)
            for ends in ((lower, upper), self._window)
        )
        return part / whole

    def _rule(self, refined: bool) -> tuple[Array, Array]:
        nodes, weights = map(
            jnp.stack,
            zip(*(self._between(side, *self._window, modulated.RULE_NODES) for side in (0, 1)), strict=True),
        )
        # A side of no width borrows the other's points, since a function may be infinite at an end.
        return jnp.where(jnp.diff(self.corners)[:, None] > 0, nodes, nodes[::-1]), weights
