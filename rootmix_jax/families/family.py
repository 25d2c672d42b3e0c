"""The interface between a family of root mixtures and the solver."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.densities.base import Mixture, Root, Tandem
from rootmix_jax.densities.transforms import Axes
from rootmix_jax.inputs import Record, Rule, enforce
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.specs.base import Shape, Spec
from rootmix_jax.specs.hints import COARSEST_RESOLUTION, Hints
from rootmix_jax.units.scaling import Scaling

Parameters = Float[Array, " N"]

LEVELS, EASING = 4, 3.0
"""Default bounds that let no density meet the specifications are eased by this factor, up to three times."""
PRESSING = 1e-4
"""The end of a basis shapes the answer if I would fall at this relative rate as it moved out."""
CONFINED_SENSITIVITY = 0.003
"""On that rate at an end that confines a leak, since such an end is always slightly active."""
_RESOLUTION = 0.15
"""In scales. It rounds off the kink at a density value."""


def default_resolution(scaling: Scaling) -> Float[Array, " D"]:
    """The least standard deviation of a root component, in standard units."""
    coarsest = COARSEST_RESOLUTION if scaling.hints.invites_narrow_bumps else _RESOLUTION
    return jnp.minimum(coarsest, positive_or(scaling.finest / scaling.scale, coarsest))


def bound_rules(resolution: Array | None, reach: Array | None) -> Iterator[Rule]:
    """What a caller's bounds must satisfy."""
    for name, bound in (("resolution", resolution), ("reach", reach)):
        if bound is not None:
            yield Rule((bound > 0) & (bound < np.inf), f"`{name}` must be positive and finite", bound)
    if resolution is not None and reach is not None:
        yield Rule(resolution < reach, "`resolution` must be below `reach`", resolution)


class Bounds(NamedTuple):
    """The limits on root components, in standard units, and whether they are active."""

    resolution: Float[Array, " D"]
    reach: Float[Array, " D"]
    at_resolution: Bool[Array, ""]
    at_reach: Bool[Array, ""]

    def scaled(self, scale: Float[Array, "*event"]) -> "Bounds":
        """In the caller's units."""
        resolution, reach = (bound.reshape(scale.shape) * scale for bound in self[:2])
        return self._replace(resolution=resolution, reach=reach)


class Normal(NamedTuple):
    """A reference in standard units."""

    mean: Float[Array, "*event"]
    covariance: Float[Array, "..."]


class Attempt(NamedTuple):
    """What a chart may use to choose a start."""

    number: Int[Array, ""]
    seed: Float[Array, ""]
    """From 0 to 1."""
    best: Parameters
    has_best: Bool[Array, ""]
    """Whether `best` meets the specifications."""
    additions: Callable[[Array, Array], tuple[Array, Array]] | None = None
    """`Hamiltonian.additions` at `best`, if the search has a mesh."""

    def uniform(self, shape: tuple[int, ...]) -> Float[Array, "..."]:
        """Numbers from 0 to 1 that differ between attempts. Unlike `jax.random`, this compiles in no time."""
        offsets, strides = np.random.default_rng(0).random((2, *shape))
        return (offsets + (self.number + 1000 * self.seed) * strides) % 1


class Chart(eqx.Module):
    """A smooth map from one unconstrained vector to the family's roots, in standard units."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of parameters."""

    @abc.abstractmethod
    def decode(self, parameters: Parameters) -> Root:
        """The root that the parameters stand for."""

    def tandem(self, root: Root) -> Tandem:
        """The mixture and Fisher information by which a root of this chart is judged."""
        return root.tandem()

    @abc.abstractmethod
    def encode(self, root: Root) -> Parameters:
        """Parameters near a given root, which may have fewer components or break the bounds."""

    @abc.abstractmethod
    def start(self, attempt: Attempt) -> Parameters:
        """A starting point, which may be a variation on the best answer so far."""

    @property
    @abc.abstractmethod
    def default_starts(self) -> int:
        """How many starts to try when the caller does not say."""

    @property
    def mesh_extent(self) -> Float[Array, ""] | None:
        """How far its roots reach, if they are scalar, and can come near any density on the whole line."""
        return None

    @property
    def fewest_starts(self) -> int:
        """How many to try even from a warm start, or if the caller asks for fewer."""
        return 1

    @abc.abstractmethod
    def natural_steps(self, parameters: Parameters) -> Parameters:
        """Changes in each parameter that would alter the objective about equally."""

    @abc.abstractmethod
    def bounds(self, parameters: Parameters) -> Bounds:
        """The chart's limits, and whether they are active at these parameters."""

    def restored(self, density: Any, centre: Float[Array, "*event"], scale: Float[Array, "*event"]) -> Any:
        """A root or mixture of this chart in the caller's units."""
        return density.affine(centre, scale)

    def edge_term(self, mixture: Mixture, origin: Array) -> Array | float:
        """Σ ± (z − origin) f(z) over the free edges, with + at an upper one."""
        return 0.0

    def is_faithful(self, parameters: Parameters, tol: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether any shortcut that `tandem` takes still holds at these parameters."""
        return jnp.array(True)

    def loosened(self, level: Int[Array, ""]) -> "Chart":
        """The chart with its default limits eased `level` times, for when no start met the specifications."""
        return self


class Family(Record):
    """A kind of root mixture for `solve` to search."""

    grows: ClassVar[bool] = False
    """Whether components are free to move, so that each one more is more freedom to overfit. If so they are
    Gaussians, and the family tells their kind of `covariance` and any given `reach`."""
    is_periodic: ClassVar[bool] = False
    """Whether its densities lie on a circle."""
    is_local: ClassVar[bool] = False
    """Whether its functions are a `LocalBasis`."""
    needs_reference: ClassVar[bool] = False

    def __check_init__(self) -> None:
        enforce(self.rules())

    def rules(self) -> Iterator[Rule]:
        """Conditions on the numbers, for NumPy and JAX arrays alike."""
        yield from ()

    def required_event_shape(self) -> Shape | None:
        """The event shape, if the family's own arguments fix it."""
        return None

    def for_vectors(self) -> "Family":
        """The family that takes its place if the problem is not scalar."""
        return self

    def admitted(self, specs: tuple[Spec, ...], transform: Axes | None) -> tuple[Spec, ...]:
        """The specifications as the family takes them. Raises for any that has no meaning in it."""
        return specs

    def moved(self, forward: Callable[[Array], Array]) -> "Family":
        """With any places that it names in the variable `forward(y)`. Lengths are already in that."""
        return self

    def given_resolution(self) -> Float[Array, "*event"] | None:
        """The finest detail allowed, if the caller has set it."""
        return getattr(self, "resolution", None)

    def free_edges(self) -> list[tuple[float, float]]:
        """Where a scalar density may end in a jump, each with the other end of its interval."""
        return []

    def confinement(self) -> tuple[Any, Any] | None:
        """If densities are exactly zero outside some intervals: those, and the `edges` of `lower_bound`."""
        return None

    def inherited(self) -> "Family | None":
        """The family of a solve that starts from this one's solution and names none. None for the default."""
        return self

    def terms(self, components: Any) -> Any:
        """The number of the root's weights."""
        return components

    def truncated(self, components: int) -> "Family | None":
        """If smaller sizes are the first terms of larger ones: the family that holds later terms at zero."""
        return None

    def default_components(self, numbers: int, event_shape: Shape = ()) -> int:
        """The size for specifications that state this many numbers."""
        return 5

    @abc.abstractmethod
    def check(self, components: int, event_shape: Shape, init: Root | None) -> None:
        """Raise if the family cannot have this size, or start from this root."""

    @abc.abstractmethod
    def example(self, components: int, event_shape: Shape) -> Mixture:
        """A mixture of the solution's type and shapes, with mean about 0 and variance about 1."""

    def hints(self, event_shape: Shape) -> Hints:
        """What the family itself says about the density's place and size."""
        return Hints(beyond_covariance=False)

    def adjusted(self, scaling: Scaling) -> Scaling:
        """The scaling with the centre and scale that the family needs."""
        return scaling

    @abc.abstractmethod
    def chart(self, scaling: Scaling, components: int, event_shape: Shape) -> Chart:
        """The parametrisation for one problem."""
