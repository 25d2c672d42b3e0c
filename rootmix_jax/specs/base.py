"""The interface between a specification and the solver."""

import abc
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from rootmix_jax.densities.base import Mixture, Root
from rootmix_jax.inputs import Record, Rule, enforce
from rootmix_jax.kernels.promotion import standard_promotion
from rootmix_jax.specs.bands import Band, Target, limits, shape_of, target_rules
from rootmix_jax.specs.hints import Hints
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.statement.masses import Intervals
from rootmix_jax.statement.standardised import Standardised
from rootmix_jax.statement.survey import Survey

Shape = tuple[int, ...]


class Frame(NamedTuple):
    """Standard units, z = (x - centre) / scale, in which the solver works."""

    centre: Float[Array, "*event"]
    scale: Float[Array, "*event"]
    raw_moments: Mapping[int, tuple[Float[Array, " D"], Bool[np.ndarray, " D"]]] = {}
    """For each order, the raw moments that equalities fix, and the axes on which they do."""
    line: "Frame | None" = None
    """For a specification that has a `line`, the scalar frame of direction · x."""
    intervals: tuple[Intervals, ...] = ()
    """The exact masses that all specifications state together, in the caller's units."""
    variance: Float[Array, ""] | None = None
    """Of a scalar density, in the caller's units, if equalities fix it and the mean."""
    is_exact: bool = False
    """What the specification's own `is_exact` said, before its numbers were traced."""

    @staticmethod
    def of(centre: Array, scale: Array, statistics: Statistics) -> "Frame":
        """The frame in which these statistics are known."""
        variance = None if np.ndim(centre) else statistics.variance()
        return Frame(centre, scale, statistics.raw_moments(), None, statistics.intervals, variance)

    @property
    def mean(self) -> Any:
        """Of a scalar density, in the caller's units, if an equality fixes it. Otherwise None."""
        is_fixed = not np.ndim(self.centre) and 1 in self.raw_moments and self.raw_moments[1][1].all()
        return self.raw_moments[1][0][0] if is_fixed else None

    def fixed_mean(self) -> Float[Array, ""] | None:
        """The same in standard units."""
        return None if self.mean is None else (self.mean - self.centre) / self.scale

    def standardise(self, x: ArrayLike) -> Float[Array, "..."]:
        """Points in standard units. Infinite ones stay so, with finite gradients."""
        return Standardised(self.centre, self.scale)._to_line(x)


class Candidate(NamedTuple):
    """An iterate of the solver. Point values come from the root where there is one, at O(R) and not O(R²)."""

    mixture: Mixture
    root: Root | None = None
    log_mass: Float[Array, ""] | float = 0.0
    is_final: bool = False
    """Whether this is the last check, where a measure that approximates should use a finer rule."""

    def pdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The density at points."""
        if self.root is None:
            return self.mixture.pdf(x)
        return (self.root.amplitude(x) * jnp.exp(-self.log_mass / 2)) ** 2

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        """Its logarithm."""
        if self.root is None:
            return self.mixture.log_prob(x)
        return 2 * self.root.log_amplitude(x) - self.log_mass


class Constraint(eqx.Module):
    """lower <= measure(candidate) <= upper, for a candidate in standard units."""

    measure: Callable[[Candidate], Float[Array, "..."]]
    """A `jax.tree_util.Partial` that holds every array it needs as an argument."""
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    unit: Float[Array, "..."] | float | None = 1.0
    """What the residual is divided by. None lets the solver estimate it."""
    relative: bool = eqx.field(static=True, default=False)
    """Whether the measure is a mass or density, met relative to its own size. `unit` is then added to it."""
    rounding: Float[Array, "..."] | float = 0.0
    """The rounding error of the limits in standard units."""
    accuracy: float = eqx.field(static=True, default=0.0)
    """The error of a measure that only approximates, which the last check allows."""
    linear: bool = eqx.field(static=True, default=False)
    """Whether the measure of a mixture is the weighted mean of the measures of its components."""
    idle: int = eqx.field(static=True, default=0)
    """How many trailing entries, which have no limits, are omitted because its frame `is_exact`."""


class Loss(eqx.Module):
    """A term that is added to the objective, in the caller's units."""

    measure: Callable[[Candidate], Float[Array, ""]]
    """As for `Constraint`, a `Partial` that takes a candidate in standard units."""
    size: Float[Array, ""]
    """Its order of magnitude: how much it changes when log f changes by one."""


class Context(NamedTuple):
    """What a specification may need to know of its problem before compilation."""

    event_shape: Shape
    example: Callable[[], Mixture]
    """Makes a mixture of the type and shape that the solution will have."""
    directions: list[Array]
    """The distinct directions seen so far."""
    resolution: Float[Array, "*event"] | None = None
    """The finest detail that the caller's family allows, if the caller has set it."""


class Spec(Record):
    """Something known about a density.

    A new kind implements `event_shapes`, `achieved` and `constraint`. It may add `rules`, `statistics`
    and `hints`.
    """

    target: eqx.AbstractVar[Target | None]
    is_local: ClassVar[bool] = False
    """Whether this speaks of masses or values in given places, which a tiny, distant mass cannot supply."""
    needs_grid: ClassVar[bool] = False
    """Whether a few free Gaussians are a poor default, however few numbers are stated."""

    runs_on_numpy: ClassVar[bool] = False
    """Whether its `hints` and its `condition` need no JAX."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Constructors broadcast traced arguments, outside any compiled function of ours.
        if "__init__" in vars(cls):
            cls.__init__ = standard_promotion(cls.__init__)

    @standard_promotion
    def __check_init__(self) -> None:
        enforce(self.rules())

    def rules(self) -> Iterator[Rule]:
        """Conditions on the numbers, for NumPy and JAX arrays alike."""
        if self.target is not None:
            yield from target_rules(self.target)

    @abc.abstractmethod
    def event_shapes(self) -> dict[Shape, Shape]:
        """The event shapes that the arguments fit, likeliest first, each with the shape of `achieved`."""

    def shape_for(self, event_shape: Shape) -> Shape | None:
        """The shape of `achieved` for such a density, or None if the arguments do not fit it."""
        return self.event_shapes().get(event_shape)

    def prepared(self, context: Context) -> Self:
        """An equivalent specification that can be an argument of a compiled function."""
        return self

    def line(self) -> tuple[int, Float[Array, " D"]] | None:
        """If this speaks of direction · x: a label, equal for equal directions, and the direction."""
        return None

    def statistics(self, event_shape: Shape) -> Statistics:
        """The moments, quantiles and masses that this states, for NumPy and JAX arrays alike."""
        return Statistics()

    def hints(self, event_shape: Shape) -> Hints:
        """What else this says about the density's place and size."""
        return Hints()

    @abc.abstractmethod
    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "..."]:
        """The stated quantity in the caller's units, for a candidate in standard units."""

    @abc.abstractmethod
    def constraint(self, frame: Frame) -> Constraint | None:
        """The statement in standard units."""

    def loss(self, frame: Frame) -> Loss | None:
        """What this adds to the objective."""
        return None

    def needs(self) -> set[int] | None:
        """The orders of the moments that must be fixed for it to have a `condition`. None if it has none."""
        return None

    def condition(self, frame: Frame) -> Any:
        """What it states, as data from `statement/`. That is in the caller's units, whatever the frame's."""
        raise NotImplementedError

    def accepted(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The least and the greatest value of `achieved` that meets the specification."""
        assert self.target is not None
        return limits(self.target)

    def count(self, event_shape: Shape) -> int:
        """How many numbers this states."""
        return 0 if self.target is None else math.prod(self.shape_for(event_shape) or ())

    def is_exact(self) -> bool:
        """Whether these values are concrete, and need fewer rows than others of their shape might."""
        return False

    def padded(self) -> Self:
        """For concrete values: with more entries on one axis, up to a `padded_size`, that state nothing."""
        return self

    def marginal(self) -> Hashable | None:
        """If this speaks of one scalar function of a vector: a label, equal for equal ones."""
        return None

    def has_bands(self) -> bool:
        """Whether the constraint has inequalities."""
        return isinstance(self.target, Band)

    def remedy(self) -> str:
        """What may help if a solve with this fails, and no conflict is shown."""
        return ""

    def notes(self) -> Iterator[str]:
        """Sentences on how the numbers were read, if that is not plain. The values are concrete."""
        yield from ()

    def conflict(self, known: Statistics) -> str:
        """Why no scalar density meets both this and these concrete statistics, if that can be shown."""
        return ""

    def label(self) -> str:
        """A short name for tables and errors."""
        return type(self).__name__


class MassSpec(Spec):
    """Its `condition` on masses is its whole statement, from which the constraint follows."""

    is_local: ClassVar[bool] = True
    runs_on_numpy: ClassVar[bool] = True

    def needs(self) -> set[int] | None:
        return set()

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "..."]:
        frame = frame._replace(is_exact=False)  # A sweep has made an array of it, and values do not need it.
        values = self._surveying(frame, lambda condition, survey, w: condition.values(survey, w))(candidate)
        return values.reshape(self.shape_for(np.shape(frame.centre)))

    def constraint(self, frame: Frame) -> Constraint:
        limits = self.condition(frame).limits
        return Constraint(self._surveying(frame), *limits, unit=0.0, relative=True, linear=True)

    def _surveying(self, frame: Frame, fn: Callable[[Any, Survey, Array], Array] | None = None) -> Partial:
        """A function of a candidate: `fn` of the condition, a survey and the places, or else its measure."""

        def of_candidate(condition: Any, units: Standardised, w: Array, candidate: Candidate) -> Array:
            survey = Survey(candidate.mixture, units, is_final=candidate.is_final)
            return condition.measure(survey, units, w) if fn is None else fn(condition, survey, w)

        condition, units = self.condition(frame), Standardised(frame.centre, frame.scale)
        return Partial(of_candidate, condition, units, units._to_line(condition.places))


class Wrapper(Spec):
    """Measures `spec` on another variable. Its target, shapes and name default to those of `spec`."""

    spec: Spec

    @property
    def target(self) -> Target | None:
        """The target of `spec`."""
        return self.spec.target

    def event_shapes(self) -> dict[Shape, Shape]:
        return self.spec.event_shapes()

    def shape_for(self, event_shape: Shape) -> Shape | None:
        return self.spec.shape_for(event_shape)

    def accepted(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        return self.spec.accepted()

    def count(self, event_shape: Shape) -> int:
        return self.spec.count(event_shape)

    def marginal(self) -> Hashable | None:
        return self.spec.marginal()

    def has_bands(self) -> bool:
        return self.spec.has_bands()

    @property
    def is_local(self) -> bool:
        return self.spec.is_local

    def label(self) -> str:
        return self.spec.label()


def padded_size(count: int) -> int:
    """One short of a multiple of eight, so that the usual 7, 15 and 23 quantiles need no padding."""
    return count // 8 * 8 + 7


def fitting(target: Target, readings: dict[Shape, Shape], name: str) -> dict[Shape, Shape]:
    """The readings (event shape: result shape) to whose result the target broadcasts."""
    given = shape_of(target)
    fits = {
        event: shape
        for event, shape in readings.items()
        if len(given) <= len(shape)
        and all(a in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False))
    }
    if not fits:
        expected = " or ".join(str(shape) for shape in readings.values())
        raise ValueError(f"{name}: `target` has shape {given}, but the other arguments call for {expected}")
    return fits


def scaled_edges(target: Target, factor: ArrayLike, offset: ArrayLike = 0.0) -> tuple[Array, Array]:
    """(edge - offset) * factor for both limits, with finite gradients at open ones."""

    def scaled(edge: Array) -> Array:
        if not isinstance(target, Band):
            return (edge - offset) * factor
        is_finite = jnp.isfinite(edge)
        return jnp.where(is_finite, (jnp.where(is_finite, edge, 0.0) - offset) * factor, edge)

    lower, upper = limits(target)
    return scaled(lower), scaled(upper)
