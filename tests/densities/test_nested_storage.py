"""Format version 3: pools, and modules inside modules."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rootmix_jax as rmx
from rootmix_jax.densities.scores.laws import ExponentialTail, Johnson, SinhArcsinh
from rootmix_jax.densities.scores.modulated import ModulatedRoot
from rootmix_jax.densities.scores.transform import Clipped, Scores
from rootmix_jax.densities.storage.kinds import NESTED, Nested
from tests.densities.laws import Pareto, lognormal, normal, pareto

SAMPLE = Path(__file__).parent / "data" / "v3_pool.npz"


def sample():
    inner = rmx.pool([normal(1.0), rmx.TriangularMixture([0, 1, 3], [1, 2, 0])], method="quantile")
    return rmx.pool([lognormal(0.5), lognormal(1.0), inner], [1, 3, 4])


def assert_same(first, second, rtol=0.0):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, rtol=rtol, strict=True)


@pytest.mark.thorough(but=["float64"])
def test_a_version_3_file_opens(precision):
    assert_same(rmx.load(SAMPLE), sample(), 1e-14 if precision == "float64" else 1e-6)


def on_scores():
    """A joint that holds every kind which a reference brings."""
    a, b, c, d = jnp.array([0.5, 2.0, 0.3, 1.0])
    base = ModulatedRoot(
        jnp.array([-2.0, 0.0, 3.0]), jnp.array([1.0, 2.0, 1.0]), 0 * a, d, jnp.ones(2)
    ).expand()
    bounds = Clipped(0 * a, jnp.inf * a, a, 0 * a)
    laws = SinhArcsinh(a, b, c), Johnson(a, b, c, c), ExponentialTail(a, b, c, d, c, d)
    marginals = [rmx.TransformedMixture(base, Scores.of(law, bounds)) for law in laws]
    return rmx.joint(marginals, 0.4 + 0.6 * np.eye(3))


@pytest.mark.thorough
def test_densities_on_normal_scores_are_stored_whole(tmp_path):
    density = on_scores()
    rmx.save(tmp_path / "joint", density)
    assert_same(rmx.load(tmp_path / "joint"), density)
    assert_same(rmx.load(SAMPLE.with_name("v3_scores.npz")), density, 1e-12)


def test_batches_and_failed_members_keep_every_bit(tmp_path):
    members = jax.vmap(jax.vmap(lambda x: rmx.TriangularMixture([0, x], [1, 1])))(
        np.array([[1, np.nan], [2, 3]])
    )
    with pytest.warns(UserWarning, match="left out"):
        batch = rmx.pool(members, [[1, 0], [1, 1]])
    for density in (batch, batch[1]):
        rmx.save(tmp_path / "pool", density)
        assert_same(rmx.load(tmp_path / "pool"), density)


def test_only_a_class_in_the_table_is_written_or_read(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(NESTED, "Pareto", Nested(Pareto))
        rmx.save(tmp_path / "law", pareto(2.0))
        assert_same(rmx.load(tmp_path / "law"), pareto(2.0))
    with pytest.raises(ValueError, match=r"version 3.*'Pareto'; upgrade"):
        rmx.load(tmp_path / "law")
    with pytest.raises(TypeError, match="holds a Pareto"):
        rmx.save(tmp_path / "law", pareto(2.0))


def test_what_float32_cannot_hold_is_refused(tmp_path):
    rmx.save(tmp_path / "pool", rmx.pool([normal(), normal(5e6)]))
    with jax.enable_x64(False), pytest.raises(ValueError, match="Enable float64"):
        rmx.load(tmp_path / "pool")


def text(value):
    return np.frombuffer(value if isinstance(value, bytes) else json.dumps(value).encode(), np.uint8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 4}, "version 4.*upgrade"),
        ({"structure": None}, "damaged.*`structure` is missing"),
        ({"structure": text(b"[" * 10**5)}, "damaged.*describes no density"),
        ({"structure": text({"kind": "Log", "fields": {}})}, "damaged.*has the fields lower"),
        ({"structure": text([None])}, "damaged.*holds no density"),
        ({"density.weights": None}, "damaged.*is missing"),
        ({"density.weights": [0.5, 0.5, 0.5]}, "damaged.*sum to one"),
        ({"density.weights": [0.5, 0.5]}, "damaged.*each member"),
        ({"density.weights": ["a", "b", "c"]}, "damaged.*float32"),
        ({"density.is_solved": [1.0, 0.0, 1.0]}, "damaged.*without weight"),
        ({"density.groups.0.base.covariances": [[1.0], [-1.0]]}, "damaged.*positive"),
        ({"density.groups.0.transform.lower": [0.0, np.inf]}, "damaged.*finite"),
        ({"density.groups.0.transform.lower": [0.0]}, "damaged.*batch shape"),
        ({"density.groups.1.groups.1.heights": np.ones((1, 1, 3))}, "damaged.*unit mass"),
        ({"density.weights": np.zeros(9 * 10**6)}, "too large"),
    ],
)
def test_wrong_contents_are_refused(changes, message, tmp_path):
    with np.load(SAMPLE) as archive:
        entries = {key: value for key, value in {**archive, **changes}.items() if value is not None}
    np.savez_compressed(tmp_path / "pool.npz", **entries)
    with pytest.raises(ValueError, match=message):
        rmx.load(tmp_path / "pool.npz")
