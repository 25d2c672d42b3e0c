"""A centre and a scale from specifications that can only be evaluated, found by trying Gaussians."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.densities.base import Mixture
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.specs.bands import limits, typical
from rootmix_jax.units.scaling import Scaling

_DECADES = 8
"""The coarse search tries scales from 1e-8 to 1e8, two to a decade."""
_REFINEMENTS = 40
"""Gauss-Newton steps after it. A fixed count, with no test of convergence, as units need only be rough."""

Guess = Float[Array, "2 D"]
"""A centre and the logarithm of a scale."""


def probe(scaling: Scaling, standard: Mixture) -> Scaling:
    """Fill in missing scales and centres with those at which `standard` fits the probes best.

    It is a least-squares fit of arcsinh(measure / |target|), which is logarithmic far from the target.
    """
    needs_scale = scaling.scale == 0
    needs_centre = needs_scale & ~scaling.is_located
    unknowns = needs_scale.sum() + needs_centre.sum()

    def place(guess: Guess) -> tuple[Array, Array]:
        centre = jnp.where(needs_centre, guess[0], scaling.centre)
        return centre, jnp.where(needs_scale, jnp.exp(guess[1]), scaling.scale)

    def residuals(guess: Guess) -> Float[Array, " K"]:
        mixture = standard.affine(*(x.reshape(standard.event_shape) for x in place(guess)))
        parts = []
        for measure, target in scaling.hints.probes:
            size = positive_or(abs(typical(target)), 1.0)
            residual = jnp.arcsinh(measure(mixture) / size) - jnp.arcsinh(typical(target) / size)
            parts.append(jnp.where(jnp.isfinite(jnp.stack(limits(target))).any(0), residual, 0.0).ravel())
        return jnp.concatenate(parts)

    def best_of(guesses: Float[Array, "N 2 D"]) -> Guess:
        costs = jax.vmap(lambda guess: (residuals(guess) ** 2).sum())(guesses)
        return guesses[jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs))]

    def scan_scales(guess: Guess, axes: Bool[Array, " D"]) -> tuple[Guess, None]:
        log_scales = np.log(10) * np.arange(-_DECADES, _DECADES + 0.1, 0.5)
        moves = jnp.stack([jnp.zeros_like(axes), axes])
        return jax.lax.stop_gradient(best_of(jnp.where(moves, log_scales[:, None, None], guess))), None

    def refine(_: Array, state: tuple[Guess, Array, Array]) -> tuple[Guess, Array, Array]:
        guess = state[0]
        units = jnp.stack([place(guess)[1], jnp.ones_like(guess[1])])
        jacobian = jnp.nan_to_num(jax.jacfwd(residuals)(guess) * units)
        step, _, rank, _ = jnp.linalg.lstsq(
            jacobian.reshape(len(jacobian), -1), -residuals(guess), rcond=1e-7
        )
        # The line search takes the best of the step lengths 0, 1, ½, …, 2⁻⁹.
        guess = best_of(
            guess + np.append(0.0, 0.5 ** np.arange(10))[:, None, None] * units * step.reshape(2, -1)
        )
        return jax.lax.stop_gradient((guess, abs(jacobian[:, 1]).max(0), rank == unknowns))

    # All axes together, and then each alone: a scale that is decades too small has a vanishing gradient.
    dimension = len(needs_scale)
    groups = np.unique(np.vstack([np.ones(dimension, bool), np.eye(dimension, dtype=bool)]), axis=0)[::-1]
    guess = loops.scan(scan_scales, jnp.zeros((2, dimension)), jnp.asarray(groups))[0]
    start = guess, jnp.zeros_like(scaling.scale), jnp.array(False)
    guess, sensitivity, is_determined = loops.fori_loop(0, _REFINEMENTS, refine, start)
    centre, scale = place(guess)
    return scaling._replace(
        centre=centre,
        # A scale on which no residual depends stays unknown.
        scale=jnp.where(needs_scale & ~(sensitivity > 1e-6), 0.0, scale),
        is_located=scaling.is_located | (needs_centre & is_determined),
    )
