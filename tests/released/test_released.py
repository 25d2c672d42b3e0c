"""Programs and pickles of earlier releases keep working."""

import json
import pickle
import warnings

import jax
import numpy as np
import pytest

import rootmix_jax as rmx
from tests.released.record import HERE, POINTS, signatures

VERSIONS = sorted(path.stem for path in HERE.glob("*.json"))


@pytest.mark.parametrize("version", VERSIONS)
def test_every_released_call_still_binds(version):
    today = signatures()
    for name, released in json.loads((HERE / f"{version}.json").read_text()).items():
        positional = [parameter for parameter in released if not parameter.startswith("*")]
        assert today[name][: len(positional)] == positional, name
        assert {p.lstrip("*") for p in released} <= {p.lstrip("*") for p in today[name]}, name


def unpickled(version):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Trying to unpickle estimator")  # from another scikit-learn
        return pickle.loads((HERE / f"{version}.pickle").read_bytes())


@pytest.mark.thorough(but=["0.3.0"])
@pytest.mark.parametrize("version", VERSIONS)
def test_pickles_open_and_can_be_used(version):
    old = unpickled(version)
    solution = old["solution"]
    np.testing.assert_allclose(solution.mixture.pdf(POINTS), old["densities"], rtol=1e-12)
    np.testing.assert_allclose(old["estimator"].score_samples(POINTS[:, None]), old["scores"], rtol=1e-10)
    assert "Quantile[1]" in str(solution) and old["bound"].value < solution.fisher_information
    assert [type(family) for family in old["families"]] == [rmx.GaussianFamily, rmx.TriangularFamily]
    again = rmx.solve(solution.specs, 3, init=solution, family=old["families"][0])
    assert again.fisher_information == pytest.approx(float(solution.fisher_information), rel=0.01)


@pytest.mark.parametrize("version", VERSIONS[1:])
def test_transformed_densities_open_from_pickles_and_files(version):
    old = unpickled(version)
    for mixture in (old["positive"].mixture, rmx.load(HERE / f"{version}.npz")):
        np.testing.assert_allclose(mixture.pdf(POINTS), old["positive_densities"], rtol=1e-12)
    assert "Quantile[2]" in str(old["positive"])


@pytest.mark.parametrize("version", VERSIONS[1:])
def test_pickled_functions_come_back(version):
    old = unpickled(version)
    if old["jax"] != jax.__version__:
        pytest.skip("Another JAX traces them differently")
    expectation, custom = old["functions"].specs
    assert expectation.fn(3.0) == 9
    assert custom.fn(rmx.GaussianMixture([1.0], [0.0], [1.0])) == pytest.approx(0.8413447)


@pytest.mark.parametrize("version", VERSIONS[2:])
def test_solutions_of_the_from_calls_open_and_can_be_used(version):
    old = unpickled(version)
    for name, solution in old["calls"].items():
        np.testing.assert_allclose(solution.mixture.pdf(POINTS), old["calls_densities"][name], rtol=1e-12)
        assert "SUCCESS" in str(solution) and all(" is assumed" in note for note in solution.notes)
    np.testing.assert_allclose(
        rmx.load(HERE / f"{version}-pool.npz").pdf(POINTS), old["pool_densities"], rtol=1e-12
    )
    prior = old["calls"]["prior"]
    assert "Mode" in str(prior)
    again = rmx.solve(prior.specs, transform=rmx.Log(), reference="skewed")
    np.testing.assert_allclose(again.mixture.cdf(POINTS), prior.mixture.cdf(POINTS), atol=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize("version", VERSIONS[2:])
def test_a_pickled_function_of_such_an_answer_comes_back(version):
    old = unpickled(version)
    if old["jax"] != jax.__version__:
        pytest.skip("Another JAX traces it differently")
    told = old["told"]
    np.testing.assert_allclose(told.specs[1].fn(told.mixture), told.achieved[1], rtol=1e-6)
