"""Problems that are feasible by construction: their specifications are read off a random root mixture."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import rootmix_jax as rmx
from benchmarks.independent import Mixture


class Statement(NamedTuple):
    """One specification: how to build it, how to measure it in NumPy, and the size to judge a miss by."""

    build: Callable
    measure: Callable
    size: np.ndarray | float | None = None
    """None for the target's own size."""


class RandomProblem(NamedTuple):
    kinds: list[str]
    specs: list
    dimension: int
    components: int
    fisher_information: float
    """Of the mixture that the specifications were read off."""
    miss: Callable
    """The largest scaled miss of a `Mixture`."""


def random_root(rng, dimension):
    count = rng.integers(1, 5)
    units = 10 ** rng.uniform(-3, 3) * 10 ** rng.uniform(-0.5, 0.5, dimension)
    rotations = np.linalg.qr(rng.normal(size=(count, dimension, dimension)))[0]
    factors = units[:, None] * rotations * np.exp(rng.uniform(-1, 0.5, (count, 1, dimension)))
    means = units * (rng.normal(0, 5, dimension) + rng.normal(0, 1.2, (count, dimension)))
    return Mixture(rng.uniform(0.2, 1, count), means, factors @ factors.mT)


def _draw(rng, source, count):
    chosen = rng.choice(len(source.weights), count, p=source.weights)
    noise = rng.normal(size=(count, source.dimension, 1))
    return source.means[chosen] + (np.linalg.cholesky(source.covariances[chosen]) @ noise)[..., 0]


def _standardised(mixture, order):
    return mixture.moment([order], central=True) / mixture.covariance()[0, 0] ** (order / 2)


def _scalar_statements(rng, source):
    centre, std = source.mean()[0], np.sqrt(source.covariance()[0, 0])
    x = _draw(rng, source, 3)
    levels = np.array([rng.uniform(0.02, 0.3), rng.uniform(0.35, 0.65), rng.uniform(0.7, 0.98)])
    cuts = [-np.inf, *(source.quantile(p) for p in (np.arange(4) + rng.uniform(0.1, 0.9, 4)) / 4), np.inf]
    bins = np.array([cuts[:-1], cuts[1:]]).T[..., None]
    far = source.quantile(1 - 10 ** rng.uniform(-5, -1))
    ends = [source.quantile(p) for p in (10 ** rng.uniform(-4, -2), 1 - 10 ** rng.uniform(-4, -2))]

    def leak(m):
        return m.probability([-np.inf], ends[:1]) + m.probability(ends[1:], [np.inf])

    return {
        "mean": Statement(rmx.Mean, lambda m: m.mean()[0], std),
        "variance": Statement(rmx.Variance, lambda m: m.covariance()[0, 0]),
        "raw moments": Statement(
            lambda t: rmx.Moment([1, 2, 3], t),
            lambda m: np.array([m.moment([k]) for k in (1, 2, 3)]),
            np.array([k * std * (abs(centre) + std) ** (k - 1) for k in (1, 2, 3)]),
        ),
        "skewness": Statement(rmx.Skewness, lambda m: _standardised(m, 3), 1.0),
        "kurtosis": Statement(rmx.ExcessKurtosis, lambda m: _standardised(m, 4) - 3, 3.0),
        "values": Statement(lambda t: rmx.Value(x[:, 0], t), lambda m: np.array([m.pdf(p) for p in x])),
        "derivative": Statement(lambda t: rmx.Derivative(x[0, 0], t), lambda m: m.gradient(x[0])[0], std**-2),
        "quantiles": Statement(
            lambda t: rmx.Quantile(levels, t), lambda m: np.array([m.quantile(p) for p in levels]), std
        ),
        "histogram": Statement(
            lambda t: rmx.Histogram(cuts, t, tolerance=0.0),
            lambda m: np.array([m.probability(*b) for b in bins]),
        ),
        "interval": Statement(
            lambda t: rmx.Probability(cuts[1], cuts[3], t), lambda m: m.probability(cuts[1:2], cuts[3:4])
        ),
        "tail": Statement(
            lambda t: rmx.Probability(far, np.inf, t), lambda m: m.probability([far], [np.inf])
        ),
        "support": Statement(lambda t: rmx.Support(*ends, leak=t), leak),
        "expectation": Statement(
            lambda t: rmx.Expectation(lambda x: jnp.cos((x - centre) / std / 2), t),
            lambda m: m.expectation(lambda x: np.cos((x[:, 0] - centre) / std / 2), 200),
            1.0,
        ),
        "custom": Statement(
            lambda t: rmx.Custom(lambda m: m.cdf(m.mean()), t),
            lambda m: m.probability([-np.inf], m.mean()),
            1.0,
        ),
    }


def _vector_statements(rng, source):
    centre, stds = source.mean(), np.sqrt(source.covariance().diagonal())
    x = _draw(rng, source, 3)
    lower, upper = (x[2] + sign * stds * rng.uniform(0.4, 1.5, len(stds)) for sign in (-1, 1))
    exponents = (2, 1, 1)[: len(stds)]
    return {
        "mean": Statement(rmx.Mean, Mixture.mean, stds),
        "variance": Statement(rmx.Variance, lambda m: m.covariance().diagonal()),
        "covariance": Statement(rmx.Covariance, Mixture.covariance, np.outer(stds, stds)),
        "mixed moment": Statement(
            lambda t: rmx.Moment(exponents, t, central=True),
            lambda m: m.moment(exponents, central=True),
            np.prod(stds**exponents),
        ),
        "values": Statement(lambda t: rmx.Value(x, t), lambda m: np.array([m.pdf(p) for p in x])),
        "gradient": Statement(
            lambda t: rmx.Derivative(x[0], t), lambda m: m.gradient(x[0]), 1 / stds.prod() / stds
        ),
        "box": Statement(lambda t: rmx.Probability(lower, upper, t), lambda m: m.probability(lower, upper)),
        "expectation": Statement(
            lambda t: rmx.Expectation(lambda x: jnp.cos(((x - centre) / stds).sum() / 6), t),
            lambda m: m.expectation(lambda x: np.cos(((x - centre) / stds).sum(1) / 6), 40),
            1.0,
        ),
    }


def _along(rng, source, kind, is_oblique):
    axis = source.dimension - 1
    direction = rng.normal(size=source.dimension) / np.sqrt(source.covariance().diagonal())
    direction = direction if is_oblique else np.eye(source.dimension)[axis]
    scalar = _scalar_statements(rng, source.project(direction))[kind]
    return Statement(
        lambda t: rmx.Along(direction if is_oblique else axis, scalar.build(t)),
        lambda m: scalar.measure(m.project(direction)),
        scalar.size,
    )


_SCALAR_ANCHORS = ["variance", "raw moments", "quantiles", "histogram", "values", "support"]
_SCALAR_KINDS = [
    *_SCALAR_ANCHORS,
    "mean",
    "skewness",
    "kurtosis",
    "derivative",
    "interval",
    "tail",
    "expectation",
    "custom",
]
_VECTOR_ANCHORS = ["variance", "covariance"]
_PROJECTED = ["skewness", "kurtosis", "quantiles", "tail", "histogram", "values"]
_VECTOR_KINDS = ["mixed moment", "values", "gradient", "box", "expectation"] * 2 + [
    f"{kind} along {line}" for kind in _PROJECTED for line in ("an axis", "a direction")
]


def random_problem(layout: int, draw: int, seed: int = 0) -> RandomProblem:
    """Problems of one `layout` have the same kinds of specification, and so share a compilation."""
    rng = np.random.default_rng([seed, layout])
    dimension = (1, 2, 1, 3, 1, 2)[layout % 6]
    anchors, others = (_SCALAR_ANCHORS, _SCALAR_KINDS) if dimension == 1 else (_VECTOR_ANCHORS, _VECTOR_KINDS)
    extra = rng.choice(others, rng.integers(2, 5) if dimension == 1 else rng.integers(1, 3), replace=False)
    kinds = list(dict.fromkeys(map(str, [rng.choice(anchors), *extra, *["mean"] * (dimension > 1)])))
    is_band = rng.random(len(kinds)) < 0.3

    rng = np.random.default_rng([seed, layout, draw, 1])
    source, information = random_root(rng, dimension).squared()
    statements = (_scalar_statements if dimension == 1 else _vector_statements)(rng, source)
    specs, checks = [], []
    for kind, as_band in zip(kinds, is_band, strict=True):
        name, _, line = kind.partition(" along ")
        statement = _along(rng, source, name, line == "a direction") if line else statements[kind]
        target = lower = upper = statement.measure(source)
        size = abs(target) if statement.size is None else statement.size
        if name == "support":
            lower = 0.0
        elif as_band and name != "histogram":
            lower, upper = (target + sign * rng.uniform(0.005, 0.05) * size for sign in (-1, 1))
            upper = np.minimum(upper, 1.0) if name in ("interval", "box") else upper
            target = rmx.Between(lower, upper)
        specs.append(statement.build(target))
        checks.append((statement.measure, lower, upper, size))

    def miss(mixture):
        values = [measure(mixture) for measure, *_ in checks]
        return max(np.max(abs(v - np.clip(v, *c[1:3])) / c[3]) for v, c in zip(values, checks, strict=True))

    return RandomProblem(kinds, specs, dimension, 5, information, miss)
