"""Closeness to a mixture that the caller already has."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.triangular_mixture import TriangularMixture
from rootmix_jax.inputs import Rule, as_floats, enforce, is_traced
from rootmix_jax.kernels import small_matrices
from rootmix_jax.kernels.pairs import distance_from_square
from rootmix_jax.specs.bands import AtMost
from rootmix_jax.specs.base import Candidate, Constraint, Frame, Shape, Spec
from rootmix_jax.specs.hints import Hints, LocalMasses, least_positive


class Near(Spec):
    """‖f − g‖ ≤ `tolerance` · ‖g‖ in the L² norm, for a given Gaussian or triangular mixture g.

    Alone, it re-expresses g with more components, as smooth as the tolerance allows: the first application
    in Hanebeck et al. (ACC 2024). The distance is in closed form and free of units. It says little about
    tails, so add `Mean` and `Variance` if they must be kept.

    >>> import rootmix_jax as rmx
    >>> within_5_percent = rmx.Near(rmx.GaussianMixture([0.4, 0.6], [-1, 1], [0.2, 0.5]), 0.05)
    """

    mixture: GaussianMixture | TriangularMixture
    target: AtMost

    def __init__(self, mixture: GaussianMixture | TriangularMixture, tolerance: ArrayLike):
        if not isinstance(mixture, GaussianMixture | TriangularMixture):
            raise TypeError(
                "Near: `mixture` must be a GaussianMixture or a TriangularMixture (a root has `expand()`, "
                "a solution has `mixture`, and `to_gaussian_mixture` takes any density), got "
                f"{type(mixture).__name__}"
            )
        if mixture.batch_shape:
            raise ValueError("Near: `mixture` must be one density; use `vmap` for a batch")
        tolerance = as_floats(tolerance, "tolerance")
        if tolerance.shape:
            raise ValueError(f"Near: `tolerance` must be one number, got shape {tolerance.shape}")
        enforce([_tolerance_rule(tolerance)])
        self.mixture, self.target = mixture, AtMost(tolerance)

    def rules(self) -> Iterator[Rule]:
        yield _tolerance_rule(self.target.upper)
        mixture = self.mixture
        if is_traced(mixture):  # A concrete one was checked when it was made.
            _, mass, _, thinnest = mixture._pieces()
            is_valid = (mixture.variance() > 0).all() & (mass >= 0).all() & jnp.isfinite(thinnest).all()
            is_valid &= abs(mass.sum() - 1) < 1e-3  # loose enough for float32
            yield Rule(is_valid, "Near: `mixture` must be a density")

    def event_shapes(self) -> dict[Shape, Shape]:
        return {self.mixture.event_shape: ()}

    def hints(self, event_shape: Shape) -> Hints:
        mixture, dimension = self.mixture, math.prod(event_shape)
        covariance = mixture.covariance().reshape(dimension, dimension)
        scale = jnp.sqrt(small_matrices.diagonal(covariance))
        x, mass, width, thinnest = mixture._pieces()
        return Hints(
            local_masses=(LocalMasses.around(x, width, mass),),
            finest=(least_positive(jnp.where(mass[:, None] > 0, thinnest, 0.0)),),
            bulk=((mixture.mean().reshape(dimension), scale),),
            correlations=(covariance / jnp.outer(scale, scale),) if dimension > 1 else (),
        )

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, ""]:
        return self.constraint(frame).measure(candidate)

    def constraint(self, frame: Frame) -> Constraint:
        given = self.mixture._in_units(frame.centre, frame.scale)
        tolerance = jnp.asarray(self.target.upper)
        return Constraint(
            Partial(_relative_distance, given, _inner(given, given, False)),
            jnp.full_like(tolerance, -jnp.inf),
            tolerance,
            # d² is a difference of numbers near one, so d has an error of about eps / d.
            rounding=jnp.finfo(frame.scale.dtype).eps / tolerance,
        )


def _tolerance_rule(tolerance: Float[Array, ""]) -> Rule:
    message = "Near: `tolerance` is a relative distance, and must lie strictly between 0 and 1"
    return Rule((tolerance > 0) & (tolerance < 1), message, tolerance)


def _inner(first: Any, second: Any, refined: bool) -> Float[Array, ""]:
    """∫ f g: in closed form if either density has one for the other, and otherwise by cubature."""
    for one, other in (first, second), (second, first):
        with contextlib.suppress(AttributeError, TypeError):
            return one.l2_inner(other)
    return first.expectation(second.pdf, refined=refined)


def _relative_distance(given: Any, squared_norm: Float[Array, ""], candidate: Candidate) -> Float[Array, ""]:
    trial = candidate.mixture
    own, cross = (_inner(one, trial, candidate.is_final) for one in (trial, given))
    return distance_from_square(1 + (own - 2 * cross) / squared_norm)
