"""Where to start looking for a Gaussian root mixture. All in standard units.

A start need only fall into a good basin, so the numbers here set rough sizes, and none is critical.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.families.family import Attempt
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.kernels.projection import FactoredComponents
from rootmix_jax.units.scaling import Scaling

NEGLIGIBLE_LOG_AMPLITUDE = -14.0
"""Below this a component holds under 1e-12 of the mass, and has too little gradient ever to grow again."""
_FAINT_LOG_AMPLITUDE = -2.5
"""Of an added component: it changes the root by under a tenth, and has gradient enough to find its use."""
_UNIT_ROOT_STD = math.sqrt(2)
"""The root with this standard deviation squares to the standard normal."""
_POINT_STD = 0.6
"""Of a component at a local mass that has no width of its own: narrow enough to shape the bulk."""
_BULK_RADIUS = 1.7
"""Nine tenths of a standard normal lie within it."""
_NEAR_MASSES_SHARE = 0.75
"""Of the components of a spread start. The others cover the bulk, where nothing may have been stated."""
_SLIVER_SHARE = 0.15
"""Of new components, the share of slivers: a little mass far out, which meets a high moment most cheaply
and which no descent finds."""
_SLIVER_LOG_AMPLITUDE = -4.0
"""A mass of 3e-4, which near the reach changes the moments by order one."""
_RANK_NOISE = 2.0
"""On the log-amplitudes by which components are chosen for replacement, so that a heavy one may go too."""
_CANDIDATES, _NARROWEST_CANDIDATE = 48, 0.06
"""Rating this many costs about two steps. Narrower ones fall between the mesh's nodes."""
_REMOTE = 30.0
"""A stated mass this far out, unless many are, is an outlier."""
_GOLDEN_ANGLE = 2.4
"""The cosines of its multiples never repeat, so no two copies coincide."""


def stated_masses(scaling: Scaling) -> FactoredComponents:
    """A component at each place where the specifications ask for mass. There may be none."""
    masses, dimension = scaling.local_masses, len(scaling.scale)
    if masses is None:
        return FactoredComponents(jnp.zeros(0), *jnp.zeros((2, 0, dimension)))
    means = jnp.where(masses.stated, (masses.middles - scaling.centre) / scaling.scale, 0.0)
    stds = _UNIT_ROOT_STD * masses.stds / scaling.scale
    stds = jnp.where(masses.stated, positive_or(stds, _POINT_STD), _UNIT_ROOT_STD)
    logs = jnp.log(jnp.where(masses.stated, masses.mass, 0.0).max(1)) / 2
    logs = jnp.maximum(logs, 2 * NEGLIGIBLE_LOG_AMPLITUDE)
    return jax.lax.stop_gradient(FactoredComponents(logs, means, stds))


class _Draws(NamedTuple):
    """Pseudo-random numbers for each component. Offsets run from -1 to 1, the others from 0 to 1."""

    offsets: Float[Array, "R D"]
    sizes: Float[Array, "R D"]
    picks: Float[Array, " R"]
    kinds: Float[Array, " R"]
    ranks: Float[Array, " R"]


def draws_for(attempt: Attempt, count: int, dimension: int) -> _Draws:
    """The numbers that one start takes."""
    columns = attempt.uniform((count, 2 * dimension + 3))
    return _Draws(2 * columns[:, :dimension] - 1, columns[:, dimension:-3], *columns[:, -3:].T)


def propose(
    masses: FactoredComponents,
    attempt: Attempt,
    best: FactoredComponents,
    is_gaussian: Array,
    resolution: Float[Array, " D"],
    reach: Float[Array, " D"],
) -> tuple[FactoredComponents, Bool[Array, " R"]]:
    """A start, and which of its components are taken over from the best answer so far.

    Every second start is the best answer with a few components replaced by detail or by slivers far out.
    With `attempt.additions` it is two starts in three, and one component is replaced, by the best candidate.
    Of the other starts, every third is spread over the bulk, and the rest are one Gaussian with detail added.
    """
    count, dimension = best.means.shape
    draws = draws_for(attempt, count, dimension)
    is_guided = attempt.additions is not None
    varies = (
        (attempt.number % 3 > 0 if is_guided else attempt.number % 2 == 0) & attempt.has_best & (count > 1)
    )
    is_detailed = attempt.number % jnp.where(is_guided & attempt.has_best, 9, 3) > 0

    masses, outlier, has_outlier = _outlier_apart(masses, count)
    detail = _detail(masses, draws)
    is_bulk = is_gaussian | (is_detailed & (np.arange(count) == 0))
    gaussian = FactoredComponents(*jnp.array([0.0, 0.0, _UNIT_ROOT_STD]))
    fresh = either(
        is_bulk, gaussian, either(is_detailed, detail, _spread(masses, draws, count - has_outlier))
    )
    is_outlier = has_outlier & (np.arange(count) == count - 1)
    fresh = either(is_outlier, outlier, fresh)

    ranked = best._replace(log_amplitudes=jnp.where(is_outlier, jnp.inf, best.log_amplitudes))
    if not is_guided:
        # Near the reach, wide enough to touch the bulk, and so faint that the moments stay of order one.
        places, stds = 0.8 * reach * jnp.sign(draws.offsets), reach * (0.2 + 0.5 * draws.sizes)
        sliver = FactoredComponents(jnp.array(_SLIVER_LOG_AMPLITUDE), places, stds)
        novel, stays = either(draws.kinds < _SLIVER_SHARE, sliver, detail), survivors(ranked, draws)
    else:
        novel = _most_promising(masses, attempt, resolution[0], reach[0])
        stays = np.arange(count) != (ranked.log_amplitudes + 2 * _RANK_NOISE * draws.ranks).argmin()
    is_kept = (varies & stays) | (attempt.has_best & is_outlier)
    return either(is_kept, best, either(varies, novel, fresh)), is_kept


def _most_promising(
    masses: FactoredComponents, attempt: Attempt, resolution: Array, reach: Array
) -> FactoredComponents:
    """Of many scalar components, the one whose addition lowers the Lagrangian most.

    A far sliver's gain is overestimated, so every second attempt has candidates in the bulk alone. A third
    of the candidates are near the stated masses. The cubes favour the centre, and narrow components.
    """
    assert attempt.additions is not None
    offsets, sizes, picks = attempt.uniform((3, _CANDIDATES))
    offsets, looks_far = 2 * offsets - 1, attempt.number % 2 == 1
    means = offsets * (_BULK_RADIUS + offsets**2 * jnp.where(looks_far, reach - _BULK_RADIUS, 1.0))
    stds = (_NARROWEST_CANDIDATE + sizes**3) * jnp.where(looks_far, jnp.maximum(abs(means), 1.0), 1.0)
    if len(masses.means):
        is_near, near_stds = np.arange(_CANDIDATES) % 3 == 0, resolution + sizes**3
        places = masses.means[(picks * len(masses.means)).astype(jnp.int32), 0]
        means = jnp.where(is_near, places + offsets * near_stds, means)
        stds = jnp.where(is_near, near_stds, stds)
    means, stds = jnp.clip(means, -reach, reach), jnp.clip(stds, resolution, reach)
    gains, amplitudes = attempt.additions(means, stds)
    # The amplitude is the best with the other components fixed. Once they move too, it is larger.
    logs = jnp.clip(jnp.log(3 * amplitudes), _SLIVER_LOG_AMPLITUDE, _FAINT_LOG_AMPLITUDE + 0.5)
    return FactoredComponents(*jnp.stack([logs, means, stds], 1)[gains.argmax()])


def _outlier_apart(masses: FactoredComponents, count: int) -> tuple[FactoredComponents, Any, Any]:
    """The other masses, the farthest outlier, and whether there is one.

    It gets a component in every start. Otherwise one would leave the bulk for it, in a long, erratic descent.
    """
    if not len(masses.means) or count == 1:
        return masses, FactoredComponents(*jnp.ones(3)), False
    distances = jnp.where(masses.log_amplitudes > NEGLIGIBLE_LOG_AMPLITUDE, abs(masses.means).max(1), 0.0)
    farthest, remote = distances.argmax(), (distances > _REMOTE).sum()
    has_outlier = (remote > 0) & (count * remote < len(distances))
    is_apart = has_outlier & (np.arange(len(distances)) == farthest)
    others = masses._replace(log_amplitudes=jnp.where(is_apart, -jnp.inf, masses.log_amplitudes))
    outlier = masses.take(jnp.full(count, farthest))
    return others, outlier._replace(factors=jnp.full_like(outlier.factors, _POINT_STD)), has_outlier


def survivors(best: FactoredComponents, draws: _Draws) -> Bool[Array, " R"]:
    """All but one component, or half of the time all but a fifth. Faint ones are the likeliest to go."""
    usefulness = best.log_amplitudes + _RANK_NOISE * draws.ranks
    return (usefulness[:, None] > usefulness).sum(1) >= 1 + len(usefulness) / 5 * (draws.picks[0] > 0.5)


def either(condition: Any, chosen: FactoredComponents, otherwise: FactoredComponents) -> FactoredComponents:
    """For each component, one of two."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a.T, b.T).T, chosen, otherwise)


def drawn(parts: FactoredComponents, levels: Float[Array, " R"]) -> FactoredComponents:
    """The components at these levels of the cumulative amplitude."""
    totals = jnp.cumsum(jnp.exp(parts.log_amplitudes))
    return parts.take((totals[:-1] < levels[:, None] * totals[-1]).sum(1))


def _spread(masses: FactoredComponents, draws: _Draws, used: Array | int) -> FactoredComponents:
    count, dimension = draws.offsets.shape
    # One component in each stratum of the first axis, so that no start leaves a side empty.
    strata = (jnp.arange(count) + draws.picks) / used
    offsets = jnp.where(np.arange(dimension) == 0, 2 * strata[:, None] - 1, draws.offsets)
    # Overlaps are products over the axes, so with more axes places and widths must vary less.
    means = _BULK_RADIUS * offsets / dimension**0.25
    stds = jnp.exp((0.9 * draws.sizes - 0.6) / dimension**0.5)
    bulk = FactoredComponents(-(means**2).sum(1) / 6, means, stds)  # together about a standard normal
    if not len(masses.means) or count == 1:
        return bulk
    logs, means, stds = drawn(masses, strata)
    # Several may have drawn the same mass, and must differ.
    stds *= jnp.exp(draws.sizes - 0.3)
    logs = jnp.minimum(logs + math.log(count) / 2, 0.0)
    near_masses = FactoredComponents(logs, means + 0.7 * draws.offsets * stds, stds)
    return either((draws.kinds < _NEAR_MASSES_SHARE) & (logs > NEGLIGIBLE_LOG_AMPLITUDE), near_masses, bulk)


def _detail(masses: FactoredComponents, draws: _Draws) -> FactoredComponents:
    """Faint, narrow components at the stated masses, or anywhere in the bulk if there are none."""
    count, dimension = draws.offsets.shape
    shrinking = jnp.exp(-1.7 * draws.sizes / dimension)  # to between all and a fifth of the volume
    logs = jnp.full(count, _FAINT_LOG_AMPLITUDE)
    if not len(masses.means):
        return FactoredComponents(logs, 2 * draws.offsets, shrinking)
    _, means, stds = drawn(masses, (jnp.arange(count) / max(count - 1, 1) + draws.picks[0]) % 1)
    return FactoredComponents(logs, means + 0.6 * draws.offsets * shrinking * stds, shrinking * stds)


def replenished(root: FactoredComponents, count: int) -> tuple[FactoredComponents, Int[Array, " R"]]:
    """`count` components that make almost the same root, and the index of each one's parent.

    Those that are missing or negligible become faint, narrower copies of the heaviest ones, a little to one
    side. Without this, a chain of warm starts would lose each component that it once had no use for.
    """
    size, dimension = root.means.shape
    logs, index = root.log_amplitudes - root.log_amplitudes.max(), np.arange(count)
    is_alive = logs > NEGLIGIBLE_LOG_AMPLITUDE
    is_new = ~jnp.pad(is_alive, (0, count - size))
    heaviest = jnp.argsort(-logs)[(jnp.cumsum(is_new) - 1) % jnp.maximum(is_alive.sum(), 1)]
    parents = jnp.where(is_new, heaviest, index)
    kept = root._replace(log_amplitudes=logs).take(parents)
    turns = np.cos(_GOLDEN_ANGLE * np.arange(1, count * dimension + 1)).reshape(count, dimension)
    moved = kept.shifted(jnp.asarray(turns, logs.dtype))
    copies = FactoredComponents(kept.log_amplitudes + _FAINT_LOG_AMPLITUDE, moved.means, 0.6 * kept.factors)
    return either(is_new, copies, kept), parents
