"""Specifications of the density and its derivatives at points."""

import math
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.backend import xp
from rootmix_jax.inputs import Rule, as_count, as_floats, namespace
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.specs.bands import Target, TargetLike, as_target, flat_limits, limits, typical
from rootmix_jax.specs.base import Candidate, Constraint, Frame, Shape, Spec, fitting, scaled_edges
from rootmix_jax.specs.hints import NOMINAL_MASS, Hints, LocalMasses, least_positive
from rootmix_jax.statement.integrals import Values

MAX_DERIVATIVE_ORDER = 6


def _readings(x_shape: Shape, order: int) -> dict[Shape, Shape]:
    """A flat `x` is likelier many scalar points than one vector; a table is likelier rows of vectors."""
    if not x_shape:
        return {(): ()}
    scalar, vector = {(): x_shape}, {x_shape[-1:]: x_shape[:-1] + x_shape[-1:] * order}
    return scalar | vector if len(x_shape) == 1 else vector | scalar


class Value(Spec):
    """The density at the points `x` is `target`.

    >>> import rootmix_jax as rmx
    >>> scalar = rmx.Value([-1.0, 1.0], [0.25, 0.4])
    >>> planar = rmx.Value([[0.0, 0.0], [1.0, 2.0]], rmx.AtLeast([0.1, 0.02]))
    """

    x: Float[Array, "..."]
    target: Target

    is_local: ClassVar[bool] = True
    runs_on_numpy: ClassVar[bool] = True

    def __init__(self, x: ArrayLike, target: TargetLike):
        self.x = as_floats(x, "x")
        self.target = as_target(target)
        self.event_shapes()

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield Rule(namespace(self.x).isfinite(self.x), "Value: `x` must be finite", self.x)
        upper = limits(self.target)[1]
        yield Rule(upper >= 0, "Value: `target` is a density, and cannot be negative", upper)

    def event_shapes(self) -> dict[Shape, Shape]:
        return fitting(self.target, _readings(self.x.shape, 0), "Value")

    def hints(self, event_shape: Shape) -> Hints:
        dimension = math.prod(event_shape)
        x = xp.reshape(self.x, (-1, dimension))
        height = xp.broadcast_to(positive_or(limits(self.target)[0], 0.0).reshape(-1, 1), x.shape)
        length = xp.where(height > 0, positive_or(height, 1.0) ** (-1 / dimension), 0.0)
        widest = length / math.sqrt(2 * math.pi)  # σ of the Gaussian whose peak has this height
        mass = height / positive_or(height.sum(0), 1.0)
        local_masses = LocalMasses(x, x, xp.ones(x.shape, bool), mass, widest)
        if dimension > 1:
            # Height fixes only the product of the axes' scales; the solver shares it out.
            local_masses = local_masses._replace(widest=xp.zeros_like(x))
            return Hints(
                local_masses=(local_masses,), volumes=(least_positive(widest)[0],), invites_narrow_bumps=True
            )
        # Components must resolve neighbouring points and the highest peak. The two divisors are empirical.
        gap = least_positive(xp.diff(xp.sort(x, axis=0), axis=0))
        return Hints(
            local_masses=(local_masses,), finest=(gap / 2, least_positive(widest) / 4), invites_kinks=True
        )

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "..."]:
        return candidate.pdf(frame.standardise(self.x)) / jnp.prod(frame.scale)

    def constraint(self, frame: Frame) -> Constraint:
        measure = Partial(lambda z, candidate: candidate.pdf(z), frame.standardise(self.x))
        return Constraint(
            measure, *scaled_edges(self.target, jnp.prod(frame.scale)), unit=0.0, relative=True, linear=True
        )

    def needs(self) -> set[int] | None:
        return set()

    def condition(self, frame: Frame) -> Values:
        return Values(self.x.ravel(), *flat_limits(self.target))


class Derivative(Spec):
    """The derivative of the density at the points `x` is `target`.

    In D dimensions order 1 is the gradient, with a target of shape `(..., D)`, and order 2 the Hessian,
    `(..., D, D)`. A narrow bump meets a derivative almost for free, so `resolution` shapes the answer.

    >>> import rootmix_jax as rmx
    >>> mode_at_one = [rmx.Derivative(1.0, 0.0), rmx.Derivative(1.0, rmx.AtMost(-0.1), order=2)]
    """

    x: Float[Array, "..."]
    target: Target
    order: int = eqx.field(static=True)

    is_local: ClassVar[bool] = True

    def __init__(self, x: ArrayLike, target: TargetLike, order: int = 1):
        self.x = as_floats(x, "x")
        self.target = as_target(target)
        self.order = as_count(order, "order", limit=MAX_DERIVATIVE_ORDER)
        self.event_shapes()

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield Rule(namespace(self.x).isfinite(self.x), "Derivative: `x` must be finite", self.x)

    def event_shapes(self) -> dict[Shape, Shape]:
        readings = _readings(self.x.shape, self.order) if self.order <= 2 else {(): self.x.shape}
        return fitting(self.target, readings, "Derivative")

    def label(self) -> str:
        return "Derivative" if self.order == 1 else f"Derivative(order={self.order})"

    def hints(self, event_shape: Shape) -> Hints:
        dimension = math.prod(event_shape)
        x = jnp.reshape(self.x, (-1, dimension))
        zeros = jnp.zeros_like(x)
        widest = zeros
        if dimension == 1:
            steepness = abs(jnp.clip(0.0, *limits(self.target))).reshape(-1, 1)
            # max |f⁽ᵏ⁾| of a Gaussian is c / σᵏ⁺¹, with c = 0.24 for k = 1 and 0.40 for k = 2.
            width = (0.3 / positive_or(steepness, 1.0)) ** (1 / (1 + self.order))
            widest = jnp.where(steepness > 0, width, 0.0)
        local_masses = LocalMasses(x, x, jnp.ones(x.shape, bool), zeros + NOMINAL_MASS / len(x), widest)
        return Hints(
            local_masses=(local_masses,), finest=(least_positive(widest) / 2,), invites_narrow_bumps=True
        )

    def _factor(self, frame: Frame) -> Float[Array, "..."]:
        factor = jnp.prod(frame.scale)
        for _ in range(self.order):
            factor = jnp.tensordot(factor, frame.scale, 0)
        return factor

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "..."]:
        return _derivatives(self.order, frame.standardise(self.x), candidate) / self._factor(frame)

    def constraint(self, frame: Frame) -> Constraint:
        order, factor = self.order, self._factor(frame)
        measure = Partial(lambda z, candidate: _derivatives(order, z, candidate), frame.standardise(self.x))
        gaussian_peak = (2 * np.pi) ** (-frame.scale.size / 2)
        unit = jnp.maximum(gaussian_peak * math.factorial(order), abs(typical(self.target)) * factor)
        return Constraint(measure, *scaled_edges(self.target, factor), unit=unit, linear=True)

    def needs(self) -> set[int] | None:
        return set()

    def condition(self, frame: Frame) -> Values:
        return Values(self.x.ravel(), *flat_limits(self.target), self.order)


def _derivatives(order: int, x: Float[Array, "..."], candidate: Candidate) -> Float[Array, "..."]:
    event_shape = candidate.mixture.event_shape
    at_point = candidate.pdf
    for _ in range(order):
        at_point = jax.jacfwd(at_point)
    values = jax.vmap(at_point)(x.reshape(-1, *event_shape))
    return values.reshape(x.shape[: x.ndim - len(event_shape)] + event_shape * order)
