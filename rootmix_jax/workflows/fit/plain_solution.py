"""The `Solution` for a minimum that was found on the host, which spares a plain fit compiling `solve`."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rootmix_jax.densities.base import Mixture, Root
from rootmix_jax.families.family import Family
from rootmix_jax.families.gaussian.starts import NEGLIGIBLE_LOG_AMPLITUDE
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.request import Request, make_request
from rootmix_jax.solver.solution import Freedom, History, Memory, Solution
from rootmix_jax.solver.standardise import set_up
from rootmix_jax.solver.status import Status
from rootmix_jax.specs.reading import AXES
from rootmix_jax.workflows.fit.data import Table
from rootmix_jax.workflows.fit.starts import amplitudes_of
from rootmix_jax.workflows.fit.whitened_descent import Descent

_PRESSING = 1.02
"""Within this factor of a bound counts as on it, as in `solve`."""


def plain_solution(
    found: Descent, root: Root, table: Table, family: Family, smoothing: np.ndarray, tol: float
) -> Solution | None:
    """`root` is that of `found` in the caller's units. None unless all is well: `solve` must then judge."""
    if not found.is_settled or found.evaluation is None:
        return None
    samples = table.samples
    # The bounds follow from the summary, so one row stands for all, and one program serves any number.
    brief = eqx.tree_at(
        lambda s: (s.x, s.weights), samples, jax.tree.map(lambda rows: rows[:1], (samples.x, samples.weights))
    )
    request = make_request(brief, 1, family, "fisher", None, None, None, None, None, None)
    centre, resolution, reach, rounding = jax.device_get(_bounds(request))
    mixture, information = _expanded(root)

    scale, (_, means, covariances) = np.asarray(samples._summary.scale), found.root
    farthest = np.maximum(abs(means), np.sqrt(covariances.diagonal(0, 1, 2))) * scale
    # The compiled kernels, in the caller's precision, must agree with the host's.
    is_held = np.isclose(information, (found.evaluation.axis_fisher / scale**2).sum(), 10 * tol, 0)
    is_held &= rounding <= tol and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(mixture))
    if not (is_held and (farthest < reach).all()):
        return None

    amplitudes, total = amplitudes_of(found.root), samples.weights.sum()
    margins = np.linalg.eigvalsh(covariances - np.diag((_PRESSING * resolution.ravel() / scale) ** 2))[:, 0]
    matters = amplitudes > np.exp(NEGLIGIBLE_LOG_AMPLITUDE) * amplitudes.max()
    rows, steps = found.evaluation.log_densities - np.log(scale).sum(), len(found.costs)
    objectives = np.minimum.accumulate(found.costs) * total / smoothing.min()
    parameters = found.root.size * math.comb(found.root.dimension + 2, 2)
    freedom = parameters, found.root.size, True, family.given_resolution() is not None, False
    zero = np.zeros(())
    return jax.device_put(
        Solution(
            root=root,
            mixture=mixture,
            fisher_information=information,
            success=np.True_,
            status=np.int32(Status.SUCCESS),
            max_violation=zero,
            scaled_violation=zero,
            steps=np.int32(steps),
            at_resolution=(matters & (margins < 0)).any(),
            at_reach=np.False_,
            centre=centre,
            resolution=resolution,
            reach=reach,
            specs=(),
            achieved=(samples.weights[: table.rows] @ rows,),
            multipliers=(zero,),
            history=History(np.arange(1.0, steps + 1), objectives, np.zeros(steps)),
            _memory=Memory(np.zeros(0), np.int32(0), np.zeros(1, bool), Freedom(*np.int32(freedom))),
        )
    )


@functools.partial(QuicklyCompiled, static_argnames=())
def _bounds(request: Request) -> tuple[Array, ...]:
    """The centre, resolution and reach that `solve` would choose, and what rounding takes of the scale."""
    setup = set_up(request, jnp.ones(()))
    chart, (centre, scale) = setup.problem.chart, setup.units[AXES]
    bounds = chart.bounds(jnp.zeros(chart.size))
    return centre, *(bound.reshape(scale.shape) * scale for bound in bounds[:2]), setup.rounding


@functools.partial(QuicklyCompiled, static_argnames=())
def _expanded(root: Root) -> tuple[Mixture, Array]:
    tandem = root.tandem()
    return tandem.mixture, tandem.axis_fisher.sum()
