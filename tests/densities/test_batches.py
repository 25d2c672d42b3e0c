"""Indexing a batch, and pairing its densities with points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rootmix_jax as rmx

CENTRES = np.arange(1.0, 7).reshape(2, 3)
# How to make one density from a number, and SciPy's batch of the same.
FAMILIES = {
    "gaussian": (lambda c: rmx.GaussianMixture([1], c[None], [4]), stats.norm(CENTRES[..., None], 2)),
    "root": (lambda c: rmx.GaussianRootMixture([3], c[None], [8]), stats.norm(CENTRES[..., None], 2)),
    "hats": (
        lambda c: rmx.TriangularMixture(c * jnp.array([0.0, 9]), [1, 1]),
        stats.uniform(0, 9 * CENTRES[..., None]),
    ),
}


def batch_of(name):
    return jax.vmap(jax.vmap(FAMILIES[name][0]))(CENTRES)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", FAMILIES)
def test_paired_methods_give_each_density_its_own_points(name, x64):
    x, truth = np.random.default_rng(0).uniform(0.05, 0.95, (2, 3, 4)), FAMILIES[name][1]
    methods = {
        "pdf": truth.pdf,
        "log_prob": truth.logpdf,
        "cdf": truth.cdf,
        "sf": truth.sf,
        "quantile": truth.ppf,
    }
    with jax.enable_x64(x64):
        batch = batch_of(name)
        for method in list(methods)[: 2 if name == "root" else None]:
            found = getattr(batch, method)(x, paired=True)
            np.testing.assert_allclose(found, methods[method](x), 1e-11 if x64 else 1e-4)
        assert batch.pdf(x).shape == (2, 3, 2, 3, 4)
        assert batch.pdf(x[..., 0], paired=True).shape == batch.batch_shape == (2, 3)
        assert batch[0, 0].pdf(x, paired=True).shape == x.shape


def test_paired_points_of_a_vector_density():
    batch = jax.vmap(lambda mean: rmx.GaussianMixture([1], mean[None], [1]))(CENTRES)
    np.testing.assert_allclose(batch.log_prob(CENTRES + 1, paired=True), [3 * stats.norm.logpdf(1)] * 2)
    for points in (np.zeros(3), np.zeros((1, 3)), np.zeros((3, 2, 3))):
        with pytest.raises(ValueError, match=r"batch shape: \(2, ..., 3\)"):
            batch.log_prob(points, paired=True)
    with pytest.raises(ValueError, match="batch shape"):  # one point, although it is as long as the batch
        batch[[0, 1, 1]].log_prob(np.zeros(3), paired=True)


@given(st.sampled_from([1, -1, (0, 2), (..., 1), slice(1, None), [1, 0], CENTRES > 2, None, slice(0)]))
def test_a_batch_is_indexed_like_an_array(index):
    chosen = batch_of("gaussian")[index]
    assert chosen.batch_shape == CENTRES[index].shape
    np.testing.assert_array_equal(chosen.means, CENTRES[index][..., None])


@pytest.mark.parametrize("name", FAMILIES)
def test_indices_stop_at_the_batch(name):
    batch = batch_of(name)
    one = jax.jit(lambda i: batch[i, 2])(1)
    assert one.pdf(1.0) == pytest.approx(FAMILIES[name][1].pdf(1.0)[1, 2, 0])
    assert [row.batch_shape for row in batch] == [(3,), (3,)]
    assert one.batch_shape == () and bool(one) and bool(batch) and bool(batch[:0])
    for index in (2, (0, 0, 0)):
        with pytest.raises(IndexError):
            batch[index]
    for use in (iter, lambda density: density[0]):
        with pytest.raises(TypeError, match="one density"):
            use(one)
