"""The family and the size for a call that gives none. Only shapes are read, so `jit` changes nothing."""

import math
from collections.abc import Sequence

import jax

from rootmix_jax.densities.base import Root
from rootmix_jax.families.family import Family
from rootmix_jax.families.gaussian.family import GaussianFamily
from rootmix_jax.families.grid import MOST_NUMBERS, GridFamily
from rootmix_jax.specs.base import Shape, Spec

FREE_GAUSSIANS, _GRID = GaussianFamily(), GridFamily()
FEW = 5
"""Five free Gaussians meet this many numbers well, and make a mixture of only 15."""
_PARAMETERS_A_NUMBER = 2
"""With fewer, free Gaussians spend their freedom on meeting the numbers, and end far from smooth."""
MOST_FREE_GAUSSIANS = 40
"""More would take minutes, which a caller should ask for."""


def family_and_size(
    specs: Sequence[Spec],
    event_shape: Shape,
    family: Family | None,
    components: int | None,
    init: Root | None,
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
        size = jax.tree.leaves(init)[0].shape[-1]
        is_grid = not event_shape and size >= _GRID.default_components(0)
        return (_GRID, _GRID.default_components(numbers)) if is_grid else (FREE_GAUSSIANS, max(size, FEW))
    needs_grid = is_transformed or any(spec.needs_grid for spec in specs)
    if is_tuned or (numbers <= FEW and not needs_grid):
        return FREE_GAUSSIANS, FEW
    if not event_shape and numbers <= MOST_NUMBERS:
        return _GRID, _GRID.default_components(numbers)
    return FREE_GAUSSIANS, _free_gaussians_for(specs, counts, math.prod(event_shape))


def _free_gaussians_for(specs: Sequence[Spec], counts: Sequence[int], dimension: int) -> int:
    """Enough parameters for all the numbers, and for those of each marginal, which sees three a component."""
    marginals: dict[object, int] = {}
    for spec, count in zip(specs, counts, strict=True):
        if (marginal := spec.marginal()) is not None:
            marginals[marginal] = marginals.get(marginal, 0) + count
    needed = max(sum(counts) / math.comb(dimension + 2, 2), max(marginals.values(), default=0) / 3)
    return min(max(math.ceil(_PARAMETERS_A_NUMBER * needed), FEW), MOST_FREE_GAUSSIANS)
