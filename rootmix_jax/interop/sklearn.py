"""scikit-learn's side: a density estimator, and conversions of its Gaussian mixtures."""

import functools
import inspect
from typing import TYPE_CHECKING, Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rootmix_jax.densities.density import Density
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.families.gaussian.family import GaussianFamily
from rootmix_jax.inputs import as_count, as_floats, has_masks
from rootmix_jax.interop.extras import require
from rootmix_jax.kernels.per_device import is_inside_transform
from rootmix_jax.specs.samples import Samples
from rootmix_jax.workflows.fit import fit

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

import sklearn.mixture
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data

__all__ = ["RootMixtureDensity", "from_sklearn", "to_sklearn"]


class RootMixtureDensity(DensityMixin, BaseEstimator):
    """`rootmix_jax.fit` as a scikit-learn estimator. It computes in float64, whatever JAX's setting.

    Args:
        components, smoothing: as for `fit`, which chooses those that are None.
        specs: what else is known. One feature gives a scalar density, and so takes scalar specifications.
        family: by default `GaussianFamily()`, or a diagonal one if there are too few distinct rows for a full
            covariance, that is, no more than there are features.
        random_state: varies the folds and the starts. With None the fit is deterministic.

    Attributes:
        solution_: what `fit` returned, with NumPy arrays.
        mixture_: its density. If float32 cannot hold that, its methods compute in float64 too, and return
            NumPy arrays.
        components_: the size that was chosen.
        smoothing_: the smoothing that was chosen.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(100, 1))
    >>> RootMixtureDensity().fit(X).score_samples([[0.0], [2.0]]).round()
    array([-1., -3.])
    """

    def __init__(
        self,
        components: int | None = None,
        smoothing: Any = None,
        *,
        specs: Any = (),
        family: Any = None,
        random_state: Any = None,
    ):
        self.components = components
        self.smoothing = smoothing
        self.specs = specs
        self.family = family
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Estimate the density of the rows of `X`. `y` is ignored."""
        rows = self._rows(X, reset=True)
        with jax.enable_x64(True):
            solution = fit(
                rows,
                sample_weight,
                specs=self.specs,
                family=_default_family(rows, sample_weight) if self.family is None else self.family,
                components=self.components,
                smoothing=self.smoothing,
                key=None if self.random_state is None else _key_of(self.random_state),
            )
        # JAX arrays would lose their precision when unpickled where float64 is off.
        self.solution_ = jax.device_get(solution)
        if _is_beyond_float32(self.solution_):
            for density in (self.solution_.root, self.solution_.mixture):
                _keep_in_float64(density)
        self.mixture_ = self.solution_.mixture
        self.components_, self.smoothing_ = self.solution_.components, self.solution_.smoothing
        return self

    def score_samples(self, X: Any) -> Float[np.ndarray, " N"]:
        """The logarithm of the density at each row."""
        check_is_fitted(self)
        rows = self._rows(X, reset=False)
        with jax.enable_x64(True):
            return np.array(self.solution_.root.log_prob(rows))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The mean of `score_samples`, as for scikit-learn's `GaussianMixture`. Higher is better."""
        scores = self.score_samples(X)
        if sample_weight is None:
            return float(scores.mean())
        weights = as_floats(sample_weight, "sample_weight")
        return float(np.average(np.where(weights == 0, 0.0, scores), weights=weights))

    def sample(self, n_samples: int = 1, random_state: Any = None) -> Float[np.ndarray, "N D"]:
        """Independent draws, as rows."""
        check_is_fitted(self)
        count = as_count(n_samples, "n_samples")
        with jax.enable_x64(True):
            return np.array(self.mixture_.sample(_key_of(random_state), count)).reshape(count, -1)

    def _rows(self, X: Any, reset: bool) -> np.ndarray:
        X = as_floats(X, "X") if has_masks(X) else X
        rows: Any = validate_data(self, X, dtype=[np.float64, np.float32], reset=reset)  # pyright: ignore[reportArgumentType]
        return rows[:, 0] if rows.shape[1] == 1 else rows


def _is_beyond_float32(solution: Any) -> bool:
    """Whether float32 would blur the finest detail, or come near the ends of its range in a variance."""
    finest, farthest = solution.resolution, abs(solution.centre) + solution.reach
    is_blurred = np.finfo(np.float32).eps * abs(solution.centre) > 1e-4 * finest
    return bool(np.any(is_blurred | (finest < 1e-9) | (farthest > 1e9)))


def _keep_in_float64(density: Density) -> None:
    """Shadow the methods of this one object. Its class and its leaves stay as they are."""
    plain = jax.tree.map(lambda leaf: leaf, density)
    for name, _ in inspect.getmembers(type(density), inspect.isfunction):
        if not name.startswith("_"):
            vars(density)[name] = functools.partial(_call_in_float64, plain, name)


def _call_in_float64(density: Density, name: str, /, *arguments: Any, **options: Any) -> Any:
    if jnp.result_type(float) == np.float64:
        return getattr(density, name)(*arguments, **options)
    if is_inside_transform((arguments, options)):
        raise ValueError("float32 cannot hold this density; enable float64 to use it under a JAX transform")
    with jax.enable_x64(True):
        arguments, options = jax.tree.map(_widened, (arguments, options))
        result = jax.device_get(getattr(density, name)(*arguments, **options))
    if isinstance(result, Density):
        _keep_in_float64(result)
    return result


def _widened(leaf: Any) -> Any:
    return np.asarray(leaf, float) if isinstance(leaf, jax.Array) and leaf.dtype == np.float32 else leaf


def _default_family(rows: np.ndarray, weights: Any) -> GaussianFamily:
    if rows.ndim == 1:
        return GaussianFamily()
    summary = Samples(rows, weights)._summary
    if summary.has_spread or not summary.scale.all():
        return GaussianFamily()
    used = rows if weights is None else rows[np.asarray(weights) > 0]
    is_wide = len(np.unique(used, axis=0)) <= rows.shape[1]
    return GaussianFamily("diagonal", summary.resolution) if is_wide else GaussianFamily()


def _key_of(random_state: Any) -> Any:
    return jax.random.key(check_random_state(random_state).randint(2**31 - 1))


def from_sklearn(model: Any, *, scalar: bool = False) -> GaussianMixture:
    """The density of a fitted `sklearn.mixture.GaussianMixture`, of any covariance type.

    It has event shape `(D,)`, or with `scalar`, for a model of one feature, `()`. Diagonal and spherical
    covariances stay compact.
    """
    if not isinstance(model, sklearn.mixture.GaussianMixture):
        raise TypeError(f"`model` must be a sklearn.mixture.GaussianMixture, got {type(model).__name__}")
    check_is_fitted(model)
    weights, means, covariances = (
        np.asarray(field, float) for field in (model.weights_, model.means_, model.covariances_)
    )
    if model.covariance_type == "tied":
        covariances = np.broadcast_to(covariances, (len(weights), *covariances.shape))
    if covariances.ndim == 3:
        covariances = (covariances + covariances.mT) / 2
    if scalar:
        if means.shape[1] != 1:
            raise ValueError(f"`scalar` needs a model of one feature, got {means.shape[1]}")
        means, covariances = means.ravel(), covariances.ravel()
    return GaussianMixture(weights / weights.sum(), means, covariances)


def to_sklearn(
    mixture: GaussianMixture, covariance_type: Literal["full", "tied", "diag", "spherical"] | None = None
) -> sklearn.mixture.GaussianMixture:
    """A fitted `sklearn.mixture.GaussianMixture` with the same density. A scalar one has one feature.

    `covariance_type` is by default the form in which the mixture holds its covariances. One that would change
    the density is refused. Components without weight are left out.

    >>> import rootmix_jax as rmx
    >>> model = to_sklearn(rmx.GaussianMixture([0.5, 0.5], [-3, 3], [1, 1]))
    >>> model.predict([[-2.0], [4.0]])
    array([0, 1])
    """
    if not isinstance(mixture, GaussianMixture):
        raise TypeError(
            f"`mixture` must be a GaussianMixture, such as `solution.mixture`, got {type(mixture).__name__}"
        )
    if mixture.weights.ndim > 1:
        raise ValueError("`mixture` must be one density, not a batch")
    weights, means, given = (
        np.array(field, float) for field in (mixture.weights, mixture.means, mixture.covariances)
    )
    if not all(np.isfinite(field).all() for field in (weights, means, given)):
        raise ValueError("`mixture` must be finite; this one may come from a refused solve")
    weights, means, given = (field[weights > 0] for field in (weights, means.reshape(len(means), -1), given))
    identity = np.eye(means.shape[1])
    matrices = given if given.ndim == 3 else given.reshape(len(given), -1, 1) * identity
    if covariance_type is None:
        covariance_type = ("spherical", "diag", "full")[given.ndim - 1] if mixture.event_shape else "full"
    covariances = _in_form(matrices, covariance_type)

    model: Any = sklearn.mixture.GaussianMixture(len(weights), covariance_type=covariance_type)
    model.weights_, model.means_, model.covariances_ = weights / weights.sum(), means, covariances
    if covariance_type in ("full", "tied"):
        model.precisions_cholesky_ = np.triu(np.linalg.inv(np.linalg.cholesky(covariances)).mT)
        model.precisions_ = model.precisions_cholesky_ @ model.precisions_cholesky_.mT
    else:
        model.precisions_cholesky_, model.precisions_ = covariances**-0.5, 1 / covariances
    model.n_features_in_, model.converged_, model.n_iter_, model.lower_bound_ = (
        len(identity),
        True,
        0,
        -np.inf,
    )
    return model


def _in_form(matrices: Float[np.ndarray, "L D D"], covariance_type: str) -> np.ndarray:
    """The covariances in scikit-learn's layout for that type, if they are of that type."""
    variances, identity = np.diagonal(matrices, axis1=1, axis2=2).copy(), np.eye(matrices.shape[1])
    forms = {
        "full": (matrices, matrices),
        "tied": (matrices[0], matrices[0]),
        "diag": (variances, variances[..., None] * identity),
        "spherical": (variances[:, 0], variances[:, :1, None] * identity),
    }
    if covariance_type not in forms:
        raise ValueError(f"`covariance_type` must be one of {list(forms)}, got {covariance_type!r:.80}")
    compact, restored = forms[covariance_type]
    if (abs(restored - matrices) > 1e-9 * np.sqrt(variances[:, :, None] * variances[:, None, :])).any():
        raise ValueError(f'`covariance_type` "{covariance_type}" cannot hold these covariances; use "full"')
    return compact
