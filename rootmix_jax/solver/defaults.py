"""The family and the size for a call that gives none. Only shapes are read, so `jit` changes nothing."""

import math
from collections.abc import Sequence

import jax

from rootmix_jax.densities.base import Root
from rootmix_jax.densities.gaussian_root import GaussianRootMixture
from rootmix_jax.families.family import Family
from rootmix_jax.families.gaussian.family import GaussianFamily
from rootmix_jax.families.grid import MOST_NUMBERS, GridFamily
from rootmix_jax.inputs import is_traced
from rootmix_jax.solver.solution import Solution
from rootmix_jax.specs.base import Shape, Spec

FREE_GAUSSIANS, _GRID = GaussianFamily(), GridFamily()
FEW = 5
"""Five free Gaussians meet this many numbers well, and make a mixture of only 15."""
_PARAMETERS_A_NUMBER = 2
"""With fewer, the constraints fix nearly all parameters, and the answer is far from smooth."""
MOST_FREE_GAUSSIANS = 40
"""More would take minutes, which a caller should ask for."""


def inherited_family(init: Solution | Root | None) -> Family | None:
    """The family that a start brings with it. None leaves the choice to `family_and_size`."""
    if isinstance(init, Solution):
        if init._memory.family is not None:
            return init._memory.family
        init = init.root
    if isinstance(init, Root) and not isinstance(init, GaussianRootMixture) and init._turn is None:
        raise ValueError(
            f"`init` is a {type(init).__name__}, which does not tell which family to search, or on which "
            "support: pass its `family` too"
        )
    return None


def _is_free(init: Solution | Root) -> bool:
    """A bare root may be the grid's, and so may a solution that 0.2.0 pickled, which names no family."""
    if not isinstance(init, Solution):
        return False
    freedom = init._memory.freedom
    return freedom is None or is_traced(freedom) or bool(freedom.has_free_components)


def family_and_size(
    specs: Sequence[Spec],
    event_shape: Shape,
    family: Family | None,
    components: int | None,
    init: Solution | Root | None,
    is_tuned: bool,
    is_transformed: bool = False,
) -> tuple[Family, int]:
    """Fill in what is None. A call that `is_tuned` has options that were chosen for free Gaussians."""
    counts = [spec.count(event_shape) for spec in specs]
    numbers = sum(counts)
    if family is not None:
        return family, components or family.default_components(numbers, event_shape)
    if components is not None:
        return FREE_GAUSSIANS, components
    if init is not None:
        size = jax.tree.leaves(init.root if isinstance(init, Solution) else init)[0].shape[-1]
        # Free Gaussians go on if they have met as many numbers, or have room for these.
        met = sum(spec.count(event_shape) for spec in init.specs) if isinstance(init, Solution) else 0
        has_room = numbers <= max(met, FEW, (3 * size - 1) / _PARAMETERS_A_NUMBER)
        if event_shape:
            return FREE_GAUSSIANS, max(
                size, FEW if has_room else _free_gaussians_for(specs, counts, *event_shape)
            )
        may_be_grid = size > MOST_FREE_GAUSSIANS and not _is_free(init)
        if ((is_tuned or has_room) and not may_be_grid) or numbers > MOST_NUMBERS:
            return FREE_GAUSSIANS, max(size, FEW)
        return _GRID, _GRID.default_components(numbers)
    needs_grid = is_transformed or any(spec.needs_grid for spec in specs)
    if is_tuned or (numbers <= FEW and not needs_grid):
        return FREE_GAUSSIANS, FEW
    if not event_shape and numbers <= MOST_NUMBERS:
        return _GRID, _GRID.default_components(numbers)
    return FREE_GAUSSIANS, _free_gaussians_for(specs, counts, math.prod(event_shape))


def _free_gaussians_for(specs: Sequence[Spec], counts: Sequence[int], dimension: int) -> int:
    """Enough parameters for all the numbers, and for those of each marginal, which has three a component."""
    marginals: dict[object, int] = {}
    for spec, count in zip(specs, counts, strict=True):
        if (marginal := spec.marginal()) is not None:
            marginals[marginal] = marginals.get(marginal, 0) + count
    needed = max(sum(counts) / math.comb(dimension + 2, 2), max(marginals.values(), default=0) / 3)
    return min(max(math.ceil(_PARAMETERS_A_NUMBER * needed), FEW), MOST_FREE_GAUSSIANS)
