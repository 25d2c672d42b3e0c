"""Tails for a skewed law, whose own are too long on a logarithm, and too steep on its short side."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import cummin, xp
from rootmix_jax.densities.scores.laws import Johnson, Law
from rootmix_jax.densities.scores.tails import Pair, Tempered
from rootmix_jax.densities.transforms import Transform
from rootmix_jax.inputs import replaced
from rootmix_jax.kernels.line import masked_range, positive_or
from rootmix_jax.statement.fitting import Levels, Moments

SIDES: Any = np.array([-1, 1], np.int8)
FREE_SLOPE = 0.7
"""Of a logarithm against the normal score. A tail may always be as long as that of this lognormal."""
FAR_SCORE = 2.5
"""A tail is lengthened only past this, so that 99 % of an ordinary answer is the skewed law's."""
ENDLESS = 1e3
"""A length in scores."""
_MOST_SQUARE, _LONGEST = 0.4, 4.0
"""On a logarithm: the greatest factor on t², and the scores over which it acts. From 0.5 on, the density
would have a pole at its bound."""
_SLIGHT_SKEW = 0.05
"""Below this the term in t² fades, so that a lognormal keeps both of its tails."""
_WALL_SCORES, _LEAST_SLOPE = np.arange(3.0, 12.0), 0.5
"""At these scores, Johnson's curve must fall no faster than a Gaussian with this share of its deviation."""
_EXCESS = 0.5
"""On a logarithm: the most that a tail gains on one of the allowed slope, while it turns to that."""


def tempered(law: Any, levels: Levels, moments: Moments, first: Transform | None, is_local: bool) -> Law:
    """The same law between the outermost levels, with other tails.

    At a distance t past `FAR_SCORE`, y gains the mean slope between the levels times t². On a logarithm that
    term ends, and away from a bound the slope stays within the least one between the levels, or `FREE_SLOPE`.

    Knowledge that is not local, such as a mean, may need the long tail, and would move a sliver of mass far
    along an exponential one. So then the slope is only raised to the mean slope.
    """
    if isinstance(law, Johnson):
        return _without_walls(law, xp.sqrt(moments[2]) if 2 in moments else law.scale)
    if not len(levels.y) or max(moments, default=0) > 2:
        return law
    mean_slope, least_slope = _slopes(levels, law.scale)
    ends = masked_range(levels.y, levels.is_used)
    ends = xp.where(xp.isinf(ends), law.loc, ends)
    stated = SIDES * law._score((ends - law.loc) / law.scale)
    far = xp.maximum(stated, FAR_SCORE)
    stated_slopes, far_slopes = xp.exp(law.log_slope(SIDES * xp.stack([stated, far])))
    least = xp.maximum(far_slopes, mean_slope)
    if not is_local:
        return with_tails(law, *turning(law, far, least))
    exponential = xp.stack([far, 2 * mean_slope / far_slopes, xp.full(2, ENDLESS)])
    if first is None:
        return with_tails(law, *exponential)
    logarithms = first._logarithms
    # The rate at which dx/dy grows outwards: 1 away from a bound, and falling as another one nears.
    growth = xp.where(logarithms.all(), -xp.tanh(SIDES * ends / 2), xp.where(logarithms, -1.0, 1.0))
    most = xp.maximum(least_slope, FREE_SLOPE) / xp.maximum(growth, 1e-6)
    # A tail that would exceed the greatest slope starts to bend near the score where it reaches it.
    share = xp.clip((far_slopes - most) / positive_or(far_slopes - stated_slopes, 1e-9), 0.0, 1.0)
    starts = far - share * (far - stated)
    rise = 2 * xp.minimum(mean_slope, _MOST_SQUARE) * xp.minimum(abs(law.skew) / _SLIGHT_SKEW, 1.0)
    lengths = xp.clip((most - least) / (rise + 1e-6), 1.0, _LONGEST)
    on_logarithm = turning(law, starts, xp.minimum(least + lengths * rise, most), lengths)
    return with_tails(law, *xp.where(logarithms.any(), on_logarithm, exponential))


def _without_walls(law: Johnson, deviation: Array) -> Tempered:
    """A side that ends, as one of a lognormal does, turns to a Gaussian tail where it becomes too steep."""
    least = _LEAST_SLOPE * deviation
    margins = law.log_slope(xp.asarray(_WALL_SCORES[:, None] * SIDES, float)) - xp.log(least)
    starts = float(_WALL_SCORES[0]) + xp.clip(4 * cummin(margins), 0.0, 1.0).sum(0)
    return with_tails(law, *turning(law, starts, xp.maximum(xp.exp(law.log_slope(SIDES * starts)), least)))


def turning(law: Law, starts: Pair, slopes: Pair, lengths: Any = 1.0) -> Float[Array, "3 2"]:
    """The arguments of `with_tails` for tails that turn to these slopes, within these lengths."""
    own = xp.exp(law.log_slope(SIDES * starts))
    lengths = lengths / (1 + xp.maximum(own - slopes, 0.0) / (2 * _EXCESS))
    return xp.stack([starts, (slopes / own - 1) / lengths, lengths])


def with_tails(law: Any, starts: Pair, bends: Pair, lengths: Pair) -> Tempered:
    """`starts` are scores, counted outwards."""
    body = replaced(law, loc=xp.zeros(()), scale=xp.ones(()))
    return Tempered(law.loc, law.scale, body, -starts[0], starts[1], bends, lengths)


def _slopes(levels: Levels, otherwise: Array) -> tuple[Array, Array]:
    """The mean and the least of dy/dw between neighbouring levels."""
    rises, runs = xp.diff(xp.stack([levels.y, levels.w]))
    is_bin = levels.is_used[1:] & levels.is_used[:-1] & (runs > 0)
    rise, run = xp.where(is_bin, xp.stack([rises, runs]), 0.0).sum(1)
    mean = xp.where(rise > 0, rise / xp.where(rise > 0, run, 1.0), otherwise)
    return mean, xp.append(xp.where(is_bin, rises / xp.where(is_bin, runs, 1.0), mean), mean).min()
