"""Other ways from quantiles or moments to a scalar density. Each returns its distribution function."""

import contextlib
import warnings

import numpy as np
from scipy import integrate, interpolate, optimize, special

FAMILIES = ("Normal", "Gamma", "LogNormal", "Weibull", "Logistic", "Gumbel", "StudentT", "SkewNormal")
"""Those with fewer parameters come first, and win a tie."""


def _best_family(match, miss):
    import preliz  # here, since the other methods' time includes their imports

    found = []
    for name in FAMILIES:
        # A family whose support does not hold the numbers is refused.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            match(law := getattr(preliz, name)())
            if getattr(law, "nu", 1) >= 1:  # Student's law can meet skewed quartiles by degenerating
                found.append((max(np.nan_to_num(miss(law), nan=np.inf), 1e-8), law))
    return min(found, key=lambda pair: pair[0])[1].cdf


def preliz_of_quantiles(p, q):
    """The family that comes nearest. PreliZ matches a distribution's quantiles, so one stands in."""
    import preliz

    slope, centre = np.polyfit(special.ndtri(p), q, 1)
    stated = preliz.Normal(centre, slope)
    stated.ppf = lambda _: q

    def match(law):
        if list(p) == [0.25, 0.5, 0.75]:
            return preliz.quartile(law, *q, plot=False)
        return preliz.match_quantiles(stated, law, p, plot=False)

    return _best_family(match, lambda law: ((law.cdf(q) - p) ** 2).sum())


def preliz_of_moments(moments):
    import preliz

    stated = preliz.Normal(moments[0], np.sqrt(moments[1]))
    stated.moments = lambda _: moments
    return _best_family(
        lambda law: preliz.match_moments(stated, law, "mvsk", plot=False),
        lambda law: ((np.array(law.moments("mvsk")) - moments) ** 2).sum(),
    )


def monotone_cubic(p, q):
    """SciPy's PCHIP through the normal scores of the levels, and straight beyond them: normal tails."""
    scores = special.ndtri(p)
    inside, slopes = interpolate.PchipInterpolator(q, scores), (np.diff(scores) / np.diff(q))[[0, -1]]

    def cdf(x):
        beyond = slopes[0] * np.minimum(x - q[0], 0) + slopes[1] * np.maximum(x - q[-1], 0)
        return special.ndtr(inside(np.clip(x, q[0], q[-1])) + beyond)

    return cdf


def johnson(moments):
    """The member of S_U or S_B with these moments, whose boundary is the lognormal."""
    w = np.linspace(-9, 9, 721)
    weights = special.softmax(-(w**2) / 2)

    def curve(link, shape):
        u = link(np.exp(shape[0]) * w + shape[1])
        return (u - weights @ u) / np.sqrt(np.cov(u, aweights=weights, bias=True))

    def misses(shape, link):
        return weights @ curve(link, shape)[:, None] ** [3, 4] - [moments[2], moments[3] + 3]

    options = {"x0": [-1.0, 0.0], "bounds": ([-6, -12], [2.5, 12])}
    fits = {link: optimize.least_squares(misses, args=(link,), **options) for link in (np.sinh, np.tanh)}
    link = min(fits, key=lambda link: fits[link].cost)
    x = moments[0] + np.sqrt(moments[1]) * curve(link, fits[link].x)
    return lambda at: special.ndtr(np.interp(at, x, w))


def maximum_entropy(moments):
    """Newton's method on the dual, within ten standard deviations: on the line there may be no maximum."""
    mean, variance, skewness, kurtosis = moments
    z = np.linspace(-10, 10, 801)
    powers = (z[:, None] ** np.arange(1, 5) - [0, 1, skewness, kurtosis + 3]) / [1, 2, 6, 24]

    def shares(multipliers):
        return special.softmax(powers @ multipliers)

    found = optimize.minimize(
        lambda multipliers: special.logsumexp(powers @ multipliers),
        np.array([0.0, -1.0, 0.0, 0.0]),
        jac=lambda multipliers: shares(multipliers) @ powers,
        hess=lambda multipliers: np.cov(powers.T, aweights=shares(multipliers), bias=True),
        method="trust-exact",
        options={"gtol": 1e-7},
    )
    below = integrate.cumulative_trapezoid(shares(found.x), initial=0)
    return lambda x: np.interp(x, mean + np.sqrt(variance) * z, below / below[-1])
