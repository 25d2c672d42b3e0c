import pickle

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import rootmix_jax as rmx
from rootmix_jax.interop.sklearn import RootMixtureDensity, from_sklearn, to_sklearn

pytestmark = pytest.mark.long_running

RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 2)) * [1, 2] + np.resize([-3, 3], 120)[:, None]
TYPES = ["full", "tied", "diag", "spherical"]


@pytest.mark.thorough
@parametrize_with_checks([RootMixtureDensity()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.thorough
def test_it_works_in_a_pipeline_under_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), RootMixtureDensity())
    search = GridSearchCV(pipeline, {"rootmixturedensity__smoothing": [100.0, 0.5]}, cv=2).fit(X)
    assert search.best_params_ == {"rootmixturedensity__smoothing": 0.5}
    assert search.best_estimator_[-1].components_ == 2
    assert search.score(X) == pytest.approx(search.score_samples(X).mean())


def test_it_is_fit_in_float64_whatever_the_setting():
    column = 5e6 + X[:, :1]
    expected = rmx.fit(column[:, 0]).mixture.log_prob(column[:, 0])
    with jax.enable_x64(False):
        estimator = pickle.loads(pickle.dumps(RootMixtureDensity().fit(column)))
        scores, draws = estimator.score_samples(column), estimator.sample(4000, random_state=0)
    np.testing.assert_allclose(scores, expected, atol=1e-7)
    assert draws.shape == (4000, 1) and draws.std() == pytest.approx(column.std(), rel=0.05)
    assert estimator.score(column, sample_weight=np.arange(120) == 3) == pytest.approx(scores[3])


def test_dependent_columns_are_refused():
    with pytest.raises(ValueError, match="no spread"):
        RootMixtureDensity().fit(np.c_[X, X.sum(1)])


@pytest.mark.parametrize("covariance_type", TYPES)
def test_conversions_keep_the_density(covariance_type):
    model = GaussianMixture(3, covariance_type=covariance_type, random_state=0).fit(X)
    mixture = from_sklearn(model)
    np.testing.assert_allclose(mixture.log_prob(X), model.score_samples(X))
    back = to_sklearn(mixture, covariance_type)
    for name in ("weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_"):
        np.testing.assert_allclose(getattr(back, name), getattr(model, name), atol=1e-12)
    assert back.bic(X) == pytest.approx(model.bic(X))
    assert back.sample(5)[0].shape == (5, 2)
    default = to_sklearn(mixture)
    assert default.covariance_type == covariance_type.replace("tied", "full")
    np.testing.assert_allclose(default.predict_proba(X), model.predict_proba(X), atol=1e-12)


def test_scalar_mixtures_have_one_feature_and_lose_empty_components():
    mixture = rmx.GaussianMixture([0.3, 0.0, 0.7], [-1, 0, 2], [1, 1, 4])
    model = to_sklearn(mixture)
    assert model.n_components == 2
    np.testing.assert_allclose(model.score_samples(X[:, :1]), mixture.log_prob(X[:, 0]))
    assert from_sklearn(model).event_shape == (1,)
    assert from_sklearn(model, scalar=True).cdf(0.5) == pytest.approx(mixture.cdf(0.5))


def test_conversions_refuse_what_they_cannot_keep():
    model = GaussianMixture(2, random_state=0).fit(X)
    for covariance_type in [*TYPES[1:], "diagonal"]:
        with pytest.raises(ValueError, match="`covariance_type`"):
            to_sklearn(from_sklearn(model), covariance_type)
    with pytest.raises(ValueError, match="one feature"):
        from_sklearn(model, scalar=True)
    with pytest.raises(NotFittedError):
        from_sklearn(GaussianMixture())
    with pytest.raises(TypeError, match="`model`"):
        from_sklearn(StandardScaler())
    with pytest.raises(TypeError, match="`mixture`"):
        to_sklearn(rmx.GaussianRootMixture([1], [0], [1]))


def test_densities_that_float32_cannot_hold_stay_in_float64(tmp_path):
    column = 1.7e9 + 10 * np.random.default_rng(1).normal(size=(120, 1))
    points, levels = 1.7e9 + np.array([-15.0, 0.0, 5.0]), [0.1, 0.5, 0.9]
    with jax.enable_x64(False):
        estimator = pickle.loads(pickle.dumps(RootMixtureDensity(1).fit(column)))
        mixture = estimator.mixture_
        exact = stats.norm(mixture.means[0], mixture.covariances[0] ** 0.5)
        assert (exact.mean() - 1.7e9, exact.std()) == pytest.approx((0, 10), abs=2)
        for density in (mixture, estimator.solution_.root, estimator.solution_.root.expand()):
            np.testing.assert_allclose(density.log_prob(points), exact.logpdf(points), atol=1e-6)
        np.testing.assert_allclose(mixture.quantile(levels), exact.ppf(levels), rtol=0, atol=1e-4)
        assert mixture.sample(jax.random.key(0), 2000).std() == pytest.approx(exact.std(), rel=0.1)
        with pytest.raises(ValueError, match="enable float64"):
            jax.jit(mixture.log_prob)(points)
        rmx.save(tmp_path / "mixture.npz", mixture)
    np.testing.assert_allclose(jax.jit(mixture.log_prob)(points), exact.logpdf(points), atol=1e-6)
    np.testing.assert_array_equal(rmx.load(tmp_path / "mixture.npz").means, mixture.means)
