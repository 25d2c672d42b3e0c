"""The `Solution` for a minimum that was found on the host, which spares a plain fit compiling `solve`."""

import math
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rootmix_jax.backend import using_numpy, xp
from rootmix_jax.densities.base import Mixture, Root
from rootmix_jax.families.family import Bounds, Family
from rootmix_jax.families.gaussian.chart import NEAR_BOUND
from rootmix_jax.families.gaussian.starts import NEGLIGIBLE_LOG_AMPLITUDE
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.conclusion import Answer, Check, Display, Run, solution_of
from rootmix_jax.solver.request import Request, make_request
from rootmix_jax.solver.solution import Freedom, Memory, Solution
from rootmix_jax.solver.standardise import place
from rootmix_jax.solver.status import Status
from rootmix_jax.specs.reading import AXES
from rootmix_jax.specs.samples import Samples
from rootmix_jax.workflows.fit.data import Table
from rootmix_jax.workflows.fit.starts import amplitudes_of
from rootmix_jax.workflows.fit.whitened_descent import Descent


def limits_of(samples: Samples, family: Family) -> tuple[Any, Any]:
    """The centre and the `Bounds` that `solve` would choose, in the caller's units.

    They follow from the summary, so one row stands for all, and one program serves any number.
    """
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
    (centre, bounds), (mixture, information) = limits_of(samples, family), _expanded(root)

    scale, (_, means, covariances) = np.asarray(samples._summary.scale), found.root
    farthest = np.maximum(abs(means), np.sqrt(covariances.diagonal(0, 1, 2))) * scale
    # The compiled kernels, in the caller's precision, must agree with the host's.
    is_held = np.isclose(information, (found.evaluation.axis_fisher / scale**2).sum(), 10 * tol, 0)
    is_held &= (4 * np.finfo(information.dtype).eps * abs(centre) <= tol * scale).all()
    is_held &= all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(mixture))
    if not (is_held and (farthest < bounds.reach).all()):
        return None

    amplitudes, total = amplitudes_of(found.root), samples.weights.sum()
    floor = np.diag((NEAR_BOUND * bounds.resolution.ravel() / scale) ** 2)
    margins = np.linalg.eigvalsh(covariances - floor)[:, 0]
    matters = amplitudes > np.exp(NEGLIGIBLE_LOG_AMPLITUDE) * amplitudes.max()
    rows, steps = found.evaluation.log_densities - np.log(scale).sum(), len(found.costs)
    objectives = np.minimum.accumulate(found.costs) * total / smoothing.min()
    parameters = found.root.size * math.comb(found.root.dimension + 2, 2)
    freedom = parameters, found.root.size, True, family.given_resolution() is not None, False
    bounds = bounds._replace(at_resolution=(matters & (margins < 0)).any(), at_reach=np.False_)
    answer, zero = Answer(root, mixture, information, None, centre, bounds), cast(Any, np.zeros(1))
    history = np.stack([np.arange(1, steps + 1), objectives, np.zeros(steps)])
    run = Run._make((np.True_, np.int32(steps), history, False))
    check = Check((samples.weights[: table.rows] @ rows,), (zero[0],), zero, zero > 0, zero[0])
    memory = Memory(zero[:0], cast(Any, np.int32(0)), None, Freedom._make(map(np.int32, freedom)))
    with using_numpy():
        status = xp.int32(Status.SUCCESS)
        solution = solution_of((samples,), None, answer, run, check, status, memory, Display(True))
    return jax.device_put(solution)


@QuicklyCompiled
def _limits(request: Request) -> tuple[Array, Bounds]:
    placement, family, scaling = place(request)
    chart, (centre, scale) = family.chart(scaling, 1, request.event_shape), placement.units[AXES]
    return centre, chart.bounds(jnp.zeros(chart.size)).scaled(scale)


@QuicklyCompiled
def _expanded(root: Root) -> tuple[Mixture, Array]:
    tandem = root.tandem()
    return tandem.mixture, tandem.axis_fisher.sum()
