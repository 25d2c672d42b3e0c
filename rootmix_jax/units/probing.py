"""A centre and a scale from specifications that can only be evaluated, found by trying Gaussians."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.densities.base import Mixture
from rootmix_jax.specs.bands import limits, typical
from rootmix_jax.specs.hints import positive_or
from rootmix_jax.units.scaling import Scaling

_DECADES = 8
_REFINEMENTS = 40

Guess = Float[Array, "2 D"]
"""A centre and the logarithm of a scale."""


def probe(scaling: Scaling, standard: Mixture) -> Scaling:
    """Fill in missing scales and centres with those at which `standard` fits the probes best."""
    needs_scale = scaling.scale == 0
    needs_centre = needs_scale & ~scaling.is_located

    def place(guess: Guess) -> tuple[Array, Array]:
        centre = jnp.where(needs_centre, guess[0], scaling.centre)
        return centre, jnp.where(needs_scale, jnp.exp(guess[1]), scaling.scale)

    def misses(guess: Guess) -> Float[Array, " K"]:
        mixture = standard.affine(*(x.reshape(standard.event_shape) for x in place(guess)))
        parts = []
        for measure, target in scaling.hints.probes:
            size = positive_or(abs(typical(target)), 1.0)
            miss = jnp.arcsinh(measure(mixture) / size) - jnp.arcsinh(typical(target) / size)
            parts.append(jnp.where(jnp.isfinite(jnp.stack(limits(target))).any(0), miss, 0.0).ravel())
        return jnp.concatenate(parts)

    def best_of(guesses: Float[Array, "N 2 D"]) -> Guess:
        costs = jax.vmap(lambda guess: (misses(guess) ** 2).sum())(guesses)
        return guesses[jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs))]

    def refine(_: Array, state: tuple[Guess, Array]) -> tuple[Guess, Array]:
        guess = state[0]
        units = jnp.stack([place(guess)[1], jnp.ones_like(guess[1])])
        jacobian = jnp.nan_to_num(jax.jacfwd(misses)(guess) * units)
        step = jnp.linalg.lstsq(jacobian.reshape(len(jacobian), -1), -misses(guess), rcond=1e-7)[0]
        guess = best_of(
            guess + np.append(0.0, 0.5 ** np.arange(10))[:, None, None] * units * step.reshape(2, -1)
        )
        return jax.lax.stop_gradient((guess, abs(jacobian[:, 1]).max(0)))

    log_scales = np.log(10) * np.arange(-_DECADES, _DECADES + 0.1, 0.5)
    grid = jnp.zeros((len(log_scales), 2, len(needs_scale))).at[:, 1].set(log_scales[:, None])
    start = jax.lax.stop_gradient(best_of(grid)), jnp.zeros_like(scaling.scale)
    guess, sensitivity = jax.lax.fori_loop(0, _REFINEMENTS, refine, start)
    centre, scale = place(guess)
    return scaling._replace(centre=centre, scale=jnp.where(needs_scale & ~(sensitivity > 1e-6), 0.0, scale))
