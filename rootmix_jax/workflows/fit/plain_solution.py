"""The `Solution` for a minimum that was found on the host, which spares a plain fit compiling `solve`."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rootmix_jax.densities.base import Mixture, Root
from rootmix_jax.families.family import Family
from rootmix_jax.families.gaussian.chart import NEAR_BOUND
from rootmix_jax.families.gaussian.starts import NEGLIGIBLE_LOG_AMPLITUDE
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.request import Request, make_request
from rootmix_jax.solver.solution import Freedom, History, Memory, Solution
from rootmix_jax.solver.standardise import set_up
from rootmix_jax.solver.status import Status
from rootmix_jax.specs.reading import AXES
from rootmix_jax.specs.samples import Samples
from rootmix_jax.workflows.fit.data import Table
from rootmix_jax.workflows.fit.starts import amplitudes_of
from rootmix_jax.workflows.fit.whitened_descent import Descent


class Limits(NamedTuple):
    """The bounds that `solve` would choose, in the caller's units."""

    centre: Any
    resolution: Any
    reach: Any


def limits_of(samples: Samples, family: Family) -> Limits:
    """They follow from the summary, so one row stands for all, and one program serves any number."""
    rows = jax.tree.map(lambda column: column[:1], (samples.x, samples.weights))
    brief = eqx.tree_at(lambda s: (s.x, s.weights, s.smoothing), samples, (*rows, np.ones(())))
    with jax.enable_x64(True):
        return jax.device_get(_limits(make_request(brief, 1, family)))


def plain_solution(
    found: Descent, root: Root, table: Table, family: Family, smoothing: np.ndarray, tol: float
) -> Solution | None:
    """`root` is that of `found` in the caller's units. None unless all is well: `solve` must then judge."""
    if not found.is_settled or found.evaluation is None:
        return None
    samples = table.samples
    centre, resolution, reach = limits_of(samples, family)
    mixture, information = _expanded(root)

    scale, (_, means, covariances) = np.asarray(samples._summary.scale), found.root
    farthest = np.maximum(abs(means), np.sqrt(covariances.diagonal(0, 1, 2))) * scale
    # The compiled kernels, in the caller's precision, must agree with the host's.
    is_held = np.isclose(information, (found.evaluation.axis_fisher / scale**2).sum(), 10 * tol, 0)
    is_held &= (4 * np.finfo(information.dtype).eps * abs(centre) <= tol * scale).all()
    is_held &= all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(mixture))
    if not (is_held and (farthest < reach).all()):
        return None

    amplitudes, total = amplitudes_of(found.root), samples.weights.sum()
    margins = np.linalg.eigvalsh(covariances - np.diag((NEAR_BOUND * resolution.ravel() / scale) ** 2))[:, 0]
    matters = amplitudes > np.exp(NEGLIGIBLE_LOG_AMPLITUDE) * amplitudes.max()
    rows, steps = found.evaluation.log_densities - np.log(scale).sum(), len(found.costs)
    objectives = np.minimum.accumulate(found.costs) * total / smoothing.min()
    parameters = found.root.size * math.comb(found.root.dimension + 2, 2)
    freedom = parameters, found.root.size, True, family.given_resolution() is not None, False
    zero: Any = np.zeros(())
    fields = {
        "root": root,
        "mixture": mixture,
        "fisher_information": information,
        "success": np.True_,
        "status": np.int32(Status.SUCCESS),
        "max_violation": zero,
        "scaled_violation": zero,
        "steps": np.int32(steps),
        "at_resolution": (matters & (margins < 0)).any(),
        "at_reach": np.False_,
        "centre": centre,
        "resolution": resolution,
        "reach": reach,
        "achieved": (np.sum(samples.weights[: table.rows] * rows),),
        "multipliers": (zero,),
    }
    history = np.arange(1.0, steps + 1), objectives, np.zeros(steps)
    memory = np.zeros(0), np.int32(0), np.zeros(1, bool), Freedom._make(map(np.int32, freedom))
    fields, history, memory = jax.device_put((fields, history, memory))
    return Solution(**fields, specs=(), history=History(*history), _memory=Memory(*memory))


@QuicklyCompiled
def _limits(request: Request) -> Limits:
    setup = set_up(request)
    chart, (centre, scale) = setup.problem.chart, setup.units[AXES]
    bounds = chart.bounds(jnp.zeros(chart.size))
    return Limits(
        centre, *(bound.reshape(scale.shape) * scale for bound in (bounds.resolution, bounds.reach))
    )


@QuicklyCompiled
def _expanded(root: Root) -> tuple[Mixture, Array]:
    tandem = root.tandem()
    return tandem.mixture, tandem.axis_fisher.sum()
