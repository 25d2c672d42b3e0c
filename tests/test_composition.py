"""What the manual promises of `jit`, `sweep`, `shard_map`, matrix products and pickles, for each public name.

Programs are traced or lowered, not compiled, and names share them: each has many specifications at once.
"""

import functools
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import rootmix_jax as rmx
from rootmix_jax.solver.request import make_request
from rootmix_jax.specs.functions.closures import TracedFunction
from rootmix_jax.specs.transformed import as_given
from tests.densities.examples import DENSITIES, calls

inf = np.inf
DRAWS = np.random.default_rng(0).normal(1.0, 0.3, (12, 3))


def quadratic(x):
    return jnp.array([1.0, x]) @ jnp.array([x, x])


def branching(t, x):
    return jax.lax.cond(x > t, lambda: jnp.logaddexp(x, t), lambda: 2 * x)


def contrast(mixture):
    return mixture.pdf(jnp.array([0.5, 1.0])) @ jnp.array([1.0, -1.0]) + mixture.cdf(1.0)


def moments(t):
    return [rmx.Mean(t), rmx.Variance(rmx.AtMost(t)), rmx.Skewness(t / 9), rmx.ExcessKurtosis(rmx.AtLeast(t))]


def masses(t):
    return [
        rmx.Quantile([0.2, 0.4], [t / 4, t / 2]),
        rmx.Quantile([0.6, 0.8], [t, 2 * t], samples=50),
        rmx.Histogram([0, t, 2 * t, inf], [60, 20, 20]),
        rmx.Probability(t, inf, rmx.Between(0.1, 0.6)),
        rmx.Support(0.0, 9 * t),
        rmx.Value(t, 0.3),
        rmx.Expectation(quadratic, 2 * t),
        rmx.Unimodal(),
    ]


def others(t):
    return [
        rmx.Moment(6, 90 * t),
        rmx.Derivative(t, 0.0),
        rmx.Near(rmx.GaussianMixture([1.0], [t], [1.0]), 0.5),
        rmx.Samples(t * DRAWS[:, 0]),
        rmx.Samples(rmx.Between(DRAWS[:, 0], DRAWS[:, 0] + t)),
        rmx.Custom(contrast, t),
        rmx.Expectation(functools.partial(branching, t), t),
    ]


def vectors(t):
    return [
        rmx.Covariance(t * np.eye(3)),
        rmx.Correlation(np.eye(3) + t / 9 * (1 - np.eye(3))),
        rmx.Probability(-t * np.ones(3), np.ones(3), 0.3),
        rmx.Along(0, rmx.Quantile([0.2, 0.7], [-t, t])),
        rmx.Along(t * np.ones(3), rmx.Mean(t)),
        rmx.Samples(t * DRAWS),
    ]


def angles(t):
    return [rmx.CircularMoment([1, 2], [t / 4, t / 9]), rmx.Samples(t * DRAWS[:, 0])]


def free(t):
    return [*moments(t), *masses(t), *others(t)]


def strips(t):
    return [rmx.Mean([t, 0.0]), rmx.Variance([t, 1.0]), rmx.Given(0, t, inf, rmx.Mean(t))]


def spread(t):
    return [rmx.Mean([0.0]), rmx.Variance([t])]


def few(t):
    return masses(t)[:1]


def brackets(t):
    return [*few(t), rmx.MeanBetween(t, 2 * t, 1.4 * t)]


# For each problem: its specifications and the options of its solve, as functions of a number near one.
PROBLEMS = {
    "free": (free, lambda t: {"components": 2, "family": rmx.GaussianFamily(reach=9 * t)}),
    "grid": (masses, lambda t: {"components": 16, "family": rmx.GridFamily(), "transform": rmx.Log(-t)}),
    "hats": (few, lambda t: {"components": 16, "family": rmx.TriangularFamily((0.0, 9.0))}),
    "hermite": (
        few,
        lambda t: {"components": 4, "family": rmx.HermiteFamily(), "transform": rmx.Logit(-t, 9)},
    ),
    "vectors": (vectors, lambda t: {"components": 1}),
    "relative": (brackets, lambda t: {"components": 16, "transform": rmx.Log(-t), "reference": "skewed"}),
    "lattice": (strips, lambda t: {"components": 64, "family": rmx.GridFamily()}),
    "angles": (angles, lambda t: {"components": 2, "family": rmx.FourierFamily()}),
}


def on_shards(fn):
    """`fn` of a number, traced under `jit` and `shard_map` with its default checks."""

    def on_shard(numbers):
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], fn(numbers[0]))

    mesh, split = Mesh(jax.devices()[:1], "x"), PartitionSpec("x")
    return jax.jit(jax.shard_map(on_shard, mesh=mesh, in_specs=split, out_specs=split)).trace(np.ones(1))


def assert_lowers_with_gradient(fn):
    """On a GPU, a float32 product at default precision would round its factors to ten bits."""

    def total(t):
        results = fn(t)
        leaves = [x for x in jax.tree.leaves(results) if jnp.issubdtype(x.dtype, jnp.inexact)]
        return sum(x.real.sum() for x in leaves), results

    program = on_shards(jax.grad(total, has_aux=True)).lower().as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", program)
    assert [line for line in products if line.count("HIGHEST") != 2] == []


def assert_pickles(tree):
    jax.tree.map(np.testing.assert_array_equal, pickle.loads(pickle.dumps(tree)), tree)


def as_in_a_solution(name):
    """A problem's specifications, prepared, and with JAX arrays for numbers."""
    specs, options = PROBLEMS[name]
    return jax.device_put(as_given(make_request(specs(1.0), **options(1.0)).specs))


@functools.cache
def check_problem(name):
    specs, options = PROBLEMS[name]
    earlier = as_in_a_solution(name)
    assert_pickles((earlier, options(1.0)))
    on_shards(lambda t: make_request([*earlier, *specs(t)], **options(t)))
    assert_lowers_with_gradient(lambda t: rmx.solve(specs(t), **options(t)))


@functools.cache
def check_sweep(name):
    specs, options = PROBLEMS[name]
    earlier = as_in_a_solution(name)

    def sweep(t):
        return rmx.sweep(lambda row: [*earlier, specs(row)[0]], t * np.ones(2), lanes=2, **options(1.0))

    assert on_shards(sweep).out_info.status.shape == (1, 2)
    jax.eval_shape(
        jax.vmap(TracedFunction(lambda t: make_request(specs(t), **options(1.0)), 1.0)), np.ones(2)
    )


def check_density(density):
    def every_method(t):
        scaled = jax.tree.map(lambda leaf: leaf * t, density)
        return [call(scaled, t) for call in calls(density).values()]

    assert_pickles(density)
    assert_lowers_with_gradient(every_method)


def check_trainable():
    model = rmx.TrainableMixture(DENSITIES["GaussianMixture"]()[1])
    assert_pickles(model)
    assert_lowers_with_gradient(lambda t: jax.tree.map(lambda leaf: leaf * t, model)())


def check_pool():
    members = [DENSITIES["GaussianMixture"]()[0], DENSITIES["TransformedMixture"]()[1]]

    def answers(method, t):
        pooled = rmx.pool(members, jnp.stack([t, 1.0]), method)
        return pooled.crps(t), pooled.quantile(t / 2), pooled.log_prob(t), pooled.variance()

    for method in ("linear", "quantile"):
        assert_pickles(rmx.pool(members, method=method))
        assert_lowers_with_gradient(functools.partial(answers, method))


def check_joint():
    marginals = [DENSITIES["GaussianMixture"]()[0], DENSITIES["TransformedMixture"]()[1]]

    def answers(t):
        both = rmx.joint(marginals, t / 2, "pearson")
        return both.log_prob(t * np.ones(2)), both.marginal(1).quantile(t / 2)

    assert_pickles(rmx.joint(marginals, 0.5))
    assert_lowers_with_gradient(answers)


ONE_CALL = {
    "from_quantiles": lambda t: rmx.from_quantiles([0.2, 0.5, 0.8], t * np.arange(3), lower=0.0),
    "from_bins": lambda t: rmx.from_bins([0, 1, 2, inf], [5, 3, 2], mean=1.3 * t),
    "from_moments": lambda t: rmx.from_moments(t, t, t / 2, t, lower=-9.0),
}


def check_one_call(name):
    assert_lowers_with_gradient(lambda t: ONE_CALL[name](t).mixture.sf(t))
    assert jax.eval_shape(jax.vmap(ONE_CALL[name]), np.ones(2)).status.shape == (2,)


def check_crosstab():
    def solved(t):
        return rmx.from_crosstab([0, 1, 2], [0, t, 3], t * np.array([[5.0, 1], [2, 4]]))

    assert_lowers_with_gradient(lambda t: solved(t).mixture.log_prob(np.ones(2)))


def check_to_gaussian_mixture():
    density = DENSITIES["TransformedMixture"]()[0]
    assert_lowers_with_gradient(lambda t: rmx.to_gaussian_mixture(density.affine(t, t), 2))


def check_to_root():
    mixture = rmx.GaussianMixture([0.2, 0.3, 0.5], [0, 1, 2], [1, 1, 1])
    assert_lowers_with_gradient(lambda t: rmx.to_root(mixture.affine(t, t), 2))


def check_earlier_solution():
    """All of its parts, which are JAX arrays, serve in a trace."""
    earlier = rmx.solve(rmx.Quantile([0.1, 0.5, 0.9], [4.0, 7.0, 15.0]), transform=rmx.Log())

    def again(t):
        near, along = rmx.Near(earlier.mixture.base, t / 9), rmx.Along(0, earlier.specs[0])
        solution = rmx.solve([*earlier.specs, rmx.Mean(9 * t)], transform=earlier.transform, init=earlier)
        return solution, make_request(near, 2), make_request(along, 2)

    assert jax.eval_shape(again, 1.0)[0].achieved[0].shape == (3,)


def check_results():
    solution = rmx.solve([rmx.Mean(0.0), rmx.Variance(1.0)], 3, max_steps=1, throw=False)
    error = pickle.loads(pickle.dumps(rmx.SolveError(solution)))
    jax.tree.map(np.testing.assert_array_equal, error.solution, solution)
    assert str(error) == str(rmx.SolveError(solution))
    assert pickle.loads(pickle.dumps(rmx.Status.MAX_STEPS)) is rmx.Status.MAX_STEPS


def check_on_host(workflow):
    """It says that it cannot be traced, and its result pickles."""
    with pytest.raises(TypeError, match="jit"):
        on_shards(workflow)
    assert_pickles(workflow(1.0))


def check_storage(folder):
    density = DENSITIES["TransformedMixture"]()[0]
    with pytest.raises(TypeError, match="jit"):
        on_shards(lambda t: rmx.save(folder / "density", density.affine(t, t)))
    rmx.save(folder / "density", density)
    on_shards(lambda t: rmx.load(folder / "density").pdf(t))


def check_interop():
    x, base = np.array([0.5, 2.0]), DENSITIES["GaussianMixture"]()[0]
    for mixture in (base, *(rmx.TransformedMixture(base, t) for t in (rmx.Log(), rmx.Logit(0, 4)))):
        variable = pickle.loads(pickle.dumps(rmx.interop.to_scipy(mixture)))
        prior = pickle.loads(pickle.dumps(rmx.interop.to_numpyro(mixture)))
        np.testing.assert_allclose([variable.logpdf(x), prior.log_prob(x)], [mixture.log_prob(x)] * 2)
    mixture, points = DENSITIES["TransformedMixture"]()[2], np.ones((1, 3))
    prior = pickle.loads(pickle.dumps(rmx.interop.to_numpyro(mixture)))
    model = pickle.loads(pickle.dumps(rmx.interop.to_sklearn(mixture.base)))
    np.testing.assert_allclose(prior.log_prob(points), mixture.log_prob(points))
    np.testing.assert_allclose(model.score_samples(points), mixture.base.log_prob(points))


def check_root_count():
    assert on_shards(lambda t: t * np.ones(rmx.root_count(6))).out_info.shape == (1, 3)


def holds(tree, kind):
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: type(node) is kind)
    return any(type(node) is kind for node in nodes)


def checks_of(name, folder):
    """A specification, band, family or transform is checked by the problems that hold one."""
    problems = [
        key for key, parts in PROBLEMS.items() if holds([fn(1.0) for fn in parts], getattr(rmx, name))
    ]
    special = {
        "solve": [functools.partial(check_problem, key) for key in PROBLEMS],
        "sweep": [functools.partial(check_sweep, key) for key in PROBLEMS],
        "fit": [lambda: check_on_host(lambda t: rmx.fit(t * DRAWS[:, 0], components=1, smoothing=0.1))],
        "lower_bound": [lambda: check_on_host(lambda t: rmx.lower_bound(spread(t)))],
        "solve_adaptive": [lambda: check_on_host(lambda t: rmx.solve_adaptive(spread(t), components=1))],
        "TrainableMixture": [check_trainable],
        "pool": [check_pool],
        "joint": [check_joint],
        **{key: [functools.partial(check_one_call, key)] for key in ONE_CALL},
        "from_crosstab": [check_crosstab],
        "to_gaussian_mixture": [check_to_gaussian_mixture],
        "to_root": [check_to_root],
        "interop": [check_interop],
        "root_count": [check_root_count],
        "Solution": [check_earlier_solution, check_results],
        **{key: [check_results] for key in ("SolveError", "Status")},
        **{key: [lambda: check_storage(folder)] for key in ("save", "load")},
    }
    if name in DENSITIES:
        return [functools.partial(check_density, density) for density in DENSITIES[name]()]
    return special.get(name) or [functools.partial(check_problem, key) for key in problems]


@pytest.mark.thorough(but=["grid"])
@pytest.mark.parametrize("name", ["grid", "relative"])
def test_a_sweep_on_the_convex_path_composes(name):
    check_sweep(name)


@pytest.mark.thorough(but=["TriangularMixture", "to_root"])
@pytest.mark.parametrize("name", rmx.__all__)
def test_every_public_name_composes(name, tmp_path):
    checks = checks_of(name, tmp_path)
    assert checks, f"Nothing checks `{name}`: add it to PROBLEMS, DENSITIES or `checks_of`"
    for check in checks:
        check()
