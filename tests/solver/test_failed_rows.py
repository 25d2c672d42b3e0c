"""A failed or refused row of a batch never looks like an answer, and has the cause of the eager call."""

import equinox as eqx
import jax
import numpy as np
import pytest

import rootmix_jax as rmx
from rootmix_jax.inputs import all_hold
from rootmix_jax.specs.reading import statistics_of
from tests.densities.examples import DENSITIES, calls

LEVELS = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]
GOOD = np.array([62.0, 76, 88, 100, 114, 131, 160])


def amplitudes(density):
    base = getattr(density, "base", density)
    return base.heights if hasattr(base, "heights") else base.weights


def is_density(node):
    return hasattr(node, "pdf")


@pytest.mark.thorough(but=["FourierMixture", "HermiteRootMixture", "TriangularRootMixture"])
@pytest.mark.parametrize("name", DENSITIES)
def test_every_method_of_a_failed_row_gives_nan(name):
    for density in DENSITIES[name]():
        rows = [
            density,
            jax.tree.map(lambda leaf: np.nan * leaf, density),
            eqx.tree_at(amplitudes, density, np.nan * amplitudes(density)),
        ]
        batch, methods = jax.tree.map(lambda *leaves: np.stack(leaves), *rows), calls(density)
        # These also check their density's own numbers, where those are concrete.
        for eager in {"affine", "condition"} & set(methods):
            assert np.isnan(amplitudes(methods[eager](jax.device_put(batch)))[1:]).all()

        def every_method(row, methods=methods):
            results = {key: call(row) for key, call in methods.items()}
            return jax.tree.map(lambda x: amplitudes(x) if is_density(x) else x, results, is_leaf=is_density)

        for method, result in jax.jit(jax.vmap(every_method))(batch).items():
            for leaf in jax.tree.leaves(result):
                assert not np.isnan(leaf[0]).all() and np.isnan(leaf[1:]).all(), method


def assert_refused_as_eager(make_specs, rows, *arguments, **options):
    """All rows but the first."""
    with pytest.raises(rmx.SolveError) as caught:
        rmx.sweep(make_specs, np.array(rows), *arguments, throw=True, **options)
    solutions, messages = caught.value.solution, []
    assert solutions.status.tolist() == [rmx.Status.SUCCESS, *[rmx.Status.BAD_INPUT] * (len(rows) - 1)]
    assert not solutions.steps[1:].any() and np.isnan(solutions.mixture.sample(jax.random.key(0))[1:]).all()
    for index, row in enumerate(rows[1:], 1):
        with pytest.raises(ValueError) as eager:
            rmx.solve(make_specs(np.array(row)), *arguments, **options)
        messages.append(str(eager.value))
        assert str(rmx.SolveError(solutions[index])) == f"BAD_INPUT. {eager.value}"
    assert str(caught.value).endswith(f"The first, 1: BAD_INPUT. {messages[0]}")
    return messages


@pytest.mark.thorough
def test_rows_of_quantiles():
    rows = [GOOD, GOOD[::-1], np.nan * GOOD, np.full(7, 3.0), GOOD - 70, [62, 76, 88, 104.02, 104, 131, 160]]
    messages = assert_refused_as_eager(lambda row: rmx.Quantile(LEVELS, row), rows, transform=rmx.Log())
    assert "cross by 0.02" in messages[-1] and "`rounding`" in messages[-1] and "tied" not in messages[-1]


@pytest.mark.thorough
def test_rows_of_moments_counts_and_samples():
    def make_specs(row):
        return [
            rmx.Moment([1, 2], row[:2]),
            rmx.Skewness(rmx.AtLeast(row[2])),
            rmx.ExcessKurtosis(rmx.AtMost(1.0)),
            rmx.Histogram([-np.inf, 0, np.inf], row[3:5]),
            rmx.Samples(row[5] * np.array([-1.0, 0.0, 1.5])),
        ]

    good = np.array([0.0, 1.0, -1.0, 50.0, 50.0, 1.0])
    changes = [(0, 2.0), (2, 3.0), (3, np.nan), (3, -1.0), (5, 0.0), (5, np.nan)]
    rows = [np.where(np.arange(6) == index, value, good) for index, value in changes]
    assert_refused_as_eager(make_specs, [good, *rows], 1)


@pytest.mark.thorough(but=["two quantiles", "one axis"])
@pytest.mark.parametrize(
    ("make_specs", "good", "bad"),
    [
        (
            lambda t: [rmx.Moment([1, 2, 3, 4, 5, 6], t * np.eye(6)[4] + np.array([0, 1, 0, 3, 0, 15]))],
            0.0,
            5.0,
        ),
        (lambda t: [rmx.Quantile(0.75, t), rmx.Quantile([0.1, 0.25], [0, 2])], 3.0, 2.0),
        (lambda t: [rmx.Mean(t * np.arange(3)), rmx.Along(2, rmx.Moment(2, 5.0))], 1.0, 2.0),
    ],
    ids=["hankel", "two quantiles", "one axis"],
)
def test_rules_among_specifications_judge_traced_numbers_alike(make_specs, good, bad):
    def holds(t):
        specs = make_specs(t)
        (statistics,) = statistics_of(specs, (3,) if isinstance(specs[-1], rmx.Along) else ()).values()
        return all_hold(statistics.rules())

    assert jax.vmap(holds)(np.array([good, bad])).tolist() == [True, False]
    with pytest.raises(ValueError, match=r"No density has|must increase"):
        rmx.solve(make_specs(bad))


@pytest.mark.thorough
@pytest.mark.parametrize("offset", [1e8, 1.7e9, 1e11])
def test_quantiles_that_float32_cannot_tell_apart(offset, float32):
    with pytest.raises(ValueError, match="Enable float64"):
        rmx.solve(rmx.Quantile(LEVELS, GOOD + offset), transform=rmx.Log())


@pytest.mark.thorough
def test_fit_blames_a_given_resolution():
    x, family = np.random.default_rng(0).normal(size=50), rmx.GaussianFamily(resolution=1.0)
    with pytest.raises(rmx.SolveError, match="`resolution`") as caught:
        rmx.fit(x, specs=[rmx.Variance(0.01)], family=family, components=2, smoothing=0.1)
    assert "components=8" not in str(caught.value)
