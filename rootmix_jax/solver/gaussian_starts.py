"""Where to start looking for a Gaussian root mixture. All in standard units."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.solver.family import Attempt
from rootmix_jax.solver.scaling import Survey
from rootmix_jax.specs.clues import positive_or

_UNIT_ROOT_STD = math.sqrt(2)
"""The root with this standard deviation squares to the standard normal."""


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


def sketch_of(survey: Survey, correlation: Float[Array, "D D"] | None) -> Sketch:
    """The survey's spots in standard units, or an empty sketch."""
    spots, dimension = survey.spots, len(survey.scale)
    if spots is None:
        return Sketch(jnp.zeros((0, dimension)), jnp.zeros((0, dimension)), jnp.zeros(0), correlation)
    means = jnp.where(spots.stated, (spots.x - survey.centre) / survey.scale, 0.0)
    stds = jnp.where(spots.stated, positive_or(1.5 * spots.width / survey.scale, 0.6), _UNIT_ROOT_STD)
    masses = jnp.where(spots.stated, spots.mass, 0.0).max(1)
    return jax.lax.stop_gradient(Sketch(means, stds, masses, correlation))


def propose(
    sketch: Sketch, attempt: Attempt, best: Blobs, is_gaussian: Array, reach: Float[Array, " D"]
) -> tuple[Blobs, Bool[Array, " R"]]:
    """A start, and which of its components are taken over from the best answer so far."""
    count, dimension = best.means.shape
    draws = attempt.uniform((count, 2 * dimension + 3))
    offsets, sizes = 2 * draws[:, :dimension] - 1, draws[:, dimension : 2 * dimension]
    pick, kind, rank = draws[:, -3:].T
    position = np.arange(count)
    # Latin-hypercube places on the first axis, so that no start leaves one side empty.
    strata = 2 * (position + draws[:, 0]) / count - 1
    means = 1.7 * jnp.where(np.arange(dimension) == 0, strata[:, None], offsets) / dimension**0.25
    stds = jnp.exp((-0.6 + 0.9 * sizes) / dimension**0.5)
    log_amplitudes = -(means**2).sum(1) / 6
    if len(sketch.masses):
        shares = jnp.cumsum(jnp.sqrt(sketch.masses))
        chosen = (shares < ((position + pick[0]) / count * shares[-1])[:, None]).sum(1)
        at_spot = ((kind < 0.7) | (attempt.index == 0)) & (shares[-1] > 0) & (count > 1)
        spot_stds = sketch.stds[chosen] * jnp.exp(sizes - 0.3)
        means = jnp.where(at_spot[:, None], sketch.means[chosen] + 0.7 * offsets * spot_stds, means)
        stds = jnp.where(at_spot[:, None], spot_stds, stds)
        log_amplitudes = jnp.where(
            at_spot, jnp.log(count * sketch.masses[chosen] + 1e-12).clip(max=0.0) / 2, log_amplitudes
        )
    fresh = Blobs(log_amplitudes, means, stds)
    gaussian = Blobs(0.0, 0.0, _UNIT_ROOT_STD)
    fresh = jax.tree.map(lambda a, b: jnp.where(is_gaussian, a, b), gaussian, fresh)

    # A variation replaces a few components by detail at a spot, or by a sliver far out.
    is_far = kind < _FAR
    near = sketch.means[(pick * len(sketch.masses)).astype(int)] if len(sketch.masses) else 2 * offsets
    novel = Blobs(
        jnp.where(is_far, -4.0, -2.5),
        jnp.where(is_far[:, None], reach * jnp.sign(offsets) * 0.8, near),
        jnp.where(is_far[:, None], reach * (0.2 + 0.5 * sizes), jnp.exp(-2.0 + 1.5 * sizes)),
    )
    usefulness = best.log_amplitudes + _NOISE * rank
    is_kept = (usefulness[:, None] > usefulness).sum(1) >= 1 + _SHARE * count * (attempt.index % 2)
    varies = attempt.has_best & (attempt.index % _PERIOD != 1) & (count > 1)
    blobs = Blobs(
        *(
            jnp.where(varies, jnp.where(is_kept.reshape(-1, *[1] * (a.ndim - 1)), a, b), c)
            for a, b, c in zip(best, novel, fresh)
        )
    )
    return blobs, is_kept & varies


_FAR, _NOISE, _SHARE, _PERIOD = 0.25, 3.0, 0.15, 3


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
