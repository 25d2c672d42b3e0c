import dataclasses
import io

import jax
import matplotlib
import numpy as np
import pytest
from scipy import stats

import rootmix_jax as rmx
from rootmix_jax.specs.base import Spec

matplotlib.use("Agg")
import matplotlib.pyplot as plt

LINE = rmx.GaussianMixture([0.4, 0.6], [-1, 1], [0.5, 1])
PLANE = rmx.GaussianMixture([0.5, 0.5], [[0, 0], [2, 1]], [[[1, 0.5], [0.5, 1]], [[0.5, -0.2], [-0.2, 0.6]]])
SPACE = rmx.GaussianMixture([1], [[0, 10, 20]], [[1, 4, 9]])
DRAWS = np.random.default_rng(0).normal(size=(200, 3))


class Unknown(Spec):
    target = None
    event_shapes = achieved = constraint = lambda *_: None


@pytest.fixture(autouse=True)
def no_show_and_no_figures_left(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def solution():
    return rmx.solve(rmx.Quantile([0.1, 0.5, 0.9], [1.0, 2.0, 5.0]), 3)


@pytest.fixture
def draw(solution):
    """Plot a mixture and specifications as if a solve had returned them, which spares compiling one each."""

    def draw(mixture, *specs, **options):
        axes = dataclasses.replace(solution, mixture=mixture, specs=specs).plot(**options)
        np.ravel(axes)[0].figure.savefig(io.BytesIO(), format="raw", dpi=30)
        return axes

    return draw


def lines(ax, gid):
    return [line.get_data() for line in ax.lines if line.get_gid() == gid]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_curve_is_the_density_and_the_components_add_up_to_it(solution):
    given = plt.subplots()[1]
    assert solution.plot(given) is given
    ((x, heights),) = lines(given, "density")
    np.testing.assert_allclose(heights, solution.mixture.pdf(x), rtol=1e-10)
    np.testing.assert_allclose(sum(y for _, y in lines(given, "component")), heights, atol=1e-3)
    assert [text.get_text() for text in given.texts] == ["10%", "50%", "90%"]
    assert [text.xy[0] for text in given.texts] == [1, 2, 5]
    assert not given.get_title("right")


def test_a_caption_on_a_steep_flank_stays_at_the_top_of_its_line():
    solution = rmx.from_quantiles([0.1, 0.5, 0.9], [4, 7, 15], lower=0)
    first = solution.plot(plt.subplots()[1]).texts[0]
    assert first.get_horizontalalignment() == "right"
    np.testing.assert_allclose(first.xy, [4, solution.mixture.pdf(4.0)], rtol=1e-6)


def test_every_scalar_specification_is_drawn_and_others_are_skipped(draw):
    specs = [
        rmx.Value([0, 1], [0.2, 0.3]),
        rmx.Value([0, 1], rmx.Between([0.1, 0.1], [0.3, np.inf])),
        rmx.Value(np.linspace(-2, 2, 40), rmx.AtLeast(0.05)),
        rmx.Derivative([-2, 2], rmx.AtMost(0.2)),
        rmx.Derivative(1.0, 0.0, order=2),
        rmx.Mean(rmx.AtLeast(0.0)),
        rmx.Quantile([0.1, 0.9], rmx.Between([-np.inf, 1], [0, 2])),
        rmx.Probability([-np.inf, 2], [-2, np.inf], 0.1, union=True),
        rmx.Support(-4, np.inf),
        rmx.Histogram([-np.inf, 0, 1, np.inf], [4, 3, 3]),
        rmx.Samples(DRAWS[:, 0]),
    ]
    shown = set(legend(draw(LINE, *specs, rmx.Near(LINE, 0.1), rmx.Variance(1.0), Unknown())))
    expected = {spec.label().replace("Support", "outside Support") for spec in specs}
    assert shown == expected | {"density", "given mixture"}


@pytest.mark.parametrize("rounding", [lambda x: x, np.round, lambda x: rmx.Between(x - 0.3, x + 0.1)])
def test_the_bars_of_samples_hold_all_the_mass(draw, rounding):
    bars = draw(LINE, rmx.Samples(rounding(DRAWS[:, 0].clip(-2, 2)))).patches
    assert sum(bar.get_width() * bar.get_height() for bar in bars) == pytest.approx(1)


def test_slivers_and_outliers_stay_out_of_view(draw):
    mixture = rmx.GaussianMixture([0.99, 0.01], [0, 1e4], [1, 1e4])
    lower, upper = draw(mixture, rmx.Samples(np.append(DRAWS[:, 0], 1e4)), rmx.Value(6.0, 0.0)).get_xlim()
    assert -5 < lower < -3
    assert 6 < upper < 8


def test_a_narrow_peak_is_drawn_at_its_full_height(draw):
    mixture = rmx.GaussianMixture([0.9, 0.1], [0, 0.123], [1, 1e-10])
    ((_, heights),) = lines(draw(mixture), "density")
    assert heights.max() == pytest.approx(mixture.pdf(0.123))


@pytest.mark.thorough
def test_a_triangular_density_has_upright_edges(draw):
    ((x, heights),) = lines(
        draw(rmx.TriangularMixture([0, 1, 3, 4], [1] * 4, connected=[1, 0, 1])), "density"
    )
    assert (np.diff(x) * (heights[1:] + heights[:-1])).sum() / 2 == pytest.approx(1, abs=1e-9)


def test_contours_enclose_their_share_of_the_mass(draw):
    ax = draw(SPACE, marginal=(2, 0), limits=[(5, 35), (-5, 5)])
    outer = ax.collections[1].get_paths()[1].vertices
    squares = ((outer - [20, 0]) ** 2 / [9, 1]).sum(1)
    np.testing.assert_allclose(squares, stats.chi2.ppf(0.95, 2), rtol=0.02)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[2]", "x[0]")


def test_every_planar_specification_is_drawn(draw):
    specs = [
        rmx.Value([[0, 0], [2, 1]], rmx.AtLeast(0.05)),
        rmx.Derivative([-1.0, 0.0], [0.05, 0.0]),
        rmx.Mean(rmx.Between([0, 0], [1, np.inf])),
        rmx.Probability([2, -np.inf], [np.inf, 0], 0.05),
        rmx.Support([-3, -3], [5, 4]),
        rmx.Histogram([[-np.inf, 0, 2], [-1, 0, 1, 2]], np.ones((2, 3))),
        rmx.Samples(DRAWS[:, :2]),
    ]
    ax = draw(PLANE, *specs, rmx.Near(PLANE, 0.1), rmx.Along([1, 2], rmx.Quantile(0.5, 3.0)), Unknown())
    assert set(legend(ax)) == {spec.label() for spec in specs} | {"density", "given mixture", "Quantile"}
    (median,) = (line for line in ax.lines if line.get_label() == "Quantile")
    np.testing.assert_allclose(median.get_xydata() @ [1, 2], 3.0)


def test_more_dimensions_get_a_marginal_each(draw):
    specs = (
        rmx.Along(1, rmx.Quantile(0.5, 10.0)),
        rmx.Mean([0, 10, 20]),
        rmx.Samples(DRAWS),
        rmx.Near(SPACE, 0.1),
    )
    axes = draw(SPACE, *specs)
    for axis, ax in enumerate(axes):
        ((x, heights),) = lines(ax, "density")
        np.testing.assert_allclose(heights, stats.norm.pdf(x, 10 * axis, 1 + axis), rtol=1e-10)
    assert [len(ax.texts) for ax in axes] == [0, 1, 0]
    assert {"Mean", "Samples", "given mixture"} <= set(legend(draw(SPACE, *specs, marginal=(0, 2))))


def test_labels_stay_text_and_densities_share_axes(draw):
    ax = draw(LINE, label=r"_from $5 to \notacommand $6")
    draw(LINE.affine(10.0, 1.0), ax=ax, label="<b>later</b>")
    assert [label.strip() for label in legend(ax)] == [r"_from $5 to \notacommand $6", "<b>later</b>"]
    assert ax.get_xlim()[0] < -3 < 13 < ax.get_xlim()[1]
    assert len({line.get_color() for line in ax.lines}) == 2


def test_a_failure_is_marked():
    failed = rmx.solve(rmx.Quantile([0.1, 0.5, 0.9], [1.0, 2.0, 5.0]), 3, max_steps=3, throw=False)
    refused = jax.tree.map(lambda x: x * np.nan if x.dtype.kind == "f" else x, failed)
    for ax in (failed.plot(), failed.plot_convergence(), refused.plot(), refused.plot_convergence()):
        assert ax.get_title("right") == "not a solution: MAX_STEPS"


def test_convergence_shows_the_history(solution):
    ax = solution.plot_convergence()
    steps, misses = ax.lines[1].get_data()
    assert (np.diff(steps) > 0).all()
    assert misses[0] > 1e-2 and misses[-1] < 1e-6
    assert ax.get_yscale() == "log"


def test_bad_arguments_are_refused(solution, draw):
    batch = jax.tree.map(lambda x: np.stack([x, x]), solution)
    for method in ("plot", "plot_convergence"):
        with pytest.raises(ValueError, match="batch"):
            getattr(batch, method)()
        with pytest.raises(TypeError, match="traced"):
            jax.jit(lambda one, method=method: getattr(one, method)())(solution)
    with pytest.raises(TypeError, match="`ax`"):
        solution.plot("left")
    with pytest.raises(ValueError, match="`limits`"):
        solution.plot(limits=(1, 0))
    with pytest.raises(ValueError, match="`marginal`"):
        draw(SPACE, marginal=3)
    with pytest.raises(ValueError, match="3 axes"):
        draw(SPACE, ax=plt.subplots()[1])


def notes(ax):
    return " ".join(" ".join(box.txt.get_text().split()) for box in ax.artists if box.get_gid() == "notes")


@pytest.mark.parametrize(
    ("sigma", "log", "scale"), [(0.5, None, "linear"), (2, None, "log"), (2, False, "linear")]
)
def test_a_very_skewed_quantity_gets_a_log_axis_on_which_areas_are_masses(draw, sigma, log, scale):
    mixture = rmx.TransformedMixture(rmx.GaussianMixture([1], [0], [sigma**2]), rmx.Log())
    ax = draw(mixture, rmx.Samples(np.exp(sigma * DRAWS[:, 0].clip(-1.5, 1.5))), log=log)
    ((x, heights),), page = lines(ax, "density"), np.log if scale == "log" else np.asarray
    assert ax.get_xscale() == scale and x.min() >= 0
    np.testing.assert_allclose(heights, stats.lognorm.pdf(x, sigma) * (x if scale == "log" else 1), rtol=1e-9)
    areas = [np.ptp(page(bar.get_bbox().intervalx)) * bar.get_height() for bar in ax.patches]
    assert sum(areas) == pytest.approx(1)


def test_contours_of_a_transformed_density_enclose_their_share(draw):
    base = rmx.GaussianMixture([1], [[0, 0]], [[4, 1]])
    ax = draw(rmx.TransformedMixture(base, [rmx.Log(), None]), limits=[(1e-4, 1e4), (-5, 5)])
    x, y = ax.collections[1].get_paths()[1].vertices.T
    np.testing.assert_allclose(np.log(x) ** 2 / 4 + y**2, stats.chi2.ppf(0.95, 2), rtol=0.02)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")


def test_ties_are_drawn_as_bands_with_their_note(draw):
    ax = draw(LINE, rmx.Quantile([0.3, 0.5, 0.6, 0.9], [0, 0, 1, 2]))
    bands = [fill.get_paths()[0].get_extents().intervalx for fill in ax.collections[1:4]]
    np.testing.assert_allclose(bands, [[-0.5, 0.5], [0.5, 1.5], [1.5, 2.5]])
    assert "read as rounding" in notes(ax)


def test_a_point_mass_is_noted():
    rain = rmx.from_quantiles([0.4, 0.7, 0.95], [0, 3, 18], lower=0)
    assert "40 % of the mass of x lies on its bound at 0." in notes(rain.plot())


def test_mass_out_of_view_is_noted(draw):
    normal = rmx.GaussianMixture([1], [0], [1])
    assert notes(draw(normal, limits=(-1, 1))) == "Note: 32 % of the mass of x lies out of view."
    assert notes(draw(normal)) == notes(draw(normal, limits=(-1, 1), notes=False)) == ""
    with pytest.raises(ValueError, match="positive values"):
        draw(normal, log=True)


def test_three_dimensions_show_their_pairs(draw):
    panels = [ax for ax in draw(SPACE)[0].figure.axes if ax.axison]
    pairs = [(ax.get_xlabel(), ax.get_ylabel()) for ax in panels if ax.get_ylabel() != "density"]
    assert pairs == [("x[0]", "x[1]"), ("x[0]", "x[2]"), ("x[1]", "x[2]")]
    assert len(draw(SPACE, pairs=False)[0].figure.axes) == 3
    square, row = plt.subplots(3, 3)[1], plt.subplots(1, 3)[1]
    assert list(draw(SPACE, ax=square)) == list(square.diagonal()) and square[2, 0].collections
    assert list(draw(SPACE, ax=row)) == list(row)
