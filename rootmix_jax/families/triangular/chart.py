"""The heights of a triangular root as a function of parameters in which the roughness is well conditioned.

Let K be the stiffness matrix, M the lumped mass matrix, and V a guess at the potential that the multipliers
will make, which grows away from the mass. With K + M V = LᵀL the heights are about |L⁻¹ p|. L is bidiagonal,
so this costs O(R), and finer knots do not slow any optimiser down.
"""

from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.densities.base import Density, Root
from rootmix_jax.densities.triangular_root import TriangularRootMixture
from rootmix_jax.families.family import Attempt, Bounds, Chart, Parameters
from rootmix_jax.kernels import hats
from rootmix_jax.specs.base import Frame
from rootmix_jax.specs.hints import positive_or
from rootmix_jax.units.scaling import Scaling

AnyDensity = TypeVar("AnyDensity", bound=Density)

_CURVATURE = 6.0
"""The cost's Hessian is about this multiple of K + M V."""
_NATURAL_STEP = 0.25
_FOLD = 1e-2
"""Below this |u| is rounded off, so that a height of zero, as in an empty bin, is a smooth minimum."""
_FAR = 20.0
"""The distance from the mass, in scales, at which V stops growing."""
_PRESSING = 1e-4
"""A cut shapes the answer if I would fall at this relative rate as the cut moved out."""


class Grid(NamedTuple):
    """Knots in the caller's units, and what holds on them."""

    knots: Float[Array, " R"]
    connected: Bool[Array, " R-1"]
    is_pinned: Bool[Array, " R"]
    """Where the root is zero."""
    is_cut: Bool[Array, "2"]
    """Whether the first and the last knot stop short of the support's ends."""


class TriangularChart(Chart):
    """uᵢ = carryᵢ uᵢ₋₁ + gainᵢ pᵢ and heights ≈ |u|. Repeated knots share one height, so r cannot jump."""

    grid: Grid
    z: Float[Array, " R"]
    """The knots in standard units."""
    carry: Float[Array, " R"]
    gain: Float[Array, " R"]
    places: Float[Array, " P"]
    masses: Float[Array, " P"]
    """Where a start puts its mass, and how much."""

    def __init__(self, grid: Grid, scaling: Scaling):
        frame = Frame(scaling.centre[0], scaling.scale[0])
        self.grid, self.z = grid, frame.standardise(grid.knots)
        places, masses = jnp.zeros(1), jnp.ones(1)
        if (local_masses := scaling.local_masses) is not None:
            places = jnp.append(places, frame.standardise(local_masses.x[:, 0]))
            masses = jnp.append(masses, local_masses.mass[:, 0] / 10)
        # Any factor gives the same roots, so no derivative needs to pass through it.
        z, self.places, self.masses = jax.lax.stop_gradient((self.z, places, masses))
        distances = jnp.where(self.masses > 0, abs(z[:, None] - self.places), _FAR).min(1, initial=_FAR)
        self.carry, self.gain = _factor(z, grid, (1 + distances**2 / 4) ** 1.5 / 4)

    @property
    def size(self) -> int:
        return self.z.shape[-1]

    @property
    def default_starts(self) -> int:
        # Fisher information is convex in the density, so linear specifications leave one minimum.
        return 1

    def _heights(self, parameters: Parameters) -> Float[Array, " R"]:
        def step(before: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
            value = terms[0] * before + terms[1]
            return value, value

        carry, gain = jax.lax.stop_gradient((self.carry, self.gain))
        u = jax.lax.scan(step, jnp.zeros((), gain.dtype), (carry, gain * parameters))[1]
        return u**2 * jax.lax.rsqrt(u**2 + _FOLD**2)

    def _parameters(self, heights: Float[Array, " R"]) -> Parameters:
        heights = jnp.where(self.grid.is_pinned, 0.0, heights)
        heights *= hats.normalising_factor(hats.cells_of(self.z, heights, self.grid.connected))
        u = jnp.sqrt(heights * (heights + jnp.sqrt(heights**2 + 4 * _FOLD**2)) / 2)
        return (u - self.carry * jnp.roll(u, 1)) / positive_or(self.gain, jnp.inf)

    def decode(self, parameters: Parameters) -> TriangularRootMixture:
        return TriangularRootMixture(self.z, self._heights(parameters), self.grid.connected)

    def restored(self, density: AnyDensity, centre: Array, scale: Array) -> AnyDensity:
        """Mapping the knots back would round them, and so move the support's ends."""
        return eqx.tree_at(lambda d: d.knots, density.affine(centre, scale), self.grid.knots)

    def encode(self, root: Root) -> Parameters:
        if isinstance(root, TriangularRootMixture):
            heights = jnp.interp(self.z, root.knots, root.heights)
        else:
            heights = root.amplitude(self.z)
        # Where a root is exactly zero, no specification has a gradient.
        floor = 1e-6 * self._guess(jnp.zeros(()), jnp.ones(()))
        return self._parameters(jnp.maximum(heights / positive_or(heights.max(), 1.0), floor))

    def _guess(self, shift: Array, width: Array) -> Float[Array, " R"]:
        """Bumps where mass is asked for, brought down to zero at the pinned knots."""
        z = self.z
        bumps = jnp.exp(-(((z[:, None] - self.places - shift) / width) ** 2) / 2) @ self.masses
        before = jax.lax.cummax(jnp.where(self.grid.is_pinned, z, -jnp.inf))
        after = jax.lax.cummin(jnp.where(self.grid.is_pinned, z, jnp.inf), reverse=True)
        return jnp.sqrt(bumps + 1e-6 / (1 + z**2) ** 4) * jnp.tanh(z - before) * jnp.tanh(after - z)

    def start(self, attempt: Attempt) -> Parameters:
        shift, log_width = (2 * attempt.uniform((2,)) - 1) * ((attempt.number > 0) | (attempt.seed > 0))
        return self._parameters(self._guess(shift / 2, jnp.exp(log_width)))

    def natural_steps(self, parameters: Parameters) -> Parameters:
        return jnp.full(self.size, _NATURAL_STEP)

    def bounds(self, parameters: Parameters) -> Bounds:
        heights, connected = self._heights(parameters), self.grid.connected
        heights *= hats.normalising_factor(hats.cells_of(self.z, heights, connected))
        cells, outer = hats.cells_of(self.z, heights, connected), np.array([0, -1])
        # Hadamard's formula: moving a zero edge outwards lowers I at the rate 4 r′².
        rates = 4 * ((cells.right - cells.left) / cells.widths)[outer] ** 2
        distances = abs(self.z[outer])
        presses = self.grid.is_cut & (rates * distances > _PRESSING * hats.fisher_information(cells))
        narrowest = jnp.where(cells.is_live, cells.widths, jnp.inf).min(keepdims=True)
        return Bounds(narrowest, distances.max(keepdims=True), jnp.array(False), presses.any())


def _factor(
    z: Float[Array, " R"], grid: Grid, potential: Float[Array, " R"]
) -> tuple[Float[Array, " R"], Float[Array, " R"]]:
    """Cholesky's recursion from the last knot, in resistances so that cells of no width need no care."""
    widths = jnp.where(grid.connected, jnp.diff(z), 0.0)
    loads = hats.per_knot(widths) / 2 * potential
    is_joined, widths = jnp.pad(grid.connected, (1, 0)), jnp.pad(widths, (1, 0))

    def step(beyond: Array, knot: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        load, is_pinned, is_joined, width = knot
        resistance = jnp.where(is_pinned, 0.0, 1 / (load + beyond))
        carry = jnp.where(is_joined & (resistance > 0), 1 / (1 + width / resistance), 0.0)
        variance = jnp.where(is_joined, width * carry, resistance)
        return jnp.where(is_joined, 1 / (width + resistance), 0.0), (carry, variance)

    knots = loads, grid.is_pinned, is_joined, widths
    carry, variances = jax.lax.scan(step, jnp.zeros((), z.dtype), knots, reverse=True)[1]
    return carry, jnp.sqrt(variances / _CURVATURE)
