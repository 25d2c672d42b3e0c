"""Marginals and a correlation, and for two of them any further knowledge."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike
from scipy.special import ndtr

from rootmix_jax.densities.scores.joint import gaussian_copula
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.families.lattice import LatticeFamily
from rootmix_jax.solver.solution import Solution, raise_unless_solved
from rootmix_jax.solver.solve import solve
from rootmix_jax.specs.along import Along
from rootmix_jax.specs.bands import Between
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.masses.quantile import Quantile
from rootmix_jax.specs.reading import as_specs
from rootmix_jax.specs.transformed import Moved

_SCORES, _ROOM = np.linspace(-2.4, 2.4, 9), 0.01
"""The family holds the marginals by a penalty. These limits on their normal scores make a conflict fail."""


def joint(
    marginals: Sequence[Any],
    correlation: ArrayLike,
    kind: Literal["kendall", "spearman", "pearson"] = "kendall",
    *,
    specs: Spec | Iterable[Spec] = (),
) -> TransformedMixture:
    """The density with these marginals, joined by a Gaussian copula, or by the nearest that meets `specs`.

    Args:
        marginals: two or more scalar densities or solutions, of any families and transforms.
        correlation: one number for two marginals, or a matrix.
        kind: Kendall's τ, Spearman's ρ, or Pearson's correlation of the quantities themselves. With point
            masses, the first two are those of ranks in which ties are broken.
        specs: for two marginals, what else is known. The marginals stay, to 0.01 in the normal score.
            The correlation is then only that of the reference.

    Raises:
        ValueError: if no Gaussian copula has these correlations. The message gives the nearest that one has.
            Under `jit` the density is NaN.
        SolveError: if no density with these marginals is found that meets `specs`.

    >>> import rootmix_jax as rmx
    >>> normal = rmx.GaussianMixture([1.0], [0.0], [1.0])
    >>> both = rmx.joint([normal, rmx.TransformedMixture(normal, rmx.Log())], 0.5)
    >>> round(float(both.probability([0.0, 1.0], [float("inf")] * 2)), 4)
    0.375
    """
    density, specs = gaussian_copula(marginals, correlation, kind), as_specs(specs)
    if not specs:
        return density
    if density.event_shape != (2,):
        raise ValueError("With `specs` there must be two `marginals`")
    held = [
        Moved(Along(k, Quantile(ndtr(_SCORES), Between(_SCORES - _ROOM, _SCORES + _ROOM)))) for k in (0, 1)
    ]
    solution = on_copula("joint", held, specs, density, LatticeFamily(is_copula=True))
    raise_unless_solved(solution, True)
    return solution.mixture


def on_copula(
    name: str, own: Sequence[Spec], specs: Sequence[Spec], reference: Any, family: LatticeFamily
) -> Solution:
    """The solve of a call that adds its `own` specifications. It raises only for wrong input."""
    for index, spec in enumerate(specs):
        if spec.shape_for((2,)) is None or spec.line() is not None:
            raise ValueError(
                f"`specs[{index}]` {spec.label()} must speak of both axes, or of one of them as in "
                "`Along(0, spec)`"
            )
    return solve([*own, *specs], family=family, reference=reference, throw=False)._made_by(name, len(own))
