"""What Gaussian root mixtures and Gaussian mixtures share: their fields and layout."""

from collections.abc import Callable
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rootmix_jax.densities.arguments import as_field, field_dtype
from rootmix_jax.densities.batching import compiled
from rootmix_jax.densities.density import Density
from rootmix_jax.densities.gaussian.checks import check_shapes, float32_obstacle, value_rules
from rootmix_jax.inputs import enforce
from rootmix_jax.kernels.components import Components


class GaussianSum(Density):
    """Σ wᵢ N(x; mᵢ, Cᵢ), with covariances in the form that their shape tells."""

    weights: Float[Array, " R"]
    means: Float[Array, "R *event"]
    covariances: Float[Array, "R ..."]

    _propagating_nan: ClassVar[tuple[str, ...]] = ("_pdf", "_log_prob", "_amplitude", "_log_amplitude")

    def _set_fields(self, weights: Any, means: Any, covariances: Any, limit: int) -> None:
        given = {"weights": weights, "means": means, "covariances": covariances}
        dtype = field_dtype(*given.values())
        arrays = [as_field(value, name) for name, value in given.items()]
        check_shapes(*(array.shape for array in arrays), limit=limit)
        enforce(value_rules(*arrays, dtype=dtype))
        self.weights, self.means, self.covariances = (jnp.asarray(array, dtype) for array in arrays)

    @property
    def event_shape(self) -> tuple[int, ...]:
        """`()` for a scalar density, `(D,)` for a vector one."""
        return self.means.shape[self.weights.ndim :]

    @compiled
    def with_full_covariances(self) -> Self:
        """The same density with covariance matrices in place of diagonal or spherical covariances."""
        return (
            self._from_components(self._components.as_full(), self.event_shape) if self.event_shape else self
        )

    def _affine(self, shift: Array, scale: Array) -> Self:
        weights, means, covariances = components = self._components
        rows = scale[..., None] if components.is_full else scale
        moved = Components(weights, shift + scale * means, rows * covariances * scale)
        return self._from_components(moved, self.event_shape)

    def _float32_obstacle(self) -> str | None:
        return float32_obstacle(*jax.tree.leaves(self))

    @property
    def _first_field(self) -> Array:
        return self.weights

    @property
    def _components(self) -> Components:
        size = len(self.weights)
        covariances = self.covariances if self.covariances.ndim > 1 else self.covariances[:, None]
        return Components(self.weights, self.means.reshape(size, -1), covariances)

    @classmethod
    def _from_components(cls, components: Components, event_shape: tuple[int, ...]) -> Self:
        weights, means, covariances = components
        if not event_shape or covariances.shape[1:] == (1,) != event_shape:
            covariances = covariances.reshape(-1)
        return cast(Any, cls)(weights, means.reshape(-1, *event_shape), covariances)

    def _at_points(self, kernel: Callable[[Components, Array], Array], x: Array) -> Array:
        components = self._components
        values = kernel(components, x.reshape(-1, components.dimension))
        return values.reshape(x.shape[: x.ndim - len(self.event_shape)])
