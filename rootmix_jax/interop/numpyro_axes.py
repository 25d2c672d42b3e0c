"""A NumPyro transform and support for vectors whose axes have their own bounds. It imports NumPyro."""

from typing import Any

import jax.numpy as jnp
from numpyro.distributions import constraints, transforms


class AxisConstraints(constraints.Constraint):
    """One scalar constraint for each entry of a vector."""

    event_dim = 1  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]

    def __init__(self, parts: tuple[Any, ...]):
        self.parts = parts

    def __call__(self, x: Any) -> Any:
        return jnp.stack([part(x[..., i]) for i, part in enumerate(self.parts)], -1).all(-1)

    def __repr__(self) -> str:
        return f"AxisConstraints({', '.join(map(repr, self.parts))})"

    def feasible_like(self, prototype: Any) -> Any:
        return AxisTransforms(self)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> Any:
        return (self.parts,), (("parts",), {})


class AxisTransforms(transforms.Transform):
    """Each entry of a real vector, mapped into its own constraint."""

    domain = constraints.real_vector  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]

    def __init__(self, support: AxisConstraints):
        self.support = support

    @property
    def codomain(self) -> Any:
        return self.support

    def __call__(self, x: Any) -> Any:
        return jnp.stack([part(x[..., i]) for i, part in self._parts()], -1)

    def _inverse(self, y: Any) -> Any:
        return jnp.stack([part.inv(y[..., i]) for i, part in self._parts()], -1)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return sum(part.log_abs_det_jacobian(x[..., i], y[..., i]) for i, part in self._parts())

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})

    def _parts(self) -> list[tuple[int, Any]]:
        return list(enumerate(map(transforms.biject_to, self.support.parts)))


transforms.biject_to.register(AxisConstraints, AxisTransforms)
