"""A solve on a lattice whose specifications are linear in the density: Newton steps find the minimum."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rootmix_jax.convex import plane
from rootmix_jax.families.lattice import LatticeChart, LatticeFamily
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.line import affine_points
from rootmix_jax.kernels.mixtures import lattice
from rootmix_jax.optimise.problem import Constraints, Found, Optimum
from rootmix_jax.solver.penalties import Setup
from rootmix_jax.solver.request import Request
from rootmix_jax.solver.status import Status
from rootmix_jax.specs.bands import Band
from rootmix_jax.specs.base import Candidate, Spec, Wrapper
from rootmix_jax.specs.functions import Expectation
from rootmix_jax.specs.reading import statistics_of
from rootmix_jax.statement.crosstab import likelihood_of


def is_convex(request: Request, setup: Setup) -> bool:
    """Whether a request takes this path. A central moment is linear once the lower ones are fixed."""
    is_plain = request.objective == "fisher" and request.optimizer is None and not setup.problem.losses
    if not isinstance(request.family, LatticeFamily) or not is_plain:
        return False
    moments = [m for own in statistics_of(request.specs, (2,)).values() for m in own.moments]
    exact = [m for m in moments if not isinstance(m.target, Band) and len(m.stated) == 2]
    fixed = {k for k in (1, 2) if np.any([m.stated for m in exact if m.order == k], axis=0).all()}

    def is_linear(spec: Any, flag: bool) -> bool:
        return flag or (bool(needs := _unwrapped(spec).needs()) and needs <= fixed)

    flags = setup.problem.constraints.are_linear
    return len(flags) >= len(request.specs) and all(map(is_linear, request.specs, flags))


def _unwrapped(spec: Spec) -> Spec:
    return _unwrapped(spec.spec) if isinstance(spec, Wrapper) else spec


def search(request: Request, setup: Setup, is_padding: Any) -> Found:
    """Its optimum is differentiable, apart from the multipliers."""
    problem, family, placement = setup.problem, request.family, setup.placement
    chart, constraints, reference = problem.chart, problem.constraints, problem.reference
    assert isinstance(chart, LatticeChart) and isinstance(family, LatticeFamily)
    grid = chart.lattice
    objective = (
        grid.fisher_form(jnp.diag(problem.axis_weights))
        if reference is None
        else grid.relative_form(*reference)
    )
    likelihood = likelihood_of(family.table, grid) if family.is_copula else None
    budget = jnp.where((placement.refusal != Status.SUCCESS) | is_padding, 0, request.step_limit())

    def solved(parts: Any, near: Array) -> plane.Minimum:
        objective, constraints, chart, likelihood = parts
        limits = _limits(request.specs, constraints, chart, near, placement.tol)
        return plane.minimise(objective, limits, likelihood, chart.guess, budget)

    parts, near = (objective, constraints, chart, likelihood), jax.lax.stop_gradient(chart.guess)
    if not all(constraints.are_linear):
        # Each solve fixes one more order of moments, about which the next are linear.
        fixed = jax.lax.stop_gradient(parts)
        near = loops.fori_loop(0, 2, lambda _, v: solved(fixed, v).weights.reshape(v.shape), near)
    last = solved(parts, jax.lax.stop_gradient(near))

    parameters, roughness = jnp.sqrt(last.weights), last.weights @ objective @ last.weights
    optimum = Optimum(parameters, last.multipliers[:-1], problem.cost_of(roughness))
    units = constraints.stiffness / constraints.sizes / problem.multiplier_units(optimum)
    optimum = optimum._replace(multipliers=jax.lax.stop_gradient(optimum.multipliers * units))
    trace = last.history.at[:, 1].set(problem.cost_of(last.history[:, 1]))
    return Found(optimum, jnp.zeros((), jnp.int32), last.is_converged, last.steps, trace)


def _limits(
    specs: Any, constraints: Constraints, chart: LatticeChart, near: lattice.Weights, tol: Array
) -> plane.Limits:
    """Each measure as a table: its derivative in the mixture's weights, near a density of unit mass."""

    def measures(weights: Array) -> tuple[Array, Array]:
        # A table is made once, so an expectation can afford its finer rule.
        is_fine = [isinstance(_unwrapped(spec), Expectation) for spec in specs] + [False]
        pairs = zip(constraints.measures, is_fine, strict=False)
        parts = [measure(Candidate(chart.mixture(weights), is_final=fine)).ravel() for measure, fine in pairs]
        values = jnp.concatenate([jnp.zeros(0), *parts])
        return values, values

    weights = lattice.merged(near)
    weights = weights / weights.sum()
    slopes, values = jax.jacrev(measures, has_aux=True)(weights)
    limits = jnp.stack([constraints.least, constraints.most])
    origins = jnp.where(
        jnp.isfinite(limits[0]), limits[0], jnp.where(jnp.isfinite(limits[1]), limits[1], 0.0)
    )
    offsets, factors = (
        values - jnp.tensordot(slopes, weights, 2) - origins,
        constraints.stiffness / constraints.sizes,
    )
    tables = (slopes + offsets[:, None, None]) * factors[:, None, None]
    lower, upper = affine_points(limits - origins, 0.0, factors)
    return plane.Limits(tables, lower, upper, jax.lax.stop_gradient(tol) / 4 * constraints.stiffness)
