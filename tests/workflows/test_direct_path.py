"""What the `from_` calls compile, in which precision they compute, and that NumPy and JAX agree."""

import copy
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import rootmix_jax as rmx
import rootmix_jax.plot
from rootmix_jax.specs.functions.jaxprs import equations
from rootmix_jax.workflows.one_call import table

inf = np.inf
THREE, FIVE = [0.1, 0.5, 0.9], [0.05, 0.25, 0.5, 0.75, 0.95]
LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
EDGES = np.array([0, 15, 25, 35, 50, 75, 100, 150, 200, inf])
COUNTS = np.array([900, 720, 760, 1070, 1620, 1280, 1690, 870, 1090.0])
METHODS = {
    "pdf": [[5.0, 8.0]],
    "log_prob": [5.0],
    "cdf": [6.0],
    "sf": [21.0],
    "quantile": [THREE],
    "probability": [2.0, 9.0],
    "mean": [],
    "variance": [],
    "moment": [3],
    "entropy": [],
    "crps": [6.0],
    "pmf": [4],
    "gini": [],
    "lorenz": [0.5],
    "mean_between": [3.0, inf],
    "mode": [],
    "interval": [0.8],
}


def operations(fn, *arguments):
    return sum(1 for _ in equations(jax.make_jaxpr(fn)(*arguments)))


def test_few_operations_are_traced():
    skewed, tempered = (
        operations(
            lambda x, name=name: rmx.from_quantiles(LEVELS, x, lower=0, reference=name), np.arange(1.0, 24)
        )
        for name in ("skewed", "tempered")
    )
    assert skewed <= 3500 and tempered - skewed <= 425
    assert operations(lambda counts, mean: rmx.from_bins(EDGES, counts, mean=mean), COUNTS, 107.0) <= 6000


def test_eager_calls_and_their_answers_compile_nothing(tmp_path):
    """In a new process, where no earlier test has filled a cache."""
    script = f"import runpy; runpy.run_path({__file__!r})['tour']({str(tmp_path / 'saved')!r})"
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)


def tour(path):
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **details: events.append((event, details))
    )
    plt.switch_backend("Agg")
    forecasts = rmx.from_quantiles(THREE, [[0, 1, 5], [4, 7, 15], [3, 2, 1]], lower=0, rounding=1)
    solutions = [
        forecasts[1],
        rmx.from_quantiles(THREE, [4, 7, 15], lower=0, specs=[rmx.Mean(10.0), rmx.Probability(0, 2, 0.02)]),
        rmx.from_quantiles(FIVE, [0, 5, 7, 10, 18], lower=0, samples=200),
        rmx.from_bins([0, 2, 5, 10, inf], [25, 35, 28, 12], mean=5.6),
        rmx.from_moments(7, 9, 0.5, 1, lower=0),
    ]
    densities = [solution.mixture for solution in solutions]
    for density in [*densities, forecasts.mixture, rmx.pool(densities[:2])]:
        for name, arguments in METHODS.items():
            assert all(x.dtype == np.float32 for x in jax.tree.leaves(getattr(density, name)(*arguments)))
        rmx.save(path, density)
        assert_allclose(rmx.load(path).cdf(6.0), density.cdf(6.0), rtol=0)
    for solution in solutions:
        assert "SUCCESS" in str(solution) and solution.plot().lines and solution._repr_html_()
    with pytest.raises(rmx.SolveError, match=r"they conflict: .*Quantile.*Mean"):
        rmx.from_quantiles(THREE, [4, 7, 15], lower=0, specs=rmx.Mean(3.0))
    averaged = rmx.pool(forecasts.mixture, [1, 2, 0], "quantile")
    assert rmx.plot.density(averaged).lines and rmx.plot.fan(forecasts).lines
    assert [note[:19] for note in forecasts.notes] == ["Problem 2: `x` must"]
    assert 0 < float(averaged.crps(3.0)) < 3
    assert [details for event, details in events if "backend_compile" in event] == []


def every_call(gaps):
    """Quantiles with one peak preferred, bins with a mean, and moments."""
    x = gaps.cumsum()
    return (
        rmx.from_quantiles(FIVE, x, lower=0),
        rmx.from_bins([0, 2, 4, 7, 11, inf], gaps, mean=gaps @ np.array([1, 3, 5.5, 9, 17]) / gaps.sum()),
        rmx.from_moments(x[1], gaps[0], gaps[2] / 4, gaps[3]),
    )


compiled_calls = jax.jit(every_call)


@pytest.mark.thorough
@given(st.lists(st.floats(0.5, 4), min_size=5, max_size=5).map(np.array))
def test_numpy_and_compiled_answers_agree(gaps):
    for eager, compiled in zip(every_call(gaps), compiled_calls(gaps), strict=True):
        assert compiled.success and jax.tree.structure(eager) == jax.tree.structure(compiled)
        assert [(x.shape, x.dtype) for x in jax.tree.leaves(eager)] == [
            (x.shape, x.dtype) for x in jax.tree.leaves(compiled)
        ]
        x = eager.mixture.quantile(LEVELS)
        assert_allclose(compiled.mixture.cdf(x), LEVELS, atol=1e-5)
        assert_allclose(compiled.relative_information, eager.relative_information, rtol=1e-4, atol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["one", "linear", "quantile"])
def test_numpy_and_compiled_methods_agree(kind):
    both = rmx.from_quantiles(THREE, [[4, 7, 15], [0, 5, 9]], lower=0).mixture
    density = both[0] if kind == "one" else rmx.pool(both, [3, 1], kind)
    names = METHODS if kind == "one" else ["pdf", "cdf", "quantile", "crps", "variance"]
    compiled = jax.jit(lambda d: [getattr(d, name)(*METHODS[name]) for name in names])(density)
    for name, expected in zip(names, compiled, strict=True):
        assert_allclose(getattr(density, name)(*METHODS[name]), expected, rtol=1e-6, err_msg=name)


def test_draws_are_those_of_compiled_code(float32):
    density, key = rmx.from_quantiles(THREE, [0, 7, 15], lower=0).mixture, jax.random.key(3)
    assert_allclose(
        density.sample(key, 50), jax.jit(lambda d: d.sample(key, 50))(density), rtol=1e-4, atol=1e-5
    )


@pytest.mark.thorough
def test_a_large_table_is_compiled_in_float64(float32, monkeypatch):
    rows = 1.7e9 + np.array([1, 2, 3, 5, 9]) * np.linspace(1, 2, 6)[:, None]
    rows[2] = rows[2, ::-1]
    small = rmx.from_quantiles(FIVE, rows.reshape(2, 3, 5), unimodal=False)
    monkeypatch.setattr(table, "MOST_ROWS", 2)
    monkeypatch.setattr("rootmix_jax.densities.eager.MOST_ROWS", 2)
    large = rmx.from_quantiles(FIVE, rows.reshape(2, 3, 5), unimodal=False)
    assert large.status.tolist() == small.status.tolist() == [[0, 0, rmx.Status.BAD_INPUT], [0, 0, 0]]
    assert {x.dtype for x in jax.tree.leaves(large) if x.dtype.kind == "f"} == {np.dtype(np.float32)}
    below = large.mixture.cdf(rows.reshape(2, 3, 5), paired=True)
    assert below.dtype == np.float32 and np.isnan(below[0, 2]).all()
    assert_allclose(below[1], [FIVE] * 3, rtol=1e-5)


@pytest.mark.parametrize(
    "counts",
    [
        [7, 18, 28, 37, 41, 43, 44, 46, 46, 47, 48, 48, 48, 49, 50, 50, 52, 53, 55, 59, 68, 78, 89],
        [25871, 25871, 28641, 31029, 33351, 34601, 35882, 37631, 38528, 39562, 40767, 42035, 43498, 44433,
         45537, 46995, 48971, 50496, 52695, 55959, 62835, 70774, 80897],
        [*[1763] * 7, 2152, 2780, 2806, 2843, 2857, 2858, 2896, 2921, 3549, *[3938] * 7],
    ],
)  # fmt: skip
def test_counts_lie_within_their_rounding_in_the_default_precision(counts, float32):
    density = rmx.from_quantiles(LEVELS, counts, lower=0, rounding=1).mixture
    assert abs(np.asarray(density.quantile(LEVELS)) - counts).max() <= 0.5


def test_a_needle_leaves_the_next_quantile_in_its_place():
    x = [10, 20, 30, 30.00001, 60]
    assert_allclose(rmx.from_quantiles(FIVE, x).mixture.quantile(FIVE), x, rtol=1e-6)


def test_two_low_needles_leave_the_quantiles_between_them_in_place():
    p = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
    x = [4.60123, 4.99897, 5.37489, 5.77455, 6.03662, 6.28435, 6.56056, 6.86342, 7.07442, 7.19526, 7.39696]
    x += [7.46176, 7.80733, 7.82453, 8.20301, 8.58238, 8.59968, 8.92843, 9.35802, 9.7944, 10.6465, 11.3183]
    x += [12.1967]
    assert_allclose(rmx.from_quantiles(p, x, lower=0).mixture.quantile(p), x, rtol=1e-6)


def test_the_gini_coefficient_of_a_power_law_in_the_default_precision(float32):
    density, x = rmx.from_bins(EDGES, COUNTS, mean=107.0).mixture, np.r_[0, np.geomspace(1e-2, 1e14, 4001)]
    above = np.asarray(density.sf(x), float)
    assert float(density.gini()) == pytest.approx(1 - np.trapezoid(above**2, x) / 107, abs=1e-4)


FAR = {"bounds of 1e6": (0, 1e6), "bounds of 1e9": (0, 1e9), "a far origin": (1.7e9, inf)}


@pytest.mark.parametrize(("origin", "bound"), FAR.values(), ids=FAR)
def test_far_bounds_and_origins_keep_their_digits(origin, bound, float32, tmp_path):
    x = origin + np.array([1.0, 2, 3, 5, 9])
    solution = rmx.from_quantiles(FIVE, x, lower=-bound, upper=bound, unimodal=False)
    density, batch = solution.mixture, rmx.from_quantiles(FIVE, [x, x], lower=-bound, upper=bound).mixture
    assert all(isinstance(x, jax.Array) and x.dtype == np.float32 for x in jax.tree.leaves(density))
    rmx.save(tmp_path / "far", density)
    copies = pickle.loads(pickle.dumps(solution)).mixture, copy.deepcopy(density), rmx.load(tmp_path / "far")
    for one in (density, batch[1], rmx.pool(batch), *copies):
        assert_allclose(one.cdf(x), FIVE, rtol=1e-4)
    assert_allclose(density.affine(-origin, 1).quantile(FIVE), x - origin, rtol=1e-4)
    assert_allclose(np.median(density.affine(-origin, 1).sample(jax.random.key(0), 2000)), 3, atol=0.2)
    assert any("float32" in note for note in solution.notes) == (origin != 0)


@pytest.mark.thorough
def test_under_jit_in_float32_an_answer_is_right_or_has_a_status(float32):
    call = jax.jit(lambda x, bound: rmx.from_quantiles(FIVE, x, lower=-bound, upper=bound, unimodal=False))
    x = np.array([1.0, 2, 3, 5, 9])
    solution = call(1.7e9 + x, inf)
    assert solution.status == rmx.Status.LOW_PRECISION and np.isnan(solution.mixture.cdf(3.0))
    for bound in (100.0, 1e6, 1e9):
        assert_allclose(call(x, bound).mixture.quantile(FIVE), x, rtol=1e-4)


def test_numbers_beyond_the_default_precision_are_refused(float32):
    for scale in (1e40, 1e-45):
        with pytest.raises(ValueError, match="Enable float64"):
            rmx.from_quantiles(THREE, scale * np.array([1, 2, 4]))


def test_the_informations_agree_with_quadrature():
    for solution in rmx.from_quantiles(FIVE, [1, 2, 5, 6, 9]), rmx.from_bins([0, 1, 2, 5], [3, 1, 4]):
        base = solution.mixture.base
        w = np.linspace(*np.clip(base.quantile([0, 1]), -9, 9), 200_001)
        root, normal = np.sqrt(np.asarray(base.pdf(w))), stats.norm.pdf(w)
        assert_allclose(solution.fisher_information, 4 * np.trapezoid(np.gradient(root, w) ** 2, w), 1e-3)
        relative = 4 * np.trapezoid(normal * np.gradient(root / np.sqrt(normal), w) ** 2, w)
        assert_allclose(solution.relative_information, relative, 1e-3)


def test_the_mode_that_is_achieved_is_the_density_s():
    solution = rmx.from_quantiles(THREE, [4, 7, 15], lower=0)
    assert_allclose(solution.achieved[1], solution.mixture.mode(), rtol=5e-3)


GRADIENTS = {
    "bins": (
        lambda t: rmx.from_bins(jnp.append(t[:3], inf), t[3:6], mean=t[6]),
        [0.5, 2, 5, 30, 45, 25, 4.3],
    ),
    "moments": (lambda t: rmx.from_moments(*t[:4], lower=t[4]), [1, 4, 0.5, 1, -2.5]),
    "draws": (
        lambda t: rmx.from_quantiles(FIVE, t[:5], samples=t[5], unimodal=False),
        [1, 3, 3.6, 6, 9, 3000],
    ),
    "one peak": (lambda t: rmx.from_quantiles(FIVE, t), [12, 24.2, 36, 39, 44]),
}


@pytest.mark.thorough
@pytest.mark.parametrize(("call", "numbers"), GRADIENTS.values(), ids=GRADIENTS)
def test_compiled_gradients_agree_with_differences_on_numpy(call, numbers):
    def score(numbers):
        solution = call(numbers)
        return solution.mixture.quantile(0.4) + solution.relative_information

    numbers = np.array(numbers, float)
    steps = 1e-5 * np.diag(numbers)
    differences = [(score(numbers + step) - score(numbers - step)) / (2e-5) for step in steps]
    assert_allclose(
        jax.jit(jax.grad(score))(numbers) * numbers, differences, atol=2e-3 * abs(np.array(differences)).max()
    )


@pytest.mark.thorough
@pytest.mark.long_running
def test_a_large_vmap_in_float32_finds_johnson_s_curve(float32):
    skewness = np.linspace(-1.5, 1.5, 600)
    solutions = jax.jit(jax.vmap(lambda s: rmx.from_moments(0.0, 1.0, s, 3 * s**2 + 1)))(skewness)
    assert solutions.relative_information.max() < 1e-3
