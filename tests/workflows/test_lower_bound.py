import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy.stats import norm

import rootmix_jax as rmx
from benchmarks.reference import PROBLEMS, specs_of
from rootmix_jax.convex.programme import Chain, Programme, unlimited
from rootmix_jax.specs.base import Constraint, Spec
from rootmix_jax.workflows.lower_bound import certificate

inf = np.inf
STANDARD = [rmx.Mean(0.0), rmx.Variance(1.0)]


def assert_tight(bound, least, within=1e-3):
    """References are rounded to five digits or more."""
    assert least * (1 - within) < bound.value < least * (1 + 1e-5)
    assert 0 < bound.error < within * least


@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name, problem in PROBLEMS.items() if problem["attained"]])
def test_reference_minima(name):
    assert_tight(rmx.lower_bound(specs_of(name)), PROBLEMS[name]["minimum"])


@pytest.mark.thorough
def test_a_minimum_that_is_not_attained_is_approached_as_the_window_grows():
    problem = PROBLEMS["paper_values"]
    default, wide = (rmx.lower_bound(specs_of("paper_values"), window) for window in (None, (-3e3, 3e3)))
    assert wide.value < default.value < min(problem["best_known"].values())
    assert wide.value == pytest.approx(problem["minimum"], rel=1e-3)
    assert wide.window == (-3e3, 3e3)


@pytest.mark.thorough(but=["specs7-None-free-1000000000000.0"])
@pytest.mark.parametrize(
    ("specs", "window", "edges", "least"),
    [
        ([], (-1, 1), "zero", np.pi**2),
        ([], (0, 1), ("free", "zero"), np.pi**2),
        ([rmx.Probability(0, 1, 0.5)], [(0, 1), (2, 4)], "zero", 2.5 * np.pi**2),
        ([rmx.Mean(1.0)], (0, inf), "zero", 7.57442),
        ([rmx.Mean(1.0)], (0, inf), "free", 0.62663),
        ([rmx.Expectation(jnp.abs, 1.0)], None, "free", 0.62663),
        ([rmx.Moment([1, 2], [5e6, 25e12 + 4])], None, "free", 0.25),
        ([rmx.Variance(rmx.Between(1e-13, 1e-12))], None, "free", 1e12),
        ([*STANDARD, *STANDARD, rmx.Skewness(0.6), rmx.ExcessKurtosis(-0.2)], None, "free", 1.550144),
        ([rmx.Quantile([0.75, 0.25, 0.5], [2, -1, 0])], None, "free", 0.349002),
        ([rmx.Support(-1, 1)], None, "free", 7.83377),
        (
            [rmx.Histogram([-inf, -2, -1, 0, 1, 2, inf], [0.05, 0.3, 0.15, 0.1, 0.35, 0.05])],
            None,
            "free",
            3.105404,
        ),
    ],
)
def test_exact_answers(specs, window, edges, least):
    assert_tight(rmx.lower_bound(specs, window, edges=edges), least)


def test_the_uniform_density_has_none():
    assert rmx.lower_bound([], (0, 1)).value == 0


@pytest.mark.thorough
def test_hubers_least_favourable_density():
    x = np.linspace(-1.5, 1.5, 61)
    assert_tight(rmx.lower_bound(rmx.Value(x, rmx.AtLeast(0.9 * norm.pdf(x)))), 1 / 1.48985)


@pytest.mark.thorough
def test_bins_far_narrower_than_the_scale():
    """Two distant bins share the mass equally, so each is a single bin with twice its mass."""
    apart = rmx.lower_bound(rmx.Probability([0, 100], [1e-3, 100.001], [0.4, 0.4]))
    assert apart.value == pytest.approx(1e6 * rmx.lower_bound(rmx.Probability(0, 1, 0.8)).value, rel=1e-3)


def test_float32_changes_nothing(float32):
    assert_tight(rmx.lower_bound([rmx.Moment([1, 2], [5e6, 25e12 + 4])]), 0.25)


@pytest.mark.thorough
def test_a_tiny_mass_with_an_open_upper_limit_is_kept():
    """Beyond 20 the Gaussian has no mass to speak of, so the sliver takes 4e-4 of the variance."""
    free, bound = (
        rmx.lower_bound([*STANDARD, rmx.Probability(20, inf, rmx.AtLeast(mass))]) for mass in (0.0, 9e-7)
    )
    assert_tight(free, 1.0)
    assert 1 / (1 - 20**2 * 9e-7) < bound.value < 1 / (1 - 25**2 * 9e-7)


class Heights(Spec):
    """A caller's own specification, which gives no hints: the sum of the density at two points."""

    x: np.ndarray
    target: np.ndarray

    def event_shapes(self):
        return {(): ()}

    def achieved(self, candidate, frame):
        return candidate.pdf(frame.standardise(self.x)).sum() / frame.scale

    def constraint(self, frame):
        measure = Partial(lambda z, candidate: candidate.pdf(z).sum(), frame.standardise(self.x))
        return Constraint(measure, self.target * frame.scale, self.target * frame.scale, linear=True)


def test_a_new_linear_specification_has_a_bound():
    """Twice the height f(0) = 1 is met by the Laplace density exp(−2 |x|), whose Fisher information is 4."""
    assert_tight(rmx.lower_bound(Heights(np.zeros(2), np.array(2.0)), (-9, 13)), 4.0)


@pytest.mark.thorough
@given(st.integers(0, 10**6))
def test_any_multipliers_prove_a_bound(seed):
    """On four nodes, against heights that meet the constraints by construction."""
    random = np.random.default_rng(seed)
    masses, means, heights = random.uniform(0.5, 2, 4), random.normal(size=(2, 4)), random.uniform(0.1, 1, 4)
    heights /= np.sqrt(masses @ heights**2)
    forms = np.stack([masses * np.vstack([np.ones(4), means]), np.zeros((3, 4))], 1)
    limits = forms[:, 0] @ heights**2 + np.array([[0.0, -0.1, -inf], [0.0, 0.0, 0.2]])
    chain = Chain(np.zeros((3, 4)), np.zeros(4, bool), np.tile(unlimited(), 4))
    objective = np.array([[0, 0, 0, 0], [-1, -1, -1, 0.0]])
    programme = Programme(objective, forms[0], forms, limits, heights, heights > 0, chain)
    best, error = certificate.bound_from(programme, *jax.device_get(certificate._minimised(programme)), 0.0)
    other, _ = certificate.bound_from(programme, heights, random.normal(size=7), 0.0)
    assert error < 1e-4
    assert other <= best + error <= (np.diff(heights) ** 2).sum() + 1e-4


def statements_about(mixture, centre, scale, slack):
    """Specifications of many kinds that the mixture meets."""
    x = centre + scale * np.array([-0.8, 0.1, 0.9])

    def band(value, size):
        return rmx.Between(np.asarray(value - slack * size), np.asarray(value + 2 * slack * size))

    values, mass, fourth = mixture.pdf(x), mixture.probability(x[0], x[1]), mixture.moment(4, central=True)
    return [
        rmx.Mean(mixture.mean()),
        rmx.Variance(band(mixture.variance(), scale**2)),
        rmx.Moment(4, rmx.AtMost(fourth * (1 + slack)), central=True),
        rmx.Value(x, band(values, values)),
        rmx.Probability(x[0], x[1], band(mass, mass * (1 - mass))),
        rmx.Quantile(0.9, band(mixture.quantile(0.9), scale)),
    ]


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["triangles", "gaussians"])
@settings(max_examples=8)
@given(st.integers(0, 10**6), st.floats(-6, 6), st.floats(-1e3, 1e3), st.sampled_from([0.0, 0.02, 0.2]))
def test_never_above_a_feasible_density(family, seed, log_scale, offset, slack):
    random, scale = np.random.default_rng(seed), 10**log_scale
    root = rmx.GaussianRootMixture(
        random.uniform(0.2, 1, 3), random.normal(size=3), random.uniform(0.3, 2, 3)
    )
    root = root.affine(offset * scale, scale)
    specs = statements_about(root.expand(), offset * scale, scale, slack)
    bound = rmx.lower_bound(specs)
    assert bound.value <= root.fisher_information()
    if family == "gaussians":
        gaussian = rmx.solve(specs, 4, init=root)
        assert bound.value <= gaussian.fisher_information <= (1 + 1e-6) * root.fisher_information()
        assert bound.window[0] <= gaussian.centre - gaussian.reach
    else:
        triangular = rmx.solve(specs, 120, family=rmx.TriangularFamily((-inf, inf)))
        assert bound.value <= triangular.fisher_information < 1.02 * bound.value
        assert triangular.root.knots[-1] <= bound.window[1]


@pytest.mark.thorough
def test_covers_the_leak_that_solve_allows_in_an_empty_bin():
    specs = [rmx.Probability([-inf, 1.0], [0.0, inf], [0.0, 0.0])]
    solution = rmx.solve(specs, 80, family=rmx.TriangularFamily((-1, 2)))
    assert rmx.lower_bound(specs).value <= solution.fisher_information < 4 * np.pi**2
    assert rmx.lower_bound(specs, tol=1e-10).value == pytest.approx(4 * np.pi**2, rel=2e-3)


def test_vector_densities():
    covariance = np.array([[2.0, 0.5], [0.5, 1.0]])
    bound = rmx.lower_bound([rmx.Mean([1.0, 2.0]), rmx.Covariance(covariance)])
    assert bound == (pytest.approx(np.trace(np.linalg.inv(covariance))), 0, None)
    assert rmx.lower_bound(rmx.Variance(rmx.AtMost([2.0, 4.0]))).value == 0.75


@pytest.mark.parametrize(
    ("specs", "options", "message"),
    [
        ([*STANDARD, rmx.Derivative(0.0, 0.1)], {}, r"specs\[2\].*Derivative"),
        ([rmx.Custom(lambda mixture: mixture.pdf(0.0), 0.3)], {}, "linear in the density"),
        ([rmx.Variance(1.0), rmx.Value(0.0, 0.3)], {}, "the mean is fixed"),
        ([rmx.Variance(1.0)], {"window": (0, inf)}, "the mean is fixed"),
        ([rmx.Mean(0.0), rmx.Variance(rmx.AtMost(1.0)), rmx.Skewness(1.0)], {}, "the variance are fixed"),
        ([rmx.Mean([0.0, 0.0]), rmx.Skewness([1.0, 0.0])], {}, "vector density"),
        ([rmx.Mean([0.0, 0.0])], {"window": (0, 1)}, "`window` is for scalar"),
        ([rmx.Mean(0.0)], {}, "fix no scale"),
        ([*STANDARD, rmx.Probability(3, inf, 0.4)], {}, "no density on the window"),
        ([rmx.Mean(2.0)], {"window": (0, 1)}, "no density on the window"),
        ([rmx.Expectation(jnp.log, 0.0)], {"window": (-1, 3)}, "not finite at"),
        (STANDARD, {"window": (1, 0)}, "`window`: each lower end"),
        (STANDARD, {"tol": 0}, "`tol` must be"),
    ],
)
def test_refusals(specs, options, message):
    with pytest.raises(ValueError, match=message):
        rmx.lower_bound(specs, **options)


def test_traced_numbers_are_refused():
    with pytest.raises(TypeError, match="concrete numbers"):
        jax.jit(lambda v: rmx.lower_bound(rmx.Variance(v)).value)(1.0)
