"""Fan charts, and pictures of densities that no solve returned."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import rootmix_jax as rmx
from rootmix_jax import plot
from tests.densities.laws import normal

MEANS = np.array([1.0, 2.0, np.nan, 4.0])


@pytest.fixture
def ax():
    return plt.Figure().add_subplot()


def test_bands_are_central_intervals_with_a_gap_for_a_failure(ax):
    dates = np.datetime64("2030-01-05") + 7 * np.arange(4)
    assert plot.fan(jax.vmap(normal)(MEANS), dates, ax, masses=[0.9], observed=[1, 3, 2, np.nan]) is ax
    ax.figure.draw_without_rendering()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), MEANS)
    (band,) = (one for one in ax.collections if one.get_gid() == "band")
    ends = np.add.outer(stats.norm.ppf([0.05, 0.95]), [1, 2]).ravel()
    np.testing.assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), ends)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["median", "90 %", "observed"]
    assert ax.get_xlim()[0] > ax.xaxis.convert_units(np.datetime64("2029-12-01"))


def test_bad_arguments_are_named(ax):
    batch = jax.vmap(normal)(MEANS)
    for arguments, options, message in [
        ((normal(),), {}, "one axis"),
        ((batch, [1, 2]), {}, "`x` must have shape"),
        ((batch,), {"observed": [1]}, "`observed` must have shape"),
        ((batch,), {"masses": [50, 95]}, "between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot.fan(*arguments, ax=ax, **options)
    with pytest.raises(TypeError, match="batch of mixtures"):
        plot.fan([normal()], ax=ax)


def test_a_pool_is_drawn_as_a_curve(ax):
    x, heights = plot.density(rmx.pool([normal(), normal(3.0)]), ax).lines[0].get_data()
    np.testing.assert_allclose(heights, (stats.norm.pdf(x) + stats.norm.pdf(x, 3)) / 2, 1e-6)
