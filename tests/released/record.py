"""Writes what `test_released.py` reads. Run it with a released version of the package first on the path:

python -P -c "from tests.released.record import record; record()"
"""

import inspect
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import rootmix_jax as rmx
import rootmix_jax.plot

HERE = Path(__file__).parent
POINTS = np.array([0.5, 1.5, 4.0])


def signatures():
    """The parameters of every public function, class and method. Keyword-only ones start with a star."""
    things = {}
    for module in (rmx, rmx.interop, rmx.plot):
        for name in set(module.__all__) - {"interop", "Status", "Solution"}:
            things[f"{module.__name__}.{name}"] = thing = getattr(module, name)
            if inspect.isclass(thing) and name.endswith("Mixture"):
                members = inspect.getmembers(thing, inspect.isfunction)
                things |= {f"{name}.{method}": fn for method, fn in members if not method.startswith("_")}
    return {
        name: ["*" * (p.kind == p.KEYWORD_ONLY) + p.name for p in inspect.signature(fn).parameters.values()]
        for name, fn in sorted(things.items())
    }


def square(x):
    return jnp.array([1.0, x]) @ jnp.array([0.0, x])


def below_one(mixture):
    return mixture.cdf(1.0)


def since_0_2(version):
    """A transform, functions that come back by name, and a file."""
    positive = rmx.solve(rmx.Quantile([0.1, 0.5, 0.9], [1.0, 2.0, 5.0]), transform=rmx.Log())
    rmx.save(HERE / f"{version}.npz", positive.mixture)
    return {
        "positive": positive,
        "positive_densities": np.asarray(positive.mixture.pdf(POINTS)),
        "functions": rmx.solve([rmx.Expectation(square, 2.0), rmx.Custom(below_one, 0.5)], 1),
        "jax": jax.__version__,
    }


def mean_and_median(mixture):
    return jnp.stack([mixture.mean(), mixture.quantile(0.5)])


def since_0_3(version):
    """Solutions of the `from_` calls, a function of such an answer, and a pool in a file."""
    three = [0.1, 0.5, 0.9]
    calls = {
        "prior": rmx.from_quantiles(three, [1.0, 2.0, 5.0], lower=0),
        "counts": rmx.from_quantiles(three, [[0, 1, 3], [2, 2, 6]], lower=0, rounding=1),
        "incomes": rmx.from_bins([0, 1, 2, np.inf], [30, 45, 25], mean=1.7),
        "returns": rmx.from_moments(1.0, 1.0, 0.5, 1.0),
    }
    pooled = rmx.pool([calls["prior"].mixture, calls["incomes"].mixture])
    rmx.save(HERE / f"{version}-pool.npz", pooled)
    custom = rmx.Custom(mean_and_median, rmx.AtLeast([0.0, 0.0]))
    return {
        "calls": calls,
        "calls_densities": {name: np.asarray(call.mixture.pdf(POINTS)) for name, call in calls.items()},
        "pool_densities": np.asarray(pooled.pdf(POINTS)),
        "told": rmx.from_quantiles(three, [1.0, 2.0, 5.0], lower=0, unimodal=False, specs=custom),
    }


def record():
    version = getattr(rmx, "__version__", "0.1.0")
    jax.config.update("jax_enable_x64", True)
    specs = [rmx.Quantile([0.25, 0.75], [1.0, 3.0]), rmx.Histogram([-np.inf, 2, np.inf], [55, 45])]
    x = np.random.default_rng(0).gamma(3.0, size=(40, 1))
    solution, estimator = rmx.solve(specs, 3), rmx.interop.RootMixtureDensity().fit(x)
    objects = {
        "solution": solution,
        "densities": np.asarray(solution.mixture.pdf(POINTS)),
        "estimator": estimator,
        "scores": estimator.score_samples(POINTS[:, None]),
        "families": [rmx.GaussianFamily(resolution=0.1), rmx.TriangularFamily((0, 1), "free")],
        "bound": rmx.lower_bound(specs),
    }
    objects |= since_0_2(version) if version != "0.1.0" else {}
    objects |= since_0_3(version) if version not in ("0.1.0", "0.2.0") else {}
    (HERE / f"{version}.pickle").write_bytes(pickle.dumps(objects))
    (HERE / f"{version}.json").write_text(json.dumps(signatures(), indent=0) + "\n")
