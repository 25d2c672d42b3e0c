"""Transformed mixtures against SciPy's lognormal and Johnson SB, exact arithmetic and draws."""

import decimal
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import rootmix_jax as rmx
from rootmix_jax import GaussianMixture, Log, Logit, TransformedMixture

WEIGHTS, MEANS, STDS = np.array([0.3, 0.7]), np.array([-0.5, 0.6]), np.array([0.4, 0.8])
COMPONENTS = {
    "log": (Log(-1.0), stats.lognorm(STDS, -1, np.exp(MEANS))),
    "logit": (Logit(-1.0, 4.0), stats.johnsonsb(-MEANS / STDS, 1 / STDS, -1, 5)),
}
X = np.array([-np.inf, -2, -1, -0.7, 0.5, 3, 4, 9])
COVARIANCE = np.array([[0.3, -0.2, 0.1], [-0.2, 1, 0.3], [0.1, 0.3, 0.8]])


def scalar(name, weights=WEIGHTS):
    return TransformedMixture(GaussianMixture(weights, MEANS, STDS**2), COMPONENTS[name][0])


def vector(last=Logit(0.0, 2.0)):  # noqa: B008
    base = GaussianMixture(WEIGHTS, [[0, 1, 0], [0.5, 0, -1]], [COVARIANCE, COVARIANCE / 2])
    return TransformedMixture(base, [Log(1.0), None, last])


@pytest.mark.thorough(but=["logit-False"])
@pytest.mark.parametrize(("name", "x64"), [("log", True), ("logit", True), ("log", False), ("logit", False)])
def test_scalar_methods_agree_with_scipy(name, x64):
    transform, parts = COMPONENTS[name]

    def pdf(x):
        return parts.pdf(x) @ WEIGHTS

    def expect(fn):
        return integrate.quad(lambda x: fn(x) * pdf(x), -1, transform.upper)[0]

    @jax.jit
    def results(m):
        at_points = m.pdf(X), jnp.exp(m.log_prob(X)), m.cdf(X), m.sf(X), m.probability(X[:-1], X[1:])
        overall = m.mean(), m.covariance(), m.moment(3), m.moment(3, central=True), m.entropy()
        others = (
            m.expectation(lambda x: jnp.log(x + 1)),
            m.probability_outside(0.5, 3),
            m.affine(2, 3).cdf(3.5),
        )
        return (*at_points, *overall, *others), m.quantile([0, 0.2, 1]), m.sample(jax.random.key(0), 2000)

    with jax.enable_x64(x64):
        found, quantiles, draws = jax.device_get(results(scalar(name)))
    cdf, mean = parts.cdf(X[:, None]) @ WEIGHTS, expect(lambda x: x)
    exact = [
        pdf(X[:, None]),
        pdf(X[:, None]),
        cdf,
        1 - cdf,
        np.diff(cdf),
        mean,
        expect(lambda x: (x - mean) ** 2),
    ]
    exact += [expect(lambda x: x**3), expect(lambda x: (x - mean) ** 3)]
    exact += [expect(lambda x: -np.log(max(pdf(x), 1e-300))), expect(np.log1p), 1 - cdf[5] + cdf[4], cdf[4]]
    for value, truth in zip(found, exact, strict=True):
        np.testing.assert_allclose(value, truth, 1e-7 if x64 else 5e-5, 1e-15)
    assert (quantiles[0], quantiles[2]) == (-1, transform.upper)
    assert parts.cdf(quantiles[1]) @ WEIGHTS == pytest.approx(0.2, 1e-5)
    assert stats.kstest(draws, lambda x: parts.cdf(x[:, None]) @ WEIGHTS).pvalue > 0.01


def test_fisher_information_is_in_the_callers_units():
    lognormal = TransformedMixture(GaussianMixture([1], [0.3], [2]), Log(5.0))
    assert lognormal.fisher_information() == pytest.approx((1 + 1 / 2) * np.exp(2 * 2 - 2 * 0.3), 1e-9)


@given(log_std=st.floats(-4, 0.3), mean=st.floats(-3, 3), x64=st.booleans())
def test_central_moments_of_narrow_and_wide_lognormals(log_std, mean, x64):
    variance = 100.0**log_std
    with decimal.localcontext(prec=80):
        m, v = decimal.Decimal(mean), decimal.Decimal(variance)
        raw = [(k * m + k * k * v / 2).exp() for k in range(5)]
        exact = [
            float(sum(math.comb(n, k) * raw[k] * (-raw[1]) ** (n - k) for k in range(n + 1))) for n in (2, 4)
        ]
    with jax.enable_x64(x64):
        found = TransformedMixture(GaussianMixture([1], [mean], [variance]), Log()).moment(
            [2, 4], central=True
        )
    np.testing.assert_allclose(found, exact, 1e-11 if x64 else 1e-4)


def test_far_components_count_by_their_weight(float32):
    @jax.jit
    @jax.value_and_grad
    def second(base):
        return TransformedMixture(base, Log()).moment(2)

    for weight, mean in ((0, 500), (1e-30, 45), (0, 1)):
        value, slopes = second(GaussianMixture([1, weight], [0, mean], [1, 1]))
        assert value == pytest.approx(np.exp(2) * (1 + (weight and weight * np.exp(2 * mean))), 1e-4)
        assert np.isfinite(slopes.means).all() and not np.isnan(slopes.weights).any()
    assert slopes.weights[1] == pytest.approx(np.exp(4), 1e-5)


@pytest.mark.parametrize("last", [Logit(0.0, 2.0), Log(-2.0)])
def test_vector_moments_agree_with_a_product_rule(last):
    mixture, (z, weights) = vector(last), np.polynomial.hermite_e.hermegauss(50)
    z, weights = (np.stack(np.meshgrid(v, v, v), -1).reshape(-1, 3) for v in (z, weights / weights.sum()))
    base = jax.device_get(mixture.base)
    y = (base.means[:, None] + z @ np.linalg.cholesky(base.covariances).mT).reshape(-1, 3)
    third = np.exp(y[:, 2]) - 2 if last.is_exponential else 2 * special.expit(y[:, 2])
    x, weights = (
        np.stack([1 + np.exp(y[:, 0]), y[:, 1], third], -1),
        np.outer(WEIGHTS, weights.prod(1)).ravel(),
    )
    np.testing.assert_allclose(mixture.covariance(), np.cov(x.T, aweights=weights, ddof=0), 1e-8)
    orders = np.array([[2, 2, 1], [0, 4, 0], [0, 0, 0]])
    np.testing.assert_allclose(mixture.moment(orders), (x ** orders[:, None]).prod(-1) @ weights, 1e-7)


def test_vector_points_boxes_marginals_and_conditionals():
    mixture, x = vector(), np.array([2.0, 0.3, 0.5])
    y, base = np.array([0, 0.3, np.log(1 / 3)]), mixture.base
    assert mixture.pdf(x) == pytest.approx(float(base.pdf(y)) * 2 / (0.5 * 1.5))
    assert mixture.pdf([1, 0.3, 0.5]) == 0 and mixture.log_prob([2, 0.3, 7]) == -np.inf
    assert type(mixture.marginal(1)) is GaussianMixture
    assert mixture.marginal(2).cdf(0.5) == pytest.approx(float(base.marginal(2).cdf(y[2])))
    assert mixture.marginal([0, 2]).probability(-np.inf, [2, 2]) == pytest.approx(
        float(base.marginal(0).cdf(0))
    )
    assert mixture.condition(0, 2.0).pdf(x[1:]) == pytest.approx(
        float(mixture.pdf(x) / mixture.marginal(0).pdf(2))
    )
    moved = mixture.affine([1, 2, 3], [2, 3, 4])
    assert type(moved) is TransformedMixture
    assert moved.pdf([1, 2, 3] + x * [2, 3, 4]) == pytest.approx(float(mixture.pdf(x)) / 24)
    with pytest.raises(ValueError, match="strictly within"):
        mixture.condition(0, 1.0)


@pytest.mark.thorough
@pytest.mark.parametrize("make", [lambda v: Log(v[0]), lambda v: Logit(v[0], v[1])])
def test_gradients_match_differences_and_stay_finite_at_the_bounds(make):
    def results(v, x):
        m = TransformedMixture(GaussianMixture(jnp.stack([v[2], 1 - v[2]]), v[3:5], v[5:]), make(v))
        logs, quantiles = m.log_prob(x), m.quantile([0, 0.3, 1])
        parts = (
            m.pdf(x),
            m.cdf(x),
            m.probability(x[:-1], x[1:]),
            m.moment([2, 3], central=True),
            logs,
            quantiles,
        )
        return sum(
            jnp.where(jnp.isinf(part), 0, jnp.sin(i + jnp.arange(len(part))) * part).sum()
            for i, part in enumerate(parts)
        )

    v, run = np.array([-1.1, 4.1, 0.3, -0.5, 0.6, 0.2, 0.6]), jax.jit(jax.value_and_grad(results, (0, 1)))
    differences = [(run(v + step, X)[0] - run(v - step, X)[0]) / 2e-6 for step in 1e-6 * np.eye(7)]
    np.testing.assert_allclose(run(v, X)[1][0], differences, 1e-6, 1e-7)
    on_bounds = run(np.array([-1, 4, 0.0, *v[3:]]), np.array([*X[:-1], np.inf]))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(on_bounds))


@pytest.mark.thorough
def test_draws_stay_inside_and_follow_the_bounds(float32):
    wide = TransformedMixture(GaussianMixture([1], [0], [1e4]), Logit())
    assert np.isfinite(wide.log_prob(wide.sample(jax.random.key(0), 500))).all()

    def mean(lower, w):
        base = GaussianMixture(jnp.stack([1 - w, w]), MEANS, STDS**2)
        return TransformedMixture(base, Log(lower)).sample(jax.random.key(0), 50_000).mean()

    exact = 1, np.diff(np.exp(MEANS + STDS**2 / 2))[0]
    np.testing.assert_allclose(jax.jit(jax.grad(mean, (0, 1)))(1.0, 0.5), exact, 0.03)


def test_batches_have_their_own_bounds_and_any_scalar_base():
    lowers, hats = np.array([0.0, 5.0]), rmx.TriangularMixture([0, 1], [1, 1])
    batch = jax.vmap(lambda lower: TransformedMixture(hats, Log(lower)))(lowers)
    np.testing.assert_allclose(batch.mean(), lowers + np.e - 1)
    np.testing.assert_allclose(batch.cdf(lowers + 2, paired=True), [np.log(2)] * 2)
    assert batch[1].transform.lower == 5 and batch.batch_shape == (2,)
    assert TransformedMixture(batch.base, Log(1.0))[1].transform.lower == 1
    draws = np.asarray(batch.sample(jax.random.key(0), 9)) - lowers[:, None]
    assert ((draws >= 1) & (draws <= np.e)).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda: scalar("logit"),
        vector,
        lambda: jax.vmap(lambda v: TransformedMixture(rmx.TriangularMixture([0, 1], [1, 1]), Log(v)))(
            np.array([0, np.nan])
        ),
    ],
)
def test_files_and_pickles_keep_every_bit(make, tmp_path):
    density, path = make(), tmp_path / "density"
    rmx.save(path, density)
    with jax.enable_x64(False):
        assert {leaf.dtype.name for leaf in jax.tree.leaves(rmx.load(path))} == {"float32"}
    for copy in (rmx.load(path), pickle.loads(pickle.dumps(density))):
        jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), copy, density)
    with np.load(path) as archive:
        assert archive["version"] == 2
    rmx.save(path, density.base)
    with np.load(path) as archive:
        assert archive["version"] == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 4}, "version 4.*upgrade"),
        ({"base": "GaussianRootMixture"}, "damaged.*must name a mixture"),
        ({"transforms": ["Probit"]}, "damaged.*`transforms`"),
        ({"lower": [9.0]}, "damaged.*less than `upper`"),
        ({"upper": [5.0, 6.0]}, "damaged.*`upper` must be"),
        ({"lower": [1e9], "upper": [1e9 + 1]}, "bounds are too large.*Enable float64"),
    ],
)
def test_wrong_files_are_refused(changes, message, tmp_path, float32):
    path = tmp_path / "density.npz"
    rmx.save(path, scalar("logit"))
    with np.load(path) as archive:
        entries = {**archive, **changes}
    np.savez(path, **entries)
    with pytest.raises(ValueError, match=message):
        rmx.load(path)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Log(-np.inf), ValueError, "`lower` must be finite"),
        (lambda: Log([0, 1]), ValueError, "one transform for each axis"),
        (lambda: Logit(1, 1), ValueError, "less than `upper`"),
        (lambda: TransformedMixture(scalar("log").base, Log), TypeError, "`transform` must be"),
        (lambda: TransformedMixture(vector().base, [Log()]), ValueError, "each of 3 axes"),
        (lambda: TransformedMixture(rmx.GaussianRootMixture([1], [0], [1]), Log()), TypeError, "expand"),
        (lambda: TransformedMixture(scalar("log").base, Log(1.7e9)), ValueError, "enable float64"),
        (lambda: TransformedMixture(scalar("log").base, Logit(0, 1e60)), ValueError, "enable float64"),
        (lambda: vector().project([1]), ValueError, "`direction` must have shape"),
    ],
)
def test_bad_input_is_refused(call, error, message, float32):
    with pytest.raises(error, match=message):
        call()
