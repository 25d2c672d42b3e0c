"""Hats under the weight φ: the default basis on a reference's normal scores w.

With f = φ h², the relative Fisher information is 4 ∫ φ h′². A constant h is the reference itself.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import greatest, stop_gradient, summed, xp
from rootmix_jax.densities.base import Tandem
from rootmix_jax.densities.scores.modulated import ModulatedMixture, ModulatedRoot
from rootmix_jax.families.basis import Band
from rootmix_jax.families.family import PRESSING, Bounds, Normal
from rootmix_jax.families.fixed import BasisFamily
from rootmix_jax.families.triangular.hats import Hats
from rootmix_jax.families.triangular.knots import named_points
from rootmix_jax.families.triangular.on_scores import REACH, knot_count, laid_out, stiffness
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import hats
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.kernels.regions import cells, modulated
from rootmix_jax.kernels.regions.interval import normal_pdf
from rootmix_jax.specs.base import Shape
from rootmix_jax.statement.conditions import Points
from rootmix_jax.statement.fitting import Reference
from rootmix_jax.statement.peak import LogSlope, modulated_ratios
from rootmix_jax.units.details import RoughBins
from rootmix_jax.units.scaling import Scaling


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
        knots = xp.linspace(-REACH, REACH, components)
        return ModulatedMixture(knots, xp.ones(components), xp.zeros(()), xp.ones(()), xp.ones(2))

    def adjusted(self, scaling: Scaling) -> Scaling:
        return scaling._replace(centre=xp.zeros(1), scale=xp.ones(1))  # Scores are standard units already.

    def basis(self, scaling: Scaling, components: int) -> "ModulatedHats":
        cuts, others, holds_cuts = named_points(scaling, 1, components)
        support = xp.asarray(self.support, float)
        layout = laid_out(support, xp.append(cuts, others), scaling.hints.points(), others, components)
        return ModulatedHats.of(*layout, holds_cuts)


class _Integrals(NamedTuple):
    """Over each cell. They are kept, since tracing them again is slow."""

    widths: Float[Array, " R-1"]
    mean_weights: Float[Array, " R-1"]
    masses: Float[Array, "3 R"]
    overlaps: Band


class Summary(NamedTuple):
    """Of φ h² at unit mass."""

    mixture: ModulatedMixture
    mass: Float[Array, ""]
    """The mass of the heights before they were normalised."""
    relative_information: Float[Array, ""]
    """4 ∫ φ h′²."""
    fisher_information: Float[Array, ""]
    """∫ φ (2 h′ − w h)², on the scores."""
    bounds: Bounds


class ModulatedHats(Hats):
    """At an open end, whose sensitivity is 1, the outer hat stays 1."""

    integrals: _Integrals
    first_guess: Float[Array, " R"]

    is_relative: ClassVar[bool] = True

    @staticmethod
    def of(knots: Array, tails: Float[Array, "2"], guess: Array, holds_cuts: bool = True) -> "ModulatedHats":
        widths = xp.diff(knots)
        forms, mean_weights = modulated.cell_forms(knots, widths, tails)
        integrals = _Integrals(widths, mean_weights, forms, hats.band_of(forms))
        connected: Any = np.ones(len(widths), bool)
        is_pinned: Any = np.zeros(len(knots), bool)
        return ModulatedHats(
            knots, knots, connected, is_pinned, knots[:0], tails, holds_cuts, integrals, guess
        )

    def _weight(self, z: Array) -> Array:
        return normal_pdf(z)

    @property
    def _tails(self) -> Float[Array, "2"]:
        return modulated.RULE_TAIL * self.sensitivities

    @property
    def _nodes(self) -> int:
        return modulated.RULE_NODES

    @property
    def widths(self) -> Float[Array, " R-1"]:
        return self.integrals.widths

    @property
    def cell_masses(self) -> Float[Array, "3 R"]:
        return self.integrals.masses

    @property
    def overlaps(self) -> Band:
        return self.integrals.overlaps

    def fisher_form(self, weights: Any = None) -> Band:
        """Of the relative information, or with other `weights` than each cell's mean of φ."""
        weights = self.integrals.mean_weights if weights is None else weights
        couplings = -xp.pad(4 * weights / positive_or(self.widths, epsilon() / 1000), (0, 1))
        return xp.stack([0 * couplings, couplings])

    def relative_form(self, reference: Normal) -> Band:
        return self.fisher_form()

    def objective(self, reference: Reference, points: Points, w: Array) -> Band:
        """That form, with the weights and the ends that a fitted reference asks for. `w` is the points'."""
        weights = self.integrals.mean_weights
        if (starts := reference.power_law_starts) is not None:
            is_past = xp.stack([-self.places[:-1], self.places[1:]]) > starts[:, None]
            weights = xp.maximum(weights, normal_pdf(xp.where(xp.isinf(starts), 0.0, starts)) @ is_past)
        if reference.has_mean:
            weights = weights * stiffness(points, w, self.places[:-1] + self.widths / 2)
        form = self.fisher_form(weights)
        if reference.edge_rates is None:
            return form
        # A multiple of f at a free edge sets its natural boundary condition. The problem stays convex.
        ends, index = self.places[np.array([0, -1])], np.arange(len(self.places))
        rates = (1 - self.sensitivities) * reference.edge_rates
        first, last = 2 * rates * normal_pdf(ends)
        edges = first * (index == 0) - last * (index == index[-1])
        # A constant, since the mass is fixed. It outweighs the edges' terms, so the form stays positive.
        shift, (own, shared) = stop_gradient(rates**2 + 2 * abs(rates)).sum(), self.overlaps
        row_sums = own + shared + xp.pad(shared[:-1], (1, 0))
        return xp.stack([edges + shift * row_sums, form[1] + shift * shared])

    def monotone_ratios(self, log_slope: LogSlope) -> Float[Array, "3 R"]:
        return modulated_ratios(self.places, lambda w: log_slope(w) + w**2 / 2)

    @property
    def edge_sides(self) -> Float[Array, " R"]:
        return super().edge_sides * xp.where(np.arange(len(self.places)) == 0, *(1 - self.sensitivities))

    def root(self, weights: Float[Array, " R"]) -> Any:
        return ModulatedRoot(self.places, weights, xp.zeros(()), xp.ones(()), self.sensitivities)

    def weights_for(self, amplitude: Callable[[Array], Array]) -> Float[Array, " R"]:
        scores = stop_gradient(xp.clip(self.places, -REACH, REACH))
        return amplitude(self.places) / xp.sqrt(normal_pdf(scores))

    def guess(
        self, bins: RoughBins, shift: Array | float = 0.0, width: Array | float = 1.0
    ) -> Float[Array, " R"]:
        return self.first_guess * xp.exp(shift * xp.tanh(stop_gradient(self.places) / width))

    def unit_guess(self, bins: RoughBins) -> Float[Array, " R"]:
        return self.first_guess

    def summary(self, weights: Float[Array, " R"]) -> Summary:
        knots, widths, mass, outer = self.places, self.widths, self.mass(weights), np.array([0, -1])
        heights, (t, shares) = weights / xp.sqrt(mass), cells.unit_rule(cells.NODES, weights.dtype)
        rises, ends = xp.diff(heights), abs(knots[outer])
        w, h = knots[:-1] + widths * t[:, None], heights[:-1] + rises * t[:, None]
        slopes = 2 * rises / positive_or(widths, 1.0)
        terms = shares[:, None] * widths * normal_pdf(w) * xp.stack([slopes + 0 * w, slopes - w * h]) ** 2
        relative, fisher = summed(terms.sum(1))
        # Beyond an open end, ∫ w² φ by Mills's ratio.
        at_open_ends = self.sensitivities * heights[outer] ** 2 * normal_pdf(ends)
        fisher = fisher + at_open_ends @ (ends + 1 / xp.maximum(ends, REACH))
        narrowest, is_pressing = -greatest(-positive_or(widths, np.inf)), (at_open_ends > PRESSING).any()
        bounds = stop_gradient(Bounds(narrowest, ends.max(), xp.array(False), is_pressing))
        mixture = ModulatedMixture(knots, heights, xp.zeros(()), xp.ones(()), self.sensitivities)
        return Summary(mixture, mass, relative, fisher, bounds)

    def tandem(self, root: Any) -> Tandem:
        summary = self.summary(root.heights)
        return Tandem(summary.mixture, summary.fisher_information, xp.log(summary.mass))

    def bounds(self, weights: Float[Array, " R"]) -> Bounds:
        return self.summary(weights).bounds

    def restored(self, density: Any, centre: Array, scale: Array) -> Any:
        return density  # Its standard units are the scores themselves.
