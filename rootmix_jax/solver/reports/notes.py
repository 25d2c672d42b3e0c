"""What a reader of a solution should know and might not see. It is worked out on the host, when asked for."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import uses_numpy, xp
from rootmix_jax.backend.transfer import default_dtype
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.scores.modulated import ModulatedMixture
from rootmix_jax.densities.scores.transform import Scores
from rootmix_jax.densities.transformed import untransformed
from rootmix_jax.densities.transforms import Axes
from rootmix_jax.families.lattice import LatticeFamily
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.remeasuring import constraints_of, violations_of
from rootmix_jax.solver.reports.caller import Caller, without_skipped
from rootmix_jax.solver.reports.failures import cause_of_refusal, names
from rootmix_jax.solver.reports.shape_notes import shape_notes
from rootmix_jax.solver.reports.vector_notes import vector_notes
from rootmix_jax.solver.status import MOST_ROUNDING, Status
from rootmix_jax.specs.base import Candidate, Spec
from rootmix_jax.specs.circular import unit_notes
from rootmix_jax.specs.correlation import Correlation
from rootmix_jax.specs.functions import Custom, Expectation
from rootmix_jax.specs.histogram import Histogram
from rootmix_jax.specs.reading import conditions_of
from rootmix_jax.specs.transformed import restated
from rootmix_jax.statement.conditions import distance_outside
from rootmix_jax.statement.open_bins import has_power_law
from rootmix_jax.statement.survey import PointMasses

_BODY, _FAR = 0.9, 5.0
"""The body is this share of the mass, nearest the mean. A sliver is the mass whose root-mean-square distance
from the mean is this many times the body's, or whose own width is half that."""
_MOST_SLIVER = 0.03
"""More mass than this is a mode or a tail in its own right, which a plot shows."""
_CARRIED = 0.02
"""A sliver carries a specification that the rest of the density would miss by this much."""
_CORE, _STRAIGHT = 0.07, 1e-3
"""A function speaks of the tails alone if, between this quantile and its mirror, it is straight to within
this share of its expectation."""
_MOST_OF_MOMENT = 0.1
"""The share of a mean or a variance that may come from the outer part of the reach without a note."""
_NEAR = 0.1
"""The relative information of a shift by a third of a standard deviation."""
_FEWEST_NUMBERS = 5
"""Three Gaussians meet fewer numbers than this well, and a still smaller size is taken as deliberate."""


def notes_of(solution: Any) -> Iterator[str]:
    """The notes on one solution with concrete values."""
    solution, has_family = without_skipped(solution), Caller.of(solution).has_family
    if solution.status == Status.BAD_INPUT:
        yield from () if has_family else [cause_of_refusal(solution)]  # A row of a table raised no error.
        return
    specs, turn = solution.specs, solution.mixture._turn
    notes = [
        f"{names(solution, [index])}: {note}"
        for index, spec in enumerate(specs)
        for note in (*spec.notes(), *(() if turn is None else unit_notes(spec, *turn)))
    ]
    if solution.success:
        notes += [*solution.root._notes(), *shape_notes(solution)]
        with contextlib.suppress(ValueError):  # A pickle may have lost a function that these must call.
            notes += _sliver(solution)
            if has_family:
                notes += [*_heavy_tail(solution), *_stretched_tails(solution)]
                notes = notes or list(_at_reach(solution))
        notes += [*_too_few_components(solution), *vector_notes(solution), *_coarse_in_float32(solution)]
    yield from notes


class _Pieces(NamedTuple):
    """A density on the scale of its solve, as its Gaussians or else as the nodes of its quadrature."""

    weights: Float[np.ndarray, " L"]
    means: Float[np.ndarray, "L D"]
    variances: Float[np.ndarray, "L D"]

    @staticmethod
    def of(base: Any) -> "_Pieces":
        if base._gaussians is None:
            nodes, weights = (np.asarray(x, float).ravel() for x in _nodes(base))
            return _Pieces(weights, nodes[:, None], np.zeros((len(nodes), 1)))
        weights, means, covariances = (np.asarray(x, float) for x in base._gaussians)
        means = means.reshape(len(weights), -1)
        return _Pieces(weights, means, covariances.reshape(*means.shape, -1).diagonal(0, 1, 2))

    def sliver(self) -> tuple[np.ndarray, np.ndarray]:
        """Which of them belong to one, and the scale of the body on each axis."""
        weights, means, variances = self
        squares = (means - weights @ means) ** 2 + variances
        order = np.argsort((squares / (weights @ squares)).max(1))
        near = order[: np.searchsorted(np.cumsum(weights[order]), _BODY) + 1]
        scale = np.sqrt(np.average(squares[near], 0, weights[near]))
        is_far = (squares > (_FAR * scale) ** 2).any(1) | (variances > (_FAR / 2 * scale) ** 2).any(1)
        return is_far & (weights[is_far].sum() < _MOST_SLIVER), scale


_nodes = QuicklyCompiled(lambda base: base._rule(False))


@QuicklyCompiled
def _is_tail_function(fn: Any, expectation: Array, mixture: Any) -> Array:
    """Whether some entry of `fn` bends only outside the body, as the payoff of a far option does."""
    x = mixture.quantile(np.r_[np.linspace(_CORE, 1 - _CORE, 7), 1e-6, 1 - 1e-6])
    values = jax.vmap(fn)(x).reshape(len(x), -1)
    chord = values[0] + (x[:, None] - x[0]) / (x[6] - x[0]) * (values[6] - values[0])
    is_straight = abs(values - chord) <= _STRAIGHT * (abs(expectation.ravel()) + abs(values[6] - values[0]))
    return (is_straight[:7].all(0) & ~is_straight.all(0)).any()


def _has_tail_expectation(solution: Any) -> bool:
    """Then far mass is what the caller asked for."""
    return not solution.mixture.event_shape and any(
        isinstance(spec, Expectation) and _is_tail_function(spec.fn, value, solution.mixture)
        for spec, value in zip(solution.specs, solution.achieved, strict=True)
    )


def _sliver(solution: Any) -> Iterator[str]:
    base, axes = untransformed(solution.mixture)
    # A sliver usually moves out to the reach. Under a transform it may be too light to gain by that, and on a
    # bounded support it can sit at an end.
    is_possible = solution.at_reach or axes or not isinstance(base, GaussianMixture)
    # A fitted power law, or a reference that nearly meets the specifications, has the tails that they need.
    is_near_reference = solution._memory.correlation is not None and not solution.relative_information > _NEAR
    if not is_possible or is_near_reference or has_power_law(solution.transform):
        return
    is_table = (
        isinstance(base, ModulatedMixture)
        and not base.tails.any()
        and isinstance(solution.specs[0], Histogram)
    )
    # The far mass of a closed table was stated.
    if is_table or base._turn is not None or all(spec.is_local for spec in solution.specs):
        return
    pieces = _Pieces.of(base)
    is_far, scale = pieces.sliver()
    share = pieces.weights[is_far].sum()
    carried = share and _carried(solution, pieces, np.where(is_far, 0.0, pieces.weights) / (1 - share), scale)
    if carried and not _has_tail_expectation(solution):
        remedy = (
            ", or for a positive quantity use `transform=Log()`. A shorter `reach` moves the burden "
            "onto the body; if that has false peaks, give a longer one"
        )
        if isinstance(base, ModulatedMixture) or not Caller.of(solution).has_family:
            remedy = ""
        elif axes:
            remedy = ", or give the family a shorter `reach`"
        yield (
            f"A far sliver of {100 * share:.2g} % of the mass carries {names(solution, carried)}, "
            f"which the body of the density does not meet. State quantiles or a `Support` for the tails"
            f"{remedy}."
        )


def _carried(solution: Any, pieces: _Pieces, body: np.ndarray, scale: np.ndarray) -> list[int]:
    """The specifications that the pieces miss if they have the weights of the `body`."""
    (base, axes), specs = untransformed(solution.mixture), solution.specs
    # Masses are met where they are asked for. Only an integral over the tails can depend on a sliver.
    integrals = [i for i, spec in enumerate(specs) if spec.target is not None and not spec.is_local]
    if uses_numpy():  # Its density is on normal scores, and every specification has a condition.
        conditions, transform = conditions_of(specs), solution.transform
        atoms = PointMasses(xp.asarray(pieces.means[:, 0]))

        def miss(own: Any) -> float:
            values = own.measure(atoms, transform, transform._to_line(own.places))
            return (distance_outside(body @ values, *own.limits) / (body @ abs(values))).max()

        return [i for i in integrals if miss(conditions[i]) > _CARRIED]
    # The function of a `Custom` takes only the solution's own kind of mixture.
    kept = [i for i, spec in enumerate(specs) if base._gaussians is not None or not isinstance(spec, Custom)]
    if not {*kept} & {*integrals}:
        return []
    fields = base._gaussians or (body, pieces.means[:, 0], np.full(len(body), (1e-3 * scale[0]) ** 2))
    problem = [specs[i] for i in kept], axes, solution.centre, scale.reshape(base.event_shape)
    whole, without = (_violations(*problem, (weights, *fields[1:])) for weights in (pieces.weights, body))
    return [kept[i] for i in whole if without[i] - whole[i] > _CARRIED and kept[i] in integrals]


@QuicklyCompiled
def _violations(specs: Sequence[Spec], axes: Axes | None, centre: Array, scale: Array, gaussians: Any) -> Any:
    stated = constraints_of(restated(specs, axes), centre, scale)
    candidate = Candidate(GaussianMixture(*gaussians)._in_units(centre, scale))
    return dict(zip(stated, violations_of(list(stated.values()), candidate), strict=True))


def _heavy_tail(solution: Any) -> Iterator[str]:
    """Past the last quantile the smoothest tail under `Log` is a power law, which may have no mean."""
    (base, axes), freedom = untransformed(solution.mixture), solution._memory.freedom
    is_log = axes and not base.event_shape and solution.transform.is_exponential
    if not is_log or freedom.has_given_reach or not all(spec.is_local for spec in solution.specs):
        return
    if not (solution.at_reach or isinstance(base, GaussianMixture)):  # The caller's own support ends it.
        return
    weights, means, variances = map(np.ravel, _Pieces.of(base))
    parts = weights * np.exp(means + variances / 2 - (means + variances / 2).max())
    is_far = means > solution.centre + solution.reach / 3
    if (share := parts[is_far].sum() / parts.sum()) > _MOST_OF_MOMENT:
        yield (
            f"A far tail of {100 * weights[is_far].sum():.2g} % of the mass carries {100 * share:.0f} % of "
            "the mean, so moments depend on the family's `reach` more than on what was stated. If you need "
            "them, state a `Mean`, or set an upper bound with `Logit(lower, upper)`."
        )


def _stretched_tails(solution: Any) -> Iterator[str]:
    """Wide tails along the diagonal add correlation for little information, and quantiles allow them."""
    specs = solution.specs
    correlations = [index for index, spec in enumerate(specs) if isinstance(spec, Correlation)]
    if correlations and solution.at_reach and all(spec.is_local for spec in specs):
        yield (
            f"Under {names(solution, correlations)} the tails past the outermost quantiles have spread as "
            "far as the `reach` allows. State outer quantiles too, such as those at 1 % and 99 %."
        )


def _at_reach(solution: Any) -> Iterator[str]:
    """If the bound on the reach is active, and the far mass matters to the variance."""
    mixture = solution.mixture
    if not solution.at_reach or solution.transform is not None or mixture._turn is not None:
        return
    weights, means, _ = _Pieces.of(mixture)
    offsets = means - np.ravel(solution.centre)
    # A lattice has a short reach, and only its rim is far out.
    part, inner = ("fifth", 0.8) if isinstance(solution._memory.family, LatticeFamily) else ("half", 0.5)
    is_far = abs(offsets) > inner * np.ravel(solution.reach)
    share = (weights @ (is_far * offsets**2) / np.ravel(mixture.variance())).max()
    if share > _MOST_OF_MOMENT and not _has_tail_expectation(solution):
        yield (
            f"The family's `reach` shapes the answer: its outer {part} holds {100 * min(share, 1):.0f} % of "
            "the variance. State what limits the tails, such as outer quantiles, a `Variance` or a "
            "`Support`, or give a longer `reach` to see what depends on it."
        )


def _too_few_components(solution: Any) -> Iterator[str]:
    freedom = solution._memory.freedom
    if freedom is None or not freedom.has_free_components or solution.mixture.event_shape:
        return
    numbers, parameters = sum(spec.count(()) for spec in solution.specs), int(freedom.parameters) - 1
    is_gaussian = solution.fisher_information * untransformed(solution.mixture)[0].variance() < 1.001
    if numbers >= _FEWEST_NUMBERS and 2 * numbers >= parameters and not is_gaussian:
        remedy = "`family=GridFamily()`, or more `components`"
        yield (
            f"{int(freedom.components)} free Gaussians have {parameters} parameters for the {numbers} "
            "numbers stated, so they may shape the answer, as by false modes. Use "
            f"{remedy if Caller.of(solution).has_family else 'the default `reference`'}."
        )


def _coarse_in_float32(solution: Any) -> Iterator[str]:
    """An eager call has solved in float64 what a compiled one would have refused."""
    scores = solution.transform
    is_eager_float32 = uses_numpy() and default_dtype() == np.float32 and isinstance(scores, Scores)
    if is_eager_float32 and scores.rounding(np.float32) * np.finfo(np.float32).eps > MOST_ROUNDING:
        yield (
            "JAX's float32 is too coarse for this density, whose spread is small beside its place or its "
            "bounds. Its methods compute in float64 and round their results. To use it under `jit`, `vmap` "
            'or `grad`, first call `jax.config.update("jax_enable_x64", True)`.'
        )
