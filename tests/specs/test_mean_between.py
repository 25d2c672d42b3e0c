import numpy as np
import pytest
from scipy import integrate

import rootmix_jax as rmx

inf = np.inf


def mean_by_quadrature(density, lower, upper):
    x = np.linspace(lower, upper, 20_001)
    f = np.asarray(density.pdf(x))
    return integrate.simpson(f * x, x=x) / integrate.simpson(f, x=x)


@pytest.mark.thorough
@pytest.mark.parametrize("family", [rmx.GaussianFamily(), rmx.GridFamily(), rmx.TriangularFamily()], ids=type)
def test_a_shortfall_is_met_and_a_slack_band_changes_nothing(family):
    def solved(lower, upper):
        shortfall = rmx.MeanBetween(1.0, inf, rmx.Between(lower, upper))
        return rmx.solve([rmx.Mean(0.0), rmx.Variance(1.0), shortfall], family=family)

    slack = solved(1.0, 2.0)
    assert slack.achieved[2] == pytest.approx(1.525135, rel=1e-3)
    assert slack.fisher_information == pytest.approx(1, rel=1e-3)
    for band, expected in ((1.7, 2.0), 1.7), ((1.1, 1.4), 1.4):
        assert mean_by_quadrature(solved(*band).mixture, 1, 15) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 1, 1.5), "strictly between"),
        ((1, 0, 0.5), "must be below"),
        (([0, 1], [1, 2], [1, 2, 3]), "shape"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        rmx.MeanBetween(*arguments)
