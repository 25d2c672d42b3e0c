"""`plot_convergence` draws on the axes that it is given."""

import pytest
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

import rootmix_jax as rmx


@pytest.mark.thorough
@pytest.mark.parametrize(
    "prepare",
    [
        lambda ax: ax.set_xticks([0, 5, 10]),
        lambda ax: ax.set_xticks([]),
        lambda ax: ax.xaxis.set_major_locator(MultipleLocator(5)),
        lambda ax: ax.set_xscale("symlog"),
    ],
    ids=["fixed", "none", "multiples", "symlog"],
)
def test_the_callers_ticks_are_kept(prepare):
    ax = Figure().subplots()
    prepare(ax)
    locator = ax.xaxis.get_major_locator()
    rmx.solve([rmx.Mean(0.0), rmx.Variance(1.0)], 1).plot_convergence(ax)
    assert ax.xaxis.get_major_locator() is locator and len(ax.lines) == 2
