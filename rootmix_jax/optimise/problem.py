"""A request as one smooth programme: minimise cost(x) with lower <= constraints(x) <= upper."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.densities.base import Tandem
from rootmix_jax.families.family import Chart, Normal, Parameters
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.optimise.objectives import OBJECTIVES, relative_information
from rootmix_jax.specs.base import Candidate, Constraint, Loss
from rootmix_jax.statement.conditions import with_leak

_LEAST_STIFFNESS = 0.03
"""Moving a mass m costs about m, so its logarithm is weighted by √m. Below 1e-3 it would be ignored."""
_COST_FLOOR = 0.5
"""Added under the cost's logarithm, which would otherwise reward spreading out without end."""


class Constraints(eqx.Module):
    """All constraints as one vector, on a scale where a miss of `tol * stiffness` is tolerable.

    Masses and densities enter by their logarithm: that meets small ones to relative accuracy, and gives a
    gradient where a start has almost no mass.
    """

    measures: tuple[Callable[[Candidate], Array], ...]
    units: Float[Array, " M"]
    stiffness: Float[Array, " M"]
    least: Float[Array, " M"]
    most: Float[Array, " M"]
    """The limits on the measures."""
    sizes: Float[Array, " M"]
    """What a miss of each measure is relative to."""
    lower: Float[Array, " M"]
    upper: Float[Array, " M"]
    """The limits on their `link`."""
    layout: tuple[tuple[int, bool], ...] = eqx.field(static=True)
    """Each constraint's number of entries, and whether it is relative."""
    idle: tuple[int, ...] = eqx.field(static=True)
    are_linear: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, constraints: Sequence[Constraint], tol: Float[Array, ""] | float):
        self.idle = tuple(constraint.idle for constraint in constraints)
        self.measures = tuple(constraint.measure for constraint in constraints)
        self.are_linear = tuple(constraint.linear for constraint in constraints)
        self.layout = tuple((constraint.lower.size, constraint.relative) for constraint in constraints)
        lower, upper, units = (
            _joined([jnp.broadcast_to(getattr(c, name), c.lower.shape) for c in constraints])
            for name in ("lower", "upper", "unit")
        )
        is_relative = self._is_relative
        self.units = jax.lax.stop_gradient(units) + is_relative * 10 * math.sqrt(jnp.finfo(units.dtype).tiny)
        if is_relative.any():
            least, most = with_leak(lower, upper, tol)
            lower, upper = jnp.where(is_relative, least, lower), jnp.where(is_relative, most, upper)
        level = jnp.where(is_relative, jnp.where(upper < jnp.inf, upper, lower), 1.0)
        self.least, self.most = lower, upper
        self.sizes = jax.lax.stop_gradient(self.units + jnp.where(is_relative, positive_or(level, 1.0), 0.0))
        self.stiffness = jax.lax.stop_gradient(jnp.sqrt(jnp.clip(level, _LEAST_STIFFNESS**2, 1.0)))
        self.lower, self.upper = (
            jnp.where(jnp.isfinite(limit), self.link(jnp.where(jnp.isfinite(limit), limit, 1.0)), limit)
            for limit in (lower, upper)
        )

    @property
    def _is_relative(self) -> Bool[np.ndarray, " M"]:
        return np.array([is_relative for size, is_relative in self.layout for _ in range(size)], bool)

    def link(self, values: Float[Array, " M"]) -> Float[Array, " M"]:
        """Measures on the scale that the search works in."""
        is_relative = self._is_relative
        if not is_relative.any():
            return values / self.units
        if is_relative.all():
            return self.stiffness * jnp.log(values + self.units)
        logarithms = self.stiffness * jnp.log(jnp.where(is_relative, values, 0.0) + self.units)
        return jnp.where(is_relative, logarithms, values / jnp.where(is_relative, 1.0, self.units))

    def measure(self, candidate: Candidate) -> Float[Array, " M"]:
        """Every constrained quantity."""
        return _joined([measure(candidate) for measure in self.measures])

    def __call__(self, candidate: Candidate) -> Float[Array, " M"]:
        return self.link(self.measure(candidate))

    def violations(self, values: Float[Array, " M"]) -> Float[Array, " M"]:
        """How far each value lies outside its band, in the units that `tol` judges."""
        return abs(values - jnp.clip(values, self.lower, self.upper)) / self.stiffness

    def excess(self, values: Float[Array, " M"], multipliers: Float[Array, " M"]) -> Float[Array, " M"]:
        """Each value less its active limit, and zero where it is slack."""
        is_upper = (multipliers > 0) | (self.lower == self.upper)
        is_active = is_upper | (multipliers < 0)
        return jnp.where(is_active, values - jnp.where(is_upper, self.upper, self.lower), 0.0)

    @property
    def is_kept(self) -> Bool[np.ndarray, " _"]:
        """Which entries these are of all that were stated, the idle ones included."""
        counts = [n for (size, _), idle in zip(self.layout, self.idle, strict=True) for n in (size, idle)]
        return np.repeat(np.arange(len(counts)) % 2 == 0, np.array(counts, int))

    def split(self, values: Float[Array, " M"]) -> list[Array]:
        """One piece for each constraint."""
        return jnp.split(values, np.cumsum([size for size, _ in self.layout], dtype=int))[:-1]


def _joined(parts: Sequence[Array]) -> Float[Array, " M"]:
    return jnp.concatenate([jnp.ravel(part) for part in parts]) if parts else jnp.zeros(0)


class Evaluation(NamedTuple):
    """The programme's functions at one point."""

    cost: Float[Array, ""]
    values: Float[Array, " M"]


class Optimum(NamedTuple):
    """A point that meets the Karush-Kuhn-Tucker conditions."""

    parameters: Parameters
    multipliers: Float[Array, " M"]
    cost: Float[Array, ""]
    """Its derivative comes from the multipliers (the envelope theorem), and needs no linear solve."""


class Found(NamedTuple):
    """The end of a search."""

    optimum: Optimum
    """As a function of the problem's numbers."""
    level: Int[Array, ""]
    is_converged: Bool[Array, ""]
    steps: Int[Array, ""]
    trace: Float[Array, "K 3"]
    """Snapshots of the step count, the cost and the violation."""


class Problem(eqx.Module):
    """Everything that the search needs, in standard units."""

    chart: Chart
    constraints: Constraints
    losses: tuple[Loss, ...]
    axis_weights: Float[Array, "*event"]
    objective_factor: Float[Array, ""]
    objective: str = eqx.field(static=True)
    has_bands: bool = eqx.field(static=True)
    reference: Normal | None = None

    @property
    def is_convex(self) -> bool:
        """Whether the plain Fisher information is minimised, under constraints linear in the density."""
        is_plain = self.objective == "fisher" and not self.losses and self.reference is None
        return is_plain and all(self.constraints.are_linear)

    def candidate(self, parameters: Parameters) -> tuple[Candidate, Tandem]:
        """The density that the parameters stand for."""
        root = self.chart.decode(parameters)
        tandem = self.chart.tandem(root)
        return Candidate(tandem.mixture, root, tandem.log_mass), tandem

    def roughness(self, candidate: Candidate, tandem: Tandem) -> Float[Array, ""]:
        """The objective in standard units."""
        if self.reference is not None:
            edges = self.chart.edge_term(tandem.mixture, self.reference.mean)
            return relative_information(candidate.root, tandem, self.reference) + 2 * edges
        return OBJECTIVES[self.objective].measure(tandem, self.axis_weights)

    def cost(self, roughness: Float[Array, ""], candidate: Candidate) -> Float[Array, ""]:
        """An increasing function of the objective plus the losses, whose changes are about relative ones."""
        if self.losses:
            total = roughness + sum(loss.measure(candidate) for loss in self.losses) / self.objective_factor
            return total * jax.lax.stop_gradient(self.objective_factor / self.cost_unit(total))
        return self.cost_of(roughness)

    def cost_of(self, roughness: Float[Array, ""]) -> Float[Array, ""]:
        """The cost where there are no losses."""
        return jnp.log(roughness + _COST_FLOOR) if self._is_logarithmic else roughness

    @property
    def _is_logarithmic(self) -> bool:
        return OBJECTIVES[self.objective].is_positive and not self.losses

    def cost_unit(self, cost: Float[Array, "..."]) -> Float[Array, "..."]:
        """The change in the caller's objective for a unit change in the cost."""
        if self._is_logarithmic:
            return self.objective_factor * jnp.exp(cost)
        return self.objective_factor + sum(loss.size for loss in self.losses)

    def objective_value(self, cost: Float[Array, "..."]) -> Float[Array, "..."]:
        """The caller's objective at this cost. For entropy, up to a constant."""
        if self._is_logarithmic:
            return self.objective_factor * (jnp.exp(cost) - _COST_FLOOR)
        return cost * self.cost_unit(cost)

    def multiplier_units(self, optimum: Optimum) -> Float[Array, " M"]:
        """Factors from the multipliers of the cost and `link` to those of the roughness and measures."""
        constraints = self.constraints
        active = jnp.where(optimum.multipliers > 0, constraints.most, constraints.least)
        active = jnp.where(jnp.isfinite(active), active, constraints.sizes)
        slopes = jax.jvp(constraints.link, (active,), (jnp.ones_like(active),))[1]
        return slopes * self.cost_unit(optimum.cost) / self.objective_factor

    def __call__(self, parameters: Parameters) -> Evaluation:
        candidate, tandem = self.candidate(parameters)
        return Evaluation(
            self.cost(self.roughness(candidate, tandem), candidate), self.constraints(candidate)
        )

    def loosened(self, level: Array) -> "Problem":
        """The same problem with the chart's default limits eased."""
        return eqx.tree_at(lambda problem: problem.chart, self, self.chart.loosened(level))
