"""Every public name reads large integers, masks and pandas' missing values alike."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rootmix_jax as rmx
from rootmix_jax.interop import to_numpyro

P, LARGE = [0.1, 0.5, 0.9], [3_000_000_000, 5_000_000_000, 9_000_000_000]
FORMS = {
    "list": list,
    "int64": np.array,
    "nullable": lambda x: pd.Series(x, dtype="Int64"),
    "masked": lambda x: np.ma.array(x, mask=False),
}
MISSING = {
    "masked": np.ma.masked_equal([1, -999, 3], -999),
    "masked constant": [1, np.ma.masked, 3],
    "NA": [1, pd.NA, 3],
    "nullable": pd.Series([1, pd.NA, 3], dtype="Int64"),
    "objects": pd.Series([1, pd.NA, 3], dtype=object),
}


def wide():
    return rmx.from_quantiles(P, np.array(LARGE, float)).mixture


def gaussian():
    return rmx.GaussianMixture([1.0], [5e9], [4e18])


CALLS = {
    "from_quantiles": lambda x: rmx.from_quantiles(P, x).mixture.mean(),
    "bounds": lambda x: rmx.from_quantiles(P, [1e10, 2e10, 4e10], lower=x).mixture.mean(),
    "from_bins": lambda x: rmx.from_bins(x, [1, 2]).mixture.mean(),
    "counts": lambda x: rmx.from_bins([0, 1, 2, 3], x).mixture.mean(),
    "from_moments": lambda x: rmx.from_moments(x, 1e18).mixture.mean(),
    "pool": lambda x: rmx.pool([rmx.GaussianMixture([1], [m], [1]) for m in range(3)], x).mean(),
    "GaussianMixture": lambda x: rmx.GaussianMixture([0.2, 0.3, 0.5], x, [1e18] * 3),
    "GaussianRootMixture": lambda x: rmx.GaussianRootMixture([1, 1, 1], x, [1e18] * 3),
    "TriangularMixture": lambda x: rmx.TriangularMixture(x, [0, 1, 0]),
    "TriangularFamily": lambda x: rmx.TriangularFamily(knots=x),
    "Between": lambda x: rmx.Mean(rmx.Between(x, 1e10)),
    "Mean": rmx.Mean,
    "Quantile": lambda x: rmx.Quantile(P, x),
    "Histogram": lambda x: rmx.Histogram(x, [5, 5]),
    "Probability": lambda x: rmx.Probability(x, np.inf, 0.5),
    "Value": lambda x: rmx.Value(x, 1e-10),
    "Samples": lambda x: rmx.Samples(x).x,
}
METHODS = {
    "cdf on NumPy": lambda x: wide().cdf(x),
    "cdf": lambda x: gaussian().cdf(x),
    "crps": lambda x: wide().crps(x),
    "NumPyro": lambda x: to_numpyro(wide()).log_prob(x),
}


@pytest.mark.parametrize("name", CALLS | METHODS)
def test_large_integers_are_read_as_floats(name, float32):
    call = (CALLS | METHODS)[name]
    expected = jax.tree.leaves(call(np.array(LARGE, float)))
    for form in FORMS.values():
        for found, wanted in zip(jax.tree.leaves(call(form(LARGE))), expected, strict=True):
            assert_allclose(found, wanted, rtol=1e-6)


def outcome(call, x):
    try:
        return [np.isnan(leaf).tolist() for leaf in jax.tree.leaves(call(x))]
    except ValueError as error:
        return str(error)


@pytest.mark.parametrize("name", CALLS | METHODS)
def test_a_missing_value_is_read_as_nan(name):
    call = (CALLS | METHODS)[name]
    expected = outcome(call, [1, np.nan, 3])
    assert isinstance(expected, str) or expected == [[False, True, False]]
    assert all(outcome(call, x) == expected for x in MISSING.values())


@pytest.mark.parametrize(
    "table",
    [
        [np.ma.array([1, 2, 3]), np.ma.masked_equal([-999, 2, 3], -999)],
        pd.DataFrame([[1, 2, 3], [pd.NA, 2, 3]], dtype="Int64"),
        pd.DataFrame({"a": pd.array([1, None], "Float64"), "b": [2, 2], "c": [3.0, 3.0]}),
    ],
)
def test_a_row_with_a_missing_value_fails_alone(table):
    solutions = rmx.from_quantiles(P, table)
    assert solutions.status.tolist() == [rmx.Status.SUCCESS, rmx.Status.BAD_INPUT]
    assert solutions.notes[0].startswith("Problem 1: `x` must be finite")


@pytest.mark.thorough
def test_a_sweep_reads_them_too(float32):
    def means(parameters):
        return rmx.sweep(lambda m: [rmx.Mean(m), rmx.Variance(1e18)], parameters, 1).mixture.mean()

    for form in FORMS.values():
        assert_allclose(means(form(LARGE)), LARGE, rtol=1e-4)
    assert np.isnan(means(MISSING["masked"])).tolist() == [False, True, False]


def test_a_large_integer_beside_a_traced_number(float32):
    upper = jax.jit(lambda x: rmx.Between(0, [x, 5_000_000_000]).upper)(jnp.ones(()))
    assert_allclose(upper, [1, 5e9])


@pytest.mark.parametrize("density", [wide, gaussian])
def test_a_warm_call_makes_no_implicit_transfer(density):
    density, x = density(), jnp.array([4e9, 6e9])
    expected = density.cdf(x)
    with jax.transfer_guard("disallow"):
        found = density.cdf(x)
    assert_allclose(found, expected)
