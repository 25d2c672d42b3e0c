"""Roughness measures, distances and reduction of a Gaussian mixture."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats

from rootmix_jax.densities.gaussian_mixture import GaussianMixture

STEP = 0.1
GRID = np.stack(np.meshgrid(*[np.arange(-11, 11, STEP)] * 2), -1).reshape(-1, 2)


def random_mixture(seed, size=4, form="full", spread=1.5):
    rng = np.random.default_rng(seed)
    factors = rng.uniform(-0.6, 0.6, (size, 2, 2))
    full = factors @ factors.mT + 0.4 * np.eye(2)
    covariances = {"full": full, "diagonal": np.einsum("raa->ra", full), "spherical": full[:, 0, 0]}[form]
    return GaussianMixture(rng.dirichlet(np.ones(size)), rng.uniform(-spread, spread, (size, 2)), covariances)


def parts(mixture):
    return list(zip(*map(np.asarray, jax.tree.leaves(mixture.with_full_covariances())), strict=True))


def derivatives(mixture, points):
    density, gradient, hessian = 0, 0, 0
    for weight, mean, covariance in parts(mixture):
        term = weight * stats.multivariate_normal(mean, covariance).pdf(points)
        precision = np.linalg.inv(np.atleast_2d(covariance))
        slope = (mean - points) @ precision
        density, gradient = density + term, gradient + term[:, None] * slope
        hessian = hessian + term[:, None, None] * (slope[:, None] * slope[..., None] - precision)
    return density, gradient, hessian


@pytest.mark.parametrize("form", ["full", "diagonal", "spherical"])
def test_measures_match_quadrature(form):
    mixture, other = random_mixture(0, form=form), random_mixture(1)
    density, gradient, hessian = derivatives(mixture, GRID)
    second, area = derivatives(other, GRID)[0], STEP**2
    assert_allclose(mixture.curvature(), (hessian**2).sum() * area, rtol=1e-10)
    assert_allclose(mixture.curvature([2, 5]), (hessian**2 * [[4, 10], [10, 25]]).sum() * area, rtol=1e-10)
    assert_allclose(mixture.l2_distance(other) ** 2, ((density - second) ** 2).sum() * area, rtol=1e-10)
    assert_allclose(mixture.l2_inner(other), density @ second * area, rtol=1e-10)
    assert_allclose(mixture.entropy(), -density @ np.log(density) * area, rtol=1e-7)
    assert_allclose(mixture.fisher_information(), (gradient.T**2 / density).sum() * area, rtol=1e-6)

    density, gradient, hessian = derivatives(mixture, np.asarray(mixture.means))
    score = gradient / density[:, None]
    log_hessian = hessian / density[:, None, None] - score[:, None] * score[..., None]
    spread = (log_hessian * mixture.with_full_covariances().covariances).sum((1, 2))
    assert_allclose(mixture.entropy_taylor(0), -mixture.weights @ np.log(density))
    assert_allclose(mixture.entropy_taylor(), -mixture.weights @ (np.log(density) + spread / 2))


def test_cubature_resolves_a_needle_in_a_wide_component():
    mixture = GaussianMixture([0.01, 0.99], [0.3, 0], [1e-8, 1])
    u = np.arange(-14, 14, 1e-3)
    x, dx = 0.3 + 2e-5 * np.sinh(u), 2e-8 * np.cosh(u)
    density, gradient, _ = derivatives(mixture, x[:, None])
    assert_allclose(mixture.entropy(), -(density * np.log(density)) @ dx, rtol=1e-9)
    assert_allclose(mixture.fisher_information(), (gradient[:, 0] ** 2 / density) @ dx, rtol=1e-9)


def test_objectives_have_first_and_second_derivatives():
    flat, unravel = ravel_pytree(GaussianMixture([0.3, 0.3, 0.4], [0, 1, 60], [1, 0.3, 2]))
    direction = np.random.default_rng(0).normal(size=flat.shape)
    objective = jax.value_and_grad(lambda flat: unravel(flat).entropy() + unravel(flat).curvature())
    both = jax.jit(lambda flat: jax.jvp(objective, (flat,), (direction,)))
    above, below = both(flat + 1e-6 * direction)[0], both(flat - 1e-6 * direction)[0]
    for exact, high, low in zip(both(flat)[1], above, below, strict=True):
        assert_allclose(exact, (high - low) / 2e-6, rtol=1e-6, atol=1e-8)


def merged(first, second):
    weight, offset = first[0] + second[0], first[1] - second[1]
    mean, covariance = ((first[0] * first[k] + second[0] * second[k]) / weight for k in (1, 2))
    return weight, mean, covariance + first[0] * second[0] / weight**2 * np.outer(offset, offset)


def runnalls_stages(mixture):
    """The textbook algorithm, which tries every pair at every step."""
    stage = parts(mixture)

    def cost(pair):
        first, second = (stage[k] for k in pair)
        joint, *singles = (w * np.linalg.slogdet(c)[1] for w, _, c in (merged(first, second), first, second))
        return joint - sum(singles)

    while len(stage) > 1:
        yield stage
        i, j = min(itertools.combinations(range(len(stage)), 2), key=cost)
        stage = [part for k, part in enumerate(stage) if k not in (i, j)] + [merged(stage[i], stage[j])]
    yield stage


@pytest.mark.thorough
@given(st.integers(0, 10**6))
def test_reduction_is_runnalls_and_keeps_the_moments(seed):
    mixture = random_mixture(seed, 14, "diagonal", spread=4)
    reduced, distance = mixture.reduce(3)
    expected = next(stage for stage in runnalls_stages(mixture) if len(stage) == 3)
    for ours, theirs in zip(
        *(sorted(s, key=lambda part: part[0]) for s in (parts(reduced), expected)), strict=True
    ):
        assert_allclose(ravel_pytree(ours)[0], ravel_pytree(theirs)[0], atol=1e-12)
    assert_allclose(reduced.mean(), mixture.mean(), atol=1e-14)
    assert_allclose(reduced.covariance(), mixture.covariance(), atol=1e-13)
    before, after = np.asarray(mixture.pdf(GRID[::3])), np.asarray(reduced.pdf(GRID[::3]))
    assert_allclose(distance, np.linalg.norm(before - after) / np.linalg.norm(before), rtol=1e-3)


def test_reduction_of_empty_and_identical_components():
    mixture = GaussianMixture([0, 0, 0, 0.5, 0.5], [9, 8, 7, 1, 1], [1, 1, 1, 2, 2])
    reduced, distance = mixture.reduce(3)
    assert reduced.covariances.shape == (3,)
    assert distance < 1e-7
    assert_allclose(reduced.variance(), 2)
    assert mixture.reduce(9).mixture.weights.shape == (5,)


@pytest.mark.thorough
@given(st.integers(0, 10**6), st.floats(0.1, 20))
def test_entropy_lies_between_its_bounds(seed, spread):
    mixture = random_mixture(seed, spread=spread)
    lower, upper = mixture.entropy_bounds()
    assert lower <= mixture.entropy() <= upper + 1e-9
    bounds = [
        sum(w * (stats.multivariate_normal(m, c).entropy() - np.log(w)) for w, m, c in stage)
        for stage in runnalls_stages(mixture)
    ]
    assert_allclose(upper, min(bounds))
    inners = [
        sum(w * stats.multivariate_normal(m, c + own).pdf(mean) for w, m, c in parts(mixture))
        for _, mean, own in parts(mixture)
    ]
    assert_allclose(lower, -mixture.weights @ np.log(inners))
