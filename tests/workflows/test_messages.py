"""Errors and notes name only arguments of the caller's own call."""

import inspect
import re

import numpy as np
import pytest

import rootmix_jax as rmx
from rootmix_jax.solver.reports.caller import Caller

inf, nan = np.inf, np.nan
THREE, FIVE = [0.1, 0.5, 0.9], [0.1, 0.3, 0.5, 0.7, 0.9]
QUANTILES, BINS, MOMENTS = rmx.from_quantiles, rmx.from_bins, rmx.from_moments
CASES = [
    (QUANTILES, (THREE, [1, nan, 3]), {}, "`x` must be finite"),
    (QUANTILES, (THREE, [[1, 2, 3], [1, nan, 3]]), {}, "Problem 1: `x` must be finite"),
    (QUANTILES, (THREE, [[1, 2, 3], [3, 2, 1]]), {}, "Problem 1: `x` must"),
    (QUANTILES, ([0.1, 0.9, 0.9], [4, 7, 15]), {}, "one level with two values"),
    (QUANTILES, (THREE, [1, 1, 1]), {}, "`x` are all equal"),
    (QUANTILES, (THREE, [1, 1, 3]), {"rounding": 0}, "`x` must increase"),
    (QUANTILES, (THREE, [1, 2, 3]), {"samples": 0}, "`samples` must be"),
    (QUANTILES, ([0.5], [1]), {}, "fix no scale"),
    (QUANTILES, (THREE, [1, 1, 3.3]), {}, "`x` Quantile: ties at 1"),
    (QUANTILES, (FIVE, [1, 2, 2.001, 3, 4]), {}, "a needle"),
    (QUANTILES, (FIVE, [1, 1.1, 5, 9, 9.1]), {"unimodal": True}, "`unimodal` and the others conflict"),
    (QUANTILES, (THREE, [1.2, 5, 190]), {"lower": 0}, "is assumed"),
    (QUANTILES, ([0.1, 0.2], [1, 2]), {"lower": -5, "upper": inf}, "above 2"),
    (QUANTILES, ([0, 0.4, 0.7, 1], [0, 1, 2, 4]), {"unimodal": False}, "closed edge"),
    (QUANTILES, (THREE, [1, 2, 4]), {"lower": 0, "specs": rmx.Mean(0.1)}, "`x` Quantile[2], specs[0] Mean"),
    (QUANTILES, (THREE, [1, 2, 4]), {"lower": 0, "specs": rmx.Mean(-3)}, "`specs[0]` Mean"),
    (QUANTILES, (THREE, [1, 2, 4]), {"specs": rmx.Mean([0, 1])}, "`specs[0]` Mean is of several dimensions"),
    (BINS, ([0, 1, 2, inf], [1, 1, 8]), {}, "the `mean`"),
    (BINS, ([-inf, 1, inf], [1, 1]), {}, "fix no scale"),
    (BINS, ([0, 1, 2, 3], [1, 1, 8]), {"mean": 2.19}, "the bins of `counts` Histogram show one"),
    (BINS, ([0, 1, 2], [[1, 1], [1, nan]]), {}, "Problem 1: `counts` must be finite"),
    (BINS, ([0, 1, 2], [1, 1]), {"mean": [1, nan]}, "Problem 1: `mean` must be finite"),
    (BINS, ([[0, 1, 2], [0, 1, 2, 3]], np.ones((2, 3))), {}, "`from_crosstab`"),
    (MOMENTS, (0, 1, 0, -1.99999), {}, "`excess_kurtosis`"),
    (MOMENTS, ([0, 0], [1, -1]), {}, "Problem 1: `variance` must be positive"),
    (MOMENTS, (0, 1), {"specs": rmx.Probability(3, inf, 0.4)}, "`mean`, `variance`, specs[0] Probability"),
]


def foreign_words(message, call, has_specs):
    own = {call.__name__, "from_crosstab", *inspect.signature(call).parameters}
    named = set(re.findall(r"`([a-z_]+)[`=\[]", message)) - own
    return named | set(re.findall("components|reach|target|Mode is" + r"|specs\[" * (not has_specs), message))


@pytest.mark.parametrize(("call", "arguments", "options", "expected"), CASES)
def test_the_from_calls_name_their_own_arguments(call, arguments, options, expected):
    try:
        message = " ".join(call(*arguments, **options).notes)
    except (ValueError, rmx.SolveError) as error:
        message = str(error)
    assert expected in message
    assert not foreign_words(message, call, "specs" in options)


@pytest.mark.parametrize("call", [QUANTILES, BINS, MOMENTS, rmx.fit])
def test_so_does_the_advice_for_every_failure(call):
    for status in list(rmx.Status)[1:]:
        assert not foreign_words(Caller(call.__name__, 1).advice(status), call, False)


@pytest.mark.thorough
def test_fit_names_its_samples():
    x = np.r_[np.zeros(60), np.random.default_rng(0).normal(size=40)]
    assert rmx.fit(x, components=1, smoothing=0.1).notes[0].startswith("`samples`: 60 % of the samples")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("zero", "remedy"), [(0.0, "GridFamily"), (np.zeros(2), "GridFamily")], ids=["line", "plane"]
)
def test_an_indicator_is_said_to_have_no_gradient(zero, remedy):
    disc = rmx.Expectation(lambda x: 1.0 * ((x**2).sum() < 0.3), 0.7)
    with pytest.raises(rmx.SolveError, match=f"specs.2. Expectation has no gradient.*{remedy}"):
        rmx.solve([rmx.Mean(zero), rmx.Variance(zero + 1), disc], 3)
