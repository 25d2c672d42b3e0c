"""A solution's density with its specifications: a curve, contours, or marginals and their pairs."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from rootmix_jax.densities.gaussian.checks import as_axes
from rootmix_jax.densities.transformed import untransformed
from rootmix_jax.inputs import as_floats
from rootmix_jax.interop.extras import require
from rootmix_jax.kernels.components import Components
from rootmix_jax.kernels.mixtures import is_lattice
from rootmix_jax.kernels.on_host import log_terms
from rootmix_jax.plot import circle, line_marks, plane_marks, style
from rootmix_jax.plot.views import Curve, heaviest, pdf, projected
from rootmix_jax.solver.solution import Solution
from rootmix_jax.specs.along import Along
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.moments import Mean
from rootmix_jax.specs.near import Near
from rootmix_jax.specs.samples import Samples

_MOST_PANELS = 16
_MOST_PAIRED = 6
_NOTED_MASS = 0.005
"""The default range leaves less than this out of view, unless a tail is heavy."""
_MOST_COMPONENTS = 60
_MOST_ELLIPSES = 21
_PLANE_POINTS = 161
_ENCLOSED = (0.99, 0.95, 0.85, 0.7, 0.5, 0.3, 0.1)
"""The mass within each contour."""


def density(
    solution: Any,
    ax: Any = None,
    *,
    marginal: int | Sequence[int] | None = None,
    limits: Any = None,
    components: bool = True,
    specs: bool = True,
    label: str | None = None,
    color: Any = None,
    log: bool | None = None,
    pairs: bool | None = None,
    notes: bool = True,
) -> Any:
    """Draw the density, its components and its specifications, and return the axes.

    A scalar density is a curve, a planar one has contours, and one of more dimensions gets a panel for each
    marginal, whose axes are returned as an array, with the contours of each pair below them. A failed solve
    is dashed, and titled with its status. A density on a circle is drawn on polar axes, or unrolled if `ax`
    are ordinary ones.

    Args:
        solution: one solution, or one mixture such as a pool.
        ax: Matplotlib axes, or one for each marginal, or a square of them for the pairs too. By default
            a new figure is made.
        marginal: the axes of the density to show: one for a curve, two for contours, more for panels.
        limits: `(lower, upper)`, or such a pair for each axis shown. By default the bulk of the density and
            the specifications near it.
        components: whether to draw the mixture's heaviest components, or a triangular one's knots.
        specs: whether to draw the specifications, and any reference.
        label: the density's name in the legend, taken as plain text.
        color: the density's colour. By default each density on the same axes gets its own.
        log: whether to use logarithmic axes, and draw the density of log x. By default they are used for
            a quantity under `Log` that is very skewed.
        pairs: whether to draw the pairs of three or more axes. By default up to six axes have them.
        notes: whether to print the solution's notes below, and how much mass lies out of view.
    """
    solution = style.drawable(solution)
    mixture = solution.mixture
    dimension = math.prod(mixture.event_shape)
    shown = tuple(range(dimension)) if marginal is None else _as_marginal(marginal, mixture.event_shape)
    if len(shown) > _MOST_PANELS:
        raise ValueError(f"at most {_MOST_PANELS} axes can be drawn; choose some with `marginal`")
    ranges = _as_limits(limits, len(shown))
    picture, count = _Picture(solution, components, specs, label, color, log), len(shown)
    if pairs is None:
        pairs = count <= _MOST_PAIRED if ax is None else np.shape(np.asarray(ax, object)) == (count, count)
    grid = style.grid_for(ax, count) if pairs and count > 2 else None
    if mixture._turn is not None and ax is None:
        ax = circle.polar_axes(*mixture._turn)
    axes = style.axes_for(ax, 1 if count == 2 else count) if grid is None else list(grid.diagonal())
    if not np.isfinite(solution.fisher_information):
        axes[0].text(0.5, 0.5, "no density", ha="center", color=style.DATA, transform=axes[0].transAxes)
    elif mixture._turn is not None:
        picture.draw_circle(axes[0], ranges[0])
    elif count == 2:
        picture.draw_plane(axes[0], list(shown), ranges)
    else:
        for one, axis, span in zip(axes, shown, ranges, strict=True):
            picture.draw_line(one, axis, span)
        for row, column in zip(*np.tril_indices(0 if grid is None else count, -1), strict=True):
            spans = [axes[index].get_xlim() for index in (column, row)]
            picture.draw_plane(grid[row, column], [shown[column], shown[row]], spans)  # pyright: ignore[reportOptionalSubscript]
    style.add_legend(*axes)
    style.mark_failure(axes[0], solution)
    if notes:
        prefix = "Note: " if label is None else f"{label}: "
        sentences = [prefix + note for note in (*solution.notes, *picture.unseen.values())]
        style.add_notes(axes if grid is None else list(grid.flat), sentences)
    return axes[0] if len(axes) == 1 else np.array(axes, object)


def _as_marginal(marginal: Any, event_shape: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return as_axes(marginal, event_shape)
    except (TypeError, ValueError) as error:
        raise type(error)(f"`marginal` must name axes of the density: {error}") from None


def _as_limits(limits: Any, count: int) -> list[Any]:
    if limits is None:
        return [None] * count
    pairs = np.asarray(as_floats(limits, "limits"))
    if pairs.shape not in ((2,), (count, 2)) or not (np.isfinite(pairs).all() and (np.diff(pairs) > 0).all()):
        raise ValueError(f"`limits` must be finite (lower, upper), or {count} such pairs, got {limits!r:.80}")
    return list(np.broadcast_to(pairs, (count, 2)))


class _Picture:
    """One solution and the caller's choices."""

    def __init__(
        self,
        solution: Solution,
        components: bool,
        specs: bool,
        label: str | None,
        color: Any,
        log: bool | None,
    ):
        self.mixture, self.has_components, self.color = solution.mixture, components, color
        self.specs, self.reference = (solution.specs, solution.reference) if specs else ((), None)
        self.label = "density" if label is None else str(label)
        # Matplotlib leaves labels that start with an underscore out of the legend.
        self.label = " " * self.label.startswith("_") + self.label
        self.linestyle = "-" if solution.success else "--"
        self.basis = np.eye(math.prod(self.mixture.event_shape))
        self.log = log
        self.unseen: dict[int, str] = {}
        """For each axis with mass out of view, a sentence that says so."""
        self._colours: dict[str, str] = {}
        self._is_log: dict[int, bool] = {}

    def _colour_of(self, spec: Spec) -> str:
        """One colour for each kind of specification that is drawn."""
        return self._colours.setdefault(spec.label(), style.MARKS[len(self._colours) % len(style.MARKS)])

    def _own_colour(self, ax: Any) -> tuple[Any, bool]:
        """The density's colour, and whether it is the first density on these axes."""
        earlier = sum(line.get_gid() == "density" for line in ax.lines)
        default = style.DENSITIES[earlier % len(style.DENSITIES)]
        return default if self.color is None else self.color, not earlier

    def _direction(self, spec: Along) -> np.ndarray:
        return np.asarray(spec.direction, np.float64) if spec.axis is None else self.basis[spec.axis]

    def _scalar_specs(self, axis: int) -> list[Spec]:
        """The specifications that speak of one axis alone, as scalar ones."""
        found = []
        for spec in self.specs:
            if isinstance(spec, Along):
                found += [spec.spec] * np.array_equal(self._direction(spec), self.basis[axis])
            elif len(self.basis) == 1:
                found.append(spec)
            elif isinstance(spec, Mean):
                found.append(Mean(_entry(spec.target, axis)))
        return [spec for spec in found if line_marks.mark_of(spec)]

    def _curve(self, ax: Any, axis: int, side: str, span: Any) -> Curve:
        """One axis of the density, with the scale of that side of the picture set to suit it."""
        curve, is_log = Curve(self.mixture, self.basis[axis]), self.log
        if is_log is None:
            has_log_scale = getattr(ax, f"get_{side}scale")() == "log"
            is_log = curve.bounds[0] >= 0 and (span is None or span[0] > 0)
            is_log &= has_log_scale or (self._own_colour(ax)[1] and curve.spans_decades())
        curve.is_log = self._is_log.setdefault(axis, bool(is_log))
        if curve.is_log:
            if span is not None and span[0] <= 0:
                raise ValueError(f"`limits` must be positive with `log=True`, got {span[0]:g}")
            ax.set(**{f"{side}scale": "log"})
        return curve

    def _limits(self, curve: Curve, axis: int, more: Sequence[np.ndarray] = ()) -> tuple[float, float]:
        places = [
            mark.places(spec) for spec in self._scalar_specs(axis) if (mark := line_marks.mark_of(spec))
        ]
        return curve.limits([*map(np.asarray, places), *more])

    def _name(self, axis: int) -> str:
        return f"x[{axis}]" if self.mixture.event_shape else "x"

    def _note_unseen(self, curve: Curve, axis: int, lower: float, upper: float) -> None:
        if (mass := curve.mass_outside(lower, upper)) >= _NOTED_MASS:
            self.unseen[axis] = f"{100 * mass:.2g} % of the mass of {self._name(axis)} lies out of view."

    def _draw_density(self, ax: Any, x: np.ndarray, heights: np.ndarray, colour: Any, is_first: bool) -> None:
        look = {"color": colour, "linestyle": self.linestyle, "linewidth": 2, "zorder": 3}
        ax.plot(x, heights, label=self.label, gid="density", **look)
        if is_first:
            ax.fill_between(x, heights, color=colour, alpha=0.07, linewidth=0)

    def draw_line(self, ax: Any, axis: int, span: Any) -> None:
        curve, (colour, is_first) = self._curve(ax, axis, "x", span), self._own_colour(ax)
        lower, upper = self._limits(curve, axis) if span is None else span
        if span is None and not is_first:
            lower, upper = min(lower, ax.get_xlim()[0]), max(upper, ax.get_xlim()[1])
        self._note_unseen(curve, axis, lower, upper)
        x = curve.grid(lower, upper)
        heights = curve.pdf(x)
        self._draw_density(ax, x, heights, colour, is_first)
        if self.has_components:
            _draw_components(ax, curve, x, colour)
        if self.reference is not None:
            drawn = Curve(self.reference, self.basis[axis], curve.is_log).pdf(x)
            ax.plot(x, drawn, color=style.DATA, linestyle=":", linewidth=1.5, label="reference")
        if curve.point_masses:
            self.unseen[-1 - axis] = " ".join(
                f"{100 * mass:.3g} % of the mass of {self._name(axis)} lies on its bound at {bound:.6g}."
                for bound, mass in curve.point_masses
            )
        panel = line_marks.Panel(ax, curve, lower, upper, curve.peak(x, heights) or 1.0)
        for spec in self._scalar_specs(axis):
            if mark := line_marks.mark_of(spec):
                mark.draw(panel, spec, self._colour_of(spec), spec.label())
        for spec in self.specs if len(self.basis) > 1 else ():
            if isinstance(spec, Samples):
                starts, ends, weights = line_marks.sample_points(spec, len(self.basis))
                line_marks.draw_samples(panel, starts[:, axis], ends[:, axis], weights, spec.label())
            elif isinstance(spec, Near):
                line_marks.draw_given(
                    panel, Curve(spec.mixture, self.basis[axis], curve.is_log), self._colour_of(spec)
                )
        top = 1.18 * np.clip(ax.dataLim.y1, panel.peak, 2 * panel.peak)
        ax.set(xlim=(lower, upper), ylim=(0, top if is_first else max(top, ax.get_ylim()[1])))
        _name_axes(ax, self._name(axis), f"density of log {self._name(axis)}" if curve.is_log else "density")

    def draw_circle(self, ax: Any, span: Any) -> None:
        ring, (colour, is_first) = circle.Ring(ax, self.mixture, span), self._own_colour(ax)
        self._draw_density(ax, ring.to_page(ring.x), ring.heights, colour, is_first)
        for spec in self.specs:
            if mark := circle.mark_of(spec):
                mark(ring, spec, self._colour_of(spec))
        ring.frame(is_first)

    def draw_plane(self, ax: Any, shown: list[int], spans: list[Any]) -> None:
        whole = self.specs if shown == [0, 1] and len(self.basis) == 2 else ()
        curves = [self._curve(ax, *entry) for entry in zip(shown, "xy", spans, strict=True)]
        sides = []
        for curve, axis, span in zip(curves, shown, spans, strict=True):
            if span is None:
                span = self._limits(curve, axis, [plane_marks.places(spec, axis) for spec in whole])
            self._note_unseen(curve, axis, *span)
            sides.append(curve.from_page(np.linspace(*curve.to_page(span), num=_PLANE_POINTS)))
        lower, upper = np.transpose(sides)[[0, -1]]
        gaussians = projected(untransformed(self.mixture)[0], self.basis[shown])
        (x, y), (colour, is_first) = np.meshgrid(*sides), self._own_colour(ax)
        stretch = curves[0].stretch(x) * curves[1].stretch(y)
        plane = plane_marks.Plane(ax, lower, upper, np.stack([x, y], -1), np.zeros(0), stretch)
        places, factors = zip(*map(Curve.forward, curves, sides), strict=True)
        factors = [np.minimum(own, 1e150) for own in factors]  # Scores are endlessly steep at an edge.
        points, factor = np.stack(np.meshgrid(*places), -1), np.outer(*factors[::-1])
        heights = pdf(gaussians, points).reshape(x.shape) * factor
        plane = plane._replace(levels=_levels(heights))
        if is_first and len(plane.levels) > 1:
            to_rgba = require("matplotlib.colors", "plot").to_rgba
            shades = [to_rgba(colour, alpha) for alpha in np.linspace(0.05, 0.5, len(plane.levels) - 1)]
            ax.contourf(x, y, heights, plane.levels, colors=shades)
        if len(plane.levels) > 1:
            ax.contour(
                x, y, heights, plane.levels[:-1], colors=[colour], linewidths=0.8, linestyles=self.linestyle
            )
        ax.plot([], [], color=colour, linestyle=self.linestyle, label=self.label, gid="density")
        if self.reference is not None:
            normal = projected(self.reference.base, self.basis[shown])
            drawn = pdf(normal, points).reshape(x.shape) * factor
            ax.contour(x, y, drawn, _levels(drawn)[:-1], colors=[style.DATA], linewidths=0.6, linestyles=":")
            ax.plot([], [], color=style.DATA, linestyle=":", label="reference")
        if self.has_components and not is_lattice(gaussians):  # whose components show nothing
            _draw_ellipses(ax, heaviest(gaussians, _MOST_ELLIPSES), curves, colour)
        for spec in self.specs:
            self._draw_on_plane(plane, spec, shown, bool(whole))
        ax.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]))
        _name_axes(ax, *(f"x[{axis}]" for axis in shown))

    def _draw_on_plane(self, plane: plane_marks.Plane, spec: Spec, shown: list[int], is_whole: bool) -> None:
        if isinstance(spec, Along):
            direction = self._direction(spec)
            if line_marks.mark_of(spec.spec) and not np.delete(direction, shown).any():
                plane_marks.draw_along(plane, direction[shown], spec.spec, self._colour_of(spec.spec))
        elif is_whole and line_marks.mark_of(spec):
            plane_marks.draw(plane, spec, self._colour_of(spec))
        elif isinstance(spec, Mean):
            plane_marks.draw(plane, Mean(_entry(spec.target, shown)), self._colour_of(spec))
        elif isinstance(spec, Samples):
            starts, ends, weights = line_marks.sample_points(spec, len(self.basis))
            plane_marks.draw_samples(plane, starts[:, shown], ends[:, shown], weights, spec.label())
        elif isinstance(spec, Near):
            plane_marks.draw_given(plane, projected(spec.mixture, self.basis[shown]), self._colour_of(spec))


def _entry(target: Any, index: Any) -> Any:
    return jax.tree.map(lambda edge: np.asarray(edge)[index], target)


def _name_axes(ax: Any, x: str, y: str) -> None:
    ax.set(xlabel=ax.get_xlabel() or x, ylabel=ax.get_ylabel() or y)


def _draw_components(ax: Any, curve: Curve, x: np.ndarray, colour: Any) -> None:
    if curve.gaussians is None:
        if len(curve.knots) <= _MOST_COMPONENTS:
            ax.vlines(curve.knots, 0, curve.pdf(curve.knots), color=colour, alpha=0.3, linewidth=0.6)
    elif len(curve.gaussians.weights) <= 10 * _MOST_COMPONENTS:
        y, factor = curve.forward(x)
        terms = factor * np.exp(log_terms(heaviest(curve.gaussians, _MOST_COMPONENTS), y[:, None]))
        ax.plot(x, terms.T, color=colour, alpha=0.35, linewidth=0.7, zorder=1.5, gid="component")


def _levels(heights: np.ndarray) -> np.ndarray:
    """The heights whose contours enclose set shares of the mass in view, and one above them all."""
    ordered = np.sort(heights.ravel())[::-1]
    enclosed = np.cumsum(ordered)
    levels = ordered[np.searchsorted(enclosed, np.array(_ENCLOSED) * enclosed[-1])]
    return np.unique(np.append(levels, 2 * ordered[0]))


def _draw_ellipses(ax: Any, gaussians: Components, curves: Sequence[Curve], colour: Any) -> None:
    """At one standard deviation, fainter for lighter components."""
    angles = np.linspace(0, 2 * np.pi, 80)
    rings = np.linalg.cholesky(gaussians.covariances) @ np.array([np.cos(angles), np.sin(angles)])
    for weight, ring in zip(gaussians.weights, gaussians.means[..., None] + rings, strict=True):
        alpha = 0.1 + 0.4 * (weight / gaussians.weights[0]) ** 0.5
        ax.plot(
            *map(Curve.inverse, curves, ring), ":", color=colour, alpha=alpha, linewidth=0.8, gid="component"
        )
