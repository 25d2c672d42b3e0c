"""Saving and loading: round trips, version-1 files, failed writes and files that must be refused."""

import io
import os
import tracemalloc
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.gaussian_root import GaussianRootMixture
from rootmix_jax.densities.storage import archive as archives
from rootmix_jax.densities.storage import load, save
from rootmix_jax.densities.triangular_mixture import TriangularMixture
from rootmix_jax.densities.triangular_root import TriangularRootMixture

DATA = Path(__file__).parent / "data"
WEIGHTS, MEANS = [0.25, 0.75], [[0, 1], [2, -1]]
HATS = [0, 1, 2, 3.5], [0, 1, 2, 0.1], [True, False, True]
EXAMPLES = {
    "scalar": lambda: GaussianMixture(WEIGHTS, [0.1, 2], [1, 3]),
    "full": lambda: GaussianRootMixture([1, 3], MEANS, [[[2, 0.3], [0.3, 1]], [[1, 0], [0, 4]]]),
    "diagonal": lambda: GaussianMixture(WEIGHTS, MEANS, [[1, 2], [3, 4]]),
    "spherical": lambda: GaussianRootMixture([1, 3], MEANS, [1, 2]),
    "triangular_root": lambda: TriangularRootMixture(*HATS),
    "triangular": lambda: TriangularMixture(*HATS),
    "batch": lambda: jax.vmap(lambda mean: GaussianMixture([1], mean, [2]))(
        jnp.array([[0.1], [np.nan], [3]])
    ),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "density"


def assert_same(first, second, rtol=0.0):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, rtol=rtol, strict=True)


@pytest.mark.parametrize("name", EXAMPLES)
def test_round_trip_keeps_every_bit_at_the_exact_path(name, path):
    density = EXAMPLES[name]()
    save(str(path), density)
    assert list(path.parent.iterdir()) == [path]
    assert_same(load(path), density)


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.parametrize("x64", [True, False])
def test_version_1_files_open(name, x64):
    with jax.enable_x64(x64):
        assert_same(load(DATA / f"v1_{name}.npz"), EXAMPLES[name](), 1e-14 if x64 else 1e-6)


def test_nested_float32_batches_work_after_loading(path):
    knots = np.float32([0, 1]) * np.arange(1, 7, dtype=np.float32).reshape(2, 3, 1)
    with jax.enable_x64(False):
        save(path, jax.vmap(jax.vmap(lambda k: TriangularMixture(k, [1, 1])))(knots))
    np.testing.assert_allclose(load(path).mean(), knots.mean(-1), rtol=1e-6, strict=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda: GaussianMixture([1], [5e6 + 0.1], [4]),
        lambda: GaussianMixture([1], [0], [1e-50]),
        lambda: GaussianMixture([1], [0], [1e50]),
        lambda: GaussianRootMixture([1e-60], [0], [1]),
        lambda: GaussianMixture([1], [[0, 0]], [[[1, 1 - 1e-7], [1 - 1e-7, 1]]]),
        lambda: GaussianMixture([1], [[0, 5e6]], [4]),
        lambda: TriangularMixture([5e6, 5e6 + 1.1], [1, 1]),
        lambda: jax.vmap(lambda mean: GaussianMixture([1], mean, [4]))(np.array([[0], [np.nan], [5e6]])),
    ],
)
def test_what_float32_cannot_hold_is_refused(make, path):
    save(path, make())
    assert_same(load(path), make())
    with jax.enable_x64(False), pytest.raises(ValueError, match="Enable float64"):
        load(path)


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_write_changes_nothing(step, path, monkeypatch):
    def fail(*_):
        raise OSError("disk full")

    path.write_bytes(b"precious")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match="disk full"):
        save(path, EXAMPLES["scalar"]())
    assert path.read_bytes() == b"precious"
    assert list(path.parent.iterdir()) == [path]


def test_overwriting_keeps_links_and_permissions(path):
    path.write_bytes(b"old")
    path.chmod(0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    save(link, EXAMPLES["scalar"]())
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert_same(load(path), EXAMPLES["scalar"]())


def test_bad_arguments_write_nothing(path):
    density = EXAMPLES["scalar"]()
    with pytest.raises(TypeError, match="`density` must be one of"):
        save(path, [1, 2])
    with pytest.raises(TypeError, match="`path` must be"):
        save(density, path)
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda traced: save(path, traced))(density)
    with pytest.raises(ValueError, match="must be finite"):
        save(path, jax.tree.map(lambda leaf: leaf * np.nan, density))
    with pytest.raises(ValueError, match="regular file"):
        save(path.parent, density)
    with pytest.raises(FileNotFoundError, match="folder"):
        save(path / "inner", density)
    with pytest.raises(FileNotFoundError):
        load(path)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("scalar", {"version": 2, "kind": "Later"}, "version 2.*upgrade"),
        ("scalar", {"version": "one"}, "no valid format version"),
        ("scalar", {"format": None}, "not a density"),
        ("scalar", {"format": [1.0, 2.0]}, "not a density"),
        ("scalar", {"kind": "Other"}, "damaged.*kind"),
        ("scalar", {"means": None}, "damaged.*`means` is missing"),
        ("scalar", {"means": np.array([{}, {}])}, "damaged.*pickle"),
        ("scalar", {"means": ["a", "b"]}, "damaged.*float32 or float64"),
        ("scalar", {"covariances": [1.0, -1.0]}, "damaged.*positive"),
        ("triangular", {"heights": np.ones(4)}, "damaged.*unit mass"),
        ("batch", {"means": np.ones((2, 1))}, "damaged.*batch shape"),
        ("batch", {"means": np.ones((3, 2))}, "damaged.*`means` must have shape"),
    ],
)
def test_wrong_contents_are_refused(name, changes, message, path):
    with np.load(DATA / f"v1_{name}.npz") as archive, path.open("wb") as file:
        np.savez(file, **{key: value for key, value in {**archive, **changes}.items() if value is not None})
    with pytest.raises(ValueError, match=message):
        load(path)


@settings(max_examples=150)
@given(position=st.integers(0, 10**6), bit=st.integers(0, 7))
def test_truncated_or_corrupted_files_never_give_another_density(position, bit, path):
    content = bytearray((DATA / "v1_full.npz").read_bytes())
    position %= len(content)
    path.write_bytes(content[:position])
    with pytest.raises(ValueError, match=r"damaged|not a density"):
        load(path)
    content[position] ^= 1 << bit
    path.write_bytes(content)
    try:
        loaded = load(path)
    except ValueError as error:
        assert str(path) in str(error)
    else:  # Some bytes of a zip file, such as its dates, carry no data.
        assert_same(loaded, EXAMPLES["full"]())


def rewrite(path, compression=zipfile.ZIP_DEFLATED, **changes):
    """The scalar example, with the bytes of some entries replaced or added."""
    with zipfile.ZipFile(DATA / "v1_scalar.npz") as source, zipfile.ZipFile(path, "w", compression) as target:
        entries = {name: source.read(name) for name in source.namelist()}
        for name, content in (entries | {f"{name}.npy": value for name, value in changes.items()}).items():
            target.writestr(name, content)


def zeros_entry(declared, held):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (declared,)}
    )
    return header.getvalue() + bytes(8 * held)


@pytest.mark.parametrize(
    ("name", "held", "message"),
    [
        ("extra", 9 * 10**6, None),
        ("means", 9 * 10**6, "too large.*limit of 67,108,864"),
        ("means", 2, "damaged.*too short for its shape"),
        ("format", 9 * 10**6, "not a density"),
    ],
)
def test_a_small_file_takes_little_memory(name, held, message, path):
    load(DATA / "v1_scalar.npz")
    rewrite(path, **{name: zeros_entry(9 * 10**6, held)})
    tracemalloc.start()
    try:
        if message is None:
            assert_same(load(path), EXAMPLES["scalar"]())
        else:
            with pytest.raises(ValueError, match=message):
                load(path)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_the_limit_spares_what_save_wrote(path, monkeypatch):
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 10)
    density = GaussianRootMixture(np.ones(500), np.zeros(500), np.ones(500))
    save(path, density)
    assert_same(load(path), density)


def test_compression_that_cannot_be_bounded_is_refused(path):
    rewrite(path, zipfile.ZIP_BZIP2)
    with pytest.raises(ValueError, match="compressed by a method"):
        load(path)
