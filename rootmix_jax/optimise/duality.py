"""The duality gap of a descent, for a scalar problem whose constraints are linear in the density.

With multipliers μ, the Lagrangian of a root r of unit norm is ⟨r, H r⟩ − μ·c, where H = −4 d²/dx² + Σ μₖ gₖ.
No density does better than the least eigenvalue of H, so ⟨r, H r⟩ less that eigenvalue is the duality gap.
Both terms are taken on one mesh of finite differences, whose errors then cancel to first order.
The convex core would give the exact bound, but would add its compile time to every solve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.kernels import loops
from rootmix_jax.optimise.problem import Optimum, Problem
from rootmix_jax.specs.base import Candidate

_NODES, _EVEN_WITHIN = 160, 1.5
"""The mesh is about even within this many scales of the centre, and geometric beyond."""
_SMOOTHING = 0.6
"""Each gₖ is averaged over a Gaussian of this many cells. Those Gaussians sum to a constant within 0.2 %."""
_MOST_UNRESOLVED = 0.05
"""If the mesh's I is off by a greater share, the root has detail of which the gap says nothing."""
_MOST_AMPLITUDE = 0.1
"""Of an added function. Beyond it the constraints change too much for their multipliers to hold."""


class Mesh(NamedTuple):
    """In standard units."""

    nodes: Float[Array, " N"]
    cells: Float[Array, " N"]
    """The length that each node stands for."""
    couplings: Float[Array, " N-1"]
    """4 / the distance to the next node."""
    measures: Float[Array, "N M"]
    """gₖ."""

    @staticmethod
    def of(problem: Problem, extent: Float[Array, ""]) -> "Mesh":
        """To about `extent` on either side, with free ends."""
        steps = np.linspace(-1, 1, _NODES + 2).astype(extent.dtype)
        growth = jnp.exp(jnp.log(1 + 2 * extent / _EVEN_WITHIN) * steps)
        x = _EVEN_WITHIN / 2 * (growth - growth[::-1])
        nodes, cells = x[1:-1], (x[2:] - x[:-2]) / 2

        def of_cell(mean: Array, variance: Array) -> Array:
            return problem.constraints.measure(Candidate(GaussianMixture(jnp.ones(1), mean, variance)))

        measures = jax.vmap(of_cell)(nodes[:, None], (_SMOOTHING * cells[:, None]) ** 2)
        return Mesh(nodes, cells, 4 / jnp.diff(nodes), measures)


class Hamiltonian(NamedTuple):
    """A = H − ⟨r, H r⟩ on a mesh, for the root and the multipliers at the end of a descent."""

    mesh: Mesh
    root: Float[Array, " N"]
    potential: Float[Array, " N"]
    """The row sums of A."""
    information: Float[Array, ""]
    is_resolved: Bool[Array, ""]

    @staticmethod
    def of(mesh: Mesh, problem: Problem, optimum: Optimum) -> "Hamiltonian":
        """The problem's objective must be the Fisher information alone."""
        root = problem.chart.decode(optimum.parameters).amplitude(mesh.nodes)
        potential = mesh.measures @ (optimum.multipliers * problem.multiplier_units(optimum))
        slopes = jnp.pad(mesh.couplings * jnp.diff(root) ** 2, (0, 1))
        masses = mesh.cells * root**2
        mass, roughness, energy = jnp.stack([masses, slopes, masses * potential]).sum(1)
        information = problem.objective_value(optimum.cost) / problem.objective_factor
        return Hamiltonian(
            mesh,
            root * jax.lax.rsqrt(mass),
            mesh.cells * (potential - (roughness + energy) / mass),
            information,
            abs(roughness / mass - information) < _MOST_UNRESOLVED * information,
        )

    def has_gap_below(self, share: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether the gap is below this share of I: then A plus that much has only positive pivots."""

        def eliminate(state: tuple[Array, Array], node: Array) -> tuple[tuple[Array, Array], None]:
            (update, least), (row_sum, coupling) = state, node
            # On the row sums, as in `banded.factorise`, since the diagonal would lose them in float32.
            pivot = row_sum + update + coupling
            return (coupling * (row_sum + update) / pivot, jnp.minimum(least, pivot)), None

        row_sums = self.potential + share * self.information * self.mesh.cells
        nodes = jnp.stack([row_sums, jnp.pad(self.mesh.couplings, (0, 1))], 1)
        start = jnp.zeros_like(self.information), jnp.ones_like(self.information)
        return self.is_resolved & (loops.scan(eliminate, start, nodes)[0][1] > 0)

    def additions(self, means: Float[Array, " K"], stds: Float[Array, " K"]) -> tuple[Array, Array]:
        """For each Gaussian φ of unit norm: the most by which r + t φ lowers ⟨·, A ·⟩, and that t ≥ 0."""
        nodes, _, couplings, _ = self.mesh
        inverses = jax.lax.rsqrt(stds)
        exponents = -(((nodes - means[:, None]) * inverses[:, None] ** 2) ** 2) / 2
        bumps = jnp.exp(exponents) * inverses[:, None] * np.pi**-0.25
        image = self.potential * self.root - jnp.diff(jnp.pad(couplings * jnp.diff(self.root), 1))
        slope, curvature = bumps @ image, 2 * inverses**4 + (bumps**2 * self.potential).sum(1)
        amplitudes = jnp.where(
            curvature > 0, jnp.clip(-slope / curvature, 0, _MOST_AMPLITUDE), _MOST_AMPLITUDE
        )
        # Without curvature only the constraints limit t, and it is the descent that must find how far.
        return -amplitudes * (2 * slope + amplitudes * curvature), jnp.where(curvature > 0, amplitudes, 0.0)
