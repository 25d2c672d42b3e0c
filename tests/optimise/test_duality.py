"""The duality gap against exact values, and the search that it ends and guides."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import rootmix_jax as rmx
from benchmarks import optimum, reference
from rootmix_jax.optimise.duality import Hamiltonian, Mesh
from rootmix_jax.optimise.problem import Optimum
from rootmix_jax.solver.penalties import set_up
from rootmix_jax.solver.request import make_request
from rootmix_jax.specs.reading import AXES

QUARTIC_GROUND_STATE = 1.0603620904
VARIANCE, INFORMATION = 3**-0.5, 3**0.5
"""Of the Gaussian with E x⁴ = 1. As I falls with the square root of that moment, its multiplier is I / 2."""


@jax.jit
def at_the_gaussian(shares, means, stds, narrowing=1.0):
    """In the caller's units: whether the gap is below each share, and the additions."""
    setup = set_up(
        make_request(rmx.Moment(4, 1.0), 1, rmx.GaussianFamily(resolution=0.01), "fisher", *[None] * 6)
    )
    problem, scale = setup.problem, setup.placement.units[AXES][1]
    variance = 2 * VARIANCE * narrowing / scale**2
    parameters = problem.chart.encode(rmx.GaussianRootMixture(jnp.ones(1), jnp.zeros(1), variance[None]))
    point = Optimum(parameters, jnp.ones(1), problem(parameters).cost)
    point = point._replace(multipliers=INFORMATION / 2 * scale**6 / problem.multiplier_units(point))
    hamiltonian = Hamiltonian.of(Mesh.of(problem, jnp.array(20.0)), problem, point)
    gains, amplitudes = hamiltonian.additions(means / scale, stds / scale)
    return jax.vmap(hamiltonian.has_gap_below)(shares), gains / scale**2, amplitudes


MEANS, STDS = np.array([0.8, 0.0, 2.0]), np.array([0.4, 0.3, 0.5])


def test_the_gap_is_that_of_the_quartic_oscillator(precision):
    bound = QUARTIC_GROUND_STATE * (16 * INFORMATION / 2) ** (1 / 3) - INFORMATION / 2
    gap = 1 - bound / INFORMATION
    is_below, *_ = at_the_gaussian(gap * np.array([0.0, 0.97, 1.03]), MEANS, STDS, 1.0)
    assert is_below.tolist() == [False, False, True]


def test_a_root_that_the_mesh_cannot_resolve_proves_nothing():
    assert not at_the_gaussian(np.array([0.1, 1.0, 100.0]), MEANS, STDS, 3e-3)[0].any()


def test_additions_agree_with_quadrature():
    x = np.linspace(-8, 8, 8001)
    root = np.sqrt(stats.norm.pdf(x, 0, VARIANCE**0.5))

    def form(u, v):
        slopes = np.gradient(u, x) * np.gradient(v, x)
        return integrate.trapezoid(4 * slopes + INFORMATION / 2 * (x**4 - 3) * u * v, x)

    bumps = np.sqrt(stats.norm.pdf(x, MEANS[:, None], STDS[:, None] / 2**0.5))
    best = np.array([max(-form(bump, root) / form(bump, bump), 0.0) for bump in bumps])
    _, gains, amplitudes = at_the_gaussian(np.zeros(3), MEANS, STDS, 1.0)
    assert best[0] > 0.01
    np.testing.assert_allclose(amplitudes, best, rtol=0.03)
    np.testing.assert_allclose(gains, best**2 * [form(bump, bump) for bump in bumps], rtol=0.05)


def test_a_small_gap_ends_the_search_unless_starts_are_given(capfd):
    def descents(**options):
        specs = reference.specs_of("fourth_moment")
        solution = rmx.solve(specs, 3, family=optimum.FAMILY, progress=True, **options)
        jax.effects_barrier()
        assert solution.fisher_information == pytest.approx(1.681203, rel=1e-4)
        printed = capfd.readouterr().err
        assert printed.startswith("descent 1: ")
        return printed.count("descent")

    assert descents() == 1 + 1  # and the polish
    assert descents(starts=7) == 7 + 1


@pytest.mark.thorough
@pytest.mark.parametrize("index", [33, 35])
def test_every_key_finds_the_far_sliver_of_the_best_of_many_starts(index):
    specs = reference.specs_from(list(optimum.random_problems(0))[index])
    excess, _ = optimum.excesses(specs, 3)
    assert excess.max() <= optimum.GOOD
    assert rmx.solve(specs, 3, family=optimum.FAMILY).at_reach
