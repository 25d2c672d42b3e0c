"""What a reader of a solution should know and might not see. It is worked out on the host, when asked for."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.transformed import untransformed
from rootmix_jax.densities.transforms import Axes
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.failures import names
from rootmix_jax.solver.remeasuring import constraints_of, joined
from rootmix_jax.solver.status import Status
from rootmix_jax.specs.base import Candidate, Spec
from rootmix_jax.specs.circular import unit_notes
from rootmix_jax.specs.correlation import Correlation
from rootmix_jax.specs.transformed import restated

_BODY, _FAR = 0.9, 5.0
"""A sliver is what lies or spreads this many deviations of the nearest nine tenths from the centre."""
_MOST_SLIVER = 0.03
"""More mass than this is a mode or a tail in its own right, which a plot shows."""
_CARRIED = 0.02
"""A sliver carries a specification that the rest of the density would miss by this much."""
_MOST_OF_MEAN = 0.1
"""The share of the mean that may come from the outer two thirds of the reach without a note."""
_FEWEST_NUMBERS = 5
"""Fewer numbers are met well by three Gaussians, and a caller who asks for fewer means it."""


def notes_of(solution: Any) -> Iterator[str]:
    """The notes on one solution with concrete values."""
    if solution.status == Status.BAD_INPUT:
        return
    for index, spec in enumerate(solution.specs):
        yield from (f"{names(solution.specs, [index])}: {note}" for note in spec.notes())
    if (turn := solution.mixture._turn) is not None:
        for index, spec in enumerate(solution.specs):
            yield from (f"{names(solution.specs, [index])}: {note}" for note in unit_notes(spec, *turn))
    if solution.success:
        yield from solution.root._notes()
        yield from _sliver(solution)
        yield from _heavy_tail(solution)
        yield from _stretched_tails(solution)
        yield from _too_few_components(solution)


@functools.partial(QuicklyCompiled, static_argnames=())
def _violations(
    specs: Sequence[Spec], axes: Axes | None, mixture: Any, centre: Array, scale: Array
) -> dict[int, Array]:
    stated = constraints_of(restated(specs, axes), centre, scale)
    constraints = joined(list(stated.values()))
    values = constraints(Candidate(mixture.affine(-centre, 1.0).affine(0.0, 1 / scale)))
    parts = constraints.split(constraints.violations(values))
    return {index: part.max(initial=0.0) for index, part in zip(stated, parts, strict=True)}


def _sliver(solution: Any) -> Iterator[str]:
    mixture, axes = untransformed(solution.mixture)
    # Under a transform a sliver can be so light that moving it farther would gain nothing.
    may_lean = not all(spec.is_local for spec in solution.specs) if axes else solution.at_reach
    if not (may_lean and isinstance(mixture, GaussianMixture)):
        return
    weights, event_shape = np.asarray(mixture.weights, float), mixture.event_shape
    means = np.asarray(mixture.means, float).reshape(len(weights), -1)
    variances = np.asarray(mixture.covariances, float).reshape(*means.shape, -1).diagonal(0, 1, 2)
    squares = (means - weights @ means) ** 2 + variances
    order = np.argsort((squares / (weights @ squares)).max(1))
    near = order[: np.searchsorted(np.cumsum(weights[order]), _BODY) + 1]
    scale = np.sqrt(np.average(squares[near], 0, weights[near]))
    is_far = (squares > (_FAR * scale) ** 2).any(1) | (variances > (_FAR / 2 * scale) ** 2).any(1)
    share = weights[is_far].sum()
    if not 0 < share < _MOST_SLIVER:
        return
    body = GaussianMixture(
        np.where(is_far, 0.0, weights) / weights[~is_far].sum(), mixture.means, mixture.covariances
    )
    violations = _violations(solution.specs, axes, body, solution.centre, scale.reshape(event_shape))
    # Masses are met where they are asked for. Only an integral over the tails can lean on a sliver.
    carried = [i for i, miss in violations.items() if miss > _CARRIED and not solution.specs[i].is_local]
    if carried:
        remedy = (
            "or give the family a shorter `reach`"
            if axes
            else "or for a positive quantity use `transform=Log()`. A shorter `reach` moves the burden "
            "onto the body; if that has false peaks, give a longer one"
        )
        yield (
            f"A far sliver of {100 * share:.2g} % of the mass carries {names(solution.specs, carried)}, "
            f"which the body of the density does not meet. State quantiles or a `Support` for the tails, "
            f"{remedy}."
        )


def _heavy_tail(solution: Any) -> Iterator[str]:
    """Past the last quantile the smoothest tail under `Log` is a power law, which may have no mean."""
    (base, axes), freedom = untransformed(solution.mixture), solution._memory.freedom
    is_log = axes and not base.event_shape and solution.transform.is_exponential
    if not (is_log and isinstance(base, GaussianMixture)) or freedom.has_given_reach:
        return
    if not all(spec.is_local for spec in solution.specs):
        return
    weights, means, variances = (np.asarray(x, float) for x in (base.weights, base.means, base.covariances))
    parts = weights * np.exp(means + variances / 2 - (means + variances / 2).max())
    is_far = means > solution.centre + solution.reach / 3
    if (share := parts[is_far].sum() / parts.sum()) > _MOST_OF_MEAN:
        yield (
            f"A far tail of {100 * weights[is_far].sum():.2g} % of the mass carries {100 * share:.0f} % of "
            "the mean, so moments depend on the family's `reach` more than on what was stated. If you need "
            "them, state a `Mean`, or set an upper bound with `Logit(lower, upper)`."
        )


def _stretched_tails(solution: Any) -> Iterator[str]:
    """Wide tails along the diagonal give concordance cheaply, and quantiles do not hold them."""
    specs = solution.specs
    correlations = [index for index, spec in enumerate(specs) if isinstance(spec, Correlation)]
    if correlations and solution.at_reach and all(spec.is_local for spec in specs):
        yield (
            f"Under {names(specs, correlations)} the tails past the outermost quantiles have spread as far "
            "as the `reach` allows. State outer quantiles too, such as those at 1 % and 99 %."
        )


def _too_few_components(solution: Any) -> Iterator[str]:
    freedom = solution._memory.freedom
    if freedom is None or not freedom.has_free_components or solution.mixture.event_shape:
        return
    numbers, parameters = sum(spec.count(()) for spec in solution.specs), int(freedom.parameters) - 1
    is_gaussian = solution.fisher_information * untransformed(solution.mixture)[0].variance() < 1.001
    if numbers >= _FEWEST_NUMBERS and 2 * numbers >= parameters and not is_gaussian:
        yield (
            f"{int(freedom.components)} free Gaussians have {parameters} parameters for the {numbers} "
            "numbers stated, so they may shape the answer, as by false modes. Use `family=GridFamily()`, or "
            "more `components`."
        )
