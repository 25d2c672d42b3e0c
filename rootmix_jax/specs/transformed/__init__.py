"""Specifications of x, restated for the density of y = transform.forward(x), which is what a solve finds."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from rootmix_jax.densities.base import Mixture
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.densities.transforms import Axes, Transform, bounds_of, each_axis, in_float64
from rootmix_jax.inputs import Rule, enforce, namespace
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.specs.along import Along
from rootmix_jax.specs.bands import Band, Between, limits, typical
from rootmix_jax.specs.base import Candidate, Constraint, Context, Frame, Loss, Shape, Spec, Wrapper
from rootmix_jax.specs.hints import Hints
from rootmix_jax.specs.reading import check_together, with_full_target
from rootmix_jax.specs.samples import Samples, exact_rows
from rootmix_jax.specs.statistics import AxisMoment, Statistics
from rootmix_jax.specs.transformed.hints import hints_of_y, jacobian

_OUTSIDE = "on or past a bound of `transform`, where there is no mass"


def prepared_under(specs: Sequence[Spec], axes: Axes | None, context: Context) -> tuple[Spec, ...]:
    """The specifications, checked and ready to be arguments of a compiled function. Samples are `Moved`."""

    def prepared(index: int, spec: Spec) -> Spec:
        if axes is None or isinstance(spec, Moved):
            return spec.prepared(context)
        if spec.line() is not None:
            raise ValueError(
                f"`specs[{index}]`: with a `transform`, Along takes an axis and no direction, because a sum "
                "of transformed axes has no closed form"
            )
        own = axes if (axis := spec.marginal()) is None else (axes[axis],) * len(axes)  # pyright: ignore[reportCallIssue, reportArgumentType]
        if (moved := _moved(spec, own)) is not None:
            return moved.prepared(context)
        return spec.prepared(context._replace(example=lambda: _example_mixture(context.example(), own)))

    specs = tuple(with_full_target(prepared(*entry), context.event_shape) for entry in enumerate(specs))
    check_together(specs, context.event_shape)
    enforce(rules_within(specs, axes, context.event_shape))
    return specs


def rules_within(specs: Sequence[Spec], axes: Axes | None, event_shape: Shape) -> Iterator[Rule]:
    """That the bounds leave room for the means and the quantiles."""
    for index, spec in enumerate(specs if axes else ()):
        for rule in _bound_rules(spec.statistics(event_shape), axes or ()):
            yield rule._replace(message=f"`specs[{index}]` {spec.label()}: {rule.message}")


def restated(specs: Sequence[Spec], axes: Axes | None) -> tuple[Spec, ...]:
    """Prepared specifications, as specifications of y."""
    peers = tuple(spec for spec in specs if not isinstance(spec, Moved))
    return tuple(
        spec if axes is None or isinstance(spec, Moved) else Transformed(spec, axes, peers) for spec in specs
    )


def as_given(specs: Sequence[Spec]) -> tuple[Spec, ...]:
    """Prepared specifications, in the caller's units."""
    return tuple(spec.given or spec if isinstance(spec, Moved) else spec for spec in specs)


def _example_mixture(base: Mixture, axes: Axes) -> Mixture:
    """Only its type and shapes matter, so its numbers are 0, 1, 2 and so on, and never traced."""
    leaves, structure = jax.tree.flatten(axes)
    blank = structure.unflatten([np.full(np.shape(leaf), float(index)) for index, leaf in enumerate(leaves)])
    return TransformedMixture(base, blank) if any(axes) else base


class Moved(Wrapper):
    """A specification that speaks of y itself.

    Attributes:
        given: the caller's specification of x, if this stands for one.
        log_jacobian: what that adds to `achieved`.
    """

    given: Spec | None
    log_jacobian: Float[Array, ""] | float

    def __init__(self, spec: Spec, given: Spec | None = None, log_jacobian: Any = 0.0):
        self.spec, self.given, self.log_jacobian = spec, given, log_jacobian

    def rules(self) -> Iterator[Rule]:
        return self.spec.rules()

    def prepared(self, context: Context) -> "Moved":
        return Moved(self.spec.prepared(context), self.given, self.log_jacobian)

    def hints(self, event_shape: Shape) -> Hints:
        return self.spec.hints(event_shape)

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "..."]:
        return self.spec.achieved(candidate, frame) + self.log_jacobian

    def constraint(self, frame: Frame) -> Constraint | None:
        return self.spec.constraint(frame)

    def loss(self, frame: Frame) -> Loss | None:
        return self.spec.loss(frame)


def _moved(spec: Spec, axes: Axes) -> Moved | None:
    """Samples are moved outright, since their clusters and their default smoothing are those of y."""
    if isinstance(spec, Along) and (inner := _moved(spec.spec, axes[:1])) is not None:
        return Moved(Along(spec.axis, inner.spec), Along(spec.axis, inner.given), inner.log_jacobian)  # pyright: ignore[reportArgumentType]
    return _moved_samples(spec, axes) if isinstance(spec, Samples) else None


def _moved_samples(samples: Samples, axes: Axes) -> Moved:
    """The samples of y. A smoothing that the caller gave is in the squared units of y."""
    xp, weights = namespace((samples, axes)), samples.weights
    lower, upper = limits(samples.x)
    is_unused = (weights == 0).reshape(-1, *[1] * (lower.ndim - 1))

    def mapped(fn: Callable[[Transform, Array], Array], x: Array, otherwise: Any = lambda x: x) -> Array:
        def of_rows(axes: Axes, x: Array) -> Array:
            return each_axis(axes, fn, x.reshape(len(x), -1), otherwise).reshape(x.shape)

        return xp.where(is_unused, 0.0, in_float64(of_rows, axes, x))

    start, end = mapped(Transform.forward, lower), mapped(Transform.forward, upper)
    message = (
        f"Samples: `x` lies {_OUTSIDE}. Give a value that was rounded to the bound, or fell below a limit of "
        "detection, as `Between(lower, upper)`, or move the bound, as in Log(-0.5)"
    )
    enforce([Rule((start < np.inf) & (end > -np.inf), message, upper)])
    moved = Samples(Between(start, end) if isinstance(samples.x, Band) else start, weights)
    logs = mapped(Transform.log_jacobian, lower, jnp.zeros_like).reshape(len(weights), -1).sum(1)
    return standing_for(moved, samples, weights @ xp.where(exact_rows(samples.x) > 0, logs, 0.0))


def standing_for(moved: Samples, given: Samples, log_jacobian: Any = 0.0) -> Moved:
    """Samples in place of the caller's, with the caller's smoothing unless that was the default."""
    xp, smoothing = namespace((moved, given)), given.smoothing
    if smoothing.shape == moved.smoothing.shape:
        # Told from its value, which is all that `Samples` keeps. The margin allows for float32.
        is_default = xp.isclose(smoothing, given._default_smoothing(), 1e-5, 0.0).all()
        smoothing = xp.where(is_default, moved.smoothing, smoothing)
    return Moved(with_smoothing(moved, smoothing), with_smoothing(given, smoothing), log_jacobian)


def with_smoothing(samples: Samples, smoothing: Any) -> Samples:
    """The same samples, with another smoothing."""
    return eqx.tree_at(lambda spec: spec.smoothing, samples, smoothing)


class Transformed(Wrapper):
    """Measures `spec` on the density of x that a candidate for y gives. What is linear stays linear.

    Attributes:
        peers: all specifications of x, for the moments and masses that they fix together.
    """

    axes: Axes
    peers: tuple[Spec, ...]

    def __init__(self, spec: Spec, axes: Axes, peers: tuple[Spec, ...]):
        self.spec, self.axes, self.peers = spec, axes, peers

    def rules(self) -> Iterator[Rule]:
        yield from self.spec.rules()
        lower, upper = bounds_of(self.axes)
        yield Rule(lower < upper, "`lower` must be less than `upper`")
        event_shape = () if len(self.axes) == 1 and self.shape_for(()) is not None else (len(self.axes),)
        yield from _bound_rules(self.spec.statistics(event_shape), self.axes)

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "..."]:
        own = self._frame_of_x(frame)
        return self.spec.achieved(_as_candidate_of_x(self.axes, frame[:2], own[:2], candidate), own)

    def constraint(self, frame: Frame) -> Constraint | None:
        own = self._frame_of_x(frame)
        if (constraint := self.spec.constraint(own)) is None:
            return None
        # Places near the bulk were rounded as values of x, before the transform spread them out.
        bulk = each_axis(self.axes, Transform.inverse, frame.centre.reshape(-1))
        spacing = (jnp.finfo(bulk.dtype).eps * abs(bulk) / own.scale).max()
        measure = self._measure(constraint.measure, frame, own)
        rounding = jnp.maximum(constraint.rounding, spacing)
        return dataclasses.replace(constraint, measure=measure, rounding=rounding)

    def loss(self, frame: Frame) -> Loss | None:
        own = self._frame_of_x(frame)
        loss = self.spec.loss(own)
        return loss and Loss(self._measure(loss.measure, frame, own), loss.size)

    def _measure(self, measure: Any, frame: Frame, own: Frame) -> Partial:
        to_x = Partial(_as_candidate_of_x, self.axes, frame[:2], own[:2])
        return Partial(lambda measure, to_x, candidate: measure(to_x(candidate)), measure, to_x)

    def _frame_of_x(self, frame: Frame) -> Frame:
        """Its origin is the lower bound if there is one, so that points near that keep their digits."""
        axes, centre = jax.lax.stop_gradient((self.axes, frame.centre.reshape(-1)))
        origin = each_axis(
            axes, lambda axis, y: jnp.where(jnp.isinf(axis.lower), axis.inverse(y), axis.lower), centre
        )
        slope = each_axis(axes, Transform.slope, centre, jnp.ones_like)
        shape = frame.centre.shape
        scale = jax.lax.stop_gradient(frame.scale) * slope.reshape(shape)
        return Frame.of(origin.reshape(shape), scale, self._known(shape))._replace(is_exact=frame.is_exact)

    def _known(self, event_shape: Shape) -> Statistics:
        return Statistics.merge(spec.statistics(event_shape) for spec in self.peers)

    def statistics(self, event_shape: Shape) -> Statistics:
        """Roughly the mean and variance of y, as for a lognormal. They serve only to choose units."""
        is_plain, moments = np.array([axis is None for axis in self.axes]), []
        for moment in self.spec.statistics(event_shape).moments:
            if (moment.stated & is_plain).any():
                moments.append(moment._replace(stated=moment.stated & is_plain))
            fixes_units = moment.kind != "standardised" and (moment.order == 1 or moment.order % 2 == 0)
            if fixes_units and (moment.stated & ~is_plain).any():
                moments.append(
                    self._moment_of_y(moment, event_shape)._replace(stated=moment.stated & ~is_plain)
                )
        return Statistics(moments=tuple(moments))

    def _moment_of_y(self, moment: AxisMoment, event_shape: Shape) -> AxisMoment:
        if moment.order == 1:
            return moment._replace(
                target=jax.tree.map(partial(each_axis, self.axes, Transform.forward), moment.target)
            )
        mean = self._typical_x(event_shape)
        slope = jacobian(self.axes, mean)

        def variance(edge: Array) -> Array:
            square = positive_or(edge, 1.0) ** (2 / moment.order) - (moment.kind == "raw") * mean**2
            finite = jnp.log1p(positive_or(square, 0.0) * slope**2)
            return jnp.where((edge > 0) & (edge < jnp.inf), finite, edge)

        return AxisMoment(2, "central", jax.tree.map(variance, moment.target), moment.stated)

    def _typical_x(self, event_shape: Shape) -> Float[Array, " D"]:
        """The mean where one is stated, and otherwise the middle of the places that are named."""
        hints, none = Hints.merge(spec.hints(event_shape) for spec in self.peers), jnp.zeros(len(self.axes))
        places = [(own.x, own.stated) for own in hints.cdf_points]
        places += [(own.middles, own.stated) for own in hints.local_masses]
        total = sum((jnp.where(stated, x, 0.0).sum(0) for x, stated in places), none)
        count = sum((stated.sum(0) for _, stated in places), none)
        x = jnp.where(count > 0, total / jnp.maximum(count, 1), -jnp.inf)
        for moment in self._known(event_shape).moments:
            if moment.order == 1:
                stated = jnp.where(count > 0, jnp.clip(x, *limits(moment.target)), typical(moment.target))
                x = jnp.where(moment.stated, stated, x)
        return jnp.where(jnp.isfinite(x), x, jnp.nan_to_num(bounds_of(self.axes)[0], neginf=0.0))

    def hints(self, event_shape: Shape) -> Hints:
        return hints_of_y(self.spec.hints(event_shape), self.axes)


def _as_candidate_of_x(axes: Axes, units: Any, units_of_x: Any, candidate: Candidate) -> Candidate:
    """A candidate for y as one for x, each in its standard units."""
    centre, scale = units_of_x
    mixture = TransformedMixture(candidate.mixture.affine(*units), axes)
    return Candidate(mixture._in_units(centre, scale), is_final=candidate.is_final)


def _bound_rules(statistics: Statistics, axes: Axes) -> Iterator[Rule]:
    least, most = bounds_of(axes)
    for moment in statistics.moments:
        if moment.order == 1:
            lower, upper = limits(moment.target)
            is_inside = ~moment.stated | ((upper > least) & (lower < most))
            yield Rule(is_inside.all(), f"the mean lies {_OUTSIDE}")
    for part in statistics.quantiles:
        message = (
            f"a quantile lies {_OUTSIDE}. If the values were rounded, give Quantile their step as "
            "`rounding`; otherwise leave that quantile out, or move the bound, as in Log(-0.5)"
        )
        yield Rule((part.p == 0) | (part.upper > least[part.axis]), message, part.upper)
        yield Rule((part.p == 1) | (part.lower < most[part.axis]), message, part.lower)
