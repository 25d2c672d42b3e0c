import inspect

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import rootmix_jax as rmx


def test_each_density_gets_its_own_compiled_method():
    for mean in (0.0, 1.0, 2.0):
        mixture, root = rmx.GaussianMixture([1], [mean], [1]), rmx.GaussianRootMixture([1], [mean], [2])
        assert jax.jit(mixture.pdf)(0.5) == pytest.approx(stats.norm.pdf(0.5, mean))
        assert jax.jit(root.log_prob)(0.5) == pytest.approx(stats.norm.logpdf(0.5, mean))
    assert jax.jit(rmx.TriangularMixture([0, 2], [1, 1]).cdf)(0.5) == pytest.approx(0.25)


def test_a_method_of_a_traced_density_can_be_jitted_twice():
    def twice(mean):
        mixture = rmx.GaussianMixture([1.0], mean[None], [1.0])
        return jax.jit(mixture.log_prob)(0.0) + jax.jit(mixture.log_prob)(1.0)

    assert jax.jit(jax.grad(twice))(np.array(2.0)) == pytest.approx(-3.0)


def test_methods_are_still_pytrees_with_their_documentation():
    traces = []

    @eqx.filter_jit
    def at_zero(pdf):
        traces.append(None)
        return pdf(0.0)

    for mean in (0.0, 1.0):
        mixture = rmx.GaussianMixture([1], [mean], [1])
        assert at_zero(mixture.pdf) == pytest.approx(stats.norm.pdf(mean))
    assert len(traces) == 1
    assert mixture.pdf.__doc__ == rmx.GaussianMixture.pdf.__doc__
    assert list(inspect.signature(mixture.moment).parameters) == ["order", "central"]
