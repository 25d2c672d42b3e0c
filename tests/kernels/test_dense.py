import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from rootmix_jax.kernels import dense
from rootmix_jax.kernels.components import Components


def random_root(size, dimension, form):
    rng = np.random.default_rng(size)
    factors = rng.normal(size=(size, dimension, dimension))
    full = factors @ factors.mT / dimension + 0.3 * np.eye(dimension)
    covariances = {"full": full, "diagonal": np.einsum("raa->ra", full), "spherical": full[:, 0, :1]}[form]
    return Components(rng.uniform(0.1, 1, size), rng.normal(size=(size, dimension)), covariances)


def reference(root):
    """The Fisher matrix and log Z by NumPy's linear algebra, over all ordered pairs."""
    matrices = np.asarray(root.matrices)
    sums, offsets = matrices[:, None] + matrices, root.means[:, None] - root.means
    precisions = np.linalg.inv(sums)
    slopes = np.einsum("ijab,ijb->ija", precisions, offsets)
    overlaps = np.exp(-(slopes * offsets).sum(-1) / 2) / np.sqrt(np.linalg.det(2 * np.pi * sums))
    masses = np.outer(root.weights, root.weights) * overlaps
    terms = precisions - slopes[..., None] * slopes[..., None, :]
    return 4 * np.tensordot(masses, terms) / masses.sum(), np.log(masses.sum())


def random_direction(root):
    direction = jax.tree.map(lambda leaf: np.random.default_rng(1).normal(size=leaf.shape), root)
    return (
        direction._replace(covariances=direction.covariances + direction.covariances.mT)
        if root.is_full
        else direction
    )


def moved(root, direction, step):
    return jax.tree.map(lambda leaf, change: leaf + step * change, root, direction)


value_and_grad = jax.jit(jax.value_and_grad(dense.fisher_information))


@pytest.mark.parametrize(
    ("size", "dimension", "form"),
    [(34, 3, "full"), (35, 4, "diagonal"), (33, 2, "spherical"), (33, 6, "full")],
)
def test_value_and_gradient_match_numpy(size, dimension, form):
    root = random_root(size, dimension, form)
    direction, (value, gradient) = random_direction(root), value_and_grad(root)
    assert_allclose(
        [value, jax.jit(dense.fisher_information)(root)], np.trace(reference(root)[0]), rtol=1e-12
    )
    above, below = (np.trace(reference(moved(root, direction, step))[0]) for step in (1e-6, -1e-6))
    assert_allclose(sum(map(np.vdot, gradient, direction)), (above - below) / 2e-6, rtol=1e-6)


def test_matrix_and_mass_match_numpy_across_blocks():
    root = random_root(400, 2, "full")
    matrix, log_mass = reference(root)
    assert_allclose(jax.jit(dense.fisher_matrix)(root), matrix, atol=1e-12)
    assert_allclose(jax.jit(dense.log_mass)(root), log_mass)


def test_second_derivatives_match_differences():
    root = random_root(33, 2, "full")
    direction = random_direction(root)
    both = jax.jit(lambda root: jax.jvp(value_and_grad, (root,), (direction,)))
    above, below = (both(moved(root, direction, step))[0] for step in (1e-6, -1e-6))
    jax.tree.map(
        lambda exact, a, b: assert_allclose(exact, (a - b) / 2e-6, atol=1e-7), both(root)[1], above, below
    )


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_float32_with_extreme_units_far_pairs_and_no_weight(scale):
    root = random_root(34, 3, "full")
    root.means[0], root.means[1], root.weights[2] = 1e6, root.means[3], 0
    with jax.enable_x64(False):
        value, gradient = value_and_grad(
            Components(root.weights, root.means * scale, root.covariances * scale**2)
        )
    assert_allclose(float(value) * scale**2, np.trace(reference(root)[0]), rtol=1e-5)
    assert all(np.isfinite(leaf).all() for leaf in gradient)


@pytest.mark.parametrize("dimension", [3, 10])
def test_five_thousand_components_and_their_gradient_fit_in_memory(dimension):
    shapes = (5000,), (5000, dimension), (5000, dimension, dimension)
    root = Components(*(jax.ShapeDtypeStruct(shape, float) for shape in shapes))
    assert value_and_grad.lower(root).compile().memory_analysis().temp_size_in_bytes < 200e6
