"""A solution's density with its specifications: a curve, contours, or a marginal for each axis."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from rootmix_jax.densities.gaussian_checks import as_axes
from rootmix_jax.inputs import as_floats
from rootmix_jax.interop.extras import require
from rootmix_jax.kernels.components import Components
from rootmix_jax.kernels.on_host import log_terms
from rootmix_jax.plot import line_marks, plane_marks, style
from rootmix_jax.plot.views import Curve, heaviest, projected
from rootmix_jax.solver.solution import Solution
from rootmix_jax.specs.along import Along
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.moments import Mean
from rootmix_jax.specs.near import Near
from rootmix_jax.specs.samples import Samples

_MOST_PANELS = 16
_MOST_COMPONENTS = 60
_MOST_ELLIPSES = 21
_PLANE_POINTS = 161
_ENCLOSED = (0.99, 0.95, 0.85, 0.7, 0.5, 0.3, 0.1)
"""The mass within each contour."""


def density(
    solution: Solution,
    ax: Any = None,
    *,
    marginal: int | Sequence[int] | None = None,
    limits: Any = None,
    components: bool = True,
    specs: bool = True,
    label: str | None = None,
    color: Any = None,
) -> Any:
    """Draw the density, its components and its specifications, and return the axes.

    A scalar density is a curve, a planar one has contours, and one of more dimensions gets a panel for each
    marginal, and then an array of axes is returned. A failed solve is dashed, and titled with its status.

    Args:
        solution: one solution.
        ax: Matplotlib axes, or one for each panel. By default a new figure is made.
        marginal: the axes of the density to show: one for a curve, two for contours, more for panels.
        limits: `(lower, upper)`, or such a pair for each axis shown. By default the bulk of the density and
            the specifications near it.
        components: whether to draw the mixture's heaviest components, or a triangular one's knots.
        specs: whether to draw the specifications.
        label: the density's name in the legend, taken as plain text.
        color: the density's colour. By default each density on the same axes gets its own.
    """
    style.check_solution(solution)
    mixture = solution.mixture
    dimension = math.prod(mixture.event_shape)
    shown = tuple(range(dimension)) if marginal is None else _as_marginal(marginal, mixture.event_shape)
    if len(shown) > _MOST_PANELS:
        raise ValueError(f"at most {_MOST_PANELS} axes can be drawn; choose some with `marginal`")
    ranges = _as_limits(limits, len(shown))
    axes = style.axes_for(ax, 1 if len(shown) == 2 else len(shown))
    picture = _Picture(solution, components, specs, label, color)
    if not np.isfinite(solution.fisher_information):
        axes[0].text(0.5, 0.5, "no density", ha="center", color=style.DATA, transform=axes[0].transAxes)
    elif len(shown) == 2:
        picture.draw_plane(axes[0], list(shown), ranges)
    else:
        for one, axis, span in zip(axes, shown, ranges, strict=True):
            picture.draw_line(one, axis, span)
    style.add_legend(*axes)
    style.mark_failure(axes[0], solution)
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

    def __init__(self, solution: Solution, components: bool, specs: bool, label: str | None, color: Any):
        self.mixture, self.has_components, self.color = solution.mixture, components, color
        self.specs = solution.specs if specs else ()
        self.label = "density" if label is None else str(label)
        # Matplotlib leaves labels that start with an underscore out of the legend.
        self.label = " " * self.label.startswith("_") + self.label
        self.linestyle = "-" if solution.success else "--"
        self.basis = np.eye(math.prod(self.mixture.event_shape))
        self._colours: dict[str, str] = {}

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

    def _limits(self, axis: int, more: Sequence[np.ndarray] = ()) -> tuple[float, float]:
        places = [
            mark.places(spec) for spec in self._scalar_specs(axis) if (mark := line_marks.mark_of(spec))
        ]
        return Curve(self.mixture, self.basis[axis]).limits([*map(np.asarray, places), *more])

    def draw_line(self, ax: Any, axis: int, span: Any) -> None:
        curve, (colour, is_first) = Curve(self.mixture, self.basis[axis]), self._own_colour(ax)
        lower, upper = self._limits(axis) if span is None else span
        if span is None and not is_first:
            lower, upper = min(lower, ax.get_xlim()[0]), max(upper, ax.get_xlim()[1])
        x = curve.grid(lower, upper)
        heights = curve.pdf(x)
        look = {"color": colour, "linestyle": self.linestyle, "linewidth": 2, "zorder": 3}
        ax.plot(x, heights, label=self.label, gid="density", **look)
        if is_first:
            ax.fill_between(x, heights, color=colour, alpha=0.07, linewidth=0)
        if self.has_components:
            _draw_components(ax, curve, x, colour)
        panel = line_marks.Panel(ax, curve, lower, upper, heights.max() or 1.0)
        for spec in self._scalar_specs(axis):
            if mark := line_marks.mark_of(spec):
                mark.draw(panel, spec, self._colour_of(spec), spec.label())
        for spec in self.specs if len(self.basis) > 1 else ():
            if isinstance(spec, Samples):
                starts, ends, weights = line_marks.sample_points(spec, len(self.basis))
                line_marks.draw_samples(panel, starts[:, axis], ends[:, axis], weights, spec.label())
            elif isinstance(spec, Near):
                line_marks.draw_given(panel, Curve(spec.mixture, self.basis[axis]), self._colour_of(spec))
        top = 1.18 * np.clip(ax.dataLim.y1, panel.peak, 2 * panel.peak)
        ax.set(xlim=(lower, upper), ylim=(0, top if is_first else max(top, ax.get_ylim()[1])))
        _name_axes(ax, f"x[{axis}]" if self.mixture.event_shape else "x", "density")

    def draw_plane(self, ax: Any, shown: list[int], spans: list[Any]) -> None:
        whole = self.specs if shown == [0, 1] and len(self.basis) == 2 else ()
        lower, upper = np.transpose(
            [
                self._limits(axis, [plane_marks.places(spec, axis) for spec in whole])
                if span is None
                else span
                for axis, span in zip(shown, spans, strict=True)
            ]
        )
        gaussians, (colour, is_first) = projected(self.mixture, self.basis[shown]), self._own_colour(ax)
        x, y = np.meshgrid(*np.linspace(lower, upper, _PLANE_POINTS).T)
        plane = plane_marks.Plane(ax, lower, upper, np.stack([x, y], -1), np.zeros(0))
        heights = plane.heights(gaussians)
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
        if self.has_components:
            _draw_ellipses(ax, heaviest(gaussians, _MOST_ELLIPSES), colour)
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
        terms = np.exp(log_terms(heaviest(curve.gaussians, _MOST_COMPONENTS), x[:, None]))
        ax.plot(x, terms.T, color=colour, alpha=0.35, linewidth=0.7, zorder=1.5, gid="component")


def _levels(heights: np.ndarray) -> np.ndarray:
    """The heights whose contours enclose set shares of the mass in view, and one above them all."""
    ordered = np.sort(heights.ravel())[::-1]
    enclosed = np.cumsum(ordered)
    levels = ordered[np.searchsorted(enclosed, np.array(_ENCLOSED) * enclosed[-1])]
    return np.unique(np.append(levels, 2 * ordered[0]))


def _draw_ellipses(ax: Any, gaussians: Components, colour: Any) -> None:
    """At one standard deviation, fainter for lighter components."""
    angles = np.linspace(0, 2 * np.pi, 80)
    rings = np.linalg.cholesky(gaussians.covariances) @ np.array([np.cos(angles), np.sin(angles)])
    for weight, ring in zip(gaussians.weights, gaussians.means[..., None] + rings, strict=True):
        alpha = 0.1 + 0.4 * (weight / gaussians.weights[0]) ** 0.5
        ax.plot(*ring, ":", color=colour, alpha=alpha, linewidth=0.8, gid="component")
