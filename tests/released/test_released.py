"""Programs and pickles of earlier releases keep working."""

import json
import pickle
import warnings

import numpy as np
import pytest

import rootmix_jax as rmx
from tests.released.record import HERE, POINTS, signatures

VERSIONS = [path.stem for path in HERE.glob("*.json")]


@pytest.mark.parametrize("version", VERSIONS)
def test_every_released_call_still_binds(version):
    today = signatures()
    for name, released in json.loads((HERE / f"{version}.json").read_text()).items():
        positional = [parameter for parameter in released if not parameter.startswith("*")]
        assert today[name][: len(positional)] == positional, name
        assert {p.lstrip("*") for p in released} <= {p.lstrip("*") for p in today[name]}, name


@pytest.mark.parametrize("version", VERSIONS)
def test_pickles_open_and_can_be_used(version):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Trying to unpickle estimator")  # from another scikit-learn
        old = pickle.loads((HERE / f"{version}.pickle").read_bytes())
    solution = old["solution"]
    np.testing.assert_allclose(solution.mixture.pdf(POINTS), old["densities"], rtol=1e-12)
    np.testing.assert_allclose(old["estimator"].score_samples(POINTS[:, None]), old["scores"], rtol=1e-10)
    assert "Quantile[1]" in str(solution) and old["bound"].value < solution.fisher_information
    assert [type(family) for family in old["families"]] == [rmx.GaussianFamily, rmx.TriangularFamily]
    again = rmx.solve(solution.specs, 3, init=solution, family=old["families"][0])
    assert again.fisher_information == pytest.approx(float(solution.fisher_information), rel=0.01)
