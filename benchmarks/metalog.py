"""Keelin's metalog (2016), which needs NumPy alone."""

import numpy as np

_LEVELS = 1 / (1 + np.exp(-np.linspace(-12, 12, 1201)))
_MOST_TERMS = 16


def _metalog_terms(p):
    logit, offset = np.log(p / (1 - p)), p - 0.5
    later = [term for k in range(2, _MOST_TERMS // 2) for term in (offset**k, offset**k * logit)]
    return np.column_stack([np.ones_like(p), logit, offset * logit, offset, *later])


_TERMS_AT_LEVELS = _metalog_terms(_LEVELS)


def metalog(p, q, most_terms=_MOST_TERMS):
    """The unbounded metalog, by least squares, with the most terms that give an increasing function."""
    terms = _metalog_terms(p)
    for count in range(min(len(p), most_terms), 1, -1):
        x = _TERMS_AT_LEVELS[:, :count] @ np.linalg.lstsq(terms[:, :count], q)[0]
        if (np.diff(x) > 0).all():
            return lambda at, x=x: np.interp(at, x, _LEVELS)
    raise ValueError("the quantiles do not increase")
