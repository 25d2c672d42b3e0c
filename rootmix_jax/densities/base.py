"""What every family of densities offers to specifications and to the solver."""

import abc
import functools
import types
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray


class Density(eqx.Module):
    """A normalised density that can be evaluated at points."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # `jax.jit(density.pdf)` hashes the method. Equinox's bound methods hash their arrays, and fail.
            # A `Partial` is a pytree too, but hashes by identity, which is sound as densities are immutable.
            found = object.__getattribute__(self, name)
            if isinstance(found, types.MethodType) and found.__self__ is self and not name.startswith("_"):
                return functools.update_wrapper(Partial(found.__func__, self), found)
            return found

    @property
    @abc.abstractmethod
    def event_shape(self) -> tuple[int, ...]:
        """`()` for a scalar density, `(D,)` for a vector one."""

    @abc.abstractmethod
    def pdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The density at points of shape `(..., *event_shape)`."""

    @abc.abstractmethod
    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        """The logarithm of `pdf`, accurate far into the tails."""

    @abc.abstractmethod
    def affine(self, shift: ArrayLike, scale: ArrayLike) -> Self:
        """The density of `shift + scale * x`, with a positive scale for each axis."""

    @abc.abstractmethod
    def fisher_information(self) -> Float[Array, ""]:
        """∫ |∇f|² / f."""

    def with_full_covariances(self) -> Self:
        """The same density with any compact covariances written out as matrices."""
        return self


class Mixture(Density):
    """A density in the paper's mixture space, where specifications are evaluated."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Independent draws, of shape `(*shape, *event_shape)`."""

    @abc.abstractmethod
    def mean(self) -> Float[Array, "*event"]:
        """E[x]."""

    @abc.abstractmethod
    def variance(self) -> Float[Array, "*event"]:
        """The variance of each axis."""

    @abc.abstractmethod
    def covariance(self) -> Float[Array, "..."]:
        """The covariance matrix, or the variance of a scalar density."""

    @abc.abstractmethod
    def moment(self, order: Any, central: bool = False) -> Float[Array, "..."]:
        """Moments for whole-number orders of shape `(..., *event_shape)`, which cannot be traced."""

    @abc.abstractmethod
    def probability(self, lower: ArrayLike, upper: ArrayLike) -> Float[Array, "..."]:
        """The mass of intervals or boxes, whose bounds have shape `(..., *event_shape)`."""

    @abc.abstractmethod
    def probability_outside(self, lower: ArrayLike, upper: ArrayLike) -> Float[Array, "..."]:
        """One minus `probability`, keeping its relative accuracy when it is small."""

    @abc.abstractmethod
    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The mass below `x`, for a scalar density."""

    @abc.abstractmethod
    def sf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The mass above `x`, for a scalar density."""

    @abc.abstractmethod
    def quantile(self, p: ArrayLike) -> Float[Array, "..."]:
        """The inverse of `cdf`."""

    @abc.abstractmethod
    def expectation(self, fn: Callable[[Array], Array], *, refined: bool = False) -> Float[Array, "..."]:
        """E[fn(x)] by deterministic cubature, for a JAX function of one point. `refined` is a finer rule."""


class Tandem(NamedTuple):
    """Both sides of the paper's tandem processing, from one pass over the pairs of a root."""

    mixture: Mixture
    axis_fisher: Float[Array, "*event"]
    """The diagonal of the Fisher matrix."""
    log_mass: Float[Array, ""]
    """log Z, with Z = ∫ r²."""


class Root(Density):
    """A root mixture r, which stands for the density r² / Z."""

    @abc.abstractmethod
    def amplitude(self, x: ArrayLike) -> Float[Array, "..."]:
        """r(x) itself, not normalised."""

    @abc.abstractmethod
    def log_amplitude(self, x: ArrayLike) -> Float[Array, "..."]:
        """log r(x)."""

    @abc.abstractmethod
    def tandem(self) -> Tandem:
        """The mixture, the Fisher information of each axis and the mass, together."""

    @abc.abstractmethod
    def expand(self) -> Mixture:
        """The normalised mixture r² / Z."""

    @abc.abstractmethod
    def fisher_matrix(self) -> Float[Array, "..."]:
        """∫ ∇f ∇fᵀ / f, a number for a scalar density."""
