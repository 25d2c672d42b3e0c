"""Where to start looking for a Gaussian root mixture. All in standard units."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.families.family import Attempt
from rootmix_jax.specs.hints import positive_or
from rootmix_jax.units.scaling import Scaling

_UNIT_ROOT_STD = math.sqrt(2)
"""The root with this standard deviation squares to the standard normal."""

_DETAIL_LOG_AMPLITUDE = -2.5
_SLIVER_SHARE = 0.15

_SPREAD, _DETAILED, _VARIATION = range(3)
_SCHEDULE = np.array([0, 1, 2, 1, 2, 0, 2, 1, 2, 2, 1, 2], np.int32)
"""The kind of each start, repeating."""


class Blobs(NamedTuple):
    """Root components, without their correlations."""

    log_amplitudes: Float[Array, " R"]
    means: Float[Array, "R D"]
    stds: Float[Array, "R D"]


class Sketch(NamedTuple):
    """Places where the specifications ask for mass."""

    means: Float[Array, "K D"]
    stds: Float[Array, "K D"]
    masses: Float[Array, " K"]
    correlation: Float[Array, "D D"] | None


def sketch_of(scaling: Scaling, correlation: Float[Array, "D D"] | None) -> Sketch:
    """The scaling's local masses in standard units, or an empty sketch."""
    local_masses, dimension = scaling.local_masses, len(scaling.scale)
    if local_masses is None:
        return Sketch(jnp.zeros((0, dimension)), jnp.zeros((0, dimension)), jnp.zeros(0), correlation)
    means = jnp.where(local_masses.stated, (local_masses.x - scaling.centre) / scaling.scale, 0.0)
    stds = jnp.where(
        local_masses.stated, positive_or(1.5 * local_masses.width / scaling.scale, 0.6), _UNIT_ROOT_STD
    )
    masses = jnp.where(local_masses.stated, local_masses.mass, 0.0).max(1)
    return jax.lax.stop_gradient(Sketch(means, stds, masses, correlation))


def propose(
    sketch: Sketch, attempt: Attempt, best: Blobs, is_gaussian: Array, reach: Float[Array, " D"]
) -> tuple[Blobs, Bool[Array, " R"]]:
    """A start, and which of its components are taken over from the best answer so far.

    Three kinds take turns: components spread over the bulk, one Gaussian with fine detail added, and the
    best answer with a few of its components replaced by detail or by slivers far out.
    """
    count, dimension = best.means.shape
    columns = attempt.uniform((count, 2 * dimension + 3))
    draws = _Draws(2 * columns[:, :dimension] - 1, columns[:, dimension:-3], *columns[:, -3:].T)
    kind = jnp.asarray(_SCHEDULE)[attempt.number % len(_SCHEDULE)]
    varies = (kind == _VARIATION) & attempt.has_best & (count > 1)
    is_detailed = (kind == _DETAILED) | ((kind == _VARIATION) & (attempt.number % 4 == 0))

    detail = _detail(sketch, draws)
    is_bulk = is_gaussian | (is_detailed & (np.arange(count) == 0))
    fresh = _either(
        is_bulk,
        Blobs(*jnp.array([0.0, 0.0, _UNIT_ROOT_STD])),
        _either(is_detailed, detail, _spread(sketch, draws)),
    )

    sliver = Blobs(jnp.array(-4.0), 0.8 * reach * jnp.sign(draws.offsets), reach * (0.2 + 0.5 * draws.sizes))
    # Faint components are the likeliest to go: one of them, or every other time up to a fifth of all.
    usefulness = best.log_amplitudes + 2 * draws.ranks
    is_kept = varies & ((usefulness[:, None] > usefulness).sum(1) >= 1 + 0.2 * count * (draws.picks[0] > 0.5))
    novel = _either(draws.kinds < _SLIVER_SHARE, sliver, detail)
    return _either(is_kept, best, _either(varies, novel, fresh)), is_kept


class _Draws(NamedTuple):
    """Pseudo-random numbers for each component. Offsets run from -1 to 1, the others from 0 to 1."""

    offsets: Float[Array, "R D"]
    sizes: Float[Array, "R D"]
    picks: Float[Array, " R"]
    kinds: Float[Array, " R"]
    ranks: Float[Array, " R"]


def _either(condition: Array, chosen: Blobs, otherwise: Blobs) -> Blobs:
    """For each component, one of two."""
    masks = condition, condition[..., None], condition[..., None]
    return Blobs(*map(jnp.where, masks, chosen, otherwise))


def _local_masses_at(sketch: Sketch, levels: Float[Array, " R"]) -> Blobs:
    """The local masses at these levels of the cumulative amplitude."""
    amplitudes = jnp.sqrt(sketch.masses) + 1e-9
    totals = jnp.cumsum(amplitudes)
    chosen = (totals[:-1] < levels[:, None] * totals[-1]).sum(1)
    return Blobs(jnp.log(amplitudes[chosen]), sketch.means[chosen], sketch.stds[chosen])


def _spread(sketch: Sketch, draws: _Draws) -> Blobs:
    count, dimension = draws.offsets.shape
    # One component in each stratum of the first axis, so that no start leaves a side empty.
    strata = (jnp.arange(count) + draws.picks) / count
    means = (
        1.7 * jnp.where(np.arange(dimension) == 0, 2 * strata[:, None] - 1, draws.offsets) / dimension**0.25
    )
    bulk = Blobs(-(means**2).sum(1) / 6, means, jnp.exp((0.9 * draws.sizes - 0.6) / dimension**0.5))
    if not len(sketch.masses) or count == 1:
        return bulk
    local_masses = _local_masses_at(sketch, strata)
    stds = local_masses.stds * jnp.exp(draws.sizes - 0.3)
    log_amplitudes = jnp.minimum(local_masses.log_amplitudes + math.log(count) / 2, 0.0)
    near_masses = Blobs(log_amplitudes, local_masses.means + 0.7 * draws.offsets * stds, stds)
    return _either((draws.kinds < 0.75) & (log_amplitudes > -15), near_masses, bulk)


def _detail(sketch: Sketch, draws: _Draws) -> Blobs:
    """Faint, narrow components at the local masses, or anywhere in the bulk if there are none."""
    count, dimension = draws.offsets.shape
    shrinking = jnp.exp(-1.7 * draws.sizes / dimension)
    if not len(sketch.masses):
        return Blobs(jnp.full(count, _DETAIL_LOG_AMPLITUDE), 2 * draws.offsets, shrinking)
    local_masses = _local_masses_at(sketch, (jnp.arange(count) / max(count - 1, 1) + draws.picks[0]) % 1)
    stds = shrinking * local_masses.stds
    return Blobs(
        jnp.full(count, _DETAIL_LOG_AMPLITUDE), local_masses.means + 0.6 * draws.offsets * stds, stds
    )


def grown(blobs: Blobs, components: int) -> tuple[Blobs, Int[Array, " R"]]:
    """More components that make almost the same root, and the index of each one's parent."""
    count = len(blobs.log_amplitudes)
    if count == components:
        return blobs, jnp.arange(count)
    added = np.arange(components - count)
    parents = jnp.append(jnp.arange(count), jnp.argsort(-blobs.log_amplitudes)[added % count])
    is_new = np.arange(components) >= count
    # Golden-angle offsets part the copies from their parents, in a different way on each axis.
    turns = np.cos(2.4 * np.arange(1, blobs.means.shape[1] * components + 1)).reshape(components, -1)
    log_amplitudes, means, stds = (field[parents] for field in blobs)
    offsets = is_new[:, None] * turns
    return Blobs(
        log_amplitudes - 3.0 * is_new, means + offsets * stds, stds * np.where(is_new, 0.6, 1.0)[:, None]
    ), parents
