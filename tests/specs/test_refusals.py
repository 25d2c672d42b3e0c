"""Input that no density fits is refused before anything compiles, with its cause."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rootmix_jax as rmx
from benchmarks.independent import Mixture
from rootmix_jax.specs.reading import check_together, common_event_shape

WRONG = [
    (lambda: rmx.Mean(np.nan), "`target` must be finite"),
    (lambda: rmx.Mean([[0, 1]]), "one number for each axis"),
    (lambda: rmx.Variance(0), "`target` must be positive"),
    (lambda: rmx.Variance([1, -2]), r"must be positive; 1 of 2 entries fail, the first at index 1"),
    (lambda: rmx.Variance(rmx.AtMost(-1)), "must be positive"),
    (lambda: rmx.Covariance([[1, 0.5], [0.2, 1]]), "symmetric"),
    (lambda: rmx.Covariance([[1, 2], [2, 1]]), "positive definite"),
    (lambda: rmx.Covariance([[1, 1], [1, 1]]), "positive definite"),
    (lambda: rmx.Covariance([1, 1]), "square matrix"),
    (lambda: rmx.Between(2, 1), "`lower` must not exceed `upper`"),
    (lambda: rmx.Between([0, 0], [1, 1, 1]), "do not match"),
    (lambda: rmx.AtLeast(np.nan), "`lower`"),
    (lambda: rmx.Moment(-1, 1), "`order`"),
    (lambda: rmx.Moment(1.5, 1), "`order`"),
    (lambda: rmx.Moment(100, 1), "limit of 32"),
    (lambda: rmx.Moment((20, 20), 1), "limit of 32"),
    (lambda: rmx.Moment(4, -1), "positive for an even order"),
    (lambda: rmx.Moment([1, 2], [0, 1, 2]), "`target` has shape"),
    (lambda: rmx.ExcessKurtosis(-2), "must exceed"),
    (lambda: rmx.Value(0, -0.1), "cannot be negative"),
    (lambda: rmx.Value(np.inf, 0.1), "`x` must be finite"),
    (lambda: rmx.Value([0, 1, 2], [0.1, 0.2]), "`target` has shape"),
    (lambda: rmx.Derivative(0, 0, order=0), "`order`"),
    (lambda: rmx.Probability(0, 1, 25), "`target`.*not a percentage"),
    (lambda: rmx.Probability(0, 1, rmx.Between(-0.1, 0.5)), "cannot be negative"),
    (lambda: rmx.Probability(1, 0, 0.5), "`lower` must be below `upper`"),
    (lambda: rmx.Probability([0, 1], [2, 3], 0.5, union=True), "must not overlap"),
    (lambda: rmx.Quantile(50, 1), "`p`.*not a percentage"),
    (lambda: rmx.Quantile(-0.1, 1), "`p`"),
    (lambda: rmx.Support(0, 1, leak=5), "`leak`"),
    (lambda: rmx.Histogram([0, 1], [1, 2]), "one more entry"),
    (lambda: rmx.Histogram([0, 2, 1], [1, 2]), "`edges` must increase"),
    (lambda: rmx.Histogram([0, 1, 2], [1, -2]), "`counts`"),
    (lambda: rmx.Histogram([0, 1, 2], [0, 0]), "all be zero"),
    (lambda: rmx.Histogram([0, 1, 2], [1, 2], tolerance=-1), "`tolerance`"),
    (lambda: rmx.Along([0, 0], rmx.Mean(0)), "`direction`"),
    (lambda: rmx.Along(0, rmx.Mean([0, 0])), "scalar density"),
    (lambda: rmx.solve([rmx.Skewness(1.5), rmx.ExcessKurtosis(0)]), r"must exceed skewness² - 2 \(0.25\)"),
    (lambda: rmx.solve([rmx.Skewness(rmx.AtLeast(2)), rmx.ExcessKurtosis(rmx.AtMost(1))]), "skewness² - 2"),
    (lambda: rmx.solve([rmx.Mean(3), rmx.Moment(2, 8)]), "variance.*must be positive"),
    (lambda: rmx.solve(rmx.Moment([1, 2, 3, 4], [0, 1, 2, 4])), "skewness² - 2"),
    (lambda: rmx.solve(rmx.Moment([2, 4], [1, 0.5])), "Cauchy-Schwarz"),
    (lambda: rmx.solve(rmx.Moment([1, 2, 3, 4, 5, 6], [0, 1, 0, 3, 5, 10])), "Hankel"),
    (lambda: rmx.solve([rmx.Along([1, 1], rmx.Mean(3)), rmx.Along([1, 1], rmx.Moment(2, 8))]), "variance"),
    (lambda: rmx.solve([rmx.Quantile(0.75, 1), rmx.Quantile([0.1, 0.25], [0, 2])]), "must increase with `p`"),
    (lambda: rmx.solve([rmx.Variance(1), rmx.Expectation(lambda x: x, [1, 2])]), "`target` has shape"),
]


@pytest.mark.parametrize(("build", "message"), WRONG)
def test_wrong_values(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rmx.Mean("3"), "`target`"),
        (lambda: rmx.Mean(None), "`target`"),
        (lambda: rmx.Mean(1j), "`target`"),
        (lambda: rmx.Value([[0, 1], [2]], 0.1), "`x`"),
        (lambda: rmx.Expectation(3, 1), "`fn`"),
        (lambda: rmx.Along(0, [rmx.Mean(0)]), "`spec`"),
        (lambda: rmx.solve(rmx.Expectation(np.cos, 0.5)), "jax.numpy"),
    ],
)
def test_wrong_types(build, message):
    with pytest.raises(TypeError, match=message):
        build()


@given(st.integers(0, 10**6))
def test_the_moments_of_a_real_density_are_accepted(seed):
    rng = np.random.default_rng(seed)
    source = Mixture(rng.dirichlet(np.ones(3)), rng.normal(0, 2, 3), rng.uniform(0.1, 2, 3))
    orders = np.sort(rng.choice(np.arange(1, 9), rng.integers(2, 9), replace=False))
    assert check_together([rmx.Moment(orders, [source.moment([k]) for k in orders])], ()) is None


@pytest.mark.parametrize(
    ("specs", "event_shape"),
    [
        ([rmx.Value([0, 1], 0.2)], ()),
        ([rmx.Value([0, 1], 0.2), rmx.Mean([0, 0])], (2,)),
        ([rmx.Value([[0, 1], [2, 3]], [0.1, 0.2])], (2,)),
        ([rmx.Probability([0, 1], [1, 2], 0.3)], (2,)),
        ([rmx.Probability([0, 1], [1, 2], [0.3, 0.3])], ()),
        ([rmx.Support([0, 2], [1, 3]), rmx.Mean(1)], ()),
        ([rmx.Moment((2, 2), 1)], (2,)),
        ([rmx.Moment((1, 2), (0, 1))], ()),
        ([rmx.Along(0, rmx.Mean(0)), rmx.Along(2, rmx.Mean(0))], (3,)),
    ],
)
def test_flat_arrays_are_read_by_their_company(specs, event_shape):
    assert common_event_shape(specs) == event_shape
