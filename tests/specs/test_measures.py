"""Each specification measures what it says, in any frame. No solve is needed for that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rootmix_jax as rmx
from benchmarks.independent import Mixture
from rootmix_jax.specs.base import Candidate, Context, Frame
from rootmix_jax.specs.reading import with_full_target

INF = np.inf
SCALAR = rmx.GaussianRootMixture([1, 0.6], [2.0, 4.5], [1.5, 0.8])
PLANAR = rmx.GaussianRootMixture(
    [1, 0.6], [[2, -1], [3, 0.5]], [[[1.5, 0.6], [0.6, 1]], [[1, -0.3], [-0.3, 2]]]
)
S, P = (Mixture.of(root).squared()[0] for root in (SCALAR, PLANAR))
U, H = np.array([1.0, -2.0]), 1e-5
POINT = np.array([2.5, 0.1])


def mass(lower, upper):
    return S.probability([lower], [upper])


def shape(mixture, order):
    return mixture.moment([order], central=True) / mixture.covariance()[0, 0] ** (order / 2)


SCALAR_CASES = {
    "mean": (rmx.Mean, S.mean()[0]),
    "variance": (rmx.Variance, S.covariance()[0, 0]),
    "scalar covariance": (rmx.Covariance, S.covariance()[0, 0]),
    "raw moments": (lambda t: rmx.Moment([1, 3, 6], t), [S.moment([k]) for k in (1, 3, 6)]),
    "central moment": (lambda t: rmx.Moment(5, t, central=True), S.moment([5], central=True)),
    "skewness": (rmx.Skewness, shape(S, 3)),
    "kurtosis": (rmx.ExcessKurtosis, shape(S, 4) - 3),
    "values": (lambda t: rmx.Value([1, 4], t), [S.pdf([1]), S.pdf([4])]),
    "slope": (lambda t: rmx.Derivative(1.0, t), S.gradient([1.0])[0]),
    "bend": (
        lambda t: rmx.Derivative([1.0], t, order=2),
        (S.gradient([1 + H]) - S.gradient([1 - H])) / (2 * H),
    ),
    "intervals": (lambda t: rmx.Probability([-INF, 1], [1, 9], t), [mass(-INF, 1), mass(1, 9)]),
    "union": (lambda t: rmx.Probability([4, -INF], [INF, 3], t, union=True), 1 - mass(3, 4)),
    "support": (lambda t: rmx.Support([0, 4], [3, 7], rmx.Between(t, t)), 1 - mass(0, 3) - mass(4, 7)),
    "quantiles": (lambda t: rmx.Quantile([0.9, 0.1], t), [S.quantile(0.9), S.quantile(0.1)]),
    "expectation": (lambda t: rmx.Expectation(jnp.sin, t), S.expectation(lambda x: np.sin(x[:, 0]))),
    "custom": (lambda t: rmx.Custom(lambda m: m.cdf(3.0), t), mass(-INF, 3)),
}
PLANAR_CASES = {
    "covariance": (rmx.Covariance, P.covariance()),
    "mixed moment": (lambda t: rmx.Moment((2, 1), t), P.moment((2, 1))),
    "mixed moments": (
        lambda t: rmx.Moment([[1, 3], [2, 2]], t, True),
        [P.moment(k, True) for k in [(1, 3), (2, 2)]],
    ),
    "skewness": (rmx.Skewness, [shape(P.project(axis), 3) for axis in np.eye(2)]),
    "value": (lambda t: rmx.Value(POINT, t), P.pdf(POINT)),
    "gradient": (lambda t: rmx.Derivative(POINT, t), P.gradient(POINT)),
    "hessian": (
        lambda t: rmx.Derivative(POINT, t, order=2),
        [(P.gradient(POINT + e) - P.gradient(POINT - e)) / (2 * H) for e in H * np.eye(2)],
    ),
    "box": (lambda t: rmx.Probability([1, -INF], [3, 0], t), P.probability([1, -INF], [3, 0])),
    "support": (
        lambda t: rmx.Support([0, -3], [5, 3], rmx.Between(t, t)),
        1 - P.probability([0, -3], [5, 3]),
    ),
    "half-space": (
        lambda t: rmx.Along(U, rmx.Probability(-INF, 3, t)),
        P.project(U).probability([-INF], [3]),
    ),
    "axis value": (lambda t: rmx.Along(1, rmx.Value(0.5, t)), P.project(np.array([0, 1])).pdf([0.5])),
    "expectation": (lambda t: rmx.Expectation(jnp.prod, t), P.moment((1, 1))),
}


@jax.jit
def measured(spec, root, centre, scale):
    frame = Frame(centre, scale, line=Frame(jnp.array(0.7), jnp.array(3.0)))
    standard = root.affine(-centre / scale, 1 / scale)
    tandem = standard.tandem()
    candidate = Candidate(tandem.mixture, standard, tandem.log_mass)
    constraint = spec.constraint(frame)
    return spec.achieved(candidate, frame), constraint.measure(candidate), constraint.lower, constraint.upper


def prepared(spec, root):
    return with_full_target(spec.prepared(Context(root.event_shape, root.expand, [])), root.event_shape)


@pytest.mark.parametrize(
    ("root", "build", "exact"),
    [pytest.param(SCALAR, *case, id=name) for name, case in SCALAR_CASES.items()]
    + [pytest.param(PLANAR, *case, id=f"2-D {name}") for name, case in PLANAR_CASES.items()],
)
@given(seed=st.integers(0, 1000))
def test_a_true_statement_is_met_in_any_frame(root, build, exact, seed):
    rng = np.random.default_rng(seed)
    centre, scale = rng.normal(size=root.event_shape), np.exp(rng.normal(size=root.event_shape))
    spec = prepared(build(exact), root)
    achieved, *entries = measured(spec, root, centre, np.asarray(scale))
    kept = entries[0].size // (2 if spec.is_exact() else 1)
    (value, _), (lower, idle_lower), (upper, idle_upper) = (np.split(np.ravel(x), [kept]) for x in entries)
    assert (idle_lower <= 0).all() and (idle_upper == np.inf).all()
    np.testing.assert_allclose(achieved, exact, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(value, lower, rtol=1e-6, atol=1e-8)
    np.testing.assert_array_equal(lower, upper)


@pytest.mark.parametrize("p", [0.1, 0.9])
@pytest.mark.parametrize(
    ("below", "above", "holds"), [(-1, 1, True), (0.1, 1, False), (-1, -0.1, False), (-INF, 1, True)]
)
def test_quantile_bands(p, below, above, holds):
    spec = rmx.Quantile(p, rmx.Between(S.quantile(p) + below, S.quantile(p) + above))
    _, value, lower, upper = measured(spec, SCALAR, 1.0, 2.0)
    assert np.all((lower <= value) & (value <= upper)) == holds


def test_histogram_bands_are_the_sampling_error():
    target = rmx.Histogram([0, 1, 2, 3], [0, 20, 80]).target
    np.testing.assert_allclose([target.lower, target.upper], [[0, 0.16, 0.76], [0.01, 0.24, 0.84]])
    masses = rmx.Histogram([0, 1, 2], [0.25, 0.75]).target
    np.testing.assert_array_equal(masses.lower, masses.upper)


@pytest.mark.thorough
def test_a_histogram_in_two_dimensions():
    spec = rmx.Histogram([[0, 2, INF], [-INF, 0, 1, 2]], np.ones((2, 3)))
    achieved, value, *_ = measured(spec, PLANAR, np.ones(2), np.array([2.0, 0.5]))
    assert achieved[1, 2] == pytest.approx(P.probability([2, 1], [INF, 2]), abs=1e-9)
    assert value.sum() == pytest.approx(1, abs=1e-9)
