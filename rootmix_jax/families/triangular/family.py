"""Triangular root mixtures as a family to search, in one dimension."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from rootmix_jax.densities.base import Root
from rootmix_jax.densities.triangular_mixture import TriangularMixture
from rootmix_jax.families.family import CONFINED_SENSITIVITY
from rootmix_jax.families.fixed import BasisFamily
from rootmix_jax.families.grading import centred_on_detail
from rootmix_jax.families.triangular.hats import Hats
from rootmix_jax.families.triangular.knots import default_knots
from rootmix_jax.inputs import MAX_COMPONENTS, Rule, as_count, as_floats, enforce, is_traced, namespace
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.specs.base import Shape
from rootmix_jax.statement.standardised import Standardised
from rootmix_jax.units.scaling import Scaling

_REACH, _REACH_PAST_FARTHEST = 10.0, 4.0
"""In scales: how far from the centre, and past the farthest stated place, an infinite end is truncated at
least. A longer reach shapes the tails less, and leaves fewer knots for the body."""
_REACH_PAST_MASSES = 30.0
"""Masses and values leave exponential tails, which are longer than those that moments leave."""
_REMOTE = 30.0
"""A finite end this many reaches away is cut like an infinite one."""


class TriangularFamily(BasisFamily):
    """Roots that are linear between knots: the quickest scalar family, and exactly zero outside `support`.

    `components` counts the knots. With no support there are 96, and 8 for each number stated; with one, 100
    for each interval and 4 for each number. The excess Fisher information falls as 1 / components².
    Default knots include the points that the specifications name, and are finest where those are close.

    Args:
        support: an interval `(lower, upper)`, or a list of disjoint ones in order. The outermost ends may be
            infinite, as both are by default.
        edges: "zero" if the density must fall to zero at the ends, "free" if it may end in a jump, which
            costs no Fisher information. A pair sets lower and upper ends apart, and a list of pairs each end.
        knots: all the knots, in place of the default ones and of `components`. The support's finite ends
            are added if they are missing (under `jit` they must be there). On an infinite side the density
            ends at the outermost knot.
        reach: how far from the centre an infinite end is cut, in the caller's units. The density falls to
            zero there, and `Solution.at_reach` says whether that shapes it.

    >>> import rootmix_jax as rmx
    >>> forecasts = rmx.TriangularFamily()
    >>> proportions = rmx.TriangularFamily((0.0, 1.0), edges="free")
    >>> ages = rmx.TriangularFamily((0.0, 120.0), edges=("free", "zero"))
    >>> two_shifts = rmx.TriangularFamily([(6.0, 12.0), (14.0, 22.0)])
    """

    support: Float[Array, "K 2"]
    edges: tuple[tuple[str, str], ...] = eqx.field(static=True)
    knots: Float[Array, " R"] | None
    reach: Float[Array, ""] | None
    is_graded: bool = eqx.field(static=True, default=False)
    """Whether no support was given. The family then takes more knots."""

    is_local: ClassVar[bool] = True

    def __init__(
        self,
        support: ArrayLike | Sequence[Any] | None = None,
        edges: str | Sequence[str] | Sequence[Sequence[str]] = "zero",
        *,
        knots: ArrayLike | Sequence[float] | None = None,
        reach: ArrayLike | None = None,
    ):
        intervals = as_floats((-np.inf, np.inf) if support is None else support, "support")
        self.is_graded = support is None
        if intervals.ndim not in (1, 2) or intervals.shape[-1] != 2 or not intervals.size:
            raise ValueError(
                f"`support` must be (lower, upper) or a list of such pairs, got shape {intervals.shape}"
            )
        self.support = intervals.reshape(-1, 2)
        self.edges = _as_edges(edges, len(self.support))
        self.reach = None if reach is None else as_floats(reach, "reach")
        if self.reach is not None and self.reach.shape:
            raise ValueError(f"`reach` must be one number, got shape {self.reach.shape}")
        if knots is not None and reach is not None:
            raise ValueError("`reach` cannot be given with `knots`, whose outermost ones end the density")
        self.knots = None if knots is None else _as_knots(knots, self.support)

    def rules(self) -> Iterator[Rule]:
        lower, upper = self.support.T
        yield Rule(lower < upper, "`support`: each lower end must be below its upper end, and not NaN", lower)
        yield Rule(upper[:-1] < lower[1:], "`support` must list intervals in order, with gaps between them")
        if self.reach is not None:
            yield Rule((self.reach > 0) & (self.reach < np.inf), "`reach` must be positive and finite")
        if self.knots is None:
            return
        knots, ends = self.knots, self.support.reshape(-1, 1)
        yield from _order_rules(knots)
        is_inside = (knots >= lower[:, None]) & (knots <= upper[:, None])
        yield Rule(is_inside.any(0), "`knots` must lie in `support`", knots)
        has_ends = (knots == ends).any(1) | (abs(ends[:, 0]) == np.inf)
        yield Rule(has_ends, "`knots` must include the finite ends of `support`")
        pinned = ((abs(self.support) == np.inf) | ~self._is_free).sum(1)
        message = "`knots` must give each interval two knots, and one that is not at a zero edge or a cut"
        yield Rule((is_inside.sum(1) > pinned) & (is_inside.sum(1) > 1), message)

    @property
    def _is_free(self) -> Bool[np.ndarray, "K 2"]:
        return np.array(self.edges) == "free"

    def free_edges(self) -> list[tuple[float, float]]:
        support = np.asarray(self.support, float)
        is_edge = self._is_free & np.isfinite(support)
        return list(zip(support[is_edge].tolist(), support[:, ::-1][is_edge].tolist(), strict=True))

    def confinement(self) -> tuple[Any, Any]:
        return self.support, self.edges

    def moved(self, forward: Callable[[Array], Array]) -> "TriangularFamily":
        def of(points: Array) -> Array:
            return jnp.where(jnp.isinf(points), points, forward(jnp.where(jnp.isinf(points), 0.0, points)))

        if self.knots is None:
            return self if self.is_graded else eqx.tree_at(lambda f: f.support, self, of(self.support))
        # One call for both, so that a knot on an end stays on it.
        points, ends = of(jnp.append(self.support, self.knots)), self.support.size
        return eqx.tree_at(
            lambda f: (f.support, f.knots), self, (points[:ends].reshape(-1, 2), points[ends:])
        )

    def default_components(self, numbers: int, event_shape: Shape = ()) -> int:
        if self.is_graded:
            return min(96 + 64 * math.ceil(numbers / 8), MAX_COMPONENTS)
        return 100 * len(self.edges) + 20 * math.ceil(min(numbers, 500) / 5)

    def check(self, components: int, event_shape: Shape, init: Root | None) -> None:
        super().check(components, event_shape, init)
        least = 3 * len(self.edges)
        if self.knots is None and components < least:
            raise ValueError(
                f"`components` counts knots, three or more an interval, so at least {least}; got {components}"
            )

    def example(self, components: int, event_shape: Shape) -> TriangularMixture:
        z = np.linspace(-1, 1, (components if self.knots is None else len(self.knots)))
        return TriangularMixture(2.6 * z, np.cos(1.5 * z))

    def adjusted(self, scaling: Scaling) -> Scaling:
        scaling = centred_on_detail(scaling) if self.is_graded else scaling
        lower, upper = self.support[0, 0], self.support[-1, 1]
        if self.knots is not None:
            lower, upper = self.knots[0], self.knots[-1]
        # Probing gives NaN for a function that is defined only on the support.
        scaling = scaling._replace(centre=jnp.where(jnp.isnan(scaling.centre), 0.0, scaling.centre))
        ends = jnp.stack([lower, upper])
        is_finite = jnp.isfinite(ends)
        finite = jnp.where(is_finite, ends, 0.0)
        widest = jnp.where(is_finite.all(), (finite[1] - finite[0]) / math.sqrt(12), jnp.inf)
        # A stated centre near an end limits the spread, as a variance would.
        to_end = jnp.where(is_finite, abs(scaling.centre - finite), jnp.inf).min()
        scale = positive_or(scaling.scale, positive_or(jnp.where(scaling.is_located, to_end, 0.0), jnp.inf))
        scale = jnp.minimum(scale, widest)
        if self.reach is not None:
            scale = positive_or(scale, self.reach / 3)
        scale = positive_or(scale, 0.0)
        margin = jnp.where(scaling.is_located, 0.0, math.sqrt(3) * scale)
        centre = jnp.clip(scaling.centre, lower + margin, upper - margin)
        return scaling._replace(
            centre=centre, scale=scale, extent=scaling.extent + abs(centre - scaling.centre)
        )

    def basis(self, scaling: Scaling, components: int) -> Hats:
        support = jnp.asarray(self.support, float)
        if self.knots is None:
            knots, holds_cuts = default_knots(self._cut(support, scaling), scaling, components)
        else:
            knots, holds_cuts = jnp.asarray(self.knots, float), False
        outer = jnp.stack([knots[0], knots[-1]])
        is_cut = jnp.stack([knots[0] > support[0, 0], knots[-1] < support[-1, 1]])
        zeros = jnp.where(jnp.append(~self._is_free, is_cut), jnp.append(support, outer), jnp.inf)
        connected = ((knots[:-1] >= support[:, :1]) & (knots[1:] <= support[:, 1:])).any(0)
        to_line = Standardised(scaling.centre[0], scaling.scale[0])._to_line
        is_confined = abs(to_line(outer) / scaling.confinement() - 1) < 1e-3
        sensitivities = is_cut * jnp.where(is_confined, CONFINED_SENSITIVITY, 1.0)
        is_pinned = (knots[:, None] == zeros).any(1)
        return Hats(knots, to_line(knots), connected, is_pinned, to_line(zeros), sensitivities, holds_cuts)

    def _cut(self, support: Float[Array, "K 2"], scaling: Scaling) -> Float[Array, "K 2"]:
        """The intervals with their infinite and remote ends brought in."""
        centre, scale, extent = scaling.centre[0], scaling.scale[0], scaling.extent[0]
        reach = self.reach
        if reach is None:
            has_masses = scaling.local_masses is not None or bool(scaling.hints.bulk)
            past = _REACH_PAST_MASSES if has_masses else _REACH_PAST_FARTHEST
            reach = jnp.maximum(_REACH * scale, extent + past * scale)
        first, last = centre - reach, centre + reach
        if scaling.hints.confinements:
            lower, upper = jnp.clip(scaling.confinement(), -reach / scale, reach / scale)
            first, last = centre + scale * lower, centre + scale * upper
        if len(support) > 1:
            first, last = jnp.minimum(first, support[0, 1] - reach), jnp.maximum(last, support[-1, 0] + reach)
        remote = _REMOTE * reach if self.reach is None else jnp.inf
        first = jnp.where(centre - support[0, 0] >= remote, jnp.maximum(first, support[0, 0]), support[0, 0])
        last = jnp.where(support[-1, 1] - centre >= remote, jnp.minimum(last, support[-1, 1]), support[-1, 1])
        return jnp.hstack([first, support.ravel()[1:-1], last]).reshape(-1, 2)


def _as_edges(edges: Any, intervals: int) -> tuple[tuple[str, str], ...]:
    names = np.array(edges, object)
    is_known = all(isinstance(name, str) and name in ("zero", "free") for name in names.flat)
    if not is_known or names.shape not in ((), (2,), (intervals, 2)):
        raise ValueError(
            f'`edges` must be "zero", "free", a pair of them or one pair an interval, got {edges!r:.80}'
        )
    return tuple((str(lower), str(upper)) for lower, upper in np.broadcast_to(names, (intervals, 2)))


def _order_rules(knots: Float[Array, " R"]) -> Iterator[Rule]:
    yield Rule(namespace(knots).isfinite(knots), "`knots` must be finite", knots)
    yield Rule(knots[1:] > knots[:-1], "`knots` must increase, without repeats", knots[1:])


def _as_knots(knots: Any, support: Float[Array, "K 2"]) -> Float[Array, " R"]:
    knots = as_floats(knots, "knots")
    if knots.ndim != 1:
        raise ValueError(
            f"`knots` must be a list of points (`components` sets their number), got shape {knots.shape}"
        )
    if not is_traced((knots, support)):
        enforce(_order_rules(knots))
        knots = np.union1d(knots, support[np.isfinite(support)])
    as_count(len(knots), "len(knots)", least=2, limit=MAX_COMPONENTS)
    return knots  # pyright: ignore[reportReturnType]
