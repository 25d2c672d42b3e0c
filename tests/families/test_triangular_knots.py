import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rootmix_jax as rmx
from rootmix_jax.families.fixed import BasisChart
from rootmix_jax.families.triangular.hats import Hats
from rootmix_jax.families.triangular.knots import default_knots
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.units.details import bins_of
from rootmix_jax.units.scaling import scale_axes

INTERVALS = np.array([[-3.0, 1.0], [2.0, 5.0]])


def scaling_of(spec):
    return scale_axes(Statistics(), spec.hints(()), 1)


knots_for = jax.jit(
    lambda spec, count: default_knots(jnp.array(INTERVALS), scaling_of(spec), count)[0], static_argnums=1
)


@pytest.mark.thorough
@given(st.lists(st.integers(-40, 60), min_size=8, max_size=8), st.sampled_from([6, 9, 40]))
def test_knots_increase_within_the_support_and_hold_the_named_points(tenths, count):
    points = np.array(tenths) / 10
    knots = np.asarray(knots_for(rmx.Value(points, np.full(8, 0.2)), count))

    def is_inside(x):
        return ((x >= INTERVALS[:, :1]) & (x <= INTERVALS[:, 1:])).any(0)

    assert len(knots) == count and (np.diff(knots) > 0).all()
    assert is_inside(knots).all() and np.isin(INTERVALS, knots).all()
    assert all(((knots > lower) & (knots < upper)).any() for lower, upper in INTERVALS)
    assert count < 40 or np.isin(points[is_inside(points)], knots).all()


def test_a_narrow_bin_gets_knots_on_its_edges_and_inside():
    knots = np.asarray(knots_for(rmx.Probability([-2.0, 0.0], [0.0, 1e-3], [0.5, 0.1]), 40))
    assert abs(knots[:, None] - [-2.0, 0.0, 1e-3]).min(0).max() < 1e-14
    assert ((knots > 1e-9) & (knots < 1e-3 - 1e-9)).any()


def test_a_repeated_knot_costs_nothing_unless_the_root_jumps_there():
    knots = jnp.array([0.0, 0.5, 0.5, 1.0, 2.0])
    basis = Hats(knots, knots, jnp.ones(4, bool), np.arange(5) == 4, knots[4:], jnp.zeros(2, bool), False)
    diagonal, beside = np.asarray(basis.pair_integrals()[1])
    fisher = np.diag(diagonal) + np.diag(beside[:-1], 1) + np.diag(beside[:-1], -1)
    level, jumping = np.array([1.0, 2, 2, 1, 0]), np.array([1.0, 2, 2.1, 1, 0])
    np.testing.assert_allclose(level @ fisher @ level, 4 * (2 + 2 + 1), rtol=1e-6)
    assert jumping @ fisher @ jumping > 1e6


@pytest.mark.thorough
def test_the_preconditioned_chart_inverts():
    knots, scaling = jnp.array([0.0, 0.5, 0.7, 1.0, 2.0]), scaling_of(rmx.Value(1.0, 0.4))
    basis = Hats(knots, knots, jnp.ones(4, bool), np.arange(5) == 4, knots[4:], jnp.zeros(2, bool), False)

    @jax.jit
    def there_and_back(parameters):
        chart = BasisChart(basis, bins_of(scaling))
        root = chart.decode(parameters)
        return root.expand().heights, chart.decode(chart.encode(root)).expand().heights

    heights, again = there_and_back(np.array([1.0, 0.4, -3.0, 0.7, 2.0]))
    assert heights[4] == 0
    np.testing.assert_allclose(again, heights, atol=2e-3)
