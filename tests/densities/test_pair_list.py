import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rootmix_jax.densities.gaussian_root import GaussianRootMixture

SIZE = 40


def scattered(seed, form="full"):
    """Weights, sizes and orientations that differ widely."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(SIZE, 2, 2)) * np.exp(rng.normal(size=(SIZE, 1, 1)))
    full = factors @ factors.mT + 0.01 * np.eye(2)
    covariances = {"full": full, "diagonal": np.einsum("raa->ra", full), "spherical": full[:, 0, 0]}[form]
    return GaussianRootMixture(np.exp(3 * rng.normal(size=SIZE)), rng.uniform(0, 40, (SIZE, 2)), covariances)


def shares(root):
    """o / Z for all ordered pairs."""
    weights, means, covariances = map(np.asarray, jax.tree.leaves(root.with_full_covariances()))
    sums, offsets = covariances[:, None] + covariances, means[:, None] - means
    distances = np.einsum("ija,ijab,ijb->ij", offsets, np.linalg.inv(sums), offsets)
    masses = np.outer(weights, weights) * np.exp(-distances / 2) / np.sqrt(np.linalg.det(sums))
    return masses / masses.sum()


def as_matrix(pairs):
    """How often each ordered pair is counted."""
    counts = np.zeros((SIZE, SIZE))
    np.add.at(counts, (np.asarray(pairs.first), np.asarray(pairs.second)), np.asarray(pairs.counts))
    return (counts + counts.T) / 2


@given(st.integers(0, 10**6), st.floats(-14, -6), st.sampled_from(["full", "diagonal", "spherical"]))
def test_threshold_finds_exactly_the_heavy_pairs(seed, exponent, form):
    root, threshold = scattered(seed, form), 10**exponent
    pairs, exact = root.pairs(threshold=threshold), shares(root)
    is_kept = (2 * exact >= threshold) | np.eye(SIZE, dtype=bool)
    assert_allclose(as_matrix(pairs), is_kept)
    assert_allclose(pairs.dropped_mass, exact[~is_kept].sum(), atol=threshold)


@pytest.mark.parametrize("budget", [SIZE, 100, 10**6])
def test_budget_keeps_the_heaviest_pairs_under_jit(budget):
    root = scattered(0)
    pairs, exact = jax.jit(lambda root: root.pairs(budget=budget))(root), shares(root)
    assert len(pairs.first) == min(budget, SIZE * (SIZE + 1) // 2)
    assert set(as_matrix(pairs).ravel()) <= {0, 1}
    crosses = np.sort(exact[np.triu_indices(SIZE, 1)])[::-1]
    assert_allclose(pairs.dropped_mass, 2 * crosses[budget - SIZE :].sum(), atol=1e-14)


def test_neighbours_are_judged_by_overlap_with_and_without_jit():
    root = scattered(1, "diagonal")
    exact = shares(root)
    closeness = exact / np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    is_kept = closeness >= np.sort(closeness)[:, [-3]]
    is_kept |= is_kept.T
    eager = root.pairs(neighbours=2)
    assert len(eager.first) == np.triu(is_kept).sum()
    for pairs in eager, jax.jit(lambda root: root.pairs(neighbours=2))(root):
        assert_allclose(as_matrix(pairs), is_kept)
        assert_allclose(pairs.dropped_mass, exact[~is_kept].sum(), atol=1e-14)


def test_no_overlap_keeps_the_squares():
    root = GaussianRootMixture([1, 2], [0, 2], [2, 2])
    pairs = root.pairs(neighbours=0)
    mixture = root.expand(pairs)
    assert_allclose(jax.tree.leaves(mixture), [[0.2, 0.8], [0, 2], [1, 1]])
    assert_allclose(pairs.dropped_mass, 4 / (4 + 5 * np.exp(0.5)))


@pytest.mark.thorough
def test_a_chain_keeps_its_information_with_few_pairs():
    rng = np.random.default_rng(0)
    root = GaussianRootMixture(rng.uniform(0.5, 1.5, 500), np.arange(500), rng.uniform(0.2, 0.5, 500))
    pairs = root.pairs(threshold=1e-13)
    assert len(pairs.first) < 8 * 500
    value, gradient = jax.jit(jax.value_and_grad(GaussianRootMixture.fisher_information))(root, pairs)
    exact, exact_gradient = jax.jit(jax.value_and_grad(GaussianRootMixture.fisher_information))(root)
    assert_allclose([value, root.fisher_matrix(pairs), root.tandem(pairs).axis_fisher], exact, rtol=1e-8)
    assert_allclose(gradient.means, exact_gradient.means, atol=1e-9)
    assert_allclose(root.expand(pairs).pdf([3.3, 250]), root.pdf([3.3, 250]), rtol=1e-8)


def test_a_root_without_close_pairs_inside_a_trace():
    root = GaussianRootMixture([1, 0, 1], [0, 500, 1000], [2, 2, 2])
    assert_allclose(jax.jit(lambda: root.fisher_information(root.pairs(threshold=1e-9)))(), 1)


def test_bad_requests_are_refused():
    root = GaussianRootMixture([1, 2], [0, 2], [2, 2])
    for rule in {}, {"budget": 3, "neighbours": 1}:
        with pytest.raises(ValueError, match="exactly one"):
            root.pairs(**rule)
    with pytest.raises(ValueError, match="`threshold` must be one number"):
        root.pairs(threshold=0)
    with pytest.raises(ValueError, match="`budget` must be at least 2"):
        root.pairs(budget=1)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda root: root.pairs(threshold=1e-9))(root)
    with pytest.raises(ValueError, match="one list for 40 components"):
        scattered(0).expand(root.pairs(neighbours=0))
    with pytest.raises(TypeError, match="`pairs` must come from"):
        root.expand(1e-9)
