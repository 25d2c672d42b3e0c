"""Scalar specifications of one axis or one direction of a vector density."""

import operator
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from rootmix_jax.densities.base import Mixture
from rootmix_jax.inputs import MAX_DIMENSION, Rule, as_count, as_floats, is_traced, namespace, on_host
from rootmix_jax.specs.base import Candidate, Constraint, Context, Frame, Loss, Shape, Spec, Wrapper
from rootmix_jax.specs.hints import Hints
from rootmix_jax.specs.statistics import Statistics


class Along(Wrapper):
    """A scalar specification of one axis of x (`direction` is its index), or of `direction` · x.

    The direction is not normalised, so `[1, 1]` speaks of the sum of two axes.

    >>> import rootmix_jax as rmx
    >>> median_of_y = rmx.Along(1, rmx.Quantile(0.5, 2.0))
    >>> skewed_sum = rmx.Along([1.0, 1.0], rmx.Skewness(0.5))
    """

    axis: int | None = eqx.field(static=True)
    direction: Float[Array, " D"] | None
    _line: int = eqx.field(static=True)

    def __init__(self, direction: Any, spec: Spec, *, _line: int = 0):
        if not isinstance(spec, Spec):
            raise TypeError(f"Along: `spec` must be one specification, got {spec!r:.80}")
        if spec.shape_for(()) is None:
            raise ValueError(
                f"Along: `spec` must describe a scalar density, and this {spec.label()} does not"
            )
        self.spec, self._line = on_host(spec), _line
        vector = as_floats(direction, "direction")
        if vector.ndim > 1 or not vector.size:
            raise ValueError(
                f"Along: `direction` must be an axis index or a vector, got shape {vector.shape}"
            )
        self.axis = (
            None if vector.ndim else as_count(direction, "direction", least=0, limit=MAX_DIMENSION - 1)
        )
        self.direction = vector if vector.ndim else None

    def rules(self) -> Iterator[Rule]:
        yield from self.spec.rules()
        if self.direction is not None:
            xp = namespace(self.direction)
            is_valid = xp.isfinite(self.direction).all() & (self.direction != 0).any()
            yield Rule(is_valid, "Along: `direction` must be finite and not zero")

    def event_shapes(self) -> dict[Shape, Shape]:
        dimension = len(self.direction) if self.direction is not None else operator.index(self.axis) + 1  # pyright: ignore[reportArgumentType]
        return {(dimension,): self.spec.shape_for(()) or ()}

    def shape_for(self, event_shape: Shape) -> Shape | None:
        if self.axis is not None and event_shape and self.axis < event_shape[0]:
            return self.spec.shape_for(())
        return self.event_shapes().get(event_shape)

    def prepared(self, context: Context) -> "Along":
        resolution = None if context.resolution is None else self._width(context.resolution)
        scalar = Context((), lambda: context.example().marginal(0), [], resolution)  # pyright: ignore[reportAttributeAccessIssue]
        spec = self.spec.prepared(scalar)
        if self.direction is None:
            return self if spec is self.spec else Along(self.axis, spec)
        seen = [_is_same(self.direction, other) for other in context.directions]
        context.directions.append(self.direction)
        return Along(self.direction, spec, _line=[*seen, True].index(True))

    def _width(self, widths: Float[Array, "*event"]) -> Float[Array, ""]:
        """The width along this line of a Gaussian that has these widths along the axes."""
        if self.direction is None:
            return widths[self.axis] if widths.ndim else widths
        return namespace((self.direction, widths)).linalg.norm(self.direction * widths)

    def label(self) -> str:
        return f"{self.spec.label()} along " + ("a direction" if self.axis is None else f"axis {self.axis}")

    def count(self, event_shape: Shape) -> int:
        return self.spec.count(())

    def marginal(self) -> Hashable:
        # Directions may be traced, so they count as one.
        return -1 if self.axis is None else self.axis

    def notes(self) -> Iterator[str]:
        return self.spec.notes()

    def line(self) -> tuple[int, Float[Array, " D"]] | None:
        return None if self.direction is None else (self._line, self.direction)

    def statistics(self, event_shape: Shape) -> Statistics:
        statistics = self.spec.statistics(())
        return statistics if self.axis is None else statistics.on_axis(self.axis, *event_shape)

    def hints(self, event_shape: Shape) -> Hints:
        hints = self.spec.hints(())
        if self.axis is None:
            return hints
        probes = tuple((partial(_of_axis, self.axis, measure), target) for measure, target in hints.probes)
        return hints.on_axis(self.axis, *event_shape)._replace(probes=probes)

    def _projection(self, frame: Frame) -> tuple[Partial, Frame]:
        """The map from a vector candidate to the scalar one, and the scalar one's frame."""
        if (axis := self.axis) is not None:
            pick = slice(axis, axis + 1)
            known = {k: (values[pick], stated[pick]) for k, (values, stated) in frame.raw_moments.items()}
            project = Partial(lambda candidate: _as_scalar(candidate, candidate.mixture.marginal(axis)))
            return project, Frame(frame.centre[axis], frame.scale[axis], known)
        line = frame.line
        assert line is not None and self.direction is not None
        project = Partial(
            lambda weights, shift, candidate: _as_scalar(
                candidate, candidate.mixture.project(weights).affine(shift, 1.0)
            ),
            self.direction * frame.scale / line.scale,
            (jnp.sum(self.direction * frame.centre) - line.centre) / line.scale,
        )
        return project, line

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "..."]:
        project, scalar_frame = self._projection(frame)
        return self.spec.achieved(project(candidate), scalar_frame)

    def constraint(self, frame: Frame) -> Constraint | None:
        project, scalar_frame = self._projection(frame)
        return _after(project, self.spec.constraint(scalar_frame))

    def loss(self, frame: Frame) -> Loss | None:
        project, scalar_frame = self._projection(frame)
        return _after(project, self.spec.loss(scalar_frame))


def _of_axis(axis: int, measure: Callable[[Mixture], Array], mixture: Any) -> Array:
    return measure(mixture.marginal(axis))


def _as_scalar(candidate: Candidate, mixture: Mixture) -> Candidate:
    return Candidate(mixture, is_final=candidate.is_final)


def _after(project: Partial, term: Any) -> Any:
    if term is None:
        return None
    composed = Partial(lambda measure, project, candidate: measure(project(candidate)), term.measure, project)
    return eqx.tree_at(lambda term: term.measure, term, composed)


def _is_same(a: Array, b: Array) -> bool:
    return a is b or (not is_traced((a, b)) and np.array_equal(a, b))
