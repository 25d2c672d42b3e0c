"""`fit` beside kernel estimates and EM mixtures: `python -m benchmarks.samples`."""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats
from sklearn import datasets
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from rootmix_jax import TriangularFamily, fit

SAMPLES, SEEDS, FOLDS, MOST_GAUSSIANS = 500, range(5), 5, 10
EDGE_SEEDS = 20
MIXTURES = 10
"""The first densities are Gaussian mixtures, which favours both `fit` and EM. As many others follow."""
GRID = np.linspace(-15, 20, 7001)

LogDensity = Callable[[np.ndarray], np.ndarray]


class Normals(NamedTuple):
    """A normal mixture, from rows of weight, mean and standard deviation."""

    rows: list[tuple[float, float, float]]

    def pdf(self, x: np.ndarray) -> np.ndarray:
        return np.sum([weight * stats.norm.pdf(x, mean, std) for weight, mean, std in self.rows], axis=0)

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        weights, means, stds = np.array(self.rows).T
        chosen = random_state.choice(len(weights), size, p=weights / weights.sum())
        return random_state.normal(means[chosen], stds[chosen])


DENSITIES: dict[str, Any] = {
    "1 Gaussian": Normals([(1, 0, 1)]),
    "2 skewed": Normals([(0.2, 0, 1), (0.2, 0.5, 2 / 3), (0.6, 13 / 12, 5 / 9)]),
    "3 strongly skewed": Normals([(1 / 8, 3 * ((2 / 3) ** k - 1), (2 / 3) ** k) for k in range(8)]),
    "4 kurtotic": Normals([(2 / 3, 0, 1), (1 / 3, 0, 0.1)]),
    "5 outlier": Normals([(0.1, 0, 1), (0.9, 0, 0.1)]),
    "6 bimodal": Normals([(0.5, -1, 2 / 3), (0.5, 1, 2 / 3)]),
    "7 separated bimodal": Normals([(0.5, -1.5, 0.5), (0.5, 1.5, 0.5)]),
    "8 skewed bimodal": Normals([(0.75, 0, 1), (0.25, 1.5, 1 / 3)]),
    "9 trimodal": Normals([(0.45, -1.2, 0.6), (0.45, 1.2, 0.6), (0.1, 0, 0.25)]),
    "10 claw": Normals([(0.5, 0, 1), *((0.1, k / 2 - 1, 0.1) for k in range(5))]),
    "gamma(3)": stats.gamma(3),
    "t(5)": stats.t(5),
    "Laplace": stats.laplace(),
    "lognormal(0.5)": stats.lognorm(0.5),
    "logistic": stats.logistic(),
    "Gumbel": stats.gumbel_r(),
    "beta(2, 5)": stats.beta(2, 5, scale=5),
    "triangular": stats.triang(0.3, scale=5),
    "exponential": stats.expon(),
    "uniform": stats.uniform(scale=4),
}


def ours(x: np.ndarray) -> LogDensity:
    root = fit(x[:, 0] if x.shape[1] == 1 else x).root
    return lambda at: np.asarray(root.log_prob(at.reshape(-1, *root.event_shape)))


def kernel(x: np.ndarray, factor: float) -> LogDensity:
    estimate = stats.gaussian_kde(x.T, factor)
    return lambda at: estimate.logpdf(at.T)


def _cross_validated(x: np.ndarray, score: Callable[[np.ndarray, float], float]) -> LogDensity:
    """The kernel estimate whose bandwidth has the least score, given whitened squared distances."""
    white = x @ np.linalg.cholesky(np.linalg.inv(np.atleast_2d(np.cov(x.T))))
    squares = ((white[:, None] - white) ** 2).sum(-1)[~np.eye(len(x), dtype=bool)].reshape(len(x), -1)
    return kernel(x, min(np.geomspace(0.02, 1.0, 30).tolist(), key=lambda factor: score(squares, factor)))


def kernel_by_squares(x: np.ndarray) -> LogDensity:
    """Least-squares cross-validation, which aims at the integrated squared error. In one dimension."""

    def score(squares: np.ndarray, factor: float) -> float:
        overlaps = np.exp(-squares / (4 * factor**2))
        return ((overlaps.sum() + len(x)) / len(x) ** 2 / np.sqrt(2) - 2 * (overlaps**2).mean()) / factor

    return _cross_validated(x, score)


def kernel_by_likelihood(x: np.ndarray) -> LogDensity:
    """Leave-one-out likelihood, which aims at the held-out likelihood."""

    def score(squares: np.ndarray, factor: float) -> float:
        nearest = squares.min(1, keepdims=True)
        sums = np.exp((nearest - squares) / (2 * factor**2)).sum(1)
        return x.shape[1] * np.log(factor) + nearest.mean() / (2 * factor**2) - np.log(sums).mean()

    return _cross_validated(x, score)


def converged_mixture(x: np.ndarray, most: int = MOST_GAUSSIANS, starts: int = 2) -> LogDensity:
    """The best EM mixture by BIC. scikit-learn's default `tol` would stop EM early."""
    centre, scale = x.mean(0), x.std(0)
    z = (x - centre) / scale
    settings = {"n_init": starts, "tol": 1e-5, "max_iter": 2000, "random_state": 0}
    best = min(
        (GaussianMixture(k + 1, **settings).fit(z) for k in range(most)), key=lambda model: model.bic(z)
    )
    return lambda at: best.score_samples((at - centre) / scale) - np.log(scale).sum()


def _row(*cells: Any) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def _header(*cells: str) -> list[str]:
    return [_row(*cells), "|" + "---|" * len(cells)]


def squared_errors() -> list[str]:
    """The table on known densities."""
    methods = {"`fit`": ours, "CV kernel": kernel_by_squares, "converged EM": converged_mixture}
    errors, seconds = np.empty((2, len(DENSITIES), len(SEEDS), len(methods)))
    for i, density in enumerate(DENSITIES.values()):
        truth = density.pdf(GRID)
        for j, seed in enumerate(SEEDS):
            x = density.rvs(SAMPLES, random_state=np.random.default_rng([i, seed]))[:, None]
            for k, method in enumerate(methods.values()):
                start = time.process_time()
                estimate = method(x)
                seconds[i, j, k] = time.process_time() - start
                errors[i, j, k] = np.trapezoid((np.exp(estimate(GRID[:, None])) - truth) ** 2, GRID)
    logs = np.log(errors).mean(1)
    ratios = np.exp(logs[:, :1] - logs[:, 1:])
    groups = {"Gaussian mixtures": ratios[:MIXTURES], "others": ratios[MIXTURES:], "all": ratios}
    for name, log, row in zip(DENSITIES, logs[:, 0], ratios, strict=True):
        print(f"{name}: error {np.exp(log):.2e}, over the peers' {row.round(2)}", file=sys.stderr)
    worst = (f"{column.max():.2f} ({list(DENSITIES)[column.argmax()]})" for column in ratios.T)
    times = (f"{name} {median:.2g}" for name, median in zip(methods, np.median(seconds, (0, 1)), strict=True))
    return [
        "The integrated squared error of `fit` over each peer's, so less than 1 favours `fit`: geometric "
        f"means over {len(SEEDS)} seeds of {SAMPLES} samples. The truths are Marron and Wand's Gaussian "
        "mixtures 1 to 10, and ten other laws. The kernel uses least-squares cross-validation.",
        "",
        *_header("truths", *list(methods)[1:]),
        *(_row(name, *(f"{ratio:.2f}" for ratio in stats.gmean(group))) for name, group in groups.items()),
        _row("the worst for `fit`", *worst),
        _row("how many the peer wins", *(ratios > 1).sum(0)),
        "",
        f"The median CPU seconds of those fits: {', '.join(times)}.",
    ]


def held_out_likelihoods() -> list[str]:
    """The table on real data."""
    tables: dict[str, Any] = {
        "iris": datasets.load_iris(return_X_y=True)[0],
        "wine": datasets.load_wine(return_X_y=True)[0],
        "breast cancer": datasets.load_breast_cancer(return_X_y=True)[0],
        "diabetes": np.delete(datasets.load_diabetes(return_X_y=True, scaled=False)[0], 1, axis=1),
    }
    methods = {"`fit`": ours, "CV kernel": kernel_by_likelihood, "converged EM": converged_mixture}
    means = []
    for dimension in (1, 2, 4):
        for name, table in tables.items():
            x = table[:, :dimension]
            fold = np.random.default_rng(0).permutation(len(x)) % FOLDS
            scores = [
                np.concatenate([method(x[fold != k])(x[fold == k]) for k in range(FOLDS)]).mean()
                for method in methods.values()
            ]
            means.append(scores)
            print(f"{name}, {dimension} columns: {np.round(scores, 3)}", file=sys.stderr)
    return [
        f"Held-out log-likelihood in nats a sample (higher is better), over {FOLDS} folds, on the first 1, 2 "
        "and 4 columns of scikit-learn's iris, wine, breast-cancer and diabetes data (the last without its "
        "binary column). The kernel maximises the leave-one-out likelihood.",
        "",
        *_header("", *methods),
        _row("mean", *(f"{mean:.3f}" for mean in np.mean(means, 0))),
        _row("how many it wins", *np.bincount(np.argmax(means, 1), minlength=len(methods))),
    ]


def edge_densities() -> list[str]:
    """The table on free edges."""
    lines = []
    for name, truth in {"uniform": stats.uniform(), "exponential": stats.expon()}.items():
        support, figures = truth.support(), []
        for seed in range(EDGE_SEEDS):
            x = truth.rvs(SAMPLES, random_state=np.random.default_rng(seed))
            density = fit(x, family=TriangularFamily(support, edges="free")).mixture
            figures.append(
                (density.pdf(0.0), stats.gaussian_kde(x)(0.0)[0], density.probability_outside(*support))
            )
        at_edge, smeared, outside = np.transpose(figures)
        cells = (f"{values.mean():.2f} ± {values.std():.2f}" for values in (at_edge, smeared))
        lines.append(_row(name, *cells, f"{outside.max():g}"))
    return [
        f"The density at a jump, where the truth is 1: mean ± deviation over {EDGE_SEEDS} seeds.",
        "",
        *_header("samples", "`fit` with `TriangularFamily`", "gaussian_kde", "our mass outside"),
        *lines,
    ]


def report() -> str:
    """The measurements as Markdown."""
    # The matrices are tiny, so threads would only inflate the peers' CPU time.
    with jax.enable_x64(True), threadpool_limits(1):
        tables = [squared_errors(), held_out_likelihoods(), edge_densities()]
    return "\n\n".join(
        [
            "## Densities from samples",
            "`python -m benchmarks.samples`, in float64.",
            "The CV kernel is a Gaussian kernel estimate with a cross-validated bandwidth. Converged EM is "
            f"the best by BIC of scikit-learn's `GaussianMixture` with 1 to {MOST_GAUSSIANS} components, two "
            "starts each and `tol=1e-5`. The figures of each density and data set go to standard error.",
            *map("\n".join, tables),
        ]
    )


if __name__ == "__main__":
    print(report())
