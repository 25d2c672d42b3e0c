"""A density from samples, with its size and smoothing chosen from the data."""

import contextlib
import dataclasses
import functools
import math
import sys
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from rootmix_jax.densities.base import Mixture, Root
from rootmix_jax.densities.transformed import TransformedMixture, untransformed
from rootmix_jax.densities.transforms import TransformLike
from rootmix_jax.families.family import Family
from rootmix_jax.inputs import Rule, as_count, enforce, is_traced
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.defaults import FREE_GAUSSIANS
from rootmix_jax.solver.request import make_request
from rootmix_jax.solver.solution import Solution, raise_unless_solved
from rootmix_jax.specs.bands import Band
from rootmix_jax.specs.base import Candidate, Spec
from rootmix_jax.specs.reading import as_specs
from rootmix_jax.specs.samples import Samples, log_likelihoods, points_and_widths
from rootmix_jax.specs.transformed import Moved, as_given, with_smoothing
from rootmix_jax.workflows.fit.data import Table, held_out_weights, tabulate, thinned
from rootmix_jax.workflows.fit.edges import edge_corrections
from rootmix_jax.workflows.fit.selection import CrossValidation, Sizes, cross_validate, grow, refine
from rootmix_jax.workflows.fit.series import truncate
from rootmix_jax.workflows.fit.trials import Trial, Trials

_PILOT = 0.75
"""The pilot smoothing, in squared cluster scales times the weight of one sample."""
_PRIOR_PRECISION = 0.5
"""In nats. As a prior on the smoothing, it is log-normal about the pilot, give or take a factor e."""
_BASIS_SIZES = (16, 32, 64, 128)
"""Each is compiled anew, so they are few."""
_MOST_FOLDS = 100
"""Each fold costs seven solves or more."""
_MANY_ROWS_TOL = 1e-4
"""Without specifications `tol` only ends the descent, and less takes hundreds of passes over the rows."""
_FEW_PARAMETERS = 15
"""Of a component with a full covariance in four dimensions. Up to here a fit's time goes on compiling."""


class Fit(Solution):
    """A `Solution` that also tells what `fit` chose, and why.

    Attributes:
        components: the size of the root.
        smoothing: as `Samples` takes it: in the caller's units, or on the scale of a `transform`.
        sizes: the `components` that were tried, and the `criterion` of each (lower is better).
        cross_validation: each `smoothing` that was tried, and its `score`, the mean held-out log-likelihood.
    """

    components: int = eqx.field(static=True)
    smoothing: Float[np.ndarray, "*event"]
    sizes: Sizes
    cross_validation: CrossValidation

    def _footer(self) -> str:
        smoothing = np.array2string(np.asarray(self.smoothing), precision=4)
        return f"Fitted with components={self.components}, smoothing={smoothing}"


def fit(
    samples: ArrayLike | Band | Any,
    weights: Any = None,
    *,
    specs: Spec | Iterable[Spec] = (),
    family: Family = FREE_GAUSSIANS,
    transform: TransformLike = None,
    components: int | None = None,
    smoothing: Any = None,
    folds: int = 5,
    key: PRNGKeyArray | None = None,
    tol: float | None = None,
    throw: bool = True,
    progress: bool = False,
) -> Fit:
    """The penalised-likelihood density of the samples that also meets `specs`.

    Components are added one by one at a light smoothing, and their number is chosen by Hannan and Quinn's
    criterion. The smoothing is then chosen by cross-validation. The answer is the same in any units on each
    axis, and for any order of the rows. Its shape depends on the data, so `fit` cannot be traced: under `jit`
    or `grad`, pass the result's `specs` and `components` to `solve`.

    Args:
        samples, weights: as for `Samples`, including `Between(lower, upper)` for rounded or censored data.
        specs: what else is known. It holds in every fold.
        family: as for `solve`. A fixed basis is tried in sizes 16, 32, 64 and 128, while more do better.
            A Fourier or Hermite series is cut off where Akaike's criterion is least.
        transform: as for `solve`. The smoothing and the scores are then on the transformed scale.
        components, smoothing: fix these, where they would be chosen.
        folds: how many parts cross-validation deals the samples into.
        key: varies the folds and the starts. Without it the result is deterministic.
        tol: as for `solve`. Above 4096 distinct rows and without `specs`, the default is 1e-4 in float64 too.
        throw: as for `solve`.
        progress: print a line for each candidate to standard error.

    >>> import numpy as np, rootmix_jax as rmx
    >>> x = np.random.default_rng(0).normal([-3.0, 3.0], 1.0, size=(50, 2)).ravel()
    >>> rmx.fit(x).components
    2
    """
    specs, folds = as_specs(specs), as_count(folds, "folds", least=2, limit=_MOST_FOLDS)
    if is_traced((samples, weights, specs, family, transform, smoothing, key, tol)):
        raise TypeError("`fit` cannot be traced; under jit, vmap or grad use solve([Samples(...), ...])")
    # This checks every argument before anything is compiled.
    can_grow = getattr(family, "grows", False)  # `make_request` refuses what is no family
    size = (1 if can_grow else _BASIS_SIZES[-1]) if components is None else components
    stated = [Samples(samples, weights, smoothing), *specs]
    request = make_request(stated, size, family, key=key, tol=tol, transform=transform)
    first: Any = request.specs[0]
    axes = request.transform
    given = getattr(first, "spec", first)  # on the scale of a transform, or cut open from a circle
    rng = np.random.default_rng(0 if key is None else np.asarray(jax.random.bits(key, (4,), np.uint32)))
    whole, log = tabulate(given), functools.partial(print, file=sys.stderr) if progress else lambda _: None
    table, event_shape = thinned(whole, rng), request.event_shape
    corrections = [Moved(spec) if axes else spec for spec in edge_corrections(whole, family)]
    # Without other specifications the trials need not know of the transform, and share a plain fit's program.
    others = (*specs, *corrections)
    trials = Trials(table, others, family, request.components, key, axes if others else None)

    strength, first_terms = np.asarray(given.smoothing), None
    if smoothing is None:
        strength = _pilot(table, can_grow).reshape(event_shape)
    if can_grow:
        parameters = _parameters_of_a_component(family, math.prod(event_shape))
        if components is None:
            capacity = _capacity(table.effective_size, parameters, bool(specs))
            trials = dataclasses.replace(trials, capacity=capacity)
        trial, sizes = grow(trials, strength, parameters, components is not None, rng.random(), log)
        is_costly = table is not whole or parameters > _FEW_PARAMETERS
    elif components is None and family.truncated(1) is not None:
        trials, trial, sizes, first_terms = truncate(trials, strength, log)
        is_costly = False
    else:
        choices = _basis_sizes(family, event_shape, None if components is None else request.components)
        trials, trial, sizes = refine(trials, strength, choices, log)
        _refuse_impossible_rows(given, trial)
        is_costly = False

    validation = CrossValidation(np.zeros((0, *event_shape)), np.zeros(0))
    if smoothing is None and math.isfinite(trial.cost):
        held_out = held_out_weights(table, folds, rng)
        # A fixed basis has only the smoothing to keep it smooth, so there the scores have more say.
        prior_precision = _PRIOR_PRECISION if can_grow else _PRIOR_PRECISION / 2
        strength, validation = cross_validate(trials, trial, strength, held_out, prior_precision, log)
        # Like a prior, the penalty keeps its strength when more samples join those that the search saw.
        strength = np.asarray(strength * table.effective_size / whole.effective_size)

    size = (first_terms or trials.capacity) if trial.components is None else trial.components.size
    # Components that are off cost time, which is less than compiling for this size unless steps are costly.
    last = dataclasses.replace(trials, table=whole, capacity=size if is_costly else trials.capacity)
    if tol is None and table is not whole and not specs:
        tol = _MANY_ROWS_TOL
    solution = settled = last.settled(trial.components, strength, tol)
    if solution is None:
        solution = last.solve(trial.components, strength, whole.samples.weights, tol)
    fields = {field.name: getattr(solution, field.name) for field in dataclasses.fields(Solution)}
    chosen, *rest = as_given(request.specs)
    fields["specs"] = (with_smoothing(chosen, strength), *rest, *corrections)  # pyright: ignore[reportArgumentType]
    if settled is None and size < last.capacity:
        fields["root"], fields["mixture"] = _leading(solution.root, size=family.terms(size))
        if first_terms:  # A series that was cut short on purpose has no active limit.
            fields["at_resolution"] = fields["at_reach"] = np.False_
    if axes:
        fields["mixture"] = TransformedMixture(untransformed(fields["mixture"])[0], axes)
        fields["achieved"] = (solution.achieved[0] + first.log_jacobian, *solution.achieved[1:])
    result = Fit(**fields, components=size, smoothing=strength, sizes=sizes, cross_validation=validation)
    result = result._made_by("fit", 1)
    raise_unless_solved(result, throw)
    return result


def _pilot(table: Table, can_grow: bool) -> Float[np.ndarray, " D"]:
    """Light where few components keep the density smooth. Otherwise the default of `Samples`."""
    samples, factor = table.samples, _PILOT if can_grow else table.effective_size**0.2
    return np.asarray(
        factor * samples.weights.sum() / table.effective_size * samples._summary.smoothing_scale**2
    )


def _parameters_of_a_component(family: Any, dimension: int) -> int:
    widths = {"full": dimension * (dimension + 1) // 2, "diagonal": dimension, "spherical": 1}
    return 1 + dimension + widths[family.covariance]


def _capacity(count: float, parameters: int, has_specs: bool) -> int:
    """The most components to try. There are few values, since each is compiled anew."""
    if parameters <= _FEW_PARAMETERS:
        return 8 if count <= 1500 else 12 if count <= 20_000 else 16  # more samples show more detail
    # About a sample for each parameter, and within the thousand parameters that `solve` takes quickly.
    affordable = max(count / parameters, 4 if has_specs else 2)
    return 2 if affordable < 3 else 4 if affordable < 6 or parameters > 150 else 8


def _basis_sizes(family: Family, event_shape: tuple[int, ...], given: int | None) -> list[int]:
    """The sizes to try. A family that brings its own basis, such as given knots, has only that one's."""
    lengths = {}
    for size in _BASIS_SIZES:
        with contextlib.suppress(ValueError):  # such as too few knots for a support in many pieces
            family.check(size, event_shape, None)
            example = jax.eval_shape(functools.partial(family.example, size, event_shape))
            lengths[size] = max(leaf.size for leaf in jax.tree.leaves(example))
    if len(set(lengths.values())) == 1 < len(lengths):
        return [max(lengths.values())]
    return list(lengths) if given is None else [given]


def _refuse_impossible_rows(samples: Samples, trial: Trial) -> None:
    if trial.solution is not None and np.isneginf(trial.log_likelihoods).any():
        rows = np.asarray(log_likelihoods(samples.x, Candidate(untransformed(trial.solution.mixture)[0])))
        message = (
            "`samples` must lie inside the family's support, and not on an edge where the density is zero"
        )
        shown = points_and_widths(samples.x)[0][:, 0]
        enforce([Rule((rows > -np.inf) | (samples.weights == 0), message, shown)])


@functools.partial(QuicklyCompiled, static_argnames=("size",))
def _leading(root: Root, *, size: int) -> tuple[Root, Mixture]:
    root = jax.tree.map(lambda field: field[:size] if field.ndim else field, root)
    return root, root.expand()
